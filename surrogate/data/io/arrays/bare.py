"""Dimensions for arrays that have none: bare ones, and those of .npz and .mat files, which have only names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from surrogate.data.io.dtypes import real_numbers
from surrogate.data.io.grids import SPATIAL
from surrogate.data.io.series import UNNAMED_FIELD, Source, folded, listed, matches, pick, stem
from surrogate.data.io.times.clues import is_time_name
from surrogate.data.limits import check_shape
from surrogate.errors import InputError

Arrays = dict[str, NDArray[Any]]


def split_cells(given: Mapping[str, Any], source: Source) -> list[tuple[Arrays, Source]]:
    """An array of arrays, MATLAB's cell, holds one for each series. They share the arrays that are not cells."""
    arrays = {name: np.asanyarray(array) for name, array in given.items()}
    asked, _, usable = _roles(arrays, source)
    cells = [name for name, array in arrays.items() if _is_cell(array)]
    plain = [n for n in usable if not _names_time(n, arrays[n]) and not _is_axis(n, arrays[n])]
    if not cells or ((asked or plain) and not set(asked) & set(cells)):
        return [(arrays, source)]
    count = len(arrays[max(cells, key=asked.__contains__)])
    others = [name for name in cells if len(arrays[name]) != count]
    source.left_out(f"not {count} cells long", others)
    kept = {name: array for name, array in arrays.items() if name not in others}
    return [
        ({name: a[i] if name in cells else a for name, a in kept.items()}, source.part(i + 1, "cell"))
        for i in range(count)
    ]


def label_arrays(arrays: Arrays, source: Source) -> xr.Dataset | NDArray[Any]:
    """Several arrays, of which one may be the time. It then shows which axis of the others is.

    A name such as ``s.t`` is a field of a struct. A lone matrix is a bare array, whatever its name.
    """
    asked, inputs, usable = _roles(arrays, source)
    if len(arrays) == 1 and not asked:
        (name, array), *_ = arrays.items()
        if array.ndim != 1 or array.dtype.names or name == "arr_0":
            return array

    clock, clocks = _find_times(arrays, source)
    names = [name for name in asked or usable if name not in (*inputs, *clocks)]
    if not names:
        raise InputError(f"{source} is empty: it has no arrays of numbers to learn from.")
    arrays |= _on_common_times(arrays, clock, clocks, names + inputs)
    axis = source.options.time[0] if source.options.time and isinstance(source.options.time[0], int) else None
    largest = max((arrays[name] for name in names), key=np.size)
    if not largest.ndim:
        raise InputError(
            f"{source}: {names[0]} is a single value, not a record in time. See to data.variables."
        )
    spare = [] if "none" in source.options.grid else [n for n in usable if n not in (*asked, *clocks)]
    vectors = {name: arrays[name] for name in spare if _is_axis(name, arrays[name])}
    if not clock and axis is None and largest.ndim > 1:
        free = [i for i, size in enumerate(largest.shape) if size not in map(len, vectors.values())]
        axis = free[0] if len(free) == 1 else None
    time = _axis_number(axis or 0, largest, "time", source)
    length = len(arrays[clock]) if clock else largest.shape[time]
    time = largest.shape.index(length) if axis is None and length in largest.shape else time
    grid = _grid_vectors(largest, time, vectors, source)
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
        _check_orientation(largest, source)
    left = [name for name in arrays if name not in (*timed, *inputs, *clocks, *grid)]
    source.left_out("not observations in time", [] if asked else left)

    dataset = xr.Dataset(coords={"time": arrays[clock]} if clock else {})
    for name in timed + inputs:
        array = real_numbers(arrays[name], f"{source}, {name}", source)
        axes = [time] if axis is not None and array.ndim == largest.ndim else range(array.ndim)
        own_time = next((i for i in axes if array.shape[i] == length), None)
        if own_time is None:
            raise InputError(
                f"{source}: {name} has the shape {array.shape}, but there are {length} times. "
                "See to data.time and data.inputs."
            )
        renamed = {"entry": f"{name} entry"} | {axis: f"n{axis}" for axis in "xy" if axis in arrays}
        dims = _dimension_names(array, own_time, _series_axis(array, source), source)
        dims = [renamed.get(dim, dim) for dim in dims]
        for vector, number in grid.items() if array.shape == largest.shape else ():
            dims[number] = _leaf(vector)
            dataset.coords[dims[number]] = (dims[number], arrays[vector], {"axis": "X"})
        dataset[name] = (dims, array)
    source.settle(time=("time",), series="series" if "series" in dataset.dims else None)
    return dataset


def label_array(array: NDArray[Any], source: Source) -> xr.Dataset | pd.DataFrame:
    """(time,), (time, variable) or (time, y, x), unless ``time`` or ``series`` is the number of an axis.

    An array of records is a table, and so is one whose ``time`` names a column.
    """
    options = source.options
    if array.dtype.names and array.ndim == 1:
        return pd.DataFrame(array)
    array = real_numbers(array, source.name, source)
    if options.time and isinstance(options.time[0], str):
        if array.ndim != 2:
            raise InputError(f"{source} has no names, so data.time must be the number of an axis, from 0.")
        check_shape(source, *array.shape)
        return pd.DataFrame(array)
    series = None if options.series is None else _axis_number(options.series, array, "series", source)
    time = _axis_number(options.time[0], array, "time", source) if options.time else int(series == 0)
    dims = _dimension_names(array, time, series, source)
    if array.ndim == 2 and series is None and not options.time:
        _check_orientation(array, source)
    name = UNNAMED_FIELD if options.gridded or "y" in dims or "x" in dims else "x"
    if array.ndim == 1 or (name == "x" and array.size == array.shape[time]):
        name = "x0"
    source.settle(time=("time",), series=None if series is None else "series")
    source.unnamed = True
    return xr.Dataset({name: (dims, array)})


