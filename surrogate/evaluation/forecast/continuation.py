"""How other observations stand to a run's own: whether they continue them, and how far they repeat them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.observations import DETAILS, Observations, series_rows
from surrogate.data.time.calendars import calendar_of, elapsed
from surrogate.errors import InputError
from surrogate.evaluation.forecast.dataset import Future, future_of

JOINED = "These observations continue the run's own, which were assimilated first."
ALONE = "These observations do not continue the run's own, so the state rests on them alone."


def continued(own: Observations, newer: Observations, rows: int) -> Observations:
    """``newer`` after up to ``rows`` of ``own``, which it may overlap or leave a gap to. A note says which.

    A few new observations cannot fix a state alone.
    """
    alone = replace(newer, notes=(*newer.notes, ALONE))
    several = (own.gaps[1:] == 0).any() or (newer.gaps[1:] == 0).any()
    if several or calendar_of(own.times) != calendar_of(newer.times):
        return alone
    leads = elapsed(own.times, newer.times[:1], own.time_unit) / own.step
    earlier = int((leads > 1e-3).sum())
    if not earlier or leads[earlier - 1] > rows:
        return alone
    if earlier < len(own):
        first, again = own.values[earlier : earlier + 1], newer.values[:1]
        if (np.abs(first - again) > 1e-3 * np.abs(first)).any():
            return alone  # Another trajectory, on the same clock.
    tail, empty = slice(max(0, earlier - 1 - rows), earlier), max(0, round(leads[earlier - 1]) - 1)
    try:
        bridge = (
            future_of(own, earlier - 1, earlier, empty) if empty else Future(own.times[:0], np.ones(0), None)
        )
    except InputError:
        return alone  # Nobody knows the forcings in the gap.
    inputs = None
    if own.inputs is not None and newer.inputs is not None:
        between = [] if bridge.inputs is None else [bridge.inputs[1:]]
        inputs = np.vstack([own.inputs[tail], *between, newer.inputs])
    details: dict[str, Any] = {
        name: np.concatenate(
            [_detail(own, name)[tail], np.full((empty, own.layout.size), blank), _detail(newer, name)]
        )
        for name, blank in DETAILS.items()
        if getattr(own, name) is not None or getattr(newer, name) is not None
    }
    if newer.blank_inputs is not None:
        details["blank_inputs"] = np.pad(newer.blank_inputs, (len(own.gaps[tail]) + empty, 0))
    return replace(
        newer,
        values=np.concatenate([own.values[tail], np.full((empty, own.layout.size), np.nan), newer.values[:]]),
        times=np.concatenate([own.times[tail], bridge.times, newer.times]),
        gaps=np.concatenate(
            [[0], own.gaps[tail][1:], bridge.gaps, [leads[earlier - 1] - empty], newer.gaps[1:]]
        ),
        inputs=inputs,
        notes=(*newer.notes, JOINED),
        **details,
    )


def _detail(observations: Observations, name: str) -> NDArray[Any]:
    given = getattr(observations, name)
    return np.broadcast_to(DETAILS[name], observations.values.shape) if given is None else given


def rows_seen(own: Observations, rows: int, other: Observations) -> int:
    """The rows of ``other`` down to the last that is among the first ``rows`` of ``own``, as in a grown file."""
    if calendar_of(own.times) != calendar_of(other.times):
        return 0
    trained = series_rows(own.gaps[:rows])
    owner, known = np.cumsum(own.gaps[:rows] == 0) - 1, pd.Index(other.times).isin(own.times[:rows])
    for theirs in reversed(series_rows(other.gaps)):
        if not len(theirs := theirs[known[theirs]]):
            continue
        # Series often share a clock, so only their values tell which is which.
        mine = np.flatnonzero(own.times[:rows] == other.times[theirs[0]])
        if len(mine) > 1:
            first = other.values[theirs[:1]]
            mine = mine[~(np.abs(own.values[mine] - first) > 1e-6 * np.abs(first)).any(1)]
        for series in (trained[number] for number in owner[mine]):
            _, i, j = np.intersect1d(own.times[series], other.times[theirs], return_indices=True)
            if _same(own.values[series[i[-20:]]], other.values[theirs[j[-20:]]]):
                return int(theirs[j[-1]]) + 1
    return 0


def _same(a: NDArray[np.float64], b: NDArray[np.float64]) -> bool:
    both = np.isfinite(a) & np.isfinite(b)
    return bool(both.any() and np.abs(a - b)[both].max() <= 1e-6 * np.abs(a[both]).max())
