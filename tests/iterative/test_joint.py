"""``method=augmented``, and the iterative smoothers as a user meets them."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from rich.console import Console
from torch.testing import assert_close

import surrogate
from benchmarks.common import learn, prepare
from surrogate.cli.config import configure
from surrogate.cli.training import train
from surrogate.errors import DivergenceError, InputError

SMALL = ["model=l96", "model.size=6", "dynamics=physics", "data.steps=150", "data.noise=0.5"]
JOINT = [*SMALL, "method=augmented", "dynamics.learn=[forcing]", "dynamics.guess={forcing:7}"]
DRIFT = """
import torch

class Drift(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.speed = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, x):
        return self.speed + 0 * x
"""


@pytest.mark.parametrize(
    "choice",
    [
        "model_error.std=0.02",
        "model_error.std=0.02 filter=enkf filter.members=40 smoother=enks",
        "model_error.std=0.02 smoother=ienks smoother.shift=4",
        "model_error.std=0.02 smoother=var4d smoother.shift=4",
        "model_error.std=0 filter=enkf_n smoother=ienks smoother.shift=2 smoother.assimilation=multiple",
        "model_error.std=0 filter=enkf_n smoother=var4d smoother.shift=2 smoother.background=climatological",
    ],
)
def test_any_filter_and_smoother_finds_the_forcing(choice):
    problem, learner = learn([*JOINT, *choice.split(), "data.density=0.7"])
    assert learner.progress.converged and learner.progress.iteration == 1
    assert problem.model.space.dynamics.parameter_values()["forcing"].item() == pytest.approx(8, abs=0.2)


def test_series_of_a_file_pool_to_the_least_squares_slope(tmp_path):
    """A drift is linear in its speed, so the posterior is a regression's, with a level for each series."""
    random, (source, path, out) = (
        np.random.default_rng(0),
        (tmp_path / n for n in ("drift.py", "x.csv", "run")),
    )
    times = np.concatenate([np.sort(random.choice(n + 5, n, replace=False)) for n in (10, 30)]).astype(float)
    series = np.repeat([0, 1], [10, 30])
    values = 1.05 * times + 3 * series + random.normal(0, 2, 40)
    values[[3, 25]] = np.nan
    pd.DataFrame({"time": times, "site": np.array(["a", "b"])[series], "x": values}).to_csv(path, index=False)
    source.write_text(DRIFT)
    keys = "data.series=site data.holdout=0 method=augmented model_error.std=0 obs_error.std=2 smoother=ienks"
    keys += " smoother.lag=60 smoother.shift=20 dynamics.learn=[speed]"
    train(
        configure("train", [*keys.split(), f"model={source}:Drift", f"data.path={path}", f"out={out}"]),
        Console(quiet=True),
    )

    model, seen = surrogate.load(out, code=str(source)), ~np.isnan(values)
    scaling = model._fitted.blueprint.state_scaling
    design = np.column_stack([times - times[[0, 10]][series], series == 0, series == 1])[seen]
    prior = np.diag([0.1, scaling.scale.item(), scaling.scale.item()]) ** 2
    guess = np.array([1, scaling.offset.item(), scaling.offset.item()])
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / 4)
    speed = (guess + covariance @ design.T @ (values[seen] - design @ guess) / 4)[0]
    metrics, analysis = json.loads((out / "metrics.json").read_text()), xr.load_dataset(out / "analysis.nc")
    assert metrics["parameters"]["speed"] == pytest.approx(speed, rel=1e-6)
    assert metrics["parameter_errors"]["speed"] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-5)
    assert model.flow_rate(torch.zeros(1)).item() == pytest.approx(speed, rel=1e-6)
    assert analysis["speed_mean"][-1].item() == pytest.approx(speed, rel=1e-6)
    assert analysis["speed_spread"][0] > analysis["speed_spread"][-1]
    assert analysis["mean"][0].size == 1


def test_q_is_learned_first_and_a_resumed_run_ends_alike():
    overrides = [*JOINT, "data.steps=99", "data.model_noise=0.3", "model_error.structure=scalar"]
    problem, whole = prepare(overrides)
    states = []
    while not whole.finished:
        whole.advance()
        states.append(copy.deepcopy(whole.state_dict()))
    assert whole.progress.converged
    assert problem.model.Q.diagonal().mean().sqrt().item() == pytest.approx(0.3, rel=0.2)
    for state in (states[-3], states[-1]):
        resumed = prepare(overrides)[1]
        resumed.load_state_dict(state)
        while not resumed.finished:
            resumed.advance()
        assert_close(resumed.model.state_dict(), whole.model.state_dict(), atol=0, rtol=0)
        assert torch.equal(resumed.weight_covariance(), whole.weight_covariance())
        assert torch.equal(resumed.reconstruct(problem.record).mean, whole.reconstruct(problem.record).mean)


def test_a_walk_follows_a_step_in_the_forcing():
    wave = "data.varying={forcing:{shape:step,amplitude:1,period:300}}"
    problem, learner = learn(
        [*JOINT, wave, "data.steps=299", "model_error.std=0.01", "method.walk={forcing:0.1}"]
    )
    forcing = learner.reconstruct(problem.record).parameters["forcing"][0]
    assert forcing[20:130].mean().item() == pytest.approx(9, abs=0.15)
    assert forcing[170:].mean().item() == pytest.approx(7, abs=0.15)


def test_a_lost_state_is_not_passed_off_as_an_estimate():
    learner = prepare([*JOINT, "model.size=20", "model_error.std=0", "filter=etkf", "filter.members=3"])[1]
    with pytest.raises(DivergenceError, match="state is lost"):
        learner.iterate()


def test_em_over_the_ienks_finds_the_model_error_of_far_apart_observations():
    keys = "data.dt=0.2 data.model_noise=0.5 model_error.structure=scalar smoother=ienks smoother.shift=4"
    problem, _ = learn([*SMALL, *keys.split(), "method.iterations=4"])
    assert problem.model.Q.diagonal().mean().sqrt().item() == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize(
    "keys, remedy",
    [
        ("smoother=ienks smoother.shift=5", "Lower the shift"),
        ("smoother=ienks smoother.assimilation=multiple", "model_error.std=0"),
        ("smoother=ienks filter=etkf filter.members=5", "Raise filter.members"),
        ("smoother=ienks filter=letkf", "no localization"),
        ("smoother=ienks model_error.std=0 dynamics.learn=[forcing]", "Leave Q to be learned"),
        ("smoother=var4d smoother.background=diagonal", "model_error.std=0"),
        ("smoother=var4d model_error.std=0 obs_error.learn=true", "obs_error.std"),
        ("method=augmented", "dynamics.learn"),
        ("method=augmented dynamics.learn=[forcing] filter=etkf filter.members=7", "Raise filter.members"),
        ("method=augmented dynamics.walk={forcing:0.1}", "method.walk"),
        ("data.varying={forsing:{amplitude:1,period:9}}", "Did you mean forcing"),
    ],
)
def test_what_is_unsound_is_refused_with_a_remedy(keys, remedy):
    with pytest.raises(InputError, match=remedy):
        prepare([*SMALL, "data.steps=10", *keys.split()])
