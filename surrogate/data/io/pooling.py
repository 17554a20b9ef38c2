"""From matched series to one record: its time axis, values, inputs and names."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.io.screening import screen
from surrogate.data.io.series import RawSeries, Source, matches
from surrogate.data.layout import Layout
from surrogate.data.lazy import Reindexed, masked
from surrogate.data.limits import check_memory, check_shape
from surrogate.data.observations import Observations, series_rows
from surrogate.data.time import calendars
from surrogate.data.time.axis import TimeAxis, seasonal_inputs, time_axis
from surrogate.errors import InputError

LAZY_BYTES = 2**26


def pool(raw: Sequence[RawSeries], layout: Layout, columns: Sequence[NDArray[np.intp]]) -> Observations:
    """The series on one time axis. ``columns`` says where each holds the entries of ``layout``."""
    source, options = raw[0].source, raw[0].source.options
    dt, season, unit = options.dt, options.season, options.unit
    layout = replace(layout, timezone=_zone(raw, source))
    lengths = [len(one.values) for one in raw]
    starts = np.cumsum([0, *lengths])
    check_shape(source, starts[-1], layout.size)
    series = np.repeat(np.arange(len(raw)), lengths)
    labels, items = [one.source.label for one in raw], [one.source.item for one in raw]
    if max(lengths) == 1 and len(set(labels)) < len(raw) and raw[0].times is not None:
        source.note(
            f"Each file holds one time, so together they are one series{' for each member' * any(labels)}."
        )
        series, items = np.array([labels.index(label) for label in labels]), items[:1] * len(raw)

    def place(row: int) -> str:
        owner = int(np.searchsorted(starts, row, side="right")) - 1
        return raw[owner].source.at(row - starts[owner])

    if unit is None:
        asked = calendars.split_duration(dt, "dt")[1] if isinstance(dt, str) else ""
        unit = raw[0].times.unit if raw[0].times else asked
    axis = time_axis(_times(raw, dt, unit), series, unit, dt, place, source.notes)
    check_shape(source, len(axis.rows), layout.size)
    values: Any = Reindexed([one.values for one in raw], columns, axis.rows, options.missing)
    size = 8 * len(values) * layout.size
    if size <= LAZY_BYTES or not any(one.on_disk for one in raw):
        check_memory(source, size, "Save it as NetCDF, or set a longer data.dt.")
        values = values[:]

    inputs, blank = _inputs(raw, axis, source, place)
    harmonics, harmonic_names = seasonal_inputs(axis.times, axis.unit, season)
    for period in season:
        if calendars.duration(period, axis.unit, "season") <= axis.step * 1.001 and set(axis.gaps) <= {0, 1}:
            raise InputError(
                f"data.season: a cycle of {period} is no longer than the step. Give a longer one, or none."
            )
    inputs |= dict(zip(harmonic_names, harmonics.T, strict=True))
    return Observations(
        values,
        axis.times,
        axis.gaps,
        axis.step,
        layout,
        np.column_stack(list(inputs.values())) if inputs else None,
        tuple(inputs),
        _series_names(items, labels, series[axis.rows[axis.gaps == 0]]),
        axis.unit,
        tuple(dict.fromkeys(source.notes)),
        raw[0].times is not None or dt is not None,
        _censoring(raw, columns, axis, values),
        blank_inputs=blank if blank.any() else None,
    )


def _censoring(
    raw: Sequence[RawSeries], columns: Sequence[NDArray[np.intp]], axis: TimeAxis, values: Any
) -> NDArray[np.int8] | None:
    if all(one.censoring is None for one in raw):
        return None
    parts = [np.broadcast_to(0, one.values.shape) if one.censoring is None else one.censoring for one in raw]
    sides = np.where(np.isnan(values[:]), 0, Reindexed(parts, columns, axis.rows)[:]).astype(np.int8)
    return sides if sides.any() else None


def _zone(raw: Sequence[RawSeries], source: Source) -> str:
    """The zone for results: that of the last series which has one, or else the model's."""
    zones = [one.times.zone for one in raw if one.times and one.times.values.dtype.kind == "M"]
    known = source.options.known
    if source.options.timezone and not zones and known is None:
        raise InputError(f"data.timezone needs dates, and {source} has none. Drop the key.")
    if not zones:
        return ""
    trained = [known.timezone] if known and known.timezone else []
    named = [zone for zone in (*trained, *zones) if zone]
    if "" in zones and set(named) - {"UTC"}:
        source.note(f"Times without a zone are taken as UTC, not as {named[-1]}. data.timezone names theirs.")
    return named[-1] if named else ""


def _times(raw: Sequence[RawSeries], dt: float | str | None, unit: str) -> NDArray[Any]:
    kinds = [calendars.calendar_of(one.times.values) if one.times else "no times" for one in raw]
    units = [one.times.unit if one.times else one.source.options.unit or "" for one in raw]
    for one, kind, own in zip(raw, kinds, units, strict=True):
        if kind != kinds[0] or (own and units[0] and own != units[0]):
            raise InputError(
                f"{raw[0].source} has {kinds[0]} {units[0]}".rstrip()
                + f", but {one.source} has {kind} {own}".rstrip()
                + ". Give every series the same kind of times."
            )
    step = 1 if dt is None or raw[0].times else calendars.duration(dt, unit, "dt")
    return np.concatenate(
        [one.times.values if one.times else step * np.arange(len(one.values)) for one in raw]
    )


def _inputs(
    raw: Sequence[RawSeries], axis: TimeAxis, source: Source, place: Callable[[int], str]
) -> tuple[dict[str, NDArray[np.float64]], NDArray[np.bool_]]:
    """Each input on the time axis, interpolated within each series and held beyond its ends; and the blank rows."""
    inputs, elapsed, blank = {}, np.cumsum(axis.gaps), np.zeros(len(axis.gaps), bool)
    for name in raw[0].inputs:
        pieces = []
        for one in raw:
            found = matches([name], list(one.inputs))
            pieces.append(one.inputs[found[0]] if found else np.full(len(one.values), np.nan))
            screen(pieces[-1][:, None], Layout((name,)), one.source)
        values = np.where(axis.rows < 0, np.nan, np.concatenate(pieces)[axis.rows])
        values = masked(values, source.options.missing)
        blank |= np.isnan(values) & (axis.rows >= 0)
        if count := np.isnan(values).sum():
            source.note(f"{count} missing value(s) of the input {name} were interpolated.")
            for rows in series_rows(axis.gaps):
                known = rows[~np.isnan(values[rows])]
                if not len(known):
                    raise InputError(
                        f"{place(axis.rows[rows[0]])}: the input {name} is missing throughout this series. "
                        "Fill it in, or take it out of data.inputs."
                    )
                values[rows] = np.interp(elapsed[rows], elapsed[known], values[known])
        inputs[name] = values
    return inputs, blank


def _series_names(items: list[str], labels: list[str], owners: NDArray[np.intp]) -> tuple[str, ...]:
    if len(owners) == 1:
        return ()
    several = len(set(items)) > 1
    names = [
        " ".join(filter(None, [item * (several or not label), label]))
        for item, label in zip(items, labels, strict=True)
    ]
    parts = np.arange(len(owners)) - np.searchsorted(owners, owners)
    return tuple(
        names[owner] + (f" (part {part + 1})" if part else "")
        for owner, part in zip(owners, parts, strict=True)
    )
