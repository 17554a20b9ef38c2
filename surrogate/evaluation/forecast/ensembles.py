"""Ensemble forecasts: the filter up to an origin, then members that run on with model error."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np
import scipy
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from surrogate.dynamics.integrators import Duration
from surrogate.errors import DivergenceError
from surrogate.model.fitted import FittedModel
from surrogate.model.uncertainty import DIRECTIONS, MAX_RESPONSE, NEGLIGIBLE, Perturbations, Reruns, whitened
from surrogate.statespace.covariances.base import Covariance, Diagonal
from surrogate.statespace.linalg import normal, sigma_points, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record, Row

FAR = 20.0
"""A member this many of the data's standard deviations from the others has blown up."""


def warm_up_rows(fitted: FittedModel) -> int:
    """How many rows before an origin are assimilated: many more than a filter remembers."""
    return 100 if fitted.is_large else 1000


class Tracker:
    """The model's filter, row by row. Where it diverges it starts again, and counts that."""

    def __init__(self, fitted: FittedModel, record: Record, generator: torch.Generator) -> None:
        self.fitted, self.record, self.generator = fitted, record, generator
        self.restarts: list[int] = []
        uncertain = fitted.blueprint.uncertainty and fitted.blueprint.uncertainty.of_weights
        self.perturbations = Perturbations(fitted, generator) if uncertain else None

    def analyses(self, start: int, stop: int) -> Iterator[Tensor]:
        """The (1, member, state) ensemble at each of these rows of one series, given none after it."""
        if self.fitted.blueprint.compiled:
            yield from self._compiled_analyses(start, stop).split(1)
            return
        ensemble = self._start(self._space(self.fitted, start))
        blocks = self.record.blocks(start, stop, self.fitted.like, min(1000, 2**20 // self.fitted.space.size))
        for index, row in enumerate(chain.from_iterable(blocks), start):
            try:
                ensemble = self._assimilate(ensemble, row if index > start else replace(row, gap=0.0))
            except DivergenceError:
                self.restarts.append(index)
                ensemble = self._start(from_climate(self.fitted))
                ensemble = self._assimilate(ensemble, replace(row, gap=0.0))
            yield ensemble

    def at(self, start: int, row: int) -> Tensor:
        """The ensemble at one row of the series that begins at ``start``."""
        for ensemble in self.analyses(max(start, row - warm_up_rows(self.fitted)), row + 1):
            latest = ensemble
        return latest

    def members(self, start: int, row: int, count: int) -> "Members":
        """Ready to forecast from that row. At the end of the model's own record, no filter has to run."""
        fitted = self.fitted
        end = fitted.end if fitted.own_record and fitted.end and fitted.end.row == row else None
        analysis = end.ensemble[None].to(fitted.like) if end else self.at(start, row)
        shifts: Tensor | None
        if self.perturbations and end and end.directions is not None and end.shifts is not None:
            self.perturbations.directions, shifts = end.directions, end.shifts[None].to(fitted.like)
        else:
            shifts = self.shifts(max(start, row - warm_up_rows(fitted)), row, row + 1)
        return Members(fitted, analysis, count, self.generator, self.perturbations, shifts)

    def shifts(self, start: int, first: int, stop: int) -> Tensor | None:
        """(row, direction, state): how the analyses of rows ``first:stop`` move with the weights, if that matters.

        With little model error it is most of their uncertainty.
        """
        if (perturbations := self.perturbations) is None:
            return None
        estep, rows = self.fitted.estep(self.record.part(start, stop)), slice(first - start, None)
        try:
            reruns = Reruns(perturbations, estep, self._space(perturbations.fitted, start))
            responses = (response[rows] for response in reruns.responses("filter_mean"))
            found = list(islice(responses, 2))
            if (torch.cat(found).square().mean(0) < NEGLIGIBLE * reruns.base.variance[rows].mean(0)).all():
                return None
            return torch.stack([*found, *responses], 1)
        except DivergenceError:
            return None  # ``analyses`` starts again there, and reports it.

    def _space(self, fitted: FittedModel, start: int) -> StateSpaceModel:
        return fitted.space if fitted.own_record and self.record.gaps[start] == 0 else from_climate(fitted)

    def _compiled_analyses(self, start: int, stop: int) -> Tensor:
        from surrogate.assimilation.compiled.likelihood import (  # Numba is slow to import.
            Likelihood,
            parameters_of,
        )

        # The perturbations' model is the same, and using it saves tracing the dynamics twice.
        space = self._space(self.perturbations.fitted if self.perturbations else self.fitted, start)
        record, filter = self.record.part(start, stop), self.fitted.filter
        tape = Likelihood.of(space, record, filter.members, filter.inflation)(parameters_of(space)).tape
        if not (np.isfinite(tape.mean).all() and np.isfinite(tape.root).all()):
            raise DivergenceError("The ensemble is no longer finite.")
        self.restarts += (start + np.flatnonzero(tape.fresh * record.gaps)).tolist()
        points = sigma_points(filter.members, space.size, self.fitted.like)
        return torch.from_numpy(tape.mean)[:, None] + points @ torch.from_numpy(tape.root).mT

    @torch.no_grad()
    def _start(self, space: StateSpaceModel) -> Tensor:
        return self.fitted.filter.start(space, 1, self.generator)

    @torch.no_grad()
    def _assimilate(self, ensemble: Tensor, row: Row) -> Tensor:
        return next(self.fitted.filter.run(self.fitted.space, [row], ensemble, self.generator)).ensemble


def from_climate(fitted: FittedModel) -> StateSpaceModel:
    """The model with the data's climate as the initial state of its variables."""
    space, size = fitted.space, fitted.state_layout.size
    mean, variances = fitted.like.clone(), space.initial_error.variances().detach().clone()
    mean[:size], variances[:size] = 0, 1
    errors, first = (space.model_error, space.obs_error), (mean, Diagonal(variances))
    return StateSpaceModel(space.dynamics, space.observe, *errors, *first, space.grid, space.noise_seasons)


class Members:
    """(origin, member, state) forecasts in ± pairs, whose mean has no sampling error if the model is linear.

    A member that blows up is marked in ``lost``, and a copy of another takes its place. Each pair has its own
    size of Q and R, and one of a few perturbations of the weights, as far as the model knows their uncertainty.

    Args:
        analyses: (origin, member, state).
        shifts: (origin, direction, state), their responses to the directions of ``perturbations``.
    """

    def __init__(
        self,
        fitted: FittedModel,
        analyses: Tensor,
        count: int,
        generator: torch.Generator,
        perturbations: Perturbations | None = None,
        shifts: Tensor | None = None,
    ) -> None:
        self.fitted, self.generator, self.perturbations = fitted, generator, perturbations
        (mean, anomalies), pairs = split_mean(analyses), (count + 1) // 2
        weights = normal((len(analyses), pairs, analyses.shape[1]), analyses, generator)
        self.scales = self._error_scales(pairs)
        halves = self.scales * (weights @ anomalies / (analyses.shape[1] - 1) ** 0.5)
        if perturbations is not None:
            directions = perturbations.directions
            mixing = whitened(min(pairs, DIRECTIONS), len(directions), generator) / len(directions) ** 0.5
            self.changes, self.reach = mixing @ directions, MAX_RESPONSE + mean.abs()
            if shifts is not None:
                halves += (mixing @ shifts)[:, torch.arange(pairs) % len(mixing)]
        self.states = mean + _paired(halves)
        self.error: Tensor | None = None
        self.lost = torch.zeros_like(self.states[..., 0], dtype=torch.bool)

    @torch.no_grad()
    def advance(self, inputs: Tensor | None, gap: Duration) -> None:
        space = self.fitted.space
        moved = space.dynamics(self.states, inputs, gap)
        if self.perturbations is not None:
            moved = moved + self._response(self.perturbations, moved, inputs, gap)
        moved = moved + space.noise_scale(inputs, gap) * self._model_error(gap)
        self.states = space.confine(self.fitted.state_scaling.wrap(moved), self.states)
        if not self.states.abs().max() < FAR / 2:
            self._replace(self._blown_up())

    @torch.no_grad()
    def observations(self) -> Tensor:
        """What instruments would read, their error included, in standardized units."""
        space = self.fitted.space
        return self.fitted.observed_scaling.gather(space.observe(self.states) + self._noise(space.obs_error))

    def _model_error(self, gap: Duration) -> Tensor:
        """Each member's follows an autoregression in time, where errors persist."""
        error = self._noise(self.fitted.space.model_error)
        if self.error is not None and (persistence := self.fitted.blueprint.error_persistence):
            kept = persistence**gap
            error = kept * self.error + (1 - kept**2) ** 0.5 * error
        self.error = error
        return error

    def _noise(self, covariance: Covariance) -> Tensor:
        origins, count = self.lost.shape
        size = covariance.variances().shape[-1]
        return _paired(self.scales * covariance.sample((origins, count // 2, size), self.generator))

    def _error_scales(self, pairs: int) -> Tensor | float:
        """(pair, 1) factors on all errors, which make a Gaussian forecast into Student's t."""
        known = self.fitted.blueprint.uncertainty
        if known is None or math.isinf(known.freedom):
            return 1.0
        levels = (torch.randperm(pairs, generator=self.generator).numpy() + 0.5) / pairs
        return self.fitted.like.new_tensor(known.values / scipy.special.chdtri(known.freedom, levels)).sqrt()[
            :, None
        ]

    def _response(
        self, perturbations: Perturbations, moved: Tensor, inputs: Tensor | None, gap: Duration
    ) -> Tensor:
        """What each member's change of the weights adds to the step that has ``moved`` it.

        It stops growing far from the data, or a model that is stable would have members that are not.
        """
        dynamics, states = perturbations.fitted.space.dynamics, self.states.clamp(-self.reach, self.reach)
        if not torch.equal(states, self.states):
            moved = self.fitted.space.dynamics(states, inputs, gap)
        pairs, response = states.shape[1] // 2, torch.empty_like(moved)
        for first, change in enumerate(self.changes):
            perturbations.move(perturbations.step * change)
            half = torch.arange(first, pairs, len(self.changes))
            both = torch.cat([half, half + pairs])
            response[:, both] = dynamics(states[:, both], inputs, gap) - moved[:, both]
        perturbations.move(self.changes[0, :0])
        response[:, pairs:] *= -1
        return (response / perturbations.step).clamp(-MAX_RESPONSE, MAX_RESPONSE)

    def _blown_up(self) -> Tensor:
        variables = self.fitted.variables(self.states)
        sane = self.fitted.state_scaling.restore(variables).abs().lt(1e100) & variables.abs().lt(1e6)
        states = torch.where(sane.all(-1, keepdim=True), variables, torch.nan)
        distance = (states - states.nanmedian(1, keepdim=True).values).abs()
        # The allowance grows with the ensemble's own width, so that a random walk may wander.
        return ~(distance <= FAR + 10 * distance.nanmedian(1, keepdim=True).values).all(-1)

    def _replace(self, lost: Tensor) -> None:
        self.lost |= lost
        for origin in lost.any(1).nonzero()[:, 0].tolist():
            states, gone = self.states[origin], lost[origin]
            pool = normal(states.shape, states, self.generator) if gone.all() else states[~gone]
            states[gone] = pool[torch.arange(int(gone.sum()), device=pool.device) % len(pool)]


def _paired(halves: Tensor) -> Tensor:
    return torch.cat([halves, -halves], -2)


def in_order(members: Tensor) -> NDArray[np.float64]:
    """(..., member, entry) as (..., entry, member), sorted."""
    return np.sort(members.mT.contiguous().double().cpu().numpy(), -1)


def quantiles(ordered: NDArray[np.float64], levels: ArrayLike) -> NDArray[np.float64]:
    """(..., level) of sorted members. Member i of N stands at i / (N + 1), which makes coverage unbiased."""
    count = ordered.shape[-1]
    place = np.clip(np.asarray(levels) * (count + 1) - 1, 0, count - 1)
    below = np.minimum(place.astype(int), count - 2)
    return ordered[..., below] + (place - below) * (ordered[..., below + 1] - ordered[..., below])


def crps(ordered: NDArray[np.float64], observed: NDArray[np.float64]) -> NDArray[np.float64]:
    """E|X - y| - E|X - X'| / 2 of sorted members, in the form that is fair to a small ensemble."""
    count = ordered.shape[-1]
    errors = ordered - observed[..., None]
    return np.abs(errors).mean(-1) - errors @ (2 * np.arange(count) + 1.0 - count) / (count * (count - 1))
