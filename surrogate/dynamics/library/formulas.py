"""A law as SymPy formulas, in the user's names and units."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import sympy
import torch
from torch import Tensor

from surrogate.dynamics.base import Frame
from surrogate.dynamics.library.expressions import interpret
from surrogate.dynamics.library.terms import FUNCTIONS, OWN, Factor, Law, Product, Term
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.terms import Expansion, spell

MAX_EXPONENT = 30


def expand(frame: Frame, law: Law, coefficients: Tensor, inner: Tensor, factor_rates: Tensor) -> Expansion:
    """Powers about a variable's mean are multiplied out, so like terms are collected."""
    variables, moved = _Variables(frame), law.moved(inner.tolist())
    rates = dict(zip(law.factors, factor_rates.double().cpu(), strict=True))
    terms = [*law.terms, *(term for term, _ in law.known)]
    weights = torch.cat([coefficients, coefficients.new_tensor([value for _, value in law.known])])
    columns: dict[Any, int] = {}
    entries = []
    for i, term in enumerate(terms):
        product = variables.product(law, tuple(moved.get(factor, factor) for factor in term.factors))
        entries += [
            (term.equation, columns.setdefault(formula, len(columns)), i, share)
            for formula, share in product.items()
        ]
    if not columns:
        return Expansion(
            [""],
            dict.fromkeys(variables.sides, torch.zeros(1, dtype=torch.float64)),
            formulas=lambda: [sympy.S.One],
        )
    # What a factor's rate adds to the coefficient is as uncertain as that rate.
    drift = [
        math.prod((variables.relative_size(f, rates[f]) for f in term.factors), start=torch.ones(()))
        for term in terms
    ]
    equation, column, source, share = (list(part) for part in zip(*entries, strict=True))
    values = (weights.double().cpu() * torch.stack(drift))[source] * torch.tensor(share, dtype=torch.float64)
    matrix, sizes = (
        values.new_zeros(frame.size, len(columns)).index_put(
            (torch.tensor(equation), torch.tensor(column)), part, True
        )
        for part in (values, values.detach().abs())
    )
    matrix = matrix * (matrix.abs() > 1e-12 * sizes) * frame.scaling.scale[:, None] / frame.step
    return Expansion(
        [spell(formula) for formula in columns],
        dict(zip(variables.sides, matrix, strict=True)),
        formulas=lambda: list(columns),
    )


def describe_terms(law: Law, terms: Iterable[Term], frame: Frame) -> str:
    """Such as ``x y in dz/dt and a constant in dx/dt``."""
    variables = _Variables(frame)
    return " and ".join(
        f"{spell(next(iter(variables.product(law, term.factors)))) or 'a constant'} in {variables.sides[term.equation]}"
        for term in terms
    )


class _Variables:
    """The variables of a law: the state, the inputs, and the inputs at the next row."""

    def __init__(self, frame: Frame) -> None:
        scaling = Scaling.joined([frame.scaling, frame.input_scaling, frame.input_scaling])
        self.offsets, self.scales = scaling.offset.tolist(), scaling.scale.tolist()
        names = [*frame.names, *(f"{name}[next]" for name in frame.names[frame.size :])]
        self.symbols = [sympy.Symbol(name) for name in names]
        self.values = [scaling.formula(i, symbol) for i, symbol in enumerate(self.symbols)]
        self.sides = [f"d{scaling.label(i, name)}/dt" for i, name in enumerate(names[: frame.size])]

    def product(self, law: Law, factors: Product) -> dict[Any, float]:
        """As a sum of formulas times numbers, the highest power first."""
        result: dict[Any, float] = {sympy.S.One: 1.0}
        for factor in factors:
            before, result = result, defaultdict(float)
            for formula, size in self._factor(law, factor):
                for other, share in before.items():
                    result[other * formula] += share * size
        return result

    def relative_size(self, factor: Factor, rate: torch.Tensor) -> Any:
        """One, with the derivative of the number that ``_factor`` takes out of an exponential."""
        if (
            factor.kind != "exp"
            or abs(factor.rate * self._origin(factor) / self.scales[factor.variable]) > MAX_EXPONENT
        ):
            return 1.0
        return ((rate.detach() - rate) * self._origin(factor) / self.scales[factor.variable]).exp()

    def _origin(self, factor: Factor) -> float:
        offset, scale = self.offsets[factor.variable], self.scales[factor.variable]
        origin = offset + factor.shift * scale
        return origin if abs(origin) > 1e-12 * max(abs(offset), scale) else 0

    def _factor(self, law: Law, factor: Factor) -> list[tuple[Any, float]]:
        if factor.kind == OWN:
            return [
                (
                    interpret(
                        law.expressions[factor.variable], self.symbols.__getitem__, sympy.sympify, sympy
                    ),
                    factor.rate,
                )
            ]
        x, origin, rate = (
            self.values[factor.variable],
            self._origin(factor),
            factor.rate / self.scales[factor.variable],
        )
        if factor.kind == "power":
            return [(x, rate), *([(sympy.S.One, -rate * origin)] if origin else [])]
        if factor.kind == "abs":
            return [(abs(x - origin), abs(rate))]
        if factor.kind == "exp" and abs(rate * origin) <= MAX_EXPONENT:
            return [(sympy.exp(rate * x), math.exp(-rate * origin))]
        if power := {"ratio": 1, "hill2": 2, "hill4": 4}.get(factor.kind):
            return [
                (
                    (x - origin) ** power
                    / ((abs(x - origin) if power == 1 else (x - origin) ** power) + rate**-power),
                    1.0,
                )
            ]
        if factor.kind == "clip":
            return [(abs(x - origin + 1 / rate) - abs(x - origin - 1 / rate), rate / 2)]
        return [(FUNCTIONS[factor.kind]((1 if abs(rate - 1) < 1e-12 else rate) * (x - origin), sympy), 1.0)]
