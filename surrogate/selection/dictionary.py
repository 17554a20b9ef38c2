"""The terms that a law may be made of, for given data, and what each costs in log-likelihood."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from surrogate.dynamics.library.expressions import variables_in
from surrogate.dynamics.library.family import own_factors
from surrogate.dynamics.library.terms import OWN, Factor, Law, Product, Term
from surrogate.dynamics.scaling import Scaling
from surrogate.selection.innovations import least_squares, settled, shifted
from surrogate.selection.policy import POLICY
from surrogate.selection.view import Regression, View

FAR_FROM_ZERO = 300.0
"""A variable whose mean is so many standard deviations from zero enters by its distance from that mean.

Its powers would else be one and the same to the precision of their information matrix.
"""
KINDS = {
    "sin": ("sin", "cos"),
    "exp": ("exp",),
    "abs": ("abs",),
    "clip": ("clip",),
    "tanh": ("tanh",),
    "ratio": ("ratio", "hill2", "hill4"),
}
"""The kinds of factors, by their name in ``dynamics.functions``."""
MAX_BUMPS = 70
"""Radial ones, in the cells that are visited most."""


@dataclass(frozen=True, eq=False)
class Dictionary:
    """For one view of a record.

    Args:
        samples: (row, variable) standardized values that the state and the inputs at both ends of a step take.
        offsets: (variable,) in the user's units or for an angle in radians, as is ``scales``.
        equations: The variables of the state whose terms are to be found.
        variables: Those that any term may hold.
        linear: Those that linear terms may hold.
        dated: The inputs that were added from the dates, each with the name of its cycle.
        values: The observed values for each equation.
        expressions: The user's terms in these variables, as a law has them.
        own: Those of them that are offered.
    """

    samples: NDArray[np.float64]
    offsets: NDArray[np.float64]
    scales: NDArray[np.float64]
    equations: list[int]
    variables: list[int]
    linear: list[int]
    dated: dict[int, str]
    values: float
    expressions: tuple[str, ...]
    own: list[Product]

    @classmethod
    def of(cls, view: View) -> "Dictionary":
        frame, record, size = view.frame, view.training, view.size
        inputs = np.empty((len(record), 0)) if record.inputs is None else record.inputs[: len(record)].numpy()
        samples = np.hstack([view.states, shifted(inputs, [1, 0])])
        scaling = Scaling.joined([frame.scaling, frame.input_scaling, frame.input_scaling])
        radians = 1 if scaling.period is None else (2 * math.pi / scaling.period).where(scaling.period > 0, 1)
        means = scaling.nearest(scaling.offset, 0 * scaling.offset)  # Any full turn is zero.
        varying = np.flatnonzero(samples[:, : size + frame.inputs].std(0) > 1e-9).tolist()
        given = [i for i in varying if size <= i < size + len(view.problem.model.blueprint.input_names)]
        # A map takes the inputs of both rows, so that they can act on the readings of their own.
        at_once = [i + frame.inputs for i in given if view.integrator == "euler"]
        dated = {view.names.index(name): name[3:] for name in view.dated}
        expressions, factors = own_factors(view.problem.settings.dynamics.get("terms"), frame)
        return cls(
            samples,
            (means * radians).numpy(),
            (scaling.scale * radians).numpy(),
            list(view.equations),
            [i for i in varying if i < (view.nonlinear or size)] + given,
            varying + at_once,
            dated,
            int(record.read(0, len(record)).isfinite().sum()) / len(view.equations),
            expressions,
            [(f,) for f in factors if not variables_in(expressions[f.variable]) & dated.keys()],
        )

    @cached_property
    def zeros(self) -> list[float]:
        """Where each standardized variable is zero in the user's units."""
        return [float(z) if abs(z) < FAR_FROM_ZERO else 0.0 for z in -self.offsets / self.scales]

    def monomials(self, degree: int, centred: bool = False) -> list[Product]:
        """Those of exactly this degree, in the user's coordinates or about the mean."""
        variables = self.linear if degree == 1 else self.variables
        powers = [Factor("power", i, 1.0, 0.0 if centred else self.zeros[i]) for i in variables]
        return list(combinations_with_replacement(powers, degree))

    def polynomial(self, degree: int, centred: bool = False) -> list[Product]:
        return [factors for d in range(degree + 1) for factors in self.monomials(d, centred)]

    def terms(self, products: Iterable[Product]) -> list[Term]:
        """Those products in every equation."""
        return [Term(i, factors) for factors in products for i in self.equations]

    @property
    def couples_all(self) -> bool:
        """Whether all linear couplings can be fitted together."""
        size = len(self.equations)
        return size * (size + 1) <= POLICY.max_shrunk

    def regressed(
        self, view: View, regression: Regression | None = None, coupled: bool = True
    ) -> tuple[dict[Term, float], NDArray[np.float64]]:
        """The coefficients of the linear terms by least squares, and each equation's residual variance.

        By default it is the regression of each row's changes on the row before. Unless they are ``coupled``, or
        if that takes too many terms, each equation has only its own variable and the inputs.
        """
        if regression is None:
            before = shifted(view.states, [1])
            regression = Regression(before, (view.states - before)[:, self.equations], settled(view.gaps, 1))
        usable = regression.usable if regression.usable.any() else view.gaps > 0
        design, variances = np.hstack([regression.states, self.samples[:, view.size :]])[usable], []
        values: dict[Term, float] = {}
        for equation, rates in zip(self.equations, regression.rates[usable].T, strict=True):
            columns = [
                i for i in self.linear if (coupled and self.couples_all) or i == equation or i >= view.size
            ]
            coefficients, variance = least_squares(design[:, columns], rates)
            products = [(), *((Factor("power", i),) for i in columns)]
            values |= {
                Term(equation, p): value for p, value in zip(products, coefficients.tolist(), strict=True)
            }
            variances.append(variance)
        return values, np.array(variances)

    def functions(self, name: str) -> list[Product]:
        """Of one variable, at enough rates and shifts for one to start near the right ones."""
        return [
            (factor,) for i in self.variables for factor in self._factors(i) if factor.kind in KINDS[name]
        ]

    def modulated(self, name: str) -> list[Product]:
        """The functions that are anchored at zero, times one variable."""
        anchored = (
            f
            for (f,) in self.functions(name)
            if not f.learns_shift and not (f.learns_rate and name in ("sin", "clip"))
        )
        return [(f, *power) for f in anchored for power in self.monomials(1)]

    def bumps(self, across: int, radial: bool) -> list[Product]:
        """Gaussians, ``across`` of them over each variable's range: of one variable, or of all where the data go."""
        samples = self.samples[:, self.variables]
        low, high = samples.min(0), samples.max(0)
        width = (high - low) / (across - 1)

        def bump(j: int, place: int) -> Factor:
            return Factor("bump", self.variables[j], float(0.8 / width[j]), float(low[j] + place * width[j]))

        if not radial:
            return [(bump(j, place),) for j in range(len(low)) for place in range(across)]
        cells, visits = np.unique(np.rint((samples - low) / width).astype(int), axis=0, return_counts=True)
        return [
            tuple(bump(*pair) for pair in enumerate(cell))
            for cell in cells[np.argsort(-visits, kind="stable")[:MAX_BUMPS]]
        ]

    def group_of(self, term: Term) -> str | None:
        """Terms of a kind in one equation share a prior, as do all linear couplings. A variable's decay has none.

        Each cycle has one for the means, and each equation one for the cycles in its coefficients.
        """
        last = term.factors[-1] if term.factors else None
        if last and last.kind == "power" and last.variable in self.dated:
            return self.dated[last.variable] if term.is_linear else f"{term.equation} seasonal"
        if term.is_linear:
            return "couplings" if term.factors and term.factors[0].variable != term.equation else None
        return f"{term.equation} {term.factors[0].kind} {len(term.factors)}"

    @property
    def parameter_cost(self) -> float:
        """Schwarz's: the Occam factor of one parameter."""
        return math.log(max(self.values, 8)) / 2

    def choice_cost(self, factors: Product) -> float:
        """The log of the number of like terms that could have been picked instead (Chen and Chen 2008)."""
        count, degree = len(self.variables), sum(factor.kind == "power" for factor in factors)
        if any(factor.kind == OWN for factor in factors):
            return 0.0
        if degree == len(factors):
            alike = math.comb(count + degree - 1, degree) if degree > 1 else 0
            return math.log(alike) + (degree - 2) * math.log(2) if alike else 0.0
        return math.log(4 * len(KINDS) * count ** len(factors))

    def term_cost(self, term: Term) -> float:
        """For its coefficient, and for the choice of its equation. A variable's own decay has no such choice."""
        decay = term.is_linear and bool(term.factors) and term.factors[0].variable == term.equation
        return self.parameter_cost + (0 if decay else math.log(len(self.equations)))

    def cost(self, law: Law) -> float:
        """A product that stands in several equations is picked once."""
        choices = sum(
            self.choice_cost(factors) for factors in dict.fromkeys(term.factors for term in law.terms)
        )
        return (
            sum(map(self.term_cost, law.terms))
            + len(law.inner) * self.parameter_cost
            + choices
            + POLICY.kind_cost * (not law.is_linear)
        )

    def added_costs(self, terms: list[Term], beside: Sequence[Term]) -> list[float]:
        """About what each of the ``terms`` adds to the cost of a law that is much like ``beside``."""
        products, factors = (
            Counter(t.factors for t in beside),
            Counter(f for t in beside for f in set(t.factors)),
        )
        costs = []
        for term in terms:
            itself = term in beside
            inner = sum(f.learns_rate + f.learns_shift for f in set(term.factors) if factors[f] == itself)
            costs.append(
                self.term_cost(term)
                + inner * self.parameter_cost
                + (products[term.factors] == itself) * self.choice_cost(term.factors)
            )
        return costs

    def _factors(self, i: int) -> Iterator[Factor]:
        values, zero, unit = self.samples[:, i], self.zeros[i], float(self.scales[i])
        low, high = (float(bound) for bound in np.quantile(values, [0.002, 0.998]))
        span = max(high - low, 1e-6)
        for kind in KINDS["sin"]:
            if 0.5 < span * unit < 400:
                yield Factor(kind, i, unit, zero)
            for periods in (1, 1.5, 2, 2.75, 3.5):
                yield Factor(kind, i, 2 * math.pi * periods / span, zero, True)
        for sign in (1, -1):
            for growth in (2, 5, 12):
                yield Factor("exp", i, sign * growth / span, high if sign > 0 else low, True)
        if low < zero < high:
            yield Factor("abs", i, 1.0, zero)
            yield from (Factor("tanh", i, steepness / span, zero, True) for steepness in (4, 12, 40))
            yield from (Factor("clip", i, steepness / span, zero, True) for steepness in (3, 4.5, 7, 12))
        for j, shift in enumerate(np.linspace(low, high, 13)[1:-1].tolist()):
            yield Factor("abs", i, 1.0, shift, learns_shift=True)
            if j % 3 == 2:
                yield Factor("clip", i, 6 / span, shift, True, True)
            yield Factor("tanh", i, (8 if j % 2 else 20) / span, shift, True, True)
        reach = max(high - zero, zero - low)
        for kind in KINDS["ratio"]:
            if kind == "hill2" or low > zero - 0.02 * span:
                yield from (Factor(kind, i, share / reach, zero, True) for share in (1.5, 4, 10))
