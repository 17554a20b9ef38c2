"""One pass over the values: which columns were ever observed, and does any value mean "missing"?"""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.io.series import Source
from surrogate.data.layout import Layout
from surrogate.data.lazy import blocks, masked
from surrogate.errors import InputError

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 10) for part in range(4)]
_CODES = np.array(
    [*_NINES, *(-code for code in _NINES), -9.99, -9.999, -888, -8888, -7777, -32768, -32767, 32767, 65535]
    + [-(2**31), 1e10, -1e10, 1e15, -9.99e8],
    dtype=np.float32,
)
_HUGE = 1e19


def screen(values: Any, layout: Layout, source: Source) -> NDArray[np.bool_]:
    """Which columns hold an observation. Refuses infinities, and codes that were not declared missing."""
    count, sites = len(layout.fields), layout.sites
    seen = np.zeros(layout.size, dtype=bool)
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    first_rows: dict[int, dict[float, int]] = {}
    counts: Counter[tuple[int, float]] = Counter()
    for rows in blocks(*values.shape):
        block = masked(np.asarray(values[rows], dtype=float), source.options.missing)
        seen |= ~np.isnan(block).all(0)
        block = block.reshape(-1, count, sites)
        if np.isinf(block).any():
            row, field, site = np.argwhere(np.isinf(block))[0]
            value = block[row, field, site]
            raise InputError(
                f"{source.at(rows.start + row)}: {layout.fields[field]} is infinite. Correct the value, "
                f"or declare it missing with data.missing=[{value}]."
            )
        odd = (np.abs(block) >= _HUGE) | np.isin(block.clip(-_HUGE, _HUGE).astype(np.float32), _CODES)
        ordinary = np.where(odd, np.nan, block)
        low = np.fmin(low, np.fmin.reduce(ordinary, axis=(0, 2)))
        high = np.fmax(high, np.fmax.reduce(ordinary, axis=(0, 2)))
        for field in np.flatnonzero(odd.any((0, 2))).tolist():
            codes, first, repeats = np.unique(block[:, field][odd[:, field]], True, return_counts=True)
            where = np.nonzero(odd[:, field])[0][first] + rows.start
            for code, row, repeat in zip(codes[:100].tolist(), where, repeats, strict=False):
                first_rows.setdefault(field, {}).setdefault(code, row)
                counts[field, code] += repeat
    for field, found in () if source.options.trust_codes else first_rows.items():
        if sum(abs(code) >= _HUGE for code in found) > 3:
            continue  # The quantity itself is huge, as a number density is.
        for code, row in found.items():
            # Within a wide range, no measured value comes back again and again.
            recurs = abs(code) >= 999 and counts[field, code] > max(2, 0.01 * len(values) * sites)
            if _is_out_of_range(code, low[field], high[field]) or (recurs and high[field] - low[field] > 500):
                declared = ",".join(str(one) for one in (*source.options.missing, f"{code:.7g}"))
                raise InputError(
                    f"{source.at(row)}: {layout.fields[field]} is {code:.7g}, which looks like a code for a "
                    f"missing value. Declare it with data.missing=[{declared}], or set data.missing=false "
                    "if it is a measurement."
                )
    return seen


def _is_out_of_range(code: float, low: float, high: float) -> bool:
    """Whether a code lies too far outside the range of the other values to be one of them."""
    if low > high:
        return code <= -99 or code >= 9999
    distance = max(low - code, code - high)
    if code <= -99:
        return distance > 0.25 * (high - low) or low >= 0
    return distance > (high - low) * (1 if abs(code) >= 999 else 1.5) and distance > 0.2 * abs(code)
