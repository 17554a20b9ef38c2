"""The stages of EM. After each iteration the present one decides whether it is over, and starts the next.

    warm_up → validate_prior → newton_on_part → newton → exact_score → prune

A fit skips those that do not apply. With ``refine=False`` there is ``plain_em`` alone, as Bocquet et al. 2020
have it. The other stages are this package's own.
"""

from collections.abc import Callable

from surrogate.learning.coordinates import Coordinates
from surrogate.learning.em.ascent import MAX_REJECTIONS, Ascent
from surrogate.learning.em.pruning import try_pruning
from surrogate.learning.prior import CLOSED

Stage = Callable[[Ascent], None]

SMALL_GAINS = 2
"""So many steps in a row that gain no more than the tolerance end a stage."""
LINEAR_STEPS, LEVEL_STEPS, LEVEL_TOLERANCE = 5, 3, 3
"""In validation: the most steps for the linear model and for each later level, and the factor on the tolerance."""
PART_REJECTIONS = 2
"""So many rejected steps in a row end the work on a part of the record."""
PART_SEAM_MISMATCH, SEAM_MISMATCH = 0.2, 0.4
"""In posterior standard deviations. Past it the overlap is doubled, which is cheaper on a part of the record."""


def present_stage(em: Ascent) -> Stage:
    """It follows from the progress, so a resumed run finds it again."""
    if not em.refining:
        return warm_up if em.refine else plain_em
    if em.validating:
        return validate_prior
    if em.progress.rows < len(em.record):
        return newton_on_part
    return exact_score if em.progress.newton.exact_score else newton


def plain_em(em: Ascent) -> None:
    """M-steps, until they gain nothing."""
    em.progress.converged = em.progress.trial.small_gains >= SMALL_GAINS


def warm_up(em: Ascent) -> None:
    """``warm_up`` M-steps, or fewer if one is rejected or gains nothing."""
    if em.progress.trial.rejections or em.progress.trial.small_gains:
        em.progress.m_steps = em.warm_up
        em.restart()


def validate_prior(em: Ascent) -> None:
    """A few Newton steps show what a level of the prior leads to. Then it is scored on the validation rows."""
    progress, state = em.progress, em.progress.validation
    allowed = LEVEL_STEPS if state.level else em.warm_up + LINEAR_STEPS
    settled = progress.newton.predicted_gain <= LEVEL_TOLERANCE * em.negligible_gain()
    if settled or progress.iteration - state.began >= allowed:
        if em.validation.score_level(em.draws()):
            # Q and R that suit a linear model can be nearly singular, which Newton steps hardly undo.
            em.errors.set(em.first_errors)
            progress.m_steps, progress.newton.exact_score = 0, False
        state.began = progress.iteration + 1
        em.use_rows(progress.rows if em.validating else len(em.record))


def newton_on_part(em: Ascent) -> None:
    """Far from the optimum, the first rows point the way as well as all of them."""
    chance = len(Coordinates(em.model)) / 2  # What the parameters gain by fitting the noise of those rows.
    if _settled(em, max(em.negligible_gain(), chance), PART_REJECTIONS):
        _widen_overlap(em, PART_SEAM_MISMATCH)
        em.use_rows(len(em.record))


def newton(em: Ascent) -> None:
    """Steps with the filter's gains held fixed. A rejected one shows that the gains matter."""
    if not em.refinement.affords_exact_score(em.progress.fit.observations):
        _finish(em)
    elif em.progress.trial.rejections or _at_optimum(em):
        em.progress.newton.exact_score = True
        em.restart()


def exact_score(em: Ascent) -> None:
    """Steps whose score comes from differentiating the filter, gains included."""
    _finish(em)


def prune(em: Ascent) -> None:
    """The last step. It starts from the best weights known: the proposal's, unless one was just rejected."""
    fit, trial, everything = em.progress.fit, em.progress.trial, Coordinates(em.model)
    if not em.prunes or em.prior.gate_strength == CLOSED or trial.proposal is None:
        return
    if (covariance := em.weight_covariance()) is None:
        return
    with everything.restored() as kept:
        everything.set(kept if trial.rejections else trial.proposal)
        mode = Coordinates(em.model.dynamics).get()
    floor = fit.log_likelihood - em.negligible_gain()
    if pruned := try_pruning(em.model, em.estep, covariance, mode, floor, em.draws()):
        em.posterior, fit.log_likelihood = pruned, pruned.log_likelihood


def _finish(em: Ascent) -> None:
    if _at_optimum(em):
        em.progress.converged = True
        prune(em)


def _at_optimum(em: Ascent) -> bool:
    """Whether the steps have settled, with no seam showing. If one shows, they begin again with more overlap."""
    settled = _settled(em, em.negligible_gain(), MAX_REJECTIONS)
    if settled and _widen_overlap(em, SEAM_MISMATCH):
        em.use_rows(len(em.record))
        return False
    return settled


def _settled(em: Ascent, gain: float, rejections: int) -> bool:
    trial, predicted = em.progress.trial, em.progress.newton.predicted_gain
    return predicted <= gain or trial.small_gains >= SMALL_GAINS or trial.rejections >= rejections


def _widen_overlap(em: Ascent, limit: float) -> bool:
    return (
        em.progress.fit.seam_mismatch > limit and em.estep.filter.deterministic and em.estep.widen(em.model)
    )
