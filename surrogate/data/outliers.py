"""Rejecting isolated outliers, before any model has seen them (a Hampel filter).

A value is an outlier if it lies far from the median of its four nearest observed neighbours in time, both for its
variable and for how much those neighbours differ. Peaks, steps and trends fail the second test, and stay.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from surrogate.data.observations import Observations, series_rows
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError

# A spread from this quantile still holds with a few outliers in a hundred, and respects heavy tails.
QUANTILE, NORMAL_QUANTILE = 0.85, 1.44


def outlier_limits(observations: Observations, rows: int, scaling: Scaling, sigmas: float) -> list[float]:
    """For each field, ``sigmas`` times the usual distance from the neighbours in the first ``rows``.

    Of ``scaling`` only the logarithms and the periods count, here and below.
    """
    distance, _ = _distances(observations, scaling, rows)
    by_field = distance.reshape(rows, len(observations.layout.fields), -1).swapaxes(0, 1)
    limits = []
    for field in by_field:
        # Most distances are zero in a record of rare events, which would make every event an outlier.
        moving = field[field > 0]
        limits.append(
            sigmas * float(np.quantile(moving, QUANTILE)) / NORMAL_QUANTILE if len(moving) else 1e300
        )
    return limits


def reject_outliers(
    observations: Observations, limits: list[float] | None, scaling: Scaling, rows: int = 0
) -> Observations:
    """The observations with outliers made missing, and a note that counts them.

    The first ``rows`` are judged without the later ones.
    """
    if limits is None:
        return observations
    distance, slack = _distances(observations, scaling, len(observations))
    distance[:rows], slack[:rows] = _distances(observations, scaling, rows)
    bad = distance > np.maximum(np.repeat(limits, observations.layout.sites), slack)
    counts = bad.sum(0).reshape(len(limits), -1).sum(1)
    where = ", ".join(
        f"{n} in {name}" for name, n in zip(observations.layout.fields, counts, strict=True) if n
    )
    note = f"{counts.sum()} outliers were rejected{': ' * bool(where)}{where}."
    return replace(
        observations, values=np.where(bad, np.nan, observations.values), notes=(*observations.notes, note)
    )


def _distances(
    observations: Observations, scaling: Scaling, rows: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each value's distance from its neighbours' median, and the distance that their own spread explains."""
    if not isinstance(observations.values, np.ndarray):
        raise InputError(
            "data.outliers needs a record that fits in memory. Clean this one first, or drop the key."
        )
    unscaled = replace(scaling, offset=0 * scaling.offset, scale=torch.ones_like(scaling.scale))
    values = unscaled.standardize(torch.tensor(observations.values[:rows], dtype=torch.float64)).numpy()
    distance, slack = np.zeros_like(values), np.zeros_like(values)
    for series in series_rows(observations.gaps[:rows]):
        for column in range(values.shape[1]):
            seen = series[np.isfinite(values[series, column])]
            if len(seen) < 5:
                continue
            if scaling.period is not None and (period := float(scaling.period[column])):
                values[seen, column] = np.unwrap(values[seen, column], period=period)
            own = np.arange(len(seen))
            first = (own - 2).clip(0, len(seen) - 5)
            others = first[:, None] + np.arange(4)
            neighbours = np.sort(values[seen[others + (others >= own[:, None])], column], axis=1)
            distance[seen, column] = np.abs(values[seen, column] - neighbours[:, 1:3].mean(1))
            # At an end all neighbours lie on one side, where a trend alone puts them far away.
            slack[seen, column] = np.where(first == own - 2, 2, 5) * (neighbours[:, 2] - neighbours[:, 1])
    return distance, slack
