"""``method=shooting`` on small records whose laws are known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.integrate import solve_ivp
from torch import nn

import surrogate
from surrogate.errors import InputError
from tests.jobs.commands import assert_same_results, succeed
from tests.selection.test_exports import assert_exports
from tests.shooting.test_families import Ring
from tests.shooting.test_kriging import FIT, rms

AXIS = 2 * np.pi * np.arange(16) / 16


@pytest.fixture(autouse=True)
def short_iterations(monkeypatch):
    monkeypatch.setattr("surrogate.learning.shooting.learner.ADAM_STEPS", 25)
    monkeypatch.setattr("surrogate.learning.shooting.objective.FREE_STEPS", 20)
    monkeypatch.setattr("surrogate.learning.shooting.minibatches.REGRESSION_STEPS", 80)


def waves(rate, rows=100):
    """(time, x) solutions on a ring, from a start of a few waves."""
    k = np.fft.rfftfreq(16, 1 / 16)

    def slope(u, order=1):
        return np.fft.irfft((1j * k * (k < 8)) ** order * np.fft.rfft(u))

    start, times = np.sin(AXIS) + 0.7 * np.cos(2 * AXIS + 1) + 0.5 * np.sin(3 * AXIS), 0.15 * np.arange(rows)
    states = solve_ivp(lambda _, u: rate(u, slope), (0, times[-1]), start, t_eval=times, rtol=1e-8).y.T
    return xr.DataArray(states, {"time": times, "x": AXIS}, name="u")


def read(truth, share, noise=0.05):
    random = np.random.default_rng(0)
    return (truth + random.normal(0, noise, truth.shape)).where(random.random(truth.shape) < share)


@pytest.fixture(scope="module")
def solitons():
    return waves(lambda u, slope: -0.5 * u * slope(u) - slope(u) - 0.1 * slope(u, 3))


def skill(model, truth):
    """The error of a step over that of persistence."""
    states = truth.values
    return rms(model.step(states[:-1]).numpy() - states[1:]) / rms(np.diff(states, axis=0))


def test_a_spectral_law_is_found_from_sparse_readings_and_is_stored_and_exported(solitons, tmp_path):
    model = surrogate.fit(
        read(solitons, 0.3), dynamics="spectral", method={"name": "shooting", "window": 16}, **FIT
    )
    terms = dict(zip(model.terms["term"], model.terms["coefficient"], strict=True))
    assert terms["(∂x |∇|²u)"] == pytest.approx(0.1, rel=0.15) and len(terms) < 10
    assert skill(model, solitons) < 0.08 and float(model.R[0, 0]) ** 0.5 == pytest.approx(0.05, rel=0.15)
    check = model.metrics["reconstruction_check"]["u"]["readings"]
    assert check["model"] < check["kriging"] and rms(model.analysis["mean"] - solitons) < 0.03

    model.save(tmp_path / "run")
    assert_exports(stored := surrogate.load(tmp_path / "run"), tmp_path)
    torch.testing.assert_close(stored.step(solitons.values), model.step(solitons.values))
    assert stored.equations == model.equations != {}


@pytest.mark.parametrize(
    "keys",
    [
        {"dynamics": "unet", "dynamics.filters": 6, "dynamics.levels": 3},
        {"model": Ring(128), "dynamics.learn": True},
    ],
)
def test_a_deep_network_is_trained_by_adam_in_the_datas_units(keys, solitons, tmp_path, monkeypatch):
    monkeypatch.setattr("surrogate.learning.shooting.learner.ADAM_STEPS", 40)
    monkeypatch.setattr("surrogate.learning.shooting.minibatches.REGRESSION_STEPS", 150)
    truth = 280 + 20 * solitons
    model = surrogate.fit(
        read(truth, 0.7, 1.0), **keys, **FIT, method={"name": "shooting", "iterations": 2, "start": "kriging"}
    )
    assert model.metrics["shooting"]["optimizer"] == "adam" and skill(model, truth) < 0.3
    assert float(model.R[0, 0]) ** 0.5 == pytest.approx(1, rel=0.3)
    model.save(tmp_path / "run")
    assert_exports(stored := surrogate.load(tmp_path / "run", code=keys.get("model")), tmp_path, onnx=False)
    torch.testing.assert_close(stored.step(truth.values), model.step(truth.values))


def test_a_network_starts_from_the_states_of_a_simple_law_if_those_beat_kriging(solitons, monkeypatch):
    monkeypatch.setattr("surrogate.learning.shooting.minibatches.REGRESSION_STEPS", 40)
    keys = {
        "dynamics": "linear",
        "dynamics.radius": 3,
        "dynamics.integrator": "rk4",
        "obs_error.std": 0.05,
        **FIT,
    }
    method = {"name": "shooting", "optimizer": "adam", "iterations": 1, "window": 4}
    simple, kriged = (
        surrogate.fit(read(solitons, 0.5), method=method | {"start": start}, **keys).metrics["history"][0]
        for start in ("simple", "kriging")
    )
    assert simple["held_out_loss"] < kriged["held_out_loss"]


class Transport(nn.Module):
    """The linear part of the solitons' law."""

    def forward(self, u):
        k = torch.arange(9, dtype=u.dtype) * (torch.arange(9) < 8)
        return torch.fft.irfft(1j * (0.1 * k**3 - k) * torch.fft.rfft(u))


