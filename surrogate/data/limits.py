"""The sizes beyond which data are refused, rather than left to exhaust the memory."""

from surrogate.errors import InputError

MAX_ROWS = 50_000_000
MAX_COLUMNS = 20_000_000
MAX_FIELDS = 1_000_000
MAX_TEXT_BYTES = 2**30
MAX_LOADED_BYTES = 2**32
USE_NETCDF = "Save it as NetCDF, Zarr or .npy, which are read piece by piece."


def check_size(source: object, amount: float, limit: int, what: str, remedy: str) -> None:
    if amount > limit:
        raise InputError(f"{source} is too large: {amount:,.0f} {what}, and the limit is {limit:,}. {remedy}")


def check_memory(source: object, size: float, remedy: str = USE_NETCDF) -> None:
    check_size(source, size, MAX_LOADED_BYTES, "bytes", remedy)


def check_shape(source: object, rows: int, columns: int) -> None:
    check_size(source, rows, MAX_ROWS, "times", "Average it over time, or use a part of it.")
    check_size(source, columns, MAX_COLUMNS, "values at each time", "Coarsen it, or choose data.variables.")
