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
    "laser": ("santafe_laser.npy", "dynamics=delay", None, [1, 5, 10], "autoregression"),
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
            elapsed = command("train", f"data.path={path}", f"out={folder}", *settings.split())[0]
            elapsed += command("evaluate", f"run={folder}")[0]
            scores = json.loads(Path(folder, "evaluation.json").read_text())["forecasts"]
        series = [
            scores["rmse"][who][variable] if variable else scores["pooled_rmse"][who]
            for who in ("surrogate", baseline, "persistence")
        ]
        picked = (np.array(values)[np.array(leads) - 1] for values in [*series, scores["pooled_coverage"]])
        yield [
            case,
            str(leads)[1:-1],
            *(", ".join(f"{v:.3g}" for v in values) for values in picked),
            round(elapsed),
        ]


if __name__ == "__main__":
    header = ["Case", "Leads", "RMSE", "Linear baseline", "Persistence", "Coverage of 90 %", "Seconds"]
    print_table(header, rows(sys.argv[1:] or list(CASES)))
