"""A stretch of the record beside its reconstruction, small enough to draw."""

from collections.abc import Callable
from operator import itemgetter
from statistics import NormalDist

import numpy as np
import torch
import xarray as xr

from surrogate.data.layout import fields_of
from surrogate.data.observations import Observations, series_rows
from surrogate.dynamics.scaling import Scaling

SHOWN_ROWS = 300
GAP_SHARE = 0.3
"""The share of missing values that shows best how gaps are filled."""
BAND = NormalDist().inv_cdf(0.95)


def reconstruction_excerpt(
    observations: Observations,
    analysis: Callable[[slice], xr.Dataset],
    training_rows: int,
    scaling: Scaling,
) -> dict[str, xr.Dataset]:
    """By the name of each state variable that is observed: ``observed``, ``mean``, ``spread``, ``low``, ``high``.

    The last two bound 90 % of the true state. The coordinate ``held_out`` marks the rows that were not trained on.

    Args:
        observations: The run's own record.
        analysis: Gives the smoother's ``mean`` and ``spread`` at a range of its rows.
        training_rows: How many of its first rows were trained on.
        scaling: Of the observations. Angles are shown within half a turn of their mean.
    """
    layout, rows = observations.layout, _shown_rows(observations)
    observed = fields_of(layout.label(observations.values[rows], time=observations.times[rows]))
    means, spreads = (fields_of(array) for array in analysis(rows)[["mean", "spread"]].values())
    excerpt = {}
    for i, (name, values) in enumerate(observed.items()):
        own = scaling.each(itemgetter([i * layout.sites]))
        if name not in means or means[name].shape != values.shape:
            continue
        seen, mean = (
            own.nearest(torch.tensor(array.values), own.offset).numpy() for array in (values, means[name])
        )
        spread, shift = spreads[name].values, own.shift_of(0)
        low, high = mean - BAND * spread, mean + BAND * spread
        if own.has_log:
            variance = np.log1p((spread / (mean + shift)) ** 2)
            ends = ((mean + shift) * np.exp(side * variance**0.5 - variance / 2) for side in (-BAND, BAND))
            low, high = ((end - shift).clip(min=0) for end in ends)
        parts = {"observed": seen, "mean": mean, "spread": spread, "low": low, "high": high}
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
