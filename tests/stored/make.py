"""Make the run folders of the present stored format, which every later release must open.

python -m tests.stored.make             # those that are missing: all, after raising FORMAT_VERSION
python -m tests.stored.make --replace   # all anew, while that format has not been released

To add a case to a released format, run this file with that release on PYTHONPATH.
"""

import argparse
import json
import shutil
import tempfile
from contextlib import chdir, suppress
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.signal import lfilter

import surrogate
from surrogate.runs.storage import FORMAT_VERSION

HERE = Path(__file__).resolve().parent
LAST_RELEASED_FORMAT = 2
KEPT = ("config.yaml", "model.pt", "last.ckpt", "observations.nc", "analysis.nc", "metrics.json")
"""TensorBoard's file is left out: its name holds the machine's."""


def table():
    """A damped rotation with dates, gaps, and columns of unlike size."""
    random, states = np.random.default_rng(0), [np.ones(2)]
    for _ in range(59):
        states.append(np.array([[0.85, -0.4], [0.4, 0.85]]) @ states[-1] + 0.3 * random.normal(size=2))
    values = (states + 0.15 * random.normal(size=(60, 2))) * [1, 100] + [10, 1000]
    values[random.random(values.shape) < 0.1] = np.nan
    return pd.DataFrame(values, pd.date_range("2020-01-01", periods=60, name="date"), ["u", "débit"])


def oscillator():
    """A Van der Pol cycle, which a network fits better than a linear model."""
    random, states = np.random.default_rng(1), [np.array([2.0, 0.0])]
    for _ in range(8 * 79):
        x, v = states[-1]
        states.append(states[-1] + 0.05 * np.array([v, (1 - x**2) * v - x]) + 0.02 * random.normal(size=2))
    return pd.DataFrame(states[::8] + 0.1 * random.normal(size=(80, 2)), columns=["x", "v"])


def river():
    """A positive flow, driven by rain and a weekly cycle. The last rows hold the rain of the days ahead."""
    random, level = np.random.default_rng(2), [0.0]
    rain = random.gamma(2.0, size=62)
    for day in range(61):
        forcing = 0.2 * (rain[day] - 2) + 0.3 * np.sin(2 * np.pi * day / 7)
        level.append(0.7 * level[-1] + forcing + 0.1 * random.normal())
    flow = 30 * np.exp(level + 0.05 * random.normal(size=62))
    flow[[17, 60, 61]] = np.nan
    return pd.DataFrame({"flow": flow, "rain": rain}, pd.date_range("2021-03-01", periods=62, name="date"))


@dataclass
class Case:
    """A run that stops short of its end: at its limit of ``iterations``, or by Ctrl-C. With no limit it ends.

    EM's staged prior, online EM and the tuning of ``augmented`` wind up before the limit, so only Ctrl-C
    stops them midway. That leaves a checkpoint and no model.
    """

    settings: dict
    observations: pd.DataFrame | None
    iterations: int | None
    interrupted_after: int | None
    inputs: list[list[float]] | None = None
    """Three values of the known inputs, at which the model is asked."""


def on_table(observations, iterations=3, interrupted_after=None, inputs=None, **settings):
    return Case(settings, observations, iterations, interrupted_after, inputs)


def on_twin(model, steps, iterations=3, interrupted_after=None, **settings):
    return Case({"model": model, "data.steps": steps, **settings}, None, iterations, interrupted_after)


