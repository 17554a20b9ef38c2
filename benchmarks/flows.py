"""Shooting on twins of Kolmogorov flow: ``python -m benchmarks.flows [SIDE ...] [KEY=VALUE ...]``.

Each fit runs in a process of its own, whose processor time and peak memory are given.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.common import command, print_table


def rows(sides: list[int], keys: list[str]) -> Iterator[list[Any]]:
    for side in sides:
        with tempfile.TemporaryDirectory() as folder:
            cost = command("train", "model=kolmogorov", f"model.side={side}", *keys, f"out={folder}/run")
            metrics = json.loads(Path(folder, "run", "metrics.json").read_text(encoding="utf-8"))
        yield [f"{side}²", metrics["state_rmse"], metrics["shooting"]["window"], *cost]


if __name__ == "__main__":
    words = sys.argv[1:]
    found = rows([int(word) for word in words if word.isdigit()] or [32, 128], [w for w in words if "=" in w])
    print_table(["Cells", "RMSE", "Window", "Seconds", "CPU s", "GB"], found)
