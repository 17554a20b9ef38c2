"""From the best candidate with additions to ``model.full``, and its place beside the plain model."""

from dataclasses import replace
from typing import Any

import numpy as np

from surrogate.evaluation.assessment import plain as plain_json
from surrogate.learning.compiled.uncertainty import weight_covariance
from surrogate.learning.learner import Learner, Progress
from surrogate.model.problem import Problem
from surrogate.runs.run import Fit
from surrogate.selection.additions.extension import Extension
from surrogate.selection.candidates import Candidate, choose
from surrogate.selection.omissions import omission_covariance
from surrogate.selection.outcome import Chosen, choice_notes

Row = dict[str, Any]


def adopt_full(
    extension: Extension, candidates: list[Candidate], progress: Progress
) -> tuple[Problem, Learner]:
    """The problem with the best of the ``candidates``, which has this form, and a learner that is done with it."""
    best, estimator = choose(candidates), extension.estimator
    problem = extension.problem_with(extension.model(best.law, best.structure), best.parameters)
    with np.errstate(all="ignore"):
        covariance = weight_covariance(estimator.newton(best))
        omitted = omission_covariance(estimator, best, problem.settings.dynamics["degree"])
    results = {
        "description": best.description,
        "notes": choice_notes(problem, [c for c in candidates if c.form == best.form], best),
    }
    return problem, Chosen(problem, progress, covariance, omitted, results)


def entered(table: list[Row], own: Row, gain: float, defeat: str) -> list[Row]:
    """The ``table`` with a candidate that scores ``gain`` over its first. ``defeat`` is said of the one that loses."""
    rows = table[0]["rows"]
    own = table[0] | own | {"score": gain, "outcome": defeat, "seconds": round(own["seconds"], 3)}
    if gain <= 0:
        below = (i for i, row in enumerate(table) if row["rows"] != rows or not row["score"] >= gain)
        place = next(below, len(table))
        return [*table[:place], own, *table[place:]]
    table = [own, table[0] | {"outcome": defeat}, *table[1:]]
    return [row | {"score": row["score"] - gain * (row["rows"] == rows)} for row in table]


def joined(plain: Fit, full: Fit | None, table: list[Row]) -> Fit:
    """The run with ``plain``'s model, ``full``'s states and forecasts, and this ``table`` of candidates."""
    own = plain.results["candidates"][0]
    [row, *_] = (
        row for row in table if all(row[key] == own[key] for key in ("candidate", "seconds", "rows"))
    )
    if full is None:
        table[0]["outcome"], row["outcome"] = "its filter lost the state", own["outcome"]
        return replace(plain, results=plain.results | plain_json({"candidates": table}))
    table[0]["outcome"], row["outcome"] = "chosen, as model.full", "the best without additions"
    inner = {key: value for key, value in full.results.items() if key != "history"}
    inner["inputs"] = full.model.blueprint.input_names
    return replace(
        plain,
        model=replace(plain.model, full=full.model),
        posterior=full.posterior,
        results=plain.results | plain_json({"candidates": table}) | {"full": inner},
    )
