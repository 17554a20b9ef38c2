"""The readings of one field as points in space and time: which lie near each other, and how they covary."""

from dataclasses import dataclass

import numpy as np
import scipy
import torch
from numpy.typing import NDArray
from torch import Tensor

from surrogate.dynamics.fields.process import GaussianProcess
from surrogate.statespace.spectra import Array

LONGEST_GAP = 32
"""In steps. A longer one counts as this, which bounds the table of covariances."""
SUBDIVISIONS = 4
"""Uneven times are rounded to this part of a step."""
Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Clock:
    """The rows of a record on a lattice of times."""

    ticks: Indices
    series: Indices
    per_step: int

    @classmethod
    def of(cls, gaps: Array) -> "Clock":
        per_step = 1 if np.allclose(gaps, gaps.round()) else SUBDIVISIONS
        ticks = (np.cumsum(gaps.clip(max=LONGEST_GAP)) * per_step).round().astype(np.intp)
        return cls(ticks, np.cumsum(gaps == 0), per_step)


@dataclass(frozen=True)
class Points:
    """Arrays of one shape."""

    rows: Indices
    sites: Indices

    def __getitem__(self, index: Indices | slice) -> "Points":
        return Points(self.rows[index], self.sites[index])


class Neighbourhoods:
    """Distances follow the drift, and count in the lengths and the time over which the correlation halves.

    Args:
        values: (row, site) anomalies of one ``field`` of the process, NaN where there is no reading.
    """

    def __init__(self, process: GaussianProcess, field: int, clock: Clock, values: Array) -> None:
        self.process, self.field, self.clock, self.grid = process, field, clock, process.grid
        self.readings = Points(*np.nonzero(np.isfinite(values)))
        self.values = values[self.readings.rows, self.readings.sites]
        self._positions, self.drift = self.grid.positions, process.drift[field].detach().numpy().copy()
        self.duration, self.lengths = self._half_widths()
        self._box = np.where(self.grid.periodic, self.grid.shape / self.lengths, 0)
        self._tree = scipy.spatial.cKDTree(
            self._scaled(self.readings), balanced_tree=False, boxsize=[0, *self._box]
        )

    def nearest(self, centres: Points, count: int) -> Indices:
        """(centre, count) of the ``readings``; fewer if there are not so many."""
        ranks = np.arange(min(count, len(self.values))) + 1
        return self._tree.query(self._scaled(centres), ranks)[1]

    def reach(self, *groups: Points) -> int:
        """The most ticks between two points of one series in a line of these (line, point) groups."""
        rows = np.concatenate([group.rows for group in groups], 1)
        return int(np.ptp(self.clock.ticks[rows], axis=1).max())

    def table(self, reach: int) -> Tensor:
        """The covariances at all lags and offsets of either sign, flat, so that a difference of indices finds one."""
        lags = torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu") / self.clock.per_step
        table = self.process.covariances(lags)[self.field]
        for dim, count in enumerate(self.grid.shape, 1):
            table = table.index_select(dim, torch.arange(1 - count, count, device="cpu") % table.shape[dim])
        return table.flatten()

    def covariances(self, table: Tensor, one: Points, other: Points) -> Tensor:
        """(line, point, point) between two (line, point) groups."""
        shape = 2 * np.array(self.grid.shape) - 1
        offsets = np.ravel_multi_index(tuple(self._positions.T), shape)
        left, right = (
            torch.from_numpy(self.clock.ticks[group.rows] * shape.prod() + offsets[group.sites])
            for group in (one, other)
        )
        found = table.take((left + len(table) // 2)[:, :, None] - right[:, None])
        series = self.clock.series
        if series[0] == series[-1]:
            return found
        return found * torch.from_numpy(series[one.rows][:, :, None] == series[other.rows][:, None])

    def _scaled(self, points: Points) -> Array:
        times = self.clock.ticks[points.rows, None] / self.clock.per_step
        places = (self._positions[points.sites] - self.drift * times) / self.lengths
        wraps = self._box > 0
        places[:, wraps] = places[:, wraps] % self._box[wraps] % self._box[wraps]  # Once may round up.
        return np.hstack([times / self.duration + 1e6 * self.clock.series[points.rows, None], places])

    @torch.no_grad()
    def _half_widths(self) -> tuple[float, Array]:
        lags = torch.arange(LONGEST_GAP, dtype=torch.float64, device="cpu")
        table = self.process.covariances(lags)[self.field].numpy()

        def half_width(curve: Array) -> float:
            below = np.flatnonzero(curve < curve[0] / 2)
            if not len(below):
                return float(len(curve))
            return float(np.interp(curve[0] / 2, curve[[below[0], below[0] - 1]], [below[0], below[0] - 1]))

        lines = (
            np.moveaxis(table[0], axis, 0).reshape(n, -1)[:, 0] for axis, n in enumerate(table.shape[1:])
        )
        lengths = [half_width(line[: len(line) // 2 + 1]) for line in lines]
        return half_width(table.reshape(len(table), -1).max(1)), np.array(lengths)
