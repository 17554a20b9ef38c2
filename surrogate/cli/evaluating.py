"""The evaluation job: from a run to ``evaluation.json``, its figures and ``report.html``."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

from rich.console import Console
from rich.table import Table

from surrogate.cli.likelihoods import weigh
from surrogate.cli.opening import MemberCount, Steps, generator_of, open_run, other_observations, subject_of
from surrogate.data.observations import Observations
from surrogate.dynamics.systems.custom import Custom
from surrogate.dynamics.terms import Term, format_equation
from surrogate.evaluation.assessment import Assessment, Results, plain
from surrogate.evaluation.forecast.continuation import rows_seen
from surrogate.evaluation.report.page import Report, lead_label
from surrogate.evaluation.report.tables import number, overall_errors
from surrogate.evaluation.report.verdict import verdict
from surrogate.evaluation.scores.against_data import run_freely, score_forecasts
from surrogate.evaluation.scores.against_reference import compare, obstacle
from surrogate.evaluation.subject import Subject
from surrogate.registry import checked
from surrogate.runs.folder import FIGURES, RunFolder, is_twin
from surrogate.runs.surrogate import Surrogate, record_of

COLOURS = {"good": "green", "fair": "yellow", "poor": "red"}


def evaluate(config: dict[str, Any], console: Console) -> None:
    if config["profile"] is not None or config["compare"] is not None:
        weigh(config, console)
        return
    model, folder = open_run(config)
    other = other_observations(model, folder, config["data"]["path"], config["data"])
    with console.status("Evaluating"):
        results = evaluate_run(model, folder, other, config["steps"], config["members"], config["seed"])
    if scores := results.get("forecasts"):
        caption, head, rows = overall_errors(scores, lead_label(subject_of(model)))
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
        f"\nOpen {folder / 'report.html'}. The numbers are in evaluation.json, the figures beside it."
    )


def evaluate_run(
    model: Surrogate,
    folder: RunFolder,
    other: Observations | None = None,
    steps: int = 20,
    members: int | None = None,
    seed: int = 0,
) -> Results:
    """Write the evaluation into the run's folder, and return what ``evaluation.json`` holds."""
    subject = subject_of(model)
    steps = checked("steps", steps, Steps)
    members = checked("members", members, MemberCount | None) or (40 if subject.is_large else 100)
    metrics, config, found = folder.metrics(), folder.config(), Assessment()
    for part in _assessments(model, subject, folder, other, steps, members, seed):
        # A reference comes first, and says more about the long term than data do.
        found.results = part.results | found.results
        found.notes += part.notes
        found.runs, found.site_errors = found.runs or part.runs, found.site_errors or part.site_errors
        found.innovations = part.innovations if found.innovations is None else found.innovations
    results = plain(found.results | {"training": _training(metrics), "notes": found.notes})
    results = {"verdict": [asdict(finding) for finding in verdict(results)]} | results
    title, about = folder.path.resolve().name, _about(model, config, metrics)
    report = Report(subject, found, results, metrics.get("history", []), title, about)
    with folder.locked():
        for name in FIGURES:
            if name in report.pictures:
                with folder.writing(f"{name}.png") as path:
                    path.write_bytes(report.pictures[name])
            else:
                (folder / f"{name}.png").unlink(missing_ok=True)
        folder.write_text("report.html", report.html)
        folder.write_json("evaluation.json", results)
    return results


def _assessments(
    model: Surrogate,
    subject: Subject,
    folder: RunFolder,
    other: Observations | None,
    steps: int,
    members: int,
    seed: int,
) -> Iterator[Assessment]:
    config, system, compared = folder.config(), model._system, False
    data, twin = config["data"], is_twin(config)
    # Equations that were fitted to a file are a first guess, and the user's need not tell where states lie.
    guessed = model._blueprint.dynamics["name"] in ("physics", "hybrid") or isinstance(system, Custom)
    if system is not None and (twin or not guessed):
        if reason := "it has no inputs" if model._blueprint.input_names else obstacle(subject, system):
            yield Assessment(notes=[f"The model is no reference, since {reason}."])
        else:
            found = compare(
                subject, system, data["model_noise"] or 0, generator_of(seed), 1 if twin else 0.25
            )
            if (compared := bool(found.results)) and not twin:
                found.notes.append(
                    "The reference is the named model as configured, which need not be the truth."
                )
            yield found
    if twin and compared and other is None:
        return
    own, rows = folder.observations(), folder.metrics()["training_rows"]
    record = record_of(model, own)
    training, first = record.head(rows), rows
    if other is not None:
        record, first = record_of(model, other), rows_seen(own, rows, other)
        subject = replace(subject, own_record=False)
    in_sample = first == len(record) or (other is None and not data["holdout"])
    found = score_forecasts(
        subject, training, record, first * (not in_sample), steps, members, generator_of(seed, 1)
    )
    if scores := found.results.get("forecasts"):
        scores["in_sample"] = in_sample
    yield found
    if not compared:
        yield run_freely(subject, own if other is None else other, record, generator_of(seed, 2))


def _training(metrics: Results) -> Results:
    return {
        **{key: metrics.get(key) for key in ("iterations", "converged", "failure", "sigma_q", "sigma_r")},
        **{key: metrics.get(key) or {} for key in ("parameters", "parameter_errors")},
        "one_pass": "online" in metrics,
        "equations": [
            format_equation(left, [Term(**term) for term in terms])
            for left, terms in metrics.get("equations", {}).items()
        ],
    }


def _about(model: Surrogate, config: Results, metrics: Results) -> str:
    names = {
        group: config[group]["name"]
        for group in ("model", "dynamics", "method", "filter")
        if config.get(group)
    }
    size = len(model.names)
    parts = f"{size} state variable{'s' * (size > 1)}", f"{metrics['training_rows']} training rows"
    return " · ".join([*(f"{group}={name}" for group, name in names.items()), *parts])
