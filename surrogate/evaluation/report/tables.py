"""The numbers that the report and the terminal show, from what ``evaluation.json`` holds."""

from collections.abc import Iterator
from typing import Any

from surrogate.evaluation.assessment import Results

Table = tuple[str, list[str], list[list[Any]]]
"""Caption, head and rows."""
LISTED_EXPONENTS = 3


def number(value: Any, digits: int = 3) -> str:
    if isinstance(value, list):
        return ", ".join(number(part, digits) for part in value[:8]) + ", …" * (len(value) > 8)
    if not isinstance(value, float):
        return "–" if value is None else str(value)
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e6 else f"{value:#.{digits}g}".rstrip(".")


def overall_errors(scores: Results, label: str) -> Table:
    """Of all variables together, for the surrogate and each baseline. ``label`` names the leads."""
    leads, single = _some_leads(scores), len(scores["cases"]) == 1
    errors = scores["pooled_rmse" if single else "nrmse"]
    rows = [[name, *(errors[who][lead - 1] for lead in leads)] for who, name in scores["labels"].items()]
    caption = "RMSE." if single else "RMSE of all variables, each in its standard deviations."
    return caption, [label, *map(str, leads)], rows


def errors_by_area(scores: Results, label: str) -> Table:
    leads, errors = _some_leads(scores), scores["area_weighted_rmse"]
    rows = [
        [f"{field}, {name}", *(errors[who][field][lead - 1] for lead in leads)]
        for field in scores["cases"]
        for who, name in scores["labels"].items()
    ]
    return "RMSE, with each cell weighted by its area.", [label, *map(str, leads)], rows


def _some_leads(scores: Results) -> list[int]:
    last = scores["leads"][-1]
    leads = [lead for lead in (1, 2, 3, 6, 12, 24, 50, 100) if lead < last]
    return [*leads[:7], last]


def errors_by_variable(scores: Results) -> Table:
    columns = [*scores["rmse"].values(), scores["crps"], scores["coverage"], scores["cases"]]
    rows = [
        [name, lead, *(column[name][lead - 1] for column in columns)]
        for name in scores["cases"]
        for lead in _some_leads(scores)
    ]
    head = ["variable", "lead", *scores["labels"].values(), "CRPS", "coverage", "cases"]
    return "RMSE of each model, then the surrogate's CRPS and coverage, in the units of the data.", head, rows


def innovations(scores: Results) -> Table:
    rows = [[name, *values.values()] for name, values in scores["innovations"]["variables"].items()]
    head = ["variable", "count", "mean", "standard deviation", "autocorrelation"]
    return "A sound model has 0, 1 and 0.", head, rows


def lyapunov(spectra: Results) -> Table:
    rows = [
        [who, values[:LISTED_EXPONENTS], sum(values) if one["complete"] else None, one["kaplan_yorke"]]
        for who in ("surrogate", "reference")
        if (one := spectra.get(who)) and (values := one["exponents"])
    ]
    return "", ["", "largest exponents", "sum of all", "Kaplan-Yorke dimension"], rows


def obs_errors(errors: Results) -> Table:
    answers = {True: "yes", False: "no", None: "not tested"}
    rows = [[name, one["std"], answers[one["determined"]]] for name, one in errors.items()]
    return "Observation errors.", ["variable", "standard deviation", "determined by the data"], rows


def candidates(tried: list[Results]) -> Table:
    rows = [
        [one["candidate"], number(one["score"], 5), number(one["seconds"], 2), one["outcome"]]
        for one in tried
    ]
    return "", ["candidate", "score", "seconds", "outcome"], rows


def parameters(training: Results) -> Table:
    values, errors = training["parameters"], training["parameter_errors"]
    rows = [[name, number(value, 5), number(errors.get(name), 2)] for name, value in values.items()]
    return "", ["parameter", "estimate", "standard error"], rows


def headlines(results: Results) -> Iterator[tuple[str, str]]:
    """The few figures that stand above the verdict, each with its label."""
    if skill := results.get("skill"):
        value = f"> {skill['lead'][-1]:.3g}" if skill["horizon"] is None else f"{skill['horizon']:.2f}"
        yield value, f"π½, in {skill['unit']}"
    if scores := results.get("forecasts"):
        for who in ("persistence", "linear"):
            if (own := scores["nrmse"]["surrogate"][0]) is not None and (other := scores["nrmse"][who][0]):
                change = f"{100 * (own / other - 1):+.0f} %".replace("-", "−")
                yield change, f"one-step RMSE against {scores['labels'][who]}"
        if (share := scores["pooled_coverage"][0]) is not None:
            yield f"{100 * share:.0f} %", "inside the one-step 90 % interval"
    spectra = results.get("lyapunov") or {}
    if "skill" in results and (own := spectra.get("surrogate")):
        theirs = spectra["reference"] if spectra["comparable"] else None
        beside = f" (reference {number(theirs['exponents'][0])})" if theirs else ""
        yield number(own["exponents"][0]), f"largest exponent{beside}"
        if own["kaplan_yorke"] is not None:
            beside = f" (reference {number(theirs['kaplan_yorke'])})" if theirs else ""
            yield number(own["kaplan_yorke"]), f"Kaplan-Yorke dimension{beside}"
    if run := results.get("stability"):
        yield "stable" if run["stable"] else "unstable", f"over {run['steps']} free steps"
