"""Dimensions for arrays that have none: bare ones, and the named ones of .npz and .mat files."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from surrogate.data.io.labelled import read_dataset
from surrogate.data.io.limits import check_shape
from surrogate.data.io.series import UNNAMED_FIELD, Options, RawSeries, listed, pick, position, stem
from surrogate.data.io.tables.columns import frame_to_table, read_table
from surrogate.data.time.columns import is_time_name
from surrogate.errors import InputError


def read_array(array: NDArray[Any], source: str, options: Options, notes: list[str]) -> list[RawSeries]:
    """(time,), (time, variable) or (time, y, x), unless ``time`` or ``series`` is the number of an axis."""
    if array.dtype.names and array.ndim == 1:
        return read_table(frame_to_table(pd.DataFrame(array), source, options), options, notes)
    array = _real(array, source)
    if options.time and isinstance(options.time[0], str):
        if array.ndim != 2:
            raise InputError(f"{source} has no names, so data.time must be the number of an axis, from 0.")
        check_shape(source, *array.shape)
        return read_table(frame_to_table(pd.DataFrame(array), source, options), options, notes)
    series = None if options.series is None else _axis(options.series, array, "series", source)
    time = _axis(options.time[0], array, "time", source) if options.time else int(series == 0)
    dims = _dims(array, time, series, source, options)
    if array.ndim == 2 and series is None and not options.time:
        _check_orientation(array, source, options, notes)
    name = UNNAMED_FIELD if options.gridded or "y" in dims or "x" in dims else "x"
    if array.ndim == 1 or (name == "x" and array.size == array.shape[time]):
        name = "x0"
    dataset = xr.Dataset({name: (dims, array)})
    options = replace(options, time=("time",), series=None if series is None else "series")
    return [replace(one, unnamed=True) for one in read_dataset(dataset, source, options, notes)]


def read_named(arrays: Mapping[str, Any], source: str, options: Options, notes: list[str]) -> list[RawSeries]:
    """Several arrays, of which one may be the time. It then shows which axis of the others is."""
    arrays = {name: np.asanyarray(array) for name, array in arrays.items()}
    if len(arrays) == 1 and not any(position(name, list(arrays)) == 0 for name in options.variables):
        (name, array), *_ = arrays.items()
        if array.ndim != 1 or array.dtype.names or name == "arr_0":
            return read_array(array, source, options, notes)
    axis = options.time[0] if options.time and isinstance(options.time[0], int) else None
    if options.time and axis is None:
        clock = pick(options.time, list(arrays), "time", source)[0]
    else:
        found = (n for n, a in arrays.items() if a.ndim == 1 and a.size > 1 and _names_time(n, a))
        clock = next(found, "") if options.time != () else ""
    asked = [n for n in arrays if any(position(w, [n]) == 0 for w in options.variables)]
    inputs = [n for n in arrays if any(position(w, [n]) == 0 for w in options.inputs)]
    usable = {
        n: a for n, a in arrays.items() if a.ndim and a.size > 1 and a.dtype.kind in "biufc" and n != clock
    }
    names = [name for name in asked or usable if name not in inputs]
    if not names:
        raise InputError(f"{source} is empty: it has no arrays of numbers to learn from.")
    largest = max((arrays[name] for name in names), key=np.size)
    if not largest.ndim:
        raise InputError(
            f"{source}: {names[0]} is a single value, not a record in time. See to data.variables."
        )
    length = len(arrays[clock]) if clock else largest.shape[_axis(axis or 0, largest, "time", source)]
    timed = [name for name in names if length in arrays[name].shape]
    unclear = not asked and len(timed) > 1 and any(arrays[name].ndim > 1 for name in timed)
    if not timed or unclear or (asked and timed != names):
        shapes = listed(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"{source}: which arrays are the observations is not evident, among {shapes}. Choose arrays "
            "of one length with data.variables=[...], and their times with data.time=..."
        )
    if not clock and axis is None and largest.ndim == 2:
        _check_orientation(largest, source, options, notes)
    if not asked and (left := [name for name in arrays if name not in (*timed, *inputs, clock)]):
        notes.append(f"Left out, as not observations in time: {listed(left)}.")
    dataset = xr.Dataset(coords={"time": arrays[clock]} if clock else {})
    for name in timed + inputs:
        array = _real(arrays[name], f"{source}, {name}")
        given = axis is not None and array.ndim == largest.ndim
        axes = [_axis(axis or 0, array, "time", source)] if given else range(array.ndim)
        time = next((i for i in axes if array.shape[i] == length), None)
        if time is None:
            raise InputError(
                f"{source}: {name} has the shape {array.shape}, but there are {length} times. "
                "See to data.time and data.inputs."
            )
        series = (
            None
            if options.series is None or array.ndim == 1
            else _axis(options.series, array, "series", source)
        )
        renamed = {"entry": f"{name} entry"} | {axis: f"n{axis}" for axis in "xy" if axis in arrays}
        dataset[name] = ([renamed.get(d, d) for d in _dims(array, time, series, source, options)], array)
    options = replace(options, time=("time",), series="series" if "series" in dataset.dims else None)
    return read_dataset(dataset, source, options, notes)


def _names_time(name: str, array: NDArray[Any]) -> bool:
    return (
        is_time_name(name) or array.dtype.kind == "M" or (stem(name) in ("t", "ts", "tt") and _rises(array))
    )


def _rises(array: NDArray[Any]) -> bool:
    return array.dtype.kind in "iuf" and bool(np.mean(array[1:] > array[:-1]) > 0.9)


def _real(array: NDArray[Any], source: str) -> NDArray[Any]:
    if not array.size:
        raise InputError(f"{source} is empty: its shape is {array.shape}.")
    if array.dtype.kind == "c":
        raise InputError(f"{source} is complex. Give its real and imaginary parts as separate variables.")
    if array.dtype.kind == "O":
        with suppress(TypeError, ValueError):
            array = array.astype(float)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{source} holds {array.dtype} values, not numbers. Convert it to floats.")
    return np.ma.filled(array.astype(float), np.nan) if isinstance(array, np.ma.MaskedArray) else array


def _axis(setting: str | int, array: NDArray[Any], key: str, source: str) -> int:
    if not isinstance(setting, int) or not -array.ndim <= setting < array.ndim:
        raise InputError(
            f"data.{key}={setting} is no axis of {source}, of shape {array.shape}. Count from 0."
        )
    return setting % array.ndim


def _dims(array: NDArray[Any], time: int, series: int | None, source: str, options: Options) -> list[str]:
    known = {time: "time"} | ({} if series is None else {series: "series"})
    spare = [axis for axis in range(array.ndim) if axis not in known]
    wide = [axis for axis in spare if array.shape[axis] > 1]
    if not array.ndim or len(wide) > 2 or time == series or time >= array.ndim:
        raise InputError(
            f"{source} has the shape {array.shape}, but an array is (time,), (time, variable) or "
            "(time, y, x). Reshape it, or give the axis of its trajectories with data.series=0."
        )
    known |= dict(
        zip(wide, ["y", "x"] if len(wide) == 2 else ["site" if options.gridded else "entry"], strict=False)
    )
    return [known.get(axis, f"unit{axis}") for axis in range(array.ndim)]


def _check_orientation(array: NDArray[Any], source: str, options: Options, notes: list[str]) -> None:
    rows, columns = array.shape
    if options.known and columns == options.known.size:
        return
    if rows > 1 and columns > max(20, (20 if options.gridded else 4) * rows):
        raise InputError(
            f"{source} has the shape {array.shape}: {rows} times of {columns} variables, or the other "
            "way round? Name the time axis: data.time=0 or data.time=1."
        )
    if columns > rows:
        notes.append(f"The array is read as {rows} times of {columns} values; data.time=1 turns it round.")
    gaps = np.diff(array[:1000, 0].astype(float))
    if rows >= 10 and columns > 1 and (gaps > 0).all() and not (np.diff(array[:1000, 1]) > 0).all():
        notes.append(
            "The first column rises steadily, but is read as a variable; data.time=x0 makes it the time."
        )