RING = {"name": "l96", "size": 6}
DENSE = {"name": "dense", "filters": 2}
RHO = {"learn": ["rho"], "guess": {"rho": 25.0}}
FORCING = {"learn": ["forcing"], "guess": {"forcing": 7.0}}
NOISY_RING = {"dynamics": "physics", "data.model_noise": 0.3}
IENKS = {"dynamics": FORCING, "filter": "etkf", "smoother": {"name": "ienks", "lag": 2}}
WINDOWS = {"name": "windowed", "length": 10, "loops": 2}
CASES = {
    "twin_conv": on_twin(RING, 40, method={"prior": 1.0}),
    "table_dense": on_table(table(), method={"prior": 1.0}),
    "physics": on_twin("l63", 30, dynamics=RHO),
    "em_plain": on_table(table(), dynamics="linear", method={"refine": False, "scheme": "full"}),
    "em_staged": on_table(oscillator(), 16, 9, dynamics=DENSE),
    "em_newton": on_table(oscillator(), 5, dynamics=DENSE, method={"prior": 1.0}),
    "likelihood": on_twin("l63", 30, 1, dynamics=RHO, method={"name": "likelihood", "evaluations": 3}),
    "online_em": on_twin(RING, 40, 4, 2, method="online_em", **NOISY_RING),
    "augmented": on_twin(RING, 30, method="augmented", **IENKS),
    "augmented_tuning": on_twin(RING, 30, 5, 2, method="augmented", **IENKS),
    "windowed_em": on_twin(RING, 30, dynamics=FORCING, method=WINDOWS | {"parameter_members": 8}),
    "windowed_envar": on_twin(
        RING, 30, dynamics=FORCING, method=WINDOWS | {"scheme": "envar"}, model_error={"std": 0.1}
    ),
    "delay": on_table(oscillator()[["x"]], 1, dynamics={"name": "delay", "lags": 3, "layers": [3]}),
    "hidden": on_table(oscillator()[["x"]], 1, dynamics=DENSE, method={"prior": 1.0}, state={"hidden": 1}),
    "inputs": on_table(
        river(),
        inputs=[[0.5, 0.0, 1.0], [2.0, 0.6, -0.8], [6.0, -1.0, 0.0]],
        dynamics="linear",
        data={"inputs": "rain", "season": 7, "log": True},
    ),
    "hybrid": on_twin(RING, 30, dynamics={"name": "hybrid", "filters": 2, "radius": 1, **FORCING}),
    "random_walk": on_twin(RING, 30, dynamics={"name": "physics", "walk": {"forcing": 0.5}}),
    "letkf": on_twin(
        {"name": "l96", "size": 12},
        30,
        dynamics={"name": "conv", "filters": 2},
        method={"prior": 1.0},
        filter={"name": "letkf", "members": 16, "radius": 2, "patch": 3},
    ),
}


def swing():
    """One position of a damped oscillation."""
    return oscillator()[["x"]]


def rectifier():
    """A resonance that is seen through a kink. The last rows hold the input ahead."""
    random = np.random.default_rng(3)
    u = random.normal(size=302)
    z = lfilter([0, 0.3], [1, -1.4, 0.65], u)
    y = np.maximum(z, 0.2 * z) + random.normal(0, 0.03, 302)
    return pd.DataFrame({"u": u, "y": np.where(np.arange(302) < 300, y, np.nan)})


def monthly():
    """With a trend, and seasons in the mean and in the noise."""
    random, phase = np.random.default_rng(4), np.arange(240) * np.pi / 6
    noise = lfilter([1], [1, -0.5], np.exp(0.8 * np.cos(phase)) * random.normal(0, 0.2, 240))
    return pd.DataFrame(
        {"y": np.sin(phase) + phase / 50 + noise}, pd.date_range("2000", periods=240, freq="MS")
    )


def instruments():
    """Readings with error bars, of an angle, and below a limit."""
    frame, random = table().set_axis(["level", "dose"], axis=1), np.random.default_rng(5)
    heading = (350 + np.cumsum(random.normal(0, 8, 60))) % 360
    dose = frame.dose.astype(object).mask(frame.dose < 950, "<950")
    return frame.assign(dose=dose, heading=heading, level_se=random.uniform(0.1, 0.3, 60))


def field(kind):
    """On a ring of 16 sites."""
    random, time, place = np.random.default_rng(6), np.arange(60)[:, None], np.arange(16) * np.pi / 8
    noise = random.normal(size=(60, 16))
    if kind == "pde":
        values = sum(np.exp(-0.01 * k**2 * time) * np.sin(k * (place - 0.1 * time) + k**2) for k in (1, 2, 3))
    elif kind == "stencil":
        values = np.array(list(accumulate(noise, lambda row, kick: 0.9 * np.roll(row, 1) + kick)))
    elif kind == "modes":
        values = np.hstack([np.sin(time), np.cos(time)]) @ random.normal(size=(2, 16)) + 0.1 * noise
    else:
        values = lfilter([1], [1, -1.2, 0.8], noise, 0) + 4 * np.sin(np.pi * time / 6) * (2 + np.sin(place))
    return xr.DataArray(
        5 + values, {"time": pd.date_range("2000", periods=60, freq="MS"), "x": place}, name="u"
    )


