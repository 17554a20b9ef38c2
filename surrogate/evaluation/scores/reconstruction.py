"""A stretch of the record beside its reconstruction, small enough to draw."""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np
import xarray as xr

from surrogate.data.layout import fields_of
from surrogate.data.observations import Observations, series_rows

SHOWN_ROWS = 300
GAP_SHARE = 0.3
"""The share of missing values that shows best how gaps are filled."""
BAND = NormalDist().inv_cdf(0.95)


def reconstruction_excerpt(
    observations: Observations,
    analysis: Callable[[slice], xr.Dataset],
    training_rows: int,
    logarithmic: np.ndarray,
) -> dict[str, xr.Dataset]:
    """By the name of each state variable that is observed: ``observed``, ``mean``, ``spread``, ``low``, ``high``.

    The last two bound 90 % of the true state. The coordinate ``held_out`` marks the rows that were not trained on.

    Args:
        observations: The run's own record.
        analysis: Gives the smoother's ``mean`` and ``spread`` at a range of its rows.
        training_rows: How many of its first rows were trained on.
        logarithmic: (observed,) true where the model is Gaussian in the logarithm.
    """
    layout, rows = observations.layout, _shown_rows(observations)
    observed = fields_of(layout.label(observations.values[rows], time=observations.times[rows]))
    means, spreads = (fields_of(array) for array in analysis(rows)[["mean", "spread"]].values())
    excerpt = {}
    for (name, values), log in zip(observed.items(), logarithmic[:: layout.sites], strict=True):
        if name not in means or means[name].shape != values.shape:
            continue
        mean, spread = means[name].values, spreads[name].values
        low, high = mean - BAND * spread, mean + BAND * spread
        if log:
            variance = np.log1p((spread / mean) ** 2)
            low, high = (mean * np.exp(side * variance**0.5 - variance / 2) for side in (-BAND, BAND))
        parts = {"observed": values.values, "mean": mean, "spread": spread, "low": low, "high": high}
        excerpt[name] = xr.Dataset(
            {key: values.copy(data=part) for key, part in parts.items()},
            {"held_out": ("time", np.arange(rows.start, rows.stop) >= training_rows)},
        )
    return excerpt


def _shown_rows(observations: Observations) -> slice:
    """Of the longest series: all if it is short, or else the latest of the stretches that show gaps best."""
    series, size = max(series_rows(observations.gaps), key=len), observations.layout.size
    length, stop = int(np.clip(2_000_000 // size, 2, SHOWN_ROWS)), int(series[-1]) + 1
    if len(series) <= 1.5 * length:
        return slice(int(series[0]), stop)
    start = max(int(series[0]), stop - max(length, 4_000_000 // size))
    missing = np.cumsum([0, *np.isnan(observations.values[start:stop]).sum(1)])
    shares = (missing[length:] - missing[:-length]) / (length * size)
    # A gap is best seen with observations on both sides, so take the middle of equally good stretches.
    distance = np.abs(shares - GAP_SHARE)
    best = np.flatnonzero(distance == distance.min())
    latest = np.split(best, np.flatnonzero(np.diff(best) > 1) + 1)[-1]
    first = start + int(latest[len(latest) // 2] if shares[latest[0]] else latest[-1])
    return slice(first, first + length)
