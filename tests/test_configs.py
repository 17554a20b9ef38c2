"""Every file in conf/ composes and agrees with the code, and every experiment runs."""

import inspect
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.integrate import solve_ivp

from surrogate.cli.config import configure
from surrogate.composition import CONF, GROUPS, assign, choices, compose
from surrogate.evaluation.scores.lyapunov import LyapunovSettings
from surrogate.evaluation.scores.skill import ReferenceForecasts
from surrogate.registry import lookup
from tests.jobs.commands import succeed

ROOT = Path(__file__).parents[1]
PARTS = [(group, name) for group in GROUPS if group != "experiment" for name in choices(group)]


def configure_short(command, overrides=(), values=None):
    config = configure(command, overrides, values)
    return shortened(config) if command == "train" else config


def shortened(config):
    """The same job with few rows and iterations. A large grid stays large enough to be localized."""
    if config["resume"]:
        return config
    limits = {"method.iterations": 2 if config["method"]["name"] != "em" else 1}
    if (
        config.get("model")
        and not config["data"]["path"]
        and "<python>" not in str(config["model"].get("source"))
    ):
        limits["data.steps"] = min(config["data"]["steps"] or 8, 8)
        if config["model"].get("side"):
            limits |= {"model.side": 10, "data.steps": 4}
        if (config["model"].get("size") or 0) > 160:
            limits["model.size"] = 160
        if config["model"]["name"] == "l96_tracer":
            limits["model.size"] = 8  # So few rows cannot spin up fewer members than variables.
    if config["smoother"].get("lag", 0) > 10:
        limits["smoother.lag"] = 2 * config["smoother"]["shift"]
    for key, value in limits.items():
        assign(config, key, value)
    return config


def hurry(monkeypatch):
    """Shorten all training, and cut what no key sets: spin-ups, reference runs, profiles and rendering."""
    monkeypatch.setattr("surrogate.cli.config.configure", configure_short)
    monkeypatch.setattr("surrogate.api.compose", lambda values: shortened(compose(values)))
    for name in ("l63", "l96", "l05iii", "l96_two_scale", "l96_stochastic", "l96_tracer", "l96_plane", "ks"):
        monkeypatch.setattr(lookup("model", name), "spinup", 0.5)
    monkeypatch.setattr(lookup("model", "kolmogorov"), "spinup", 0.5)
    for name in (
        "learner.LBFGS_STEPS",
        "learner.ADAM_STEPS",
        "learner.ERROR_ITERATIONS",
        "objective.FREE_STEPS",
        "minibatches.REGRESSION_STEPS",
    ):
        monkeypatch.setattr(f"surrogate.learning.shooting.{name}", 2)
    horizon = ReferenceForecasts.horizon
    monkeypatch.setattr(
        ReferenceForecasts, "horizon", lambda self, step, leads: horizon(self, step, min(leads, 10))
    )
    monkeypatch.setattr(
        LyapunovSettings, "affordable", lambda size, *_, **__: LyapunovSettings(min(size, 3), 4, 30, 10)
    )
    monkeypatch.setattr("surrogate.evaluation.scores.against_reference.LONG_RUN", 128)
    monkeypatch.setattr("surrogate.evaluation.profiles.POINTS", {1: 5, 2: 4})
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def write_pelts(path):
    """Lotka-Volterra cycles with log-normal errors, one row a year."""

    def rate(_, x):
        return x * [0.55 - 0.028 * x[1], 0.024 * x[0] - 0.8]

    years = np.arange(1900, 1916)
    counts = solve_ivp(rate, years[[0, -1]], [30, 5], t_eval=years, rtol=1e-6).y
    counts *= np.random.default_rng(0).lognormal(0, 0.1, counts.shape)
    np.savetxt(path, np.c_[years, counts.T], "%.6g", ",", header="Year,Hare,Lynx", comments="")


def test_conf_holds_nothing_that_these_tests_miss():
    assert {path.name for path in CONF.iterdir()} == {*GROUPS, "train.yaml", "evaluate.yaml", "forecast.yaml"}
    assert {path.suffix for path in CONF.glob("*/*")} == {".yaml"}


@pytest.mark.parametrize("command", ["train", "evaluate", "forecast"])
def test_a_command_composes(command):
    assert configure(command, ["seed=3"])["seed"] == 3


@pytest.mark.parametrize("group", GROUPS)
def test_fit_composes_the_files_as_hydra_does(group):
    others = {"experiment": {"filter": "etkf", "data.steps": 7}}.get(group, {})
    for name in choices(group):
        for values in ({group: name}, {group: name} | others)[: 1 + bool(others)]:
            assert compose(values) == configure("train", [f"{key}={value}" for key, value in values.items()])


@pytest.mark.parametrize("group, name", PARTS)
def test_a_part_composes_with_the_defaults_of_its_constructor(group, name):
    """``auto`` takes the constructor's defaults, and naming the part takes the file's."""
    section = configure("train", [f"{group}={name}"])[group]
    assert section.pop("name") == name
    accepted = {} if name == "auto" else inspect.signature(lookup(group, name)).parameters
    assert set(section) <= set(accepted) or name == "custom"  # That one takes any key.
    if group != "model":  # Systems can share a class, and are never chosen by `auto`.
        for key, value in section.items():
            assert accepted[key].default == value or (
                accepted[key].default is None and isinstance(value, list)
            )


@pytest.mark.parametrize("name", choices("experiment"))
def test_an_experiment_runs(name, tmp_path, monkeypatch):
    hurry(monkeypatch)
    monkeypatch.chdir(tmp_path)
    arguments = [f"experiment={name}", "out=run"]
    if name == "lynx_hare":
        shutil.copytree(ROOT / "examples", "examples")
        write_pelts("pelts.csv")
        arguments.append("data.path=pelts.csv")
    succeed(*arguments)
    metrics = json.loads(Path("run/metrics.json").read_text(encoding="utf-8"))
    assert metrics["iterations"] >= 1 and math.isfinite(metrics["log_likelihood"])
    asked = yaml.safe_load(Path("run/config.yaml").read_text(encoding="utf-8"))["dynamics"].get("learn")
    assert set(asked if isinstance(asked, list) else []) <= set(metrics["parameters"])
