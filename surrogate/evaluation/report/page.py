"""The report: which figures there are, and the page that holds them."""

from collections.abc import Callable, Iterator
from typing import Any

from surrogate.evaluation.assessment import Assessment, Results
from surrogate.evaluation.report import figures
from surrogate.evaluation.report.drawing import png
from surrogate.evaluation.report.markup import Markup, folded, number, page, picture, table, tag
from surrogate.evaluation.subject import Subject


class Report:
    """``html`` holds all of ``pictures``, which are PNG files by name."""

    def __init__(
        self,
        subject: Subject,
        found: Assessment,
        results: Results,
        history: list[Any],
        title: str,
        about: str,
    ) -> None:
        self.subject, self.found, self.results, self.history = subject, found, results, history
        self.pictures: dict[str, bytes] = {}
        findings = (
            tag(
                "li",
                tag("span", one["grade"], class_=f"grade {one['grade']}"),
                tag("b", one["topic"]),
                tag("span", one["text"]),
            )
            for one in results["verdict"]
        )
        cards = (tag("div", tag("b", value), label, class_="card") for value, label in _headlines(results))
        notes = (tag("p", note) for note in results["notes"])
        self.html = page(
            f"{title}: evaluation",
            tag("header", tag("h1", title), tag("p", about)),
            tag("div", *cards, class_="cards"),
            tag("section", tag("h2", "Verdict"), tag("ul", *findings, class_="verdict"), *notes),
            *self._forecasts(),
            *self._long_term(),
            *self._model(),
        )

    def _figure(self, name: str, draw: Callable[..., None], *arguments: Any) -> Markup:
        self.pictures[name] = png(draw, *arguments)
        return picture(self.pictures[name], name.replace("_", " "))

    def _forecasts(self) -> Iterator[Markup]:
        if skill := self.results.get("skill"):
            yield _section(
                "Forecast skill",
                f"Surrogate and reference start from the same {skill['states']} states. NRMSE is the RMSE "
                "between them over the reference's standard deviation, and reaches one half at the lead π½.",
                self._figure("skill", figures.draw_skill, skill),
            )
        if not (scores := self.results.get("forecasts")):
            return
        label = lead_label(self.subject)
        yield _section(
            "Forecasts, in-sample" if scores["in_sample"] else "Forecasts of data that the fit did not see",
            f"From each of {scores['origins']} origins, {scores['members']} members start from a filter that "
            "has seen nothing later. Their mean is scored against the observations, as are the baselines.",
            self._figure("forecast_error", figures.draw_errors, scores, label),
            table(*overall_errors(scores, label)),
            folded("Scores by variable", _by_variable(scores)),
        )
        if self.found.site_errors:
            yield _section(
                "Where the errors are",
                "The RMSE of one-step forecasts at each site.",
                self._figure("site_error", figures.draw_site_errors, self.found.site_errors),
            )
        checks = [[name, *values.values()] for name, values in scores["innovations"]["variables"].items()]
        head = "variable", "count", "mean", "standard deviation", "autocorrelation"
        yield _section(
            "Are the error bars honest?",
            "Intervals are for observations, so they include their error. Grey lines are single variables.",
            self._figure("calibration", figures.draw_calibration, scores, self.found.innovations, label),
            folded("One-step errors by variable", table("A sound model has 0, 1 and 0.", head, checks)),
        )

    def _long_term(self) -> Iterator[Markup]:
        unit, twin = self.subject.time_unit, "reference" in self.found.runs
        if self.found.runs:
            yield _section(
                "Trajectories",
                "Both from the same state, without noise."
                if twin
                else "One free run with the noise on. It should resemble the data, not follow them.",
                self._figure("hovmoller", figures.draw_runs, self.found.runs),
            )
        if psd := self.results.get("psd"):
            yield _section(
                "Power spectrum",
                "Welch's estimate from free runs with the model error on."
                + " They get the data's observation error and gaps too." * ("data" in psd),
                self._figure("psd", figures.draw_psd, psd, unit),
            )
        if (spectra := self.results.get("lyapunov")) and (own := spectra["surrogate"]):
            rows = [
                [
                    who,
                    one["exponents"][0],
                    sum(one["exponents"]) if one["complete"] else None,
                    one["kaplan_yorke"],
                ]
                for who in ("surrogate", "reference")
                if (one := spectra.get(who))
            ]
            yield _section(
                "Lyapunov spectrum",
                f"{'All' if own['complete'] else 'The leading'} exponents of the dynamics without noise, "
                f"from {own['runs']} runs of {own['steps']} steps, with Jacobians by {own['jacobians']}.",
                self._figure("lyapunov", figures.draw_lyapunov, spectra, unit),
                table("", ("", "largest exponent", "sum", "Kaplan-Yorke dimension"), rows),
            )

    def _model(self) -> Iterator[Markup]:
        training = self.results["training"]
        parts = [tag("pre", equation) for equation in training["equations"]]
        if values := training["parameters"]:
            errors = training["parameter_errors"]
            rows = [[name, number(value, 5), number(errors.get(name), 2)] for name, value in values.items()]
            parts.append(table("", ("parameter", "estimate", "standard error"), rows))
        if parts:
            yield _section("What was learned", "In the units of the data.", *parts)
        if not self.subject.model_error.is_zero:
            yield _section(
                "Model error",
                "Q is the covariance of what one step leaves unexplained. In the units of the data, "
                f"σ_q = {number(training['sigma_q'])}, and the observation error is "
                f"{number(training['sigma_r'])}.",
                self._figure("model_error", figures.draw_model_error, self.subject),
            )
        if len(self.history) > 1 and self.history[-1]:
            yield _section(
                "Learning curve",
                "On the training rows, in standardized units.",
                self._figure("learning", figures.draw_learning, self.history),
            )


