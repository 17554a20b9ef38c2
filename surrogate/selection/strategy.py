"""Which candidates are tried, and in which order. Each starts from its simpler neighbour.

    linear → all quadratics → all cubics → selected terms → smooth → selected terms again → Q near zero
    → weak couplings

All of that is done again if the result fits better with errors in proportion to the readings.

A stage is a generator. It yields a round of starts with the score to beat, and is sent them back fitted.
"""

import math
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from surrogate.dynamics.integrators import Integrator
from surrogate.dynamics.library.family import MAX_DEGREE
from surrogate.dynamics.library.terms import Law, Product, Term
from surrogate.learning.compiled.newton import LOG_FLOOR
from surrogate.selection.candidates import COUPLED, LINEAR, MARGIN, SMOOTH, SPARSE, Candidate
from surrogate.selection.dictionary import KINDS, Dictionary
from surrogate.selection.estimator import Estimator
from surrogate.selection.proposals import LocalModel, Proposal

MAX_SHRUNK, MAX_OFFERED = 330, 1000
"""The most terms that are fitted together under a prior, and that are offered in one pass."""
MAX_SUBSTEPS, MAX_ROUNDS, MAX_LARGE_ROUNDS = 16, 9, 2
FEW_VARIABLES, FEW_VALUES = 6, 1000
NEAR = 2.5
"""Sets of terms that should score within this of the best are fitted, to tell whether the data can choose."""
FEW_COUPLINGS = 6
FLOORS = (1e-2, 1e-4)
"""Those of ``Candidate.relative`` that are tried."""
FRESH_MODEL_ERROR, FRESH_OBS_ERROR = -9.0, -2.5
"""A richer family starts from at least this log-variance of Q, and this much of the first guess of R."""


class Round(NamedTuple):
    """Starts to fit side by side. A fit may be given up once it cannot reach the ``rival`` score."""

    estimator: Estimator
    starts: list[Candidate]
    rival: float = -math.inf


Stage = Generator[Round, list[Candidate], Candidate]


def best_of(*candidates: Candidate) -> Candidate:
    return max(candidates, key=lambda candidate: candidate.score)


