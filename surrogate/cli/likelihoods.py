"""The keys ``profile`` and ``compare`` of the evaluation job."""

from typing import Any

from rich.console import Console
from rich.table import Table

from surrogate.cli.runs import named_folder, open_run
from surrogate.composition import Config
from surrogate.errors import InputError
from surrogate.evaluation.evidence import compare, comparison_table
from surrogate.evaluation.profiles import peak, profile_run
from surrogate.runs.folder import RunFolder


def profile_or_compare(config: Config, console: Console) -> None:
    if config["data"]["path"] is not None:
        raise InputError("profile and compare are of the data that the run was fitted to. Drop data.path.")
    if config["compare"] is not None:
        head, rows = comparison_table(compare_runs(named_folder(config), config["compare"]))
        table = Table(*head, box=None, pad_edge=False)
        for row in rows:
            table.add_row(*row)
        console.print(table)
    if config["profile"] is not None:
        run = open_run(config)
        with console.status("Profiling"):
            values = profile_run(run, config["profile"], config["seed"])
        best = ", ".join(f"{name} = {value:.5g}" for name, value in peak(values).items())
        console.print(
            f"The best point of the grid is {best}. See {run.folder / 'profile.png'} and profile.nc."
        )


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
