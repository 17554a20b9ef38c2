"""The ways in which one NetCDF file or xarray object holds several datasets: groups, and ragged arrays."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from surrogate.data.io.dtypes import plain_dataset
from surrogate.data.io.formats.opening import Groups
from surrogate.data.io.grids import auxiliary_coordinates, coordinate
from surrogate.data.io.series import RawSeries, Source, listed
from surrogate.data.io.times.dimensions import is_time
from surrogate.errors import InputError


def read_groups(
    groups: Groups, source: Source, read: Callable[[xr.Dataset], list[RawSeries]]
) -> list[RawSeries]:
    """What ``read`` makes of all groups side by side or, failing that, of the root.

    A name that comes twice is ``group/name``.
    """
    options, by_path = source.options, groups.by_path
    filled = {path: _with_inherited(path, by_path) for path, group in by_path.items() if group.data_vars}
    if len(filled) < 2:
        return read(next(iter(filled.values()), xr.Dataset()))
    names = [name for group in filled.values() for name in group.data_vars]
    asked = {str(name).lstrip("/") for name in (*options.variables, *options.inputs)}
    asked |= set(options.known.fields if options.known else ())
    for path, group in filled.items():
        full = {name: f"{path}/{name}".lstrip("/") for name in group.data_vars}
        filled[path] = group.rename({n: to for n, to in full.items() if names.count(n) > 1 or to in asked})
    chosen = {path: group for path, group in filled.items() if asked & set(group.data_vars)} or filled
    try:
        parts = [group.drop_attrs(deep=False) for group in chosen.values()]
        return read(xr.merge(parts, compat="equals", join="exact", combine_attrs="no_conflicts"))
    except InputError as error:
        if len(chosen) == 1:
            raise
        reason = str(error)
    except ValueError:
        reason = f"{source}: the groups {listed(chosen)} differ in their times or other coordinates."
    with suppress(InputError, KeyError):
        raw = read(chosen["/"])
        others = f"the groups {listed(list(chosen)[1:])}"
        source.left_out("unlike the root", [others], "data.variables picks one")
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


def split_ragged(dataset: xr.Dataset, source: Source) -> Iterator[tuple[xr.Dataset, Source]]:
    """The decoded dataset or, if its stations or trajectories have their own times, one for each."""
    dataset = xr.decode_cf(plain_dataset(dataset, source), decode_times=False, decode_timedelta=False)
    if (ragged := _ragged_rows(dataset, source)) is None:
        yield dataset, source
        return
    instance, selections = ragged
    labels = auxiliary_coordinates(dataset, [instance]).get("id") or coordinate(dataset, instance)
    source.note(f"Each {instance} has its own times, and is a series.")
    if source.options.series == instance:
        source = replace(source, options=replace(source.options, series=None))
    structure = {"instance_dimension", "sample_dimension", "cf_role"}
    dataset = dataset.drop_vars(
        [name for name, array in dataset.variables.items() if structure & set(array.attrs)]
    )
    filled = [i for i, rows in enumerate(selections[: len(labels)]) if all(map(len, rows.values()))]
    if not filled:
        raise InputError(f"{source} is empty: no {instance} has any observations.")
    for i in filled:
        yield (
            dataset.isel({instance: i, **selections[i]}, missing_dims="ignore"),
            source.part(labels[i], instance),
        )


def _ragged_rows(dataset: xr.Dataset, source: Source) -> tuple[str, list[dict[Any, Any]]] | None:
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
