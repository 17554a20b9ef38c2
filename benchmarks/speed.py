"""The present code beside the first release, each in processes of its own, after imports and compilation.

All rows take about 45 minutes, most of them the release's. Those on real files need ``../shared/data``, and
the E-step needs ``pip install -r benchmarks/requirements.txt``.
"""

import argparse
import importlib.util
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import DATA, ROOT, command, print_table

RELEASE = "9079004"
ROWS = ("chaos", "nile", "wind", "laser", "first_use", "commands", "estep", "ienks", "length")
HEADER = ("Work", "Beside", "Its seconds", "Seconds now", "Ratio", "Also")

Rows = Iterator[list[Any]]


class Skipped(Exception):
    """A row that cannot be run here, and why."""


@dataclass(frozen=True)
class Comparison:
    """Each row is a method. A ratio is how many times faster the present code is, unless the row says otherwise."""

    scratch: Path
    options: argparse.Namespace

    def chaos(self) -> Rows:
        folder = _data("chaos")
        names = self.options.systems or sorted(path.stem for path in folder.glob("*.npz"))
        boards = self._both("chaos", *(_data(f"chaos/{name}.npz") for name in names))
        old, new = (np.array([(self._seconds(b[n]), b[n]["horizon"]) for n in names]) for b in boards)
        for name, before, now in zip(names, old, new, strict=True):
            failures = "".join(f". Failed: {b[name]['failure']}" for b in boards if "failure" in b[name])
            yield _row(
                name, "release", before[0], now[0], f"horizon {before[1]:.3g} → {now[1]:.3g}{failures}"
            )
        horizons = " → ".join(f"{np.exp(np.log(board[:, 1]).mean()):.3g}" for board in (old, new))
        also = f"median ratio {np.nanmedian(old[:, 0] / new[:, 0]):.3g}; geometric mean of the horizon {horizons}"
        yield _row("Chaos board, medians", "release", *(np.nanmedian(b[:, 0]) for b in (old, new)), also)

    def nile(self) -> Rows:
        new = self._task(ROOT, "nile", "memory")
        for beside, tree, by in (
            ("release", self._release(), "folder"),
            ("statsmodels", ROOT, "statsmodels"),
        ):
            old = self._task(tree, "nile", by)
            also = f"Q and R {_numbers(old['QR'], '.0f')} → {_numbers(new['QR'], '.0f')}"
            if beside == "statsmodels":
                also = f"{self._seconds(new) / self._seconds(old):.3g} times as long; {also}"
            yield _row("The Nile, in memory", beside, self._seconds(old), self._seconds(new), also)

    def wind(self) -> Rows:
        yield self._held_out("wind.data", "auto")
        yield self._held_out("wind.data", "dense")

    def laser(self) -> Rows:
        yield self._held_out("santafe_laser.npy", "delay", range(3))

    def first_use(self) -> Rows:
        for size, work in (("small", "small states"), ("all", "all kernels")):
            cache = tempfile.mkdtemp(dir=self.scratch)
            cold, warm = (self._task(ROOT, "first_use", size, NUMBA_CACHE_DIR=cache) for _ in range(2))
            first, second = (run["stderr"].count("Compiling") for run in (cold, warm))
            compiling = self._seconds(cold) - self._seconds(warm)
            also = f"{compiling:.1f} s of compiling; announcements: {first}, then {second}"
            yield [f"First use, {work}", "second use", self._seconds(warm), self._seconds(cold), "", also]

    def commands(self) -> Rows:
        """Imports included."""
        costs, horizons, column = [], [], self.options.time == "processor"
        for tree in (self._release(), ROOT):
            brief, out = (tempfile.mkdtemp(dir=self.scratch) for _ in range(2))
            command("train", "model=l96", "data.steps=50", "method.iterations=3", f"out={brief}", tree=tree)
            if tree == ROOT:
                command("evaluate", f"run={brief}", tree=tree)
            train = command("train", "model=l96", f"seed={self.options.seed}", f"out={out}", tree=tree)
            costs.append((train, command("evaluate", f"run={out}", tree=tree)))
            horizons.append(json.loads(Path(out, "evaluation.json").read_text())["skill"]["horizon"])
        notes = f"; π½ {horizons[0]:.2f} → {horizons[1]:.2f}", ""
        for work, old, new, note in zip(("train.py model=l96", "evaluate.py"), *costs, notes, strict=True):
            yield _row(
                f"`{work}`", "release", old[column], new[column], f"{old[2]:.2f} → {new[2]:.2f} GB{note}"
            )

    def estep(self) -> Rows:
        """Always in processor time."""
        if importlib.util.find_spec("dapper") is None:
            raise Skipped("DAPPER is not installed")
        found = self._task(ROOT, "estep")
        also = f"RMSE {found['dapper_rmse']:.3g} → {found['rmse']:.3g}"
        for beside, name in (("DAPPER's EnKS", "dapper"), ("the same without its statistics", "bare")):
            yield _row("E-step, 1000 cycles", beside, 1000 * found[name], 1000 * found["ours"], also)

    def ienks(self) -> Rows:
        old, new = self._both("ienks", self.options.steps)
        work = f"`method=augmented smoother=ienks`, {self.options.steps} steps"
        also = f"forcing {old['forcing']:.4f} → {new['forcing']:.4f}"
        yield _row(work, "release", self._seconds(old), self._seconds(new), also)

    def length(self) -> Rows:
        rows = self.options.length
        short, long = (self._task(ROOT, "length", count) for count in (rows, 10 * rows))
        peaks = [run["peak"] / 1e6 for run in (short, long)]
        rises = [(run["peak"] - run["before"]) / 1e6 for run in (short, long)]
        also = (
            f"{self._seconds(long) / self._seconds(short):.3g} times as long; peak {peaks[0]:.0f} → {peaks[1]:.0f} MB "
            f"({peaks[1] / peaks[0]:.2g} times), of which the fit added {rises[0]:.0f} → {rises[1]:.0f}"
        )
        yield [
            f"{10 * rows} rows, compiled",
            f"{rows} rows",
            self._seconds(short),
            self._seconds(long),
            "",
            also,
        ]

    def _held_out(self, file: str, dynamics: str, seeds: range = range(1)) -> list[Any]:
        """Means over the ``seeds``."""
        old, new = (
            {name: np.mean([run[name] for run in runs], 0) for name in ("rmse", self.options.time)}
            for runs in zip(
                *(self._both("held_out", _data(file), dynamics, seed) for seed in seeds), strict=True
            )
        )
        scores = " → ".join(_numbers(run["rmse"][[0, 4, 9]], ".4g") for run in (old, new))
        also = f"held-out RMSE at leads 1, 5 and 10: {scores}"
        return _row(
            f"`{file}`, `dynamics={dynamics}`", "release", self._seconds(old), self._seconds(new), also
        )

    def _seconds(self, result: dict[str, Any]) -> float:
        return result[self.options.time]

    def _release(self) -> Path:
        if not (tree := self.scratch / "release").exists():
            archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
            if archive.returncode:
                raise Skipped(f"this checkout lacks commit {RELEASE}")
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(tree, filter="data")
        return tree

    def _both(self, *arguments: Any) -> list[dict[str, Any]]:
        return [self._task(tree, *arguments) for tree in (self._release(), ROOT)]

    def _task(self, tree: Path, *arguments: Any, **variables: str) -> dict[str, Any]:
        """One of ``speed_tasks``, on the code in ``tree``."""
        call = [sys.executable, "-P", str(ROOT / "benchmarks" / "speed_tasks.py"), *map(str, arguments)]
        path = os.pathsep.join(filter(None, [str(tree), os.environ.get("PYTHONPATH")]))
        environment = os.environ | {"PYTHONPATH": path} | variables
        done = subprocess.run(call, cwd=self.scratch, env=environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{done.stderr}\nThe task {arguments[0]} failed in {tree}.")
        result = json.loads(done.stdout.splitlines()[-1])
        if not Path(result["code"]).is_relative_to(tree):
            sys.exit(f"The task imported {result['code']}, and not the code in {tree}.")
        return result | {"stderr": done.stderr}


def _row(work: str, beside: str, before: float, now: float, also: str) -> list[Any]:
    return [work, beside, float(before), float(now), float(before / now), also]


def _numbers(values: Any, form: str) -> str:
    return ", ".join(format(value, form) for value in values)


def _data(name: str) -> Path:
    if not (DATA / name).exists():
        raise Skipped(f"there is no ../shared/data/{name} beside the checkout")
    return DATA / name


def table(comparison: Comparison, names: list[str]) -> Rows:
    for name in names:
        try:
            yield from getattr(comparison, name)()
        except Skipped as reason:
            yield [name, "", "", "", "", f"Skipped, since {reason}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"some of {', '.join(ROWS)}; by default all")
    parser.add_argument("--systems", nargs="+", help="of the chaos board; by default all")
    parser.add_argument("--seed", type=int, default=0, help="of the row commands")
    parser.add_argument("--steps", type=int, default=3000, help="of the row ienks")
    parser.add_argument("--length", type=int, default=20_000, help="of the shorter record in the row length")
    parser.add_argument("--time", choices=("clock", "processor"), default="clock")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"There is no row {unknown[0]}. Choose from {', '.join(ROWS)}.")
    with tempfile.TemporaryDirectory() as scratch:
        print_table(HEADER, table(Comparison(Path(scratch).resolve(), options), options.rows or list(ROWS)))


if __name__ == "__main__":
    main()
