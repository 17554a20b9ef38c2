"""The choice among candidates: by the evidence within a family, and by their forecasts between families."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from surrogate.assimilation.compiled.lanes import Array
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate

FAILED = np.full((POLICY.blocks, 1, 1), 1e100)
"""The errors of forecasts that could not be made."""


def rank(candidate: Candidate) -> tuple[int, bool, float]:
    """What a family's choice goes by: the rows, then whether free runs hold, then the score."""
    fixed, each_row = POLICY.blow_up_cost
    penalty = (fixed + each_row * candidate.rows) * (candidate.blown_up > 0)
    penalty += POLICY.margin * math.log2(candidate.law.substeps)
    return candidate.rows, candidate.blown_up <= POLICY.max_blown_up, candidate.score - penalty


def by_evidence(candidates: Iterable[Candidate]) -> Candidate:
    """The one with the fewest parameters, of those that rank about as high as any."""
    ranks = {candidate: rank(candidate) for candidate in candidates}
    rows, holds, score = max(ranks.values())
    equals = (c for c in ranks if ranks[c] >= (rows, holds, score - POLICY.margin))
    return min(equals, key=lambda c: (len(c.parameters), -ranks[c][2]))


def highest(*candidates: Candidate) -> Candidate:
    """By the score alone: the one to go on from, even if it is not the one to choose."""
    return max(candidates, key=lambda candidate: candidate.score)


def skill(errors: Array, reference: Array) -> float:
    """100 log(the reference's RMSE / RMSE) of (block, lead, variable) squared errors: roughly, a gain in per cent.

    It is averaged over the variables, and over the leads with weights 1 / lead, so each doubling counts alike.
    """
    own, other = np.broadcast_arrays(errors.sum(0), reference.sum(0))
    weights = (other > 0) / np.arange(1, len(own) + 1)[:, None]
    return float(
        50 * (weights * np.log((other + 1e-300) / (own + 1e-300))).sum() / max(weights.sum(), 1e-300)
    )


def is_clearly_better(errors: Array, reference: Array, least: float = POLICY.equal_skill) -> bool:
    """Whether the gain exceeds the ``least`` that counts by a standard error, which is the blocks' jackknife.

    Slow errors make neighbouring blocks alike, and those then count for less.
    """
    count = len(errors)
    shifts = np.array([skill(np.delete(errors, i, 0), np.delete(reference, i, 0)) for i in range(count)])
    shifts -= shifts.mean()
    variance = (shifts @ shifts + 2 * max(shifts[1:] @ shifts[:-1], 0)) * (count - 1) / count
    return skill(errors, reference) > least + math.sqrt(variance)


def by_forecasts(
    candidates: list[Candidate], errors_of: Callable[[Candidate], Array], least: float
) -> Candidate:
    """The first of these that the best does not clearly beat: the rule of one standard error (Breiman et al. 1984).

    They are to be in order of simplicity.
    """
    stable = [c for c in candidates if c.blown_up <= POLICY.max_blown_up] or candidates
    if len(stable) == 1:
        return stable[0]
    best = max(stable, key=lambda c: skill(errors_of(c), errors_of(stable[0])))
    return next(c for c in stable if not is_clearly_better(errors_of(best), errors_of(c), least))
