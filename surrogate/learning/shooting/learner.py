"""``method=shooting``: multiple shooting (Bock 1981) over growing windows, and then EM.

    start → shoot, for each length of window → EM

Under a large model error a smoother blurs the states, and EM learns that blur. A run through a window has no model
error, so only the right law can follow its readings. The schedule and the scales are this package's own.
"""

import copy
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates
from surrogate.assimilation.distributed import from_all
from surrogate.assimilation.estep import EStep
from surrogate.assimilation.kriging.checking import needs_guess
from surrogate.dynamics.base import Frame
from surrogate.errors import DivergenceError, InputError
from surrogate.learning.checks import require_smoothable_error
from surrogate.learning.em.learner import EM
from surrogate.learning.learner import Learner, snapshot
from surrogate.learning.newton.quadratic import MAX_NEWTON_SIZE
from surrogate.learning.prior import WEAK, WeightPrior
from surrogate.learning.shooting import quasi_newton
from surrogate.learning.shooting.memory import shooting_needs
from surrogate.learning.shooting.minibatches import AdamState, Descent
from surrogate.learning.shooting.objective import Objective
from surrogate.learning.shooting.progress import ShootingProgress, Solution
from surrogate.learning.shooting.scales import FORCING_POWER, Precision
from surrogate.learning.shooting.start import FAINTEST, Start, first_reconstruction
from surrogate.learning.shooting.windows import Readings, Windows, held_out_share
from surrogate.memory import Needs
from surrogate.registry import Count, NonNegative, build, register
from surrogate.statespace.model import StateSpaceModel

LENGTHS = (4, 8, 12, 16, 24, 32, 48, 64, 96, 128)
"""Each is short enough for the fit of the one before to lie in the basin of its optimum."""
LBFGS_STEPS, ADAM_STEPS = 30, 400
"""In one iteration."""
SIMPLE_LAWS, SIMPLE_FIELDS = ("sleek", "spectral"), 2
"""What a network may start from. With more fields, their products take longer to fit than it does."""
BATCH_STATES = 400
"""The first states of a minibatch hold about so many values."""
MAX_WHITENED = 10_000
"""The most weights whose Gram matrix is formed."""
MAX_VALUES, MIN_ROWS = 1_000_000, 48
"""L-BFGS takes so many of the first states. They determine its few weights, and it keeps sixty copies of them."""
HELD_OUT, MAX_HELD_OUT = 0.04, 20_000
"""The share of the readings that judge each iteration, and are not fitted."""
PATIENCE, LEAST_GAIN, DECAY = 3, 0.005, 0.8
"""After so many iterations that gain less than that share, Adam tries longer windows. Each slows it by the factor."""
AS_GOOD = 0.015
"""Later weights have seen longer windows or more steps, so they are taken unless they lose this share."""
MAX_AMPLIFICATION = 15.0
"""Adam visits a first state too seldom to converge in windows that amplify its squared error by more."""
LEAST_LOSS = 1.5
"""A term stays if it is worth so many times the logarithm of the readings' number: thrice Schwarz's cost, since the
first states make up for more than ``Precision`` allows."""
LEAST_NOISE = 0.25
"""Of the first estimate of R."""
MAX_MISFIT = 1.5
"""Runs whose squared misses exceed the readings' variance by more lack a term, or are not yet near the law."""
WARM_UP_READINGS = 10
"""Of each variable, in which a filter finds the state."""
ERROR_VALUES, ERROR_ROWS, ERROR_ITERATIONS = 10_000, 60, 6
"""With the weights held, Q and R are estimated from at least so many readings and rows, in so many iterations."""


