"""What the Newton steps of both paths share: a damped solver, the secant update and the geodesic correction."""

from collections.abc import Callable
from functools import cache
from typing import Any, Protocol

import numpy as np
import scipy  # Its submodules load on first use.
from numpy.typing import DTypeLike, NDArray

Array = NDArray[np.float64]

MAX_LOG_STEP = 3.0
"""No variance changes more than twentyfold in a step."""
GEODESIC_ACCURACY = 0.02
"""The share of a step's change that is not worth mending, where the forecasts may be in float32."""
MAX_BENDS = 3
"""All use the slopes of the first, so each mends less than the one before."""


class Forecasts(Protocol):
    """The step from some fixed states, as a function of the (weight,) weights."""

    def values(self, weights: Array) -> Array:
        """(forced, row)."""

    def slopes(self, weights: Array, dtype: DTypeLike = np.float64) -> NDArray[Any]:
        """(forced, row, weight)."""


class Factor:
    """The Cholesky factor of curvature + damping · its diagonal; with more damping if rounding left it indefinite."""

    def __init__(self, curvature: Array, damping: float = 0.0) -> None:
        self.scale = 1 / np.sqrt(np.abs(curvature.diagonal()) + 1e-12)
        while len(self.scale):
            matrix = curvature * self.scale
            matrix *= self.scale[:, None]
            matrix = matrix if np.isfinite(matrix.sum()) else np.nan_to_num(matrix)
            np.fill_diagonal(matrix, 1 + damping)
            self.root, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            if not failed:
                return
            damping = max(10 * damping, 1e-14)

    def solve(self, right: NDArray[np.floating]) -> Array:
        """The inverse times a vector or a matrix."""
        if not len(self.scale):
            return np.zeros(right.shape)
        scale = self.scale if right.ndim == 1 else self.scale[:, None]
        return scale * scipy.linalg.lapack.dpotrs(self.root, scale * right, lower=True)[0]

    def variances(self) -> Array:
        """The diagonal of the inverse."""
        inverse = scipy.linalg.lapack.dtrtri(self.root, lower=True)[0]
        return np.einsum("ij,ij->j", inverse, inverse) * self.scale**2


def solve(curvature: Array, right: Array, damping: float = 0.0) -> Array:
    return Factor(curvature, damping).solve(right)


def secant_update(information: Array, step: Array, change: Array, least: float) -> Array:
    """One BFGS update: the curvature met along the last step corrects the expected one.

    Powell's damping leaves at ``least`` that share of it.
    """
    expected = information @ step
    assumed, met = step @ expected, step @ change
    if not assumed > 1e-12:
        return information
    if met < least * assumed:
        change = expected + (1 - least) * assumed / (assumed - met) * (change - expected)
    return information - np.outer(expected / assumed, expected) + np.outer(change / (step @ change), change)


def bend(
    step: Array,
    miss_of: Callable[[Array], Array],
    mend: Callable[[Array], Array],
    change: NDArray[np.floating],
    accuracy: float,
) -> tuple[Array, float]:
    """Add to ``step`` what should ``mend`` its miss of a ``change``, for as long as that shrinks.

    Returns the step and the share of the change that it misses. One within the ``accuracy`` is left as it is.
    """
    miss, size = miss_of(step), float(np.linalg.norm(change)) + 1e-300
    for _ in range(MAX_BENDS if np.linalg.norm(miss) > accuracy * size else 0):
        left = miss_of(bent := step + mend(miss))
        if not np.linalg.norm(left) < np.linalg.norm(miss):
            break
        step, miss = bent, left
    return step, float(np.linalg.norm(miss)) / size


@np.errstate(all="ignore")
def geodesic_correction(
    step: Array,
    origin: Array,
    forecasts: Forecasts,
    information: Array,
    precision: Array,
    damping: float,
    accuracy: float,
    dtype: DTypeLike = np.float64,
) -> tuple[Array, float]:
    """Bend a step of the weights so that it changes F as its linearization says (geodesic acceleration).

    Products of weights curve a network's path. The correction is a few Gauss-Newton steps on a sample of
    states, which costs far less than the passes of the filter that would otherwise be rejected. Returns what
    ``bend`` does.

    Args:
        step: (weight,), from ``origin``.
        information: The (weight,) diagonal of the record's, as ``precision`` is the prior's.
        accuracy: The share of the change in F that may be missed, and of the step by which it is differenced.
        dtype: Of the slopes. They may be rough, since what comes of them is checked.
    """
    start, ahead, behind = (
        forecasts.values(origin + share * step).ravel() for share in (0, accuracy, -accuracy)
    )
    change = (ahead - behind) / (2 * accuracy)

    @cache
    def linearized() -> tuple[NDArray[Any], Factor]:
        slopes = forecasts.slopes(origin + step, dtype).reshape(-1, len(step))
        normal = (slopes.T @ slopes).astype(np.float64)
        # The prior and the damping, in the units of this unweighted sample.
        unit = np.quantile(normal.diagonal() / (information + 1e-300), 0.5, method="lower")
        return slopes, Factor(normal + np.diag(damping * normal.diagonal() + unit * precision))

    def mend(miss: Array) -> Array:
        slopes, factor = linearized()
        return factor.solve(miss.astype(dtype) @ slopes)

    def miss_of(bent: Array) -> Array:
        return start + change - forecasts.values(origin + bent).ravel()

    return bend(step, miss_of, mend, change, accuracy)
