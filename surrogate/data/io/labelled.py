"""What the dimensions of labelled arrays mean: time, series, grid axes and labels of variables."""

import itertools
import math
import re
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from surrogate.data.io.limits import MAX_FIELDS, check_shape, check_size
from surrogate.data.io.series import (
    SERIES_NAMES,
    Options,
    Origin,
    RawSeries,
    listed,
    periodic_axes,
    pick,
    position,
    stem,
)
from surrogate.data.io.valid_range import valid_range
from surrogate.data.layout import Layout
from surrogate.data.lazy import Reindexed, Stacked
from surrogate.data.time.dimensions import decode_times, find_time, is_time
from surrogate.dynamics.grid import Grid
from surrogate.errors import InputError

_SPATIAL = re.compile(
    r"n?[xyz][ctuh]?|[ij]|[rn]?(lon|lat)s?|(grid)?(longitude|latitude)|sites?|space|rows?|col(umn)?s?|depth"
    r"|p?lev(el)?|height|easting|northing|southnorth|westeast|(xi|eta)rho"
)
_LABELLED = re.compile(
    r"n?(variable|var|station|stn|component|channel|feature|sensor|species|mode|field)s?(id)?"
)


def read_dataset(dataset: xr.Dataset, source: str, options: Options, notes: list[str]) -> list[RawSeries]:
    """A dataset's series. Their values stay where they are, to be read by rows."""
    dataset = dataset.rename(
        {n: str(n) for n in {*dataset.variables, *dataset.dims} if not isinstance(n, str)}
    )
    if not dataset.data_vars:
        raise InputError(f"{source} is empty: it has no variables.")
    dataset, time, stamps = find_time(dataset, source, options)
    series = _series_dimension(dataset, time, source, options, notes)
    names, inputs = _select_variables(dataset, time, stamps, series, source, options, notes)
    if any(not dataset[name].size for name in names):
        raise InputError(f"{source} is empty: {names[0]} has the shape {dataset[names[0]].shape}.")
    for name in names:
        check_shape(source, dataset.sizes[time], dataset[name].size // dataset.sizes[time])
    single = [dim for dim, size in dataset.sizes.items() if size == 1 and dim not in (time, series)]
    dataset = dataset.squeeze([dim for dim in single if dim != "variable"])

    others = {name: [str(d) for d in dataset[name].dims if d not in (time, series)] for name in names}
    axes = _grid_axes(dataset, others, source, options)
    if uneven := [axis for axis in axes if _is_uneven(dataset[axis])]:
        notes.append(
            f"The cells along {listed(uneven)} are unevenly spaced or out of order, and are taken as even, in "
            "the file's order. Interpolate them, or let each site have its own law with dynamics=local."
        )
    labels = {name: [dim for dim in dims if dim not in axes] for name, dims in others.items()}
    count = sum(math.prod(dataset.sizes[dim] for dim in dims) for dims in labels.values())
    check_size(source, count, MAX_FIELDS, "separate variables", "Read them as a grid: data.grid=bounded.")
    owner = {field: name for name in names for field in _fields(dataset, name, labels[name], len(names) == 1)}
    if len(owner) < count:
        raise InputError(f"{source}: the labels along {listed(labels[names[0]])} repeat. Make them distinct.")
    fields = list(owner)
    forcings = pick([n for n in options.inputs if position(n, inputs) is None], fields, "inputs", source)
    by_label = [name for name in options.variables if position(name, names + inputs) is None]
    kept = [name for name in pick(by_label, fields, "variables", source) or fields if name not in forcings]
    if not kept or (forcings and axes):
        raise InputError(f"{source}: data.inputs must name quantities of time alone, and leave a variable.")
    attributes = {name: _attributes(dataset[owner.get(name, name)]) for name in [*kept, *axes]}
    layout = Layout(
        tuple(kept),
        _grid(dataset, axes, source, options),
        {axis: _coordinate(dataset, axis) for axis in axes},
        {name: found for name, found in attributes.items() if found},
    )
    index = {name: i for i, name in enumerate(fields)}
    columns = (
        np.array([index[name] for name in kept])[:, None] * layout.sites + np.arange(layout.sites)
    ).ravel()

    ranges = {
        name: None if options.trust_codes else valid_range(dataset[name], time, source, notes)
        for name in (*names, *inputs)
    }
    if zeroed := [name for name in ranges if np.array_equal(dataset[name].encoding.get("_FillValue", 1), 0)]:
        # Zarr's format 2 fills with zeros by default, which xarray takes for a mask.
        notes.append(f"Zeros count as missing in {listed(zeroed)}, since the fill value there is 0.")

    def stack(one: xr.Dataset, chosen: list[str]) -> Stacked:
        orders = [[time, *labels[name], *axes] if name in labels else [time] for name in chosen]
        return Stacked([one[name].variable for name in chosen], orders, source, [ranges[n] for n in chosen])

    raw = []
    for number, label in enumerate(_coordinate(dataset, series) if series else [""]):
        one = dataset.isel({series: number}) if series else dataset
        origin = Origin(f"{source}, {series} {label}" if series else source)
        stacked = stack(one, names)
        given = {name: stack(one, [name])[:, 0] for name in inputs}
        given |= {name: Reindexed([stacked], [np.array([index[name]])])[:, 0] for name in forcings}
        values = stacked if kept == fields else Reindexed([stacked], [columns])
        series_read = RawSeries(origin, values, layout, inputs=given, label=str(label))
        if stamps is not None:
            times = decode_times(one[stamps], origin, options, notes)
            series_read.times, series_read.unit = times.values, times.unit
        raw.append(series_read)
    return raw


def _series_dimension(
    dataset: xr.Dataset, time: str, source: str, options: Options, notes: list[str]
) -> str | None:
    dims = [str(dim) for dim in dataset.dims if dim != time]
    if options.series is not None:
        return pick([options.series], dims, "series", source)[0]
    for dim in dims:
        if stem(dim) in SERIES_NAMES | {"number"} and dataset.sizes[dim] > 1:
            notes.append(f"Dimension {dim} tells the series apart.")
            return dim
    return None


def _select_variables(
    dataset: xr.Dataset,
    time: str,
    stamps: str | None,
    series: str | None,
    source: str,
    options: Options,
    notes: list[str],
) -> tuple[list[str], list[str]]:
    """The arrays that hold observations, and those that are inputs."""
    every = [str(name) for name in dataset.variables]
    inputs = [every[i] for name in options.inputs if (i := position(name, every)) is not None]
    for name in inputs:
        if {d for d in dataset[name].dims if d != series} != {time} or dataset[name].dtype.kind not in "biuf":
            raise InputError(
                f"{source}: the input {name} has the dimensions ({listed(dataset[name].dims)}), but an input "
                f"is one number for each {time}. Average it, or take it out of data.inputs."
            )
    described = " ".join(
        str({**array.encoding, **array.attrs}.get(key, ""))
        for array in dataset.variables.values()
        for key in ("bounds", "climatology", "grid_mapping", "ancillary_variables")
    ).split()
    arrays = [str(name) for name in dataset.data_vars if name not in (stamps, *inputs)]
    usable = [name for name in arrays if time in dataset[name].dims and dataset[name].dtype.kind in "biuf"]
    chosen = [arrays[i] for name in options.variables if (i := position(name, arrays)) is not None]
    for name in set(chosen) - set(usable):
        raise InputError(f"{source}: {name} does not hold real numbers along {time}. See to data.variables.")
    if chosen:
        return list(dict.fromkeys(chosen)), inputs
    chosen = [
        name
        for name in usable
        if name not in described and not re.search(r"_(bnds|bounds)$", name) and not is_time(dataset[name])
    ]
    chosen = ["mean"] if {"mean", "spread"} <= set(chosen) else chosen
    if not chosen:
        raise InputError(
            f"{source} has no real numbers along {time} to learn from, among {listed(arrays)}. "
            "See to data.time and data.variables."
        )
    if left := [name for name in arrays if name not in chosen]:
        notes.append(f"Left out, as not observations along {time}: {listed(left)}.")
    return chosen, inputs


def _grid_axes(dataset: xr.Dataset, others: dict[str, list[str]], source: str, options: Options) -> list[str]:
    if "none" in options.grid:
        return []
    found = {name: [dim for dim in dims if _is_spatial(dataset, dim)] for name, dims in others.items()}
    if options.gridded and not any(found.values()):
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
    if options.gridded and not axes:
        raise InputError(f"{source}: {name} has no dimension to make a grid of. Set data.grid=none.")
    return axes


def _is_spatial(dataset: xr.Dataset, dim: str) -> bool:
    values = dataset[dim].values
    if _LABELLED.fullmatch(stem(dim)) or values.dtype.kind not in "iuf":
        return False
    if _SPATIAL.fullmatch(stem(dim)) or str(dataset[dim].attrs.get("axis", "")).upper() in ("X", "Y", "Z"):
        return True
    gaps = np.diff(values.astype(float))
    return dim in dataset.coords and len(gaps) > 1 and bool(np.allclose(gaps, gaps[0], rtol=1e-3, atol=0))


def _grid(dataset: xr.Dataset, axes: list[str], source: str, options: Options) -> Grid | None:
    if not axes:
        return None
    periodic = (
        periodic_axes(options, axes, source) if options.grid else [_is_global(dataset[axis]) for axis in axes]
    )
    return Grid(tuple(dataset.sizes[axis] for axis in axes), tuple(periodic))


def _is_longitude(axis: xr.DataArray) -> bool:
    return "lon" in stem(axis.name) or bool(
        re.match(r"degrees?_?e", str(axis.attrs.get("units", "")).lower())
    )


def _spacings(axis: xr.DataArray) -> NDArray[np.float64]:
    gaps = np.diff(axis.values.astype(float))
    return (gaps + 180) % 360 - 180 if _is_longitude(axis) else gaps


def _is_uneven(axis: xr.DataArray) -> bool:
    """By more than a Gaussian grid or rounded coordinates are."""
    if axis.dtype.kind not in "iuf" or axis.size < 3:
        return False
    gaps = _spacings(axis)
    return bool(np.ptp(gaps) > 0.1 * np.abs(gaps).mean())


def _is_global(axis: xr.DataArray) -> bool:
    """Whether this is a longitude that goes round the whole circle."""
    if not _is_longitude(axis):
        return False
    gaps = np.abs(_spacings(axis))
    return bool(abs(gaps.sum() + gaps.mean() - 360) < 0.1 * gaps.mean())


def _coordinate(dataset: xr.Dataset, dim: str) -> list[Any]:
    values = dataset[dim].values
    if dim not in dataset.coords and not _SPATIAL.fullmatch(stem(dim)):
        texts = [v for v in dataset.variables.values() if v.dims == (dim,) and v.dtype.kind in "SUOT"]
        values = next((text.values for text in texts if len(set(text.values)) == text.size), values)
    if values.dtype.kind in "iuf":
        return [float(str(value)) for value in values] if values.dtype == np.float32 else values.tolist()
    return [(v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip() for v in values]


def _fields(dataset: xr.Dataset, name: str, dims: list[str], alone: bool) -> list[str]:
    if not dims:
        return [name]
    labels = list(itertools.product(*(_coordinate(dataset, dim) for dim in dims)))
    if alone and len(dims) == 1 and isinstance(labels[0][0], str):
        return [label for (label,) in labels]
    if len(dims) == 1 and dims[0] not in dataset.coords and not name[-1].isdigit() and labels[0] == (0,):
        return [f"{name}{label}" for (label,) in labels]
    return [f"{name}[{', '.join(map(str, label))}]" for label in labels]


def _attributes(array: xr.DataArray) -> dict[str, str]:
    return {key: str(array.attrs[key]) for key in ("units", "long_name") if key in array.attrs}
