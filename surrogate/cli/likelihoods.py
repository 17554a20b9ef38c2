"""The keys ``profile`` and ``compare`` of the evaluation job."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from rich.console import Console
from rich.table import Table

from surrogate.cli.opening import named_folder, open_run, subject_of
from surrogate.errors import InputError
from surrogate.evaluation.evidence import compare, comparison_table
from surrogate.evaluation.profiles import draw_profile, peak, profile
from surrogate.evaluation.report.drawing import png
from surrogate.registry import Finite, Natural, checked
from surrogate.runs.folder import RunFolder
from surrogate.runs.surrogate import Surrogate, estep_of, record_of


def weigh(config: Mapping[str, Any], console: Console) -> None:
    if config["data"]["path"] is not None:
        raise InputError("profile and compare are of the data that the run was fitted to. Drop data.path.")
    if config["compare"] is not None:
        head, rows = comparison_table(compare_runs(named_folder(config), config["compare"]))
        table = Table(*head, box=None, pad_edge=False)
        for row in rows:
            table.add_row(*row)
        console.print(table)
    if config["profile"] is not None:
        model, folder = open_run(config)
        with console.status("Profiling"):
            values = profile_run(model, folder, config["profile"], config["seed"])
        best = ", ".join(f"{name} = {value:.5g}" for name, value in peak(values).items())
        console.print(f"The best point of the grid is {best}. See {folder / 'profile.png'} and profile.nc.")


def profile_run(model: Surrogate, folder: RunFolder, wanted: Any, seed: int = 0) -> xr.DataArray:
    """``wanted`` is a name, a list of names, or {name: [low, high]}."""
    wanted = checked("profile", wanted, str | list[str] | dict[str, tuple[Finite, Finite] | None])
    ranges = (
        wanted if isinstance(wanted, dict) else dict.fromkeys([wanted] if isinstance(wanted, str) else wanted)
    )
    training = record_of(model, folder.observations()).head(folder.metrics()["training_rows"])
    values = profile(subject_of(model), estep_of(model, training), ranges, checked("seed", seed, Natural))
    peak(values)
    with folder.locked():
        with folder.writing("profile.png") as path:
            path.write_bytes(png(draw_profile, values))
        with folder.writing("profile.nc") as path:
            values.rename("log_likelihood").to_netcdf(path)
    return values


def compare_runs(folder: RunFolder, others: Any) -> list[dict[str, Any]]:
    """Also written to the first run's ``comparison.json``."""
    folders = [
        folder,
        *(RunFolder.existing(str(run)) for run in (others if isinstance(others, list) else [others])),
    ]
    rows = compare({str(one.path): one.metrics() for one in folders})
    with folder.locked():
        folder.write_json("comparison.json", {"runs": rows})
    return rows
