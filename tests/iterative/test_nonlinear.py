"""The minimizers against independent ones, and short versions of the paper's experiments."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from benchmarks.replicas import Replicas
from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.ensemble import ETKF
from surrogate.assimilation.filters.finite_size import EnKFN, FiniteSize
from surrogate.assimilation.variational.ienks import ienks
from surrogate.assimilation.variational.var4d import var4d
from surrogate.data.twin.experiment import make_twin
from surrogate.data.twin.varying import Wave
from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.systems.lorenz import Lorenz96
from surrogate.dynamics.systems.tracer import TracerLorenz96
from surrogate.statespace.covariances.base import Diagonal
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Function, Leading
from surrogate.statespace.record import Record
from tests.linear_gaussian import linear_problem, seeded


class Map(Dynamics):
    """x ← x + gap (function(x, inputs) - x)."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def rate(self, x, inputs=None):
        return self.function(x, inputs) - x

    def forward(self, x, inputs=None, gap=1.0):
        return x + gap * self.rate(x, inputs)


def small_model(function, mean, prior, q, r):
    mean = torch.tensor(mean, dtype=torch.float64)
    errors = [Diagonal(torch.full_like(mean, value)).requires_grad_(False) for value in (q, r, prior)]
    return StateSpaceModel(Map(function), Leading(len(mean), len(mean)), *errors[:2], mean, errors[2])


