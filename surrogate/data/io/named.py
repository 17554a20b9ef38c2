"""Arrays that have names but no dimensions, as in .npz and .mat files: which are times, coordinates and fields."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from surrogate.data.io.arrays import axis_number, check_orientation, dimension_names, read_array, real_numbers
from surrogate.data.io.grids import SPATIAL
from surrogate.data.io.labelled import read_dataset
from surrogate.data.io.series import Options, RawSeries, folded, listed, pick, position, stem
from surrogate.data.time.columns import is_time_name
from surrogate.errors import InputError

Arrays = dict[str, NDArray[Any]]


def read_named(given: Mapping[str, Any], source: str, options: Options, notes: list[str]) -> list[RawSeries]:
    """Several arrays, of which one may be the time. It then shows which axis of the others is.

    A name such as ``s.t`` is a field of a struct. An array of arrays, MATLAB's cell, holds one for each series.
    """
    arrays = {name: np.asanyarray(array) for name, array in given.items()}
    asked = [n for n in arrays if any(position(w, [n]) == 0 for w in options.variables)]
    inputs = [n for n in arrays if any(position(w, [n]) == 0 for w in options.inputs)]
    usable = [n for n, a in arrays.items() if a.size > 1 and a.dtype.kind in "biufc" and n not in inputs]
    cells = [name for name, array in arrays.items() if _is_cell(array)]
    plain = [
        name for name in usable if not _names_time(name, arrays[name]) and not _is_axis(name, arrays[name])
    ]
    if cells and (set(asked) & set(cells) or not (asked or plain)):
        return _read_cells(arrays, len(arrays[max(cells, key=asked.__contains__)]), source, options, notes)
    if len(arrays) == 1 and not asked:
        (name, array), *_ = arrays.items()
        if array.ndim != 1 or array.dtype.names or name == "arr_0":
            return read_array(array, source, options, notes)

    clock, clocks = _find_times(arrays, source, options)
    names = [name for name in asked or usable if name not in (*inputs, *clocks)]
    if not names:
        raise InputError(f"{source} is empty: it has no arrays of numbers to learn from.")
    arrays |= _on_common_times(arrays, clock, clocks, names + inputs)
    axis = options.time[0] if options.time and isinstance(options.time[0], int) else None
    largest = max((arrays[name] for name in names), key=np.size)
    if not largest.ndim:
        raise InputError(
            f"{source}: {names[0]} is a single value, not a record in time. See to data.variables."
        )
    vectors = {} if "none" in options.grid else {n: arrays[n] for n in usable if n not in (*asked, *clocks)}
    vectors = {name: vector for name, vector in vectors.items() if _is_axis(name, vector)}
    if not clock and axis is None and largest.ndim > 1:
        free = [i for i, size in enumerate(largest.shape) if size not in map(len, vectors.values())]
        axis = free[0] if len(free) == 1 else None
    time = axis_number(axis or 0, largest, "time", source)
    length = len(arrays[clock]) if clock else largest.shape[time]
    time = largest.shape.index(length) if axis is None and length in largest.shape else time
    grid = _grid_vectors(largest, time, vectors, source, options)
    if grid and axis is None and largest.shape.count(length) > 1:
        raise InputError(
            f"{source}: the shape {largest.shape} does not show which axis is the time. Name it, as in data.time=0."
        )

    timed = [name for name in names if length in arrays[name].shape and name not in grid]
    one_grid = bool(grid) and all(arrays[name].shape == largest.shape for name in timed)
    unclear = not asked and not one_grid and len(timed) > 1 and any(arrays[name].ndim > 1 for name in timed)
    if not timed or unclear or (asked and timed != names):
        shapes = listed(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"{source}: which arrays are the observations is not evident, among {shapes}. Choose arrays "
            "of one length with data.variables=[...], and their times with data.time=..."
        )
    if not clock and axis is None and largest.ndim == 2:
        check_orientation(largest, source, options, notes)
    if not asked and (left := [name for name in arrays if name not in (*timed, *inputs, *clocks, *grid)]):
        notes.append(f"Left out, as not observations in time: {listed(left)}.")

    dataset = xr.Dataset(coords={"time": arrays[clock]} if clock else {})
    for name in timed + inputs:
        array = real_numbers(arrays[name], f"{source}, {name}", notes)
        axes = [time] if axis is not None and array.ndim == largest.ndim else range(array.ndim)
        own_time = next((i for i in axes if array.shape[i] == length), None)
        if own_time is None:
            raise InputError(
                f"{source}: {name} has the shape {array.shape}, but there are {length} times. "
                "See to data.time and data.inputs."
            )
        renamed = {"entry": f"{name} entry"} | {axis: f"n{axis}" for axis in "xy" if axis in arrays}
        dims = dimension_names(array, own_time, _series_axis(array, source, options), source, options)
        dims = [renamed.get(dim, dim) for dim in dims]
        for vector, number in grid.items() if array.shape == largest.shape else ():
            dims[number] = _leaf(vector)
            dataset.coords[dims[number]] = (dims[number], arrays[vector], {"axis": "X"})
        dataset[name] = (dims, array)
    options = replace(options, time=("time",), series="series" if "series" in dataset.dims else None)
    return read_dataset(dataset, source, options, notes)


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _is_cell(array: NDArray[Any]) -> bool:
    return (
        array.dtype.kind == "O"
        and array.ndim == 1
        and array.size > 0
        and all(isinstance(item, np.ndarray) and item.dtype.kind in "biufc" for item in array)
    )


def _read_cells(
    arrays: Arrays, count: int, source: str, options: Options, notes: list[str]
) -> list[RawSeries]:
    """A series for each cell. They share the arrays that are not cells."""
    cells = [name for name, array in arrays.items() if _is_cell(array)]
    if others := [name for name in cells if len(arrays[name]) != count]:
        notes.append(f"Left out, as not {count} cells long: {listed(others)}.")
    raw = []
    for i in range(count):
        own = {name: a[i] if name in cells else a for name, a in arrays.items() if name not in others}
        for one in read_named(own, f"{source}, cell {i + 1}", options, notes):
            raw.append(replace(one, label=f"{i + 1} {one.label}".strip()))
    return raw


def _names_time(name: str, array: NDArray[Any]) -> bool:
    if array.ndim != 1 or array.size < 2:
        return False
    rises = array.dtype.kind in "iuf" and np.mean(array[1:] > array[:-1]) > 0.9
    short = stem(_leaf(name)) in ("t", "ts", "tt", "tout")
    return bool(
        is_time_name(name) or is_time_name(_leaf(name)) or array.dtype.kind == "M" or (short and rises)
    )


def _find_times(arrays: Arrays, source: str, options: Options) -> tuple[str, list[str]]:
    """The vector of times, and all such vectors: its copies, and the times of other structs."""
    found = [n for n, a in arrays.items() if _names_time(n, a) and folded(n) not in options.requested]
    found.sort(key=lambda name: _leaf(name) == "T")  # Beside another time, T is a temperature.
    if options.time and isinstance(options.time[0], str):
        found.insert(0, pick(options.time, list(arrays), "time", source)[0])
    if options.time == () or not found:
        return "", []
    clock = found[0]
    return clock, [n for n in found if _leaf(n) == _leaf(clock) or np.array_equal(arrays[n], arrays[clock])]


def _on_common_times(arrays: Arrays, clock: str, clocks: list[str], names: list[str]) -> Arrays:
    """The arrays of structs that each have their own times, on all those times together."""
    owners = {}
    for name in names:
        around = [other for other in clocks if f"{name}.".startswith(other.removesuffix(_leaf(other)))]
        owner = max(around, key=lambda other: other.count("."), default=clock)
        if owner and len(arrays[owner]) in arrays[name].shape:
            owners[name] = arrays[owner]
    if all(np.array_equal(times, arrays[clock]) for times in owners.values()):
        return {}
    every = np.unique(np.concatenate(list(owners.values())))
    every = every[np.r_[True, np.diff(every) > 1e-12 * np.abs(every).max()]]
    moved = {clock: every}
    for name, times in owners.items():
        axis = arrays[name].shape.index(len(times))
        values = np.moveaxis(arrays[name], axis, 0)
        spread = np.full((len(every), *values.shape[1:]), np.nan, np.result_type(values, float))
        spread[np.searchsorted(every, times, side="right") - 1] = values
        moved[name] = np.moveaxis(spread, 0, axis)
    return moved


def _is_axis(name: str, vector: NDArray[Any]) -> bool:
    """Whether a vector may be a grid's coordinate: ordered and named as one, or long, even and no counter."""
    if vector.ndim != 1 or vector.size < 8 or vector.dtype.kind not in "iuf":
        return False
    gaps = np.diff(vector.astype(float))
    if not ((gaps > 0).all() or (gaps < 0).all()):
        return False
    even = vector.size >= 16 and np.allclose(gaps, gaps[0], rtol=1e-3, atol=0) and gaps[0] != 1
    return bool(SPATIAL.fullmatch(stem(_leaf(name))) or even)


def _series_axis(array: NDArray[Any], source: str, options: Options) -> int | None:
    if options.series is None or array.ndim == 1:
        return None
    return axis_number(options.series, array, "series", source)


def _grid_vectors(
    field: NDArray[Any], time: int, vectors: Arrays, source: str, options: Options
) -> dict[str, int]:
    """The coordinate vectors of a field, and the axis of each. Where lengths do not tell, it is (y, x)."""
    names = sorted(vectors, key=lambda name: (not SPATIAL.fullmatch(stem(_leaf(name))), "lat" in name, name))
    found: dict[str, int] = {}
    for axis in reversed(range(field.ndim)):
        fitting = [name for name in names if len(vectors[name]) == field.shape[axis] and name not in found]
        if fitting and axis not in (time, _series_axis(field, source, options)):
            found[fitting[0]] = axis
    return found
