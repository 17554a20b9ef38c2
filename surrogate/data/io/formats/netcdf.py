"""NetCDF files and Zarr stores, opened so that their values stay on disk."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from surrogate.data.io.formats.opening import Content, Groups, opening
from surrogate.data.io.series import Source
from surrogate.data.io.times.clues import is_time_name
from surrogate.data.limits import check_memory, check_size
from surrogate.errors import InputError

_LAZY: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}


def read_netcdf(path: Path, source: Source) -> Content:
    import netCDF4

    with opening(source, "NetCDF file"):
        with netCDF4.Dataset(path.resolve()) as file:
            # The library reads the lost end of a classic file as zeros.
            if file.data_model.startswith("NETCDF3") and path.stat().st_size < _classic_size(file):
                raise OSError("it is shorter than its header says")
            names = _group_paths(file, source)
        return Groups(
            {name: xr.open_dataset(path.resolve(), engine="netcdf4", group=name, **_LAZY) for name in names}
        )


def _group_paths(group: Any, source: Source) -> list[str]:
    for name, dimension in group.dimensions.items():
        check_size(source, len(dimension), 10**8, f"entries along {name}", "Use a part of it.")
    return [group.path, *(path for child in group.groups.values() for path in _group_paths(child, source))]


def _classic_size(file: Any) -> int:
    """The least size of a NetCDF-3 file: its header, laid out as the format specifies, and its values."""

    def text(name: str | bytes) -> int:
        return 4 + -(-len(name.encode() if isinstance(name, str) else name) // 4) * 4

    def attributes(owner: Any) -> int:
        values = {name: owner.getncattr(name, encoding="latin-1") for name in owner.ncattrs()}
        raw = {
            n: v.encode("latin-1") if isinstance(v, str) else np.asarray(v).tobytes()
            for n, v in values.items()
        }
        return 8 + sum(text(name) + 4 + text(value) for name, value in raw.items())

    size = 24 + sum(text(name) + 4 for name in file.dimensions) + attributes(file)
    for name, variable in file.variables.items():
        size += text(name) + 16 + 4 * variable.ndim + attributes(variable)
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size


def read_zarr(path: Path, source: Source) -> Content:
    """A store that xarray wrote, one of its arrays, or arrays without dimension names."""
    import zarr

    path = path.resolve()
    with opening(source, "Zarr store"):
        _refuse_pickles(path)
        node: Any = zarr.open(path, mode="r")
        single = isinstance(node, zarr.Array)
        members = {"": node} if single else dict(sorted(node.members(max_depth=None)))
        arrays = {name.replace("/", "."): a for name, a in members.items() if isinstance(a, zarr.Array)}
        labelled = all(_dimensions(array) for array in arrays.values() if array.ndim)
        in_group = any((path.parent / name).exists() for name in ("zarr.json", ".zgroup"))
        if labelled and not single:
            return Groups(xr.open_groups(path, engine="zarr", consolidated=False, **_LAZY))
        if labelled and in_group and not source.options.by_position:
            _refuse_pickles(path.parent)
            group = xr.open_dataset(path.parent, engine="zarr", consolidated=False, **_LAZY)
            return Groups({"/": group[[path.name]]})
        check_memory(source, sum(array.nbytes for array in arrays.values()), "Save it with xarray's to_zarr.")
        values = {name: _unpacked(array) for name, array in arrays.items()}
    if not single:
        return values
    time = tuple(axis for axis, name in enumerate(_dimensions(node)) if is_time_name(name))[:1]
    source.settle(time=source.options.time or time or source.options.time)
    return values[""]


def _refuse_pickles(path: Path) -> None:
    for name in (".zarray", ".zmetadata", "zarr.json"):
        for description in path.rglob(name):
            if re.search(r'"(numcodecs\.)?pickle"', json.dumps(json.loads(description.read_bytes()))):
                raise InputError(f"{path} holds pickles, which could run code. Save numbers only.")


def _dimensions(array: Any) -> tuple[str, ...]:
    return tuple(
        array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None) or ()
    )


def _unpacked(array: Any) -> Any:
    keys = ("scale_factor", "add_offset", "_FillValue", "missing_value")
    attrs = {key: array.attrs[key] for key in keys if isinstance(array.attrs.get(key), int | float)}
    if "_ARRAY_DIMENSIONS" in array.attrs and array.fill_value:  # Where xarray keeps it in format 2.
        attrs["_FillValue"] = array.fill_value
    variable = xr.DataArray(np.asarray(array[...]), attrs=attrs)
    return xr.decode_cf(variable.to_dataset(name="v"))["v"].values
