"""The experiments of Bocquet & Sakov 2013. Name the parts to run, or none for all."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from benchmarks.common import print_table
from benchmarks.replicas import Outcome, Replicas, Section
from surrogate.data.twin.varying import Wave

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
STATE, FORCING, TRACER = (f"experiment=bocquet_sakov_{name}" for name in ("state", "forcing", "tracer"))
SCALES = {
    0.05: {1: (0.08, 0.12, 0.17), 5: (0.018, 0.028, 0.04), 20: (0.003, 0.006)},
    0.2: {1: (0.11, 0.16, 0.22), 2: (0.04, 0.07), 5: (0.01, 0.025)},
}
"""By interval and lag, the sizes of background of which 4D-Var gets the best."""


def enks(lag: int) -> Section:
    return {"name": "enks", "lag": lag}


def ienks(lag: int, **settings: Any) -> Section:
    return {"name": "ienks", "lag": lag, **settings}


def save(figure: Figure, name: str) -> None:
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / f"bocquet_sakov_{name}.png", dpi=80)


def state() -> None:
    twins = Replicas((STATE,), 16, 750, 200)
    runs = {
        "IEnKS, lag 10, inflation 1.02": twins.run(ienks(10, spinup=150), name="etkf", inflation=1.02),
        "IEnKS-N, lag 10": twins.run(ienks(10, spinup=150)),
    }
    rows = ((name, twins.mean(run.filtered), twins.mean(run.smoothed)) for name, run in runs.items())
    print_table([f"Method ({twins} cycles)", "Filtering", "Smoothing"], rows)


def _best(twins: Replicas, label: str, runs: dict[float, Outcome]) -> Outcome:
    """The run that filters best. All their scores are printed."""
    scores = {value: twins.mean(run.filtered) for value, run in runs.items()}
    print(f"{label}: " + ", ".join(f"{value:g} filters at {score:.3f}" for value, score in scores.items()))
    return runs[min(scores, key=scores.__getitem__)]


def _by_lag(twins: Replicas, lag: int, scales: tuple[float, ...]) -> Iterator[tuple[str, Outcome]]:
    settings = {"spinup": 45, "damped": lag > 1, "iterations": 5}
    yield "EnKS-N", twins.run(enks(lag))
    tried = {k: twins.run({"name": "var4d", "lag": lag, "scale": k, "damped": True}) for k in scales}
    yield "4D-Var", _best(twins, f"Lag {lag}, 4D-Var by scale", tried)
    yield "IEnKS-N, single", (single := twins.run(ienks(lag, **settings)))
    multiple = apart = single
    if lag > 1:
        # Shared weights make small increments, from which the finite-size prior infers too little inflation.
        tried = {
            k: twins.run(ienks(lag, assimilation="multiple", **settings), inflation=k) for k in (1, 1.01)
        }
        multiple = _best(twins, f"Lag {lag}, multiple assimilation by inflation", tried)
        apart = twins.run(ienks(lag, shift=lag, **settings))
    yield "IEnKS-N, multiple", multiple
    yield "IEnKS-N, shift = lag", apart


def windows() -> None:
    figure, panels = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    setups = {
        0.05: Replicas((STATE,), 6, 650, 300, spun_up=True),
        0.2: Replicas((STATE, "data.dt=0.2"), 6, 260, 60),
    }
    for (interval, twins), pair in zip(setups.items(), panels, strict=True):
        scores: dict[str, list[tuple[float, float]]] = {}
        for lag, scales in SCALES[interval].items():
            for name, run in _by_lag(twins, lag, scales):
                scores.setdefault(name, []).append((twins.mean(run.filtered), twins.mean(run.smoothed)))
        lags = list(SCALES[interval])
        rows = ([name, *(f"{a:.3f} / {b:.3f}" for a, b in found)] for name, found in scores.items())
        print_table([f"Interval {interval} ({twins} cycles)", *(f"Lag {lag}" for lag in lags)], rows)
        for column, (panel, kind) in enumerate(zip(pair, ("Filtering", "Smoothing"), strict=True)):
            for name, found in scores.items():
                panel.loglog(lags, [score[column] for score in found], "o-", label=name)
            panel.set(title=f"{kind}, interval {interval}", xlabel="Lag", ylabel="RMSE")
            panel.set_xticks(lags, map(str, lags))
            panel.xaxis.set_minor_formatter(NullFormatter())
            panel.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter="{x:g}")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    save(figure, "windows")


def _parameters(name: str, twins: Replicas, runs: dict[str, Outcome], label: str, error: Any) -> None:
    """The table, and the parameters' error against time."""
    figure, panel = plt.subplots(figsize=(8, 3.6), layout="constrained")
    rows = []
    for method, run in runs.items():
        errors = error(**run.parameters)
        rows.append([method, twins.mean(run.filtered), twins.mean(run.smoothed), twins.mean(errors)])
        panel.semilogy(errors.mean(1), label=method, linewidth=0.8)
    print_table([f"Method ({twins} cycles)", "Filtering", "Smoothing", label], rows)
    panel.set(xlabel="Cycle", ylabel=f"{label}, mean of {twins.count} runs")
    figure.legend(loc="outside right upper")
    save(figure, name)


