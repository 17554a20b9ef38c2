"""A candidate for the model of a table: its law, its errors, and how it fared."""

import math
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from surrogate.assimilation.compiled.lanes import Array
from surrogate.dynamics.library.terms import Law, Term
from surrogate.selection.forms import PLAIN, Form

SPARSE, LINEAR, SMOOTH, COUPLED = "selected terms", "linear", "smooth", "selected, and weak couplings"


@dataclass(frozen=True, eq=False)
class Candidate:
    """Its parameters are a start until it has a ``score``."""

    family: str
    law: Law
    coefficients: Array
    structure: str
    """Of Q."""
    model_error: Array
    """The learned parameters of Q, as ``obs_error`` has those of R."""
    obs_error: Array
    perfect: bool = False
    """Whether Q is held near zero."""
    relative: float = 0.0
    """Above zero, the variance of each reading's error follows its square plus this share of the mean square."""
    precisions: dict[str, float] | None = None
    """Of the groups of terms that are shrunk by the evidence. None where terms are selected instead."""
    selected: int = 0
    """How many of the first terms were selected, and so are not shrunk with the rest."""
    rows: int = 0
    """On how many it was fitted. Scores compare only on the same."""
    log_likelihood: float = -math.inf
    score: float = -math.inf
    """The log-evidence: by Laplace's approximation for shrunk terms, and by their costs for all else."""
    ending: str = "untried"
    blown_up: float = 0.0
    """The share of its free runs."""
    seconds: float = 0.0
    form: Form = PLAIN

    @property
    def parameters(self) -> Array:
        return np.concatenate([self.weights, self.model_error, self.obs_error])

    @property
    def weights(self) -> Array:
        return np.pad(self.coefficients, (0, len(self.law.inner)))

    @property
    def values(self) -> dict[Term, float]:
        return dict(zip(self.law.terms, self.coefficients.tolist(), strict=True))

    @property
    def is_shrunk(self) -> bool:
        return self.precisions is not None

    @property
    def description(self) -> str:
        law = self.law
        terms = f"{len(law.terms)} term{'s' * (len(law.terms) != 1)}"
        kinds = ", ".join(dict.fromkeys(f.kind for f in law.factors if f.kind != "power"))
        family = f"{self.family}, {terms}" if self.is_shrunk else terms + f" with {kinds}" * bool(kinds)
        steps = law.integrator + f" × {law.substeps}" * (law.substeps > 1)
        steps += ", inputs held" * (law.inputs == "held")
        family = f"{self.form.description}: {family}" if self.form != PLAIN else family
        return (
            f"{family}; {steps}; Q {'near zero' if self.perfect else self.structure}"
            + "; relative errors" * bool(self.relative)
        )

    def with_terms(self, family: str, values: dict[Term, float]) -> "Candidate":
        """A start from this one's errors, for other terms with these coefficients."""
        terms = sorted(values, key=lambda term: (term.equation, len(term.factors), term.factors))
        coefficients = np.array([values[term] for term in terms])
        precisions = None if family == SPARSE else self.precisions or {}
        return replace(
            self.with_law(terms=tuple(terms)),
            family=family,
            coefficients=coefficients,
            precisions=precisions,
            selected=0,
        )

    def with_law(self, **changes: Any) -> "Candidate":
        return replace(self, law=replace(self.law, **changes))

    def to_plain(self) -> dict[str, Any]:
        plain: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(self)} | {
            "law": self.law.to_plain(),
            "form": asdict(self.form),
        }
        return plain | {name: plain[name].tolist() for name in _ARRAYS}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Candidate":
        rebuilt: dict[str, Any] = {name: np.array(plain[name], np.float64) for name in _ARRAYS}
        rebuilt["law"] = Law.from_plain(plain["law"])
        rebuilt["form"] = Form(**plain.get("form", {}))
        return cls(**plain | rebuilt)


_ARRAYS = ("coefficients", "model_error", "obs_error")
MARGIN = 0.5
"""A score must be so much higher than that of a simpler candidate to count as better."""
MAX_BLOWN_UP = 0.25
BLOW_UP_COST = 0.01
"""For each row: what a candidate whose runs seldom blow up must gain over one whose runs never do."""


def standing(candidate: Candidate) -> tuple[int, bool, float]:
    """What the choice goes by: the rows, then whether free runs hold, then the score."""
    penalty = (10 + BLOW_UP_COST * candidate.rows) * (candidate.blown_up > 0)
    penalty += MARGIN * math.log2(candidate.law.substeps)
    return candidate.rows, candidate.blown_up <= MAX_BLOWN_UP, candidate.score - penalty


def choose(candidates: list[Candidate]) -> Candidate:
    """The simplest of those that stand about as well as the best."""
    rows, holds, score = max(map(standing, candidates))
    equals = [c for c in candidates if standing(c) >= (rows, holds, score - MARGIN)]
    return min(equals, key=lambda c: (len(c.parameters), -standing(c)[2]))
