"""Model errors that are smooth in space, on grids too large for a matrix of them."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from surrogate.dynamics.grid import Grid
from surrogate.statespace.covariances.base import Covariance, Diagonal, Precision
from surrogate.statespace.linalg import eye, normal

LENGTHS = (0.0, 1.0, 4.0)
"""In cells of the mean size and shape. Correlations fade at about three times these."""
MARGIN = 20
"""Cells added to a bounded axis, so that its two ends are not neighbours."""
UNRESOLVED = 0.01
"""The share of the error that an analysis takes for white, since members miss its faintest patterns."""


class Stationary(Covariance):
    """Each field's error is white noise plus two Matérn fields, with spectra (1 + length² k²)⁻².

    It is a periodic field on a box around the grid, seen at the sites. So it is diagonal in Fourier modes,
    and its scatter is the periodogram, (field, mode).

    Args:
        variances: (field * site,). Each field starts from its mean, shared equally between the three parts.
        grid: Where the sites lie.
        sides: Of a cell along each axis. By default the grid's mean ones.
    """

    is_stationary = True
    cells: Tensor
    shapes: Tensor
    """(part, mode): spectra of unit variance."""

    def __init__(self, variances: Tensor, grid: Grid, sides: list[float] | None = None) -> None:
        super().__init__()
        self.sides = sides or [float(own.mean()) for own in grid.cell_sides]
        self.box = tuple(n + MARGIN * (not wraps) for n, wraps in zip(grid.shape, grid.periodic, strict=True))
        axes = zip(self.box, self.sides, strict=True)
        waves = np.meshgrid(*(2 * np.sin(np.pi * np.arange(n) / n) / side for n, side in axes), indexing="ij")
        shapes = (1 + np.outer(np.square(LENGTHS), np.square(waves).sum(0))) ** -2.0
        cells = torch.from_numpy(np.ravel_multi_index(tuple(grid.positions.T), self.box))
        self.register_buffer("cells", cells.to(variances.device), persistent=False)
        self.register_buffer(
            "shapes", variances.new_tensor(shapes / shapes.mean(1)[:, None]), persistent=False
        )
        level = variances.view(-1, grid.sites).mean(-1, keepdim=True) / len(LENGTHS)
        self.log_variance = nn.Parameter(level.log().repeat(1, len(LENGTHS)))

    @property
    def is_matrix(self) -> bool:
        return False

    def on_grid(self, grid: Grid, factor: Tensor | float = 1.0) -> "Stationary":
        """The same random field on other cells of the same sides, with each field's variance times its ``factor``."""
        levels = self.log_variance.detach().double().cpu() + torch.as_tensor(factor).log().view(-1, 1)
        moved = Stationary(levels.new_ones(len(levels) * grid.sites), grid, self.sides)
        moved.log_variance.data = levels
        return moved

    def entries(self) -> Tensor:
        return self.log_variance.exp() @ self.shapes

    def variances(self) -> Tensor:
        return self.log_variance.exp().sum(-1).repeat_interleave(len(self.cells))

    def split_white(self, shape: tuple[int, ...], generator: torch.Generator) -> tuple[Tensor, Tensor]:
        white = self.log_variance[:, 0].exp().repeat_interleave(len(self.cells))
        return self.sample(shape, generator, white=False), white + UNRESOLVED * self.variances()

    def dense(self) -> Tensor:
        return self.multiply(eye(len(self.log_variance) * len(self.cells), self.shapes))

    def multiply(self, rows: Tensor) -> Tensor:
        return self._filtered(self._in_box(rows), self.entries())

    def sample(self, shape: tuple[int, ...], generator: torch.Generator, white: bool = True) -> Tensor:
        """Errors of shape (..., size), with or without their white part."""
        parts = slice(0 if white else 1, None)
        spectrum = self.log_variance[:, parts].exp() @ self.shapes[parts]
        noise = normal((*shape[:-1], len(spectrum), *self.box), spectrum, generator)
        return self._filtered(noise, spectrum.sqrt())

    def precision(self, mask: Tensor) -> Precision:
        """Of the variances alone: the M-step fits weights by plain least squares, the refinement in full."""
        return Diagonal(self.variances()).precision(mask)

    def scatter(self, errors: Tensor) -> Tensor:
        if not errors.numel():
            return errors.new_zeros(self.entries().shape)
        modes = torch.fft.fftn(self._in_box(errors), s=self.box, norm="ortho").flatten(-len(self.box))
        return (modes.real**2 + modes.imag**2).sum(-3)

    @torch.no_grad()
    def maximize(self, scatter: Tensor, count: float, jeffreys: bool = False) -> None:
        """Whittle's likelihood, by multiplicative steps that each raise it."""
        shapes, levels = self.shapes.to(scatter), self.log_variance.exp().to(scatter)
        for _ in range(50):
            spectrum = levels @ shapes
            found = (scatter.clamp(min=0) / spectrum**2) @ shapes.T
            levels = levels * (found / (count / spectrum @ shapes.T + 2 * jeffreys / levels)).sqrt() + 1e-30
        self.log_variance.copy_(levels.log())
        self.apply_floor()

    def _in_box(self, rows: Tensor) -> Tensor:
        """(..., size) as (..., field, *box), with zeros off the sites."""
        fields = rows.unflatten(-1, (-1, len(self.cells)))
        empty = fields.new_zeros(*fields.shape[:-1], math.prod(self.box))
        return empty.index_copy(-1, self.cells, fields).unflatten(-1, self.box)

    def _filtered(self, boxes: Tensor, gains: Tensor) -> Tensor:
        modes = torch.fft.rfftn(boxes, s=self.box)
        filtered = torch.fft.irfftn(modes * gains.unflatten(-1, self.box)[..., : modes.shape[-1]], s=self.box)
        return filtered.flatten(-len(self.box))[..., self.cells].flatten(-2)
