"""A candidate: what is fitted, and how it fared."""

import hashlib
import json
import math
from collections.abc import Generator
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch

from surrogate.assimilation.compiled.lanes import Array
from surrogate.dynamics.library.terms import Law, Term
from surrogate.registry import lookup
from surrogate.selection.view import Transforms

SPARSE = "selected terms"
"""The variant whose terms were selected one by one. Those of all others are shrunk by a prior."""


@dataclass(frozen=True)
class Spec:
    """What is fitted, whatever its numbers."""

    family: str
    variant: str = SPARSE
    """Which of the family's kinds it is."""
    transforms: Transforms = ()
    law: Law = Law()
    """Its terms, or those that are added to the family's own dynamics."""
    options: tuple[Any, ...] = ()
    """Whatever else the family needs to know, in plain types."""
    structure: str = "diagonal"
    """Of Q."""
    perfect: bool = False
    """Whether Q is held near zero."""
    objective: Literal["likelihood", "simulation"] = "likelihood"
    rows: int = 0
    """How many it is fitted to. Scores compare only on the same."""

    @property
    def additions(self) -> tuple[str, ...]:
        """What ``step`` cannot have, as ``Blueprint`` names it. A plain candidate has none."""
        own = dict.fromkeys(name for transform in self.transforms for name in transform.additions)
        return (*own, *["simulation"] * (self.objective == "simulation"))

    @property
    def digest(self) -> str:
        """What a checkpoint knows it by."""
        return hashlib.sha256(json.dumps(_plain(self, Spec)).encode()).hexdigest()


def _empty() -> Any:
    return field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Candidate(Spec):
    """With its numbers, which are a start until it has an ``ending``."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    coefficients: Array = _empty()
    base: Array = _empty()
    """The weights of the family's own dynamics, beside its law."""
    model_error: Array = _empty()
    """The learned parameters of Q, as ``obs_error`` has those of R."""
    obs_error: Array = _empty()
    precisions: dict[str, float] = field(default_factory=dict)
    """Of the groups of terms that are shrunk."""
    selected: int = 0
    """How many of the first terms were selected, and so are not shrunk with the rest."""

    log_likelihood: float = -math.inf
    score: float = -math.inf
    """By the family's own measure: for a law, the log-evidence."""
    errors: Array | None = None
    """(block, lead, variable) summed squared errors of its forecasts, where its fit has measured them."""
    blown_up: float = 0.0
    """The share of its free runs."""
    ending: str = ""
    seconds: float = 0.0
    kept: dict[str, Any] = field(default_factory=dict)
    """What else its family keeps, in tensors and plain types: such as a whole ``model``, and its ``results``."""

    @property
    def parameters(self) -> Array:
        return np.concatenate([self.weights, self.model_error, self.obs_error])

    @property
    def weights(self) -> Array:
        return np.concatenate([self.coefficients, np.zeros(len(self.law.inner)), self.base])

    @property
    def values(self) -> dict[Term, float]:
        return dict(zip(self.law.terms, self.coefficients.tolist(), strict=True))

    @property
    def is_shrunk(self) -> bool:
        return self.variant != SPARSE

    def with_terms(self, variant: str, values: dict[Term, float]) -> Self:
        """A start from this one's errors, for other terms with these coefficients."""
        terms = sorted(values, key=lambda term: (term.equation, len(term.factors), term.factors))
        return replace(
            self.with_law(terms=tuple(terms)),
            variant=variant,
            coefficients=np.array([values[term] for term in terms]),
            precisions={} if variant == SPARSE else self.precisions,
            selected=0,
        )

    def with_law(self, **changes: Any) -> Self:
        return replace(self, law=replace(self.law, **changes))

    def with_weights(self, weights: Array) -> Self:
        """The inner ones go into the law, so that they start at zero again."""
        coefficients, inner, base = np.split(weights, np.cumsum([len(self.law.terms), len(self.law.inner)]))
        law = self.law.with_factors(self.law.moved(inner.tolist()))
        return replace(self, law=law, coefficients=coefficients, base=base)

    @cached_property
    def plain(self) -> dict[str, Any]:
        """As a checkpoint holds it."""
        return _plain(self, Candidate)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        arrays: dict[str, Any] = {
            name: value.numpy() for name, value in plain.items() if isinstance(value, torch.Tensor)
        }
        transforms = tuple(lookup("transform", name)(**own) for name, own in plain["transforms"])
        rebuilt: dict[str, Any] = {"law": Law.from_plain(plain["law"]), "transforms": transforms}
        return cls(**plain | arrays | rebuilt)


def _plain(spec: Spec, kind: type[Spec]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return torch.from_numpy(value.copy())
        if isinstance(value, list | tuple):
            return type(value)(map(plain, value))
        if isinstance(value, dict):
            return {key: plain(part) for key, part in value.items()}
        return value.item() if isinstance(value, np.generic) else value

    transforms = [(transform.name, plain(asdict(transform))) for transform in spec.transforms]
    own = {entry.name: plain(getattr(spec, entry.name)) for entry in fields(kind)}
    return own | {"law": spec.law.to_plain(), "transforms": transforms}


class Round(NamedTuple):
    """Starts to fit side by side. A fit may be given up once it cannot reach the ``rival`` score."""

    starts: list[Candidate]
    rival: float = -math.inf


Rounds = Generator[Round, list[Candidate], None]
"""How candidates are proposed: it yields a round of starts, and is sent them back fitted."""
Stage = Generator[Round, list[Candidate], Candidate]
"""The same, with the best of them as its result."""
