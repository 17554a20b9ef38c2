"""CF's ``valid_range``, ``valid_min`` and ``valid_max``, which mark missing values and which xarray ignores."""

from typing import Any

import numpy as np
import xarray as xr

from surrogate.data.lazy import Range, Stacked, blocks

_FEW_CODES = 10
_FEW_SHARE = 0.01


def valid_range(array: xr.DataArray, time: str, source: str, notes: list[str]) -> Range | None:
    """The declared range, in the decoded units, if it leaves values out and is to be believed."""
    if (declared := _declared(array)) is None:
        return None
    low, high = declared
    values = Stacked([array.variable], [[time, *(dim for dim in array.dims if dim != time)]], source)
    outside, seen, codes = 0, 0, set[float]()
    for rows in blocks(*values.shape):
        block = values[rows]
        beyond = block[(block < low) | (block > high)]
        outside, seen = outside + len(beyond), seen + int((~np.isnan(block)).sum())
        codes.update(np.unique(beyond)[: _FEW_CODES + 1].tolist())
    if not outside:
        return None
    found = f"{outside} value(s) of {array.name} lie outside its valid range, {low:.5g} to {high:.5g}"
    # Attributes outlive arithmetic, so anomalies and converted units often carry the range of the original.
    if len(codes) > _FEW_CODES and outside > _FEW_SHARE * seen:
        notes.append(f"{found}. They are too many and too varied to be faults, and were kept.")
        return None
    notes.append(f"{found}, and count as missing (data.missing=false keeps them).")
    return declared


def _declared(array: xr.DataArray) -> Range | None:
    attrs, encoding = array.attrs, array.encoding
    given: Any = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    if np.shape(given) != (2,):
        return None
    scale = float(np.ravel(encoding.get("scale_factor", 1))[0])
    offset = float(np.ravel(encoding.get("add_offset", 0))[0])
    ends = []
    for end, side in zip(given, (-1, 1), strict=True):
        if (kind := np.asarray(end).dtype.kind) not in "iuf":
            ends.append(side * np.inf)
        # CF wants the range in the packed type. Reanalyses often give it unpacked, as floats beside integers.
        elif (kind == "f") == (np.dtype(encoding.get("dtype", array.dtype)).kind == "f"):
            ends.append(float(end) * scale + offset)
        else:
            ends.append(float(end))
    if np.isinf(ends).all() or not ends[0] < ends[1]:
        return None
    # Unpacking in single precision must not push a value at an end outside.
    low, high = (
        end + side * 1e-6 * (abs(end) + abs(offset)) for end, side in zip(ends, (-1, 1), strict=True)
    )
    return low, high
