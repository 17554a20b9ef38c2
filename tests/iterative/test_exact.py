"""On a linear model, every iterative smoother must give the exact posterior."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.ensemble import ETKF
from surrogate.assimilation.filters.symmetric import SymmetricFilter
from surrogate.assimilation.smoothers.base import Request
from surrogate.assimilation.smoothers.rts import EnKS, EnRTS
from surrogate.assimilation.variational.ienks import ienks
from surrogate.assimilation.variational.spinup import ROWS, SpunUp
from surrogate.assimilation.variational.var4d import var4d
from surrogate.assimilation.variational.windows import Sliding, shares_left
from surrogate.dynamics.scaling import Scaling
from surrogate.statespace.covariances.base import Diagonal
from surrogate.statespace.operators import Function
from surrogate.statespace.readings import ErrorLaw
from tests.assimilation.test_exact_posterior import check
from tests.linear_gaussian import exact_posterior, linear_problem, seeded

ROUNDING = {"atol": 1e-8, "rtol": 1e-8}
STEPS = 9
few = settings(max_examples=6)


def perfect_problem(seed=0, **options):
    model, record = linear_problem(seed, steps=STEPS, **options)
    model.model_error = Diagonal(torch.zeros(model.size, dtype=torch.float64)).requires_grad_(False)
    return model, record


def prefixes(model, record):
    return [exact_posterior(model, record.head(k + 1)) for k in range(1, len(record))]


@given(st.integers(1, 60), st.integers(1, 12), st.integers(1, 12), st.integers(0, 40), st.booleans())
def test_each_row_is_assimilated_with_a_total_weight_of_one(rows, one, other, spinup, multiple):
    slides, total = Sliding(max(one, other), min(one, other), spinup).over(rows), np.zeros(rows)
    for slide, (left, now) in zip(slides, shares_left(slides, multiple), strict=True):
        assert slide.start <= slide.fresh < slide.stop <= slide.start + max(one, other) + 1
        weighed = slice(slide.stop - len(now), slide.stop)
        np.testing.assert_allclose(total[weighed] + left, 1)
        total[weighed] += now
    np.testing.assert_allclose(total, 1)


@pytest.mark.parametrize(
    "assimilation, variant, damped",
    list(itertools.product(["single", "multiple"], ["transform", "bundle"], [False, True])),
)
@few
@given(st.integers(0, 99), st.integers(1, 5), st.integers(1, 5), st.integers(4, 7), st.booleans())
def test_the_ienks_is_exact_in_every_variant(assimilation, variant, damped, seed, one, other, members, full):
    model, record = perfect_problem(seed, full=full, uneven=True)
    lag, shift, filter = max(one, other), min(one, other), ETKF(3, members, rotate=full)
    smoother = ienks(filter, model, lag, shift, assimilation, variant, damped=damped)
    posterior, exact = EStep(record, filter, smoother).run(model, seeded()), prefixes(model, record)
    assert_close(posterior.filter_mean[1:], torch.stack([e.mean[-1] for e in exact]), **ROUNDING)
    assert_close(
        posterior.log_likelihoods.cumsum(0)[1:], torch.stack([e.log_likelihood for e in exact]), **ROUNDING
    )
    slides = Sliding(lag, shift).over(STEPS)
    for k in range(STEPS):
        stop = max(slide.stop for slide in slides if slide.start - 1 <= k)
        assert shift > 1 or stop == min(k + lag + 1, STEPS)
        assert_close(posterior.mean[k], exact[stop - 2].mean[k], **ROUNDING)
        assert_close(posterior.variance[k], exact[stop - 2].variance[k], **ROUNDING)


@pytest.mark.parametrize("name", ["enks", "enrts", "single", "multiple", "var4d"])
def test_all_smoothers_agree_when_the_window_is_the_record(name):
    model, record = perfect_problem(uneven=True)
    exact, filter = exact_posterior(model, record), ETKF(3, 4)
    model.observe = Function(model.observe, Scaling.identity(3), Scaling.identity(2))
    model.obs_error.requires_grad_(name != "var4d")
    smoother = {"enks": EnKS(STEPS), "enrts": EnRTS()}.get(name) or (
        var4d(model, STEPS) if name == "var4d" else ienks(filter, model, STEPS, assimilation=name)
    )
    posterior = EStep(record, filter, smoother).run(model, seeded())
    assert_close(posterior.mean, exact.mean, **ROUNDING)
    assert_close(posterior.variance, exact.variance, **ROUNDING)
    assert_close(posterior.log_likelihood, exact.log_likelihood.item(), **ROUNDING)
    if name != "var4d":
        assert_close(posterior.obs_scatter, exact.obs_scatter, **ROUNDING)


@pytest.mark.parametrize("name", ["transform", "bundle", "var4d"])
@few
@given(st.integers(0, 99), st.integers(1, 5), st.integers(1, 5), st.booleans(), st.booleans())
def test_with_model_error_the_statistics_for_q_and_r_are_exact(name, seed, one, other, full, function):
    model, record = linear_problem(seed, steps=STEPS, full=full, uneven=True)
    exact, filter, sliding = prefixes(model, record), SymmetricFilter(3), (max(one, other), min(one, other))
    if function:
        model.observe = Function(model.observe, Scaling.identity(3), Scaling.identity(2))
    smoother = var4d(model, *sliding) if name == "var4d" else ienks(filter, model, *sliding, variant=name)
    posterior = EStep(record, filter, smoother).run(model, seeded())
    check(posterior, exact[-1], full, **ROUNDING)
    assert_close(posterior.filter_mean[1:], torch.stack([e.mean[-1] for e in exact]), **ROUNDING)


@pytest.mark.parametrize("problem", [perfect_problem, linear_problem])
def test_the_ensemble_handed_on_has_seen_no_later_row(problem):
    (model, record), filter = problem(), SymmetricFilter(3)
    smoother = ienks(filter, model, 4, 3, "multiple" if problem is perfect_problem else "single")
    window, start = record.window([(0, STEPS)], model.initial_mean), filter.start(model, 1, seeded())
    with torch.no_grad():
        members = smoother.smooth(model, filter, window, start, seeded(), Request(handover=5)).handover[0]
    exact = exact_posterior(model, record.head(6))
    assert_close(members.mean(0), exact.mean[5], **ROUNDING)
    assert_close(members.T.cov(), exact.covariance[5, :, 5], **ROUNDING)


def test_a_spin_up_at_full_rank_joins_the_rest_without_a_seam(monkeypatch):
    """Once a contraction has left one mode, two members lose nothing by taking over from four."""
    monkeypatch.setattr(
        "surrogate.assimilation.variational.spinup.EnKFN", ETKF
    )  # Its inflation would be a difference.
    model, record = linear_problem(steps=2 * ROWS + 1, full=False)
    model.model_error = Diagonal(torch.zeros(3, dtype=torch.float64)).requires_grad_(False)
    model.dynamics.linear.data = torch.tensor([0.0, -0.5, -0.5], dtype=torch.float64).diag()
    model.dynamics.bias.data.zero_()
    record.values[:] = model.observe(torch.zeros(3, dtype=torch.float64)).numpy()
    model.initial_mean.data *= 0.1
    filters = [(ETKF(3, 2, noise="sampled"), SpunUp(EnKS())), (ETKF(3, 4, noise="sampled"), EnKS())]
    esteps = [EStep(record, *pair, stride=len(record)) for pair in filters]
    reach = (model.initial_error.variances().detach() / 2).sqrt()  # Two members with the prior's variances.
    esteps[0].starts = {0: model.initial_mean.detach() + torch.stack([reach, -reach])}
    few, full = (estep.run(model, seeded()) for estep in esteps)
    for name in ("mean", "variance", "filter_mean", "log_likelihoods"):
        assert_close(getattr(few, name)[ROWS + 1 :], getattr(full, name)[ROWS + 1 :], **ROUNDING)
    assert_close(few.obs_scatter, full.obs_scatter, atol=1e-3, rtol=1e-3)


def test_a_spin_up_takes_readings_with_a_law():
    """Their law says that all errors are N(0, R), so it changes nothing."""
    model, record = linear_problem(steps=402, full=False, decay=1.0)
    model.model_error = Diagonal(torch.zeros(3, dtype=torch.float64)).requires_grad_(False)
    lawful = replace(record, law=ErrorLaw(*torch.zeros(2, 2, dtype=torch.float64)))
    found, expected = (
        EStep(one, ETKF(3, 3), SpunUp(EnKS()), stride=500).run(model, seeded()) for one in (lawful, record)
    )
    torch.testing.assert_close(found.mean, expected.mean)
