"""Reading the observations that users have, from files or from memory."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from surrogate.data.io.arrays import read_array
from surrogate.data.io.files import find_files, read_file
from surrogate.data.io.formats.cf import read_groups, read_xarray
from surrogate.data.io.named import read_named
from surrogate.data.io.pooling import match_columns, observed_layout, pool
from surrogate.data.io.series import UNNAMED_FIELD, Options, RawSeries
from surrogate.data.io.tables.frames import from_polars, from_series, library_of, read_frame
from surrogate.data.lazy import LazyValues
from surrogate.data.observations import Observations
from surrogate.data.time.axis import periods
from surrogate.data.time.calendars import split_duration
from surrogate.data.time.zones import is_zone
from surrogate.errors import InputError
from surrogate.registry import Positive, checked, suggest

Name = str | int
Boundary = Literal["periodic", "bounded"]


def read(
    source: Any,
    *,
    variables: Name | Sequence[Name] | None = None,
    time: bool | Name | Sequence[Name] | None = None,
    dt: Positive | str | None = None,
    missing: bool | float | str | Sequence[float | str] | None = (),
    grid: Literal["none"] | Boundary | Sequence[Boundary] | None = None,
    series: Name | None = None,
    inputs: Name | Sequence[Name] | None = None,
    season: bool | Positive | str | Sequence[bool | Positive | str] | None = None,
    long: Name | Sequence[Name] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal["point", "comma", ".", ","] | None = None,
    encoding: str | None = None,
    sheet: Name | None = None,
    timezone: str | None = None,
) -> Observations:
    """Read observations. Each keyword is also the key ``data.<keyword>``, and is needed only if asked for.

    Args:
        source: A path, a glob, an array or tensor, a pandas or polars frame or an xarray object; or a list of these,
            each a series of its own. An array is (time,), (time, variable) or (time, y, x).
        variables: The columns or variables to learn from. By default, all that hold observations.
        time: The time's column, columns or dimension; the number of an array's axis; or False for none.
        dt: The reference step. Without times, it is the spacing of the rows (default 1). With times, it
            replaces their usual gap, and is in their own numbers or, for dates, a text such as "6h".
        missing: Numbers or words that mean "missing". False: values such as -999 are measurements.
        grid: Whether neighbouring columns or cells are sites of a periodic or bounded grid, axis by axis.
        series: The column or dimension that tells trajectories apart.
        inputs: The columns or variables that are known forcings.
        season: Periods whose sine and cosine join the inputs. True is the calendar year.
        long: The columns of a long table whose labels name the variables.
        date_order: The order of day, month and year in dates such as 01/02/03.
        decimal: The decimal mark.
        encoding: The encoding of a text file that has no byte-order mark and is not UTF-8.
        sheet: The sheet of a workbook.
        timezone: The zone of times that state none, and of the results, such as "Europe/Berlin".
    """
    settings = {key: value for key, value in locals().items() if key != "source"}
    return read_as(source, checked_options(settings))


def read_as(source: Any, options: Options) -> Observations:
    """`read`, with its keywords checked."""
    if isinstance(source, Observations):
        if options != Options(errors=options.errors):
            raise InputError("These observations are already read. Give the keywords with their source.")
        return source
    notes: list[str] = []
    raw = read_series(source, options, notes)
    layout = observed_layout(raw, options, notes)
    columns = [match_columns(one, layout, "the first series", []) for one in raw]
    for one, found in zip(raw, columns, strict=True):
        if (found < 0).any():
            notes.append(f"{one.origin.name} lacks some of the variables, which are taken as missing there.")
    observations = pool(raw, layout, columns, options, None, notes)
    if not observations.gaps.any():
        raise InputError(
            f"{raw[0].origin.name} has only one row{' in each series' * (len(observations) > 1)}, and "
            "learning needs a sequence of times. If time runs along another axis, name it with data.time=..."
        )
    return observations


def checked_options(settings: Mapping[str, Any]) -> Options:
    """The keywords of `read`, checked against its annotations."""
    hints = {key: hint for key, hint in read.__annotations__.items() if key not in ("source", "return")}
    given: dict[str, Any] = dict.fromkeys(hints)
    for key, value in settings.items():
        if key not in hints:
            raise InputError(f"data.{key} is not a setting. {suggest(key, hints)}")
        given[key] = checked(f"data.{key}", value.tolist() if hasattr(value, "tolist") else value, hints[key])
    time, missing = given.pop("time"), given.pop("missing")
    for key in ("variables", "grid", "inputs", "long"):
        given[key] = _several(given[key])
    given["decimal"] = {"point": ".", "comma": ","}.get(str(given["decimal"]), given["decimal"])
    given["season"] = tuple(periods(given["season"]))
    if given["timezone"] is not None and not is_zone(given["timezone"]):
        raise InputError(
            f"data.timezone={given['timezone']} is unknown. Write it like Europe/Berlin or UTC+01:00."
        )
    if isinstance(given["dt"], str):
        split_duration(given["dt"], "dt")
    time_names = None if time is None or time is True else () if time == "none" else _several(time)
    codes = tuple(map(_code, _several(missing)))
    return Options(time=time_names, missing=codes, trust_codes=missing is False, **given)


def _several(value: Any) -> tuple[Any, ...]:
    if value is None or isinstance(value, bool):
        return ()
    return (value,) if isinstance(value, str | int | float) else tuple(value)


def read_series(source: Any, options: Options, notes: list[str]) -> list[RawSeries]:
    """Every series of a source."""
    if options.variables:
        options = replace(options, variables=(*options.variables, *options.errors))
    is_list = isinstance(source, Sequence) and not isinstance(source, str | bytes)
    if is_list and not len(source):
        raise InputError("The list of observations is empty. Give a file in data.path, or an array.")
    several = is_list and all(map(_is_source, source))
    items = [
        found
        for item in (source if several else [source])
        for found in (find_files(item) if isinstance(item, str | os.PathLike) else [item])
    ]
    names = [item.name if isinstance(item, Path) else f"series {i}" for i, item in enumerate(items)]
    raw = []
    for number, (item, name) in enumerate(zip(items, names, strict=True)):
        title = f"Item {number} of the list" if several else "The data"
        for one in _read_one(item, title, options, notes):
            stored = isinstance(item, Path | xr.Dataset | xr.DataArray | xr.DataTree | np.memmap)
            one.on_disk = stored and isinstance(one.values, LazyValues)
            one.source = str(item) if isinstance(item, Path) and names.count(name) > 1 else name
            raw.append(one)
    return raw


def _code(code: float | str) -> float | str:
    try:
        return float(code)
    except ValueError:
        return code


def _is_source(item: Any) -> bool:
    """Whether an item of a list is a series, and not a row or a number."""
    whole = isinstance(item, str | os.PathLike | xr.Dataset | xr.DataTree) or library_of(item) == "polars"
    return whole or getattr(item, "ndim", 0) > 0


def _read_one(item: Any, name: str, options: Options, notes: list[str]) -> list[RawSeries]:
    if isinstance(item, Path):
        return read_file(item, options, notes)
    if isinstance(item, xr.DataTree):
        groups = {"/" + node.relative_to(item).strip("."): node.to_dataset() for node in item.subtree}
        return read_groups(groups, name, options, notes)
    if isinstance(item, xr.DataArray):
        taken = item.name is None or item.name in item.coords or item.name in item.dims
        item = item.to_dataset(name=UNNAMED_FIELD if taken else item.name)
    if isinstance(item, Mapping) and not isinstance(item, xr.Dataset):
        item = _aligned({str(key): value for key, value in item.items()}, name, notes)
    if isinstance(item, xr.Dataset):
        return read_xarray(item, name, options, notes)
    if isinstance(item, dict):
        return read_named(item, name, options, notes)
    if library_of(item) == "polars":
        item = from_polars(item, options)
    elif library_of(item) == "pyarrow" and hasattr(item, "column_names"):
        item = item.to_pandas()
    if isinstance(item, pd.Series | pd.DataFrame):
        return read_frame(pd.DataFrame(item), name, options, notes)
    if hasattr(item, "detach"):
        item = item.detach().cpu()
        item = (item if item.is_complex() else item.double()).numpy()
    try:
        array = np.asanyarray(item)
    except ValueError:
        raise InputError(
            f"{name} has rows of different lengths. Give them one length, with NaN for gaps."
        ) from None
    if array.ndim == 0 and array.dtype.kind not in "biuf":
        raise InputError(
            f"A {type(item).__name__} cannot be read. Give a path, an array, a DataFrame or an xarray object."
        )
    return read_array(array, name, options, notes)


def _aligned(items: dict[str, Any], source: str, notes: list[str]) -> Any:
    """A dict's arrays as one frame or dataset, if they carry labels by which to pair their values."""
    series = [item for item in items.values() if isinstance(item, pd.Series)]
    if any(not item.index.equals(pd.RangeIndex(len(series[0]))) for item in series):
        return from_series(items, source, notes)
    if not items or not all(isinstance(item, xr.DataArray) and item.coords for item in items.values()):
        return items
    try:
        arrays = [item.rename(name) for name, item in items.items() if name not in item.coords]
        return xr.merge(arrays, compat="minimal", join="outer", combine_attrs="override")
    except ValueError as error:
        raise InputError(
            f"{source}: the arrays' coordinates conflict ({error}). Make them one Dataset."
        ) from None