@register("method", "shooting")
class Shooting(Learner):
    """Few weights are fitted by L-BFGS, and EM refines them with Q and R. Those of a large network, or beside a free
    forcing, are held while EM estimates Q and R.

    Args:
        model: Its parameters that require a gradient are learned, in place.
        frame: What its dynamics act on.
        estep: The smoother, on the training rows.
        seed: Of all random numbers.
        iterations: The most that are made.
        optimizer: By default Adam for a large network.
        batch: The windows in one of Adam's minibatches.
        window: The most rows in one.
        start: What a network under Adam is first fitted to: kriging, or a simple law's states if those are better.
        prune: Whether optional terms are dropped.
        budget: The seconds after which no further iteration begins.
    """

    sharded = stationary = True
    progress: ShootingProgress

    def __init__(
        self,
        model: StateSpaceModel,
        frame: Frame,
        estep: EStep,
        seed: int,
        iterations: Count = 200,
        optimizer: Literal["lbfgs", "adam"] | None = None,
        batch: Count | None = None,
        window: Annotated[int, Field(ge=2, le=LENGTHS[-1])] = 24,
        start: Literal["simple", "kriging"] = "simple",
        prune: bool = True,
        budget: NonNegative | None = None,
    ) -> None:
        super().__init__(model, estep, seed, iterations)
        dynamics, forcing = model.dynamics, model.dynamics.free_forcing()
        count = len(Coordinates(dynamics)) - (0 if forcing is None else len(forcing))
        few = count <= (MAX_NEWTON_SIZE if dynamics.optional_terms() is None else MAX_WHITENED)
        self.frame, self.seconds, self.prunes, self.progress = frame, budget, prune, ShootingProgress()
        self.uses_adam = optimizer == "adam" or (optimizer is None and (not few or batch is not None))
        self.starts_simple = start == "simple"
        self.holds_weights = count > MAX_NEWTON_SIZE or forcing is not None
        self.batch = batch or max(2, round(BATCH_STATES / model.size))
        self.lengths = [*(length for length in LENGTHS if length < window), window]
        self.whole, self._em = estep.record, None
        self.record = self.whole.head(
            len(self.whole) if self.uses_adam else max(MAX_VALUES // model.size, MIN_ROWS)
        )
        require_smoothable_error(model, estep.filter)
        refusals = {
            "has no weights to learn. Name some with dynamics.learn, or use method=em": not (
                count or dynamics.is_searched
            ),
            "needs dynamics that torch can differentiate. Use method=em": not dynamics.differentiable,
            "takes no dynamics.walk, and no delays. Use method=em": dynamics.delayed
            or model.size != frame.size,
            "needs two rows that follow each other": not self.record.gaps.any(),
            "has minibatches only for Adam. Drop method.batch, or method.optimizer": batch
            and not self.uses_adam,
            f"takes at most {MAX_WHITENED:,} weights for L-BFGS, and there are {count:,}. Use method.optimizer=adam": (
                count > MAX_WHITENED and not self.uses_adam
            ),
        }
        for reason in (reason for reason, applies in refusals.items() if applies):
            raise InputError(f"method=shooting {reason}.")

    def iterate(self) -> dict[str, float]:
        progress = self.progress
        if progress.shot:
            figures = self._advance_em()
            assert self._em is not None
            progress.converged = not self._needs_errors if self.holds_weights else self._em.progress.converged
            progress.stalled = self._em.finished and not progress.converged
            return figures
        if progress.spectrum is None:
            self._start()
        return self._shoot()

    def complete(self) -> None:
        if not self.progress.shot:
            self._end_shooting()
        while self._needs_errors:
            self._advance_em()
        assert self.progress.noise is not None
        # Beside a poor law, Q can stand in for all of R. The process has told the two apart without any law.
        least = LEAST_NOISE * float(self.progress.noise.mean())
        if self.holds_weights and self.model.obs_error.variances().mean() < least:
            with torch.no_grad():
                _rescale(self.model.obs_error, least)

    def needs(self) -> Needs:
        if self.model.dynamics.is_searched:
            return {}
        lengths = self.lengths[0], min(self.lengths[-1], self._longest_series)
        return shooting_needs(self.model, self.record, lengths, self.batch if self.uses_adam else None)

    def weight_covariance(self) -> Tensor | None:
        return None if self.holds_weights else self.em.weight_covariance()

    def results(self) -> dict[str, Any]:
        best = self.progress.best
        return {"shooting": {"optimizer": "adam" if self.uses_adam else "lbfgs", "window": best.length}}

    def make_safer(self) -> str:
        if self.progress.shot:
            raise DivergenceError(
                "The filter loses the state under the model that shooting has found. Try more filter.members or "
                "dynamics.substeps."
            )
        return super().make_safer()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self._em = None

    @property
    def em(self) -> EM:
        """On the same model. If it holds the weights, on the first rows alone."""
        if self._em is None:
            record, limit = self.whole, dict[str, Any]()
            if self.holds_weights:
                record = record.head(max(ERROR_ROWS, round(ERROR_VALUES / record.values_per_row())))
                limit = {"iterations": ERROR_ITERATIONS, "tolerance": 1e-4}
            estep = self.estep.on(record, {})
            if not estep.filter.local:
                estep.overlap = max(
                    estep.overlap, round(WARM_UP_READINGS / max(float(self.density.mean()), 0.08))
                )
            if (opening := self.progress.opening) is not None:
                estep.guess = lambda _, row: None if row else opening
            with self._weights_for_em():
                em = EM(self.model, estep, self.seed, warm_up=0, prior=WEAK, **limit)
            if self.progress.em is not None:
                em.set_extra_state(snapshot(self.progress.em))
            vars(self)["_em"] = em  # No submodule, or checkpoints would hold the model twice.
        assert self._em is not None
        return self._em

    @cached_property
    def held_out(self) -> Tensor:
        seen = self.record.informative(0, len(self.record)).isfinite()
        return held_out_share(seen, self.seed, HELD_OUT, MAX_HELD_OUT)

    @cached_property
    def density(self) -> Tensor:
        """(observed,) the share of the rows with a reading."""
        return self.record.informative(0, len(self.record)).isfinite().double().mean(0)

    @property
    def _needs_errors(self) -> bool:
        own = self.em.progress
        return not self.em.finished and own.iteration < ERROR_ITERATIONS and own.trial.rejections < 2

    @property
    def _longest_series(self) -> int:
        return max(stop - start for start, stop in self.record.series())

    def _start(self) -> None:
        record = self.record
        values = record.without_spikes(0, len(record)).masked_fill(self.held_out, math.nan)
        start = first_reconstruction(
            self.model, self.frame, self.estep.on(record, {}), values, self.generator()
        )
        self._begin(start)

    def _begin(self, start: Start) -> None:
        """Fit the weights to the changes of a first reconstruction."""
        progress = self.progress
        progress.spectrum, progress.noise = start.spectrum, start.noise
        states = start.states.to(self.model.initial_mean.dtype)
        progress.latest = Solution(
            states, start.noise.maximum(start.least_miss), FORCING_POWER * start.spectrum
        )
        progress.unit, rows = progress.latest.variances, len(states)
        if simpler := self._simpler_solution(start):
            assert simpler.states is not None
            states[: (rows := len(simpler.states))] = simpler.states
            progress.adam.is_near = True
        objective = self._objective()
        objective.scale_weights()
        if self.uses_adam:
            Descent(objective, progress.adam).regress(rows, self._draws())
        else:
            quasi_newton.regress(objective)

    def _simpler_solution(self, start: Start) -> Solution | None:
        """That of a law with few weights, if one meets the held-out readings better than kriging does.

        A network that starts from kriging's blur takes long to unlearn it, and fits the noise meanwhile.
        """
        model, frame, began = self.model, self.frame, time.monotonic()
        if not (
            self.uses_adam
            and self.starts_simple
            and frame.grid
            and start.is_kriged
            and frame.fields <= SIMPLE_FIELDS
        ):
            return None

        def advance(rival: Shooting) -> bool:
            late = time.monotonic() - began > (math.inf if self.seconds is None else self.seconds / 3)
            if goes_on := not (rival.progress.shot or any(from_all(late))):
                rival._shoot()
            return goes_on

        rivals = []
        for name in SIMPLE_LAWS:
            dynamics = build("dynamics", {"name": name}, frame=frame, generator=self._draws())
            parts = copy.deepcopy(
                (
                    model.observe,
                    model.model_error,
                    model.obs_error,
                    model.initial_mean.detach(),
                    model.initial_error,
                )
            )
            own = StateSpaceModel(dynamics, *parts, model.grid).to(model.initial_mean)
            rival = Shooting(own, frame, self.estep.on(self.record, {}), self.seed)
            vars(rival)["held_out"] = self.held_out[: len(rival.record)]
            with suppress(DivergenceError):
                rival._begin(replace(start, states=start.states[: len(rival.record)]))
                advance(rival)
                rivals.append(rival)
        if not rivals:
            return None
        leader = min(rivals, key=lambda rival: rival.progress.lowest)
        with suppress(DivergenceError):
            while advance(leader):
                pass
        rows = len(leader.record)
        assert self.progress.unit is not None
        misses = (self.record.informative(0, rows) - start.states[:rows]) ** 2 / self.progress.unit
        return (
            leader.progress.best
            if leader.progress.lowest < float(misses[leader.held_out].mean()) / 2
            else None
        )

    @property
    def _may_grow(self) -> bool:
        """Whether there are longer windows to go on to."""
        level = self.progress.level
        if level + 1 == len(self.lengths) or self.lengths[level] >= self._longest_series:
            return False
        return not self.uses_adam or self._objective(level + 1).amplification() <= MAX_AMPLIFICATION

    def _shoot(self) -> dict[str, float]:
        """One iteration on the windows."""
        progress, objective = self.progress, self._objective()
        windows, forcing = objective.windows, self.model.dynamics.free_forcing()
        if self.uses_adam:
            firsts = Descent(objective, progress.adam).shoot(ADAM_STEPS, self.batch, self._draws())
        else:
            firsts = quasi_newton.shoot(objective, LBFGS_STEPS)
        states, misses, jumps = windows.trajectory(firsts)
        if not states.isfinite().all():
            raise DivergenceError("The runs through the windows are no longer finite.")
        costs, read = windows.readings.costs(misses).double(), misses != 0
        judged = self.held_out if self.held_out.any() else read
        assert progress.unit is not None
        scores = windows.readings.costs(misses * (windows.readings.variances / progress.unit).sqrt())
        figures = {
            "loss": float(scores[read & ~self.held_out].mean()),
            "held_out_loss": float(scores[judged].mean()),
        }
        power = objective.forcing_power if forcing is None else objective.shrink_forcing()
        jumps = jumps.view(-1, self.frame.fields, self.frame.sites).square().mean((0, 2)).nan_to_num()
        progress.latest = replace(
            progress.latest,
            states=states,
            variances=self._variances(windows.readings, costs, read & ~self.held_out),
            forcing_power=power,
            miss=figures["held_out_loss"],
            length=windows.length,
            jumps=jumps,
        )
        optional = self.model.dynamics.optional_terms()
        if optional and self._has_pruned_too_soon(optional[1]):
            self.model.dynamics.keep(torch.ones_like(optional[1]))
            progress.readmitted, progress.stale = True, 0
        else:
            if optional and self.prunes and not self.uses_adam:
                self._objective().weight_scales().prune(LEAST_LOSS * math.log(int(read.sum()) + 1))
            optional = self.model.dynamics.optional_terms()
            progress.latest.weights, progress.latest.kept = (
                objective.weights.get(),
                optional and optional[1].cpu(),
            )
            self._judge()
        return figures | {"window": windows.length}

    def _has_pruned_too_soon(self, kept: Tensor) -> bool:
        """Whether the terms that are left cannot follow the readings, so that all are to be tried again."""
        progress = self.progress
        assert progress.latest.variances is not None and progress.unit is not None
        misfit = float((progress.latest.variances / progress.unit).max())
        return misfit > MAX_MISFIT and not (kept.all() or progress.readmitted)

    def _variances(self, readings: Readings, costs: Tensor, fitted: Tensor) -> Tensor:
        """(observed,) of a miss: the readings' own, or more where the runs cannot follow them so closely."""
        assert self.progress.noise is not None
        sites = self.frame.sites if len(readings.variances) % self.frame.sites == 0 else 1
        sums, counts = (part.sum(0).view(-1, sites).sum(1) for part in (2 * costs * fitted, fitted))
        ratios = (sums / counts.clamp(min=1)).repeat_interleave(sites)
        return (readings.variances * ratios).maximum(self.progress.noise).clamp(min=FAINTEST)

    def _judge(self) -> None:
        """Windows grow until the readings that are held out are met no better."""
        progress = self.progress
        miss, patience, slack = progress.latest.miss, PATIENCE if self.uses_adam else 0, AS_GOOD
        if (
            progress.adam.is_near
        ):  # The states are about as good as they get, so only a clear gain is the weights'.
            patience, slack = 1, 0.0
        elif self.uses_adam:  # New cuts put the readings elsewhere in their windows, so its losses scatter.
            miss = progress.smoothed = (
                miss if progress.smoothed is None else (miss + 2 * progress.smoothed) / 3
            )
        if miss < (1 + slack) * progress.lowest:
            progress.best = replace(progress.latest)
        progress.stale = 0 if miss < (1 - LEAST_GAIN) * progress.lowest else progress.stale + 1
        progress.lowest = min(progress.lowest, miss)
        progress.adam.learning_rate *= DECAY if progress.stale else 1
        if progress.stale > 2 * patience or not (self.uses_adam or self._may_grow):
            self._end_shooting()
        elif progress.stale == patience:
            progress.level += self._may_grow

    @torch.no_grad()
    def _end_shooting(self) -> None:
        """Go back to the best weights, and give EM first guesses of Q and R."""
        progress, model, best = self.progress, self.model, self.progress.best
        assert best.weights is not None and best.jumps is not None and progress.noise is not None
        Coordinates(model.dynamics).set(best.weights)
        if best.kept is not None:
            model.dynamics.keep(best.kept)
        progress.latest = best
        self._objective().steady_steps()
        _rescale(model.model_error, float(best.jumps.mean()) / best.length / 4 + FAINTEST)
        _rescale(model.obs_error, float(progress.noise.mean()))
        if needs_guess(model, self.estep) and best.states is not None:
            progress.opening = best.states[0].clone(), best.jumps.mean().sqrt()
        progress.shot, progress.latest, progress.adam = True, Solution(), AdamState()

    def _advance_em(self) -> dict[str, float]:
        em, self.progress.best.states = self.em, None
        with self._weights_for_em():
            figures = em.advance()
        self.progress.em, self.posterior = em.get_extra_state(), em.posterior
        self.progress.recoveries += em.progress.recoveries[len(self.progress.recoveries) :]
        self.estep.overlap = em.estep.overlap
        return figures

    def _objective(self, level: int | None = None) -> Objective:
        progress, latest, record = self.progress, self.progress.latest, self.record
        assert progress.spectrum is not None and latest.states is not None
        assert latest.variances is not None and latest.forcing_power is not None
        length, fields = self.lengths[progress.level if level is None else level], self.frame.fields
        readings = Readings(
            record, self.held_out, latest.variances, max(float(latest.states.abs().max()), 3.0)
        )
        told = self.density / latest.variances
        per_row = (
            told.view(fields, -1).mean(1)
            if len(told) == self.model.size
            else (told.sum() / self.model.size).expand(fields)
        )
        precision = Precision(
            progress.spectrum, per_row.view(-1, *[1] * (progress.spectrum.ndim - 1)), length, len(record)
        )
        # Adam visits a first state a few times only, so new cuts let it gain from its neighbours.
        shift = self.uses_adam * int(torch.randint(length, (), generator=self._draws(), device="cpu"))
        prior = WeightPrior(self.model.dynamics, None, WEAK)
        return Objective(
            Windows(self.model, readings, length, shift),
            latest.states,
            precision,
            prior,
            latest.forcing_power,
        )

    def _draws(self) -> torch.Generator:
        return torch.Generator(device="cpu").manual_seed(
            self.generator(self.progress.iteration).initial_seed()
        )

    @contextmanager
    def _weights_for_em(self) -> Iterator[None]:
        held = Coordinates(self.model.dynamics).parameters if self.holds_weights else []
        for weight in held:
            weight.requires_grad_(False)
        try:
            yield
        finally:
            for weight in held:
                weight.requires_grad_(True)


def _rescale(covariance: Any, variance: float) -> None:
    """Give it this mean variance, as far as it is learned."""
    if parts := covariance.learned_parts():
        change = math.log(variance / float(covariance.variances().mean()))
        for part in parts:
            part.log_variance += change