@pytest.mark.parametrize("correction", ["spectral", "unet", Ring(16)], ids=["spectral", "unet", "module"])
def test_any_of_them_corrects_equations(correction, solitons):
    keys = {"model": Transport(), "model.max_step": 0.075, "obs_error.std": 0.02, **FIT}
    readings = read(solitons, 1.0, 0.02)
    alone = surrogate.fit(readings, dynamics="physics", method={"iterations": 1}, **keys)
    hybrid = surrogate.fit(
        readings,
        dynamics={"correction": correction},
        method={"name": "shooting", "iterations": 1, "start": "kriging"},
        **keys,
    )
    assert "shooting" in hybrid.metrics and skill(hybrid, solitons) < 0.6 * skill(alone, solitons)


def test_a_driven_table_with_uneven_times_in_two_series_gives_its_law():
    random, frames = np.random.default_rng(0), []
    for start in ([1.0, 0.0], [0.0, -2.0]):
        times = np.cumsum(random.choice([0.2, 0.2, 0.4], 60))
        force = random.normal(size=60)

        def rate(t, x, times=times, force=force):
            return [x[1], -x[0] - 0.1 * x[1] + np.interp(t, times, force)]

        states = solve_ivp(rate, times[[0, -1]], start, t_eval=times, max_step=0.02).y + random.normal(
            0, 0.03, (2, 60)
        )
        frames.append(
            pd.DataFrame({"x": states[0], "v": states[1], "force": force}, pd.Index(times, name="time"))
        )
    keys = {
        "data.inputs": ["force"],
        "data.holdout": 0,
        "dynamics": "linear",
        "dynamics.integrator": "rk4",
        "out": False,
        "quiet": True,
    }
    model = surrogate.fit(frames, method={"name": "shooting", "window": 8, "iterations": 2}, **keys)
    origin = model.flow_rate([0.0, 0.0], [0.0])
    slopes = [(model.flow_rate(own[:2], own[2:]) - origin).tolist() for own in np.eye(3)]
    np.testing.assert_allclose(slopes, [[0, -1], [1, -0.1], [0, 1]], atol=0.03)


@pytest.mark.parametrize("optimizer", ["lbfgs", pytest.param("adam", marks=pytest.mark.slow)])
def test_processes_that_share_the_windows_give_the_model_of_one(optimizer, solitons, tmp_path, monkeypatch):
    monkeypatch.undo()  # The other process has the usual constants.
    monkeypatch.chdir(tmp_path)
    read(solitons[:24], 1.0).to_netcdf("ring.nc")
    keys = [
        "data.path=ring.nc",
        "dynamics=linear",
        "dynamics.radius=1",
        "method=shooting",
        f"method.optimizer={optimizer}",
    ]
    for devices in (1, 2):
        succeed(
            *keys,
            "method.iterations=1",
            "method.window=2",
            "obs_error.std=0.05",
            f"trainer.devices={devices}",
            f"out=on_{devices}",
        )
    assert_same_results(Path("on_1"), Path("on_2"), tolerance=1e-6)


@pytest.mark.parametrize(
    "keys, remedy",
    [
        ({"dynamics": "persistence"}, "no weights to learn"),
        ({"dynamics": "conv", "method.optimizer": "lbfgs", "method.batch": 4}, "Drop method.batch"),
        ({"dynamics": "unet", "dynamics.filters": 64, "method.optimizer": "lbfgs"}, "method.optimizer=adam"),
        ({"dynamics": "network"}, "model=module"),
        ({"dynamics": "spectral", "dynamics.spacings": {"x": 1, "y": 1}}, "one length for each"),
    ],
)
def test_what_cannot_be_shot_is_refused_with_its_remedy(keys, remedy, solitons):
    with pytest.raises(InputError, match=remedy):
        surrogate.fit(solitons, **FIT, **{"method": "shooting"} | keys)


def test_a_batch_that_will_not_fit_is_refused_before_it_starts(solitons, monkeypatch):
    monkeypatch.setattr("surrogate.memory.available", lambda: 5e7)
    with pytest.raises(InputError, match="lower method.window or method.batch"):
        surrogate.fit(solitons, dynamics="unet", **FIT, **{"dynamics.filters": 128, "dynamics.substeps": 16})
