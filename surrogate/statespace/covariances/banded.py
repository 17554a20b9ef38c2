"""A covariance that is zero between entries that are not neighbours."""

import numpy as np
import torch
from torch import Tensor, nn

from surrogate.dynamics.grid import Grid
from surrogate.errors import InputError
from surrogate.statespace.covariances.base import Covariance, variance_floor
from surrogate.statespace.linalg import diagonal, eye

MAX_ENTRIES = 6000
MARGIN = 1e-4
"""The smallest eigenvalue that the correlation matrix may have."""


def band(size: int, width: int, grid: Grid | None) -> Tensor:
    """(2, pair): the entries below the diagonal whose sites are at most ``width`` apart along each axis.

    The band wraps where the grid is periodic. Without a grid, the variables are neighbours in their order.
    """
    grid = grid or Grid((size,), (False,))
    neighbours = grid.neighbours(grid.offsets(min(width, max(grid.shape))))
    offset, site = np.nonzero(neighbours >= 0)
    near = np.zeros((grid.sites, grid.sites), dtype=bool)
    near[site, neighbours[offset, site]] = True
    pairs = np.stack(np.nonzero(np.tril(np.tile(near, (size // grid.sites,) * 2), -1)))
    if size + pairs.shape[1] > MAX_ENTRIES:
        raise InputError(
            f"This band has {size + pairs.shape[1]} entries to estimate, past the limit of {MAX_ENTRIES}. "
            "Use a narrower one, or structure=diagonal or field."
        )
    return torch.from_numpy(pairs)


class Banded(Covariance):
    """Variances, and a correlation for each of the ``pairs``.

    A band that wraps has no banded Cholesky factor to serve as free parameters. Instead, correlations that no
    covariance can have are shrunk until one can.

    Args:
        variances: (..., size).
        pairs: (2, pair) rows and columns below the diagonal, as ``band`` gives them.
    """

    pairs: Tensor

    def __init__(self, variances: Tensor, pairs: Tensor) -> None:
        super().__init__()
        self.register_buffer("pairs", pairs.to(variances.device), persistent=False)
        self.log_variance = nn.Parameter(variances.log())
        self.correlations = nn.Parameter(variances.new_zeros(*variances.shape[:-1], pairs.shape[1]))

    def variances(self) -> Tensor:
        return self.log_variance.exp()

    def dense(self) -> Tensor:
        size, std = self.log_variance.shape[-1], (self.log_variance / 2).exp()
        coupling, identity = _symmetric(self.correlations, self.pairs, size), eye(size, std)
        if not _allowed(coupling.detach()).all() and coupling.isfinite().all():
            depth = -torch.linalg.eigvalsh(coupling)[..., :1, None] / (1 - MARGIN)
            coupling = coupling / depth.clamp(min=1)
        return std[..., None] * (identity + coupling) * std[..., None, :]

    @torch.no_grad()
    def maximize(self, scatter: Tensor, count: float, jeffreys: bool = False) -> None:
        """Fisher scoring on log|C| + tr(C⁻¹ S) (Anderson 1973).

        Cutting the band out of S is not the maximum, and need not even be positive definite.
        """
        size = scatter.shape[-1]
        sample = scatter.double() / (count + (size + 1) * jeffreys)
        std = diagonal(sample).clamp(min=variance_floor(self.log_variance.dtype)).sqrt()
        sample = sample / std[..., None] / std[..., None, :]
        diagonal(sample).fill_(1)
        entries = torch.cat([torch.arange(size, device=self.pairs.device).expand(2, -1), self.pairs], 1)
        i, j = entries
        cold, warm = eye(size, sample), self.dense().double() / std[..., None] / std[..., None, :]
        matrix = torch.where((_cost(warm, sample) < size)[..., None, None], warm, cold)
        cost = _cost(matrix, sample)
        for _ in range(100):
            inverse = torch.linalg.inv(matrix)
            left, right = inverse[..., i, :], inverse[..., j, :]
            information = left[..., i] * right[..., j] + left[..., j] * right[..., i]
            solution = torch.linalg.solve_ex(information, (inverse @ sample @ inverse)[..., i, j]).result
            step, before = _symmetric(solution.nan_to_num(), entries, size) - matrix, cost
            for _ in range(12):
                trial = _cost(matrix + step, sample)
                better = (trial <= cost + 1e-12)[..., None, None]
                matrix, cost = torch.where(better, matrix + step, matrix), torch.minimum(trial, cost)
                if better.all():
                    break
                step = torch.where(better, 0, step / 2)
            if (before - cost).max() < 1e-9 * size:
                break
        root = diagonal(matrix).sqrt()
        self.log_variance.copy_(2 * (root * std).log())
        self.correlations.copy_((matrix[..., i, j] / root[..., i] / root[..., j])[..., size:])
        self.apply_floor()


def _symmetric(values: Tensor, entries: Tensor, size: int) -> Tensor:
    """A + Aᵀ, where A holds ``values`` at these entries."""
    flat = values.new_zeros(*values.shape[:-1], size * size)
    lower = flat.index_copy(-1, entries[0] * size + entries[1], values).unflatten(-1, (size, size))
    return lower + lower.mT


def _allowed(coupling: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(coupling + (1 - MARGIN) * eye(coupling.shape[-1], coupling)).info == 0


def _cost(matrix: Tensor, sample: Tensor) -> Tensor:
    """Infinite for a matrix that is not allowed."""
    identity, std = eye(matrix.shape[-1], matrix), diagonal(matrix).sqrt()
    allowed = _allowed(matrix / std[..., None] / std[..., None, :] - identity) & (std > 0).all(-1)
    root = torch.linalg.cholesky(torch.where(allowed[..., None, None], matrix, identity))
    cost = 2 * diagonal(root).log().sum(-1) + diagonal(torch.cholesky_solve(sample, root)).sum(-1)
    return torch.where(allowed, cost, torch.inf)
