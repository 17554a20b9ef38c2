import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.ensemble import ETKF, EnKF
from surrogate.assimilation.filters.symmetric import SymmetricFilter
from surrogate.assimilation.smoothers.rts import EnKS, EnRTS
from surrogate.dynamics.scaling import Scaling
from surrogate.statespace.operators import Function
from surrogate.statespace.record import Record
from tests.linear_gaussian import exact_posterior, linear_problem, seeded

ROUNDING = {"atol": 1e-9, "rtol": 1e-9}
DETERMINISTIC = {
    "pairs": lambda n: SymmetricFilter(n),
    "simplex": lambda n: SymmetricFilter(n, n + 1),
    "etkf": lambda n: ETKF(n, n + 1),
    "rotated etkf": lambda n: ETKF(n, 3 * n, rotate=True),
}


def check(posterior, exact, full, **tolerance):
    shaped = (lambda scatter: scatter) if full else torch.diagonal
    assert_close(posterior.mean, exact.mean, **tolerance)
    assert_close(posterior.variance, exact.variance, **tolerance)
    assert_close(posterior.model_scatter, shaped(exact.model_scatter), **tolerance)
    assert_close(posterior.obs_scatter, shaped(exact.obs_scatter), **tolerance)
    assert_close(posterior.log_likelihood, exact.log_likelihood.item(), **tolerance)


@pytest.mark.parametrize("name", DETERMINISTIC)
@pytest.mark.parametrize("smoother", [EnRTS(), EnKS(11)], ids=["enrts", "enks"])
@given(st.integers(0, 99), st.integers(1, 4), st.integers(1, 4), st.booleans(), st.booleans())
def test_deterministic_smoothers_are_exact(name, smoother, seed, size, observed, full, uneven):
    model, record = linear_problem(seed, size, observed, full=full, uneven=uneven)
    posterior = EStep(record, DETERMINISTIC[name](size), smoother).run(model, seeded())
    exact = exact_posterior(model, record)
    check(posterior, exact, full, **ROUNDING)
    assert_close(posterior.initial_covariances[0], exact.covariance[0, :, 0], **ROUNDING)


@pytest.mark.parametrize("kind, noise", [(ETKF, "sampled"), (EnKF, "sampled"), (EnKF, "sqrt_core")])
@pytest.mark.parametrize("smoother", [EnRTS(), EnKS(11)], ids=["enrts", "enks"])
@pytest.mark.parametrize("full", [True, False])
def test_random_smoothers_are_exact_to_sampling_error(kind, noise, smoother, full):
    model, record = linear_problem(full=full, uneven=True)
    posterior = EStep(record, kind(3, 20_000, noise=noise), smoother).run(model, seeded())
    check(posterior, exact_posterior(model, record), full, atol=0.03, rtol=0.02)


@pytest.mark.parametrize("lag", [0, 1, 4])
@pytest.mark.parametrize(
    "filter, error", [(SymmetricFilter(3), 1e-9), (ETKF(3, 20_000, noise="sampled"), 0.03)]
)
def test_a_lag_conditions_on_that_many_later_rows(lag, filter, error):
    model, record = linear_problem()
    posterior = EStep(record, filter, EnKS(lag)).run(model, seeded())
    for k in range(1, len(record)):
        exact = exact_posterior(model, record.head(k + lag + 1))
        assert_close(posterior.mean[k], exact.mean[k], atol=error, rtol=0)
        assert_close(posterior.variance[k], exact.variance[k], atol=error, rtol=0)


def test_posterior_ensembles_have_the_joint_moments():
    model, record = linear_problem(uneven=True)
    before, after = EStep(record, SymmetricFilter(3), EnRTS()).run(model, seeded(), members=6).pairs
    exact = exact_posterior(model, record)
    for k in range(1, len(record)):
        joint = torch.cat([before[k], after[k]], -1)
        assert_close(joint.mean(0), exact.mean[k - 1 : k + 1].flatten(), **ROUNDING)
        expected = exact.covariance[k - 1, :, k - 1 : k + 1].flatten(1)
        assert_close(joint.T.cov(correction=0)[:3], expected, **ROUNDING)


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_an_operator_given_as_a_function_is_linearized_exactly(name):
    model, record = linear_problem()
    exact = exact_posterior(model, record)
    model.observe = Function(model.observe, Scaling.identity(3), Scaling.identity(2))
    check(EStep(record, DETERMINISTIC[name](3), EnRTS()).run(model, seeded()), exact, True, **ROUNDING)


def test_batched_segments_agree_with_one_pass():
    model, record = linear_problem(steps=333, decay=0.6)
    whole = EStep(record, SymmetricFilter(3), EnRTS(), stride=333).run(model, seeded())
    batched = EStep(record, SymmetricFilter(3), EnRTS(), stride=50).run(model, seeded())
    assert whole.seams is None and len(batched.seams) == 5
    assert (batched.transitions, batched.observations) == (332, np.isfinite(record.values).sum())
    for name in ("mean", "variance", "model_scatter", "obs_scatter", "log_likelihood"):
        assert_close(getattr(batched, name), getattr(whole, name), atol=1e-6, rtol=1e-6)


def test_a_long_memory_widens_the_overlap():
    model, record = linear_problem(steps=600, decay=0.999)
    record.values[100:300] = np.nan
    whole = EStep(record, SymmetricFilter(3), EnRTS(), stride=600).run(model, seeded())
    estep = EStep(record, SymmetricFilter(3), EnRTS())
    assert estep.run(model, seeded()).seams.max() > 0.5
    assert_close(estep.run_seamless(model, seeded(), 0.01).mean, whole.mean, atol=1e-3, rtol=0)


def test_no_transition_crosses_a_join():
    model, one = linear_problem(steps=9)
    other = linear_problem(seed=1, steps=5)[1]
    both = Record(np.concatenate([one.values, other.values]), np.concatenate([one.gaps, other.gaps]))
    pooled = EStep(both, SymmetricFilter(3), EnRTS()).run(model, seeded())
    parts = [exact_posterior(model, record) for record in (one, other)]
    assert pooled.transitions == 12
    assert_close(pooled.mean, torch.cat([part.mean for part in parts]), **ROUNDING)
    assert_close(pooled.model_scatter, sum(part.model_scatter for part in parts), **ROUNDING)
    assert_close(pooled.obs_scatter, sum(part.obs_scatter for part in parts), **ROUNDING)


def test_a_long_record_finds_its_overlap_on_its_first_rows(monkeypatch):
    monkeypatch.setattr("surrogate.assimilation.estep.TRIAL_ROWS", 400)
    model, record = linear_problem(steps=2100, decay=0.999)
    record.values[np.arange(2100) % 100 > 20] = np.nan
    estep, lengths, run = EStep(record, SymmetricFilter(3), EnRTS()), [], EStep.run
    monkeypatch.setattr(
        EStep, "run", lambda self, *a, **k: lengths.append(len(self.record)) or run(self, *a, **k)
    )
    assert estep.run_seamless(model, seeded()).seams.max() <= 0.3
    assert estep.overlap > 24 and lengths.count(2100) == 1
