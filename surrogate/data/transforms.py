"""On which scale each variable is modelled: as it is, by its logarithm, or on a circle."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from surrogate.data.angles import Angles, circular_mean, periods_of, range_start
from surrogate.data.io.series import field_position
from surrogate.data.lazy import blocks
from surrogate.data.observations import Observations
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError

Logarithms = bool | str | Sequence[str] | None
SAMPLED_VALUES = 2_000_000


def choose_transforms(
    observations: Observations, rows: int, log: Logarithms, angles: Angles
) -> tuple[Scaling, list[str]]:
    """What ``data.log`` and ``data.angles`` mean for a record with so many training ``rows``, and notes on that.

    The scaling has no scale yet, and no offset but the mean of each angle.
    """
    layout, notes = observations.layout, list[str]()
    periods = periods_of(observations, angles)
    logged = _logged(observations, log, list(periods), notes)
    offset, shift, period, start = np.zeros((4, len(layout.fields)))
    for i in np.flatnonzero(logged & (_lowest(observations) == 0) if logged.any() else logged).tolist():
        shift[i] = _shift(observations, rows, i)
        notes.append(
            f"{layout.fields[i]} has zeros, so its logarithm is that of {layout.fields[i]} + {shift[i]:g}."
        )
    for i, turn in periods.items():
        period[i], start[i] = turn, range_start(observations, i, turn)
        offset[i] = start[i] + (circular_mean(observations, rows, i, turn) - start[i]) % turn
        notes.append(
            f"{layout.fields[i]} is an angle with a period of {turn:.4g}; equations take it within half a turn of "
            f"{offset[i]:.4g}." + " data.angles=false takes it as a plain number." * (angles is None)
        )
    scaling = Scaling(*map(torch.from_numpy, (offset, np.ones_like(offset), logged, shift, period, start)))
    scaling = scaling if shift.any() else replace(scaling, shift=None)
    scaling = scaling if periods else replace(scaling, period=None, start=None)
    scaling = scaling.each(lambda part: part.repeat_interleave(layout.sites))
    require_loggable(observations, scaling)
    return scaling, notes


def lacks_logarithm(values: NDArray[np.float64], scaling: Scaling) -> NDArray[np.bool_]:
    """Which of the (..., observed) values should have one, and do not."""
    keeps_zeros = np.zeros(1, bool) if scaling.shift is None else scaling.shift.numpy() > 0
    return scaling.log.numpy() & ((values < 0) | ((values == 0) & ~keeps_zeros))


def require_loggable(observations: Observations, scaling: Scaling) -> None:
    for rows in blocks(*observations.values.shape) if scaling.has_log else []:
        values = observations.values[rows]
        for row, column in np.argwhere(lacks_logarithm(values, scaling))[:1]:
            remedy = (
                "Leave it out of data.log, or correct the value."
                if values[row, column]
                else "The model was trained without zeros: train it again on data that have them."
            )
            raise InputError(
                f"{observations.layout.names[column]} is not positive at time {observations.times[rows][row]}, so "
                f"it has no logarithm. {remedy}"
            )


def _logged(
    observations: Observations, log: Logarithms, angles: list[int], notes: list[str]
) -> NDArray[np.bool_]:
    """By field. Unless ``data.log`` says otherwise, what has a limit of detection is a positive amount."""
    layout = observations.layout
    logged = np.full(len(layout.fields), log is True)
    if log in (None, False) and observations.censoring is not None:
        below = (observations.censoring < 0).any(0).reshape(len(logged), -1).any(1)
        logged = below & (_lowest(observations) > 0)
    logged[angles] = False
    if log in (None, False):
        notes.extend(
            f"{layout.fields[i]} is positive and has a limit of detection, so it is modelled by its logarithm. "
            "data.log=[] keeps it as it is."
            for i in np.flatnonzero(logged)
        )
    for name in [log] if isinstance(log, str) else log if isinstance(log, Sequence) else []:
        if (i := field_position(layout, name, "data.log")) in angles:
            raise InputError(f"{name} is an angle, which has no logarithm. See to data.log or data.angles.")
        logged[i] = True
    return logged


def _lowest(observations: Observations) -> NDArray[np.float64]:
    """By field."""
    values = observations.values
    lows = np.fmin.reduce([np.fmin.reduce(values[rows]) for rows in blocks(*values.shape)])
    return np.fmin.reduce(lows.reshape(-1, observations.layout.sites), 1)


def _shift(observations: Observations, rows: int, field: int) -> float:
    """The lower quartile of the positive values, to two digits: one for small counts."""
    layout = observations.layout
    sample = observations.values[: rows : 1 + rows * layout.size // SAMPLED_VALUES]
    values = sample[:, field * layout.sites : (field + 1) * layout.sites]
    return (
        float(f"{np.quantile(values[values > 0], 0.25, method='lower'):.2g}") if (values > 0).any() else 1.0
    )