FEW_TERMS = {"name": "library", "degree": 1, "functions": [], "memory": True}
SEARCHES = {
    "search": on_table(oscillator(), None),
    "search_midway": on_table(oscillator(), 2),
    "search_memory": on_table(swing(), None),
    "search_seasons": on_table(monthly(), None),
    "search_states": on_table(
        rectifier(), None, None, [[0.5], [2.0], [-1.0]], dynamics=FEW_TERMS, data={"inputs": "u"}
    ),
    "search_readings": on_table(
        instruments(), None, data={"angles": "heading"}, obs_error={"columns": {"level": "level_se"}}
    ),
    **{
        f"search_{kind}": on_table(field(kind), None, data={"grid": "periodic"})
        for kind in ("pde", "stencil", "modes", "cycle")
    },
}
"""From format 2 on. Later releases may search otherwise, so how these resume is not pinned."""


def cosine_map(noise):
    """Of the last three values, which no few terms describe."""
    random, y = np.random.default_rng(7), np.zeros(2100)
    for k in range(3, len(y)):
        y[k] = np.cos(2.2 * y[k - 1] + 1.3 * y[k - 2] - 0.9 * y[k - 3]) + random.normal(0, 0.005)
    return pd.DataFrame({"y": y + random.normal(0, noise, len(y))})


def coupled_maps():
    """On a ring, with a law that no polynomial follows."""
    kicks = 0.005 * np.random.default_rng(8).normal(size=(50, 12))
    rows = accumulate(kicks, lambda x, kick: 1 - 1.7 * abs(x) + 0.05 * np.roll(x, 1) + kick)
    return xr.DataArray(list(rows), dims=["time", "x"], name="u")


def wide():
    """Of many columns, with one error in common."""
    random = np.random.default_rng(9)
    return pd.DataFrame(
        lfilter([1], [1, -0.6], random.normal(size=(80, 18)) + random.normal(size=(80, 1)), 0)
    )


PERIODIC, NETWORKS = {"grid": "periodic"}, FEW_TERMS | {"bumps": True}
COMPOSED = {
    "search_total": on_table(monthly().assign(twice=lambda frame: 2 * frame.y), None, dynamics={"degree": 1}),
    "search_factors": on_table(wide(), None, dynamics={"degree": 1}, data={"grid": "none"}),
    "search_named": on_table(monthly(), None, dynamics={"name": "linear", "seasons": True, "memory": True}),
    "search_correction": on_twin(
        "l63",
        150,
        None,
        dynamics={"name": "hybrid", "correction": "library", "guess": {"rho": 20.0}, "degree": 1},
    ),
    "search_committee": on_table(cosine_map(0), None, dynamics=NETWORKS, data={"holdout": 0}),
    "search_network": on_table(cosine_map(0.07), None, dynamics=NETWORKS, data={"holdout": 0}),
    "search_bounded": on_table(coupled_maps(), None, data=PERIODIC, dynamics={"memory": False}),
    "search_amplitudes": on_table(
        field("modes"), None, data=PERIODIC, dynamics={"amplitudes": "dense", "modes": 2}
    ),
    "search_anomalies": on_table(
        field("cycle"),
        None,
        dynamics={"name": "conv", "filters": 2, "radius": 1},
        data=PERIODIC | {"remove": "season"},
    ),
    "search_pde_anomalies": on_table(
        field("pde") + np.sin(np.pi * np.arange(60) / 6)[:, None],
        None,
        dynamics="pde",
        data=PERIODIC | {"remove": "season"},
    ),
}
"""From format 3 on."""


def cases_of(version):
    return CASES | (SEARCHES if version > 1 else {}) | (COMPOSED if version > 2 else {})


