"""What the dimensions of labelled arrays mean: time, series, grid axes and labels of variables."""

import itertools
import math
import re
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from surrogate.data.io.grids import (
    auxiliary_coordinates,
    coordinate,
    geographic,
    grid_axes,
    is_uneven,
    make_grid,
)
from surrogate.data.io.limits import MAX_FIELDS, check_shape, check_size
from surrogate.data.io.series import (
    SERIES_NAMES,
    Options,
    Origin,
    RawSeries,
    listed,
    pick,
    position,
    stem,
)
from surrogate.data.io.valid_range import validity
from surrogate.data.layout import Layout
from surrogate.data.lazy import Reindexed, Stacked
from surrogate.data.time.dimensions import decode_times, find_time, is_time
from surrogate.errors import InputError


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
    axes = grid_axes(dataset, others, source, options)
    if uneven := [axis for axis in axes if is_uneven(dataset[axis])]:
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
    cells = (
        auxiliary_coordinates(dataset, axes) if any(_counts(dataset[axis].values) for axis in axes) else {}
    )
    described = [*kept, *forcings, *inputs, *axes, *(name for name in cells if name in dataset.variables)]
    attributes = {name: _attributes(dataset[owner.get(name, name)]) for name in described}
    for name in names:
        for field, identity in _identities(dataset, name, labels[name], len(names) == 1).items():
            attributes[field] = attributes.get(field, {}) | {"identity": identity}
    layout = Layout(
        tuple(kept),
        make_grid([dataset[name] for name in names], time, axes, source, options, notes),
        {axis: coordinate(dataset, axis, on_grid=True) for axis in axes},
        {name: found for name, found in attributes.items() if found},
        cells,
    )
    index = {name: i for i, name in enumerate(fields)}
    columns = (
        np.array([index[name] for name in kept])[:, None] * layout.sites + np.arange(layout.sites)
    ).ravel()

    ranges = {
        name: None if options.trust_codes else validity(dataset[name], time, source, notes)
        for name in (*names, *inputs)
    }
    if zeroed := [name for name in ranges if np.array_equal(dataset[name].encoding.get("_FillValue", 1), 0)]:
        # Zarr's format 2 fills with zeros by default, which xarray takes for a mask.
        notes.append(f"Zeros count as missing in {listed(zeroed)}, since the fill value there is 0.")

    def stack(one: xr.Dataset, chosen: list[str]) -> Stacked:
        orders = [[time, *labels[name], *axes] if name in labels else [time] for name in chosen]
        return Stacked([one[name].variable for name in chosen], orders, source, [ranges[n] for n in chosen])

    raw = []
    for number, label in enumerate(coordinate(dataset, series) if series else [""]):
        one = dataset.isel({series: number}) if series else dataset
        origin = Origin(f"{source}, {series} {label}" if series else source)
        stacked = stack(one, names)
        given = {name: stack(one, [name])[:, 0] for name in inputs}
        given |= {name: Reindexed([stacked], [np.array([index[name]])])[:, 0] for name in forcings}
        values = stacked if kept == fields else Reindexed([stacked], [columns])
        series_read = RawSeries(origin, values, layout, inputs=given, label=str(label))
        if stamps is not None:
            times = decode_times(one[stamps], origin, options, notes)
            series_read.times, series_read.unit, series_read.zone = times.values, times.unit, times.zone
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
        if (name not in described or position(name, options.errors) is not None)
        and not re.search(r"_(bnds|bounds)$", name)
        and not is_time(dataset[name])
    ]
    if options.known and options.known.grid and set(options.known.fields) <= set(chosen):
        chosen = [name for name in chosen if name in options.known.fields]  # Others may be on other grids.
    chosen = ["mean"] if {"mean", "spread"} <= set(chosen) else chosen
    if not chosen:
        raise InputError(
            f"{source} has no real numbers along {time} to learn from, among {listed(arrays)}. "
            "See to data.time and data.variables."
        )
    if left := [name for name in arrays if name not in chosen]:
        notes.append(f"Left out, as not observations along {time}: {listed(left)}.")
    return chosen, inputs


def _fields(dataset: xr.Dataset, name: str, dims: list[str], alone: bool) -> list[str]:
    if not dims:
        return [name]
    labels = list(itertools.product(*(coordinate(dataset, dim) for dim in dims)))
    if alone and len(dims) == 1 and isinstance(labels[0][0], str):
        return [label for (label,) in labels]
    if len(dims) == 1 and dims[0] not in dataset.coords and not name[-1].isdigit() and labels[0] == (0,):
        return [f"{name}{label}" for (label,) in labels]
    return [f"{name}[{', '.join(map(str, label))}]" for label in labels]


def _identities(dataset: xr.Dataset, name: str, dims: list[str], alone: bool) -> dict[str, str]:
    """For stations that are only numbered, what tells them apart in another file: an id, or a position."""
    numbered = {dim for dim in dims if _counts(np.array(coordinate(dataset, dim)))}
    found = auxiliary_coordinates(dataset, dims) if numbered else {}
    others = itertools.product(
        *([""] * dataset.sizes[d] if d in numbered else coordinate(dataset, d) for d in dims)
    )
    places = zip(
        *(found[key] for key in sorted(found, key=lambda key: geographic(key, {}) or key)), strict=True
    )
    identities = [
        f"{name}[{', '.join(_show(part) for part in (*place, *labels) if part != '')}]"
        for place, labels in zip(places, others, strict=False)
    ]
    fields = _fields(dataset, name, dims, alone)
    return dict(zip(fields, identities, strict=True)) if len(set(identities)) == len(fields) else {}


def _show(value: Any) -> str:
    return str(np.float32(value)) if isinstance(value, float) else str(value)


def _counts(axis: NDArray[Any]) -> bool:
    """Whether a coordinate is 0, 1, 2... or 1, 2, 3..."""
    return axis.dtype.kind in "iuf" and axis[0] in (0, 1) and bool((np.diff(axis) == 1).all())


def _attributes(array: xr.DataArray) -> dict[str, str]:
    found = {key: str(array.attrs[key]) for key in ("units", "long_name") if key in array.attrs}
    role = geographic(array.name, array.attrs) if array.name in array.indexes else ""
    # Whole degrees from 0 must not pass for the indices of an axis that has no coordinate.
    return found or (
        {"long_name": role} if role and array.dtype.kind in "iu" and _counts(array.values) else {}
    )
