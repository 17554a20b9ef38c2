"""Tables in memory: the frames of pandas, polars and Arrow."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.io.screening import real_part
from surrogate.data.io.series import Options, Origin, RawSeries, listed
from surrogate.data.io.tables.columns import read_table
from surrogate.data.io.tables.headers import Table
from surrogate.data.time.zones import from_aware
from surrogate.errors import InputError


def read_frame(frame: pd.DataFrame, source: str, options: Options, notes: list[str]) -> list[RawSeries]:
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
    table = Table(Origin(source, np.arange(len(frame)), "row"), header, [])
    for name, column in zip(names, columns, strict=True):
        cells, zone = plain_values(column, options)
        table.columns.append(real_part(cells, name, notes))
        table.zones[name] = zone
    return read_table(table, options, notes)


def plain_values(column: pd.Series, options: Options) -> tuple[NDArray[Any], str]:
    """A column in one of NumPy's types, and its zone if it is times in UTC."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "M":
        column = pd.Series(pd.DatetimeIndex(column))
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        times = from_aware(pd.DatetimeIndex(column), options)
        return times.values, times.zone
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.to_numpy(dtype=object), ""


def library_of(item: Any) -> str:
    return type(item).__module__.partition(".")[0]


def from_polars(item: Any, options: Options) -> pd.DataFrame:
    """Column by column, since polars' own conversion needs pyarrow."""
    item = item.collect() if hasattr(item, "collect") else item
    columns = {}
    for column in item.get_columns() if hasattr(item, "get_columns") else [item]:
        values = pd.Series(column.to_numpy())
        zone = getattr(column.dtype, "time_zone", None)
        columns[column.name or 0] = values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values
    frame = pd.DataFrame(columns)
    if options.by_position and not options.known_names & set(columns):
        return frame.set_axis(range(len(columns)), axis=1)
    return frame


def from_series(items: Mapping[str, Any], source: str, notes: list[str]) -> pd.DataFrame:
    """Series side by side, each value at its own index."""
    if scalars := [name for name, item in items.items() if np.ndim(item) == 0]:
        notes.append(f"Left out, as not observations in time: {listed(scalars)}.")
    try:
        return pd.DataFrame({name: item for name, item in items.items() if name not in scalars})
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{source}: {listed(items)} cannot be set side by side by their indices ({error}). "
            "Give each as a Series with the same kind of times, none of them twice."
        ) from None