def interruption(iteration):
    """A context in which Ctrl-C is pressed after that iteration."""

    def advanced(_, fitter):
        if fitter.progress.iteration == iteration:
            raise KeyboardInterrupt

    return mock.patch("surrogate.jobs.monitor.Monitor.advanced", advanced)


def answers(model, x, inputs=None):
    """What the model must go on saying, at the states ``x`` and the known ``inputs``."""
    x, inputs = (values and torch.tensor(values, dtype=torch.float64) for values in (x, inputs))
    return {
        "step": model.step(x, inputs).tolist(),
        "flow_rate": model.flow_rate(x, inputs).tolist(),
        "Q": model.Q.tolist(),
        "R": model.R.tolist(),
    }


def questions_and_answers(model, inputs):
    x = model.analysis["mean"].values[[5, 15, 25]].tolist()
    return {"x": x, "inputs": inputs} | answers(model, x, inputs)


def answers_in_full(full):
    """At a state and inputs that are all 0.5."""
    count = len(full._fitted.blueprint.input_names)
    x, inputs = [[0.5] * len(full.names)], [[0.5] * count] if count else None
    return {"names": full.names, "x": x, "inputs": inputs} | answers(full, x, inputs)


def forecast_of(model):
    ahead = model.forecast(2, members=200, seed=1)
    return {
        "forecast_mean": ahead["mean"].values.tolist(),
        "forecast_spread": ahead["spread"].values.tolist(),
    }


def make(name, case):
    """Fit in the working folder, keep the run as ``made/NAME``, and note how it answers and resumes."""
    with interruption(case.interrupted_after), suppress(KeyboardInterrupt):
        limit = {"method.iterations": case.iterations} if case.iterations else {}
        surrogate.fit(case.observations, out=name, quiet=True, **case.settings, **limit)
    kept = Path("made", name)
    kept.mkdir(parents=True)
    for path in filter(Path.exists, (Path(name, file) for file in KEPT)):
        for place in (Path.cwd(), HERE.parents[1], Path(surrogate.__file__).parents[1]):
            assert str(place).encode() not in path.read_bytes(), f"{path} holds the path {place}"
        shutil.copy(path, kept)

    if case.interrupted_after:
        assert not (kept / "model.pt").exists(), f"{name} was not interrupted"
        expected, done, limit = {}, case.interrupted_after, case.iterations
    else:
        model = surrogate.load(name)
        assert model.metrics["converged"] == (case.iterations is None), f"{name} ends otherwise than meant"
        expected = (
            {"names": model.names, "interval": model.interval}
            | questions_and_answers(model, case.inputs)
            | forecast_of(model)
        )
        if model.full is not model:
            expected["full"] = answers_in_full(model.full)
        done, limit = case.iterations, (case.iterations or 0) + 2
    if name in CASES:
        model = surrogate.fit(out=name, resume=True, quiet=True, method={"iterations": limit})
        expected["resumed"] = {
            "after": done,
            "limit": limit,
            "history": model.metrics["history"],
        } | questions_and_answers(model, case.inputs)
    (kept / "expected.json").write_text(json.dumps(expected) + "\n", encoding="utf-8")
    return kept


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replace", action="store_true", help="remake the folders of an unreleased format")
    replace, target = parser.parse_args().replace, HERE / f"v{FORMAT_VERSION}"
    if replace and FORMAT_VERSION <= LAST_RELEASED_FORMAT:
        parser.exit(1, f"Format {FORMAT_VERSION} was released, so its folders stay. Drop --replace.\n")
    torch.set_num_threads(1)
    small = mock.patch("surrogate.selection.families.latent.orders.MEMBERS", 2)
    short = mock.patch("surrogate.selection.families.delay_networks.STATE_SIZE", 4)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch), small, short:
        for name, case in cases_of(FORMAT_VERSION).items():
            if replace or not (target / name).exists():
                made = make(name, case)
                shutil.rmtree(target / name, ignore_errors=True)
                shutil.copytree(made, target / name)
                print(f"{target / name}: {sum(file.stat().st_size for file in made.iterdir()) / 1000:.0f} kB")


if __name__ == "__main__":
    main()
