"""Fits for simulation, on driven systems whose laws are known."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.signal import lfilter

import surrogate
from surrogate.assimilation.compiled.kalman import Rows
from surrogate.assimilation.compiled.likelihood import trace_step
from surrogate.assimilation.compiled.simulation import Simulation
from surrogate.dynamics.base import Frame
from surrogate.dynamics.latent import Latent
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError
from surrogate.evaluation.report import tables
from surrogate.learning.compiled.newton import Prior
from surrogate.learning.compiled.output_error import OutputError, effective_counts
from surrogate.selection.families.latent.identifier import Identifier, saturation_limits
from surrogate.selection.families.latent.subspace import observability, realization
from tests.selection.test_search import fit

DENOMINATOR = [1, -1.4, 0.65]
PERFECT = {"data.inputs": "u", "model_error.std": 0, "dynamics.learn": True}
QUICK = {"data.inputs": "u", "dynamics": {"name": "library", "degree": 1, "functions": [], "memory": True}}


def network(units, activation="tanh"):
    """One observed variable, two hidden ones and one input, on two series of 21 and 19 rows."""
    dynamics = Latent(Frame(Scaling.identity(3), input_scaling=Scaling.identity(1)), [(2, units, activation)])
    inputs, gaps = np.random.default_rng(0).normal(size=40), np.ones(40)
    gaps[[0, 21]] = 0
    forcing = np.column_stack([np.roll(inputs, 1), inputs, gaps])
    return dynamics.double(), Simulation(trace_step(dynamics, 3, 1), forcing, 1)


@pytest.mark.parametrize(("units", "activation"), [(0, "tanh"), (3, "tanh"), (3, "ramp")])
def test_a_run_is_that_of_the_torch_model_and_has_its_finite_differences(units, activation):
    dynamics, simulation = network(units, activation)
    parameters = np.random.default_rng(1).normal(0, 0.2, simulation.weights + 6)
    torch.nn.utils.vector_to_parameters(torch.from_numpy(parameters[:-6]), dynamics.parameters())
    states, x = simulation.run(parameters), torch.from_numpy(parameters[-3:])
    for inputs in torch.from_numpy(simulation.forcing[22:, :2]):
        x = dynamics(x, inputs)
    np.testing.assert_allclose(states[-1], x.detach(), rtol=1e-10)
    nudges = 1e-6 * np.eye(len(parameters))
    slopes = [(simulation.run(parameters + d) - simulation.run(parameters - d))[:, :1] / 2e-6 for d in nudges]
    np.testing.assert_allclose(
        simulation.jacobian(parameters, states), np.stack(slopes, -1), rtol=1e-5, atol=1e-6
    )


def test_the_output_error_method_ends_where_scipy_does_despite_gaps():
    _, simulation = network(0)
    random = np.random.default_rng(2)
    true = np.array([[1, 0, 0, 0], [-0.3, 0.5, 0, 0], [-0.4, -0.2, 1, 0]], float).ravel()
    true = np.append(true, np.zeros(6))
    values = simulation.run(true)[:, :1] + random.normal(0, 0.1, (40, 1))
    values[::7] = np.nan
    seen, start = np.isfinite(values[:, 0]), true + random.normal(0, 0.03, len(true))
    best = least_squares(lambda p: (simulation.run(p)[:, 0] - values[:, 0])[seen], start)
    found = OutputError(simulation, values, np.array([34.0])).fit(
        start, Prior(true, np.full(len(true), 1e-6)), 60, 1e-9
    )
    assert found.stable and found.error == pytest.approx(np.sqrt(np.mean(best.fun**2)), rel=1e-4)


@pytest.mark.parametrize("pole", [0, 0.5, 0.9])
def test_red_noise_counts_as_theory_says(pole):
    errors = lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=50_000))[:, None]
    assert effective_counts(errors)[0] / 50_000 == pytest.approx((1 - pole) / (1 + pole), rel=0.15)


def test_the_subspace_method_finds_the_poles():
    u = np.random.default_rng(0).normal(size=(300, 1))
    directions = observability(u, lfilter([0, 1, 0.5], DENOMINATOR, u, 0), [slice(0, 300)], 10)
    poles = np.linalg.eigvals(realization(directions[:, :2], 1)[0])
    np.testing.assert_allclose(np.sort_complex(poles), np.sort_complex(np.roots(DENOMINATOR)), atol=1e-8)


def test_a_linear_start_leaves_the_dates_alone():
    u, season = np.random.default_rng(0).normal(size=300), np.sin(np.arange(300) / 20)
    inputs, y = np.column_stack([season, u]), lfilter([0, 0.3], DENOMINATOR, u)
    forcing = np.column_stack([np.roll(inputs, 1, 0), inputs, np.arange(300) > 0])
    identifier = Identifier(Rows(y[:, None], forcing, np.empty((300, 0, 3))), np.ones(1), None, bool, [0])
    start = identifier.linear(2)
    assert not start.linear[:, 2].any()
    np.testing.assert_allclose(identifier.simulation(start).run(start.parameters)[:, 0], y, atol=1e-5)


def test_a_sensor_saturates_where_its_readings_pile_up():
    values = np.random.default_rng(0).normal(size=(1000, 1))
    [(low, high)] = saturation_limits(values.clip(max=1.5))
    assert high == 1.5 and low < -100
    assert saturation_limits(values) is None and saturation_limits(values.round(1)) is None


def rectified(rows, seed):
    """A resonance, seen through a kink. No law in delays of the output holds for it."""
    random = np.random.default_rng(seed)
    u = random.normal(size=rows)
    z = lfilter([0, 0.3], DENOMINATOR, u)
    return pd.DataFrame({"u": u, "y": np.maximum(z, 0.2 * z) + random.normal(0, 0.03, rows)})


def test_free_states_simulate_a_wiener_system_and_are_stored_with_honest_bands(tmp_path, monkeypatch):
    monkeypatch.setattr("surrogate.selection.families.latent.orders.MAX_ORDER", 3)
    monkeypatch.setattr("surrogate.selection.families.latent.orders.RESTARTS", 1)
    model, test = fit(rectified(500, 0), out=tmp_path / "run", **QUICK), rectified(400, 1)
    assert "free states" in model.candidates.candidate[0] and "hidden[2]" in model.full.names
    assert model.names == ["y"] and "fitted for long simulations" in model.full.metrics["notes"][0]
    assert model.equations and "dy/dt" not in str(model)
    (name, *errors), *others = tables.errors(model.full._fitted, model.full.metrics)[2]
    assert (name, others) == ("y", []) and errors[1] > 0
    assert np.hypot(float(errors[0].split()[0]), errors[1]) == pytest.approx(0.03, rel=0.25)
    blank, loaded = test.assign(y=test.y.where(test.index < 30)), surrogate.load(model.folder)
    run = loaded.simulate(blank)
    assert np.std(run.values[:, 0] - test.y[30:]) < 0.045 and run.equals(model.simulate(blank))
    assert 0.83 < loaded.evaluate(test, steps=2)["forecasts"]["pooled_coverage"][0] < 0.96


def test_a_noisy_state_keeps_its_law_and_no_network_follows_the_noise(monkeypatch):
    monkeypatch.setattr("surrogate.selection.families.latent.orders.MAX_ORDER", 6)
    monkeypatch.setattr("surrogate.selection.families.latent.orders.ACTIVATIONS", [])
    random = np.random.default_rng(0)
    u = lfilter([0.3], [1, -0.9], random.normal(size=300))
    y = lfilter([0, 0.1], [1, -0.95], u + random.normal(0, 0.5, 300)) + random.normal(0, 0.02, 300)
    model = fit(pd.DataFrame({"u": u, "y": y}), **QUICK)
    assert model.candidates.candidate.str.contains("free state").any() and model.full.names == ["y"]
    assert float(model.full.step([1.0], [0.0])[0]) == pytest.approx(0.95, abs=0.02)
    assert float(model.full.Q.sqrt()) == pytest.approx(0.05, rel=0.2)


def test_the_family_cannot_be_asked_for():
    with pytest.raises(InputError, match="latent"):
        fit(rectified(50, 0), dynamics="latent", **{"data.inputs": "u"})


class Cascade(torch.nn.Module):
    fields, start, positive = ("upper", "y"), (1.0, 1.0), ("leak", "drain")

    def __init__(self):
        super().__init__()
        self.leak, self.drain = torch.nn.Parameter(torch.tensor(0.5)), torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, x, inputs):
        upper, lower = x.split(1, -1)
        return torch.cat([inputs - self.leak * upper, 0.1 * upper.clamp(max=12) - self.drain * lower], -1)


def test_perfect_equations_are_calibrated_from_a_hidden_first_state_far_out():
    random, times = np.random.default_rng(0), np.arange(120.0)
    u = 3 + lfilter([0.5], [1, -0.8], random.normal(size=120))

    def rate(t, s):
        return np.interp(t, times, u) - 0.3 * s[0], 0.1 * min(s[0], 12) - 0.6 * s[1]

    y = solve_ivp(rate, (0, 119), [14, 1], t_eval=times, max_step=0.25).y[1] + random.normal(0, 0.005, 120)
    model = fit(pd.DataFrame({"u": u, "y": y}), model=Cascade, **PERFECT)
    assert model.metrics["parameters"] == pytest.approx({"leak": 0.3, "drain": 0.6}, rel=0.03)


def test_a_perfect_model_may_rest_against_a_limit():
    def step(x, inputs, decay=0.4):
        return np.minimum(decay * x + inputs, 1)

    random, y = np.random.default_rng(0), np.zeros(40)
    u = random.normal(0.4, 0.5, 40)
    for k in range(39):
        y[k + 1] = step(y[k], u[k], 0.5)
    model = fit(pd.DataFrame({"u": u, "y": y + random.normal(0, 0.01, 40)}), model=step, **PERFECT)
    assert model.metrics["parameters"]["decay"] == pytest.approx(0.5, abs=0.01)
