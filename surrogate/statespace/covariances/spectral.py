"""Model errors with any spectrum in space, and a size of their own at each site."""

import numpy as np
import torch
from torch import Tensor, nn

from surrogate.dynamics.grid import Grid
from surrogate.errors import InputError
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.linalg import diagonal, eye, normal
from surrogate.statespace.spectra import Array, Waves, on_cells, on_sites

JITTER = 1e-9
"""The white share of a variance that lets a smooth field's covariance be factored."""


class Spectral(Covariance):
    """σ D C D σ: C is diagonal in the grid's ``Waves``, D scales each site, and σ each field.

    The search sets all three from residuals.

    Args:
        variances: (field * site,) of a first guess, which is white.
        grid: Where the sites lie.
    """

    spectrum: Tensor
    """(field, *grid.shape), with mean one."""
    pattern: Tensor
    """(field * site,) D."""

    def __init__(self, variances: Tensor, grid: Grid) -> None:
        super().__init__()
        self.grid, self.waves = grid, Waves(grid.periodic)
        level = variances.view(-1, grid.sites).mean(-1)
        self.log_variance = nn.Parameter(level.log())
        self.register_buffer("spectrum", variances.new_ones(len(level), *grid.shape))
        self.register_buffer("pattern", torch.ones_like(variances))

    @property
    def is_matrix(self) -> bool:
        return False

    @torch.no_grad()
    def assign(self, spectrum: Array, variances: Array) -> None:
        """Take the shape of this (field, *grid.shape) spectrum, and these (field * site,) variances."""
        by_field = variances.reshape(len(spectrum), -1)
        level = by_field.mean(-1, keepdims=True)
        spectrum = spectrum + 1e-100
        self.spectrum.copy_(torch.from_numpy(spectrum / spectrum.mean(self.waves.axes, keepdims=True)))
        self.pattern.copy_(torch.from_numpy(np.sqrt(by_field / level).ravel()))
        self.log_variance.copy_(torch.from_numpy(np.log(level[:, 0])))

    def on_grid(self, grid: Grid, factor: Tensor | float = 1.0) -> "Spectral":
        """With the same power at each wavelength, and each field's mean variance times its ``factor``."""
        levels = (self.log_variance.detach().exp() * factor).double().cpu().repeat_interleave(grid.sites)
        nearest = (np.arange(new) * old // new for old, new in zip(self.grid.shape, grid.shape, strict=True))
        moved = Spectral(levels, grid)
        fields = np.arange(len(self.spectrum))
        moved.assign(self.spectrum.cpu().numpy()[np.ix_(fields, *nearest)], levels.numpy())
        return moved

    def variances(self) -> Tensor:
        """As if the field were stationary, which beside a bounded edge it is only roughly."""
        return self.log_variance.exp().repeat_interleave(self.grid.sites) * self.pattern**2

    def dense(self) -> Tensor:
        return self.multiply(eye(len(self.pattern), self.pattern))

    def multiply(self, rows: Tensor) -> Tensor:
        std = self.variances().sqrt()
        cells = on_cells((rows * std).detach().cpu().numpy(), self.grid)
        return self._scaled(self.waves.filter(cells, self.spectrum.cpu().numpy()))

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        # Single precision is several times faster to draw.
        white = normal((*shape[:-1], *self.spectrum.shape), self.spectrum.float(), generator)
        return self._scaled(self.waves.synthesize((white * self.spectrum.float().sqrt()).cpu().numpy()))

    def maximize(self, scatter: Tensor, count: float, jeffreys: bool = False) -> None:
        raise InputError("structure=spectral is set by the search alone, and has no M-step.")

    def _scaled(self, cells: Array) -> Tensor:
        return torch.from_numpy(on_sites(cells, self.grid)).to(self.pattern) * self.variances().sqrt()


class Rescaled(Covariance):
    """A given (size, size) ``matrix``, of which only the size in each of its ``fields`` is learned."""

    matrix: Tensor

    def __init__(self, matrix: Tensor, fields: int) -> None:
        super().__init__()
        levels = diagonal(matrix).view(fields, -1).mean(-1)
        scales = levels.sqrt().repeat_interleave(len(matrix) // fields)
        self.log_variance = nn.Parameter(levels.log())
        self.register_buffer("matrix", matrix / scales / scales[:, None] + JITTER * eye(len(matrix), matrix))

    def dense(self) -> Tensor:
        scales = (self.log_variance / 2).exp().repeat_interleave(len(self.matrix) // len(self.log_variance))
        return scales[:, None] * self.matrix * scales

    @torch.no_grad()
    def maximize(self, scatter: Tensor, count: float, jeffreys: bool = False) -> None:
        """By matching each field's mean variance, which needs no inverse of a matrix that is nearly singular."""
        levels = diagonal(scatter).reshape(len(self.log_variance), -1).mean(-1) / count
        self.log_variance.copy_(levels.clamp(min=1e-30).log())
