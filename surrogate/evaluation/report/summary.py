"""A model in a few lines: what ``print(model)`` says, and what a notebook shows."""

from collections.abc import Sequence
from dataclasses import dataclass

from surrogate.dynamics.terms import Term, format_equation
from surrogate.errors import SurrogateError
from surrogate.evaluation.full import full_metrics
from surrogate.evaluation.report.tables import Table, errors, number, parameters
from surrogate.evaluation.report.templates import render
from surrogate.model.fitted import FittedModel
from surrogate.runs.run import Run

SHOWN = 12
"""Of names, equations or a table's rows."""


@dataclass(frozen=True)
class Summary:
    """Of the model that makes a run's forecasts, which is ``model.full`` where the search added to it."""

    fitted: FittedModel
    title: str
    about: str
    equations: Sequence[str] = ()
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, run: Run) -> "Summary":
        fitted, title = run.model.full or run.model, subject(run.model)
        try:
            metrics = run.metrics()
        except (SurrogateError, OSError) as error:  # Its folder is gone, and the model works without.
            return cls(fitted, title, str(error))
        tried = metrics.get("candidates")
        kind = (
            f"Found by the search: {tried[0]['candidate']}"
            if tried
            else f"dynamics={run.settings.dynamics.name}"
        )
        about = f"{kind}. {extent(fitted, metrics['training_rows'])}"
        if fitted is not run.model:
            metrics = full_metrics(metrics)
        notes = [*filter(None, [metrics.get("failure")]), *metrics.get("notes", [])]
        if not (metrics["converged"] or "online" in metrics or "windows" in metrics):
            notes.insert(0, "The fit ended before it had converged.")
        if fitted is not run.model:
            notes.append(
                "This is model.full, which makes the forecasts. step, Q and exports lack its additions."
            )
        equations = [
            format_equation(left, [Term(**term) for term in terms])
            for left, terms in metrics.get("equations", {}).items()
        ]
        if len(equations) > SHOWN:
            notes.append(f"These are {SHOWN} of {len(equations)} equations. model.terms has all.")
        listed = [parameters(metrics)] if metrics.get("parameters") else []
        return cls(fitted, title, about, equations[:SHOWN], [*listed, errors(fitted, metrics)], notes)

    def text(self) -> str:
        parts = [[self.title, self.about], self.equations, *map(_aligned, self.tables), self.notes]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def html(self) -> str:
        from surrogate.model.equations import typeset  # SymPy takes a while to import.

        mathml = typeset(self.fitted)[:SHOWN] if self.equations else []
        return render("summary.html.jinja", summary=self, mathml=mathml, rows=SHOWN)


def extent(fitted: FittedModel, rows: int) -> str:
    step = f"{fitted.interval:g} {fitted.time_unit}{'s' * (bool(fitted.time_unit) and fitted.interval != 1)}"
    return f"Fitted to {rows} rows, with a step of {step.strip()}."


def subject(fitted: FittedModel) -> str:
    layout, inputs = fitted.observed_layout, fitted.blueprint.input_names
    grid = f" on {' × '.join(map(str, layout.grid.shape))} cells" if layout.grid else ""
    return f"Model of {_listed(layout.fields)}{grid}" + f", driven by {_listed(inputs)}" * bool(inputs)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:SHOWN]) + f" and {len(names) - SHOWN} more" * (len(names) > SHOWN)


def _aligned(table: Table) -> list[str]:
    _, head, rows = table
    cells = [head, *([number(cell) for cell in row] for row in rows[:SHOWN])]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells]
    return lines + ["…"] * (len(rows) > SHOWN)
