"""Other sets of terms that should beat a fitted candidate, from one pass of its sensitivities."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from surrogate.dynamics.library.terms import Product, Term
from surrogate.selection.dictionary import KINDS
from surrogate.selection.objectives.likelihood import INNER_PRECISION, Estimator
from surrogate.selection.spec import SPARSE, Candidate
from surrogate.selection.subsets import Mask, Subset, Subsets

STRICT = 8
"""Where a law is far off, many terms explain a little of it. Costs so many times higher find the few that matter."""
MAX_ELIMINATED = 500
"""Terms that are dropped one by one, each at the cost of their square."""
COUNTS = (1, 2, 3, 4, 6, 9)
"""How many functions of one kind are tried together."""
LEAST_SHARE, FAIR_SHARE, MOST = 0.004, 0.03, 0.7
"""Of what a quadratic leaves unexplained: the share for a term, for a function to be kept, and for a kind."""


@dataclass(frozen=True)
class Proposal:
    """A set of terms that is worth fitting, with its first coefficients."""

    start: Candidate
    score: float
    """As predicted."""


class LocalModel:
    """The log-likelihood around a ``base``, as a quadratic in its weights and the coefficients of ``offered`` terms.

    The terms of a base that shrinks them can only be dropped, unless they are offered too.
    """

    def __init__(self, estimator: Estimator, base: Candidate, offered: list[Term]) -> None:
        self.estimator, self.base, own = estimator, base, base.law.terms
        self.terms = list(dict.fromkeys([*own, *offered]))
        # Only the base's own inner parameters can move, since the other terms are at zero.
        others = {f for term in offered for f in term.factors} - set(base.law.factors)
        frozen = {factor: factor._replace(learns_rate=False, learns_shift=False) for factor in others}
        law = replace(base.law, terms=tuple(self.terms)).with_factors(frozen)
        count = len(self.terms) + len(law.inner)
        origin = np.concatenate([np.pad(base.coefficients, (0, count - len(own))), base.base])
        self.inner = list(range(len(self.terms), len(origin)))
        """The columns that are no terms: inner parameters, then the weights of the family's own dynamics."""
        self.always, prior = self.inner[len(law.inner) :], estimator.base_prior
        found = estimator.filtered(base).information(wider=(estimator.graph(law), origin))
        information, score = (np.nan_to_num(part, posinf=0, neginf=0) for part in found)
        information[self.inner, self.inner] += np.append([INNER_PRECISION] * len(law.inner), prior.precision)
        score[self.always] -= prior.slope(base.base)
        costs = estimator.dictionary.added_costs(self.terms, () if base.is_shrunk else own)
        self.subsets = Subsets(information, score, origin, np.pad(costs, (0, len(self.inner))))
        self.offered = self._mask(set(offered).__contains__)
        self.allowed = self.offered | self._mask(lambda _: not base.is_shrunk)
        self.present = [] if base.is_shrunk else list(range(len(own)))

    def proposals(self) -> list[Proposal]:
        """Local optima from several starts, and with several degrees of caution."""
        subsets, here, polynomials = self.subsets, self.present + self.inner, self._polynomials(5)
        new, found = self.allowed & ~polynomials, []
        new[self.present] = False
        for start in dict.fromkeys(tuple(self._columns(degree)) for degree in range(1, 6)):
            for strictness in (1, STRICT) if len(start) < MAX_ELIMINATED else ():
                found.append(subsets.improve(subsets.eliminate(start, strictness), polynomials, strictness))
        if self.present or not self.base.is_shrunk:
            found += [subsets.improve(here, self.allowed & ~new, strictness) for strictness in (1, STRICT)]
            found += subsets.neighbours(here, self.allowed, 4)
        found += [
            subsets.improve(here or found[0].columns, self.allowed, 1, new, count)
            for count in (1, 3)
            if new.any() and found
        ]
        return [self._proposal(subset) for subset in {subset.columns: subset for subset in found}.values()]

    def greedy(self) -> Proposal:
        """One local optimum, from the base's terms or else from the linear ones that matter."""
        start = self.present or self.subsets.eliminate(self._columns(1))
        return self._proposal(self.subsets.improve(sorted({*start, *self.inner}), self.allowed))

    def by_kind(self) -> list[Proposal]:
        """For each kind of function that explains most of what a quadratic leaves, the few terms of it that do.

        Their rates and shifts are only roughly right, so they may well do better than predicted.
        """
        subsets, low, linear = self.subsets, self._polynomials(2), self._columns(1)
        kinds = [self.offered & self._mask(partial(_holds, names)) for names in KINDS.values()]
        if not np.any(kinds):
            return []
        without = subsets.improve(subsets.eliminate(self._columns(2)), low).score
        left = max(subsets.solve([*range(len(self.base.law.terms)), *self.inner]).score - without, 0)
        strictness, found = max(1.0, LEAST_SHARE * left / self.estimator.dictionary.parameter_cost), []
        for offered in filter(np.any, kinds):
            chosen, options = linear, []
            for count in COUNTS:
                options.append(subsets.improve(chosen, low | offered, strictness, offered, count))
                chosen = sorted({*linear, *options[-1].columns})
                if offered[chosen].sum() < count:
                    break
            price = FAIR_SHARE * max(options[-1].score - without, 0)
            found.append(
                options[np.argmax([one.score - price * offered[list(one.columns)].sum() for one in options])]
            )
        gain = max([left, *(subset.score - without for subset in found)])
        return [self._proposal(subset) for subset in found if subset.score - without > max(MOST * gain, 1)]

    def _mask(self, holds: Callable[[Term], bool]) -> Mask:
        return np.pad(np.array([holds(term) for term in self.terms], bool), (0, len(self.inner)))

    def _polynomials(self, degree: int) -> Mask:
        """With the user's own terms."""
        return self.allowed & self._mask(lambda term: term.is_plain and len(term.factors) <= degree)

    def _columns(self, degree: int) -> list[int]:
        """Those, and the ones that every subset has."""
        return np.flatnonzero(self._polynomials(degree)).tolist() + self.always

    def _proposal(self, subset: Subset) -> Proposal:
        weights = dict(zip(subset.columns, subset.weights.tolist(), strict=True))
        values = {self.terms[i]: value for i, value in weights.items() if i < len(self.terms)}
        start = replace(
            self.base.with_terms(SPARSE, values), base=np.array([weights[i] for i in self.always])
        )
        gain = subset.score + self.subsets.costs[list(subset.columns)].sum()
        return Proposal(start, self.base.log_likelihood + gain - self.estimator.cost(start))


