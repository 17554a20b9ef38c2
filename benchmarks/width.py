"""How the search's time grows with the columns of a table of 240 rows: ``python -m benchmarks.width``."""

import argparse
import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import surrogate
from benchmarks.common import print_table

ROWS, NOISE = 240, 0.3


def coupled(random: np.random.Generator, size: int) -> np.ndarray:
    """Each variable follows itself and a neighbour, and all share a part of their model error."""
    states = random.normal(size=(ROWS, size)) + 0.7 * random.normal(size=(ROWS, 1))
    for before, row in itertools.pairwise(states):
        row += 0.6 * before + 0.3 * np.roll(before, 1)
    return states


def seasonal(random: np.random.Generator, size: int) -> np.ndarray:
    """Three harmonics of the year, with other phases in each variable."""
    angles = np.pi / 6 * np.arange(ROWS)[:, None, None] * np.arange(1, 4)
    return np.sin(angles + random.uniform(0, 2 * np.pi, (size, 3))).sum(-1)


def lorenz96(random: np.random.Generator, size: int) -> np.ndarray:
    def rate(_: float, x: np.ndarray) -> np.ndarray:
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    times = 10 + 0.05 * np.arange(ROWS)
    return solve_ivp(rate, (0, times[-1]), random.normal(8, 1, size), t_eval=times, rtol=1e-8).y.T


def rows(sizes: list[int]) -> Iterator[list[Any]]:
    months = pd.date_range("2000", periods=ROWS, freq="MS")
    for system, size in [(coupled, 3), *itertools.product((coupled, seasonal, lorenz96), sizes)]:
        random = np.random.default_rng(0)
        readings = system(random, size) + random.normal(0, NOISE, (ROWS, size))
        frame = pd.DataFrame(readings, months if system is seasonal else None).add_prefix("v")
        start = time.process_time()
        model = surrogate.fit(frame, out=False, quiet=True, data={"grid": "none"}, trainer={"threads": 1})
        if size in sizes:  # The first fit only loads the kernels.
            yield [system.__name__, size, time.process_time() - start, model.candidates["candidate"][0]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("sizes", nargs="*", type=int, default=[12, 24, 48])
    print_table(["System", "Variables", "CPU s", "Chosen"], rows(parser.parse_args().sizes))
