"""The numbers that the report and the terminal show, from what ``evaluation.json`` holds."""

from collections.abc import Iterator
from typing import Any

import torch

from surrogate.evaluation.assessment import Results
from surrogate.model.fitted import FittedModel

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
    caption = (
        "RMSE, in the units of the data."
        if single
        else "RMSE of all variables, each in its standard deviations."
    )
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
        [who, _leading(one), sum(one["exponents"]) if one["complete"] else None, one["kaplan_yorke"]]
        for who in ("surrogate", "reference")
        if (one := spectra.get(who))
    ]
    return "", ["", "largest exponents", "sum of all", "Kaplan-Yorke dimension"], rows


def _leading(spectrum: Results) -> list[str]:
    values = spectrum["exponents"][:LISTED_EXPONENTS]
    errors = [f"\u00a0±\u00a0{number(error, 2)}" for error in spectrum["errors"] or []] or [""] * len(values)
    return [number(value) + error for value, error in zip(values, errors, strict=False)]


def errors(fitted: FittedModel, training: Results) -> Table:
    """The sizes of R and Q: for each variable of a table, or for a whole grid."""
    caption = "Standard deviations of the observation error R, and of the model error Q over one step."
    if fitted.observed_scaling.has_log:
        caption += " For variables under data.log, they are those of the logarithm."
    head = ["variable", "observation error", "model error"]
    if not (readings := training.get("obs_errors")):
        name, *others = dict.fromkeys([*fitted.observed_layout.fields, *fitted.state_layout.fields])
        name = "all, as a root mean square" if others else name
        return caption, head, [[name, training["sigma_r"], training["sigma_q"]]]
    stds = fitted.space.variable_error.variances().detach().sqrt()
    if "states" in fitted.blueprint.additions:
        stds = _one_step_later(fitted, stds)
        caption += " The model error is the new part of a disturbance that persists from step to step."
    stds = stds.cpu() * fitted.state_scaling.scale
    of_model = dict(zip(fitted.state_layout.names, stds.tolist(), strict=True))
    of_readings = {
        name: number(one["std"]) + " (not determined)" * (one["determined"] is False)
        for name, one in readings.items()
    }
    names = of_readings | {name: std for name, std in of_model.items() if std}
    return caption, head, [[name, of_readings.get(name), of_model.get(name)] for name in names]


@torch.no_grad()
def _one_step_later(fitted: FittedModel, stds: torch.Tensor) -> torch.Tensor:
    """What errors of these (state,) sizes do to the observed variables, where Q acts on entries without units."""
    inputs = stds.new_zeros(2 * len(fitted.blueprint.input_names))
    moved = fitted.dynamics(stds.diag(), inputs) - fitted.dynamics(torch.zeros_like(stds), inputs)
    moved[:, fitted.observed_layout.size :] = 0
    return moved.norm(dim=0)


def candidates(tried: list[Results]) -> Table:
    rows = [
        [one["candidate"], _tenths(one["score"]), number(one["seconds"], 2), one["outcome"]] for one in tried
    ]
    return "", ["candidate", "score", "seconds", "outcome"], rows


def _tenths(value: float | None) -> str:
    return number(value) if value is None or abs(value) >= 1e6 else f"{value:z.1f}"


def parameters(training: Results) -> Table:
    values, errors = training["parameters"], training.get("parameter_errors", {})
    rows = [[name, number(value, 5), number(errors.get(name), 2)] for name, value in values.items()]
    return "", ["parameter", "estimate", "standard error"], rows


def headlines(results: Results) -> Iterator[tuple[str, str]]:
    """The few figures that stand above the verdict, each with its label."""
    if skill := results.get("skill"):
        value = f"> {skill['lead'][-1]:.3g}" if skill["horizon"] is None else f"{skill['horizon']:.2f}"
        yield value, f"forecast horizon π½, in {skill['unit']}"
    if scores := results.get("forecasts"):
        first = {who: by_lead[0] for who, by_lead in scores["nrmse"].items()}
        own, others = first.pop("surrogate"), {who: error for who, error in first.items() if error}
        if own is not None and others:
            best = min(others, key=others.__getitem__)
            change = f"{100 * (own / others[best] - 1):+z.0f} %".replace("-", "−")
            yield change, f"one-step RMSE against the best baseline, {scores['labels'][best]}"
        if (share := scores["pooled_coverage"][0]) is not None:
            yield f"{100 * share:.0f} %", "inside the one-step 90 % interval"
    if (run := results.get("simulation")) and run["stable"] and len(run["rmse"]) == 1:
        ((name, error),) = run["rmse"].items()
        yield number(error), f"RMSE of {name}, simulated from the inputs alone"
    spectra = results.get("lyapunov") or {}
    if "skill" in results and (own := spectra.get("surrogate")):
        theirs = spectra["reference"] if spectra["comparable"] else None
        beside = f" (reference {number(theirs['exponents'][0])})" if theirs else ""
        yield number(own["exponents"][0]), f"largest Lyapunov exponent{beside}"
        if own["kaplan_yorke"] is not None:
            beside = f" (reference {number(theirs['kaplan_yorke'])})" if theirs else ""
            yield number(own["kaplan_yorke"]), f"Kaplan-Yorke dimension{beside}"
    if run := results.get("stability"):
        yield "stable" if run["stable"] else "unstable", f"over {run['steps']} free steps"