def _axis_number(setting: str | int, array: NDArray[Any], key: str, source: Source) -> int:
    if not isinstance(setting, int) or not -array.ndim <= setting < array.ndim:
        raise InputError(
            f"data.{key}={setting} is no axis of {source}, of shape {array.shape}. Count from 0."
        )
    return setting % array.ndim


def _dimension_names(array: NDArray[Any], time: int, series: int | None, source: Source) -> list[str]:
    known = {time: "time"} | ({} if series is None else {series: "series"})
    spare = [axis for axis in range(array.ndim) if axis not in known]
    wide = [axis for axis in spare if array.shape[axis] > 1]
    if not array.ndim or len(wide) > 2 or time == series or time >= array.ndim:
        raise InputError(
            f"{source} has the shape {array.shape}, but an array is (time,), (time, variable) or "
            "(time, y, x). Reshape it, or give the axis of its trajectories with data.series=0."
        )
    known |= dict(
        zip(
            wide,
            ["y", "x"] if len(wide) == 2 else ["site" if source.options.gridded else "entry"],
            strict=False,
        )
    )
    return [known.get(axis, f"unit{axis}") for axis in range(array.ndim)]


def _check_orientation(array: NDArray[Any], source: Source) -> None:
    rows, columns = array.shape
    if source.options.known and columns == source.options.known.size:
        return
    if rows > 1 and columns > max(20, (20 if source.options.gridded else 4) * rows):
        raise InputError(
            f"{source} has the shape {array.shape}: {rows} times of {columns} variables, or the other "
            "way round? Name the time axis: data.time=0 or data.time=1."
        )
    if columns > rows:
        source.note(f"The array is read as {rows} times of {columns} values; data.time=1 turns it round.")
    gaps = np.diff(array[:1000, 0].astype(float))
    if rows >= 10 and columns > 1 and (gaps > 0).all() and not (np.diff(array[:1000, 1]) > 0).all():
        source.note(
            "The first column rises steadily, but is read as a variable; data.time=x0 makes it the time."
        )


def _roles(arrays: Arrays, source: Source) -> tuple[list[str], list[str], list[str]]:
    """The arrays that the user calls variables, those called inputs, and all others that hold numbers."""
    asked = [name for name in arrays if matches(source.options.variables, [name])]
    inputs = [name for name in arrays if matches(source.options.inputs, [name])]
    usable = [n for n, a in arrays.items() if a.size > 1 and a.dtype.kind in "biufc" and n not in inputs]
    return asked, inputs, usable


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _is_cell(array: NDArray[Any]) -> bool:
    return (
        array.dtype.kind == "O"
        and array.ndim == 1
        and array.size > 0
        and all(isinstance(item, np.ndarray) and item.dtype.kind in "biufc" for item in array)
    )


def _names_time(name: str, array: NDArray[Any]) -> bool:
    if array.ndim != 1 or array.size < 2:
        return False
    rises = array.dtype.kind in "iuf" and np.mean(array[1:] > array[:-1]) > 0.9
    short = stem(_leaf(name)) in ("t", "ts", "tt", "tout")
    return bool(
        is_time_name(name) or is_time_name(_leaf(name)) or array.dtype.kind == "M" or (short and rises)
    )


def _find_times(arrays: Arrays, source: Source) -> tuple[str, list[str]]:
    """The vector of times, and all such vectors: its copies, and the times of other structs."""
    found = [n for n, a in arrays.items() if _names_time(n, a) and folded(n) not in source.options.requested]
    found.sort(key=lambda name: _leaf(name) == "T")  # Beside another time, T is a temperature.
    if source.options.time and isinstance(source.options.time[0], str):
        found.insert(0, pick(source.options.time, list(arrays), "time", source)[0])
    if source.options.time == () or not found:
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


def _series_axis(array: NDArray[Any], source: Source) -> int | None:
    if source.options.series is None or array.ndim == 1:
        return None
    return _axis_number(source.options.series, array, "series", source)


def _grid_vectors(field: NDArray[Any], time: int, vectors: Arrays, source: Source) -> dict[str, int]:
    """The coordinate vectors of a field, and the axis of each. Where lengths do not tell, it is (y, x)."""
    names = sorted(vectors, key=lambda name: (not SPATIAL.fullmatch(stem(_leaf(name))), "lat" in name, name))
    found: dict[str, int] = {}
    for axis in reversed(range(field.ndim)):
        fitting = [name for name in names if len(vectors[name]) == field.shape[axis] and name not in found]
        if fitting and axis not in (time, _series_axis(field, source)):
            found[fitting[0]] = axis
    return found
