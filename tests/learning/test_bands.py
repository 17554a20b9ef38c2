"""Bands that allow for the uncertainty of the weights, of Q and of R."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import surrogate
from surrogate.api import Model
from surrogate.evaluation.forecast.ensembles import Tracker
from surrogate.learning.fitting import fit
from surrogate.model.blueprint import Uncertainty
from surrogate.model.problem import pose
from tests.linear_gaussian import seeded
from tests.settings import train_settings

Q, R, LEADS = 0.05, 1.0, 12


def drifting(rows=24):
    rng = np.random.default_rng(0)
    values = np.cumsum(0.3 + Q * rng.normal(size=rows)) + R * rng.normal(size=rows)
    values[[5, 6, 17]] = np.nan
    return values


def fit_drift(values, compiled=True):
    """x[k] = x[k-1] + b + η with only b unknown, so that the states and b are jointly Gaussian."""
    keys = {"dynamics": "linear", "model_error.std": Q, "obs_error.std": R, "trainer.compiled": compiled}
    problem = pose(train_settings(values=keys | {"data.holdout": 0}), values[:, None])
    problem.model.space.dynamics.linear.requires_grad_(False).zero_()
    return fit(problem)


def exact_drift(values):
    """The mean and spread at each row and at LEADS more, by conditioning under a vague prior of b."""
    k, seen = np.arange(len(values) + LEADS), np.flatnonzero(np.isfinite(values))
    prior = np.nanvar(values) + 1e4 * np.outer(k, k) + Q**2 * np.minimum.outer(k, k)
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + R**2 * np.eye(len(seen)), prior[seen]).T
    centre = np.nanmean(values)
    return centre + gain @ (values[seen] - centre), np.sqrt(np.diag(prior - gain @ prior[seen]))


@pytest.mark.parametrize("compiled", [True, False])
def test_states_and_forecasts_have_the_exact_posterior_of_an_unknown_drift(compiled, tmp_path):
    values = drifting()
    mean, spread = exact_drift(values)
    Model(fit_drift(values, compiled)).save(tmp_path / "run")
    model = surrogate.load(tmp_path / "run")
    for found in (model.analysis, model.reconstruct(values[:, None])):
        np.testing.assert_allclose(found["spread"][:, 0], spread[:-LEADS], rtol=0.005)
    forecast = model.forecast(LEADS, members=20_000)
    np.testing.assert_allclose(forecast["mean"][:, 0], mean[-LEADS:], atol=0.05)
    np.testing.assert_allclose(forecast["spread"][:, 0], spread[-LEADS:], rtol=0.02)


def test_a_model_stored_without_its_uncertainty_takes_the_weights_as_exact():
    run = fit_drift(drifting())
    run.model.blueprint = replace(run.model.blueprint, uncertainty=None)
    spread = Model(run).forecast(LEADS, members=20_000)["spread"].values[:, 0]
    assert spread[-1] ** 2 - spread[0] ** 2 == pytest.approx((LEADS - 1) * Q**2, rel=0.15)


def test_errors_of_an_unknown_size_give_students_t():
    run = fit_drift(drifting())
    run.model.blueprint = replace(run.model.blueprint, uncertainty=Uncertainty([]))
    gaussian = Model(run).forecast(1, members=100_000)
    run.model.blueprint = replace(run.model.blueprint, uncertainty=Uncertainty([], values=8, freedom=5))
    upper = Model(run).forecast(1, members=100_000)["observed_quantiles"].sel(quantile=0.95)
    score = (upper - gaussian["observed_mean"]) / gaussian["observed_spread"]
    assert score.item() == pytest.approx(stats.t(5).ppf(0.95) * (8 / 5) ** 0.5, rel=0.02)


def test_the_compiled_tracker_agrees_with_the_torch_one():
    run = fit_drift(drifting())
    plain = replace(run.model, blueprint=replace(run.model.blueprint, compiled=False))
    record = run.model.record(run.observations())
    first, second = (
        torch.cat(list(Tracker(model, record, seeded()).analyses(3, 20))) for model in (run.model, plain)
    )
    torch.testing.assert_close(first.mean(1), second.mean(1))
    torch.testing.assert_close(first.var(1), second.var(1))


def test_the_compiled_tracker_reports_where_it_started_again():
    run = fit_drift(drifting())
    run.model.space.dynamics.linear.fill_(1e3)
    tracker = Tracker(run.model, run.model.record(run.observations()), seeded())
    assert torch.cat(list(tracker.analyses(10, 14))).isfinite().all()
    assert tracker.restarts == [11, 12, 13]


def autoregression(rows, decay, noise, seed):
    rng = np.random.default_rng(seed)
    states = np.zeros(rows)
    for k in range(1, rows):
        states[k] = decay * states[k - 1] + rng.normal()
    return states, states + noise * rng.normal(size=rows)


def fit_linear(values, **settings):
    return surrogate.fit(
        values[:, None], dynamics="linear", data={"holdout": 0}, out=False, quiet=True, **settings
    )


def test_an_observation_error_that_the_data_determine_is_reported_without_a_note():
    metrics = fit_linear(autoregression(600, 0.95, 2.0, 0)[1]).metrics
    assert list(metrics["obs_errors"].values()) == [{"std": pytest.approx(2.0, rel=0.1), "determined": True}]
    assert not metrics["notes"]


@pytest.mark.parametrize("compiled", [True, False])
def test_an_observation_error_that_collapses_is_flagged_and_the_bands_stay_open(compiled):
    states, values = autoregression(80, 0.7, 0.4, 1)
    model = fit_linear(values, trainer={"compiled": compiled})
    [error] = model.metrics["obs_errors"].values()
    assert error["std"] < 0.1 and error["determined"] is False
    assert "do not determine the observation error" in model.metrics["notes"][0]
    misses = abs(model.analysis["mean"][:, 0] - states) / model.analysis["spread"][:, 0]
    assert (misses < 1.645).mean() > 0.8
    np.testing.assert_allclose(
        model.reconstruct(values[:, None])["spread"], model.analysis["spread"], rtol=1e-3
    )


def test_an_observation_error_that_was_given_is_not_tested():
    metrics = fit_linear(autoregression(80, 0.7, 0.4, 1)[1], obs_error={"std": 0.4}).metrics
    assert list(metrics["obs_errors"].values()) == [{"std": pytest.approx(0.4), "determined": None}]


def test_a_coefficients_error_allows_for_the_terms_that_were_dropped():
    """With exact readings of a map, each equation is a regression, with and without those terms."""
    rng, states = np.random.default_rng(3), np.zeros((60, 2))
    for k in range(1, len(states)):
        states[k] = np.array([[0.5, 0.1], [0.9, 0.4]]) @ states[k - 1] + rng.normal(size=2)
    model = surrogate.fit(
        states,
        dynamics={"name": "library", "degree": 1, "functions": [], "bumps": False, "integrator": "euler"},
        model_error={"std": 1.0},
        obs_error={"std": 1e-3},
        data={"holdout": 0},
        out=False,
        quiet=True,
    )
    design, columns = np.column_stack([np.ones(59), states[:-1]]), ["1", "x0", "x1"]
    full, variances = (
        np.linalg.lstsq(design, np.diff(states, axis=0))[0],
        np.linalg.inv(design.T @ design).diagonal(),
    )
    assert 0 < len(model.terms) < 6
    for variable, term, coefficient, error in model.terms.itertuples(index=False):
        i, j = columns.index(term), int(variable[1])
        assert error == pytest.approx(np.sqrt(variances[i] + (coefficient - full[i, j]) ** 2), rel=0.01)


@pytest.mark.parametrize("dynamics", ["auto", "dense"])
def test_a_weekly_variable_among_daily_ones_has_honest_bands(dynamics):
    held = []
    for seed in range(3):
        rng, states = np.random.default_rng(seed), np.zeros((300, 2))
        for k in range(1, len(states)):
            states[k] = np.array([[0.9, 0.2], [-0.2, 0.9]]) @ states[k - 1] + 0.25 * rng.normal(size=2)
        values = states + 0.1 * rng.normal(size=states.shape)
        values[np.arange(len(states)) % 7 > 0, 1] = np.nan
        analysis = surrogate.fit(values, dynamics=dynamics, out=False, quiet=True).analysis
        held.append(abs(analysis["mean"].values - states) < 1.645 * analysis["spread"].values)
    assert (np.mean(held, (0, 1)) > 0.8).all()


def test_the_error_of_a_total_is_as_well_determined_as_those_of_its_parts():
    parts = np.column_stack([autoregression(300, 0.95, 2.0, seed)[1] for seed in (0, 1)])
    metrics = surrogate.fit(np.column_stack([parts, parts.sum(1)]), out=False, quiet=True).metrics
    assert [error["determined"] for error in metrics["obs_errors"].values()] == [True] * 3
    assert not any("observation error" in note for note in metrics["notes"])
