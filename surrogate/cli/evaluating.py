"""``evaluate.py``."""

from rich.console import Console
from rich.table import Table

from surrogate.cli.likelihoods import profile_or_compare
from surrogate.cli.runs import open_run
from surrogate.composition import Config
from surrogate.evaluation.report.page import lead_label
from surrogate.evaluation.report.tables import number, overall_errors
from surrogate.evaluation.run import evaluate_run

COLOURS = {"good": "green", "fair": "yellow", "poor": "red"}


def evaluate(config: Config, console: Console) -> None:
    if config["profile"] is not None or config["compare"] is not None:
        profile_or_compare(config, console)
        return
    run = open_run(config)
    other = run.read(config["data"]["path"], config["data"])
    with console.status("Evaluating"):
        results = evaluate_run(run, other, config["steps"], config["members"], config["seed"])
    if scores := results.get("forecasts"):
        caption, head, rows = overall_errors(scores, lead_label(run.model))
        table = Table(*head, box=None, pad_edge=False)
        for row in rows:
            table.add_row(*map(number, row))
        console.print(caption, table, "", sep="\n")
    for finding in results["verdict"]:
        console.print(finding["grade"], style=COLOURS[finding["grade"]], end="  ")
        console.print(finding["text"])
    for note in results["notes"]:
        console.print(note)
    console.print(
        f"\nOpen {run.folder / 'report.html'}. The numbers are in evaluation.json, the figures beside it."
    )
