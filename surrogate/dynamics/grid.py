"""Regular grids, and which of their cells are neighbours."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

NARROWEST = 0.25
"""Cells near a pole count as at least this share of the widest, which bounds the number of their neighbours."""


@dataclass(frozen=True)
class Sphere:
    """Where a plane of cells lies on the globe. The axis other than ``axis`` is the longitude.

    Args:
        axis: That of the latitude.
        latitudes: Of its rows, in degrees.
        spacing: Between longitudes, in degrees.
    """

    axis: int
    latitudes: tuple[float, ...]
    spacing: float

    @cached_property
    def sides(self) -> tuple[float, NDArray[np.float64]]:
        """The height of a cell and the (latitude,) widths, in radians."""
        latitudes = np.radians(self.latitudes)
        widths = np.cos(latitudes) * math.radians(self.spacing)
        return float(np.abs(np.diff(latitudes)).mean()), widths.clip(NARROWEST * widths.max())

    @property
    def unit(self) -> float:
        """The side of a square with a cell's mean area, in radians. Distances are counted in these."""
        return math.sqrt(self.sides[0] * self.sides[1].mean())

    def points(self, positions: NDArray[Any]) -> NDArray[np.float64]:
        """(..., axis) cell indices as (..., 3) points in space, in ``unit``."""
        latitude = np.radians(
            np.interp(positions[..., self.axis], range(len(self.latitudes)), self.latitudes)
        )
        longitude, radius = np.radians(positions[..., 1 - self.axis] * self.spacing), np.cos(latitude)
        return (
            np.stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)], -1)
            / self.unit
        )


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular grid of one or two axes. Its *sites* are the cells that are not masked, in C order."""

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    active: NDArray[np.bool_] | None = None
    """Of shape ``shape``, false on cells that carry no state, such as land. None: every cell is a site."""
    sphere: Sphere | None = None
    """None where the cells are squares."""

    @cached_property
    def cells(self) -> NDArray[np.intp]:
        """The flat cell index of each site."""
        return np.arange(math.prod(self.shape)) if self.active is None else np.flatnonzero(self.active)

    @cached_property
    def site_of_cell(self) -> NDArray[np.intp]:
        """The inverse of ``cells``, with -1 on masked ones."""
        sites = np.full(math.prod(self.shape), -1)
        sites[self.cells] = np.arange(self.sites)
        return sites

    @property
    def sites(self) -> int:
        return len(self.cells)

    @property
    def positions(self) -> NDArray[np.intp]:
        """(site, axis) cell indices."""
        return np.stack(np.unravel_index(self.cells, self.shape), axis=-1)

    @cached_property
    def cell_sides(self) -> NDArray[np.float64]:
        """(axis, *shape): each cell's true length along each axis, over that of a square of their mean area."""
        sides = np.ones((len(self.shape), *self.shape))
        if sphere := self.sphere:
            height, widths = (side / sphere.unit for side in sphere.sides)
            sides[sphere.axis], sides[1 - sphere.axis] = height, np.expand_dims(widths, 1 - sphere.axis)
        return sides

    def offsets(self, radius: int) -> NDArray[np.intp]:
        """(offset, axis): the box of cells at most ``radius`` away along each axis."""
        axes = len(self.shape)
        return np.indices((2 * radius + 1,) * axes).reshape(axes, -1).T - radius

    def neighbours(self, offsets: NDArray[np.intp]) -> NDArray[np.intp]:
        """(offset, site): the site at each offset from each site; -1 past an edge or on a masked cell."""
        target = self.positions + offsets[:, None]
        inside = (np.array(self.periodic) | ((target >= 0) & (target < self.shape))).all(-1)
        cell = np.ravel_multi_index(tuple(np.moveaxis(target, -1, 0)), self.shape, mode="wrap")
        return np.where(inside, self.site_of_cell[cell], -1)

    @cached_property
    def nearest_sites(self) -> NDArray[np.intp]:
        """Of shape ``shape``: the site at each cell, or the one nearest to a masked cell."""
        sites = self.site_of_cell.reshape(self.shape)
        if self.active is None:
            return sites
        return sites[tuple(scipy.ndimage.distance_transform_edt(~self.active, None, False, True))]

    def nearest_neighbours(self, radius: int) -> NDArray[np.intp]:
        """(offset, site) as ``neighbours`` of ``offsets(radius)``, with the nearest site where there is none."""
        return self._nearest(self.positions + self.offsets(radius)[:, None])

    def equidistant_neighbours(self, radius: int) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """(tap, offset, site) sites and weights that interpolate neighbours as many kilometres away at each latitude.

        The interpolation is cubic, along the circle of latitude.
        """
        assert self.sphere is not None
        along, offsets, taps = 1 - self.sphere.axis, self.offsets(radius), range(-1, 3)
        widths = self.cell_sides[along]
        cells, rest = np.divmod(offsets[:, along, None] * widths.mean() / widths.flat[self.cells], 1)
        target = np.array([self.positions + offsets[:, None]] * len(taps))
        target[..., along] = self.positions[:, along] + cells + np.array(taps)[:, None, None]
        weights = [math.prod((rest - j) / (i - j) for j in taps if j != i) for i in taps]
        return self._nearest(target), np.array(weights)

    def _nearest(self, target: NDArray[np.intp]) -> NDArray[np.intp]:
        modes: Any = tuple("wrap" if wraps else "clip" for wraps in self.periodic)
        cells = np.ravel_multi_index(tuple(np.moveaxis(target, -1, 0)), self.shape, mode=modes)
        return self.nearest_sites.ravel()[cells]
