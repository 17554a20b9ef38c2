"""Patches of neighbouring sites that share a local analysis, and the sparse matrices that they make."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from surrogate.dynamics.grid import Grid
from surrogate.statespace.taper import gaspari_cohn

NEGLIGIBLE_WEIGHT = 0.01


@dataclass(frozen=True)
class Cover:
    """How the entries of a vector fall into patches. Rows shorter than others are padded at zero weight."""

    window: Tensor
    """(patch, entry): those in or near each patch."""
    taper: Tensor
    """(patch, 1, entry): their weights."""
    order: Tensor
    """(patch, 1, entry): negative if an entry's own patch is an earlier one, zero if it is this one."""
    core: Tensor
    """(patch, entry): those in each patch."""
    in_core: Tensor
    """(patch, entry): false on the padding."""
    place: Tensor
    """(size,) where each entry is in the flattened cores."""

    def windows(self, columns: Tensor) -> Tensor:
        """(batch, size, column) as (batch, patch, entry, column)."""
        return _gather(columns, self.window)

    def cores(self, columns: Tensor) -> Tensor:
        return _gather(columns, self.core)

    def join(self, cores: Tensor) -> Tensor:
        """The inverse of ``cores``."""
        return _gather(cores.flatten(1, 2), self.place)


def _gather(columns: Tensor, index: Tensor) -> Tensor:
    batch, size, width = columns.shape
    # Whole rows of a matrix are copied several times faster than entries along a middle axis.
    rows = index.flatten() + size * torch.arange(batch, device=index.device)[:, None]
    return columns.reshape(-1, width).index_select(0, rows.flatten()).view(batch, *index.shape, width)


class Patches:
    """Boxes of about ``side`` cells along each axis. The taper is one inside, and falls with the true distance."""

    def __init__(self, grid: Grid, side: int, radius: float) -> None:
        cells = np.zeros((1, 1), dtype=np.intp)
        steps: list[NDArray] = []
        for length, periodic, sides in zip(grid.shape, grid.periodic, grid.cell_sides, strict=True):
            along, apart = _along_axis(length, periodic, side, radius / sides.min())
            steps = [*(_pairs(earlier, 0 * apart) for earlier in steps), _pairs(0 * cells, apart)]
            cells = _pairs(cells * length, along)
        squares = np.square(steps * grid.cell_sides.reshape(len(steps), -1)[:, cells]).sum(0)
        sites = grid.site_of_cell[cells]
        own = (squares == 0) & (sites >= 0)
        weights = gaspari_cohn(torch.from_numpy(squares**0.5), radius).numpy() * (sites >= 0)
        used = own.any(1)
        self.count = grid.sites
        self.sites, self.own = sites[used], own[used]
        self.weights = np.where(weights < NEGLIGIBLE_WEIGHT, 0, weights)[used]

    @property
    def window_sites(self) -> int:
        """The most sites in one window."""
        return int((self.weights > 0).sum(1).max())

    def cover(self, homes: NDArray[np.intp], like: Tensor) -> Cover:
        """For a vector whose entries lie at the sites ``homes``."""
        by_site = np.argsort(homes, kind="stable")
        rank = np.arange(len(homes)) - np.searchsorted(homes[by_site], homes[by_site])
        at_site = np.full((self.count, rank.max() + 1), -1)
        at_site[homes[by_site], rank] = by_site
        entries = at_site[self.sites]
        window, taper = _packed(entries, self.weights[..., None] * (entries >= 0))
        core, in_core = _packed(entries, self.own[..., None] & (entries >= 0))
        place = np.empty(len(homes), dtype=np.intp)
        place[core[in_core]] = np.flatnonzero(in_core)
        order = place[window] // core.shape[1] - np.arange(len(core))[:, None]
        parts = (window, taper[:, None], order[:, None], core, in_core, place)
        tensors = (torch.from_numpy(part).to(like.device) for part in parts)
        return Cover(*(part.to(like) if part.is_floating_point() else part for part in tensors))


def _along_axis(length: int, periodic: bool, side: int, radius: float) -> tuple[NDArray, NDArray]:
    """(patch, cell): the cells within reach of each patch, none twice, and their distances from it."""
    edges = np.linspace(0, length, -(-length // side) + 1).round().astype(np.intp)[:, None]
    first, last, halo = edges[:-1], edges[1:] - 1, int(min(2 * radius, length))
    width = min(length, side + 2 * halo)
    start = first - halo if periodic else np.clip(first - halo, 0, length - width)
    cells = (start + np.arange(width)) % length
    apart = np.maximum(first - cells, cells - last).clip(min=0)
    return cells, np.minimum(apart, length - (last - first) - apart) if periodic else apart


def _pairs(first: NDArray, second: NDArray) -> NDArray:
    """The sums for each pair of patches and each pair of their cells."""
    return (first[:, None, :, None] + second[:, None]).reshape(len(first) * len(second), -1)


def _packed(entries: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """Each patch's entries of some weight, moved to the front, and their weights."""
    entries, weights = entries.reshape(len(entries), -1), weights.reshape(len(entries), -1)
    order = np.argsort(weights == 0, axis=1, kind="stable")[:, : (weights > 0).sum(1).max()]
    return np.take_along_axis(entries, order, 1).clip(min=0), np.take_along_axis(weights, order, 1)


@dataclass(frozen=True)
class LocalMatrix:
    """A matrix that takes each window of one vector to the core of another. It acts on (batch, row, size)."""

    blocks: Tensor
    """(batch, patch, core entry, window entry)."""
    source: Cover
    target: Cover

    def project(self, rows: Tensor) -> Tensor:
        """rows @ matrixᵀ."""
        return self.target.join(self.blocks @ self.source.windows(rows.mT)).mT

    def lift(self, rows: Tensor) -> Tensor:
        """rows @ matrix."""
        parts = (self.target.cores(rows.mT) * self.target.in_core[..., None]).mT @ self.blocks
        total = rows.new_zeros(*rows.shape[:-1], len(self.source.place))
        spread = parts.transpose(1, 2).flatten(2)
        return total.scatter_add(-1, self.source.window.flatten().expand_as(spread), spread)
