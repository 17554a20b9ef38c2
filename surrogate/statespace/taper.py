"""Tapers: weights that fall from one to zero with the distance between sites, in cells of the mean size."""

import numpy as np
import scipy
import torch
from numpy.typing import NDArray
from torch import Tensor

from surrogate.dynamics.grid import Grid


def gaspari_cohn(distance: Tensor, radius: float) -> Tensor:
    """The taper of Gaspari and Cohn 1999, equation 4.10: 5/24 at ``radius``, zero from twice that."""
    z = (distance.abs() / radius).clamp(max=2)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = (2 - z) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * z.clamp(min=1))
    return torch.where(z <= 1, near, far)


def distances(grid: Grid, origins: NDArray[np.floating] | None = None) -> Tensor:
    """(origin, site) distances from (origin, axis) positions, by default the sites'; the short way round.

    On a sphere they are chords, under which a taper stays positive semidefinite.
    """
    origins = grid.positions.astype(float) if origins is None else origins
    if grid.sphere:
        return torch.from_numpy(
            scipy.spatial.distance.cdist(*map(grid.sphere.points, (origins, grid.positions)))
        )
    apart = np.abs(origins[:, None] - grid.positions)
    apart = np.where(grid.periodic, np.minimum(apart, grid.shape - apart), apart)
    return torch.from_numpy(np.linalg.norm(apart, axis=-1))


def dense_taper(grid: Grid, radius: float) -> Tensor:
    """(site, site). It is positive semidefinite while ``radius`` is at most a quarter of each periodic axis."""
    return gaspari_cohn(distances(grid), radius)
