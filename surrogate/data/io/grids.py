"""Which dimensions of labelled arrays are the axes of a grid, their coordinates, and whether they are periodic."""

import re
import warnings
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from surrogate.data.geography import geographic
from surrogate.data.io.series import Source, listed, periodic_axes, stem
from surrogate.data.lazy import blocks, masked
from surrogate.dynamics.grid import Grid, Sphere
from surrogate.errors import InputError

SEAM_VALUES, SEAM_BLOCK = 20_000, 1500
"""The most values on which a rough field's periodicity is judged: in all, and at a time."""
SPATIAL = re.compile(
    r"n?[xyz][ctuh]?|[ij]|[rn]?(lon|lat)s?|(grid)?(longitude|latitude)|sites?|space|rows?|col(umn)?s?|depth"
    r"|p?lev(el)?|height|easting|northing|southnorth|westeast|(xi|eta)rho"
)
_LABELLED = re.compile(
    r"n?(variable|var|station|stn|component|channel|feature|sensor|species|mode|field)s?(id)?"
)


def grid_axes(dataset: xr.Dataset, others: dict[str, list[str]], source: Source) -> list[str]:
    if "none" in source.options.grid:
        return []
    found = {name: [dim for dim in dims if _is_spatial(dataset, dim)] for name, dims in others.items()}
    if source.options.gridded and not any(found.values()):
        found = {name: [dim for dim in dims if dim != "variable"] or dims for name, dims in others.items()}
    if len({frozenset(axes) for axes in found.values()}) > 1:
        shapes = listed(f"{name}({', '.join(dims)})" for name, dims in others.items())
        raise InputError(
            f"{source}: the variables are not on one grid: {shapes}. Choose with data.variables=[...]."
        )
    name, axes = next(iter(found.items()))
    if len(axes) > 2:
        raise InputError(
            f"{source}: {name} has {len(axes)} dimensions beside the time ({listed(axes)}), and a grid has "
            "one or two. Select a level first, or name the dimension of trajectories with data.series=..."
        )
    if source.options.gridded and not axes:
        raise InputError(f"{source}: {name} has no dimension to make a grid of. Set data.grid=none.")
    if uneven := [axis for axis in axes if _is_uneven(dataset[axis])]:
        source.note(
            f"The cells along {listed(uneven)} are unevenly spaced or out of order, and are taken as even, in "
            "the file's order. Interpolate them, or let each site have its own law with dynamics=local."
        )
    return axes


def _is_spatial(dataset: xr.Dataset, dim: str) -> bool:
    values = dataset[dim].values
    stations = any(_is_id(array) and array.dims == (dim,) for array in dataset.variables.values())
    if stations or _LABELLED.fullmatch(stem(dim)) or values.dtype.kind not in "iuf":
        return False
    if SPATIAL.fullmatch(stem(dim)) or str(dataset[dim].attrs.get("axis", "")).upper() in ("X", "Y", "Z"):
        return True
    gaps = np.diff(values.astype(float))
    return dim in dataset.coords and len(gaps) > 1 and bool(np.allclose(gaps, gaps[0], rtol=1e-3, atol=0))


def make_grid(fields: list[xr.DataArray], time: str, axes: list[str], source: Source) -> Grid | None:
    """An axis is periodic if the user says so, if it is a global longitude, or if the fields show it."""
    if not axes:
        return None
    shape = tuple(fields[0].sizes[axis] for axis in axes)
    sphere = _sphere([fields[0][name] for name in axes])
    if source.options.grid:
        return Grid(shape, periodic_axes(axes, source), sphere=sphere)
    periodic = []
    for axis in (fields[0][name] for name in axes):
        if geographic(axis.name, axis.attrs):
            periodic.append(_is_global(axis))
            continue
        samples = (_early_rows(field, time, str(axis.name), source) for field in fields[:3])
        periodic.append(axis.size >= 8 and all(_joins_up(one) or _acts_across(one) for one in samples))
        if periodic[-1]:
            source.note(
                f"The values run on smoothly from the last {axis.name} to the first, so that axis is periodic; "
                "data.grid=bounded overrules this."
            )
    return Grid(shape, tuple(periodic), sphere=sphere)


