"""Forecasts from the ensemble that a fit leaves at the end of its record."""

import numpy as np
import pytest
import xarray as xr

import surrogate
from surrogate.evaluation.forecast import ensembles
from tests.evaluation.runs import kalman_walk, random_walk

RING = {"model": "l96", "dynamics": "physics", "model_error.std": 0.1, "data.steps": 150}


def fit(observations, settings):
    usual = {"trainer.compiled": None if "model" in settings else False, "method.iterations": 1}
    return surrogate.fit(observations, out=False, quiet=True, **usual | settings)


def unfiltered(model, monkeypatch, members=20_000):
    with monkeypatch.context() as patch:
        patch.delattr(ensembles.Tracker, "analyses")
        patch.delattr(ensembles, "Reruns")
        return model.forecast(2, members=members)


def assert_as_after_filtering(model, monkeypatch, mean, spread, members=20_000):
    quick = unfiltered(model, monkeypatch, members)
    monkeypatch.setattr(model._run.model.full or model._run.model, "end", None)
    slow = model.forecast(2, members=members)
    assert (((quick["mean"] - slow["mean"]) / slow["spread"]) ** 2).mean() ** 0.5 < mean
    assert (np.log(quick["spread"] / slow["spread"]) ** 2).mean() ** 0.5 < spread


def test_a_level_that_forgets_slowly_has_its_exact_moments(monkeypatch):
    """The filter remembers some 100 rows, and blank rows follow the last observation."""
    values = np.vstack([random_walk(600, q=0.02), np.full((3, 1), np.nan)])
    model = fit(values, {"dynamics": "persistence", "model_error.std": 0.02, "obs_error.std": 2.0})
    forecast = unfiltered(model, monkeypatch)
    mean, variance = kalman_walk(values[:600, 0], q=0.02)[:, -1]
    assert abs(forecast["mean"] - mean).max() < 0.05 * variance**0.5
    np.testing.assert_allclose(
        forecast["spread"][:, 0], np.sqrt(variance + [0.02**2, 2 * 0.02**2]), rtol=0.03
    )


def test_hidden_variables_and_uncertain_weights_carry_over_and_are_stored(monkeypatch, tmp_path):
    values = np.sin(0.3 * np.arange(80)) + 0.3 * np.random.default_rng(0).normal(size=80)
    keys = {"dynamics": "linear", "state.hidden": 1, "model_error.std": 0.01, "method.iterations": 10}
    model = fit(values, keys)
    model.save(tmp_path / "run")
    loaded = surrogate.load(tmp_path / "run")
    xr.testing.assert_identical(unfiltered(loaded, monkeypatch), unfiltered(model, monkeypatch))
    assert_as_after_filtering(model, monkeypatch, 0.02, 0.03)


@pytest.mark.parametrize(
    "settings, mean, spread",
    [
        ({}, 0.02, 0.02),
        ({"filter": "letkf", "data.steps": 60}, 0.3, 0.15),
        ({"filter": "tapered", "data.steps": 60}, 0.3, 0.15),
    ],
)
def test_a_chaotic_ring_is_forecast_as_after_filtering(settings, mean, spread, monkeypatch):
    assert_as_after_filtering(fit(None, RING | settings), monkeypatch, mean, spread)


def test_another_series_and_newer_observations_are_filtered():
    values = random_walk(120)
    keys = {"dynamics": "persistence", "model_error.std": 1.0, "obs_error.std": 2.0}
    model = fit([values[:60], values[60:]], keys)
    for given, rows in (
        ({"series": "series 0"}, values[:60]),
        ({}, values[60:]),
        ({"observations": -values}, -values),
    ):
        assert model.forecast(1, **given)["mean"].item() == pytest.approx(kalman_walk(rows[:, 0])[0, -1])


def test_other_weights_filter_the_record_anew():
    values, keys = random_walk(60), {"dynamics": "persistence", "obs_error.std": 2.0}
    model, other = (fit(values, keys | {"model_error.std": q}) for q in (1.0, 3.0))
    model.load_state_dict(other.state_dict())
    assert model.forecast(1)["mean"].item() == pytest.approx(kalman_walk(values[:, 0], q=3.0)[0, -1])