@pytest.mark.parametrize("q", [0.0, 0.05])
@pytest.mark.parametrize("name", ["bundle", "var4d"])
def test_the_mean_is_the_most_probable_trajectory(name, q):
    """With missing values, uneven gaps and an input."""
    model = small_model(lambda x, u: x.flip(-1) + 0.4 * x.sin() * u[..., 1:], [0.5, -0.3], 0.4, q, 0.1)
    values = torch.tensor(
        [[0.9, math.nan], [0.2, 1.2], [math.nan, math.nan], [0.4, 1.1], [1.5, 0.6]]
    ).double()
    record = Record(
        values.numpy(), np.array([0, 1, 0.5, 0.7, 1]), torch.linspace(0.5, 1.5, 5).double()[:, None]
    )

    def path(unknowns):
        white = torch.from_numpy(unknowns).view(5, 2)
        states = [model.initial_mean + 0.4**0.5 * white[0]]
        for k, gap in list(enumerate(record.gaps.tolist()))[1:]:
            inputs = record.interval_inputs(torch.tensor(k))
            states.append(model.dynamics(states[-1], inputs, gap) + (gap * q) ** 0.5 * white[k])
        return torch.stack(states)

    def residuals(unknowns):
        return np.concatenate([unknowns, ((path(unknowns) - values) / 0.1**0.5).nan_to_num().flatten()])

    best = scipy.optimize.least_squares(residuals, np.zeros(10), xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    filter, settings = ETKF(2, 4), {"lag": 5, "shift": 5, "iterations": 40, "tolerance": 1e-7}
    smoother = var4d(model, **settings) if name == "var4d" else ienks(filter, model, variant=name, **settings)
    mean, rows = EStep(record, filter, smoother).run(model, seeded()).mean, slice(None if q else 1)
    assert_close(mean[rows], path(best)[rows], atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["ienks", "var4d"])
def test_a_nonlinear_operator_is_iterated_though_the_state_before_stays_put(name):
    """The dynamics forget, so each state is the inverse of its own precise observation."""
    model = small_model(lambda x, _: 0 * x, [0.0], 1.0, 1.0, 1e-4)
    model.observe = Function(torch.sinh, Scaling.identity(1), Scaling.identity(1))
    record, filter = Record.regular(np.sinh([[np.nan], [2.0], [-1.5]])), ETKF(1, 4)
    smoother = var4d(model) if name == "var4d" else ienks(filter, model)
    mean = EStep(record, filter, smoother).run(model, seeded()).mean
    assert mean[1:, 0].tolist() == pytest.approx([2, -1.5], abs=1e-3)


def test_damping_converges_where_gauss_newton_overshoots():
    model = small_model(lambda x, _: x.atan(), [2.0], 4.0, 0.0, 1e-3)
    record, filter = Record.regular(np.array([[np.nan], [0.0]])), ETKF(1, 2)

    def first_state(damped):
        smoother = ienks(filter, model, 1, variant="bundle", iterations=30, tolerance=0.01, damped=damped)
        return EStep(record, filter, smoother).run(model, seeded()).mean[0].item()

    assert first_state(True) == pytest.approx(2 / 4001, abs=1e-4) and abs(first_state(False)) > 1


@given(st.integers(0, 99), st.floats(0.1, 30), st.integers(3, 30))
def test_the_finite_size_precision_minimizes_the_papers_cost(seed, surprise, members):
    curvatures, pulls = torch.rand(2, 1, 1, members - 1, generator=seeded(seed), dtype=torch.float64)
    pulls, prior = surprise * pulls * curvatures.sqrt(), FiniteSize(members)

    def cost(z):
        point = pulls / (curvatures + z)
        squares = point.square().sum(-1)
        belief = torch.where(squares > 1, 1 + members * ((members - 1 + squares) / members).log(), squares)
        assert_close(prior.cost(point)[..., 0], belief)
        return belief + (curvatures * point**2 - 2 * pulls * point).sum(-1)

    others = torch.logspace(-7, 0, 2000, dtype=torch.float64)[:, None]
    assert cost(prior.precision(curvatures, pulls)) < cost(others).min() + 0.02


def test_the_finite_size_filter_and_smoother_make_the_same_analysis():
    model, record = linear_problem(steps=1, missing=0)
    model.model_error = Diagonal(torch.zeros(3).double()).requires_grad_(False)
    record.values[:] += 6
    window, filter = record.window([(0, 1)], model.initial_mean), EnKFN(3, 5)
    with torch.no_grad():
        members = filter.cycle(model, filter.start(model, 1, seeded()), window.rows()[0], seeded()).ensemble[
            0
        ]
    posterior = EStep(record, filter, ienks(filter, model)).run(model, seeded())
    plain = EStep(record, ETKF(3, 5), ienks(ETKF(3, 5), model)).run(model, seeded())
    assert_close(posterior.mean[0], members.mean(0))
    assert_close(posterior.variance[0], members.var(0))
    assert (posterior.variance > 1.5 * plain.variance).any()


@given(st.integers(0, 99))
def test_the_wind_conserves_the_tracer_and_takes_none_from_an_empty_cell(seed):
    system = TracerLorenz96(6, emission=0.7, scavenging=0.2)
    state = system.first_guess(torch.randn(12, generator=seeded(seed), dtype=torch.float64))
    state[8] = 0
    rate = system(state)
    assert_close(rate[:6], Lorenz96(6)(state[:6]))
    assert_close(rate[6:].sum(), 6 * 0.7 - 0.2 * state[6:].sum())
    assert_close(rate[8], 0.7 + state[2].clamp(min=0) * state[7] - state[3].clamp(max=0) * state[9])


@pytest.mark.parametrize(
    "shape, signs", [("step", [1, 1, -1, -1]), ("sinusoid", [0.5**0.5] * 2 + [-(0.5**0.5)] * 2)]
)
def test_a_twin_follows_its_wave(shape, signs):
    system, wave = Lorenz96(5), Wave(shape=shape, amplitude=0.5, period=4)
    truth = make_twin(system, seeded(), steps=4, varying={"forcing": wave}).truth
    for k, sign in enumerate(signs):
        assert_close(truth[k + 1], Lorenz96(5, 8 + 0.5 * sign).advance(truth[k], 0.05, 1))
    assert system.forcing == 8


def test_on_lorenz_96_the_ienks_beats_the_enks_which_beats_short_4d_var():
    twins = Replicas(("experiment=bocquet_sakov_state",), 4, 230, 110)
    iterative = twins.run({"name": "ienks", "lag": 10, "spinup": 100, "iterations": 1})
    plain, variational = (
        twins.run({"name": "enks", "lag": 10}),
        twins.run({"name": "var4d", "lag": 1, "scale": 0.12}),
    )
    # 280 cycles just after a cold start; the benchmark scores 8000.
    assert twins.mean(iterative.filtered) < 0.2 and twins.mean(iterative.smoothed) < 0.125
    assert (
        twins.mean(iterative.filtered)
        < twins.mean(plain.filtered)
        < 0.225
        < twins.mean(variational.filtered)
        < 0.45
    )
    assert twins.mean(iterative.smoothed) < twins.mean(plain.smoothed)


def test_far_apart_observations_need_the_iterations():
    twins = Replicas(("experiment=bocquet_sakov_state", "data.dt=0.2"), 4, 120, 40)
    iterative, plain = twins.run({"name": "ienks", "lag": 1}), twins.run({"name": "enks", "lag": 1})
    assert twins.mean(iterative.filtered) < min(0.36, 0.85 * twins.mean(plain.filtered))


def test_the_tracer_model_gives_up_its_forcing_and_emission():
    twins = Replicas(("experiment=bocquet_sakov_tracer",), 1, 420, 250)
    found = twins.run({"name": "ienks", "lag": 2, "shift": 2}).parameters
    assert twins.mean((found["forcing"] / 8).log().abs()) < 0.005
    assert twins.mean(found["emission"].log().abs()) < 0.01
