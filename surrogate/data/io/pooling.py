"""From series as they were found to one checked record: common columns, masks, time axis and inputs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.io.limits import MAX_LOADED_BYTES, check_shape, check_size
from surrogate.data.io.screening import screen
from surrogate.data.io.series import UNNAMED_FIELD, Options, RawSeries, folded, listed, position
from surrogate.data.layout import Layout
from surrogate.data.lazy import Reindexed, masked
from surrogate.data.observations import Observations, series_rows
from surrogate.data.time import calendars
from surrogate.data.time.axis import TimeAxis, seasonal_inputs, time_axis
from surrogate.errors import InputError

LAZY_BYTES = 2**26


def observed_layout(raw: Sequence[RawSeries], options: Options, notes: list[str]) -> Layout:
    """The fields of all the series, without the fields and the cells of a map that are never observed."""
    layout = raw[0].layout
    for one in raw:
        other = one.layout
        if other is raw[0].layout or (one.unnamed and len(other.fields) <= len(layout.fields)):
            continue
        new = [
            name for name, i in zip(other.fields, _index(other.fields, layout.fields), strict=True) if i < 0
        ]
        if len(new) < len(other.fields):
            layout = replace(
                layout, fields=(*layout.fields, *new), attributes=other.attributes | layout.attributes
            )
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
    return Layout(tuple(name for name in layout.fields if kept[name]), grid, layout.axes, attributes)


def match_columns(one: RawSeries, layout: Layout, other: str, notes: list[str]) -> NDArray[np.intp]:
    """For each entry of ``layout``, the record's column that holds it, or -1."""
    own, source = one.layout, one.origin.name
    fields = _field_index(layout, one, other)
    if (fields < 0).all():
        raise InputError(
            f"{source} has {listed(own.fields)}, and none of the variables of {other}: "
            f"{listed(layout.fields)}. Give them the same names."
        )
    if absent := [name for name, i in zip(layout.fields, fields, strict=True) if i < 0]:
        notes.append(f"{source} lacks {listed(absent)}, taken as missing.")
    if extra := [own.fields[i] for i in np.setdiff1d(np.arange(len(own.fields)), fields)]:
        notes.append(f"Left out, as unknown to {other}: {listed(extra)}.")
    sites = _site_index(layout, own)
    if sites is None:
        raise InputError(
            f"{source} has {_show_grid(own)}, but {other} has {_show_grid(layout)}. "
            "Put them on the same grid, with the same coordinates."
        )
    return np.where((fields[:, None] < 0) | (sites < 0), -1, fields[:, None] * own.sites + sites).ravel()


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
    lengths = [len(one.values) for one in raw]
    starts = np.cumsum([0, *lengths])
    check_shape(raw[0].origin.name, starts[-1], layout.size)
    series = np.repeat(np.arange(len(raw)), lengths)
    if max(lengths) == 1 and len(raw) > 1 and not raw[0].label and raw[0].times is not None:
        notes.append("Each file holds one time, so together they are one series.")
        series[:] = 0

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

    inputs = _inputs(raw, axis, options, place, notes)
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
    )


def _field_index(layout: Layout, one: RawSeries, other: str) -> NDArray[np.intp]:
    wanted, given = layout.fields, one.layout.fields
    if len(wanted) == len(given) == 1 and {UNNAMED_FIELD, "x0"} & {*wanted, *given}:
        return np.zeros(1, dtype=np.intp)
    if not one.unnamed or set(wanted) <= set(given):
        return _index(wanted, given)
    if len(wanted) != len(given):
        raise InputError(
            f"{one.origin.name} has {len(given)} variable(s) without names, and {other} has {len(wanted)}: "
            f"{listed(wanted)}. Give it as many, or name them."
        )
    return np.arange(len(given))


def _index(wanted: Sequence[Any], given: Sequence[Any]) -> NDArray[np.intp]:
    """Where each wanted name or coordinate stands among the given ones, or -1."""

    def loose(value: Any) -> str:
        return folded(value) if isinstance(value, str) else f"{value:.6g}"

    exact, near = (
        {value: i for i, value in enumerate(given)},
        {loose(value): i for i, value in enumerate(given)},
    )
    taken = {exact[value] for value in wanted if value in exact}
    near = {value: i for value, i in near.items() if i not in taken}
    return np.array([exact.get(value, near.get(loose(value), -1)) for value in wanted], dtype=np.intp)


def _site_index(layout: Layout, own: Layout) -> NDArray[np.intp] | None:
    """The site of ``own`` at each site of ``layout``, or -1. None if the grids do not match."""
    if layout.grid is None or own.grid is None:
        return np.zeros(1, dtype=np.intp) if layout.grid is own.grid else None
    if len(layout.axes) != len(own.axes):
        return None
    order = list(layout.axes) if set(layout.axes) == set(own.axes) else list(own.axes)
    indices = {}
    for name, wanted in zip(order, layout.axes.values(), strict=True):
        given = own.axes[name]
        counted = any(values == list(range(len(values))) for values in (wanted, given))
        if wanted == given or (counted and len(wanted) == len(given) and set(wanted) != set(given)):
            indices[name] = np.arange(len(wanted))
            continue
        indices[name] = _index(wanted, given)
        if (indices[name] < 0).all() or (
            not isinstance(given[0], str) and len(given) != len(wanted) and counted
        ):
            return None
        if (indices[name] >= 0).sum() < min(len(wanted), len(given)) and not isinstance(given[0], str):
            return None
    places = [indices[name][layout.grid.positions[:, order.index(name)]] for name in own.axes]
    site_of_cell = np.full(own.grid.shape, -1).ravel()
    site_of_cell[own.grid.cells] = np.arange(own.grid.sites)
    cells = np.ravel_multi_index(places, own.grid.shape, mode="clip")
    return np.where(np.min(places, axis=0) < 0, -1, site_of_cell[cells])


def _show_grid(layout: Layout) -> str:
    axes = [f"{len(values)} {name} ({values[0]} to {values[-1]})" for name, values in layout.axes.items()]
    return f"a grid of {' by '.join(axes)}" if axes else "no grid"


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
) -> dict[str, NDArray[np.float64]]:
    """Each input on the time axis, interpolated within each series and held beyond its ends."""
    inputs, elapsed = {}, np.cumsum(axis.gaps)
    for name in raw[0].inputs:
        pieces = []
        for one in raw:
            found = position(name, list(one.inputs))
            pieces.append(
                np.full(len(one.values), np.nan) if found is None else list(one.inputs.values())[found]
            )
            screen(pieces[-1][:, None], Layout((name,)), one.origin, options)
        values = np.where(axis.rows < 0, np.nan, masked(np.concatenate(pieces), options.missing)[axis.rows])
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
    return inputs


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
