"""Opening what is already in memory: arrays, tensors, dicts, xarray objects, and the frames of three libraries."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from surrogate.data.io.dtypes import plain_values, real_part
from surrogate.data.io.formats.opening import Content, Groups
from surrogate.data.io.series import UNNAMED_FIELD, Source, listed
from surrogate.data.io.tables.cells import Cells
from surrogate.errors import InputError


def open_object(item: Any, source: Source) -> Content:
    if isinstance(item, xr.DataTree):
        return Groups({"/" + node.relative_to(item).strip("."): node.to_dataset() for node in item.subtree})
    if isinstance(item, xr.DataArray):
        taken = item.name is None or item.name in item.coords or item.name in item.dims
        return item.to_dataset(name=UNNAMED_FIELD if taken else item.name)
    if isinstance(item, xr.Dataset):
        return item
    if isinstance(item, Mapping):
        return _aligned({str(key): value for key, value in item.items()}, source)
    if library_of(item) == "polars":
        return _from_polars(item, source)
    if library_of(item) == "pyarrow" and hasattr(item, "column_names"):
        return item.to_pandas()
    if isinstance(item, pd.Series | pd.DataFrame):
        return pd.DataFrame(item)
    if hasattr(item, "detach"):
        item = item.detach().cpu()
        item = (item if item.is_complex() else item.double()).numpy()
    try:
        array = np.asanyarray(item)
    except ValueError:
        raise InputError(
            f"{source} has rows of different lengths. Give them one length, with NaN for gaps."
        ) from None
    if array.ndim == 0 and array.dtype.kind not in "biuf":
        raise InputError(
            f"A {type(item).__name__} cannot be read. Give a path, an array, a DataFrame or an xarray object."
        )
    return array


def frame_cells(frame: pd.DataFrame, source: Source) -> Cells:
    """A DataFrame's columns, led by its index unless that only counts the rows."""
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    if unnamed := list(frame.columns) == list(range(frame.shape[1])):
        names = [f"x{name}" for name in names]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if index.name is not None or index.dtype.kind not in "iu":
            default = "time" if index.dtype.kind in "fMm" and "time" not in names else "index"
            names.insert(0, default if index.name is None or index.name in names else str(index.name))
            columns.insert(0, index.to_series())
        elif not index.equals(pd.RangeIndex(len(index))) and index.is_unique:
            names.insert(0, "index")
            columns.insert(0, index.to_series())
    header = None if unnamed and len(names) == frame.shape[1] else names
    table = Cells(replace(source, lines=np.arange(len(frame)), noun="row"), header, [])
    for name, column in zip(names, columns, strict=True):
        cells, zone = plain_values(column, source)
        table.columns.append(real_part(cells, name, source))
        table.zones[name] = zone
    return table


def library_of(item: Any) -> str:
    return type(item).__module__.partition(".")[0]


def _from_polars(item: Any, source: Source) -> pd.DataFrame:
    """Column by column, since polars' own conversion needs pyarrow."""
    item = item.collect() if hasattr(item, "collect") else item
    columns = {}
    for column in item.get_columns() if hasattr(item, "get_columns") else [item]:
        values = pd.Series(column.to_numpy())
        zone = getattr(column.dtype, "time_zone", None)
        columns[column.name or 0] = values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values
    frame = pd.DataFrame(columns)
    if source.options.by_position and not source.options.known_names & set(columns):
        return frame.set_axis(range(len(columns)), axis=1)
    return frame


def _aligned(items: dict[str, Any], source: Source) -> Content:
    """A dict's arrays as one frame or dataset, if they carry labels by which to pair their values."""
    series = [item for item in items.values() if isinstance(item, pd.Series)]
    if any(not item.index.equals(pd.RangeIndex(len(series[0]))) for item in series):
        return _from_series(items, source)
    if not items or not all(isinstance(item, xr.DataArray) and item.coords for item in items.values()):
        return items
    try:
        arrays = [item.rename(name) for name, item in items.items() if name not in item.coords]
        return xr.merge(arrays, compat="minimal", join="outer", combine_attrs="override")
    except ValueError as error:
        raise InputError(
            f"{source}: the arrays' coordinates conflict ({error}). Make them one Dataset."
        ) from None


def _from_series(items: Mapping[str, Any], source: Source) -> pd.DataFrame:
    """Series side by side, each value at its own index."""
    scalars = [name for name, item in items.items() if np.ndim(item) == 0]
    source.left_out("not observations in time", scalars)
    try:
        return pd.DataFrame({name: item for name, item in items.items() if name not in scalars})
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{source}: {listed(items)} cannot be set side by side by their indices ({error}). "
            "Give each as a Series with the same kind of times, none of them twice."
        ) from None
