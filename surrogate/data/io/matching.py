"""Which column of one series is which entry of another's layout, by names, labels, coordinates and units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.geography import geographic
from surrogate.data.io.screening import screen
from surrogate.data.io.series import UNNAMED_FIELD, RawSeries, Source, Times, folded, listed, matches, pick
from surrogate.data.layout import Layout
from surrogate.data.lazy import Reindexed
from surrogate.data.time import calendars
from surrogate.data.units import same_units
from surrogate.dynamics.grid import Grid
from surrogate.errors import InputError


def match_series(raw: Sequence[RawSeries]) -> tuple[Layout, list[NDArray[np.intp]]]:
    """The fields of all the series, without what is never observed, and each series' columns for them."""
    layout, source = raw[0].layout, raw[0].source
    for one in raw:
        layout = layout if one.layout is raw[0].layout else _joined(layout, one)
    seen, columns = np.zeros(layout.size, dtype=bool), []
    for one in raw:
        columns.append(_match_columns(one, layout, "the first series"))
        seen |= screen(one.values, one.layout, one.source)[columns[-1]] & (columns[-1] >= 0)
    if not seen.any():
        raise InputError(f"{source} has no observations: every value is missing.")
    if not seen.all():
        layout = _observed(layout, seen, source)
        columns = [_match_columns(one, layout, "the first series") for one in raw]
    for one, found in zip(raw, columns, strict=True):
        if (found < 0).any():
            source.note(f"{one.source} lacks some of the variables, which are taken as missing there.")
    return layout, columns


def match_model(raw: Sequence[RawSeries], layout: Layout) -> tuple[Layout, list[NDArray[np.intp]]]:
    """A trained model's layout, and each series' columns for it. The series get its inputs and unit of time."""
    source, options = raw[0].source, raw[0].source.options
    columns, seen = [], False
    for one in raw:
        if layout.grid is not None and one.layout.grid is None and layout.fields == (UNNAMED_FIELD,):
            sites = list(range(one.layout.size)) if one.source.unnamed else list(one.layout.fields)
            one.layout = Layout(layout.fields, Grid((len(sites),), (False,)), {"site": sites})
        columns.append(_match_columns(one, layout, "the model", noted=True))
        seen |= bool(screen(Reindexed([one.values], columns[-1:]), layout, one.source).any())
        names = list(one.inputs)
        one.inputs = {str(key): one.inputs[pick([key], names, "inputs", source)[0]] for key in options.inputs}
        one.times = one.times and _in_unit(one.times, options.unit or "", one.source)
    if not seen:
        raise InputError(f"{source} has no observations: every value that the model needs is missing.")
    if raw[0].times is None and options.season:
        source.note(f"{source} has no times, so the seasonal cycle starts afresh at its first row.")
    return layout, columns


def _observed(layout: Layout, seen: NDArray[np.bool_], source: Source) -> Layout:
    """Without the fields, and the cells of a map, that are never seen."""
    by_field = seen.reshape(len(layout.fields), layout.sites)
    kept = {name: cells.any() for name, cells in zip(layout.fields, by_field, strict=True)}
    source.left_out("always missing", [name for name in layout.fields if not kept[name]])
    grid, active = layout.grid, by_field.any(0)
    if grid is not None and len(grid.shape) == 2 and not active.all():
        source.note(f"{(~active).sum()} of {active.size} cells are never observed, and are masked.")
        grid = replace(grid, active=np.reshape(active, grid.shape))
    attributes = {name: found for name, found in layout.attributes.items() if kept.get(name, True)}
    fields = tuple(name for name in layout.fields if kept[name])
    return replace(layout, fields=fields, grid=grid, attributes=attributes)


def _in_unit(times: Times, unit: str, source: Source) -> Times:
    values = times.values
    if calendars.is_dated(values):
        if not unit:
            raise InputError(
                f"{source} has dates, but the model was trained on times that are bare numbers. "
                "Give such numbers, or set data.time=false if the rows are one step apart."
            )
    elif unit and not times.unit:
        source.note(f"The times are bare numbers, and are taken as {unit}s, as the model's are.")
    elif unit and times.unit != unit:
        values = values * (calendars.SECONDS[times.unit] / calendars.SECONDS[unit])
    return Times(values, unit, times.zone)


