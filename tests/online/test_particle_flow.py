"""The particle flow against the Kalman filter, and against quadrature where the posterior has two modes."""

import pytest
import torch

from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.particle_flow import VMPF
from surrogate.assimilation.smoothers.rts import EnKS, EnRTS
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError
from surrogate.statespace.covariances.base import Diagonal
from surrogate.statespace.operators import Function
from surrogate.statespace.record import Record, Row
from tests.linear_gaussian import exact_posterior, linear_problem, seeded
from tests.online.test_recursion import scalar_model


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("seed", range(3))
@torch.no_grad()
def test_it_follows_the_kalman_filter(seed, as_function):
    model, record = linear_problem(seed, steps=6, uneven=True)
    exact, filter, generator = exact_posterior(model, record), VMPF(3, 300), seeded()
    if as_function:
        model.observe = Function(model.observe.forward, Scaling.identity(3), Scaling.identity(2))
    rows = record.window([(0, 6)], model.initial_mean).rows()
    cycles = list(filter.run(model, rows, filter.start(model, 1, generator), generator))
    particles, spread = cycles[-1].ensemble[0], exact.variance[-1].sqrt()
    assert ((particles.mean(0) - exact.mean[-1]).abs() < 0.25 * spread).all()
    torch.testing.assert_close(particles.std(0), spread, rtol=0.2, atol=0)
    assert sum(cycle.log_likelihood for cycle in cycles).item() == pytest.approx(
        exact.log_likelihood.item(), abs=0.5
    )


@torch.no_grad()
def test_it_finds_both_modes_when_the_square_is_observed():
    model, generator = scalar_model(1.0, 0.25), seeded()
    model.observe = Function(torch.square, Scaling.identity(1), Scaling.identity(1))
    row = Row(torch.full((1, 1, 1), 3.0).double(), torch.ones(1, 1, 1, dtype=torch.bool))
    particles = VMPF(1, 200).cycle(model, torch.zeros(1, 200, 1).double(), row, generator).ensemble
    x = torch.linspace(0, 5, 5000, dtype=torch.float64)
    weights = (-(x**2) / 2 - (3 - x**2) ** 2 / 0.5).softmax(0)
    mean = (weights @ x).item()
    assert (particles > 0).double().mean().item() == pytest.approx(0.5, abs=0.1)
    assert particles.abs().mean().item() == pytest.approx(mean, rel=0.03)
    assert particles.abs().std().item() == pytest.approx((weights @ (x - mean) ** 2).sqrt().item(), rel=0.3)


@pytest.mark.parametrize("smoother", [EnRTS(), EnKS(8)])
def test_smoothers_take_it_with_series_of_different_lengths(smoother):
    model, record = linear_problem(1, steps=8)
    record.gaps[5] = 0
    posterior = EStep(record, VMPF(3, 300), smoother).run(model, seeded())
    for start, stop in record.series():
        exact = exact_posterior(model, Record(record.values[start:stop], record.gaps[start:stop]))
        assert ((posterior.mean[start:stop] - exact.mean).abs() < 0.4 * exact.variance.sqrt()).all()


def test_it_refuses_a_model_without_error():
    model, record = linear_problem()
    model.model_error = Diagonal(torch.zeros(3).double())
    with pytest.raises(InputError, match="model_error.std above zero"):
        EStep(record, VMPF(3), EnRTS()).run(model, seeded())


@pytest.mark.parametrize("r", [1e-4, 1e-2, 1.0, 100.0])
@torch.no_grad()
def test_the_spread_is_right_whatever_the_ratio_of_the_errors(r):
    row = Row(torch.ones(1, 1, 1).double(), torch.ones(1, 1, 1, dtype=torch.bool))
    particles = (
        VMPF(1, 400).cycle(scalar_model(1.0, r), torch.zeros(1, 400, 1).double(), row, seeded()).ensemble
    )
    assert particles.var().item() == pytest.approx(r / (1 + r), rel=0.2)
    assert particles.mean().item() == pytest.approx(1 / (1 + r), abs=0.02)
