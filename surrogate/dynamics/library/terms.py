"""What a law is made of: factors of one variable, their products, and the equations that hold them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

from surrogate.dynamics.integrators import Integrator

FUNCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "power": lambda t, _: t,
    "sin": lambda t, library: library.sin(t),
    "cos": lambda t, library: library.cos(t),
    "exp": lambda t, library: library.exp(t),
    "abs": lambda t, _: abs(t),
    "clip": lambda t, _: (abs(t + 1) - abs(t - 1)) / 2,
    "tanh": lambda t, library: library.tanh(t),
    "ratio": lambda t, _: t / (1 + abs(t)),  # With no pole for a run to fall into.
    "hill2": lambda t, _: t**2 / (1 + t**2),
    "hill4": lambda t, _: t**4 / (1 + t**4),
    "bump": lambda t, library: library.exp(-(t**2)),
}
"""Each takes its argument and the library to compute with: torch to run a law, SymPy to show it."""
OWN = "own"
"""The kind of a factor that the user wrote."""


class Factor(NamedTuple):
    """``FUNCTIONS[kind](rate · (z - shift))`` of one standardized variable z.

    Variables count the state, then the inputs, then the inputs at the next row. An ``OWN`` factor is ``rate``
    times the law's expression number ``variable``.
    """

    kind: str
    variable: int
    rate: float = 1.0
    shift: float = 0.0
    learns_rate: bool = False
    learns_shift: bool = False


Product = tuple[Factor, ...]
"""Empty for the constant."""


class Term(NamedTuple):
    """A product of ``factors`` in the rate of the variable number ``equation``."""

    equation: int
    factors: Product

    @property
    def is_linear(self) -> bool:
        return len(self.factors) <= 1 and all(factor.kind == "power" for factor in self.factors)

    @property
    def is_plain(self) -> bool:
        """Whether it has no function but the user's own."""
        return all(factor.kind in ("power", OWN) for factor in self.factors)

    @property
    def form(self) -> tuple[Any, ...]:
        """What it shares with the same term at other values of its learned rates and shifts."""
        return self.equation, *((f.kind, f.variable, f.learns_rate, f.learns_shift) for f in self.factors)


@dataclass(frozen=True)
class Law:
    """The rate of each standardized variable, per reference step, as a sum of coefficients times terms."""

    terms: tuple[Term, ...] = ()
    """Those whose coefficients are weights."""
    known: tuple[tuple[Term, float], ...] = ()
    """Those whose coefficients are given, such as in the equation that defines a velocity."""
    expressions: tuple[str, ...] = ()
    integrator: Integrator = "rk4"
    substeps: int = 1
    inputs: Literal["interpolated", "held"] = "interpolated"

    @cached_property
    def factors(self) -> list[Factor]:
        """Each once, those of one kind together."""
        terms = (*self.terms, *(term for term, _ in self.known))
        return sorted({factor for term in terms for factor in term.factors})

    @cached_property
    def inner(self) -> list[tuple[Factor, str]]:
        """The rates and shifts that are learned, in the order of their weights, which follow the coefficients."""
        return [(f, name) for name in ("rate", "shift") for f in self.factors if getattr(f, f"learns_{name}")]

    @property
    def is_linear(self) -> bool:
        return all(term.is_linear for term in self.terms)

    def moved(self, changes: list[float]) -> dict[Factor, Factor]:
        """What its factors become with these ``changes`` of the ``inner`` log-rates and shifts."""
        moved = {factor: factor for factor, _ in self.inner}
        for (factor, name), change in zip(self.inner, changes, strict=True):
            now = moved[factor]
            moved[factor] = (
                now._replace(rate=now.rate * math.exp(min(change, 50)))
                if name == "rate"
                else now._replace(shift=now.shift + change)
            )
        return moved

    def with_factors(self, changed: dict[Factor, Factor]) -> "Law":
        terms = (Term(t.equation, tuple(changed.get(f, f) for f in t.factors)) for t in self.terms)
        return replace(self, terms=tuple(terms))

    def to_plain(self) -> dict[str, Any]:
        def plain(term: Term) -> list[Any]:
            return [term.equation, [list(factor) for factor in term.factors]]

        return {
            "terms": [plain(term) for term in self.terms],
            "known": [[plain(term), value] for term, value in self.known],
            "expressions": list(self.expressions),
            **{name: getattr(self, name) for name in ("integrator", "substeps", "inputs")},
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Law":
        def term(equation: int, factors: list[Any]) -> Term:
            return Term(equation, tuple(Factor(*factor) for factor in factors))

        rebuilt: dict[str, Any] = {
            "terms": tuple(term(*one) for one in plain["terms"]),
            "known": tuple((term(*one), value) for one, value in plain["known"]),
            "expressions": tuple(plain["expressions"]),
        }
        return cls(**plain | rebuilt)
