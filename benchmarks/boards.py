"""The boards of docs/results.md: ``python -m benchmarks.boards BOARD [CASE ...] [KEY=VALUE ...] [--data DIR]``.

Only the public interface is used. benchmarks/README.md describes the files. Keys go to ``surrogate.fit``; the
published figures have none.
"""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sympy
import xarray as xr
import yaml
from scipy.integrate import solve_ivp
from scipy.stats import gmean

import surrogate
from benchmarks.common import DATA
from benchmarks.tanks import Tanks

Scores = dict[str, Any]
ALL_ROWS = {"data.holdout": 0}
ROWS_PER_PERIOD, LONGEST_LEAD = 40, 1000
LORENZ_TERMS = {"x": {"x", "y"}, "y": {"x", "y", "x*z"}, "z": {"z", "x*y"}}
SERIES = ("XRO_indices_oras5.nc", "wind.data", "santafe_laser.npy", "jerk_circuit.dat", "pendulum.csv")


@dataclass
class Case:
    """What the fit may see, and a function that scores its model against what it may not."""

    name: str
    observations: Any
    settings: dict[str, Any]
    score: Callable[[surrogate.Model], Scores]


def rms(errors: np.ndarray, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(np.square(errors), axis))


def table(times: np.ndarray, values: np.ndarray, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(values, pd.Index(times, name="time"), names)


def horizon(model: surrogate.Model, test: np.ndarray) -> float:
    """Periods until the median normalized error of 100 forecasts from true states reaches one half."""
    origins = 10 * np.arange(100)
    forecasts, lead, error = test[origins], 0, 0.0
    while error < 0.5 and lead < LONGEST_LEAD:
        lead += 1
        forecasts = np.clip(np.nan_to_num(model.step(forecasts).numpy(), nan=1e6), -1e6, 1e6)
        error = np.median(rms((forecasts - test[origins + lead]) / test.std(0), axis=1))
    return lead / ROWS_PER_PERIOD


def score_flow(arrays: dict[str, np.ndarray], model: surrogate.Model) -> Scores:
    truth = arrays["truth"]

    def error(estimate: np.ndarray) -> float:
        return rms(((estimate - truth) / truth.std(0))[np.isfinite(estimate)])

    return {
        "horizon": horizon(model, arrays["test"]),
        "reconstruction_over_raw": error(model.analysis["mean"].values) / error(arrays["obs"]),
    }


def chaos(folder: Path) -> Iterator[Case]:
    for path in sorted(folder.glob("chaos/*.npz")):
        arrays = dict(np.load(path))
        settings = ALL_ROWS | {"data.dt": arrays["dt"].item()}
        yield Case(path.stem, arrays["obs"], settings, partial(score_flow, arrays))


def follows(model: surrogate.Model, times: np.ndarray, truth: np.ndarray) -> bool:
    """Whether the learned equations, solved from the true start, have a variance-weighted R² over 0.9."""

    def within_bounds(_: float, state: np.ndarray) -> float:
        return 1e4 - np.abs(state).max()

    within_bounds.terminal = True
    solution = solve_ivp(
        lambda _, state: model.flow_rate(state).numpy(),
        (times[0], times[-1]),
        truth[0],
        t_eval=times,
        events=within_bounds,
        rtol=1e-5,
    )
    if len(solution.t) < len(times):
        return False
    return bool(1 - np.square(solution.y.T - truth).sum() / np.square(truth - truth.mean(0)).sum() > 0.9)


def score_paths(times: np.ndarray, paths: np.ndarray, model: surrogate.Model) -> Scores:
    return {"same_start": follows(model, times, paths[0]), "new_start": follows(model, times, paths[1])}


def odebench(folder: Path) -> Iterator[Case]:
    """The first of two paths, with 5 % relative noise and half of its rows."""
    for system in json.loads((folder / "odebench_odd.json").read_text(encoding="utf-8")):
        times, paths = np.array(system["times"]), np.array(system["paths"])
        random = np.random.default_rng(system["id"])
        readings = paths[0] * (1 + 0.05 * random.standard_normal(paths.shape[1:]))
        rows = np.sort(random.permutation(len(times))[: len(times) // 2])
        observations = table(times[rows], readings[rows], [f"x{i}" for i in range(paths.shape[2])])
        yield Case(str(system["id"]), observations, ALL_ROWS, partial(score_paths, times, paths))


def score_terms(model: surrogate.Model) -> Scores:
    terms = {
        name: {str(term.as_coeff_Mul()[1]) for term in sympy.Add.make_args(sympy.expand(rate))}
        for name, rate in model.equations.items()
    }
    return {"exact": terms == LORENZ_TERMS}


def lorenz(_: Path) -> Iterator[Case]:
    """One trajectory of Lorenz-63 under twenty draws of 30 % noise."""

    def rate(_: float, state: np.ndarray) -> list[float]:
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    times = np.arange(1000) / 100
    truth = solve_ivp(rate, (0, 10), [-8, 8, 27], t_eval=times, rtol=1e-10).y.T
    for seed in range(20):
        noise = np.random.default_rng(seed).normal(0, 0.3 * truth.std(), truth.shape)
        yield Case(str(seed), table(times, truth + noise, list(LORENZ_TERMS)), ALL_ROWS, score_terms)


def score_simulations(arrays: dict[str, np.ndarray], model: surrogate.Model) -> Scores:
    """The RMSE on each test record, of whose output the model sees only the first ``n_init`` rows."""
    given, scores = arrays["n_init"].item(), {}
    for test in [key.removeprefix("y_") for key in arrays if key.startswith("y_test")]:
        output = arrays[f"y_{test}"]
        record = pd.DataFrame({"u": arrays[f"u_{test}"]}).assign(y=pd.Series(output[:given]))
        scores[test] = rms(model.simulate(record).values[:, 0] - output[given:])
    return scores


def driven(folder: Path) -> Iterator[Case]:
    for path in sorted(folder.glob("driven/*.npz")):
        arrays = dict(np.load(path))
        record = pd.DataFrame({"u": arrays["u_train"], "y": arrays["y_train"]})
        yield Case(path.stem, record, ALL_ROWS | {"data.inputs": "u"}, partial(score_simulations, arrays))
        if path.stem == "tanks":
            own = {"model": Tanks, "dynamics.learn": True, "model_error.std": 0, "data.dt": 4.0}
            settings = ALL_ROWS | {"data.inputs": "u"} | own
            yield Case("tanks_equations", record, settings, partial(score_simulations, arrays))


def score_held_out(model: surrogate.Model) -> Scores:
    """On the last fifth, at leads 1, 3 and 6: all variables pooled, but of the climate indices Nino34 alone."""
    evaluation = model.evaluate(steps=6)
    forecasts = evaluation["forecasts"]
    by_method = {
        method: by_variable.get("Nino34", forecasts["pooled_rmse"][method])
        for method, by_variable in forecasts["rmse"].items()
    }
    rmse = pd.DataFrame(by_method, range(1, 7), dtype=float).loc[[1, 3, 6]]
    own = rmse.pop("surrogate")
    return {
        "rmse": own.tolist(),
        "over_best_baseline": (own / rmse.min(axis=1)).tolist(),
        "coverage": forecasts["pooled_coverage"][0],
        "stable": evaluation["stability"]["stable"],
    }


def series(folder: Path) -> Iterator[Case]:
    for path in (folder / name for name in SERIES):
        yield Case(path.stem, path, {}, score_held_out)


def flows(folder: Path) -> Iterator[Case]:
    axis = np.arange(32) * np.pi / 16
    for name in ("kolmogorov", "ginzburg"):
        case = np.load(folder / "flows" / f"{name}.npz")
        axes = {"time": np.arange(len(case["obs"])) * float(case["dt"]), "y": axis, "x": axis}
        fields = case["obs"].reshape(len(case["obs"]), -1, 32, 32).swapaxes(0, 1)
        readings = xr.Dataset(
            {key: xr.DataArray(field, axes) for key, field in zip("uv", fields, strict=False)}
        )
        yield Case(name, readings, ALL_ROWS | {"data.grid": "periodic"}, partial(score_turbulence, case))


def score_turbulence(case: Any, model: surrogate.Model) -> Scores:
    """Over the anomalies' spread. The steps are those until the median error of 40 forecasts is a half."""
    truth, test = (case[key].reshape(len(case[key]), -1).astype(float) for key in ("truth", "test"))
    mean, spread = (model.analysis[key].values.reshape(truth.shape) for key in ("mean", "spread"))
    unit, origins = (truth - truth.mean(0)).std(), 5 * np.arange(40)
    forecasts, lead = test[origins], 0
    while lead < 150 and np.median(rms(forecasts - test[origins + lead], 1)) < unit / 2:
        forecasts, lead = np.nan_to_num(model.step(forecasts).numpy(), nan=1e6).clip(-1e6, 1e6), lead + 1
    coverage = float((np.abs(mean - truth) < 1.645 * spread).mean())
    return {"reconstruction": rms(mean - truth) / unit, "coverage": coverage, "steps": lead}


BOARDS = {board.__name__: board for board in (chaos, odebench, lorenz, driven, series, flows)}


def measure(case: Case, overrides: dict[str, Any]) -> Scores:
    """Seconds are those of the fit, by the clock and of the processor."""
    clock, processor = time.perf_counter(), time.process_time()
    try:
        model = surrogate.fit(case.observations, out=False, quiet=True, **case.settings | overrides)
        times = {"seconds": time.perf_counter() - clock, "processor": time.process_time() - processor}
        return case.score(model) | times
    except surrogate.SurrogateError as error:
        return {"failure": str(error)}


def summary(results: list[Scores]) -> Iterator[str]:
    """A case that failed counts against the board, with the shortest horizon."""
    scores = pd.DataFrame(results)
    if "horizon" in scores:
        yield f"Geometric mean of the horizon: {gmean(scores['horizon'].fillna(1 / ROWS_PER_PERIOD)):.2f}"
    for name in ("same_start", "new_start", "exact"):
        if name in scores:
            yield f"{name}: {sum(result.get(name, False) for result in results)} of {len(results)}"
    if "seconds" in scores:
        yield "Median seconds: {:.1f}; of the processor: {:.1f}".format(
            *scores[["seconds", "processor"]].median()
        )
    yield f"Failures: {sum('failure' in result for result in results)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("board", choices=BOARDS)
    parser.add_argument("words", nargs="*", metavar="CASE or KEY=VALUE", help="by default all cases")
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of outside files")
    arguments = parser.parse_intermixed_args()
    names = [word for word in arguments.words if "=" not in word]
    pairs = (word.split("=", 1) for word in arguments.words if "=" in word)
    overrides = {key: yaml.safe_load(value) for key, value in pairs}

    try:
        cases = {case.name: case for case in BOARDS[arguments.board](arguments.data)}
    except FileNotFoundError:
        cases = {}
    if not cases:
        parser.error(f"{arguments.data} lacks this board's files: see benchmarks/README.md, and give --data")
    if unknown := set(names) - set(cases):
        parser.error(f"there is no case {min(unknown)}; choose from {', '.join(cases)}")

    results = []
    for name in names or cases:
        results.append(measure(cases[name], overrides))
        print(name, json.dumps(results[-1]), flush=True)
    print(*summary(results), sep="\n")


if __name__ == "__main__":
    main()
