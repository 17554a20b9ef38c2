"""What the terms that were left out add to the errors of the coefficients that were kept.

A term is dropped when the data cannot tell it from zero, which does not make it zero. The kept ones then stand in
for it, and errors that take the choice as known are far too small.
"""

import numpy as np
from numpy.typing import NDArray

from surrogate.assimilation.compiled.lanes import Array
from surrogate.learning.newton.corrections import solve
from surrogate.selection.families.library.proposals import LocalModel, screened
from surrogate.selection.objectives.likelihood import Estimator
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate
from surrogate.selection.subsets import NEW_SHARE

MAX_DEGREE = 3
"""Of the polynomials that might have been left out."""


def omission_covariance(estimator: Estimator, best: Candidate, degree: int | None) -> Array:
    """(weight, weight): how much further from ``best`` the weights may lie once dropped terms are let back in.

    All linear terms are let in at once, since small ones are common. The others, up to the ``degree`` that the user
    allows, are let in one at a time and averaged by their odds.
    """
    dictionary, count = estimator.dictionary, len(best.weights)
    if best.is_shrunk or not best.law.terms:
        return np.zeros((count, count))
    offered = dictionary.terms(dictionary.polynomial(1))
    if not dictionary.couples_all:
        offered = screened(estimator, best, dictionary.polynomial(1), POLICY.max_shrunk)
    for power in range(2, min(degree or MAX_DEGREE, MAX_DEGREE) + 1):
        if (
            len(offered) + len(dictionary.equations) * len(more := dictionary.monomials(power))
            > POLICY.max_shrunk
        ):
            break
        offered += dictionary.terms(more)
    local = LocalModel(estimator, best, offered)
    subsets, linear = local.subsets, np.pad([term.is_linear for term in local.terms], (0, len(local.inner)))
    kept = np.array([*range(len(best.law.terms)), *local.inner])
    wide = np.concatenate([kept, np.setdiff1d(np.flatnonzero(linear), kept)])
    rest, scale = np.setdiff1d(range(len(linear)), wide), subsets.scale[kept]

    def inverse(columns: NDArray[np.intp]) -> Array:
        return solve(subsets.matrix[np.ix_(columns, columns)], np.eye(len(columns)), NEW_SHARE)

    covariance, overlap = inverse(wide), subsets.matrix[np.ix_(wide, rest)]
    weights, levers = covariance @ subsets.target[wide], covariance @ overlap
    shift = weights[:count] - best.weights / scale
    added = covariance[:count, :count] - inverse(kept) + np.outer(shift, shift)

    precisions = (1 - (overlap * levers).sum(0)).clip(min=NEW_SHARE)
    estimates, levers = (subsets.target[rest] - weights @ overlap) / precisions, levers[:count]
    odds = np.exp((estimates**2 * precisions / 2 - subsets.costs[rest]).clip(max=30))
    added += levers * (odds / (1 + odds.sum()) * (estimates**2 + 1 / precisions)) @ levers.T
    return np.nan_to_num(added * scale * scale[:, None], posinf=0, neginf=0)
