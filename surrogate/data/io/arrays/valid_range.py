"""The marks of missing values that xarray ignores: CF's valid range, and NetCDF's default fill values."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from surrogate.data.io.series import Source, listed
from surrogate.data.lazy import Stacked, Validity, blocks

_FEW_CODES = 10
_FEW_SHARE = 0.01


def valid_ranges(
    dataset: xr.Dataset, names: list[str], time: str, source: Source
) -> dict[str, Validity | None]:
    ranges = {n: None if source.options.trust_codes else _validity(dataset[n], time, source) for n in names}
    if zeroed := [name for name in ranges if np.array_equal(dataset[name].encoding.get("_FillValue", 1), 0)]:
        # Zarr's format 2 fills with zeros by default, which xarray takes for a mask.
        source.note(f"Zeros count as missing in {listed(zeroed)}, since the fill value there is 0.")
    return ranges


def _validity(array: xr.DataArray, time: str, source: Source) -> Validity | None:
    """In the decoded units: the default fill, and the declared range if it is to be believed."""
    filled = _default_fill(array)
    if (declared := _declared(array)) is None:
        return filled
    low, high = declared
    values = Stacked(
        [array.variable], [[time, *(dim for dim in array.dims if dim != time)]], source.name, [filled]
    )
    outside, seen, codes = 0, 0, set[float]()
    for rows in blocks(*values.shape):
        block = values[rows]
        beyond = block[(block < low) | (block > high)]
        outside, seen = outside + len(beyond), seen + int((~np.isnan(block)).sum())
        codes.update(np.unique(beyond)[: _FEW_CODES + 1].tolist())
    if not outside:
        return filled
    found = f"{outside} value(s) of {array.name} lie outside its valid range, {low:.5g} to {high:.5g}"
    # Attributes outlive arithmetic, so anomalies and converted units often carry the range of the original.
    if len(codes) > _FEW_CODES and outside > _FEW_SHARE * seen:
        source.note(f"{found}. They are too many and too varied to be faults, and were kept.")
        return filled
    source.note(f"{found}, and count as missing (data.missing=false keeps them).")
    return replace(filled or Validity(), low=low, high=high)


def _packing(array: xr.DataArray) -> tuple[float, float]:
    scale, offset = array.encoding.get("scale_factor", 1), array.encoding.get("add_offset", 0)
    return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])


def _default_fill(array: xr.DataArray) -> Validity | None:
    """What NetCDF stores where nothing was written, for a variable of a file that declares no fill value."""
    encoding, (scale, offset) = array.encoding, _packing(array)
    if "source" not in encoding or "_FillValue" in encoding or "_Unsigned" in encoding:
        return None
    import netCDF4

    stored = np.dtype(encoding.get("dtype", array.dtype))
    # Plain bytes, as of an image, use all their values.
    if stored.kind not in "iuf" or (stored.itemsize == 1 and "scale_factor" not in encoding):
        return None
    fill = float(netCDF4.default_fillvals[stored.str[1:]]) * scale + offset
    return Validity(fill=fill, tolerance=max(0.4 * abs(scale), 2e-7 * abs(fill) * (stored.itemsize > 2)))


def _declared(array: xr.DataArray) -> tuple[float, float] | None:
    attrs, encoding = array.attrs, array.encoding
    given: Any = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    if np.shape(given) != (2,):
        return None
    scale, offset = _packing(array)
    unsigned = str(encoding.get("_Unsigned")).lower() == "true"
    ends = []
    for end, side in zip(given, (-1, 1), strict=True):
        if (kind := np.asarray(end).dtype.kind) not in "iuf":
            ends.append(side * np.inf)
        # CF wants the range in the packed type. Reanalyses often give it unpacked, as floats beside integers.
        elif (kind == "f") == (np.dtype(encoding.get("dtype", array.dtype)).kind == "f"):
            wrapped = 256 ** np.dtype(encoding["dtype"]).itemsize if unsigned and end < 0 else 0
            ends.append((float(end) + wrapped) * scale + offset)
        else:
            ends.append(float(end))
    if np.isinf(ends).all() or not ends[0] < ends[1]:
        return None
    # Unpacking in single precision must not push a value at an end outside.
    low, high = (
        end + side * 1e-6 * (abs(end) + abs(offset)) for end, side in zip(ends, (-1, 1), strict=True)
    )
    return low, high
