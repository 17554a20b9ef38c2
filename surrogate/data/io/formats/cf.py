"""The ways in which one NetCDF file or xarray object holds several datasets: groups, and ragged arrays."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from surrogate.data.io.grids import auxiliary_coordinates, coordinate
from surrogate.data.io.labelled import read_dataset
from surrogate.data.io.screening import real_part
from surrogate.data.io.series import Options, RawSeries, listed
from surrogate.data.io.tables.frames import plain_values
from surrogate.data.time.dimensions import is_time
from surrogate.data.time.zones import LOCAL_ZONE
from surrogate.errors import InputError


def read_groups(
    groups: Mapping[str, xr.Dataset], source: str, options: Options, notes: list[str]
) -> list[RawSeries]:
    """The variables of all groups, by path, side by side. A name that comes twice is ``group/name``."""
    filled = {path: _with_inherited(path, groups) for path, group in groups.items() if group.data_vars}
    if len(filled) < 2:
        return read_xarray(next(iter(filled.values()), xr.Dataset()), source, options, notes)
    names = [name for group in filled.values() for name in group.data_vars]
    asked = {str(name).lstrip("/") for name in (*options.variables, *options.inputs)}
    asked |= set(options.known.fields if options.known else ())
    for path, group in filled.items():
        full = {name: f"{path}/{name}".lstrip("/") for name in group.data_vars}
        filled[path] = group.rename({n: to for n, to in full.items() if names.count(n) > 1 or to in asked})
    chosen = {path: group for path, group in filled.items() if asked & set(group.data_vars)} or filled
    try:
        parts = [group.drop_attrs(deep=False) for group in chosen.values()]
        return read_xarray(
            xr.merge(parts, compat="equals", join="exact", combine_attrs="no_conflicts"),
            source,
            options,
            notes,
        )
    except InputError as error:
        if len(chosen) == 1:
            raise
        reason = str(error)
    except ValueError:
        reason = f"{source}: the groups {listed(chosen)} differ in their times or other coordinates."
    with suppress(InputError, KeyError):
        raw = read_xarray(chosen["/"], source, options, notes)
        notes.append(
            f"Left out, as unlike the root: the groups {listed(list(chosen)[1:])} (data.variables picks one)."
        )
        return raw
    offered = listed(name for group in filled.values() for name in group.data_vars)
    raise InputError(f"{reason} Choose from one group with data.variables=[...], among {offered}.")


def _with_inherited(path: str, groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """A group with the coordinates that it takes from the groups around it, the nearest first."""
    group = groups[path]
    for outer in sorted(groups, key=len, reverse=True):
        for name, array in groups[outer].coords.items() if path.startswith(outer.rstrip("/") + "/") else ():
            if name not in group.variables and array.sizes.items() <= group.sizes.items():
                group = group.assign_coords({name: array.variable})
    return group


def read_xarray(dataset: xr.Dataset, source: str, options: Options, notes: list[str]) -> list[RawSeries]:
    """A dataset's series. Stations or trajectories that have their own times are one each."""
    dataset = xr.decode_cf(
        _in_numpy_types(dataset, options, notes), decode_times=False, decode_timedelta=False
    )
    if (ragged := _ragged_rows(dataset, source)) is None:
        return read_dataset(dataset, source, options, notes)
    instance, selections = ragged
    labels = auxiliary_coordinates(dataset, [instance]).get("id") or coordinate(dataset, instance)
    notes.append(f"Each {instance} has its own times, and is a series.")
    options = replace(options, series=None if options.series == instance else options.series)
    structure = {"instance_dimension", "sample_dimension", "cf_role"}
    dataset = dataset.drop_vars(
        [name for name, array in dataset.variables.items() if structure & set(array.attrs)]
    )
    raw = []
    for number, (label, rows) in enumerate(zip(labels, selections, strict=False)):
        if all(map(len, rows.values())):
            part = dataset.isel({instance: number, **rows}, missing_dims="ignore")
            for one in read_dataset(part, f"{source}, {instance} {label}", options, notes):
                raw.append(replace(one, label=f"{label} {one.label}".strip()))
    if not raw:
        raise InputError(f"{source} is empty: no {instance} has any observations.")
    return raw


def _ragged_rows(dataset: xr.Dataset, source: str) -> tuple[str, list[dict[Any, Any]]] | None:
    """The instance dimension of a CF discrete sampling geometry, and the rows of each instance."""
    times = [dataset[name] for name in dataset.variables if is_time(dataset[name]) > 1]
    timed = {array.dims for array in times}
    marked = [a for a in dataset.variables.values() if a.ndim == 1 and "sample_dimension" in a.attrs]
    for counts in marked:
        sample, sizes = counts.attrs["sample_dimension"], np.nan_to_num(counts.values).astype(int)
        if (sample,) not in timed and counts.dims in timed:
            raise InputError(
                f"{source} holds ragged profiles, which are not supported. Interpolate them to common levels."
            )
        if sizes.min(initial=0) < 0 or sizes.sum() > dataset.sizes.get(sample, 0):
            raise InputError(
                f"{source} is damaged: its counts do not fit the dimension {sample}. Fetch it again."
            )
        return str(counts.dims[0]), [
            {sample: rows} for rows in np.split(np.arange(sizes.sum()), sizes.cumsum()[:-1])
        ]
    for index in dataset.variables.values():
        if index.ndim == 1 and (instance := index.attrs.get("instance_dimension")) in dataset.dims:
            owners = index.values
            return str(instance), [
                {index.dims[0]: np.flatnonzero(owners == i)} for i in range(dataset.sizes[instance])
            ]
    instances = [a.dims[0] for a in dataset.variables.values() if a.ndim == 1 and "cf_role" in a.attrs]
    for array in times:  # Padded with missing times to one length.
        if (
            array.ndim == 2
            and instances
            and instances[0] in array.dims
            and not any(t.ndim == 1 for t in times)
        ):
            present = array.transpose(instances[0], ...).notnull()
            return str(instances[0]), [{present.dims[1]: np.flatnonzero(row)} for row in present.values]
    return None


def _in_numpy_types(dataset: xr.Dataset, options: Options, notes: list[str]) -> xr.Dataset:
    """Without the zones, periods and nullable types that ``DataFrame.to_xarray`` leaves, or complex types."""
    for name, array in dict(dataset.variables).items():
        values, zone = None, ""
        index = dataset.indexes.get(name)  # Older releases of xarray hide its type behind `object`.
        if (
            not isinstance(array.dtype, np.dtype)
            or isinstance(index, pd.PeriodIndex)
            or getattr(index, "tz", None)
        ):
            column = array.data if index is None else index
            values, zone = plain_values(pd.Series(getattr(column, "array", column)), options)
            if pd.api.types.is_numeric_dtype(array.dtype):
                values = np.where(pd.isna(values), np.nan, values).astype(float)
        elif array.dtype.kind == "c":
            with suppress(InputError):  # It may be a variable that nobody wants.
                values = real_part(array.values, str(name), notes)
        if values is not None:
            attrs = array.attrs | ({LOCAL_ZONE: zone} if zone else {})
            dataset = dataset.assign({name: (array.dims, values, attrs)})
    return dataset
