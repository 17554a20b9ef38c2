"""``dynamics=library``: its options, and the law that they give before any search."""

from itertools import combinations_with_replacement
from typing import Annotated, Any, Literal, get_args

import torch
from pydantic import Field

from surrogate.dynamics.base import Frame, Penalty
from surrogate.dynamics.integrators import Integrator
from surrogate.dynamics.library.expressions import hidden_in, interpret, numbered
from surrogate.dynamics.library.flow import SumOfTerms
from surrogate.dynamics.library.terms import OWN, Factor, Law, Term
from surrogate.errors import InputError
from surrogate.registry import Count, register

MAX_DEGREE, MAX_TERMS = 5, 20_000
FunctionName = Literal["sin", "exp", "abs", "clip", "tanh", "ratio"]
FUNCTION_NAMES: tuple[str, ...] = get_args(FunctionName)


@register("dynamics", "library")
class Library(SumOfTerms):
    """A sum of terms, which the search selects. Where it does not run, all polynomials and ``terms`` are fitted.

    Args:
        degree: The highest of the polynomials.
        functions: The kinds of functions to select from; by default all.
        terms: The user's own, as formulas in the variables' names.
        bumps: Whether smooth laws without a short formula are tried too.
        memory: Whether delays and derivatives are tried, for ``model.full``.
        seasons: Whether cycles of the calendar and a trend are, likewise.
        law: What a search has chosen, as ``Law.to_plain`` gives it.
    """

    def __init__(
        self,
        frame: Frame,
        degree: Annotated[int, Field(ge=1, le=MAX_DEGREE)] | None = None,
        functions: list[FunctionName] | None = None,
        terms: list[str] | str | None = None,
        bumps: bool = False,
        memory: bool = False,
        seasons: bool = False,
        substeps: Count | None = None,
        integrator: Integrator | None = None,
        law: dict[str, Any] | None = None,
    ) -> None:
        if frame.grid is not None:
            raise InputError(
                "dynamics=library is for a table of variables. On a grid use sleek or conv, or set data.grid=none."
            )
        if law and (law["terms"] or law["known"]):
            super().__init__(frame, Law.from_plain(law))
            return
        expressions, own = own_factors(terms, frame)
        for text in listed(terms):
            if hidden_in(text) and not (memory or numbered(text, frame.names)):
                raise InputError(
                    f"dynamics.terms: {text} holds a derivative or a delay, which only the search for hidden "
                    "variables can use. Add dynamics.memory=true, and drop any key that names the model."
                )
        if law is not None:
            super().__init__(frame, Law.from_plain(law))
            return
        powers = [Factor("power", i) for i in range(frame.size + frame.inputs)]
        if frame.size * len(powers) ** 2 > 2 * MAX_TERMS:
            raise InputError(
                f"dynamics=library would have too many terms for {frame.size} variables. Use dynamics=linear."
            )
        products = [
            p
            for d in range(min(degree or 2, 2 if len(powers) > 6 else 5) + 1)
            for p in combinations_with_replacement(powers, d)
        ]
        everything = (
            Term(i, factors) for i in range(frame.size) for factors in [*products, *((f,) for f in own)]
        )
        super().__init__(frame, Law(tuple(everything), (), expressions, integrator or "rk4", substeps or 1))

    def penalties(self) -> list[Penalty]:
        nonlinear = torch.tensor(
            [not term.is_linear for term in self.law.terms], dtype=torch.bool, device=self.known.device
        )
        return [Penalty(self.coefficients, mask=nonlinear)]


def listed(terms: list[str] | str | None) -> list[str]:
    """The texts of ``dynamics.terms``."""
    return [terms] if isinstance(terms, str) else terms or []


def own_factors(terms: list[str] | str | None, frame: Frame) -> tuple[tuple[str, ...], list[Factor]]:
    """The user's terms as a law's expressions, and as factors whose size is about one."""
    expressions = tuple(
        dict.fromkeys(version for text in listed(terms) for version in numbered(text, frame.names))
    )
    draws = torch.randn(
        64,
        frame.size + frame.inputs,
        generator=torch.Generator(device="cpu").manual_seed(0),
        dtype=torch.float64,
        device="cpu",
    )
    values, factors = frame.restore(draws), []
    for i, expression in enumerate(expressions):
        size = (
            interpret(expression, lambda j: values[:, j], values.new_tensor, torch).abs().nanmedian().item()
        )
        factors.append(Factor(OWN, i, 1 / size if 0 < size < torch.inf else 1.0))
    return expressions, factors
