"""What the benchmarks share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

from surrogate.cli.config import configure
from surrogate.evaluation.scores.skill import ReferenceForecasts
from surrogate.learning.fitting import Fitter
from surrogate.learning.learner import Learner
from surrogate.model.problem import Problem, pose
from surrogate.model.settings import Settings

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"


def train_settings(overrides: Iterable[str]) -> Settings:
    return Settings.from_config(configure("train", overrides))


def prepare(overrides: Iterable[str]) -> tuple[Problem, Learner]:
    """A problem and its learner as ``train.py`` makes them, without a run folder."""
    problem = pose(train_settings(overrides))
    return problem, Fitter(problem).learner


def learn(overrides: Iterable[str]) -> tuple[Problem, Learner]:
    problem, learner = prepare(overrides)
    while not learner.finished:
        learner.advance()
    return problem, learner


_references: dict[str, ReferenceForecasts] = {}


def horizon(problem: Problem) -> float:
    """π½ from states that have nothing to do with the twin's. For L05III, 500 would leave an error of 0.04."""
    key = f"{problem.settings.model} {problem.model.interval}"
    if key not in _references:
        assert problem.model.system is not None
        generator = torch.Generator().manual_seed(2**31 - 1)
        count = 2000 if problem.settings.model["name"] == "l05iii" else 500
        _references[key] = ReferenceForecasts(problem.model.system, problem.model.interval, generator, count)
    return _references[key].horizon(problem.model.step) or float("inf")


def seconds(
    work: Callable[[], Any], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> float:
    """The shortest time."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def command(name: str, *keys: str, tree: Path = ROOT) -> tuple[float, float, float]:
    """Run train.py or the like. Gives its seconds by the clock and of the processor, and its peak gigabytes."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, str(tree / f"{name}.py"), *keys], stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{name}.py failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak / 1e9


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """In Markdown, each row as it arrives."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
