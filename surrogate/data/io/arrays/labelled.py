"""What the dimensions of labelled arrays mean: time, series, grid axes and labels of variables."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from surrogate.data.geography import geographic
from surrogate.data.io.arrays.valid_range import valid_ranges
from surrogate.data.io.grids import auxiliary_coordinates, coordinate, grid_axes, make_grid
from surrogate.data.io.series import SERIES_NAMES, RawSeries, Source, listed, matches, pick, position, stem
from surrogate.data.io.times.dimensions import find_time_dimension, is_time
from surrogate.data.layout import Layout
from surrogate.data.lazy import Reindexed, Stacked
from surrogate.data.limits import MAX_FIELDS, check_shape, check_size
from surrogate.errors import InputError


@dataclass
class Selection:
    """The arrays of a dataset that are read, and the dimensions that order them."""

    dataset: xr.Dataset
    time: str
    stamps: str | None
    """The variable that holds the times."""
    series: str | None
    axes: list[str]
    labels: dict[str, list[str]]
    """Each array of observations, and its dimensions that tell fields apart."""
    inputs: list[str]
    owners: dict[str, str]
    """The array of each field."""
    variables: list[str]
    forcings: list[str]
    """The fields that are inputs."""


def select_arrays(dataset: xr.Dataset, source: Source) -> Selection:
    dataset = dataset.rename(
        {n: str(n) for n in {*dataset.variables, *dataset.dims} if not isinstance(n, str)}
    )
    if not dataset.data_vars:
        raise InputError(f"{source} is empty: it has no variables.")
    dataset, time, stamps = find_time_dimension(dataset, source)
    series = _series_dimension(dataset, time, source)
    names, inputs = _select_variables(dataset, time, stamps, series, source)
    if any(not dataset[name].size for name in names):
        raise InputError(f"{source} is empty: {names[0]} has the shape {dataset[names[0]].shape}.")
    for name in names:
        check_shape(source, dataset.sizes[time], dataset[name].size // dataset.sizes[time])
    single = [dim for dim, size in dataset.sizes.items() if size == 1 and dim not in (time, series)]
    dataset = dataset.squeeze([dim for dim in single if dim != "variable"])

    others = {name: [str(d) for d in dataset[name].dims if d not in (time, series)] for name in names}
    axes = grid_axes(dataset, others, source)
    labels = {name: [dim for dim in dims if dim not in axes] for name, dims in others.items()}
    count = sum(math.prod(dataset.sizes[dim] for dim in dims) for dims in labels.values())
    check_size(source, count, MAX_FIELDS, "separate variables", "Read them as a grid: data.grid=bounded.")
    owners = {field: n for n in names for field in _fields(dataset, n, labels[n], len(names) == 1)}
    if len(owners) < count:
        raise InputError(f"{source}: the labels along {listed(labels[names[0]])} repeat. Make them distinct.")
    fields, options = list(owners), source.options
    forcings = pick([n for n in options.inputs if position(n, inputs) is None], fields, "inputs", source)
    by_label = [name for name in options.variables if position(name, names + inputs) is None]
    kept = [name for name in pick(by_label, fields, "variables", source) or fields if name not in forcings]
    if not kept or (forcings and axes):
        raise InputError(f"{source}: data.inputs must name quantities of time alone, and leave a variable.")
    return Selection(dataset, time, stamps, series, axes, labels, inputs, owners, kept, forcings)


def find_layout(selection: Selection, source: Source) -> Layout:
    dataset, axes, labels = selection.dataset, selection.axes, selection.labels
    counted = any(_counts(dataset[axis].values) for axis in axes)
    cells = auxiliary_coordinates(dataset, axes) if counted else {}
    described = [*selection.variables, *selection.forcings, *selection.inputs, *axes]
    described += [name for name in cells if name in dataset.variables]
    attributes = {name: _attributes(dataset[selection.owners.get(name, name)]) for name in described}
    for name, dims in labels.items():
        for field, identity in _identities(dataset, name, dims, len(labels) == 1).items():
            attributes[field] = attributes.get(field, {}) | {"identity": identity}
    return Layout(
        tuple(selection.variables),
        make_grid([dataset[name] for name in labels], selection.time, axes, source),
        {axis: coordinate(dataset, axis, on_grid=True) for axis in axes},
        {name: found for name, found in attributes.items() if found},
        cells,
    )


def split_dataset(
    selection: Selection, layout: Layout, source: Source
) -> Iterator[tuple[RawSeries, xr.DataArray | None]]:
    """Each series, and its times as they are stored. Its values stay where they are, to be read by rows."""
    dataset, time, series, labels = selection.dataset, selection.time, selection.series, selection.labels
    ranges = valid_ranges(dataset, [*labels, *selection.inputs], time, source)
    columns = {name: i * layout.sites + np.arange(layout.sites) for i, name in enumerate(selection.owners)}
    kept = np.concatenate([columns[name] for name in layout.fields])

    def stack(one: xr.Dataset, chosen: list[str]) -> Stacked:
        orders = [[time, *labels[name], *selection.axes] if name in labels else [time] for name in chosen]
        return Stacked([one[n].variable for n in chosen], orders, source.name, [ranges[n] for n in chosen])

    for number, label in enumerate(coordinate(dataset, series) if series else [""]):
        one = dataset.isel({series: number}) if series else dataset
        stacked = stack(one, list(labels))
        given = {name: stack(one, [name])[:, 0] for name in selection.inputs}
        given |= {name: Reindexed([stacked], [columns[name]])[:, 0] for name in selection.forcings}
        values = stacked if layout.fields == tuple(columns) else Reindexed([stacked], [kept])
        raw = RawSeries(source.part(label, series or ""), values, layout, None, given)
        yield raw, None if selection.stamps is None else one[selection.stamps]


def _series_dimension(dataset: xr.Dataset, time: str, source: Source) -> str | None:
    dims = [str(dim) for dim in dataset.dims if dim != time]
    if source.options.series is not None:
        return pick([source.options.series], dims, "series", source)[0]
    for dim in dims:
        if stem(dim) in SERIES_NAMES | {"number"} and dataset.sizes[dim] > 1:
            source.note(f"Dimension {dim} tells the series apart.")
            return dim
    return None


def _select_variables(
    dataset: xr.Dataset, time: str, stamps: str | None, series: str | None, source: Source
) -> tuple[list[str], list[str]]:
    """The arrays that hold observations, and those that are inputs."""
    every = [str(name) for name in dataset.variables]
    inputs = matches(source.options.inputs, every)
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
    chosen = matches(source.options.variables, arrays)
    for name in set(chosen) - set(usable):
        raise InputError(f"{source}: {name} does not hold real numbers along {time}. See to data.variables.")
    if chosen:
        return list(dict.fromkeys(chosen)), inputs
    chosen = [
        name
        for name in usable
        if (name not in described or position(name, source.options.errors) is not None)
        and not re.search(r"_(bnds|bounds)$", name)
        and not is_time(dataset[name])
    ]
    if (known := source.options.known) and known.grid and set(known.fields) <= set(chosen):
        chosen = [name for name in chosen if name in known.fields]  # Others may be on other grids.
    chosen = ["mean"] if {"mean", "spread"} <= set(chosen) else chosen
    if not chosen:
        raise InputError(
            f"{source} has no real numbers along {time} to learn from, among {listed(arrays)}. "
            "See to data.time and data.variables."
        )
    source.left_out(f"not observations along {time}", [name for name in arrays if name not in chosen])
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