def forcing() -> None:
    twins = Replicas((FORCING,), 6, 3550, 2000)
    runs = {
        # The experiment's added inflation is for its long window; the paper's runs have none.
        "EnKF-N": twins.run(enks(0), inflation=1),
        "EnKS-N, lag 100": twins.run(enks(100), inflation=1),
        "IEnKS-N, lag 1": twins.run(ienks(1), inflation=1),
        "IEnKS-N, lag 50, multiple": twins.run(twins.problem.settings.smoother),
    }
    _parameters("forcing", twins, runs, "Error of F", lambda forcing: (forcing - 8).abs())


def tracer() -> None:
    twins = Replicas((TRACER,), 4, 2050, 800)
    runs = {
        "EnKF-N": twins.run(enks(0)),
        "EnKS-N, lag 10": twins.run(enks(10)),
        "4D-Var, lag 1, diagonal": twins.run({"name": "var4d", "lag": 1, "scale": 0.1}),
        "4D-Var, lag 1, climatological": twins.run(
            {"name": "var4d", "lag": 1, "background": "climatological", "scale": 3}
        ),
        "IEnKS-N, lag 1": twins.run(ienks(1)),
        "IEnKS-N, lag 10": twins.run(ienks(10, shift=2, variant="bundle")),
        "IEnKS-N, lag 20, multiple": twins.run(twins.problem.settings.smoother),
    }

    def error(forcing: torch.Tensor, emission: torch.Tensor) -> torch.Tensor:
        return (((forcing / 8).log() ** 2 + emission.log() ** 2) / 2).sqrt()

    _parameters("tracer", twins, runs, "RMSE of log F and log E", error)


def varying() -> None:
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
    table = []
    for panel, shape in zip(panels, ("sinusoid", "step"), strict=True):
        twins = Replicas((f"experiment=bocquet_sakov_{shape}",), 1, 1906, 400)
        config = twins.problem.settings.to_config()
        wave = Wave(**config["data"]["varying"]["forcing"])
        truth = 8 + torch.tensor([wave.at(k) for k in range(twins.rows)])
        runs = {"EnKF-N": enks(0), "EnKS-N, lag 50": enks(50), "IEnKS-N": config["smoother"]}
        table.append([f"{shape} ({twins} cycles)"])
        for method, smoother in runs.items():
            found = twins.run(smoother).parameters["forcing"][:, 0]
            table[-1].append(f"{twins.mean((found - truth).abs()):.3f}")
            panel.plot(found, label=method, linewidth=0.8)
        panel.plot(truth, "k--", label="Truth", linewidth=1)
        panel.set(xlabel="Cycle", ylabel="F", ylim=(7.1, 8.9))
    print_table(["Error of F", *runs], table)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save(figure, "varying")


if __name__ == "__main__":
    torch.set_num_threads(1)
    for part in (state, windows, forcing, varying, tracer):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
