"""From the chosen candidate to a model of all columns, with what the user should know of the choice."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate.assimilation.compiled.lanes import Array
from surrogate.dynamics.library.formulas import describe_terms
from surrogate.dynamics.library.terms import Factor, Term
from surrogate.learning.compiled.newton import LOG_FLOOR
from surrogate.learning.compiled.uncertainty import weight_covariance
from surrogate.learning.coordinates import Coordinates
from surrogate.learning.learner import Learner, Progress
from surrogate.model.problem import Problem
from surrogate.model.settings import Part
from surrogate.selection.candidates import MAX_BLOWN_UP, Candidate, choose, standing
from surrogate.selection.columns import Columns
from surrogate.selection.estimator import Estimator
from surrogate.selection.omissions import omission_covariance
from surrogate.statespace.covariances.base import Covariance

INDISTINCT = 2.0
"""The data cannot tell two sets of terms apart if their scores are within this."""
SCARCE_STEP, SCARCE_ERROR = 2.0, 0.25
"""For a variable with few values: the variances of its random walk and its readings, in units of their own."""


class Chosen(Learner):
    """The outcome of a search, in the place of a learner."""

    stationary = True

    def __init__(
        self,
        problem: Problem,
        progress: Progress,
        covariance: Array,
        omitted: Array | None,
        results: dict[str, Any],
    ) -> None:
        model = problem.model
        super().__init__(
            model.space, model.estep(problem.training), problem.settings.seed, progress.iteration
        )
        self.progress, self._covariance, self._results = progress, covariance, results
        self._omitted = omitted

    def iterate(self) -> dict[str, float]:
        return self.progress.history[-1]

    def weight_covariance(self) -> Tensor | None:
        return torch.from_numpy(self._covariance) if len(self._covariance) else None

    def omission_covariance(self) -> Tensor | None:
        return None if self._omitted is None else torch.from_numpy(self._omitted)

    def results(self) -> dict[str, Any]:
        return self._results


def adopt(
    first: Problem, estimator: Estimator, columns: Columns, candidates: list[Candidate], progress: Progress
) -> tuple[Problem, Learner]:
    """The problem with the best of the ``candidates`` as its model, and a learner that is done with it."""
    best = choose(candidates)
    with np.errstate(all="ignore"):
        newton = estimator.newton(best)
        covariances = (
            weight_covariance(newton),
            omission_covariance(estimator, best, first.settings.dynamics["degree"]),
        )
    complete, mapping = _with_dependents(best, columns)
    dependent = {"structure": "full"} if columns.dependent else {}
    problem = first.varied(
        dynamics=Part(
            first.settings.dynamics,
            law=complete.law.to_plain(),
            integrator=best.law.integrator,
            substeps=best.law.substeps,
        ),
        model_error=replace(first.settings.model_error, **{"structure": best.structure} | dependent),  # type: ignore[arg-type]
        obs_error=replace(first.settings.obs_error, **dependent),  # type: ignore[arg-type]
    )
    model, errors = problem.model, newton.current.model
    model.blueprint = replace(model.blueprint, compiled=not columns.dependent)
    Coordinates(model.space.dynamics).set(torch.from_numpy(complete.weights))
    q, r = _errors_of_all(errors.model_error, np.diag(errors.obs_variances), columns)
    for error, matrix, parameters in (
        (model.space.model_error, q, best.model_error),
        (model.space.obs_error, r, best.obs_error),
    ):
        if len(columns.modelled) < columns.size:
            _assign(error, matrix)
        else:
            Coordinates(error).set(torch.from_numpy(parameters))
    results = {
        "candidates": candidate_table(candidates, best),
        "kept_linear": best.law.is_linear,
        "notes": _column_notes(columns, model.state_layout.names) + choice_notes(problem, candidates, best),
    }
    covariance, omitted = (mapping @ matrix @ mapping.T for matrix in covariances)
    return problem, Chosen(problem, progress, covariance, omitted, results)


def _with_dependents(best: Candidate, columns: Columns) -> tuple[Candidate, Array]:
    """With equations for the dependent columns, and the (weight, weight of ``best``) matrix that gives its weights.

    Each follows its parts, and is drawn back to them, so that rounding cannot add up.
    """
    identity, count = np.eye(len(best.weights)), len(best.coefficients)
    rows, known = dict(zip(best.law.terms, identity, strict=False)), list(best.law.known)
    for i, dependence in columns.dependent.items():
        for term, row in zip(best.law.terms, identity, strict=False):
            if share := dependence.weights[term.equation]:
                rows[Term(i, term.factors)] = rows.get(Term(i, term.factors), 0) + share * row
        pulls = {j: share for j, share in enumerate(dependence.weights.tolist()) if share} | {i: -1.0}
        known += [(Term(i, (Factor("power", j),)), share) for j, share in pulls.items()]
        known.append((Term(i, ()), float(dependence.constant)))
    mapping = np.vstack([*rows.values(), identity[count:]])
    complete = best.with_law(terms=tuple(rows), known=tuple(known))
    return replace(complete, coefficients=(mapping @ best.weights)[: len(rows)]), mapping


def _errors_of_all(q: Array, r: Array, columns: Columns) -> tuple[Array, Array]:
    """A dependent column has the errors of its parts. A scarce one gets wide ones, as nothing tells otherwise."""
    sources, own = np.zeros((columns.size, columns.size)), np.zeros((2, columns.size))
    sources[columns.modelled, columns.modelled] = 1
    for i, dependence in columns.dependent.items():
        sources[i], own[:, i] = dependence.weights, (np.exp(LOG_FLOOR), max(dependence.variance, 1e-8))
    own[:, list(columns.scarce)] = [[SCARCE_STEP], [SCARCE_ERROR]]
    return sources @ q @ sources.T + np.diag(own[0]), sources @ r @ sources.T + np.diag(own[1])


def _assign(error: Covariance, matrix: Array) -> None:
    error.maximize(torch.from_numpy(matrix if error.is_matrix else matrix.diagonal().copy()), 1)


def candidate_table(candidates: list[Candidate], best: Candidate) -> list[dict[str, Any]]:
    """Best first. Scores are relative to the best on the same rows."""
    tops = {
        rows: choose([c for c in candidates if c.rows == rows]).score for rows in {c.rows for c in candidates}
    }

    def outcome(candidate: Candidate) -> str:
        if candidate is best:
            return "chosen"
        if candidate.blown_up > best.blown_up and candidate.score > tops[candidate.rows]:
            return f"{candidate.blown_up:.0%} of its free runs blew up"
        if candidate.ending == "outrun":
            return "dropped early, as it could not catch up"
        if candidate.rows < best.rows:
            return "tried on a part of the record"
        return "no better than a simpler one" if candidate.score >= best.score else "lower score"

    return [
        {
            "candidate": c.description,
            "score": c.score - tops[c.rows],
            "seconds": round(c.seconds, 3),
            "outcome": outcome(c),
            **settings_of(c),
            "rows": c.rows,
        }
        for c in sorted(candidates, key=lambda c: (c is best, standing(c)), reverse=True)
    ]


def settings_of(candidate: Candidate) -> dict[str, Any]:
    """Its columns in the table of candidates."""
    return {
        "family": candidate.family,
        "terms": len(candidate.law.terms),
        "integrator": candidate.law.integrator,
        "substeps": candidate.law.substeps,
        "model_error": "near zero" if candidate.perfect else candidate.structure,
    }


def _column_notes(columns: Columns, names: list[str]) -> list[str]:
    return [
        *(
            f"{names[i]} follows from {' and '.join(names[j] for j in np.flatnonzero(dependence.weights))}, so it "
            "holds no information of its own. Its equation and its errors are theirs, combined."
            for i, dependence in columns.dependent.items()
        ),
        *(
            f"{names[i]} is poorly known: it has {count} value{'s' * (count != 1)} in the training rows. It is taken "
            "as a random walk with wide errors. For a law of its own, lower data.holdout or give more values."
            for i, count in columns.scarce.items()
        ),
    ]


def choice_notes(problem: Problem, candidates: list[Candidate], best: Candidate) -> list[str]:
    notes = []
    if best.blown_up:
        worst = best.blown_up > MAX_BLOWN_UP
        notes.append(
            f"{best.blown_up:.0%} of the chosen model's long free runs blow up, "
            + ("as do those of every other candidate" if worst else "but no stable one fits nearly as well")
            + ". Trust short forecasts only."
        )
    if best.relative:
        notes.append(
            "The observation errors grow with the readings. The equations were fitted accordingly, but R is their "
            "mean, so bands are too wide for small values and too narrow for large. If all are positive, try "
            "data.log=true."
        )
    if best.ending != "converged":
        notes.append("The fit of the chosen candidate ended short of its optimum.")
    if rival := _rival(candidates, best):
        frame, (own, other) = problem.model.blueprint.frame, (_forms(one) for one in (best, rival))
        gone = describe_terms(best.law, [own[form] for form in own if form not in other], frame)
        new = describe_terms(rival.law, [other[form] for form in other if form not in own], frame)
        notes.append(
            f"The data cannot tell these equations from those without {gone}"
            + f", and with {new}" * bool(new)
            + "."
        )
    return notes


def _forms(candidate: Candidate) -> dict[tuple[Any, ...], Term]:
    return {term.form: term for term in candidate.law.terms}


def _rival(candidates: list[Candidate], best: Candidate) -> Candidate | None:
    """The best of other terms, if it scores about as well as the chosen ones did with the same errors and rows.

    One that only adds terms is no rival, since any term too small to matter can be added.
    """

    def setting(candidate: Candidate) -> tuple[Any, ...]:
        return candidate.rows, candidate.structure, candidate.perfect, candidate.relative

    selected = [c for c in candidates if not (c.is_shrunk or best.is_shrunk) and c.blown_up <= MAX_BLOWN_UP]
    own, selected = _forms(best).keys(), sorted(selected, key=lambda candidate: candidate.score)
    levels = {setting(c): c.score for c in selected if _forms(c).keys() == own}
    gaps = [
        (levels[setting(c)] - c.score, c) for c in selected if setting(c) in levels and own - _forms(c).keys()
    ]
    gap, rival = min(gaps, key=lambda pair: pair[0], default=(INDISTINCT, None))
    return rival if -INDISTINCT < gap < INDISTINCT else None
