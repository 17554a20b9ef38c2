"""What the user should know of the law that was chosen."""

from typing import Any

from surrogate.dynamics.base import Frame
from surrogate.dynamics.library.formulas import describe_terms
from surrogate.dynamics.library.terms import Term
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate


def choice_notes(best: Candidate, tried: list[Candidate], frame: Frame) -> list[str]:
    notes = ["The fit of the chosen candidate ended short of its optimum."] * (best.ending != "converged")
    if rival := _rival(best, tried):
        own, other = _forms(best), _forms(rival)
        gone = describe_terms(best.law, [own[form] for form in own if form not in other], frame)
        new = describe_terms(rival.law, [other[form] for form in other if form not in own], frame)
        notes.append(
            f"The data cannot tell these equations from those without {gone}{f', and with {new}' * bool(new)}."
        )
    return notes


def _forms(candidate: Candidate) -> dict[tuple[Any, ...], Term]:
    return {term.form: term for term in candidate.law.terms}


def _rival(best: Candidate, tried: list[Candidate]) -> Candidate | None:
    """The best of other terms, if it scores about as well as the chosen ones did with the same errors and rows.

    One that only adds terms is no rival, since any term too small to matter can be added.
    """

    def setting(candidate: Candidate) -> tuple[Any, ...]:
        return candidate.rows, candidate.structure, candidate.perfect

    alike = [
        c
        for c in sorted(tried, key=lambda candidate: candidate.score)
        if (c.family, c.objective, c.transforms) == (best.family, best.objective, best.transforms)
        if not (c.is_shrunk or best.is_shrunk) and c.blown_up <= POLICY.max_blown_up
    ]
    own = _forms(best).keys()
    levels = {setting(c): c.score for c in alike if _forms(c).keys() == own}
    gaps = [
        (levels[setting(c)] - c.score, c) for c in alike if setting(c) in levels and own - _forms(c).keys()
    ]
    gap, rival = min(gaps, key=lambda pair: pair[0], default=(POLICY.near, None))
    return rival if abs(gap) < POLICY.near else None
