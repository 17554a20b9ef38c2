"""Values of any library in NumPy's own real types."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from surrogate.data.io.series import Source
from surrogate.data.io.times.utc import from_aware
from surrogate.data.time.zones import LOCAL_ZONE
from surrogate.errors import InputError


def real_part(values: NDArray[Any], name: str, source: Source) -> NDArray[Any]:
    """Complex values whose imaginary parts are only rounding errors, as a Fourier transform leaves them."""
    if values.dtype.kind != "c":
        return values
    real, imaginary = (
        np.fmax.reduce(np.abs(part), axis=None, initial=0) for part in (values.real, values.imag)
    )
    if imaginary > 1e-6 * real:
        raise InputError(f"{name} is complex. Give its real and imaginary parts as separate variables.")
    source.note(f"{name} has imaginary parts of {imaginary:.1g} at most, so its real part is read.")
    return values.real


def real_numbers(array: NDArray[Any], name: str, source: Source) -> NDArray[Any]:
    if not array.size:
        raise InputError(f"{name} is empty: its shape is {array.shape}.")
    array = real_part(array, name, source)
    if array.dtype.kind == "O":
        with suppress(TypeError, ValueError):
            array = array.astype(float)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values, not numbers. Convert it to floats.")
    return np.ma.filled(array.astype(float), np.nan) if isinstance(array, np.ma.MaskedArray) else array


def plain_values(column: pd.Series, source: Source) -> tuple[NDArray[Any], str]:
    """A column in one of NumPy's types, and its zone if it is times in UTC."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "M":
        column = pd.Series(pd.DatetimeIndex(column))
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        times = from_aware(pd.DatetimeIndex(column), source)
        return times.values, times.zone
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.to_numpy(dtype=object), ""


def plain_dataset(dataset: xr.Dataset, source: Source) -> xr.Dataset:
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
            values, zone = plain_values(pd.Series(getattr(column, "array", column)), source)
            if pd.api.types.is_numeric_dtype(array.dtype):
                values = np.where(pd.isna(values), np.nan, values).astype(float)
        elif array.dtype.kind == "c":
            with suppress(InputError):  # It may be a variable that nobody wants.
                values = real_part(array.values, str(name), source)
        if values is not None:
            attrs = array.attrs | ({LOCAL_ZONE: zone} if zone else {})
            dataset = dataset.assign({name: (array.dims, values, attrs)})
    return dataset
