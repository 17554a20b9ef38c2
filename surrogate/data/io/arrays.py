"""Dimensions for bare arrays."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from surrogate.data.io.labelled import read_dataset
from surrogate.data.io.limits import check_shape
from surrogate.data.io.screening import real_part
from surrogate.data.io.series import UNNAMED_FIELD, Options, RawSeries
from surrogate.data.io.tables.frames import read_frame
from surrogate.errors import InputError


def read_array(array: NDArray[Any], source: str, options: Options, notes: list[str]) -> list[RawSeries]:
    """(time,), (time, variable) or (time, y, x), unless ``time`` or ``series`` is the number of an axis."""
    if array.dtype.names and array.ndim == 1:
        return read_frame(pd.DataFrame(array), source, options, notes)
    array = real_numbers(array, source, notes)
    if options.time and isinstance(options.time[0], str):
        if array.ndim != 2:
            raise InputError(f"{source} has no names, so data.time must be the number of an axis, from 0.")
        check_shape(source, *array.shape)
        return read_frame(pd.DataFrame(array), source, options, notes)
    series = None if options.series is None else axis_number(options.series, array, "series", source)
    time = axis_number(options.time[0], array, "time", source) if options.time else int(series == 0)
    dims = dimension_names(array, time, series, source, options)
    if array.ndim == 2 and series is None and not options.time:
        check_orientation(array, source, options, notes)
    name = UNNAMED_FIELD if options.gridded or "y" in dims or "x" in dims else "x"
    if array.ndim == 1 or (name == "x" and array.size == array.shape[time]):
        name = "x0"
    dataset = xr.Dataset({name: (dims, array)})
    options = replace(options, time=("time",), series=None if series is None else "series")
    return [replace(one, unnamed=True) for one in read_dataset(dataset, source, options, notes)]


def real_numbers(array: NDArray[Any], source: str, notes: list[str]) -> NDArray[Any]:
    if not array.size:
        raise InputError(f"{source} is empty: its shape is {array.shape}.")
    array = real_part(array, source, notes)
    if array.dtype.kind == "O":
        with suppress(TypeError, ValueError):
            array = array.astype(float)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{source} holds {array.dtype} values, not numbers. Convert it to floats.")
    return np.ma.filled(array.astype(float), np.nan) if isinstance(array, np.ma.MaskedArray) else array


def axis_number(setting: str | int, array: NDArray[Any], key: str, source: str) -> int:
    if not isinstance(setting, int) or not -array.ndim <= setting < array.ndim:
        raise InputError(
            f"data.{key}={setting} is no axis of {source}, of shape {array.shape}. Count from 0."
        )
    return setting % array.ndim


def dimension_names(
    array: NDArray[Any], time: int, series: int | None, source: str, options: Options
) -> list[str]:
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


def check_orientation(array: NDArray[Any], source: str, options: Options, notes: list[str]) -> None:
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
