"""The IEnKS beside DAPPER's: the true Lorenz-96 model, the same data, 20 members, inflation 1.02, one thread.

Needs ``pip install -r benchmarks/requirements.txt``.
"""

import contextlib
import io
import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.common import print_table
from benchmarks.replicas import Replicas

ONE = Replicas(("experiment=bocquet_sakov_state",), 1, 650, 200)
MANY = replace(ONE, count=32)


def dapper_ienks(**settings: Any) -> tuple[float, float, float]:
    """CPU seconds for each cycle, and the filtering and smoothing RMSE. It starts at the truth."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        import dapper.da_methods
        import dapper.mods
        import dapper.tools.progressbar
        from dapper.mods import Lorenz96
    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(1)
    assert ONE.problem.data.truth is not None
    truth, values = (
        ONE.problem.data.truth.numpy()[: ONE.rows],
        ONE.problem.data.observations.values[1 : ONE.rows],
    )
    system = dapper.mods.HiddenMarkovModel(
        {"M": 40, "model": Lorenz96.step, "noise": 0},
        dapper.mods.partial_Id_Obs(40, np.arange(40)) | {"noise": 1},
        dapper.mods.Chronology(0.05, dko=1, Ko=ONE.rows - 2, BurnIn=5),
        dapper.mods.GaussRV(mu=truth[0], C=0.01),
    )
    method = dapper.da_methods.iEnKS("Sqrt", N=20, Lag=10, infl=1.02, rot=True, **settings)
    with threadpool_limits(1):
        start = time.process_time()
        method.assimilate(system, truth, values)
        seconds = time.process_time() - start
    errors, rows = method.stats.err.rms, slice(ONE.scored.start - 1, ONE.scored.stop - 1)
    return seconds / ONE.rows, float(errors.a[rows].mean()), float(errors.s[rows].mean())


def ours(twins: Replicas, **settings: Any) -> tuple[float, float, float]:
    """Likewise. It starts cold. The spin-up's windows are short, so its time and its cycles are left out."""
    smoother = {"name": "ienks", "lag": 10, "spinup": 150, **settings}
    run, spinup = (
        part.run(smoother, name="etkf", inflation=1.02) for part in (twins, replace(twins, rows=150))
    )
    seconds = (run.seconds - spinup.seconds) / (twins.count * (twins.rows - 150))
    return seconds, twins.mean(run.filtered), twins.mean(run.smoothed)


def main() -> None:
    torch.set_num_threads(1)
    runs = {
        "DAPPER, its default of 10 iterations": dapper_ienks(),
        "DAPPER, 1 iteration": dapper_ienks(nIter=1),
        "One run, default iterations": ours(ONE),
        "One run, 1 iteration": ours(ONE, iterations=1),
        "One run, 1 iteration, lag 12, shift 4": ours(ONE, iterations=1, lag=12, shift=4),
        f"{MANY.count} replicas, 1 iteration": ours(MANY, iterations=1),
    }
    default, tuned = (seconds for seconds, *_ in list(runs.values())[:2])
    print_table(
        ["IEnKS", "µs a cycle", "Filtering", "Smoothing", "Times DAPPER", "Times DAPPER with 1 iteration"],
        ([name, round(1e6 * t), *errors, default / t, tuned / t] for name, (t, *errors) in runs.items()),
    )


if __name__ == "__main__":
    main()
