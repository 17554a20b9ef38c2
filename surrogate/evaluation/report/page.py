"""The report: which figures a run has, and the page that ``report.html.jinja`` makes of them."""

from collections.abc import Iterator
from typing import Any

from surrogate.evaluation.assessment import Assessment, Results
from surrogate.evaluation.report import figures, tables, trajectories
from surrogate.evaluation.report.animation import animate_forecast
from surrogate.evaluation.report.drawing import png
from surrogate.evaluation.report.templates import render
from surrogate.evaluation.scores.lyapunov import is_chaotic
from surrogate.model.fitted import FittedModel

MIN_FREQUENCIES = 10


class Report:
    """One page that needs no other file.

    Args:
        fitted: The model that was evaluated.
        found: The arrays behind the figures.
        results: What ``evaluation.json`` holds.
        history: The learner's figures at each iteration.
        title: The heading.
        about: The line below it.

    Attributes:
        pictures: PNG files by name.
        html: The page, with the pictures inside it.
    """

    def __init__(
        self,
        fitted: FittedModel,
        found: Assessment,
        results: Results,
        history: list[Any],
        title: str,
        about: str,
    ) -> None:
        self.pictures = {name: png(*drawing) for name, *drawing in _figures(fitted, found, results, history)}
        self.html = render(
            "report.html.jinja",
            **results,
            headlines=tables.headlines(results),
            title=title,
            about=about,
            pictures=self.pictures,
            animation=None if found.examples is None else animate_forecast(found.examples),
            errors=tables.errors(fitted, results["training"]),
            has_exponents=bool(_exponents(results)),
            lead_label=lead_label(fitted),
            is_map=(grid := fitted.observed_layout.grid) is not None and len(grid.shape) == 2,
        )


def _figures(
    fitted: FittedModel, found: Assessment, results: Results, history: list[Any]
) -> Iterator[tuple[Any, ...]]:
    """Of those that say something about this run: the name, the function that draws it, and its arguments."""
    label, zone = lead_label(fitted), fitted.observed_layout.timezone
    if found.reconstruction:
        yield "reconstruction", trajectories.draw_reconstruction, found.reconstruction, zone
    if skill := results.get("skill"):
        yield "skill", figures.draw_skill, skill
    if scores := results.get("forecasts"):
        yield "forecast_examples", trajectories.draw_forecasts, found.examples, label, zone
        if len(scores["leads"]) > 1:
            yield "forecast_error", figures.draw_errors, scores, label
        if scores["innovations"]["count"] >= figures.MIN_CASES:
            yield "calibration", figures.draw_calibration, scores, found.innovations, label
    if found.site_errors:
        yield "site_error", figures.draw_site_errors, found.site_errors
    # Where inputs drive the record, a free run and its portrait mostly show those inputs.
    if runs := found.simulation or found.runs:
        yield "hovmoller", trajectories.draw_runs, runs, zone
    if not found.simulation and (planes := trajectories.phase_planes(found.portraits)):
        yield "phase_portrait", trajectories.draw_portraits, planes
    if (psd := results.get("psd")) and len(psd["frequency"]) >= MIN_FREQUENCIES:
        yield "psd", figures.draw_psd, psd, fitted.time_unit
    if len(_exponents(results)) > (1 if skill else tables.LISTED_EXPONENTS):
        yield "lyapunov", figures.draw_lyapunov, results["lyapunov"], fitted.time_unit
    std, correlation = figures.model_error_structure(fitted)
    if std is not None or correlation is not None:
        yield "model_error", figures.draw_model_error, fitted.state_layout, std, correlation
    # The rounds of a search are of different models, so they make no curve.
    if (
        len(history) > 2
        and history[-1]
        and ("candidates" not in results["training"] or "named" in results["training"])
    ):
        yield "learning", figures.draw_learning, history


def _exponents(results: Results) -> list[float]:
    """The surrogate's Lyapunov exponents, if they show chaos or there is a reference to hold them against."""
    spectra = results.get("lyapunov", {})
    own = spectra.get("surrogate")
    return own["exponents"] if own and (spectra.get("comparable") or is_chaotic(own)) else []


def lead_label(fitted: FittedModel) -> str:
    if not fitted.time_unit:
        return "lead (steps)"
    unit = f"{fitted.time_unit}s"
    return f"lead ({unit if fitted.interval == 1 else f'steps of {fitted.interval:g} {unit}'})"
