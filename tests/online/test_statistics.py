"""The E-step of online EM against the exact posterior of a linear-Gaussian model."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from surrogate.assimilation.filters.ensemble import ETKF, EnKF
from surrogate.assimilation.filters.letkf import LETKF
from surrogate.assimilation.filters.particle_flow import VMPF
from surrogate.assimilation.filters.symmetric import SymmetricFilter
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.scaling import Scaling
from surrogate.learning.online.statistics import (
    ImportanceSampling,
    LocalSmoother,
    MomentSmoother,
    as_scatter,
)
from surrogate.statespace.operators import Function, Leading
from tests.linear_gaussian import exact_posterior, linear_problem, seeded

ERRORS = {"model_error": "model_scatter", "obs_error": "obs_scatter"}


@torch.no_grad()
def statistics(model, record, filter, expectation, wait):
    """Those of each row, given the rows up to it or, with ``wait``, all."""
    generator = seeded(1)
    (rows,) = record.blocks(0, len(record), model.initial_mean)
    found = []
    expectation.prepare(model)
    for row, cycle in zip(
        rows, filter.run(model, rows, filter.start(model, 1, generator), generator), strict=True
    ):
        expectation.push(cycle, row, generator)
        found += [] if wait else [expectation.pop()]
    return found or [expectation.pop() for _ in rows]


def exact_last_row(model, record):
    """E[η ηᵀ] / gap of the last transition from the posterior of its two ends; E[ε εᵀ] if all is seen."""
    exact, gap = exact_posterior(model, record), float(record.gaps[-1])
    step = torch.eye(model.size) + gap * model.dynamics.linear
    difference = torch.cat([-step, torch.eye(model.size)], 1)
    joint = exact.covariance[-2:, :, -2:].reshape(2 * model.size, -1)
    noise = exact.mean[-1] - model.dynamics(exact.mean[-2], gap=gap)
    error, H = (
        record.read(len(record) - 1, len(record))[0] - model.observe(exact.mean[-1]),
        model.observe.matrix,
    )
    return {
        "model_error": (difference @ joint @ difference.T + noise.outer(noise)) / gap,
        "obs_error": H @ exact.covariance[-1, :, -1] @ H.T + error.outer(error),
    }


def assert_sums_are_exact(model, record, found, tolerance):
    exact = exact_posterior(model, record)
    for name, first in (("model_error", 1), ("obs_error", 0)):
        if getattr(model, name).learned:
            wanted = as_scatter(getattr(model, name), getattr(exact, ERRORS[name]))
            total = sum(row[name][0] for row in found[first:])
            torch.testing.assert_close(total, wanted, atol=tolerance * wanted.max().item(), rtol=0)
        else:
            assert name not in found[0]


@given(
    st.integers(0, 1000),
    st.integers(1, 4),
    st.integers(1, 4),
    st.booleans(),
    st.sampled_from([None, *ERRORS]),
)
def test_moments_given_all_rows_are_the_batch_statistics(seed, size, observed, full, fixed):
    model, record = linear_problem(seed, size, observed, steps=6, full=full, uneven=True)
    if fixed:
        getattr(model, fixed).requires_grad_(False)
    filter = SymmetricFilter(size) if seed % 2 else ETKF(size)
    assert_sums_are_exact(model, record, statistics(model, record, filter, MomentSmoother(), True), 1e-9)


@pytest.mark.parametrize("full", [True, False])
@pytest.mark.parametrize("kind", [EnKF, ETKF])
def test_so_are_those_over_filters_that_draw_their_errors(kind, full):
    model, record = linear_problem(steps=6, full=full, uneven=True)
    found = statistics(model, record, kind(3, 20_000, noise="sampled"), MomentSmoother(), True)
    assert_sums_are_exact(model, record, found, 0.02)


@pytest.mark.parametrize("full", [True, False])
@pytest.mark.parametrize(
    ("filter", "expectation", "tolerance"),
    [
        (SymmetricFilter(3), MomentSmoother, 1e-9),
        (EnKF(3, 20_000, noise="sampled"), MomentSmoother, 0.03),
        (EnKF(3, 20_000, noise="sampled"), ImportanceSampling, 0.03),
        (EnKF(3, 20_000, noise="sampled"), lambda: ImportanceSampling(10), 0.03),
        (VMPF(3, 400), ImportanceSampling, 0.1),
    ],
)
def test_one_step_statistics_are_exact(filter, expectation, tolerance, full):
    model, record = linear_problem(2, steps=4, missing=0, full=full, uneven=True)
    found = statistics(model, record, filter, expectation(), False)[-1]
    for name, matrix in exact_last_row(model, record).items():
        wanted = as_scatter(getattr(model, name), matrix)
        torch.testing.assert_close(found[name][0], wanted, atol=tolerance * wanted.max().item(), rtol=0)


@pytest.mark.parametrize("samples", [None, 10])
@pytest.mark.parametrize("full", [True, False])
def test_importance_sampling_takes_missing_values_as_the_smoother_does(full, samples):
    model, record = linear_problem(3, observed=3, steps=3, missing=0, full=full)
    record.values[1, :], record.values[2, 1] = float("nan"), float("nan")
    wanted = statistics(model, record, SymmetricFilter(3), MomentSmoother(), False)
    found = statistics(model, record, EnKF(3, 20_000, noise="sampled"), ImportanceSampling(samples), False)
    torch.testing.assert_close(found[1:], wanted[1:], atol=0.015, rtol=0.03)


def test_an_operator_given_as_a_function_has_the_same_statistics():
    model, record = linear_problem(2, steps=4, missing=0)
    wanted = exact_last_row(model, record)
    model.observe = Function(model.observe.forward, Scaling.identity(3), Scaling.identity(2))
    for filter, expectation, tolerance in [
        (SymmetricFilter(3), MomentSmoother(), 1e-9),
        (EnKF(3, 20_000, noise="sampled"), ImportanceSampling(), 0.015),
    ]:
        found = statistics(model, record, filter, expectation, False)[-1]
        torch.testing.assert_close(
            {name: part[0] for name, part in found.items()}, wanted, atol=tolerance, rtol=0
        )


def test_the_local_smoother_is_the_global_one_when_nothing_is_tapered(monkeypatch):
    monkeypatch.setattr("surrogate.learning.online.statistics.PROBES", 20_000)
    model, record = linear_problem(size=4, observed=4, steps=5, full=False, uneven=True)
    model.observe = Leading(4, 4)
    wanted = statistics(model, record, SymmetricFilter(4), MomentSmoother(), False)
    local = LETKF(4, Grid((4,), (True,)), radius=1e6, patch=4)
    found = statistics(model, record, local, LocalSmoother(), False)
    torch.testing.assert_close(found, wanted, atol=3e-3, rtol=0)
