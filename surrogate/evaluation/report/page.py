"""The report: which figures a run has, and the page that ``report.html.jinja`` makes of them."""

import base64
from collections.abc import Iterator
from typing import Any

import jinja2

from surrogate.evaluation.assessment import Assessment, Results
from surrogate.evaluation.report import figures, tables
from surrogate.evaluation.report.drawing import png
from surrogate.model.fitted import FittedModel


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
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True
        )
        templates.filters.update(number=tables.number, base64=lambda data: base64.b64encode(data).decode())
        self.html = templates.get_template("report.html.jinja").render(
            results,
            headlines=tables.headlines(results),
            title=title,
            about=about,
            pictures=self.pictures,
            tables=tables,
            lead_label=lead_label(fitted),
        )


def _figures(
    fitted: FittedModel, found: Assessment, results: Results, history: list[Any]
) -> Iterator[tuple[Any, ...]]:
    """Each one's name, the function that draws it, and that function's arguments."""
    if skill := results.get("skill"):
        yield "skill", figures.draw_skill, skill
    if scores := results.get("forecasts"):
        yield "forecast_error", figures.draw_errors, scores, lead_label(fitted)
        yield "calibration", figures.draw_calibration, scores, found.innovations, lead_label(fitted)
    if found.site_errors:
        yield "site_error", figures.draw_site_errors, found.site_errors
    if found.runs:
        yield "hovmoller", figures.draw_runs, found.runs
    if psd := results.get("psd"):
        yield "psd", figures.draw_psd, psd, fitted.time_unit
    if (spectra := results.get("lyapunov")) and spectra["surrogate"]:
        yield "lyapunov", figures.draw_lyapunov, spectra, fitted.time_unit
    if not fitted.space.variable_error.is_zero:
        yield "model_error", figures.draw_model_error, fitted
    if len(history) > 1 and history[-1]:
        yield "learning", figures.draw_learning, history


def lead_label(fitted: FittedModel) -> str:
    if not fitted.time_unit:
        return "lead (steps)"
    unit = f"{fitted.time_unit}s"
    return f"lead ({unit if fitted.interval == 1 else f'steps of {fitted.interval:g} {unit}'})"
