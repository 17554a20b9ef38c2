"""Kriging from the nearest readings, a tile of cells and rows at a time, so that memory does not grow with a record."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from surrogate.assimilation.kriging.neighbourhoods import Clock, Neighbourhoods, Points
from surrogate.dynamics.fields.process import GaussianProcess
from surrogate.statespace.spectra import Array, Mask

NEIGHBOURS, OWN_READINGS = 192, 16
"""A tile takes so many readings, and is as large as to hold about so many of them itself."""
POINT_NEIGHBOURS = 96
"""As many as serve a single point equally well."""
TRIAL_VALUES, LEFT_OUT, MARGIN = 5000, 0.1, 1.1
"""Of so many readings, those of this share of the sites are left out. A site has nearer neighbours in their place."""
MAX_TILE, BATCH_ENTRIES = 512, 500_000


@dataclass(frozen=True)
class Kriging:
    """A fitted process on the CPU, with the (field,) variance of its readings' errors."""

    process: GaussianProcess
    noise: Array

    def fill(self, values: Array, gaps: Array) -> tuple[Array, Array]:
        """The (row, state) mean and variance of the field, given standardized readings with NaN."""
        mean, variance = self._prior(len(values))
        for own, field in self._fields(values, gaps):
            tiles = _tiles(field, len(values))
            moments = self._predict(field, tiles, NEIGHBOURS)
            where = tiles.rows, own.start + tiles.sites
            mean[where], variance[where] = mean[where] + moments[0], moments[1]
        if (unread := np.isfinite(values).sum(0) == 0).any():
            self._doubt_unread(unread, mean, variance, values, gaps)
        return mean, variance

    def at(self, wanted: Mask, values: Array, gaps: Array) -> tuple[Array, Array]:
        """The same at the ``wanted`` entries alone, as flat arrays."""
        mean, variance = self._prior(len(values))
        for own, field in self._fields(values, gaps):
            rows, sites = (index[:, None] for index in np.nonzero(wanted[:, own]))
            if len(rows):
                shift, variance[rows, own.start + sites] = self._predict(
                    field, Points(rows, sites), POINT_NEIGHBOURS
                )
                mean[rows, own.start + sites] += shift
        return mean[wanted], variance[wanted]

    def latest(self, values: Array, gaps: Array) -> Array:
        """The (state,) mean at the last row."""
        mean = self._prior(1)[0][0]
        for own, field in self._fields(values, gaps):
            tiles = _tiles(field, 1)
            shifts = self._predict(
                field, Points(tiles.rows + len(values) - 1, tiles.sites), POINT_NEIGHBOURS
            )[0]
            mean[own.start + tiles.sites] = mean[own.start + tiles.sites] + shifts
        return mean

    def _doubt_unread(self, unread: Mask, mean: Array, variance: Array, values: Array, gaps: Array) -> None:
        """No pair of readings tells how such a site covaries with its neighbours, so the fit has extrapolated that.

        It may explain as much of the variance there as it does at sites that are left out, and little more.
        """
        sites, (level, total) = self.process.grid.sites, (part[0] for part in self._prior(1))
        rows = slice(math.ceil(TRIAL_VALUES / max(np.isfinite(values).sum(1).mean(), 1)))
        left_out = some_sites(~unread, sites, np.random.default_rng(0))
        wanted = np.isfinite(values[rows]) & left_out
        shown = np.full(wanted.shape, np.nan)
        shown[wanted] = self.at(wanted, np.where(left_out, np.nan, values[rows]), gaps[rows])[1]
        for own in (slice(start, start + sites) for start in range(0, len(unread), sites)):
            if unread[own].any() and wanted[:, own].any():
                cells = own.start + np.flatnonzero(unread[own])
                explained = total[cells] - variance[:, cells]
                allowed = MARGIN * (total[own.start] - np.nanmean(shown[:, own]))
                trust = float(np.clip(allowed / max(explained.mean(), 1e-300), 0, 1))
                mean[:, cells] = level[cells] + trust * (mean[:, cells] - level[cells])
                variance[:, cells] = total[cells] - trust**2 * explained

    def _prior(self, rows: int) -> tuple[Array, Array]:
        variances = self.process.log_variance.exp().numpy().repeat(self.process.grid.sites)
        return np.tile(self.process.mean.numpy(), (rows, 1)), np.tile(variances, (rows, 1))

    def _fields(self, values: Array, gaps: Array) -> Iterator[tuple[slice, Neighbourhoods]]:
        """Those with any reading, and their part of the state."""
        sites, clock = self.process.grid.sites, Clock.of(gaps)
        for i in range(self.process.fields):
            own = slice(i * sites, (i + 1) * sites)
            if np.isfinite(values[:, own]).any():
                yield (
                    own,
                    Neighbourhoods(self.process, i, clock, values[:, own] - self.process.mean[own].numpy()),
                )

    def _predict(self, field: Neighbourhoods, targets: Points, count: int) -> tuple[Array, Array]:
        """The anomalies' moments at (tile, point) targets, from the readings nearest to each tile's first."""
        members = field.nearest(Points(targets.rows[:, 0], targets.sites[:, 0]), count)
        table = field.table(field.reach(field.readings[members], targets))
        mean, variance = np.empty((2, *targets.rows.shape))
        size = max(1, BATCH_ENTRIES // (count * (count + targets.rows.shape[1])))
        for part in (slice(start, start + size) for start in range(0, len(members), size)):
            known = field.readings[members[part]]
            total = field.covariances(table, known, known)
            total.diagonal(0, -2, -1).add_(self.noise[field.field])
            values = torch.from_numpy(field.values[members[part]])[:, None]
            both = torch.cat([values, field.covariances(table, targets[part], known)], 1)
            white = torch.linalg.solve_triangular(torch.linalg.cholesky(total), both.mT, upper=False).mT
            mean[part] = (white[:, 1:] @ white[:, :1].mT)[..., 0]
            variance[part] = table[len(table) // 2] - white[:, 1:].square().sum(-1)
        return mean, variance.clip(1e-12)


def some_sites(read: Mask, sites: int, random: np.random.Generator, share: float = LEFT_OUT) -> Mask:
    """(state,) all fields at a ``share`` of the sites where anything is ``read``; at one at least, but never at all."""
    candidates = np.flatnonzero(read.reshape(-1, sites).any(0))
    count = min(max(round(share * len(candidates)), 1), len(candidates) - 1)
    return np.tile(np.isin(np.arange(sites), random.permutation(candidates)[:count]), len(read) // sites)


def _tiles(field: Neighbourhoods, rows: int) -> Points:
    """(tile, point), which cover so many rows. Each starts with its middle, and repeats that to fill up."""
    grid, widths = field.grid, np.array([field.duration, *field.lengths])
    volume, limits = (
        min(OWN_READINGS * len(field.clock.ticks) * grid.sites / len(field.values), MAX_TILE),
        np.array([rows, *grid.shape]),
    )
    sides = np.ones(len(widths), int)
    while sides.prod() < volume and (sides < limits).any():
        sides[np.where(sides < limits, sides / widths, np.inf).argmin()] += 1

    def groups(labels: Array, distances: Array) -> Array:
        """(group, member) indices, the nearest to the middle first."""
        order = np.lexsort([distances, labels])
        _, first, counts = np.unique(labels[order], return_index=True, return_counts=True)
        steps = np.arange(counts.max())
        return order[first[:, None] + steps * (steps < counts[:, None])]

    series = field.clock.series[:rows]
    in_time = np.divmod(np.arange(rows) - np.searchsorted(series, series), sides[0])
    in_space = np.divmod(grid.positions, sides[1:])
    times = groups(series * rows + in_time[0], np.abs(in_time[1] - sides[0] // 2))
    places = groups(
        np.ravel_multi_index(tuple(in_space[0].T), grid.shape), np.abs(in_space[1] - sides[1:] // 2).sum(1)
    )
    both = np.broadcast_arrays(times[:, None, :, None], places[None, :, None, :])
    return Points(*(part.reshape(-1, math.prod(part.shape[2:])) for part in both))
