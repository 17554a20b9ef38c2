"""From arrays and files as users have them, to the right model."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.sarimax import SARIMAX

import surrogate
from benchmarks.common import prepare
from benchmarks.real_data import write_lorenz
from surrogate.assimilation.coordinates import Coordinates
from surrogate.dynamics.integrators import integrate
from surrogate.dynamics.systems.lorenz import Lorenz63
from surrogate.errors import DivergenceError, InputError
from surrogate.learning.fitting import learner_for
from surrogate.learning.newton.quadratic import Quadratic, Sensitivities
from surrogate.learning.prior import WeightPrior
from surrogate.model.problem import pose
from tests.settings import train_settings


@pytest.fixture
def fit(tmp_path):
    runs = iter(range(99))
    return lambda source, **keys: surrogate.fit(source, out=tmp_path / str(next(runs)), quiet=True, **keys)


def autoregression(steps, factor, seed=0, drive=0.0):
    noise = np.random.default_rng(seed).normal(size=steps) + drive
    return pd.Series(noise).ewm(alpha=1 - factor, adjust=False).mean().to_numpy() / (1 - factor)


def test_the_nile_has_its_textbook_variances(fit):
    model = fit(nile.load_pandas().data, dynamics="persistence", data={"holdout": 0})
    assert (model.R.item(), model.Q.item()) == pytest.approx((15099, 1469), rel=0.05)


def test_a_linear_model_with_gaps_reaches_the_likelihood_of_statsmodels(fit):
    random = np.random.default_rng(1)
    y = 5 + autoregression(300, 0.8)[50:] + 0.7 * random.normal(size=250)
    y[1:-1][random.random(248) < 0.25] = np.nan
    rival = SARIMAX(y, order=(1, 0, 0), trend="c", measurement_error=True, enforce_stationarity=False)
    rival.initialize_known(np.array([np.nanmean(y)]), np.array([[np.nanvar(y)]]))
    rival.loglikelihood_burn = 0
    best = rival.fit([1, 0.8, 0.5, 1], disp=False, maxiter=500)
    model = fit(y, dynamics="linear", data={"holdout": 0})
    assert model.metrics["log_likelihood"] == pytest.approx(best.llf, abs=0.02)


def test_units_and_offsets_do_not_change_the_fit(fit):
    random, system = np.random.default_rng(0), Lorenz63()
    times, states = np.cumsum(random.uniform(0.03, 0.07, 700)), [torch.tensor([-5.0, -7.0, 20.0]).double()]
    for gap in np.diff(times):
        states.append(integrate(system, states[-1], gap, 4))
    values = torch.stack(states).numpy() + 0.5 * random.normal(size=(700, 3))
    values[random.random(values.shape) < 0.3] = np.nan
    errors = []
    for scale, offset in [(1, 0), (np.array([1e-6, 1, 1e6]), np.array([0, 1e4, -3e7]))]:
        frame = pd.DataFrame(values * scale + offset, pd.Index(times, name="time"), list("xyz"))
        analysis = fit(frame, dynamics="sleek", method={"iterations": 12}).analysis
        mean = (analysis["mean"].interp(time=times).to_numpy() - offset) / scale
        errors.append(np.sqrt(np.mean((mean - torch.stack(states).numpy()) ** 2)))
    assert errors[0] < 0.2 and errors[1] == pytest.approx(errors[0], rel=0.05)


def test_a_short_linear_record_keeps_the_network_linear(fit):
    model = fit(np.stack([autoregression(150, 0.7, seed) for seed in range(3)], 1))
    x = torch.tensor([[-3.0] * 3, [0.0] * 3, [3.0] * 3])
    assert model.step(x).diff(n=2, dim=0).abs().max() < 0.01


def test_a_short_nonlinear_record_does_not(fit):
    x = [0.3]
    for _ in range(250):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    model = fit(np.array(x) + 0.005 * np.random.default_rng(0).normal(size=251))
    states = torch.linspace(0.1, 0.9, 9)[:, None]
    assert (model.step(states) - 3.9 * states * (1 - states)).abs().max() < 0.01


def test_a_known_forcing_is_learned(fit):
    rain = np.random.default_rng(5).normal(size=400)
    frame = pd.DataFrame({"flow": autoregression(400, 0.6, drive=20 * np.roll(rain, 1)), "rain": rain})
    model = fit(frame, dynamics="linear", data={"inputs": "rain"})
    assert model.step(torch.tensor([10.0]), torch.tensor([1.0]), torch.tensor([0.0])).item() == pytest.approx(
        26, abs=0.5
    )


@pytest.mark.parametrize("dynamics", ["delay", "linear"])
def test_a_hidden_variable_finds_an_oscillation(fit, dynamics):
    y = np.sin(0.5 * np.arange(200)) + 0.05 * np.random.default_rng(0).normal(size=200)
    model = fit(y, dynamics=dynamics, state={"hidden": 1}, method={"iterations": 25})
    expected = np.sin(0.5 * np.arange(200, 210))
    assert model.forecast(10)["observed_mean"].to_numpy().ravel() == pytest.approx(expected, abs=0.1)


def test_the_held_out_rows_reach_no_fit(fit):
    y = autoregression(100, 0.7)
    one, other = (fit(np.r_[y[:80], tail], dynamics="linear") for tail in (y[80:], 5 + 3 * y[80:]))
    x = torch.tensor([1.0])
    assert (one.step(x), one.Q, one.R) == (other.step(x), other.Q, other.R)


def test_outliers_are_rejected_and_counted_and_peaks_are_not(tmp_path):
    from surrogate.model.problem import pose

    y = 10 * np.sin(0.3 * np.arange(400)) + 0.3 * np.random.default_rng(0).normal(size=400)
    y[[40, 41, 200, 390]] += [50, 60, -30, 900]
    observations = pose(train_settings(["data.outliers=5"]), y).data.observations
    assert np.flatnonzero(np.isnan(observations.values)).tolist() == [40, 41, 200, 390]
    assert "4 outliers" in observations.notes[-1]


def test_a_constant_column_stays_constant_and_harms_no_other(fit):
    y = autoregression(150, 0.7)
    alone, both = fit(y, dynamics="linear"), fit(np.stack([y, np.full(150, 7.0)], 1), dynamics="linear")
    assert both.step(torch.tensor([1.0, 7.0])).tolist() == pytest.approx(
        [alone.step(torch.ones(1)).item(), 7], abs=0.03
    )


def test_logarithms_keep_a_quantity_positive_and_known_errors_stay(fit):
    frame = pd.DataFrame({"pelts": np.exp(autoregression(150, 0.8)), "wind": autoregression(150, 0.5, 1)})
    model = fit(
        frame, dynamics="linear", data={"log": "pelts"}, obs_error={"std": {"pelts": 0.1, "wind": 0.3}}
    )
    assert model.R.diagonal().tolist() == pytest.approx([0.01, 0.09])
    assert model.forecast(10)["quantiles"].sel(variable="pelts").min() > 0
    with pytest.raises(InputError, match="wind is not positive"):
        fit(frame, data={"log": True})


def test_a_nonlinear_operator_is_seen_through(fit):
    x = 2 + 0.2 * autoregression(300, 0.9)[50:]
    y = np.exp(x) + 0.05 * np.random.default_rng(0).normal(size=250)
    model = fit(y, dynamics="linear", state={"operator": torch.exp, "size": 1, "mean": 2, "std": 0.5})
    assert np.abs(model.analysis["mean"].to_numpy()[5:, 0] - x[5:]).mean() < 0.05


@pytest.mark.parametrize(
    "setting, words",
    [
        ("data.noise=-1", "data.noise=-1 is not possible"),
        ("obs_error.std=[1,2]", "has 2 numbers"),
        ("model_error.learn=false", "Give model_error.std"),
        ("dynamics.layer=[3]", "Did you mean layers"),
        ("data.missing=[0]", "describes a file"),
    ],
)
def test_impossible_settings_name_their_key(setting, words):
    with pytest.raises(InputError, match=words):
        prepare(["model=l96", "data.steps=20", setting])


def rotation(rows, seed=0):
    random, states = np.random.default_rng(seed), [np.zeros(2)]
    for _ in range(rows - 1):
        states.append(np.array([[0.6, 0.5], [-0.5, 0.6]]) @ states[-1] + random.normal(size=2))
    return np.array(states)


def test_plain_em_adapts_the_prior_too(fit):
    dynamics = {"name": "dense", "filters": 0, "integrator": "euler"}
    model = fit(rotation(200), dynamics=dynamics, method={"refine": False}, obs_error={"std": 0.1})
    matrix = (model.step(torch.eye(2)) - model.step(torch.zeros(2))).T
    np.testing.assert_allclose(matrix, [[0.6, 0.5], [-0.5, 0.6]], atol=0.12)


@pytest.mark.parametrize("dynamics", ["linear", "delay"])
def test_one_model_error_for_hidden_variables_too_follows_the_units(fit, dynamics):
    keys = {"dynamics": dynamics, "state": {"hidden": 2}, "method": {"iterations": 1}}
    small, large = (fit(k * rotation(30), model_error={"std": k}, **keys) for k in (1, 1000))
    np.testing.assert_allclose(
        large.analysis["spread"][:, :2], 1000 * small.analysis["spread"][:, :2], rtol=1e-3
    )


def test_a_delay_model_holds_earlier_values_in_their_units(fit):
    keys = {"dynamics": {"name": "delay", "lags": 2}, "model_error": {"structure": "scalar"}}
    model = fit(50 + 7 * rotation(30), method={"iterations": 1}, **keys)
    assert model.step(torch.tensor([51.0, 52, 53, 54]))[2:].tolist() == pytest.approx([51, 52])
    assert not model.Q[2:].any()


@pytest.mark.parametrize("first", [35, 40, 43])
def test_new_rows_may_overlap_the_record_or_leave_a_gap(fit, first):
    frame = pd.DataFrame({"time": range(46), "x": np.sin(np.arange(46.0))})
    model = fit(frame[:40], dynamics="persistence", model_error={"std": 0.1}, obs_error={"std": 1})
    found = model.forecast(1, frame[first:])
    whole = model.forecast(1, frame.assign(x=frame.x.mask((frame.time >= 40) & (frame.time < first))))
    assert "assimilated first" in found.attrs["notes"]
    assert found["mean"].item() == pytest.approx(whole["mean"].item(), abs=1e-6)
    assert "do not continue" in model.forecast(1, frame[35:].assign(x=2.0)).attrs["notes"]


def test_held_out_values_do_not_decide_which_training_values_are_outliers():
    values = np.random.default_rng(0).normal(size=100)
    values[79] = 30
    config = train_settings(["data.outliers=5"])
    for later in (0, 30):
        values[80:] += later
        problem = pose(config, values)
        assert np.isnan(problem.data.observations.values[79]).all() and problem.data.training_rows == 80


def test_information_comes_from_the_whole_record_where_its_last_rows_are_empty():
    values = autoregression(400, 0.5)
    _, learner = prepare_on(values, "dynamics=linear", "obs_error.std=0.1")
    whole = Sensitivities(learner.model, learner.estep)
    learner.estep.run(learner.model, learner.generator(), visit=whole)
    thinned = Sensitivities(learner.model, learner.estep)
    thinned.rows, thinned.skipped = range(10**6, 10**6 + 1), 10**6
    learner.estep.run(learner.model, learner.generator(), visit=thinned)
    torch.testing.assert_close(thinned.result(), whole.result())


def prepare_on(values, *keys):
    problem = pose(train_settings(keys), values)
    return problem, learner_for(problem)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("model=l63 dynamics.learn=[rho]", "data.dt"),
        ("model=l63 dynamics.learn=[rho] data.dt=0.05 state.mean=5", "state.operator"),
        ("method=windowed", "too short to fit a network"),
        ("filter=vmpf", "online_em"),
        ("method=likelihood smoother=ienks", "never iterates"),
        ("method=likelihood filter=etkf filter.members=2", "span"),
        ("method.samples=4", "scheme=full"),
        ("model=l63 data.dt=0.05 dynamics.learn=[rho] method=augmented method.spread=0", "positive"),
        ("data.grid=periodic filter=letkf filter.members=3 model_error.structure=banded", "smooth"),
        ("model_error.structure=smooth", "letkf"),
    ],
)
def test_unsound_pairings_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        prepare_on(np.random.default_rng(0).normal(size=(40, 3)), *keys.split())


def test_a_fit_that_has_lost_the_state_is_no_success(fit):
    keys = {"model": {"name": "l96", "size": 8}, "data": {"steps": 100}, "dynamics": {"learn": ["forcing"]}}
    with pytest.raises(DivergenceError, match="state is lost"):
        fit(None, model_error={"std": 0}, filter={"name": "etkf", "members": 5}, **keys)


@pytest.mark.parametrize("prune", [True, False])
def test_an_equation_far_from_the_origin_keeps_its_terms(fit, prune):
    keys = {"dynamics": {"name": "sleek", "integrator": "euler"}, "obs_error": {"std": 0.01}}
    model = fit(30 + rotation(300), method={"prune": prune, "prior": 0}, **keys)
    terms = next(iter(model.metrics["equations"].values()))
    assert all(term["clear"] for term in terms[1:]) and len(terms) == (3 if prune else 6)
    if prune:
        assert [term["value"] for term in terms[1:]] == pytest.approx([-0.4, 0.5], abs=0.12)
        assert [term["error"] for term in terms[1:]] == pytest.approx([0.04, 0.04], abs=0.015)


def test_errors_fitted_under_the_linear_stage_do_not_trap_a_nonlinear_model(fit, tmp_path):
    write_lorenz(tmp_path / "l63.csv", [1e-6, 1, 1e6])
    model = fit(tmp_path / "l63.csv")
    scales = torch.tensor([1e-6, 1, 1e6], dtype=torch.float64)
    assert (model.R.diagonal().sqrt() / scales).tolist() == pytest.approx([1, 1, 1], rel=0.1)
    assert (model.Q.diagonal().sqrt() / scales).max() < 0.05


@given(st.integers(0, 1000))
def test_a_bounded_newton_step_never_promises_a_loss(seed):
    model = prepare_on(rotation(30), "dynamics=linear")[1].model
    size, generator = len(Coordinates(model)), torch.Generator().manual_seed(seed)
    root = torch.randn(size, size + 1, generator=generator, dtype=torch.float64)[:, 2:]
    information = 1e4 * root @ root.T + 1e-3 * torch.eye(size)
    score = 30 * torch.randn(size, generator=generator, dtype=torch.float64)
    assert Quadratic(model, WeightPrior(model.dynamics, 0), score, information).solve(1e-9)[1] > 0
