"""Readings of different sensors that are all but simultaneous, as one row."""

import numpy as np
import pandas as pd

from surrogate.data.io.series import RawSeries
from surrogate.data.lazy import masked
from surrogate.data.time import calendars

_CLOSE = 0.09
"""Readings are simultaneous within this share of the fastest sensor's period."""
_SHARE = 0.3
"""Of the gaps, that must be so short. Irregular sensors coincide less often than that by chance."""
_MAX_VALUES = 2**23


def merge_simultaneous(one: RawSeries) -> RawSeries:
    """The series with one row for each scan of its sensors, if it has a row for each sensor instead.

    The lag between two sensors would otherwise pass for the step.
    """
    if one.times is None or len(one.values) < 2 or one.layout.grid is not None:
        return one
    source, options, stamps = one.source, one.source.options, one.times.values
    unit = options.unit or one.times.unit
    order = np.argsort(stamps, kind="stable")
    dated = calendars.is_dated(stamps)
    times = calendars.elapsed(stamps[order[:1]], stamps[order], "second")
    gaps = np.diff(times)
    too_large = one.on_disk and np.prod(one.values.shape) > _MAX_VALUES
    if too_large or (len(gaps) > 2 and np.quantile(gaps, _SHARE) > 0.5 * gaps.mean()):
        return one
    table = masked(np.column_stack([one.values[:], *one.inputs.values()]), options.missing)[order]
    seen = ~np.isnan(table)
    periods = [np.median(np.diff(times[rows])) for rows in seen.T if rows.sum() > 1]
    if isinstance(options.dt, str):
        periods.append(calendars.duration(options.dt, "second" if dated else unit, "dt"))
    elif options.dt is not None and (unit or not dated):
        periods.append(options.dt * (calendars.SECONDS[unit] if dated else 1))
    period = min(periods, default=0)
    close = gaps < _CLOSE * period
    if close.mean() < _SHARE:
        return one
    starts = np.flatnonzero(np.r_[True, ~close])
    lengths = np.diff(starts, append=len(times))
    spans = times[starts + lengths - 1] - times[starts]
    scans = (np.add.reduceat(seen.astype(int), starts).max(1) <= 1) & (spans < 3 * _CLOSE * period)
    if scans[lengths > 1].mean() < 0.95:
        return one
    opens = np.r_[True, ~close] | ~np.repeat(scans, lengths)
    table = pd.DataFrame(table).groupby(np.cumsum(opens)).first().to_numpy()
    source.note(
        f"Readings of different variables at most {spans[scans].max():.3g}{' s' * dated} apart count as "
        "simultaneous. A data.dt as short as that keeps them apart."
    )
    size, rows = one.layout.size, order[opens]
    inputs = dict(zip(one.inputs, table[:, size:].T, strict=True))
    sides = (
        None
        if one.censoring is None
        else np.add.reduceat(one.censoring[order], np.flatnonzero(opens), dtype=np.int8)
    )
    return RawSeries(
        source.take(rows), table[:, :size], one.layout, one.times.take(rows), inputs, sides, one.on_disk
    )
