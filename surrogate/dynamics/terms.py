"""A flow rate as a sum of named terms, in the user's variables and units."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from surrogate.dynamics.integrators import Integrator
from surrogate.dynamics.scaling import Scaling

SIGNIFICANT = 4
"""The standard errors from zero at which a term is clear."""
MAX_SHOWN = 14

Polynomial = tuple[Tensor, Tensor, Tensor]
"""The constant (field,), linear (field, view) and quadratic (field, view, view) coefficients of a flow rate."""


@dataclass(frozen=True)
class QuadraticStencil:
    """A step that integrates one polynomial of each site's view, and nothing else."""

    polynomial: Polynomial
    views: Tensor
    """(site, view): the variables that each site sees."""
    substeps: int
    integrator: Integrator


@dataclass(frozen=True)
class Expansion:
    """What ``Dynamics.terms`` gives. Its tensors are differentiable functions of the weights.

    Args:
        terms: The name of each term; empty for the constant.
        coefficients: (term,) float64 on the CPU, by left-hand side, such as ``dx/dt``. Zero where absent.
        constraints: (any,) values that pruning has set to zero, and that the error bars take as known.
        formulas: Gives the terms as SymPy expressions. It is called on demand, since SymPy is slow to import.
        is_whole: False if the terms are only a part of the flow rate.
    """

    terms: list[str] = field(default_factory=list)
    coefficients: dict[str, Tensor] = field(default_factory=dict)
    constraints: Tensor | None = None
    formulas: Callable[[], list[Any]] = list
    is_whole: bool = True


@dataclass(frozen=True)
class Term:
    """One term of a learned equation, as ``metrics.json`` holds it."""

    monomial: str
    """Empty for the constant."""
    value: float
    error: float | None
    clear: bool = True
    """False for terms that the data cannot tell from zero, neither singly nor together."""


def expand_quadratic(
    polynomial: Polynomial,
    shifts: list[list[int]],
    fields: tuple[str, ...],
    scaling: Scaling,
    interval: float,
) -> Expansion:
    """A standardized quadratic flow rate, whose view holds each field at the (offset, axis) ``shifts``."""
    offsets, scales = scaling.offset.view(len(fields), -1), scaling.scale.view(len(fields), -1)
    constant, linear, quadratic = (part.double().cpu() for part in polynomial)
    rows, columns = torch.triu_indices(*quadratic.shape[1:], device="cpu")
    rounding = 30 * torch.finfo(polynomial[2].dtype).eps * quadratic.abs().max().item()
    pruned = (quadratic + quadratic.mT).abs() < max(rounding, 1e-9)
    constraints = (quadratic + quadratic.mT)[:, rows, columns][pruned[:, rows, columns]]
    quadratic = quadratic * ~pruned
    offset, scale = (values[:, 0].repeat_interleave(len(shifts)) for values in (offsets, scales))
    # Substitute z = (x - offset) / scale, and collect the powers of x.
    linear, quadratic = linear / scale, quadratic / scale / scale[:, None]
    both = quadratic + quadratic.mT
    constant, linear = constant - linear @ offset + quadratic @ offset @ offset, linear - both @ offset
    products = both[:, rows, columns] / (1 + (rows == columns))
    values = torch.cat([constant[:, None], linear, products], 1) * scales[:, :1] / interval

    firsts = dict(zip(fields, range(0, offsets.numel(), offsets.shape[1]), strict=True))
    labels = [scaling.label(entry, name) for name, entry in firsts.items()]
    view = [label + _index(shift) for label in labels for shift in shifts]
    pairs = [f"{view[i]}²" if i == j else f"{view[i]} {view[j]}" for i, j in zip(rows, columns, strict=True)]
    sides = [f"d{label}{_index([0] * len(shifts[0]))}/dt" for label in labels]

    def formulas() -> list[Any]:
        import sympy

        seen = [
            scaling.formula(entry, sympy.Symbol(name + _index(shift)))
            for name, entry in firsts.items()
            for shift in shifts
        ]
        return [
            sympy.S.One,
            *seen,
            *(seen[i] * seen[j] for i, j in zip(rows.tolist(), columns.tolist(), strict=True)),
        ]

    return Expansion(["", *view, *pairs], dict(zip(sides, values, strict=True)), constraints, formulas)


def spell(formula: Any) -> str:
    """A SymPy term as an equation shows it, such as ``x² sin(1.5 y)``. Empty for the constant."""
    rounded = formula.xreplace({number: number.evalf(4) for number in formula.atoms() if number.is_Float})
    powers = re.sub(r"\*\*([2-5])(?![\d.])", lambda found: "²³⁴⁵"[int(found[1]) - 2], str(rounded))
    text = powers.replace("**", "^").replace("*", " ").replace("Abs(", "abs(")
    return "" if formula == 1 else f"({text})" if formula.is_Add else text


def format_equation(left: str, terms: list[Term]) -> str:
    """With all its terms. Of a very long one, the clearest, and how many more there are."""
    ranked = sorted(terms, key=lambda term: -abs(term.value) / (term.error or 1e-300))
    text = ""
    for term in (term for term in terms if term in ranked[:MAX_SHOWN]):
        number = (
            f"{abs(term.value):.4g}" if term.error is None else f"({abs(term.value):.4g} ± {term.error:.2g})"
        )
        product = term.monomial if number == "1" and term.monomial else f"{number} {term.monomial}"
        text += f" {'-' if term.value < 0 else '+'} {product}".rstrip()
    more = len(ranked[MAX_SHOWN:])
    rest = f" + {more} more term{'s' * (more > 1)}, listed in model.terms" * bool(more)
    text = f"-{text[3:]}" if text.startswith(" -") else text[3:]
    return f"{left} = {text or 0}{rest}"


def _index(shift: list[int]) -> str:
    parts = [f"{letter}{step:+d}" if step else letter for letter, step in zip("ij", shift, strict=False)]
    return f"[{','.join(parts)}]" if parts else ""
