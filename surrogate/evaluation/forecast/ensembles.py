"""Ensemble forecasts: the filter up to an origin, then members that run on with model error."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from surrogate.dynamics.integrators import Duration
from surrogate.errors import DivergenceError
from surrogate.model.fitted import FittedModel
from surrogate.statespace.covariances.base import Covariance, Diagonal
from surrogate.statespace.linalg import normal, split_mean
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

    def analyses(self, start: int, stop: int) -> Iterator[Tensor]:
        """The (1, member, state) ensemble at each of these rows of one series, given none after it."""
        known = self.fitted.own_record and self.record.gaps[start] == 0
        ensemble = self._start(self.fitted.space if known else from_climate(self.fitted))
        for index, row in enumerate(self._rows(start, stop), start):
            try:
                ensemble = self._assimilate(ensemble, row)
            except DivergenceError:
                self.restarts.append(index)
                ensemble = self._start(from_climate(self.fitted))
                ensemble = self._assimilate(ensemble, Row(row.values, row.mask, 0.0, row.inputs))
            yield ensemble

    def at(self, start: int, row: int) -> Tensor:
        """The ensemble at one row of the series that begins at ``start``."""
        for ensemble in self.analyses(max(start, row - warm_up_rows(self.fitted)), row + 1):
            latest = ensemble
        return latest

    @torch.no_grad()
    def _start(self, space: StateSpaceModel) -> Tensor:
        return self.fitted.filter.start(space, 1, self.generator)

    @torch.no_grad()
    def _assimilate(self, ensemble: Tensor, row: Row) -> Tensor:
        return next(self.fitted.filter.run(self.fitted.space, [row], ensemble, self.generator)).ensemble

    def _rows(self, start: int, stop: int) -> Iterator[Row]:
        length = max(1, min(1000, 2**20 // self.fitted.space.size))
        for first in range(start, stop, length):
            # A window's first row has no gap, so each but the first takes one row more, and drops it.
            extra = int(first > start)
            span = (first - extra, min(first + length, stop))
            yield from self.record.window([span], self.fitted.like).rows()[extra:]


def from_climate(fitted: FittedModel) -> StateSpaceModel:
    """The model with the data's climate as the initial state of its variables."""
    space, size = fitted.space, fitted.state_layout.size
    mean, variances = fitted.like.clone(), space.initial_error.variances().detach().clone()
    mean[:size], variances[:size] = 0, 1
    errors = space.model_error, space.obs_error
    return StateSpaceModel(space.dynamics, space.observe, *errors, mean, Diagonal(variances), space.grid)


class Members:
    """(origin, member, state) forecasts in ± pairs, whose mean has no sampling error if the model is linear.

    A member that blows up is marked in ``lost``, and a copy of another takes its place.
    """

    def __init__(self, fitted: FittedModel, analyses: Tensor, count: int, generator: torch.Generator) -> None:
        self.fitted, self.generator = fitted, generator
        mean, anomalies = split_mean(analyses)
        weights = normal((len(analyses), (count + 1) // 2, analyses.shape[1]), analyses, generator)
        self.states = mean + _paired(weights @ anomalies / (analyses.shape[1] - 1) ** 0.5)
        self.lost = torch.zeros_like(self.states[..., 0], dtype=torch.bool)

    @torch.no_grad()
    def advance(self, inputs: Tensor | None, gap: Duration) -> None:
        space = self.fitted.space
        moved = space.dynamics(self.states, inputs, gap) + gap**0.5 * self._noise(space.model_error)
        self.states = space.confine(moved, self.states)
        if not self.states.abs().max() < FAR / 2:
            self._replace(self._blown_up())

    @torch.no_grad()
    def observations(self) -> Tensor:
        """What instruments would read, their error included, in standardized units."""
        return self.fitted.space.observe(self.states) + self._noise(self.fitted.space.obs_error)

    def _noise(self, covariance: Covariance) -> Tensor:
        origins, count = self.lost.shape
        size = covariance.variances().shape[-1]
        return _paired(covariance.sample((origins, count // 2, size), self.generator))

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
