"""``evaluate.py``."""

from collections.abc import Iterable
from typing import Any

from rich.console import Console
from rich.table import Table

from surrogate.cli.runs import named_folder, open_run
from surrogate.composition import Config
from surrogate.errors import InputError
from surrogate.evaluation.evidence import compare, comparison_table
from surrogate.evaluation.profiles import peak, profile_run
from surrogate.evaluation.report.page import lead_label
from surrogate.evaluation.report.tables import number, overall_errors
from surrogate.evaluation.run import evaluate_run
from surrogate.runs.folder import RunFolder

COLOURS = {"good": "green", "fair": "yellow", "poor": "red"}


def evaluate(config: Config, console: Console) -> None:
    if config["profile"] is None and config["compare"] is None:
        _score(config, console)
    elif config["data"]["path"] is not None:
        raise InputError("profile and compare are of the data that the run was fitted to. Drop data.path.")
    if config["compare"] is not None:
        _compare(named_folder(config), config["compare"], console)
    if config["profile"] is not None:
        _profile(config, console)


def _score(config: Config, console: Console) -> None:
    run = open_run(config)
    other = run.read(config["data"]["path"], config["data"])
    with console.status("Evaluating"):
        results = evaluate_run(run, other, config["steps"], config["members"], config["seed"])
    if scores := results.get("forecasts"):
        caption, head, rows = overall_errors(scores, lead_label(run.model))
        console.print(caption, _table(head, rows), "", sep="\n")
    for finding in results["verdict"]:
        console.print(finding["grade"], style=COLOURS[finding["grade"]], end="  ")
        console.print(finding["text"])
    for note in results["notes"]:
        console.print(note)
    report = run.folder / "report.html"
    console.print(f"\nOpen {report}. The numbers are in evaluation.json, the figures beside it.")


def _compare(folder: RunFolder, others: Any, console: Console) -> None:
    """The ranking is also written to the first run's ``comparison.json``."""
    rivals = [RunFolder.existing(str(run)) for run in (others if isinstance(others, list) else [others])]
    runs = {str(one.path): one.metrics() for one in (folder, *rivals)}
    rows = compare(runs)
    with folder.locked():
        folder.write_json("comparison.json", {"runs": rows})
    console.print(_table(*comparison_table(rows)))
    if rough := [name for name, metrics in runs.items() if metrics.get("rough_likelihood")]:
        console.print(
            f"With gaps or land, the likelihood of {', '.join(rough)} is approximate, and too high. Rank these "
            "runs by the forecast scores of evaluate as well."
        )


def _profile(config: Config, console: Console) -> None:
    run = open_run(config)
    with console.status("Profiling"):
        values = profile_run(run, config["profile"], config["seed"])
    best = ", ".join(f"{name} = {value:.5g}" for name, value in peak(values).items())
    console.print(f"The best point of the grid is {best}. See {run.folder / 'profile.png'} and profile.nc.")


def _table(head: list[str], rows: Iterable[list[Any]]) -> Table:
    table = Table(*head, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(number, row))
    return table