def _sphere(axes: list[xr.DataArray]) -> Sphere | None:
    """If the axes are a latitude and a longitude in degrees, each about evenly spaced."""
    kinds = [geographic(axis.name, axis.attrs) for axis in axes]
    if sorted(kinds) != ["latitude", "longitude"] or any(
        axis.name not in axis.coords or axis.dtype.kind not in "iuf" or axis.size < 2 or _is_uneven(axis)
        for axis in axes
    ):
        return None
    latitudes, longitudes = (axes[kinds.index(kind)] for kind in ("latitude", "longitude"))
    degrees, spacing = latitudes.values.astype(float), float(np.abs(_spacings(longitudes)).mean())
    if not (np.abs(degrees).min() < 90 >= np.abs(degrees).max() and np.ptp(degrees) > 0 < spacing):
        return None
    return Sphere(kinds.index("latitude"), tuple(degrees.tolist()), spacing)


def auxiliary_coordinates(dataset: xr.Dataset, dims: list[str]) -> dict[str, list[Any]]:
    """The labels and positions that say where each cell along these dimensions is, in C order."""
    found = {}
    for name, array in dataset.variables.items():
        placed = geographic(name, array.attrs) or (name in dataset.coords and SPATIAL.fullmatch(stem(name)))
        if array.ndim and set(array.dims) <= set(dims) and name not in dims and (placed or _is_id(array)):
            values = _plain(array.set_dims({dim: dataset.sizes[dim] for dim in dims}).values.ravel())
            if _is_id(array):
                return {
                    "id": [f"{value:.15g}" if isinstance(value, float) else str(value) for value in values]
                }
            found[str(name)] = values
    return found


def _is_id(array: xr.Variable) -> bool:
    return array.ndim == 1 and "cf_role" in array.attrs


