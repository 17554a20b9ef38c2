"""Running the commands without paying for a new interpreter: in this process, or in a fork of it."""

import io
import json
import multiprocessing
import os
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass

import numpy as np
import torch
import xarray as xr

import surrogate.cli.training
import surrogate.jobs.trainer  # noqa: F401  (forks inherit the imports)
from surrogate.cli import main


@dataclass
class Ending:
    code: int
    out: str
    err: str


def run(*arguments, command="train"):
    out, err, code = io.StringIO(), io.StringIO(), 0
    with redirect_stdout(out), redirect_stderr(err):
        try:
            main(command, list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
    return Ending(code, out.getvalue(), err.getvalue())


def succeed(*arguments, command="train"):
    ending = run(*arguments, command=command)
    assert (ending.code, ending.err) == (0, "")
    return ending.out


def refusal(*arguments, command="train"):
    ending = run(*arguments, command=command)
    assert ending.code == 1 and ending.err.startswith("Error: ")
    assert ending.err.count("\n") == 1 and len(ending.err) < 700
    return ending.err


def run_forked(*arguments, prepare=lambda: None):
    """``prepare`` runs in the fork, to lay a trap for the job."""

    def job():
        os.dup2(out.fileno(), 1)
        os.dup2(err.fileno(), 2)
        prepare()
        sys.stdout, sys.stderr = os.fdopen(1, "w", 1), os.fdopen(2, "w", 1)
        main("train", list(map(str, arguments)))

    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        process = multiprocessing.get_context("fork").Process(target=job)
        process.start()
        process.join(240)
        process.kill()
        out.seek(0), err.seek(0)
        return Ending(process.exitcode, out.read(), err.read())


def in_iteration(number, action):
    """A trap that springs in the middle of an iteration, before its checkpoint."""
    from surrogate.learning.learner import Learner

    advance = Learner.advance

    def trapped(learner):
        figures = advance(learner)
        if learner.progress.iteration == number:
            action()
        return figures

    return lambda: setattr(Learner, "advance", trapped)


def write_table(path, rows=80, seed=0):
    """A noisy, damped rotation."""
    random, state, lines = np.random.default_rng(seed), np.ones(2), ["time,u,température"]
    for k in range(rows):
        state = np.array([[0.9, -0.3], [0.3, 0.9]]) @ state + 0.3 * random.normal(size=2)
        lines.append(",".join(map(str, [k, *(state + 0.1 * random.normal(size=2))])))
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


def untimed_metrics(folder):
    metrics = json.loads((folder / "metrics.json").read_text())
    for candidate in metrics.get("candidates", ()):
        del candidate["seconds"]
    return metrics


def assert_same_results(one, other, tolerance=0.0):
    weights = [torch.load(folder / "model.pt", weights_only=True)["weights"] for folder in (one, other)]
    torch.testing.assert_close(*weights, rtol=tolerance, atol=tolerance)
    analyses = [xr.load_dataset(folder / "analysis.nc") for folder in (one, other)]
    xr.testing.assert_allclose(*analyses, rtol=tolerance, atol=tolerance)
    if not tolerance:
        assert untimed_metrics(one) == untimed_metrics(other)
