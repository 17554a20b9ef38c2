"""Readings that are not N(0, R), in the kernels and in the torch filters, against quadrature and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import torch

from surrogate.assimilation.compiled.likelihood import Likelihood, parameters_of
from surrogate.assimilation.estep import EStep
from surrogate.assimilation.smoothers.rts import EnRTS
from surrogate.dynamics.base import Frame
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.monomials import Linear
from surrogate.dynamics.scaling import Scaling
from surrogate.registry import build
from surrogate.statespace.covariances.base import Diagonal
from surrogate.statespace.covariances.stated import Stated
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading
from surrogate.statespace.readings import SPIKE_VARIANCES, ErrorLaw
from surrogate.statespace.record import Record
from tests.linear_gaussian import linear_problem, seeded

PERIOD, SPIKES = 4.0, 0.1
GRID = np.linspace(-12, 12, 1601)


def vector(*numbers):
    return torch.tensor(numbers, dtype=torch.float64)


def independent_model(decay, q, r, size=1):
    dynamics = Linear(Frame(Scaling.identity(size)))
    dynamics.linear.data = (decay - 1) * torch.eye(size, dtype=torch.float64)
    q, r, first = (Diagonal(vector(variance).repeat(size)) for variance in (q, r, 1))
    grid = Grid((size,), (True,)) if size > 1 else None
    return StateSpaceModel(dynamics, Leading(size, size), q, r, vector(0).repeat(size), first, grid)


def record_of(kind, values, sides=0):
    values = np.array(values, float).reshape(len(values), -1)
    none = vector(0).repeat(values.shape[1])
    law = ErrorLaw(none, none + PERIOD * (kind == "angle"), spikes=SPIKES * (kind == "spikes"))
    return replace(Record.regular(values), law=law, censoring=np.broadcast_to(sides, values.T.shape).T)


def likelihood_on_grid(kind, value, side, r):
    miss, normal = value - GRID, scipy.stats.norm(scale=r**0.5)
    if side:
        return normal.cdf(-side * miss)
    if kind == "angle":
        return sum(normal.pdf(miss + turn * PERIOD) for turn in range(-9, 10))
    wild = np.mean([scipy.stats.norm.pdf(miss, scale=(r + v) ** 0.5) for v in SPIKE_VARIANCES], 0)
    return (1 - SPIKES) * normal.pdf(miss) + SPIKES * wild if kind == "spikes" else normal.pdf(miss)


def by_quadrature(kind, values, sides, decay, q, r):
    """The exact smoother of the scalar model on a fine grid: the log-likelihood, the means and the variances."""
    step = GRID[1] - GRID[0]
    moves = scipy.stats.norm.pdf(GRID, decay * GRID[:, None], q**0.5) * step
    seen = [likelihood_on_grid(kind, *pair, r) for pair in zip(values, sides, strict=True)]
    mass, filtered, total = scipy.stats.norm.pdf(GRID) * step, [], 0.0
    for likelihood in seen:
        total += np.log(mass @ likelihood)
        filtered.append(mass * likelihood / (mass @ likelihood))
        mass = filtered[-1] @ moves
    later, smoothed = np.ones_like(GRID), []
    for own, likelihood in zip(filtered[::-1], seen[::-1], strict=True):
        smoothed.insert(0, own * later / (own @ later))
        later = moves @ (later * likelihood) / later.max()
    mean = np.array(smoothed) @ GRID
    return total, mean, np.array(smoothed) @ GRID**2 - mean**2


def in_kernels(model, record):
    found = Likelihood.of(model, record, 16)(parameters_of(model))
    return found.log_likelihood, *found.smoothed


def in_torch(model, record, name="symmetric", **options):
    filter = build("filter", {"name": name, **options}, size=model.size, grid=model.grid)
    found = EStep(record, filter, EnRTS(), stride=1000).run(model, seeded(), spreads=True)
    return found.log_likelihood, found.mean.numpy(), found.variance.numpy()


@pytest.mark.parametrize("run", [in_kernels, in_torch])
@pytest.mark.parametrize(
    ("kind", "value", "side"),
    [("limit", -0.4, -1), ("limit", 1.5, 1), ("limit", -10, -1), ("spikes", 1.2, 0), ("angle", 4.7, 0)],
)
def test_one_update_has_the_exact_probability_mean_and_variance(run, kind, value, side):
    found = run(independent_model(0.9, 0.2, 0.3), record_of(kind, [value], side))
    for own, exact in zip(found, by_quadrature(kind, [value], [side], 0.9, 0.2, 0.3), strict=True):
        np.testing.assert_allclose(np.ravel(own), exact, rtol=1e-6)


def simulated(kind, decay, q, r, rows=60):
    random, state = np.random.default_rng(3), [1.2]
    for _ in range(rows - 1):
        state.append(decay * state[-1] + q**0.5 * random.normal())
    values, sides = state + r**0.5 * random.normal(size=rows), np.zeros(rows, np.int8)
    if kind == "limit":
        sides = (values > 1).astype(np.int8) - (values < -0.2)
        values = values.clip(-0.2, 1)
    if kind == "spikes":
        values[[7, 20, 21, 45]] += [9, -1e3, 30, -6]
    return (values % PERIOD if kind == "angle" else values), sides


@pytest.mark.parametrize(("kind", "decay"), [("limit", 0.9), ("spikes", 0.9), ("angle", 1.0)])
def test_a_series_is_near_the_exact_smoother_and_alike_on_both_paths(kind, decay):
    values, sides = simulated(kind, decay, 0.15, 0.05)
    model, record = independent_model(decay, 0.15, 0.05), record_of(kind, values, sides)
    compiled, plain = in_kernels(model, record), in_torch(model, record)
    level, mean, variance = by_quadrature(kind, values, sides, decay, 0.15, 0.05)
    assert compiled[0] == pytest.approx(plain[0], abs=1e-6)
    np.testing.assert_allclose(compiled[2], plain[2], atol=1e-8)
    assert compiled[0] == pytest.approx(level, abs=1)
    if (
        kind == "angle"
    ):  # That posterior has a mode on each turn. One of them is that of the unwrapped values.
        unwrapped = np.unwrap([0, *values], period=PERIOD)[1:]
        _, mean, variance = by_quadrature("plain", unwrapped, sides, decay, 0.15, 0.05)
        assert np.abs(unwrapped).max() > PERIOD / 2
    for found in (compiled, plain):
        misses = found[1][:, 0] - mean
        misses = (misses + PERIOD / 2) % PERIOD - PERIOD / 2 if kind == "angle" else misses
        assert np.sqrt(np.mean(misses**2 / variance)) < 0.15
        assert np.median(found[2][:, 0] / variance) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("kind", ["limit", "spikes", "angle", "floor", "scale"])
def test_the_score_is_the_derivative_of_the_likelihood(kind):
    model, record = linear_problem(1, size=3, observed=3, steps=30, full=False)
    random, stated = np.random.default_rng(0), vector(0.2, 0, 0.1) * (kind in ("floor", "scale"))
    record.values[[4, 11], 0] += 15
    if kind == "angle":
        model.observe = Leading(3, 3)
    if kind == "floor":
        model.obs_error = Stated(model.obs_error.variances().detach(), stated, torch.arange(3))
    record = replace(
        record,
        law=ErrorLaw(
            stated, vector(PERIOD, 0, 0) * (kind == "angle"), kind == "scale", SPIKES * (kind == "spikes")
        ),
        censoring=random.integers(-1, 2, (30, 3)) * (kind == "limit"),
        standard_errors=random.uniform(0.1, 1, (30, 3)) * np.where(stated > 0, 1, np.nan),
    )
    likelihood, point = Likelihood.of(model, record, 16), parameters_of(model)
    ends = [
        [likelihood(point + way * step).log_likelihood for step in 1e-6 * np.eye(len(point))]
        for way in (1, -1)
    ]
    np.testing.assert_allclose(likelihood(point).score, np.subtract(*ends) / 2e-6, rtol=1e-5, atol=1e-5)


FILTERS = {
    "kernels": ({}, 1e-9),
    "symmetric": ({}, 1e-9),
    "etkf": ({}, 1e-7),
    "letkf": ({"members": 40, "radius": 2}, 0.25),
    "enkf": ({"members": 2000, "noise": "sampled"}, 0.25),
    "tapered": ({"members": 400, "radius": 2}, 0.25),
}


@pytest.mark.parametrize("name", FILTERS)
def test_each_readings_own_error_gives_the_posterior_of_one_joint_gaussian(name):
    (options, tolerance), random, lags = FILTERS[name], np.random.default_rng(0), np.arange(20)
    errors, stated = random.choice([0.1, 3.0], (20, 8)), vector(4.0).repeat(8)
    values = random.normal(size=(20, 8)) * np.hypot(errors, 0.7)
    model = independent_model(0.8, 0.36, 1, size=8).requires_grad_(False)
    model.obs_error = Stated(vector(0.01).repeat(8), stated, torch.arange(8)).requires_grad_(False)
    record = replace(Record.regular(values), law=ErrorLaw(stated, 0 * stated), standard_errors=errors)
    level, mean, variance = (
        in_kernels(model, record) if name == "kernels" else in_torch(model, record, name, **options)
    )
    prior = 0.8 ** np.abs(lags - lags[:, None])
    totals = prior + (errors.T[..., None] ** 2 + 0.01) * np.eye(20)
    gains = prior @ np.linalg.inv(totals)
    exact_mean, exact_variance = (
        np.einsum("jkl,lj->kj", gains, values),
        1 - np.einsum("jkl,lk->kj", gains, prior),
    )
    exact = sum(
        scipy.stats.multivariate_normal(cov=t).logpdf(y) for t, y in zip(totals, values.T, strict=True)
    )
    assert level == pytest.approx(exact, rel=tolerance / 10)
    assert np.sqrt(np.mean((mean - exact_mean) ** 2 / exact_variance)) < tolerance
    assert np.abs(np.log(variance / exact_variance)).mean() < tolerance
