"""Batch expectation-maximization (Bocquet et al. 2020), finished by Newton steps on the likelihood.

It goes through stages. After each iteration the present one decides whether it is over, and starts the next:

    warm_up → validate_prior → newton_on_part → newton → last_steps (with the exact score) → prune

A fit skips those that do not apply. With ``refine=False`` there is ``plain_em`` alone, as in the paper. The
other stages are this package's own.
"""

from collections.abc import Callable
from typing import Any

from surrogate.assimilation.coordinates import Coordinates
from surrogate.learning.em.ascent import MAX_REJECTIONS, Ascent
from surrogate.learning.em.embedding import regress, start_from_delays
from surrogate.learning.em.perfect_model import start_with_model_error
from surrogate.learning.em.pruning import try_pruning
from surrogate.learning.prior import CLOSED
from surrogate.registry import register
from surrogate.statespace.operators import Leading

SMALL_GAINS = 2
"""So many steps in a row that gain no more than the tolerance end a stage."""
LINEAR_STEPS, LEVEL_STEPS, LEVEL_TOLERANCE = 5, 3, 3
"""In validation: the most steps for the linear model and for each later level, and the factor on the tolerance."""
STALLED = 10
"""Steps that end while they predict so many times the tolerance have stalled."""
PART_REJECTIONS = 2
"""So many rejected steps in a row end the work on a part of the record."""
PART_SEAM_MISMATCH, SEAM_MISMATCH = 0.2, 0.4
"""In posterior standard deviations. Past it the overlap is doubled, which is cheaper on a part of the record."""
LAST_ITERATIONS = 2
"""So many are kept for the whole record, whichever stage has been reached."""


@register("method", "em")
class EM(Ascent):
    """Each iteration tries a proposal with an E-step, keeps or rejects it, and makes the next proposal.

    Proposals come from the M-step. EM crawls once Q is small, so with ``refine`` only the first ``warm_up``
    do, and the rest are Newton steps, which are kept only if the likelihood does not fall.

    Args:
        model: Its parameters that require a gradient are learned, in place.
        estep: The smoother, on the training rows.
        seed: Of all random numbers.
        iterations: The most that are made.
        tolerance: The gain in log-likelihood, for each observed value, that counts as none.
        scheme: Whether the M-step fits the weights to the smoothed mean, or to posterior members.
        samples: The number of those members.
        lbfgs_steps: The most steps for the weights in one M-step.
        jeffreys: Whether Q and R have Jeffreys' prior.
        prior: The precision of the weights' prior. None learns it, and zero is no prior.
        refine: By default, wherever the filter can be linearized.
        warm_up: The M-steps before the first Newton step.
        prune: Whether products that the data cannot tell from zero are dropped at the end.
        parameter_members: So many perturbed runs replace derivatives in the M-step. By default 32 if the
            dynamics have no gradient.
        budget: The seconds after which no further iteration begins.
    """

    sharded = stationary = True
    regress = staticmethod(regress)

    @property
    def stage(self) -> Callable[[Ascent], None]:
        """The present one. It follows from the progress, so a resumed run finds it again."""
        if not self.refining:
            return warm_up if self.refine else plain_em
        if self.validating:
            return validate_prior
        if self.progress.rows < len(self.record):
            return newton_on_part
        return last_steps if self.progress.newton.exact_score else newton

    def iterate(self) -> dict[str, float]:
        self._begin_iteration()
        self.step()
        fit, rows = self.progress.fit, self.progress.rows
        figures = {"log_likelihood": fit.log_likelihood / fit.observations, "loss": fit.loss, "rows": rows}
        self.stage(self)
        return figures

    def results(self) -> dict[str, Any]:
        return {"kept_linear": self.prior.gate_strength == CLOSED} if self.prior.gated else {}

    def _begin_iteration(self) -> None:
        progress = self.progress
        if progress.iteration == 0:
            self._improve_first_guess()
        if progress.iteration + LAST_ITERATIONS >= self.iterations and progress.rows < len(self.record):
            if self.validating:
                self.validation.end()
            self.use_rows(len(self.record))

    def _improve_first_guess(self) -> None:
        model, progress = self.model, self.progress
        start_with_model_error(self, type(self))
        hidden = isinstance(model.observe, Leading) and model.observe.hidden and model.dynamics.weights()
        if hidden and start_from_delays(model, self.record, self.prior, self.validating, self.regress):
            progress.validation.level, progress.rows = None, len(self.record)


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
        last_steps(em)
    elif em.progress.trial.rejections or _at_optimum(em):
        em.progress.newton.exact_score = True
        em.restart()


def last_steps(em: Ascent) -> None:
    """To the optimum. Where it is affordable, with the exact score: that of the filter, gains included."""
    if _at_optimum(em):
        progress = em.progress
        progress.stalled = progress.newton.predicted_gain > STALLED * max(em.negligible_gain(), 1)
        progress.converged = not progress.stalled
        prune(em)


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
        em.progress.newton.restart()  # Redundant weights have moved far, so their information is measured anew.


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
    estep = em.estep
    return em.progress.fit.seam_mismatch > limit and estep.filter.deterministic and estep.widen(em.model)