def _early_rows(field: xr.DataArray, time: str, axis: str, source: Source) -> NDArray[np.float64]:
    """(time, ..., axis), from the first half, since the end is held out. A first state may be rough."""
    count = field.sizes[time]
    rows = next(blocks(max(1, count // 2), field.size // count))
    try:
        values = field.variable.isel({time: rows}).compute().transpose(time, ..., axis).values
    except (OSError, RuntimeError, ValueError):  # The damage is reported when all the values are read.
        return np.zeros((1, field.sizes[axis]))
    return masked(values[len(values) // 10 :].astype(float), source.options.missing)


def _joins_up(values: NDArray[np.float64]) -> bool:
    """Whether the two ends of the last axis are neighbours like any others.

    They must vary together, differ less than distant cells do, and show neither a jump nor a kink.
    """
    with warnings.catch_warnings(action="ignore"):
        seam = np.concatenate([values[..., -4:], values[..., :4]], -1)
        jumps, kinks = (np.nanmean(np.diff(seam, n).reshape(-1, 8 - n) ** 2, 0) for n in (1, 2))
        distant = np.nanmean((values - np.roll(values, values.shape[-1] // 3, -1)) ** 2)
        last, first = np.moveaxis(seam[..., 3:5] - np.nanmean(seam[..., 3:5], 0), -1, 0)
        together = np.nanmean(first * last) > 0.5 * np.sqrt(np.nanmean(first**2) * np.nanmean(last**2))
    smooth = jumps[3] < 2 * jumps[[2, 4]].max() and kinks[2:4].max() < 3 * kinks[[0, 1, 4, 5]].max()
    # Equal ends are one cell written twice, or two walls.
    return bool(len(values) >= 5 and together and smooth and 1e-6 * jumps[2] < jumps[3] < distant / 3)


def _acts_across(values: NDArray[np.float64]) -> bool:
    """Whether a rough field's ends act on each other as its inner neighbours do, and distant cells do not.

    A quadratic stencil is fitted to the inner cells. Then, at each cut in turn, it gets distant cells in the place of
    those beyond the cut. That costs accuracy wherever the true ones matter.
    """
    count = values.shape[-1]
    lines = values.reshape(len(values), -1, count)[-2000:]
    lines = lines[:, np.isfinite(lines).any(0).all(-1)]
    if len(lines) < 30 or count < 12 or not lines.size:
        return False
    lines = lines[:, :: 1 + lines.size // SEAM_VALUES][: max(SEAM_VALUES // count, 30)]
    table = pd.DataFrame(lines.reshape(len(lines), -1)).interpolate(limit_direction="both")
    lines = table.to_numpy().reshape(lines.shape)
    # Two still walls would look like neighbours, and a smooth field has a surer test.
    if not lines.std(0).min() > 0.3 * lines.std() or np.diff(lines).var() < 0.4 * lines.var():
        return False
    lines, offsets = (lines - lines.mean()) / lines.std(), np.arange(-2, 3)

    def design(field: NDArray[np.float64], apart: NDArray[np.intp]) -> NDArray[np.float64]:
        factors = [np.ones_like(field), *(np.roll(field, -step, -1) for step in apart)]
        return np.stack([a * b for a, b in combinations_with_replacement(factors, 2)], -1)

    # Means of several rows lift a slow law out of the noise.
    for width in (1, 3):
        means = sliding_window_view(lines, width, 0).mean(-1)
        parts = 1 + means.size // SEAM_BLOCK
        pairs = list(
            zip(*(np.array_split(rows, parts) for rows in (means[:-width], means[width:])), strict=True)
        )
        inner = (np.concatenate([design(a, offsets), b[..., None]], -1)[..., 2:-2, :] for a, b in pairs)
        sums: Any = sum(np.tensordot(table, table, ((0, 1, 2),) * 2) for table in inner)
        weights, squares = np.linalg.lstsq(sums[:-1, :-1], sums[:-1, -1])[0], np.zeros((2, count))
        for (before, after), place in product(pairs, range(-2, 2)):  # A cell's place counts from the cut.
            beyond = (place + offsets < 0) != (place < 0)
            for own, apart in zip(squares, (offsets, offsets + beyond * (count // 2)), strict=True):
                own += np.roll(np.square(after - design(before, apart) @ weights).sum((0, 1)), -place)
        costs = np.log((squares[1] + 1e-30) / (squares[0] + 1e-30))
        usual, scatter = costs[4:-3].mean(), costs[4:-3].std()
        matters = usual > 2.5 * scatter and costs[0] > max(usual / 2, min(3 * scatter, usual), 0.05)
        if matters and squares[0, 0] < 1.3 * squares[0, 4:-3].max():
            return True
    return False


def _spacings(axis: xr.DataArray) -> NDArray[np.float64]:
    gaps = np.diff(axis.values.astype(float))
    return (gaps + 180) % 360 - 180 if geographic(axis.name, axis.attrs) == "longitude" else gaps


def _is_uneven(axis: xr.DataArray) -> bool:
    """By more than a Gaussian grid or rounded coordinates are."""
    if axis.dtype.kind not in "iuf" or axis.size < 3:
        return False
    gaps = _spacings(axis)
    return bool(np.ptp(gaps) > 0.1 * np.abs(gaps).mean())


def _is_global(axis: xr.DataArray) -> bool:
    """Whether this is a longitude that goes round the whole circle."""
    if geographic(axis.name, axis.attrs) != "longitude":
        return False
    gaps = np.abs(_spacings(axis))
    return bool(abs(gaps.sum() + gaps.mean() - 360) < 0.1 * gaps.mean())


def coordinate(dataset: xr.Dataset, dim: str, on_grid: bool = False) -> list[Any]:
    """The values or the labels along a dimension; without any, its indices."""
    values = dataset[dim].values
    if dim not in dataset.coords and not (on_grid and SPATIAL.fullmatch(stem(dim))):
        texts = [v for v in dataset.variables.values() if v.dims == (dim,) and v.dtype.kind in "SUOT"]
        texts = [text for text in texts if _is_id(text) or not SPATIAL.fullmatch(stem(dim))]
        values = next((text.values for text in texts if len(set(text.values)) == text.size), values)
    return _plain(values)


def _plain(values: NDArray[Any]) -> list[Any]:
    if values.dtype.kind in "iuf":
        return [float(str(value)) for value in values] if values.dtype == np.float32 else values.tolist()
    return [(v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip() for v in values]