def lead_label(subject: Subject) -> str:
    if not subject.time_unit:
        return "lead (steps)"
    unit = f"{subject.time_unit}s"
    return f"lead ({unit if subject.interval == 1 else f'steps of {subject.interval:g} {unit}'})"


def overall_errors(scores: Results, label: str) -> tuple[str, list[str], list[list[Any]]]:
    """The caption, head and rows of a table of all variables together."""
    leads, single = _some_leads(scores), len(scores["cases"]) == 1
    errors = scores["pooled_rmse" if single else "nrmse"]
    rows = [[name, *(errors[who][lead - 1] for lead in leads)] for who, name in scores["labels"].items()]
    caption = "RMSE." if single else "RMSE of all variables, each in its standard deviations."
    return caption, [label, *map(str, leads)], rows


def _some_leads(scores: Results) -> list[int]:
    last = scores["leads"][-1]
    leads = [lead for lead in (1, 2, 3, 6, 12, 24, 50, 100) if lead < last]
    return [*leads[:7], last]


def _by_variable(scores: Results) -> Markup:
    columns = [*scores["rmse"].values(), scores["crps"], scores["coverage"], scores["cases"]]
    rows = [
        [name, lead, *(column[name][lead - 1] for column in columns)]
        for name in scores["cases"]
        for lead in _some_leads(scores)
    ]
    head = "variable", "lead", *scores["labels"].values(), "CRPS", "coverage", "cases"
    return table(
        "RMSE of each model, then the surrogate's CRPS and coverage, in the units of the data.", head, rows
    )


def _headlines(results: Results) -> Iterator[tuple[str, str]]:
    if skill := results.get("skill"):
        value = f"> {skill['lead'][-1]:.3g}" if skill["horizon"] is None else f"{skill['horizon']:.2f}"
        yield value, f"π½, in {skill['unit']}"
    if scores := results.get("forecasts"):
        for who in ("persistence", "linear"):
            if (own := scores["nrmse"]["surrogate"][0]) is not None and (other := scores["nrmse"][who][0]):
                yield (
                    f"{100 * (own / other - 1):+.0f} %".replace("-", "−"),
                    f"one-step RMSE against {scores['labels'][who]}",
                )
        if (share := scores["pooled_coverage"][0]) is not None:
            yield f"{100 * share:.0f} %", "inside the one-step 90 % interval"
    spectra = results.get("lyapunov") or {}
    if "skill" in results and (own := spectra.get("surrogate")):
        theirs = spectra["reference"] if spectra["comparable"] else None
        yield (
            number(own["exponents"][0]),
            "largest exponent" + (f" (reference {number(theirs['exponents'][0])})" if theirs else ""),
        )
        if own["kaplan_yorke"] is not None:
            yield (
                number(own["kaplan_yorke"]),
                "Kaplan-Yorke dimension"
                + (f" (reference {number(theirs['kaplan_yorke'])})" if theirs else ""),
            )
    if run := results.get("stability"):
        yield "stable" if run["stable"] else "unstable", f"over {run['steps']} free steps"


def _section(title: str, explanation: str, *children: Markup) -> Markup:
    return tag("section", tag("h2", title), tag("p", explanation), *children)