def _with_full_errors(base: Candidate) -> Candidate:
    size = len(base.model_error)
    return replace(base, structure="full", model_error=np.pad(base.model_error, (0, size * (size - 1) // 2)))


@dataclass(frozen=True)
class Scope:
    """What the search may choose."""

    degree: int
    functions: tuple[str, ...]
    smooth: bool
    integrators: tuple[Integrator, ...]
    substeps: int
    """The most that they are doubled to."""
    perfect: bool
    relative: bool
    rounds: int = MAX_ROUNDS
    """Of one selection of terms."""


@dataclass
class Strategy:
    """The search for one state. ``first`` has no terms, and the first guesses of the errors.

    ``parallel`` is a ``map`` that may use several threads.
    """

    estimator: Estimator
    first: Candidate
    scope: Scope
    parallel: Callable[..., Iterable[Any]] = map
    _tried: set[tuple[Law, str, bool, float]] = field(default_factory=set)

    @property
    def dictionary(self) -> Dictionary:
        return self.estimator.dictionary

    def run(self) -> Stage:
        """Returns the candidate with the best score."""
        best = yield from self.laws(self.first)
        if not self.scope.relative:
            return best
        # Errors that grow with the readings pass for model error, or for further terms.
        fresh = self.refreshed(best)
        relative = best_of(
            *(yield Round(self.estimator, [replace(fresh, relative=floor) for floor in FLOORS], best.score))
        )
        if relative.score < best.score:
            return best
        return best_of(relative, (yield from self.laws(replace(self.first, relative=relative.relative))))

    def laws(self, first: Candidate) -> Stage:
        products = self.polynomial(1, True)
        starts = [
            self.extended(first.with_law(integrator=name), LINEAR, products)
            for name in self.scope.integrators
        ]
        if not self._may_correlate(first) or len(self.terms(self.polynomial(2))) <= MAX_SHRUNK:
            return (yield from self.beyond((yield Round(self.estimator, starts))))
        # Under a diagonal Q many couplings mimic correlated errors, which takes many steps and is hard to undo.
        full = best_of(*(yield Round(self.estimator, [_with_full_errors(start) for start in starts])))
        [diagonal] = yield Round(self.estimator, [self._with_first_errors(full)], full.score)
        return (yield from self.beyond([best_of(full, diagonal)]))

    def beyond(self, linear: list[Candidate]) -> Stage:
        """The stages that follow these fitted linear candidates."""
        dense = yield from self.polynomials(linear)
        dense = yield from self.correlated(dense)
        sparse = yield from self.select(dense)
        if self.scope.smooth and not self.is_deterministic(sparse):
            dense = yield from self.smooth(dense)
            if dense.family == SMOOTH and dense.score > sparse.score:
                sparse = best_of(sparse, (yield from self.select(dense)))
        best = yield from self.simpler_errors(best_of(dense, sparse))
        return (yield from self.weak_couplings(best))

    def terms(self, products: Iterable[Product]) -> list[Term]:
        return [Term(i, factors) for factors in products for i in self.dictionary.equations]

    def polynomial(self, degree: int, centred: bool = False) -> list[Product]:
        return [factors for d in range(degree + 1) for factors in self.dictionary.monomials(d, centred)]

    def extended(self, base: Candidate, family: str, products: list[Product]) -> Candidate:
        """With these products in every equation, at zero."""
        return self.refreshed(base.with_terms(family, dict.fromkeys(self.terms(products), 0.0) | base.values))

    def refreshed(self, base: Candidate) -> Candidate:
        """With another chance for each variance that has collapsed."""
        variances, model_error = self.estimator.variances(base), base.model_error.copy()
        model_error[:variances] = model_error[:variances].clip(min=FRESH_MODEL_ERROR)
        obs_error = np.maximum(base.obs_error, self.first.obs_error + FRESH_OBS_ERROR)
        return replace(base, model_error=model_error, obs_error=obs_error, perfect=False)

    def polynomials(self, linear: list[Candidate]) -> Stage:
        """All terms up to a degree, shrunk by the evidence. A cubic may help where a quadratic did not."""
        best, bases = best_of(*linear), linear
        for degree in range(2, min(self.scope.degree, 3) + 1):
            products = self.polynomial(degree, True) + self.dictionary.own
            if len(self.terms(products)) > MAX_SHRUNK or (degree > 2 and self.is_deterministic(best)):
                break
            fitted = yield Round(
                self.estimator, [self.extended(base, f"degree {degree}", products) for base in bases]
            )
            bases = [(yield from self.substeps(best_of(*fitted)))]
            best = best_of(best, *bases)
        return best

    def smooth(self, base: Candidate) -> Stage:
        """Bumps beside a polynomial: of each variable alone, coarse and fine, and of all at once."""
        count = len(self.dictionary.variables)
        sets = [self.dictionary.bumps(9, radial=False), self.dictionary.bumps(20, radial=False)]
        sets += (
            [self.dictionary.bumps(6 if count < 4 else 5, radial=True)] if 1 < count < FEW_VARIABLES else []
        )
        room = min(MAX_SHRUNK, self.estimator.base.observations / 3)
        starts = [self.extended(base, SMOOTH, bumps) for bumps in sets if len(self.terms(bumps)) <= room]
        return best_of(base, *((yield Round(self.estimator, starts, base.score)) if starts else []))

    def correlated(self, base: Candidate) -> Stage:
        if not self._may_correlate(base) or self.is_deterministic(base):
            return base
        return best_of(base, *(yield Round(self.estimator, [_with_full_errors(base)], base.score)))

    def _may_correlate(self, base: Candidate) -> bool:
        return "full" in self.estimator.errors and base.structure != "full"

    def _with_first_errors(self, base: Candidate) -> Candidate:
        """With the structure of Q that the search began with."""
        model_error = base.model_error[: len(self.first.model_error)]
        return replace(base, structure=self.first.structure, model_error=model_error)

    def simpler_errors(self, base: Candidate) -> Stage:
        """Q diagonal, and Q near zero. With that, the data tell more about the terms, so they are selected again."""
        if not self.scope.perfect:
            return base
        diagonal = self._with_first_errors(base)
        starts = [self.without_model_error(diagonal)]
        starts += (
            [diagonal]
            if base.structure != diagonal.structure and len(diagonal.model_error) <= FEW_VARIABLES
            else []
        )
        perfect, *others = yield Round(self.estimator, starts, base.score - 2 * NEAR)
        if perfect.score > base.score - 2 * NEAR and not (
            base.family == SPARSE and self.has_no_model_error(base)
        ):
            perfect = best_of(perfect, (yield from self.select(perfect)))
        return best_of(base, perfect, *others)

    def weak_couplings(self, base: Candidate) -> Stage:
        """Beside selected terms, all other linear ones under one prior. Many that are too weak to select can add up."""
        present = {term.form for term in base.law.terms}
        others = [term for term in self.terms(self.dictionary.monomials(1, True)) if term.form not in present]
        if base.is_shrunk or base.perfect or not base.law.terms or len(others) < FEW_COUPLINGS:
            return base
        start = replace(
            base.with_law(terms=(*base.law.terms, *others)),
            family=COUPLED,
            coefficients=np.pad(base.coefficients, (0, len(others))),
            precisions={},
            selected=len(base.law.terms),
        )
        return best_of(base, *(yield Round(self.estimator, [start])))

    def without_model_error(self, candidate: Candidate) -> Candidate:
        levels = np.where(
            np.arange(len(candidate.model_error)) < self.estimator.variances(candidate), LOG_FLOOR, 0.0
        )
        return replace(candidate, perfect=True, model_error=levels)

    def has_no_model_error(self, candidate: Candidate) -> bool:
        return self.is_deterministic(candidate, 0.1)

    def is_deterministic(self, candidate: Candidate, loss: float = 3.0) -> bool:
        """Whether dropping Q loses less than ``loss`` for each equation, which leaves other terms little to explain."""
        found = self.estimator.filtered(self.without_model_error(candidate)).log_likelihood
        return bool(len(candidate.model_error)) and found > candidate.log_likelihood - loss * len(
            self.dictionary.equations
        )

    def substeps(self, candidate: Candidate) -> Stage:
        """Twice as many, for as long as that changes the forecasts and gains."""
        while candidate.law.integrator == "rk4" and candidate.law.substeps < self.scope.substeps:
            finer = candidate.with_law(substeps=2 * candidate.law.substeps)
            here, there = (self.estimator.filtered(one).tape for one in (candidate, finer))
            if not np.nansum((here.innovation - there.innovation) ** 2 / (here.variance + 1e-300)) > 1:
                break
            [fitted] = yield Round(self.estimator, [finer], candidate.score)
            if fitted.score < candidate.score + MARGIN:
                break
            candidate = fitted
        return candidate

    def select(self, base: Candidate) -> Stage:
        """From any candidate to the best set of terms: propose from the local model, fit, and repeat."""
        small = len(self.dictionary.equations) <= FEW_VARIABLES
        width, best = (2 if not small else 6 if self.estimator.base.observations < FEW_VALUES else 3), None
        for _ in range(self.scope.rounds if small else MAX_LARGE_ROUNDS):
            rival = -math.inf if best is None and base.is_shrunk else base.score
            proposals, guesses = self._propose(base)
            starts = self._shortlist([p for p in proposals if p.score > rival - NEAR], base, width)
            starts += self._untried(guesses, base, width)
            if not starts:
                break
            winner = best_of(*(yield Round(self.estimator, starts, rival - NEAR)))
            if not winner.score > rival + MARGIN:
                return best_of(winner, base)
            base = best = yield from self.substeps(winner)
        return base

    def _propose(self, base: Candidate) -> tuple[list[Proposal], list[Proposal]]:
        """Those by their predicted scores, and those by kinds of functions."""
        count, equations = len(self.dictionary.variables), len(self.dictionary.equations)
        fitting = (d for d in range(3, MAX_DEGREE + 1) if math.comb(count + d, d) * equations <= MAX_OFFERED)
        degree = min(self.scope.degree, max(fitting, default=2))
        polynomials, low = (
            self.terms(self.polynomial(d) + self.dictionary.own) for d in (degree, min(degree, 2))
        )
        if len(polynomials) > MAX_OFFERED:
            return self._by_equations(base, polynomials), []
        offers = [polynomials]
        for make in (
            ()
            if base.is_shrunk and self.is_deterministic(base)
            else (self.dictionary.functions, self.dictionary.modulated)
        ):
            products = [factors for name in KINDS if name in self.scope.functions for factors in make(name)]
            if products and len(self.terms(products)) <= MAX_OFFERED:
                offers.append(low + self.terms(products))
        relatives = self._relatives(base)

        @np.errstate(all="ignore")
        def examine(offered: list[Term]) -> tuple[list[Proposal], list[Proposal]]:
            model = LocalModel(self.estimator, base, offered + relatives)
            return model.proposals(), model.by_kind()

        found = list(self.parallel(examine, offers))
        return [p for own, _ in found for p in own], [p for _, own in found for p in own]

    def _by_equations(self, base: Candidate, offered: list[Term]) -> list[Proposal]:
        """Where there are too many terms for one pass: the best for a few equations at a time, put together."""
        linear = self.terms(self.polynomial(1))
        parts = np.array_split(self.dictionary.equations, math.ceil(len(offered) / (0.7 * MAX_OFFERED)))

        @np.errstate(all="ignore")
        def examine(equations: Any) -> dict[Term, float]:
            model = LocalModel(self.estimator, base, linear + [t for t in offered if t.equation in equations])
            values = model.greedy().start.values
            return {term: value for term, value in values.items() if term.equation in equations}

        values = {term: value for part in self.parallel(examine, parts) for term, value in part.items()}
        return [Proposal(base.with_terms(SPARSE, values), base.score + NEAR)]

    def _relatives(self, base: Candidate) -> list[Term]:
        """Its functions in every equation, alone and in their products; and in their own, times a variable."""
        terms = [] if base.is_shrunk else [term for term in base.law.terms if not term.is_plain]
        alone = [(factor,) for term in terms for factor in term.factors if factor.kind != "power"]
        powers = self.dictionary.monomials(1)
        longer = [
            Term(t.equation, t.factors + power) for t in terms if len(t.factors) == 1 for power in powers
        ]
        return self.terms([term.factors for term in terms] + alone) + longer

    def _shortlist(self, proposals: list[Proposal], base: Candidate, width: int) -> list[Candidate]:
        """The best as predicted, and the leanest of those that should gain half as much."""
        top = max((proposal.score for proposal in proposals), default=0)
        reference = top - 0.1 * self.estimator.base.observations if base.is_shrunk else base.score
        good = [proposal for proposal in proposals if proposal.score > (top + reference) / 2]
        leanest = sorted(good, key=lambda proposal: len(proposal.start.weights))[:1]
        return self._untried(proposals, base, width - 1) + self._untried(leanest, base, 1)

    def _untried(self, proposals: list[Proposal], base: Candidate, count: int) -> list[Candidate]:
        starts: list[Candidate] = []
        for start in (proposal.start for proposal in sorted(proposals, key=lambda proposal: -proposal.score)):
            key = start.law, start.structure, start.perfect, start.relative
            if len(starts) < count and key not in self._tried and (base.is_shrunk or start.law != base.law):
                self._tried.add(key)
                starts.append(start)
        return starts
