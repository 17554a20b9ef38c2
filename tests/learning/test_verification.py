"""No fit ends well with a wrong result and no word of it."""

import numpy as np
import pytest
import torch

import surrogate
from surrogate.api import Model
from surrogate.errors import DivergenceError
from surrogate.learning.fitting import Fitter, fit
from surrogate.model.problem import pose
from tests.learning.test_bands import autoregression
from tests.settings import train_settings

VALUES = autoregression(120, 0.9, 0.5, 0)[1][:, None]


def posed(values=VALUES, **keys):
    return pose(train_settings(values={key.replace("__", "."): value for key, value in keys.items()}), values)


def losing_the_state(problem, rows=slice(40, 60)):
    """A finished fit whose smoother, as happens once Q and R collapse, goes far off in some rows."""
    fitter = Fitter(problem)
    while not fitter.finished:
        fitter.advance()
    reconstruct = fitter.learner.reconstruct

    def astray(record):
        posterior = reconstruct(record)
        posterior.mean[rows] += 1000
        return posterior

    fitter.learner.reconstruct = astray
    return fitter


def test_a_network_that_loses_the_state_gives_way_to_the_linear_model(tmp_path):
    Model(losing_the_state(posed(dynamics="dense")).conclude()).save(tmp_path / "run")
    model, linear = surrogate.load(tmp_path / "run"), Model(fit(posed(dynamics="linear")))
    assert model.metrics["notes"][0].startswith(
        "dynamics=dense failed, so the results are those of dynamics=linear"
    )
    np.testing.assert_allclose(model.analysis["mean"], linear.analysis["mean"])
    np.testing.assert_allclose(model.step([1.0]), linear.step([1.0]))


def test_with_nothing_to_fall_back_on_it_is_an_error():
    with pytest.raises(DivergenceError, match="lost the state: it misses the readings of x0 .* Let Q and R"):
        losing_the_state(posed(dynamics="linear")).conclude()


def test_a_fit_that_was_cut_short_gives_its_results_and_says_so():
    result = losing_the_state(posed(dynamics="dense", method__iterations=1)).conclude()
    assert result.results["notes"][0].startswith("The reconstruction has lost the state")
    assert result.settings.dynamics.name == "dense"


def test_held_out_rows_change_no_model():
    result = losing_the_state(posed(dynamics="dense"), slice(-5, None)).conclude()
    assert "held-out rows" in result.results["notes"][0] and result.settings.dynamics.name == "dense"


def test_a_model_that_is_worse_than_linear_says_so():
    swinging = autoregression(120, -0.8, 0.1, 0)[1][:, None]
    [worse, *_], sound = (
        fit(posed(swinging, dynamics=name)).results["notes"] for name in ("persistence", "linear")
    )
    assert "worse than a linear regression" in worse and not any("worse" in note for note in sound)


@pytest.mark.parametrize("compiled", [True, False])
def test_free_runs_that_blow_up_are_reported(compiled):
    problem = posed(dynamics="linear", trainer__compiled=compiled, model_error__std=1.0, obs_error__std=0.5)
    with torch.no_grad():
        problem.model.space.dynamics.requires_grad_(False).linear.fill_(0.3)
    assert any("100% of its free runs blow up" in note for note in fit(problem).results["notes"])


def test_growth_that_the_data_show_is_no_blow_up():
    growing = np.exp(0.1 * np.arange(100)) + np.random.default_rng(0).normal(size=100)
    notes = fit(posed(growing[:, None], dynamics="linear", data__holdout=0)).results["notes"]
    assert not any("blow up" in note for note in notes)


def test_a_search_has_one_note_on_blow_ups(monkeypatch):
    monkeypatch.setattr("surrogate.selection.objectives.likelihood.Estimator._blown_up", lambda *_: 1.0)
    monkeypatch.setattr("surrogate.learning.verification.free_runs", lambda *_: (1.0, 1))
    notes = surrogate.fit(VALUES, out=False, quiet=True, method={"iterations": 1}).metrics["notes"]
    assert sum("blow up" in note for note in notes) == 1
