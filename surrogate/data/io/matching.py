"""Which column of one series is which entry of another's layout, by names, labels, coordinates and units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.io.grids import geographic
from surrogate.data.io.series import UNNAMED_FIELD, RawSeries, folded, listed, position
from surrogate.data.layout import Layout
from surrogate.data.units import same_units
from surrogate.errors import InputError


def match_columns(one: RawSeries, layout: Layout, other: str, notes: list[str]) -> NDArray[np.intp]:
    """For each entry of ``layout``, the record's column that holds it, or -1."""
    one = replace(one, layout=_relabelled(one.layout, layout))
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
    _check_units(one, layout, fields, other)
    sites = _site_index(layout, own)
    if sites is None:
        raise InputError(
            f"{source} has {_show_grid(own)}, but {other} has {_show_grid(layout)}. "
            "Put them on the same grid, with the same coordinates."
        )
    return np.where((fields[:, None] < 0) | (sites < 0), -1, fields[:, None] * own.sites + sites).ravel()


def joined(layout: Layout, one: RawSeries) -> Layout:
    """The layout with what a series adds to it: variables, if it also shares some, and their units."""
    other = _relabelled(one.layout, layout)
    if one.unnamed and len(other.fields) <= len(layout.fields):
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
    described = list(layout.attributes)
    pairs += [(name, described[i]) for name in one.inputs if (i := position(name, described)) is not None]
    for name, match in pairs:
        given = one.layout.attributes.get(name, {}).get("units", "")
        wanted = layout.attributes.get(match, {}).get("units", "")
        if given != wanted and not same_units(given, wanted):
            raise InputError(
                f"{one.origin.name} has {name} in {given}, but {other} has it in {wanted}. Convert the values, "
                "and give them the same units."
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
