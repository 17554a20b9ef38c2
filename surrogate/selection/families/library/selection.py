"""Selecting terms: propose sets from a local model of the likelihood, fit them, and repeat."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from surrogate.dynamics.library.family import FUNCTION_NAMES, MAX_DEGREE
from surrogate.dynamics.library.terms import Law, Term
from surrogate.model.settings import Part
from surrogate.selection.dictionary import KINDS, Dictionary
from surrogate.selection.families.library.proposals import LocalModel, Proposal, screened
from surrogate.selection.judge import highest
from surrogate.selection.objectives.likelihood import Estimator
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate, Round, Stage

FEW_VALUES = 1000
"""On fewer, the local model is rough and fits are cheap, so twice as many sets are fitted in a round."""
SCREENED = 6
"""For each equation: the terms that are offered in a round, where there are too many to offer all."""


@dataclass(frozen=True)
class Scope:
    """What a selection may choose."""

    degree: int
    functions: tuple[str, ...]
    substeps: int
    """The most that they are doubled to."""
    rounds: int = 9

    @classmethod
    def of(cls, options: Part) -> "Scope":
        """As the keys ``dynamics.*`` narrow it."""
        functions = FUNCTION_NAMES if options.get("functions") is None else tuple(options["functions"])
        return cls(options.get("degree") or MAX_DEGREE, functions, options.get("substeps") or 16)


@dataclass
class Selection:
    """On one view of the record. ``parallel`` is a ``map`` that may use several threads."""

    estimator: Estimator
    scope: Scope
    parallel: Callable[..., Iterable[Any]]
    _tried: set[tuple[Law, str, bool]] = field(default_factory=set)

    @property
    def dictionary(self) -> Dictionary:
        return self.estimator.dictionary

    def round(self, starts: Iterable[Candidate], rival: float = -math.inf) -> Round:
        return Round([replace(start, rows=self.estimator.rows) for start in starts], rival)

    def substeps(self, candidate: Candidate) -> Stage:
        """Twice as many, for as long as that changes the forecasts and gains."""
        while candidate.law.integrator == "rk4" and candidate.law.substeps < self.scope.substeps:
            finer = candidate.with_law(substeps=2 * candidate.law.substeps)
            here, there = (self.estimator.filtered(one).tape for one in (candidate, finer))
            if not np.nansum((here.innovation - there.innovation) ** 2 / (here.variance + 1e-300)) > 1:
                break
            [fitted] = yield self.round([finer], candidate.score)
            if fitted.score < candidate.score + POLICY.margin:
                break
            candidate = fitted
        return candidate

    def select(self, base: Candidate) -> Stage:
        """From any candidate to the best set of terms."""
        few = len(self.dictionary.equations) <= POLICY.few_variables
        width = 2 if not few else 6 if self.estimator.likelihood.observations < FEW_VALUES else 3
        # Screening shows only a part of the terms in each round.
        for _ in range(self.scope.rounds if few or not self.dictionary.couples_all else 2):
            rival = -math.inf if base.is_shrunk else base.score
            proposals, guesses = self._propose(base)
            starts = self._shortlist([p for p in proposals if p.score > rival - POLICY.near], base, width)
            starts += self._untried(guesses, base, width)
            if not starts:
                break
            winner = highest(*(yield self.round(starts, rival - POLICY.near)))
            if not winner.score > rival + POLICY.margin:
                return highest(winner, base)
            base = yield from self.substeps(winner)
        return base

    def _propose(self, base: Candidate) -> tuple[list[Proposal], list[Proposal]]:
        """Those by their predicted scores, and those by kinds of functions."""
        dictionary, most = self.dictionary, POLICY.max_offered
        count, equations = len(dictionary.variables), len(dictionary.equations)
        fitting = (d for d in range(3, MAX_DEGREE + 1) if math.comb(count + d, d) * equations <= most)
        degree = min(self.scope.degree, max(fitting, default=2))
        if equations * len(dictionary.polynomial(degree) + dictionary.own) > most:
            return [self._among_screened(base, degree)], []
        polynomials, low = (
            dictionary.terms(dictionary.polynomial(d) + dictionary.own) for d in (degree, min(degree, 2))
        )
        offers = [polynomials]
        if not (base.is_shrunk and self.estimator.is_deterministic(base)):
            for make in (dictionary.functions, dictionary.modulated):
                products = [
                    factors for name in KINDS if name in self.scope.functions for factors in make(name)
                ]
                if 0 < equations * len(products) <= most:
                    offers.append(low + dictionary.terms(products))
        relatives = self._relatives(base)

        @np.errstate(all="ignore")
        def examine(offered: list[Term]) -> tuple[list[Proposal], list[Proposal]]:
            model = LocalModel(self.estimator, base, offered + relatives)
            return model.proposals(), model.by_kind()

        found = list(self.parallel(examine, offers))
        return [p for own, _ in found for p in own], [p for _, own in found for p in own]

    @np.errstate(all="ignore")
    def _among_screened(self, base: Candidate, degree: int) -> Proposal:
        dictionary = self.dictionary
        linear = dictionary.terms(dictionary.polynomial(1))
        # A decay and a constant go together, so screening may miss each alone.
        offered = [term for term in linear if dictionary.couples_all or dictionary.group_of(term) is None]
        offered += dictionary.terms(dictionary.own)
        offered += screened(
            self.estimator, base, dictionary.polynomial(degree), SCREENED * len(dictionary.equations)
        )
        return LocalModel(self.estimator, base, offered).greedy()

    def _relatives(self, base: Candidate) -> list[Term]:
        """Its functions in every equation, alone and in their products; and in their own, times a variable."""
        terms = [] if base.is_shrunk else [term for term in base.law.terms if not term.is_plain]
        alone = [(factor,) for term in terms for factor in term.factors if factor.kind != "power"]
        powers = self.dictionary.monomials(1)
        longer = [
            Term(t.equation, t.factors + power) for t in terms if len(t.factors) == 1 for power in powers
        ]
        return self.dictionary.terms([term.factors for term in terms] + alone) + longer

    def _shortlist(self, proposals: list[Proposal], base: Candidate, width: int) -> list[Candidate]:
        """The best as predicted, and the leanest of those that should gain half as much."""
        top = max((proposal.score for proposal in proposals), default=0)
        reference = top - 0.1 * self.estimator.likelihood.observations if base.is_shrunk else base.score
        good = [proposal for proposal in proposals if proposal.score > (top + reference) / 2]
        leanest = sorted(good, key=lambda proposal: len(proposal.start.weights))[:1]
        return self._untried(proposals, base, width - 1) + self._untried(leanest, base, 1)

    def _untried(self, proposals: list[Proposal], base: Candidate, count: int) -> list[Candidate]:
        starts: list[Candidate] = []
        for start in (proposal.start for proposal in sorted(proposals, key=lambda proposal: -proposal.score)):
            key = start.law, start.structure, start.perfect
            if len(starts) < count and key not in self._tried and (base.is_shrunk or start.law != base.law):
                self._tried.add(key)
                starts.append(start)
        return starts
