"""The laws that are tried on one view of a record, in their order. Each starts from its simpler neighbour.

linear → all quadratics → all cubics → correlated errors → selected terms → smooth → Q near zero → weak couplings
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from surrogate.assimilation.compiled.lanes import Array
from surrogate.dynamics.integrators import Integrator
from surrogate.dynamics.library.terms import Product, Term
from surrogate.selection.families.library.selection import Selection
from surrogate.selection.judge import highest
from surrogate.selection.objectives.likelihood import Estimator
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import SPARSE, Candidate, Stage

LINEAR, SMOOTH, COUPLED = "linear", "smooth", "selected, and weak couplings"
FRESH_MODEL_ERROR, FRESH_OBS_ERROR = -9.0, -2.5
"""A richer law starts from at least this log-variance of Q, and this much of the first guess of R.

In its logarithm, a variance that has collapsed would not come back.
"""


@dataclass(kw_only=True)
class Stages(Selection):
    """``first`` has the first guesses of the errors.

    Args:
        correlated: The structures that Q may have besides its first, each wider than the one before.
        may_be_perfect: Whether Q may be held near zero.
        may_be_smooth: Whether laws without a short formula are tried.
        too_costly: Is told of a law, and of its number of terms.
    """

    first: Candidate
    correlated: tuple[str, ...]
    may_be_perfect: bool
    may_be_smooth: bool
    too_costly: Callable[[str, int], None]

    def run(self, integrators: tuple[Integrator, ...]) -> Stage:
        """From no terms to the law with the best score."""
        dictionary, firsts = self.dictionary, [self.first.with_law(integrator=name) for name in integrators]
        if not dictionary.couples_all:
            self.too_costly("all linear couplings", len(dictionary.terms(dictionary.polynomial(1))))
            own = [t for t in dictionary.terms(dictionary.polynomial(1)) if dictionary.group_of(t) is None]
            starts = [first.with_terms(SPARSE, dict.fromkeys(own, 0.0)) for first in firsts]
            return (yield from self.beyond((yield self.round(starts))))
        starts = [self.extended(first, LINEAR, dictionary.polynomial(1, True)) for first in firsts]
        if not self.correlated or len(dictionary.terms(dictionary.polynomial(2))) <= POLICY.max_shrunk:
            return (yield from self.beyond((yield self.round(starts))))
        # Under a diagonal Q many couplings mimic correlated errors, which takes many steps and is hard to undo.
        *narrower, widest = self.correlated if "full" in self.correlated else self.correlated[:1]
        full = highest(*(yield self.round(self.estimator.with_structure(start, widest) for start in starts)))
        diagonal = self._with_first_errors(full)
        starts = [diagonal, *(self.estimator.with_structure(diagonal, structure) for structure in narrower)]
        return (yield from self.beyond([highest(full, *(yield self.round(starts, full.score)))]))

    def beyond(self, linear: list[Candidate]) -> Stage:
        """The stages that follow these fitted linear candidates."""
        dense = yield from self.polynomials(linear)
        dense = yield from self.correlate(dense)
        sparse = yield from self.select(dense)
        if not (self.dictionary.couples_all or sparse.law.is_linear):
            # Its errors were first fitted to a law without products, and may still stand in for some terms.
            anew = refreshed(self.estimator, self._with_first_errors(sparse), self.first.obs_error)
            typical = np.full_like(anew.obs_error, np.median(anew.obs_error) if len(anew.obs_error) else 0)
            [anew] = yield self.round([replace(anew, obs_error=typical)])
            sparse = highest(sparse, (yield from self.select(anew)))
        if self.may_be_smooth and not self.estimator.is_deterministic(sparse):
            dense = yield from self.smooth(dense)
            if dense.variant == SMOOTH and dense.score > sparse.score:
                sparse = highest(sparse, (yield from self.select(dense)))
        best = yield from self.simpler_errors(highest(dense, sparse))
        return (yield from self.weak_couplings(best))

    def extended(self, base: Candidate, variant: str, products: list[Product]) -> Candidate:
        """With these products in every equation, at zero."""
        values = dict.fromkeys(self.dictionary.terms(products), 0.0) | base.values
        return refreshed(self.estimator, base.with_terms(variant, values), self.first.obs_error)

    def polynomials(self, linear: list[Candidate]) -> Stage:
        """All terms up to a degree, shrunk by the evidence. A cubic may help where a quadratic did not."""
        best, bases = highest(*linear), linear
        for degree in range(2, min(self.scope.degree, 3) + 1):
            if degree > 2 and self.estimator.is_deterministic(best):
                break
            products = self.dictionary.polynomial(degree, True) + self.dictionary.own
            if (count := len(products) * len(self.dictionary.equations)) > POLICY.max_shrunk:
                self.too_costly(f"all terms of degree {degree}", count)
                break
            fitted = yield self.round(self.extended(base, f"degree {degree}", products) for base in bases)
            bases = [(yield from self.substeps(highest(*fitted)))]
            best = highest(best, *bases)
        return best

    def smooth(self, base: Candidate) -> Stage:
        """Bumps beside a polynomial: of each variable alone, coarse and fine, and of all at once."""
        dictionary, count = self.dictionary, len(self.dictionary.variables)
        sets = [dictionary.bumps(9, radial=False), dictionary.bumps(20, radial=False)]
        if 1 < count < POLICY.few_variables:
            sets.append(dictionary.bumps(6 if count < 4 else 5, radial=True))
        sizes = [len(bumps) * len(dictionary.equations) for bumps in sets]
        if min(sizes) > POLICY.max_shrunk:
            self.too_costly("smooth laws", min(sizes))
        room = min(POLICY.max_shrunk, self.estimator.likelihood.observations / 3)
        starts = [self.extended(base, SMOOTH, b) for b, size in zip(sets, sizes, strict=True) if size <= room]
        return highest(base, *(yield self.round(starts, base.score)))

    def correlate(self, base: Candidate) -> Stage:
        """Ever wider structures of Q, for as long as they gain."""
        known = (self.estimator.view.blueprint.model_error, *self.correlated)
        for structure in known[known.index(base.structure) + 1 :]:
            if self.estimator.is_deterministic(base):
                break
            [wider] = yield self.round([self.estimator.with_structure(base, structure)], base.score)
            if wider.score <= base.score:
                break
            base = wider
        return base

    def simpler_errors(self, base: Candidate) -> Stage:
        """Q diagonal, and Q near zero. With that, the data tell more about the terms, so they are selected again."""
        if not self.may_be_perfect:
            return base
        diagonal, rival = self._with_first_errors(base), base.score - 2 * POLICY.near
        starts = [self.estimator.without_model_error(diagonal)]
        if base.structure != diagonal.structure and len(diagonal.model_error) <= POLICY.few_variables:
            starts.append(diagonal)
        perfect, *others = yield self.round(starts, rival)
        if perfect.score > rival and (base.is_shrunk or not self.estimator.is_deterministic(base, 0.1)):
            perfect = highest(perfect, (yield from self.select(perfect)))
        return highest(base, perfect, *others)

    def weak_couplings(self, base: Candidate) -> Stage:
        """Beside selected terms, all other linear ones under one prior. Many that are too weak to select can add up."""
        if base.is_shrunk or base.perfect or not base.law.terms or not self.dictionary.couples_all:
            return base
        present, linear = {term.form for term in base.law.terms}, self.dictionary.monomials(1, True)
        others: list[Term] = [term for term in self.dictionary.terms(linear) if term.form not in present]
        if len(others) < POLICY.few_couplings:
            return base
        start = replace(
            base.with_law(terms=(*base.law.terms, *others)),
            variant=COUPLED,
            coefficients=np.pad(base.coefficients, (0, len(others))),
            selected=len(base.law.terms),
        )
        return highest(base, *(yield self.round([start])))

    def _with_first_errors(self, base: Candidate) -> Candidate:
        return self.estimator.with_structure(base, self.estimator.view.blueprint.model_error)


def refreshed(estimator: Estimator, base: Candidate, least: Array) -> Candidate:
    """With another chance for each variance that has collapsed. ``least`` is a first guess of R."""
    variances, model_error = estimator.variances(base), base.model_error.copy()
    model_error[:variances] = model_error[:variances].clip(min=FRESH_MODEL_ERROR)
    return replace(
        base,
        model_error=model_error,
        obs_error=np.maximum(base.obs_error, least + FRESH_OBS_ERROR),
        perfect=False,
    )
