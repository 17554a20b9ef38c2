"""From series as they were found to one checked record: common columns, masks, time axis and inputs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.io.limits import MAX_LOADED_BYTES, check_shape, check_size
from surrogate.data.io.matching import joined, match_columns
from surrogate.data.io.screening import screen
from surrogate.data.io.series import Options, RawSeries, listed, position
from surrogate.data.layout import Layout
from surrogate.data.lazy import Reindexed, masked
from surrogate.data.observations import Observations, series_rows
from surrogate.data.time import calendars
from surrogate.data.time.axis import TimeAxis, seasonal_inputs, time_axis
from surrogate.data.time.merging import merge_simultaneous
from surrogate.errors import InputError

LAZY_BYTES = 2**26


def observed_layout(raw: Sequence[RawSeries], options: Options, notes: list[str]) -> Layout:
    """The fields of all the series, without the fields and the cells of a map that are never observed."""
    layout = raw[0].layout
    for one in raw:
        layout = layout if one.layout is raw[0].layout else joined(layout, one)
    seen = np.zeros(layout.size, dtype=bool)
    for one in raw:
        columns = match_columns(one, layout, "the first series", [])
        seen |= screen(one.values, one.layout, one.origin, options)[columns] & (columns >= 0)
    if not seen.any():
        raise InputError(f"{raw[0].origin.name} has no observations: every value is missing.")
    by_field = seen.reshape(len(layout.fields), layout.sites)
    kept = {name: cells.any() for name, cells in zip(layout.fields, by_field, strict=True)}
    if empty := [name for name in layout.fields if not kept[name]]:
        notes.append(f"Left out, as always missing: {listed(empty)}.")
    grid, active = layout.grid, by_field.any(0)
    if grid is not None and len(grid.shape) == 2 and not active.all():
        notes.append(f"{(~active).sum()} of {active.size} cells are never observed, and are masked.")
        grid = replace(grid, active=np.reshape(active, grid.shape))
    attributes = {name: found for name, found in layout.attributes.items() if name not in empty}
    fields = tuple(name for name in layout.fields if kept[name])
    return replace(layout, fields=fields, grid=grid, attributes=attributes)


def pool(
    raw: Sequence[RawSeries],
    layout: Layout,
    columns: Sequence[NDArray[np.intp]],
    options: Options,
    unit: str | None,
    notes: list[str],
) -> Observations:
    """The records on one time axis. ``unit`` is that of ``options.dt``, or None to take it from the times."""
    dt, season = options.dt, options.season
    raw = [merge_simultaneous(one, options, unit or one.unit, notes) for one in raw]
    layout = replace(layout, timezone=_zone(raw, options, notes))
    lengths = [len(one.values) for one in raw]
    starts = np.cumsum([0, *lengths])
    check_shape(raw[0].origin.name, starts[-1], layout.size)
    series = np.repeat(np.arange(len(raw)), lengths)
    labels = [one.label for one in raw]
    if max(lengths) == 1 and len(set(labels)) < len(raw) and raw[0].times is not None:
        notes.append(
            f"Each file holds one time, so together they are one series{' for each member' * any(labels)}."
        )
        series = np.array([labels.index(label) for label in labels])
        raw = [replace(one, source=raw[0].source) for one in raw]

    def place(row: int) -> str:
        owner = int(np.searchsorted(starts, row, side="right")) - 1
        return raw[owner].origin.at(row - starts[owner])

    if unit is None and isinstance(dt, str) and raw[0].times is None:
        unit = calendars.split_duration(dt, "dt")[1]
    unit = raw[0].unit if unit is None else unit
    axis = time_axis(_times(raw, dt, unit), series, unit, dt, place, notes)
    check_shape(raw[0].origin.name, len(axis.rows), layout.size)
    values: Any = Reindexed([one.values for one in raw], columns, axis.rows, options.missing)
    size = 8 * len(values) * layout.size
    if size <= LAZY_BYTES or not any(one.on_disk for one in raw):
        remedy = "Save it as NetCDF, or set a longer data.dt."
        check_size(raw[0].origin.name, size, MAX_LOADED_BYTES, "bytes", remedy)
        values = values[:]

    inputs, blank = _inputs(raw, axis, options, place, notes)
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
        _series_names(raw, series[axis.rows[axis.gaps == 0]]),
        axis.unit,
        tuple(dict.fromkeys(notes)),
        raw[0].times is not None or options.dt is not None,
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


def _zone(raw: Sequence[RawSeries], options: Options, notes: list[str]) -> str:
    """The zone for results: that of the last series which has one, or else the model's."""
    zones = [one.zone for one in raw if one.times is not None and one.times.dtype.kind == "M"]
    if options.timezone and not zones and options.known is None:
        raise InputError(f"data.timezone needs dates, and {raw[0].origin.name} has none. Drop the key.")
    if not zones:
        return ""
    trained = [options.known.timezone] if options.known and options.known.timezone else []
    named = [zone for zone in (*trained, *zones) if zone]
    if "" in zones and set(named) - {"UTC"}:
        notes.append(
            f"Times without a zone are taken as UTC, not as {named[-1]}. data.timezone names theirs."
        )
    return named[-1] if named else ""


def _times(raw: Sequence[RawSeries], dt: float | str | None, unit: str) -> NDArray[Any]:
    kinds = ["no times" if one.times is None else calendars.calendar_of(one.times) for one in raw]
    for one, kind in zip(raw, kinds, strict=True):
        if kind != kinds[0] or (one.unit and raw[0].unit and one.unit != raw[0].unit):
            raise InputError(
                f"{raw[0].origin.name} has {kinds[0]} {raw[0].unit}".rstrip()
                + f", but {one.origin.name} has {kind} {one.unit}".rstrip()
                + ". Give every series the same kind of times."
            )
    step = 1 if dt is None or raw[0].times is not None else calendars.duration(dt, unit, "dt")
    return np.concatenate(
        [step * np.arange(len(one.values)) if one.times is None else one.times for one in raw]
    )


def _inputs(
    raw: Sequence[RawSeries], axis: TimeAxis, options: Options, place: Callable[[int], str], notes: list[str]
) -> tuple[dict[str, NDArray[np.float64]], NDArray[np.bool_]]:
    """Each input on the time axis, interpolated within each series and held beyond its ends; and the blank rows."""
    inputs, elapsed, blank = {}, np.cumsum(axis.gaps), np.zeros(len(axis.gaps), bool)
    for name in raw[0].inputs:
        pieces = []
        for one in raw:
            found = position(name, list(one.inputs))
            pieces.append(
                np.full(len(one.values), np.nan) if found is None else list(one.inputs.values())[found]
            )
            screen(pieces[-1][:, None], Layout((name,)), one.origin, options)
        values = np.where(axis.rows < 0, np.nan, masked(np.concatenate(pieces), options.missing)[axis.rows])
        blank |= np.isnan(values) & (axis.rows >= 0)
        if count := np.isnan(values).sum():
            notes.append(f"{count} missing value(s) of the input {name} were interpolated.")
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


def _series_names(raw: Sequence[RawSeries], owners: NDArray[np.intp]) -> tuple[str, ...]:
    if len(owners) == 1:
        return ()
    several = len({one.source for one in raw}) > 1
    names = [" ".join(filter(None, [one.source * (several or not one.label), one.label])) for one in raw]
    parts = np.arange(len(owners)) - np.searchsorted(owners, owners)
    return tuple(
        names[owner] + (f" (part {part + 1})" if part else "")
        for owner, part in zip(owners, parts, strict=True)
    )
