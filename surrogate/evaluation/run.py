"""From a run to ``evaluation.json``, its figures and ``report.html``."""

from collections.abc import Iterator
from dataclasses import asdict, replace

from surrogate.data.inputs import forcings_of
from surrogate.data.observations import Observations
from surrogate.dynamics.terms import Term, format_equation
from surrogate.evaluation.assessment import Assessment, Results, plain
from surrogate.evaluation.forecast.continuation import rows_seen
from surrogate.evaluation.full import full_metrics
from surrogate.evaluation.options import MemberCount, Steps, generator_of
from surrogate.evaluation.report.advice import advice
from surrogate.evaluation.report.page import Report
from surrogate.evaluation.report.summary import extent, subject
from surrogate.evaluation.report.verdict import verdict
from surrogate.evaluation.scores.against_data import run_freely, score_forecasts, score_simulation
from surrogate.evaluation.scores.against_reference import compare, obstacle
from surrogate.evaluation.scores.reconstruction import reconstruction_excerpt
from surrogate.model.fitted import FittedModel
from surrogate.registry import checked
from surrogate.runs.folder import FIGURES
from surrogate.runs.run import Run


def evaluate_run(
    run: Run,
    other: Observations | None = None,
    steps: int = 20,
    members: int | None = None,
    seed: int = 0,
) -> Results:
    """What ``evaluation.json`` holds. It and the report are written into the run's folder, if it has one."""
    fitted, cautions = replace(run.model), list[str]()
    if fitted.full is not None:
        fitted, cautions = fitted.best_for(run.observations() if other is None else other)
    steps = checked("steps", steps, Steps)
    members = checked("members", members, MemberCount | None) or (40 if fitted.is_large else 100)
    metrics, folder, found = run.metrics(), run.folder, Assessment(notes=cautions)
    if fitted.blueprint.additions and run.model.full is not None:
        metrics = full_metrics(metrics)
        found.notes.append(f"These results are those of model.full: {metrics['description']}.")
    for part in _assessments(run, fitted, other, steps, members, seed):
        found.add(part)  # A reference comes first, and says more about the long term than data do.
    results = plain(found.results | {"training": _training(fitted, metrics), "notes": found.notes})
    findings = verdict(results)
    findings += list(advice(run, results["training"], findings))
    results = {"verdict": [asdict(finding) for finding in findings]} | results
    if folder is None:
        return results
    title, about = folder.path.resolve().name, _about(run, metrics)
    report = Report(fitted, found, results, metrics.get("history", []), title, about)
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
    run: Run,
    fitted: FittedModel,
    other: Observations | None,
    steps: int,
    members: int,
    seed: int,
) -> Iterator[Assessment]:
    system, compared = fitted.system, False
    data, twin = run.settings.data, run.settings.is_twin
    # Equations that were fitted to a file are a first guess, and the user's need not tell where states lie.
    if system is not None and (twin or (system.built_in and not fitted.dynamics.uses_equations)):
        if reason := "it has no inputs" if fitted.blueprint.input_names else obstacle(fitted, system):
            yield Assessment(notes=[f"The model is no reference, since {reason}."])
        else:
            found = compare(
                fitted, system, data.twin["model_noise"] or 0, generator_of(seed), 1 if twin else 0.25
            )
            if (compared := bool(found.results)) and not twin:
                found.notes.append(
                    "The reference is the named model as configured, which need not be the truth."
                )
            yield found
    if twin and compared and other is None:
        return
    own, rows = run.observations(), run.metrics()["training_rows"]
    if run.folder is not None and (run.folder / "analysis.nc").exists():
        yield Assessment(
            reconstruction=reconstruction_excerpt(own, run.analysis, rows, fitted.observed_scaling)
        )
    record = fitted.record(own)
    training, first = record.head(rows), rows
    if other is not None:
        record, first = fitted.record(other), rows_seen(own, rows, other)
        fitted = replace(fitted, own_record=False)
    scored = own if other is None else other
    in_sample = first == len(record) or (other is None and not data.holdout)
    found = score_forecasts(
        fitted, training, record, first * (not in_sample), steps, members, generator_of(seed, 1), scored.times
    )
    if scores := found.results.get("forecasts"):
        scores["in_sample"] = in_sample
    yield found
    if forcings_of(own.input_names):
        yield score_simulation(fitted, record, first * (not in_sample), generator_of(seed, 3), scored.times)
    if not compared:
        yield run_freely(fitted, scored, record, generator_of(seed, 2))


def _training(fitted: FittedModel, metrics: Results) -> Results:
    searched = {}
    if "candidates" in metrics:
        from surrogate.model.equations import typeset  # SymPy takes a while to import.

        searched = {"candidates": metrics["candidates"], "equations_mathml": typeset(fitted)}
        searched |= {"named": metrics["named"]} if "named" in metrics else {}
        if meaning := metrics.get("score_meaning"):
            searched["score_meaning"] = meaning[0].lower() + meaning[1:]
    return searched | {
        **{key: metrics.get(key) for key in ("iterations", "converged", "failure", "sigma_q", "sigma_r")},
        **{key: metrics.get(key) or {} for key in ("parameters", "parameter_errors", "obs_errors")},
        "notes": metrics.get("notes", []),
        "one_pass": "online" in metrics,
        "equations": [
            format_equation(left, [Term(**term) for term in terms])
            for left, terms in metrics.get("equations", {}).items()
        ],
    }


def _about(run: Run, metrics: Results) -> str:
    """A search chooses its own parts, which the verdict names."""
    groups = (
        ()
        if "candidates" in metrics and "named" not in metrics
        else ("model", "dynamics", "method", "filter")
    )
    keys = ", ".join(f"{group}={part.name}" for group in groups if (part := getattr(run.settings, group)))
    return f"{subject(run.model)}{f' ({keys})' * bool(keys)}. {extent(run.model, metrics['training_rows'])}"
