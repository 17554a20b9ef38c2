"""What ``benchmarks.speed`` times. A script, which runs one task on whichever ``surrogate`` is on the path.

So it keeps to the released interface. Its last line of output is the task's result, as JSON.
"""

import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import surrogate

Result = dict[str, Any]
ROWS_PER_PERIOD = 40
L96_IENKS = {"model": "l96", "dynamics": "physics", "dynamics.learn": ["forcing"], "method": "augmented"}


def timed(work: Callable[[], Any]) -> tuple[Any, Result]:
    clock, processor = time.perf_counter(), time.process_time()
    outcome = work()
    return outcome, {"clock": time.perf_counter() - clock, "processor": time.process_time() - processor}


def median_of(work: Callable[[], Any], repeats: int) -> Result:
    times = [timed(work)[1] for _ in range(repeats)]
    return {name: float(np.median([one[name] for one in times])) for name in times[0]}


def fit(source: Any, keys: dict[str, Any]) -> Any:
    """Into a run folder, in the working one."""
    return surrogate.fit(source, quiet=True, out=tempfile.mkdtemp(dir="."), **keys)


def warm_up(**keys: Any) -> Any:
    """A short fit, which imports and compiles what a long one needs."""
    return fit(lorenz63(150), {"method.iterations": 4, **keys})


def lorenz63(rows: int) -> np.ndarray:
    """Every 0.025, with unit noise."""

    def rate(s: np.ndarray) -> np.ndarray:
        return np.array([10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]])

    states, dt = np.empty((rows, 3)), 0.025
    state = np.array([-8.0, 8, 27])
    for k in range(rows):
        k1 = rate(state)
        k2 = rate(state + dt / 2 * k1)
        k3 = rate(state + dt / 2 * k2)
        states[k] = state = state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + dt * k3))
    return states + np.random.default_rng(0).normal(size=states.shape)


def chaos(*paths: str) -> Result:
    """The horizon is the periods until the median error of 100 forecasts from true states is half the spread."""

    def one(case: Any) -> Result:
        keys = {"data.dt": float(case["dt"]), "data.holdout": 0, "dynamics": "dense"}
        observations, test, starts = case["obs"], case["test"], np.arange(0, 1000, 10)
        try:
            model, seconds = timed(lambda: fit(observations, keys))
        except surrogate.SurrogateError as error:
            return {
                "clock": np.nan,
                "processor": np.nan,
                "horizon": 1 / ROWS_PER_PERIOD,
                "failure": str(error),
            }
        states = test[starts]
        for lead in range(1, 1001):
            states = np.nan_to_num(np.asarray(model.step(states)), nan=1e6).clip(-1e6, 1e6)
            errors = (states - test[starts + lead]) / test.std(0)
            if np.median(np.sqrt((errors**2).mean(1))) >= 0.5:
                break
        return seconds | {"horizon": lead / ROWS_PER_PERIOD}

    warm_up(dynamics="dense")
    return {Path(path).stem: one(np.load(path)) for path in paths}


def nile(by: str) -> Result:
    """``by`` statsmodels, or by this package in ``memory`` or into a ``folder``."""
    from statsmodels.datasets.nile import load_pandas
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    flow, keys = load_pandas().data["volume"].to_numpy(), {"dynamics": "persistence", "data.holdout": 0}
    work = {
        "statsmodels": lambda: UnobservedComponents(flow, "local level").fit(disp=False),
        "memory": lambda: surrogate.fit(flow[:, None], quiet=True, out=False, **keys),
        "folder": lambda: fit(flow[:, None], keys),
    }[by]
    found = work()
    variances = found.params[::-1] if by == "statsmodels" else [found.Q, found.R]
    return median_of(work, 3 if by == "folder" else 15) | {
        "QR": [float(np.asarray(v).item()) for v in variances]
    }


def held_out(path: str, dynamics: str, seed: str) -> Result:
    """The RMSE on the last fifth, at leads 1 to 10."""
    warm_up(dynamics=dynamics)
    model, seconds = timed(lambda: fit(path, {"dynamics": dynamics, "seed": int(seed)}))
    return seconds | {"rmse": model.evaluate(steps=10)["forecasts"]["pooled_rmse"]["surrogate"]}


def first_use(size: str) -> Result:
    """The time of a first few calls, on a ``small`` state or on ``all`` that have kernels."""

    def calls() -> None:
        warm_up(dynamics="dense").evaluate(steps=2)
        warm_up(dynamics="delay").forecast(2)
        if size == "all":
            fit(None, {"model": "l96", "data.steps": 50, "method.iterations": 3})

    return timed(calls)[1]


def estep() -> Result:
    from benchmarks.estep import measure

    return measure()


def ienks(steps: str) -> Result:
    keys = L96_IENKS | {"smoother": "ienks"}
    fit(None, keys | {"data.steps": 20, "method.iterations": 2})
    model, seconds = timed(lambda: fit(None, keys | {"data.steps": int(steps)}))
    return seconds | {"forcing": model.metrics["parameters"]["forcing"]}


def length(rows: str) -> Result:
    """With the peak memory in bytes, and what it was before the fit."""

    def peak() -> int:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    keys: dict[str, Any] = {"dynamics": "dense", "trainer.compiled": True}
    warm_up(**keys)
    values, before = lorenz63(int(rows)), peak()
    seconds = timed(lambda: surrogate.fit(values, quiet=True, out=False, **keys))[1]
    return seconds | {"peak": peak(), "before": before}


if __name__ == "__main__":
    task, *arguments = sys.argv[1:]
    print(json.dumps(globals()[task](*arguments) | {"code": surrogate.__file__}))
