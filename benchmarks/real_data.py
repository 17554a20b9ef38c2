"""Held-out scores and times on real files, through the commands: ``python -m benchmarks.real_data [CASE ...]``.

The files are not part of this project; benchmarks/README.md describes them. Put them in ``../shared/data``.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.integrate import solve_ivp

from benchmarks.common import DATA, command, print_table
from surrogate.dynamics.systems.lorenz import Lorenz63

CASES: dict[str, tuple[str, str, str | None, list[int], str]] = {
    "indices": ("XRO_indices_oras5.nc", "", "Nino34", [3, 6], "linear"),
    "seasonal": ("XRO_indices_oras5.nc", "data.season=true", "Nino34", [3, 6], "linear"),
    "wind": ("wind.data", "", None, [1], "linear"),
    "laser": ("santafe_laser.npy", "", None, [1, 5, 10], "autoregression"),
    "circuit": ("jerk_circuit.dat", "", None, [1, 5, 10], "autoregression"),
    "pendulum": ("pendulum.csv", "", None, [1], "autoregression"),
    "nile": ("nile.csv", "dynamics=persistence data.holdout=0", None, [1], "linear"),
    "l63": ("l63.csv", "", "y", [1, 10], "linear"),
    "l63-scaled": ("l63.csv", "", "y", [1, 10], "linear"),
}
SCALES = {"l63": [1.0, 1, 1], "l63-scaled": [1e-6, 1, 1e6]}


def write_lorenz(path: Path, scales: list[float]) -> None:
    """Lorenz-63 with unit noise at 2000 uneven times, and 30 % of the cells blank."""
    random, system = np.random.default_rng(0), Lorenz63()
    times = np.cumsum(random.uniform(0.025, 0.075, 2000))
    rate = lambda _, x: system(torch.from_numpy(x)).detach().numpy()  # noqa: E731
    truth = solve_ivp(rate, (-10, times[-1]), [1, 1, 20], t_eval=times, rtol=1e-8).y.T
    values = (truth + random.normal(size=truth.shape)) * scales
    values[random.random(values.shape) < 0.3] = np.nan
    pd.DataFrame(values, pd.Index(times, name="time"), ["x", "y", "z"]).to_csv(path)


def rows(cases: list[str]) -> Iterator[list[Any]]:
    for case in cases:
        file, settings, variable, leads, baseline = CASES[case]
        with tempfile.TemporaryDirectory() as folder:
            path = DATA / file
            if case in SCALES:
                write_lorenz(path := Path(folder, file), SCALES[case])
            elapsed = command("train", f"data.path={path}", f"out={folder}", *settings.split())[1]
            command("evaluate", f"run={folder}")
            results = json.loads(Path(folder, "evaluation.json").read_text())
        scores = results["forecasts"]
        series = [
            scores["rmse"][who][variable] if variable else scores["pooled_rmse"][who]
            for who in ("surrogate", baseline, "persistence")
        ]
        picked = (np.array(values)[np.array(leads) - 1] for values in [*series, scores["pooled_coverage"]])
        yield [
            case,
            str(leads)[1:-1],
            *(", ".join(f"{v:.3g}" for v in values) for values in picked),
            *summary(results, variable),
            round(elapsed),
        ]


def summary(results: dict[str, Any], variable: str | None) -> list[float]:
    """The last four columns but one."""
    scores, spectra = results["forecasts"], results["psd"]
    errors = (
        {who: own[variable] for who, own in scores["rmse"].items()} if variable else scores["pooled_rmse"]
    )
    ours, *baselines = (np.array(own, float)[:6] for own in errors.values())
    own, linear = (
        np.array([values[:6] for name, values in scores["rmse"][who].items() if name != variable], float)
        for who in ("surrogate", "linear")
    )
    powers = np.array([list(spectra[who].values()) for who in ("surrogate", "data")], float)
    shared = (powers / powers.sum(-1, keepdims=True)).min(0).sum(-1).mean()
    others = (own / linear).mean(0).max() if variable else np.nan
    return [(ours / np.nanmin(baselines, 0)).max(), others, results["stability"]["std_ratio"], shared]


if __name__ == "__main__":
    header = ["Case", "Leads", "RMSE", "Linear baseline", "Persistence", "Coverage of 90 %"]
    header += ["Over the best baseline", "Other variables over VAR(1)", "Spread", "Spectrum shared", "CPU s"]
    print_table(header, rows(sys.argv[1:] or list(CASES)))
