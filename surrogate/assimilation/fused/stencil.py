"""The step of a flow rate that is one quadratic of each site's view, and its derivatives in the weights."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from surrogate.assimilation.compiled.cache import kernel
from surrogate.assimilation.compiled.matrices import transpose
from surrogate.assimilation.compiled.vectors import entry, load_wide, store, wide_zeros
from surrogate.assimilation.fused.arrays import WIDE, Array, padded
from surrogate.dynamics.integrators import Duration
from surrogate.dynamics.terms import QuadraticStencil

TABLEAUS = {"euler": [(1, 0)], "rk4": [(1 / 6, 1 / 2), (1 / 3, 1 / 2), (1 / 3, 1), (1 / 6, 0)]}
DIFFERENCE = 2.0**-8
"""Of a coefficient. A step is nearly linear in them, so central differences keep four digits in float32."""


class _Scheme(NamedTuple):
    views: NDArray[np.int64]
    """(site, view): the variables that each site sees."""
    tableau: Array
    """(stage, 2), in steps: each rate's weight in the result, and in the point of the next stage."""
    substeps: int
    states: Array
    """(5, state, WIDE) scratch."""


@kernel
def _advance(scheme: _Scheme, coefficients: Array, x: Array, gaps: Array, moved: Array) -> None:
    """From (row, state) ``x`` over (row,) ``gaps``. The rows lie along the vectors, WIDE at a time."""
    views, work = scheme.views, scheme.states
    start, end, point, following, steps = work[0], work[1], work[2], work[3], work[4]
    (sites, view), size = views.shape, x.shape[1]
    for first in range(0, len(x), WIDE):
        count = min(WIDE, len(x) - first)
        for m in range(count):
            steps[0, m] = gaps[first + m] / scheme.substeps
        transpose(x[first:], end, count, size)
        for _ in range(scheme.substeps):
            for i in range(size):
                store(start, i, 0, load_wide(end, i, 0))
                store(point, i, 0, load_wide(end, i, 0))
            for stage in range(len(scheme.tableau)):
                for i in range(size):
                    field, seen, term = i // sites, views[i % sites], 1
                    rate = wide_zeros(point) + entry(coefficients, field, 0)
                    for a in range(view):
                        factor = wide_zeros(point) + entry(coefficients, field, term)
                        for b in range(a + 1):
                            factor = factor + entry(coefficients, field, term + 1 + b) * load_wide(
                                point, seen[b], 0
                            )
                        rate, term = rate + factor * load_wide(point, seen[a], 0), term + a + 2
                    rate = rate * load_wide(steps, 0, 0)
                    store(end, i, 0, load_wide(end, i, 0) + scheme.tableau[stage, 0] * rate)
                    store(following, i, 0, load_wide(start, i, 0) + scheme.tableau[stage, 1] * rate)
                point, following = following, point
        transpose(end, moved[first:], size, count)


class StencilStep:
    """Stands in for the dynamics that gave ``stencil``, with their weights of that time. It has no gradient.

    Attributes:
        coefficients: (field, term): the constant, then for each of the view its own term and its products with
            those up to it. They are differentiable functions of the weights.
    """

    def __init__(self, stencil: QuadraticStencil) -> None:
        constant, linear, quadratic = stencil.polynomial
        lower = quadratic.tril() + quadratic.mT.tril(-1)
        rows, columns = torch.tril_indices(lower.shape[1], lower.shape[1] + 1, 1, device="cpu")
        terms = torch.cat([linear[..., None], lower], -1)[:, rows, columns]
        self.coefficients = torch.cat([constant[:, None], terms], -1)
        self._coefficients = self.coefficients.detach().numpy()
        views, tableau = (
            stencil.views.contiguous().numpy(),
            np.array(TABLEAUS[stencil.integrator], np.float32),
        )
        self._scheme = _Scheme(views, tableau, stencil.substeps, padded(5, len(constant) * len(views), WIDE))

    def __call__(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        return torch.from_numpy(self._moved(self._coefficients, *_flat(x, gap))).view(x.shape)

    def slopes(self, x: Tensor, gap: Duration) -> Tensor:
        """The (coefficient, row, state) derivatives of the step from the (..., state) ``x``, flattened."""
        changes = DIFFERENCE * np.eye(self._coefficients.size, dtype=np.float32)
        rows, slopes = _flat(x, gap), np.empty((len(changes), x.shape[:-1].numel(), x.shape[-1]), np.float32)
        for change, slope in zip(changes.reshape(-1, *self._coefficients.shape), slopes, strict=True):
            above, below = (self._moved(self._coefficients + side, *rows) for side in (change, -change))
            np.subtract(above, below, out=slope)
        return torch.from_numpy(slopes).div_(2 * DIFFERENCE)

    def _moved(self, coefficients: Array, x: Array, gaps: Array) -> Array:
        moved = np.empty_like(x)
        _advance(self._scheme, coefficients, x, gaps, moved)
        return moved


def _flat(x: Tensor, gap: Duration) -> tuple[Array, Array]:
    gaps = np.empty((*x.shape[:-1], 1), np.float32)
    gaps[:] = gap.numpy() if isinstance(gap, Tensor) else gap
    return np.ascontiguousarray(x.numpy()).reshape(-1, x.shape[-1]), gaps.ravel()