def screened(estimator: Estimator, base: Candidate, products: list[Product], count: int) -> list[Term]:
    """Of these monomials in every equation, so many that go most with the likelihood's slope in its forecasts.

    That is sure independence screening (Fan and Lv 2008). Each comes with the terms that centre it.
    """
    found, equations = estimator.filtered(base), estimator.dictionary.equations
    values = np.hstack([np.roll(found.tape.mean, 1, 0), found.likelihood.rows.forcing[:, :-1]])
    products = [factors for factors in products if factors]
    design = np.array([values[:, [f.variable for f in factors]].prod(1) for factors in products])
    design, slopes = design - design.mean(1, keepdims=True), found.forecast_scores[:, equations]
    sizes = np.linalg.norm(design, axis=1)[:, None] * np.linalg.norm(slopes, axis=0) + 1e-300
    best = np.argsort(-np.nan_to_num(np.abs(design @ slopes) / sizes), None, "stable")[:count]
    terms = [Term(equations[i % len(equations)], products[i // len(equations)]) for i in best.tolist()]
    lower = [Term(term.equation, part) for term in terms for part in [(), *((f,) for f in term.factors)]]
    return list(dict.fromkeys(terms + lower))


def _holds(kinds: tuple[str, ...], term: Term) -> bool:
    return any(factor.kind in kinds for factor in term.factors)