def _match_columns(one: RawSeries, layout: Layout, other: str, noted: bool = False) -> NDArray[np.intp]:
    """For each entry of ``layout``, the record's column that holds it, or -1. Differences may be ``noted``."""
    one = replace(one, layout=_relabelled(one.layout, layout))
    own, source = one.layout, one.source
    fields = _field_index(layout, one, other)
    if (fields < 0).all():
        raise InputError(
            f"{source} has {listed(own.fields)}, and none of the variables of {other}: "
            f"{listed(layout.fields)}. Give them the same names."
        )
    if noted:
        if absent := [name for name, i in zip(layout.fields, fields, strict=True) if i < 0]:
            source.note(f"{source} lacks {listed(absent)}, taken as missing.")
        extra = np.setdiff1d(np.arange(len(own.fields)), fields)
        source.left_out(f"unknown to {other}", [own.fields[i] for i in extra])
    _check_units(one, layout, fields, other)
    sites = _site_index(layout, own)
    if sites is None:
        raise InputError(
            f"{source} has {_show_grid(own)}, but {other} has {_show_grid(layout)}. "
            "Put them on the same grid, with the same coordinates."
        )
    return np.where((fields[:, None] < 0) | (sites < 0), -1, fields[:, None] * own.sites + sites).ravel()


def _joined(layout: Layout, one: RawSeries) -> Layout:
    """The layout with what a series adds to it: variables, if it also shares some, and their units."""
    other = _relabelled(one.layout, layout)
    if one.source.unnamed and len(other.fields) <= len(layout.fields):
        return layout
    found = _index(other.fields, layout.fields)
    new = [name for name, i in zip(other.fields, found, strict=True) if i < 0]
    names = {name: layout.fields[i] for name, i in zip(other.fields, found, strict=True) if i >= 0}
    attributes = dict(layout.attributes)
    for name, given in other.attributes.items():
        if name not in other.axes:
            attributes[names.get(name, name)] = given | attributes.get(names.get(name, name), {})
    return replace(layout, fields=(*layout.fields, *new * bool(names)), attributes=attributes)


def _relabelled(own: Layout, layout: Layout) -> Layout:
    """``own``, with its numbered stations called as the same stations are in ``layout``."""
    known = {found["identity"]: name for name, found in layout.attributes.items() if "identity" in found}
    if not known:
        return own
    identities = {name: found["identity"] for name, found in own.attributes.items() if "identity" in found}
    names = {name: known.get(identity, identity) for name, identity in identities.items()}
    attributes = {names.get(name, name): found for name, found in own.attributes.items()}
    return replace(own, fields=tuple(names.get(name, name) for name in own.fields), attributes=attributes)


def _check_units(one: RawSeries, layout: Layout, fields: NDArray[np.intp], other: str) -> None:
    pairs = [(one.layout.fields[i], name) for i, name in zip(fields, layout.fields, strict=True) if i >= 0]
    pairs += [(name, match) for name in one.inputs for match in matches([name], list(layout.attributes))]
    for name, match in pairs:
        given = one.layout.attributes.get(name, {}).get("units", "")
        wanted = layout.attributes.get(match, {}).get("units", "")
        if given != wanted and not same_units(given, wanted):
            raise InputError(
                f"{one.source} has {name} in {given}, but {other} has it in {wanted}. Convert the values, "
                "and give them the same units."
            )


def _field_index(layout: Layout, one: RawSeries, other: str) -> NDArray[np.intp]:
    wanted, given = layout.fields, one.layout.fields
    if len(wanted) == len(given) == 1 and {UNNAMED_FIELD, "x0"} & {*wanted, *given}:
        return np.zeros(1, dtype=np.intp)
    if not one.source.unnamed or set(wanted) <= set(given):
        return _index(wanted, given)
    if len(wanted) != len(given):
        raise InputError(
            f"{one.source} has {len(given)} variable(s) without names, and {other} has {len(wanted)}: "
            f"{listed(wanted)}. Give it as many, or name them."
        )
    return np.arange(len(given))


def _index(wanted: Sequence[Any], given: Sequence[Any]) -> NDArray[np.intp]:
    """Where each wanted name or label stands among the given ones, or -1."""
    exact = {value: i for i, value in enumerate(given)}
    taken = {exact[value] for value in wanted if value in exact}
    near = {folded(value): i for i, value in enumerate(given) if i not in taken}
    return np.array([exact.get(value, near.get(folded(value), -1)) for value in wanted], dtype=np.intp)


