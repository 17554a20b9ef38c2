"""The recursion of online EM: where it ends, what it leaves alone, and what it refuses."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.ensemble import ETKF, EnKF
from surrogate.assimilation.filters.letkf import LETKF
from surrogate.assimilation.filters.particle_flow import VMPF
from surrogate.assimilation.filters.symmetric import SymmetricFilter
from surrogate.assimilation.smoothers.rts import EnRTS
from surrogate.dynamics.grid import Grid
from surrogate.errors import DivergenceError, InputError
from surrogate.learning.online.learner import OnlineEM
from surrogate.learning.online.recursion import Recursion, Settings
from surrogate.statespace.covariances.base import Diagonal
from surrogate.statespace.operators import Leading
from surrogate.statespace.record import Record, Row
from tests.linear_gaussian import exact_posterior, linear_problem, seeded


def problem(**keys):
    model, record = linear_problem(**keys)
    model.dynamics.requires_grad_(False)
    return model, record


def feed(recursion, record):
    for rows in record.blocks(0, len(record), recursion.model.initial_mean):
        list(recursion.run(rows))


def scalar_model(q, r, replicas=None):
    """x ← 0.9 x + η, observed directly."""
    model, _ = problem(size=1, observed=1, steps=2)
    model.dynamics.linear.fill_(-0.1), model.dynamics.bias.zero_()
    model.observe = Leading(1, 1)
    model.model_error, model.obs_error = (Diagonal(torch.tensor([v], dtype=torch.float64)) for v in (q, r))
    for error in (model.model_error, model.obs_error) if replicas else ():
        error.log_variance.data = error.log_variance.data.repeat(replicas, 1)
    return model


def scalar_rows(steps, replicas, q=0.3, r=0.5):
    noise = torch.randn(2, steps, replicas, 1, 1, generator=seeded(), dtype=torch.float64)
    state, rows = 0, []
    for k in range(steps):
        state = 0.9 * state + q**0.5 * noise[0, k]
        rows.append(Row(state + r**0.5 * noise[1, k], state.isfinite(), min(k, 1.0)))
    return rows


@pytest.mark.parametrize("memory", [None, 4])
def test_the_recursion_is_the_one_written_out_for_a_scalar(memory, monkeypatch):
    monkeypatch.setattr("surrogate.learning.online.recursion.STALE", 0)
    model, rows = scalar_model(1.0, 0.5), scalar_rows(30, 1)
    model.obs_error.requires_grad_(False)
    mean, variance, q = model.initial_mean.item(), model.initial_error.dense().item(), 1.0
    for k, row in enumerate(rows):
        if k:
            mean, variance = 0.9 * mean, 0.81 * variance + q
        innovation, total = row.values.item() - mean, variance + 0.5
        mean, variance = mean + variance / total * innovation, variance * 0.5 / total
        if k:
            q += max((k + 1) ** -0.7, 1 / memory if memory else 0) * q**2 * (innovation**2 - total) / total**2
    list(Recursion(model, SymmetricFilter(1), seeded(), Settings(0.7, lag=0, memory=memory)).run(rows))
    assert model.model_error.dense().item() == pytest.approx(q, rel=1e-9)
    assert model.obs_error.dense().item() == pytest.approx(0.5, rel=1e-14)


def test_the_default_lag_tells_q_from_r_where_one_step_cannot():
    rows, found = scalar_rows(800, 60), {}
    for lag in (None, 0):
        model = scalar_model(1.0, 0.2, replicas=60)
        list(Recursion(model, SymmetricFilter(1), seeded(), Settings(lag=lag)).run(rows))
        found[lag] = [error.variances().mean().item() for error in (model.model_error, model.obs_error)]
    assert found[None] == pytest.approx([0.3, 0.5], rel=0.15)
    assert found[0][0] > 0.5 and found[0][1] < 0.3


def test_replicas_are_estimated_as_each_would_be_alone():
    rows, together, alone = scalar_rows(40, 3), scalar_model(1.0, 1.0, replicas=3), scalar_model(1.0, 1.0)
    list(Recursion(together, SymmetricFilter(1), seeded(), Settings()).run(rows))
    last = [Row(row.values[2:], row.mask[2:], row.gap) for row in rows]
    list(Recursion(alone, SymmetricFilter(1), seeded(), Settings()).run(last))
    torch.testing.assert_close(together.model_error.dense()[2], alone.model_error.dense())
    torch.testing.assert_close(together.obs_error.dense()[2], alone.obs_error.dense())


def test_each_series_starts_afresh_and_short_ones_count():
    model, record = problem(steps=4, missing=0)
    twice = Record(np.tile(record.values, (2, 1)), np.tile(record.gaps, 2))
    wanted = exact_posterior(model, record).model_scatter
    recursion, start = (
        Recursion(model, SymmetricFilter(3), seeded(), Settings(1.0)),
        model.model_error.dense(),
    )
    feed(recursion, twice)
    # With γ = 1 / k, the first guess and the first series' three transitions have equal weights.
    torch.testing.assert_close(model.model_error.dense(), (start + wanted) / 4)


def test_rows_that_still_wait_at_the_end_of_the_record_count():
    model, record = problem(steps=4, missing=0)
    wanted = (model.model_error.dense() + exact_posterior(model, record).model_scatter) / 4
    OnlineEM(model, EStep(record, SymmetricFilter(3), EnRTS()), 0, 1, decay=1.0, lag=10).advance()
    torch.testing.assert_close(model.model_error.dense(), wanted)


def test_empty_rows_do_not_use_up_the_step_size():
    model, record = problem(steps=40, missing=0)
    record.values[5:35] = np.nan
    recursion = Recursion(model, SymmetricFilter(3), seeded(), Settings(lag=0))
    feed(recursion, record)
    assert recursion.counts == {"model_error": 1 + 9, "obs_error": 1 + 10}


def test_memory_does_not_grow():
    def stored(value):
        if isinstance(value, torch.Tensor):
            assert not value.requires_grad
            return value.untyped_storage().nbytes()
        parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
        return 1 if parts is None else sum(map(stored, parts))

    sizes = []
    for steps in (10, 100):
        model, record = problem(steps=steps)
        recursion = Recursion(model, SymmetricFilter(3), seeded(), Settings())
        feed(recursion, record)
        sizes.append(stored(recursion.state_dict()))
    assert sizes[0] == sizes[1]


CASES = [
    (SymmetricFilter(3), {}),
    (EnKF(3, noise="sampled"), {"lag": 2}),
    (EnKF(3), {"expectation": "importance", "samples": 5, "lag": 0}),
    (VMPF(3, 10, steps=2), {"lag": 0}),
]


@settings(max_examples=8)
@given(st.sampled_from(CASES), st.integers(2, 30), st.integers(1, 29))
def test_neither_blocks_nor_resuming_change_the_result(tmp_path_factory, case, iterations, pause):
    model, record = problem(steps=25, uneven=True)
    record.gaps[12] = 0

    def learner(count):
        return OnlineEM(copy.deepcopy(model), EStep(record, case[0], EnRTS()), 0, count, **case[1])

    whole, first, second = learner(1), learner(iterations), learner(iterations)
    whole.advance()
    for _ in range(1 + pause % (first.iterations - 1)):
        first.advance()
    torch.save(first.state_dict(), path := tmp_path_factory.mktemp("run") / "last.ckpt")
    second.load_state_dict(torch.load(path, weights_only=True))
    while not second.finished:
        second.advance()
    assert second.rows == 25 and second.progress.iteration == min(iterations, 25)
    torch.testing.assert_close(second.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)
    assert not torch.equal(whole.model.model_error.dense(), model.model_error.dense())


def test_a_divergence_is_retried_and_reported():
    class Fragile(SymmetricFilter):
        calls = 0

        def cycle(self, *arguments):
            self.calls += 1
            if self.calls == 15:
                raise DivergenceError("The ensemble is no longer finite.")
            return super().cycle(*arguments)

    model, record = problem(steps=30)
    learner = OnlineEM(model, EStep(record, Fragile(3), EnRTS()), 0, 3)
    while not learner.finished:
        learner.advance()
    assert learner.rows == 30 and "afresh at row 11" in learner.progress.recoveries[0]


@pytest.mark.parametrize(
    ("filter", "keys", "words"),
    [
        (SymmetricFilter(3), {"expectation": "importance"}, "filter=enkf or filter=vmpf"),
        (VMPF(3), {"expectation": "smoother"}, "linear update"),
        (VMPF(3), {}, "hardly their shares"),
        (EnKF(3), {"expectation": "importance", "lag": 2}, "cannot wait"),
        (LETKF(3, Grid((3,), (True,))), {}, "variances only"),
        (EnKF(3), {"samples": 20}, "is for method.expectation=importance"),
        (ETKF(3, 3), {}, "Raise filter.members"),
        (EnKF(3, 3, noise="sampled"), {}, "Raise filter.members"),
    ],
)
def test_unsound_pairings_are_refused(filter, keys, words):
    model, record = problem()
    with pytest.raises(InputError, match=words):
        OnlineEM(model, EStep(record, filter, EnRTS()), 0, **keys)


def test_it_refuses_to_leave_weights_untrained_or_to_learn_nothing():
    model, record = linear_problem()
    estep = EStep(record, SymmetricFilter(3), EnRTS())
    with pytest.raises(InputError, match="learns only Q and R"):
        OnlineEM(model, estep, 0)
    with pytest.raises(InputError, match="nothing to learn"):
        OnlineEM(model.requires_grad_(False), estep, 0)
