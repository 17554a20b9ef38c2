"""Which variables are angles, how long a turn is, and where the data go round."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from surrogate.data.io.series import field_position, folded
from surrogate.data.layout import Layout
from surrogate.data.lazy import blocks
from surrogate.data.observations import Observations
from surrogate.dynamics.scaling import Scaling

Angles = bool | str | Sequence[str] | Mapping[str, float] | None

_DEGREES = re.compile(r"(°|º|deg|degrees?)[ _]?(t|true|e|east|n|north|from north)?")
_RADIANS = re.compile(r"rad|radians?")
_NAMES = re.compile(
    r".*(direction|heading|bearing|azimuth|angle|longitude)|(wind|wave|w|m?w?)dir|m?wd|phase|theta|phi|yaw|course|lon"
)
JUMP = 0.8
"""A change between readings of this share of a turn is one across the end of the range."""
ROUNDING = 1e-3


def periods_of(observations: Observations, angles: Angles) -> dict[int, float]:
    """The period of each field that ``data.angles`` names. Left open, of those that are plainly angles."""
    layout = observations.layout
    if isinstance(angles, Mapping):
        return {field_position(layout, name, "data.angles"): period for name, period in angles.items()}
    if angles is None:
        named = [] if layout.grid else [i for i in range(len(layout.fields)) if _sounds_like_one(layout, i)]
        return {i: period for i in named if _wraps(observations, i, period := _period(observations, i))}
    names = layout.fields if angles is True else [angles] if isinstance(angles, str) else angles or []
    return {
        i: _period(observations, i) for i in (field_position(layout, name, "data.angles") for name in names)
    }


def range_start(observations: Observations, field: int, period: float) -> float:
    """Zero, or minus half a turn for data that have negative angles."""
    return -period / 2 if _extremes(observations, field)[0] < -ROUNDING * period else 0.0


def circular_mean(observations: Observations, rows: int, field: int, period: float) -> float:
    total, sites = 0j, observations.layout.sites
    for block in blocks(rows, observations.layout.size):
        values = observations.values[block][:, field * sites : (field + 1) * sites]
        total += np.nansum(np.exp(2j * math.pi / period * values))
    return float(np.angle(total)) * period / (2 * math.pi)


def crossings(observations: Observations, scaling: Scaling) -> NDArray[np.intp]:
    """(observed,) how often each angle passes the point opposite its mean."""
    counts, series = np.zeros(observations.layout.size, np.intp), np.cumsum(observations.gaps == 0)
    if scaling.period is None:
        return counts
    columns = np.flatnonzero(scaling.period.numpy())
    for rows in blocks(*observations.values.shape):
        values = scaling.wrap(scaling.standardize(torch.tensor(observations.values[rows]))).numpy()
        counts[columns] += (
            _changes(values[:, columns], series[rows]) > scaling.turn.numpy()[columns] / 2
        ).sum(0)
    return counts


def _changes(values: NDArray[np.float64], series: NDArray[np.intp]) -> NDArray[np.float64]:
    """The size of each change from the reading before, within a series."""
    return np.abs(pd.DataFrame(values).groupby(series).ffill().groupby(series).diff().to_numpy())


def _words(layout: Layout, field: int) -> list[str]:
    """Its units, and then the words of its name."""
    name, attributes = layout.fields[field], layout.attributes.get(layout.fields[field], {})
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", f"{name} {attributes.get('long_name', '')}")
    return [folded(attributes.get("units", "")), *re.findall(r"[^\W\d_]+|°", folded(spaced))]


def _sounds_like_one(layout: Layout, field: int) -> bool:
    return any(
        kind.fullmatch(word) for word in _words(layout, field) for kind in (_DEGREES, _RADIANS, _NAMES)
    )


def _period(observations: Observations, field: int) -> float:
    for word in _words(observations.layout, field):
        if _DEGREES.fullmatch(word) or _RADIANS.fullmatch(word):
            return 2 * math.pi if _RADIANS.fullmatch(word) else 360.0
    return (
        360.0 if np.abs(_extremes(observations, field)).max() > 2 * math.pi * (1 + ROUNDING) else 2 * math.pi
    )


def _wraps(observations: Observations, field: int, period: float) -> bool:
    """Whether the values keep to one turn, and jump from one of its ends to the other."""
    (low, high), start = _extremes(observations, field), range_start(observations, field, period)
    changes = _changes(observations.values[:, field : field + 1], np.cumsum(observations.gaps == 0))
    inside = start - ROUNDING * period <= low and high <= start + (1 + ROUNDING) * period
    return inside and bool((changes > JUMP * period).any())


def _extremes(observations: Observations, field: int) -> tuple[float, float]:
    sites, low, high = observations.layout.sites, math.inf, -math.inf
    for rows in blocks(*observations.values.shape):
        values = observations.values[rows][:, field * sites : (field + 1) * sites]
        low, high = np.fmin.reduce(values, None, initial=low), np.fmax.reduce(values, None, initial=high)
    return float(low), float(high)