def _locate(wanted: list[list[Any]], given: list[list[Any]], wraps: list[bool]) -> NDArray[np.intp] | None:
    """Where each wanted point stands among the given ones, or -1. Both are (coordinate, point).

    None unless labels overlap, or one set of positions holds the other. Coordinates that wrap are degrees.
    """
    from scipy.spatial import KDTree

    for mine, theirs in zip(wanted, given, strict=True):
        if isinstance(mine[0], str) or isinstance(theirs[0], str):
            found = _index(mine, theirs)
            return found if (found >= 0).any() else None
    points, others = (np.array(values, dtype=float).T for values in (wanted, given))
    rows, known = (np.flatnonzero(np.isfinite(values).all(1)) for values in (points, others))
    if not len(rows) or not len(known):
        return None
    points, others = points[rows], others[known]
    scale = max(np.abs(points).max(), np.abs(others).max())
    # The second remainder is for a tiny negative number, whose first is 360.
    points, others = (np.where(wraps, values % 360 % 360, values) for values in (points, others))
    tree = KDTree(others, boxsize=np.where(wraps, 360.0, 0))
    distances, nearest = tree.query(points, k=2)
    if len(wraps) > 1 or not wraps[0]:  # Only a longitude may come twice, as 0 and 360.
        distances[distances[:, 0] >= 0.1 * distances[:, 1], 0] = np.inf
    found = np.full(len(wanted[0]), -1)
    found[rows] = np.where(distances[:, 0] <= 1e-5 * scale, known[nearest[:, 0]], -1)
    return found if (found >= 0).sum() >= min(len(rows), len(known)) else None


def _site_index(layout: Layout, own: Layout) -> NDArray[np.intp] | None:
    """The site of ``own`` at each site of ``layout``, or -1. None if the grids do not match."""
    if layout.grid is None or own.grid is None:
        return np.zeros(1, dtype=np.intp) if layout.grid is own.grid else None
    if len(layout.axes) != len(own.axes):
        return None
    cells = _cells_by_axes(layout, own)
    mine, theirs = ({_role(name, one): v for name, v in one.coordinates.items()} for one in (layout, own))
    if shared := [name for name in mine if name in theirs]:
        wanted = [[mine[name][cell] for cell in layout.grid.cells] for name in shared]
        given = [theirs[name] for name in shared]
        pairs = zip(wanted, given, strict=True)
        if cells is None or not all(_agree(np.array(a), np.array(b)[cells]) for a, b in pairs):
            cells = _locate(wanted, given, [name == "longitude" for name in shared])
    if cells is None:
        return None
    site_of_cell = np.full(own.grid.shape, -1).ravel()
    site_of_cell[own.grid.cells] = np.arange(own.grid.sites)
    return np.where(cells < 0, -1, site_of_cell[cells])


def _cells_by_axes(layout: Layout, own: Layout) -> NDArray[np.intp] | None:
    """The cell of ``own`` at each site of ``layout``, or -1."""
    assert layout.grid is not None and own.grid is not None
    order = list(own.axes)
    for key in (_role, lambda name, _: name):
        named = {key(name, own): name for name in own.axes}
        if len(named) == len(order) and set(named) == {key(name, layout) for name in layout.axes}:
            order = [named[key(name, layout)] for name in layout.axes]
    places = {}
    for (axis, wanted), name, at in zip(layout.axes.items(), order, layout.grid.positions.T, strict=True):
        given = own.axes[name]
        wraps = _role(axis, layout) == _role(name, own) == "longitude"
        found = np.arange(len(wanted)) if wanted == given else _locate([wanted], [given], [wraps])
        if _is_index(axis, layout) or _is_index(name, own):
            if len(wanted) != len(given):
                return None
            found = np.arange(len(wanted)) if found is None or (found < 0).any() else found
        if found is None:
            return None
        places[name] = found[at]
    indices = [places[name] for name in own.axes]
    return np.where(
        np.min(indices, axis=0) < 0, -1, np.ravel_multi_index(indices, own.grid.shape, mode="clip")
    )


def _role(name: str, layout: Layout) -> str:
    return geographic(name, layout.attributes.get(name, {})) or name


def _is_index(axis: str, layout: Layout) -> bool:
    """Whether an axis only counts its cells, for want of a coordinate."""
    values = layout.axes[axis]
    return isinstance(values[0], int) and values == list(range(len(values))) and axis not in layout.attributes


def _agree(one: NDArray[Any], other: NDArray[Any]) -> bool:
    if "U" in (one.dtype.kind, other.dtype.kind):
        return np.array_equal(one, other)
    return np.allclose(one, other, rtol=2e-7, atol=0, equal_nan=True)


def _show_grid(layout: Layout) -> str:
    axes = [f"{len(values)} {name} ({values[0]} to {values[-1]})" for name, values in layout.axes.items()]
    others = [
        f", with {name} from {values[0]} to {values[-1]}" for name, values in layout.coordinates.items()
    ]
    return f"a grid of {' by '.join(axes)}{''.join(others)}" if axes else "no grid"
