"""(time, column) arrays that stay in their files until rows are asked for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from surrogate.errors import InputError

_BLOCK_VALUES = 2**21


@dataclass(frozen=True)
class Validity:
    """Values are missing outside ``low`` to ``high``, and within ``tolerance`` of ``fill``."""

    low: float = -math.inf
    high: float = math.inf
    fill: float = math.nan
    tolerance: float = 0

    def apply(self, values: NDArray[Any]) -> NDArray[np.float64]:
        values = values.astype(float)
        invalid = (values < self.low) | (values > self.high) | (np.abs(values - self.fill) <= self.tolerance)
        return np.where(invalid, np.nan, values)


class LazyValues(ABC):
    """``values[a:b]`` reads those rows as a float64 array; so do an index, or an array of indices."""

    shape: tuple[int, int]
    ndim = 2
    dtype = np.dtype(np.float64)

    @abstractmethod
    def _read(self, rows: NDArray[np.intp]) -> NDArray[np.float64]: ...

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> NDArray[np.float64]:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        index = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else np.arange(len(self))[rows]
        return self._read(np.atleast_1d(index)).reshape(*index.shape, self.shape[1])[..., columns]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[:], dtype=dtype)


class Stacked(LazyValues):
    """Time-first labelled arrays, flattened and set side by side. Invalid values give NaN."""

    def __init__(
        self,
        arrays: Sequence[xr.Variable],
        dims: Sequence[Sequence[Any]],
        source: str,
        ranges: Sequence[Validity | None] = (),
    ) -> None:
        # Transposing is left until a block is in memory: xarray reads a transposed file cell by cell.
        self.arrays, self.dims, self.source, self.ranges = arrays, dims, source, ranges
        width = sum(math.prod(a.sizes[d] for d in order[1:]) for a, order in zip(arrays, dims, strict=True))
        self.shape = (arrays[0].sizes[dims[0][0]], width)

    def _read(self, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        out = np.empty((len(rows), self.shape[1]))
        order = np.argsort(rows, kind="stable")
        jumps = np.flatnonzero(np.diff(rows[order]) > 1 + 10_000 // self.shape[1]) + 1
        for run in np.split(order, jumps) if len(rows) else []:
            first, last = int(rows[run[0]]), int(rows[run[-1]])
            out[run] = self._span(first, last + 1)[rows[run] - first]
        return out

    def _span(self, start: int, stop: int) -> NDArray[Any]:
        try:
            pieces = [
                array.isel({order[0]: slice(start, stop)}).compute().transpose(*order).values
                for array, order in zip(self.arrays, self.dims, strict=True)
            ]
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"{self.source} is damaged or truncated ({error}). Fetch it again.") from None
        for i, validity in enumerate(self.ranges):
            pieces[i] = pieces[i] if validity is None else validity.apply(pieces[i])
        return np.concatenate([piece.reshape(stop - start, -1) for piece in pieces], axis=1)


class Reindexed(LazyValues):
    """Chosen rows of several arrays laid end to end, and chosen columns of each. Index -1 gives NaN."""

    def __init__(
        self,
        parts: Sequence[Any],
        columns: Sequence[NDArray[np.intp]],
        rows: NDArray[np.intp] | None = None,
        codes: Sequence[float | str] = (),
    ) -> None:
        self.parts, self.columns, self.rows, self.codes = parts, columns, rows, codes
        self.starts = np.cumsum([0, *map(len, parts)])
        self.shape = (int(self.starts[-1]) if rows is None else len(rows), len(columns[0]))

    def _read(self, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        rows = rows if self.rows is None else self.rows[rows]
        out = np.full((len(rows), self.shape[1]), np.nan)
        owner = np.searchsorted(self.starts, rows, side="right") - 1
        for index in np.unique(owner[rows >= 0]):
            part, columns, mine = self.parts[index], self.columns[index], np.flatnonzero(owner == index)
            for piece in blocks(len(mine), max(part.shape[1], len(columns))):
                block = np.asarray(part[rows[mine[piece]] - self.starts[index]], dtype=float)[:, columns]
                block[:, columns < 0] = np.nan
                out[mine[piece]] = masked(block, self.codes)
        return out


def blocks(rows: int, columns: int) -> Iterator[slice]:
    """Row slices that are each a few megabytes."""
    length = max(1, _BLOCK_VALUES // max(1, columns))
    return (slice(start, min(start + length, rows)) for start in range(0, rows, length))


def masked(values: NDArray[np.float64], codes: Sequence[float | str]) -> NDArray[np.float64]:
    """The values with NaN for the codes, even codes stored in single precision or, if huge, typed short."""
    for code in codes:
        if not isinstance(code, str):
            tolerance = 1e-3 if abs(code) >= 1e19 else 1e-7
            values = np.where(np.isclose(values, code, rtol=tolerance, atol=0), np.nan, values)
    return values
