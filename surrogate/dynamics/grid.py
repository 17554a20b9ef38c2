"""Regular grids, and which of their cells are neighbours."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular grid of one or two axes. Its *sites* are the cells that are not masked, in C order."""

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    active: NDArray[np.bool_] | None = None
    """Of shape ``shape``, false on cells that carry no state, such as land. None: every cell is a site."""

    @cached_property
    def cells(self) -> NDArray[np.intp]:
        """The flat cell index of each site."""
        return np.arange(math.prod(self.shape)) if self.active is None else np.flatnonzero(self.active)

    @property
    def sites(self) -> int:
        return len(self.cells)

    @property
    def positions(self) -> NDArray[np.intp]:
        """(site, axis) cell indices."""
        return np.stack(np.unravel_index(self.cells, self.shape), axis=-1)

    def offsets(self, radius: int) -> NDArray[np.intp]:
        """(offset, axis): the box of cells at most ``radius`` away along each axis."""
        axes = len(self.shape)
        return np.indices((2 * radius + 1,) * axes).reshape(axes, -1).T - radius

    def neighbours(self, offsets: NDArray[np.intp]) -> NDArray[np.intp]:
        """(offset, site): the site at each offset from each site; -1 past an edge or on a masked cell."""
        target = self.positions + offsets[:, None]
        inside = (np.array(self.periodic) | ((target >= 0) & (target < self.shape))).all(-1)
        site_of_cell = np.full(math.prod(self.shape), -1)
        site_of_cell[self.cells] = np.arange(self.sites)
        cell = np.ravel_multi_index(tuple(np.moveaxis(target, -1, 0)), self.shape, mode="wrap")
        return np.where(inside, site_of_cell[cell], -1)

    @cached_property
    def nearest_sites(self) -> NDArray[np.intp]:
        """Of shape ``shape``: the site at each cell, or the one nearest to a masked cell."""
        sites = np.zeros(self.shape, np.intp)
        sites.flat[self.cells] = np.arange(self.sites)
        if self.active is None:
            return sites
        return sites[tuple(scipy.ndimage.distance_transform_edt(~self.active, None, False, True))]

    def nearest_neighbours(self, radius: int) -> NDArray[np.intp]:
        """(offset, site) as ``neighbours`` of ``offsets(radius)``, with the nearest site where there is none."""
        target = np.moveaxis(self.positions + self.offsets(radius)[:, None], -1, 0)
        modes: Any = tuple("wrap" if wraps else "clip" for wraps in self.periodic)
        return self.nearest_sites.ravel()[np.ravel_multi_index(tuple(target), self.shape, mode=modes)]
