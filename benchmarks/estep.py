"""The E-step beside DAPPER's EnKS: the true Lorenz-96 model, the same data and 41 members.

Needs ``pip install -r benchmarks/requirements.txt``.
"""

import contextlib
import io
import time
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.common import prepare, print_table, seconds
from surrogate.model.problem import Problem

MEMBERS, LAG, STEPS, DAPPER_STEPS, ROUNDS = 41, 4, 5000, 1000, 7
PASSES = 10
"""In each round. Together they last about as long as DAPPER's run."""


def dapper_enks(problem: Problem, statistics: bool) -> tuple[float, float]:
    """Seconds for each cycle, and the smoother's RMSE. A cycle costs the same however long the run."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        import dapper.da_methods
        import dapper.mods
        import dapper.stats
        import dapper.tools.progressbar
        from dapper.mods import Lorenz96
    dapper.tools.progressbar.disable_progbar = True
    assert problem.data.truth is not None
    truth, values = (
        problem.data.truth.numpy()[: DAPPER_STEPS + 1],
        problem.data.observations.values[1 : DAPPER_STEPS + 1],
    )
    sensors = dapper.mods.partial_Id_Obs(40, np.arange(40)) | {"noise": 1}
    chronology = dapper.mods.Chronology(0.05, dko=1, Ko=DAPPER_STEPS - 1, BurnIn=5)
    start = dapper.mods.GaussRV(mu=truth[0], C=0.1)
    system = dapper.mods.HiddenMarkovModel(
        {"M": 40, "model": Lorenz96.step, "noise": 0}, sensors, chronology, start
    )
    method = dapper.da_methods.EnKS("Sqrt", N=MEMBERS, Lag=LAG, infl=1.01)
    assess: Any = dapper.stats.Stats.assess
    dapper.stats.Stats.assess = assess if statistics else lambda *_, **__: None
    try:
        with threadpool_limits(1):  # Its fastest setting at this size.
            elapsed = seconds(lambda: method.assimilate(system, truth, values), clock=time.process_time)
    finally:
        dapper.stats.Stats.assess = assess
    return elapsed / DAPPER_STEPS, float(np.mean(method.stats.err.rms.s[100:])) if statistics else np.nan


def measure() -> dict[str, float]:
    """Processor seconds a cycle: ``ours``, ``dapper``'s, and its ``bare`` ones without statistics. Also two RMSE."""
    torch.set_num_threads(1)
    settings = ["model=l96", "dynamics=physics", f"filter.members={MEMBERS}", "model_error.std=0.01"]
    problem, learner = prepare([*settings, "model_error.learn=true", f"data.steps={STEPS}"])

    def one_pass() -> Any:
        return learner.estep.run(learner.model, learner.generator())

    one_pass()
    # In turns, so that a slow spell of the machine meets all three.
    rounds = [
        (
            np.mean([seconds(one_pass, clock=time.process_time) for _ in range(PASSES)]) / STEPS,
            *dapper_enks(problem, True),
            dapper_enks(problem, False)[0],
        )
        for _ in range(ROUNDS)
    ]
    medians = zip(("ours", "dapper", "dapper_rmse", "bare"), np.median(rounds, 0).tolist(), strict=True)
    return dict(medians, rmse=problem.state_rmse(one_pass().mean) or np.nan)


def main() -> None:
    ours, full, dapper_rmse, bare, rmse = measure().values()
    rows = [
        ("DAPPER EnKS, lag 4", round(1e6 * full), dapper_rmse, 1.0, bare / full),
        ("the same without its statistics", round(1e6 * bare), "", full / bare, 1.0),
        ("E-step", round(1e6 * ours), rmse, full / ours, bare / ours),
    ]
    print_table(["Smoother", "µs a cycle", "RMSE", "Times DAPPER", "Times DAPPER without statistics"], rows)


if __name__ == "__main__":
    main()
