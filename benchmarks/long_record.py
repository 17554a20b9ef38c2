"""Peak memory and time of ``train.py`` on Lorenz-96 records that are read from disk as they are needed."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import torch
import xarray as xr

from benchmarks.common import command, print_table
from surrogate.data.twin.experiment import attractor_states
from surrogate.registry import build

SERIES = 20
"""Trajectories of the record, which are simulated side by side."""


@torch.no_grad()
def write_record(path: Path, steps: int, size: int) -> None:
    """Every site at every step, with noise of standard deviation 1."""
    system, generator = build("model", {"name": "l96", "size": size}), torch.Generator().manual_seed(0)
    state, length = attractor_states(system, SERIES, generator), steps // SERIES
    with netCDF4.Dataset(path, "w") as file:
        for name, count in (("series", SERIES), ("time", length), ("site", size)):
            file.createDimension(name, count)
        values = file.createVariable("x", "f4", ("series", "time", "site"))
        for start in range(0, length, 1000):
            rows = []
            for _ in range(min(1000, length - start)):
                state = system.advance(state, system.interval, system.substeps(system.interval))
                rows.append(state + torch.randn(state.shape, generator=generator))
            values[:, start : start + len(rows)] = torch.stack(rows, 1).numpy()


def measure(steps: list[int], size: int, overrides: list[str]) -> Iterator[list[object]]:
    for count in steps:
        with tempfile.TemporaryDirectory() as scratch:
            record, out = Path(scratch, "record.nc"), Path(scratch, "run")
            write_record(record, count, size)
            keys = [f"data.path={record}", "data.series=series", "data.grid=periodic", "data.dt=0.05"]
            _, busy, peak = command("train", *keys, "obs_error.std=1", f"out={out}", *overrides)
            with xr.open_dataset(out / "analysis.nc") as analysis:
                rows, spread = analysis.sizes["time"], float(analysis["spread"][-1000:].mean())
            yield [rows, size, peak, round(busy), spread]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--size", type=int, default=40)
    parser.add_argument("overrides", nargs="*", help="further keys of train.py")
    arguments = parser.parse_args()
    header = ["Steps", "Variables", "Peak memory, GB", "Processor time, s", "Spread of the last rows"]
    print_table(header, measure(arguments.steps, arguments.size, arguments.overrides))
