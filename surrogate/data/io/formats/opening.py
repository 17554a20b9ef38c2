"""What opening a source gives, and clear errors from the libraries that open files."""

import importlib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from surrogate.data.io.series import Source
from surrogate.data.io.tables.cells import Rows
from surrogate.errors import InputError


@dataclass
class Groups:
    """The datasets of a NetCDF file, a Zarr store or a DataTree."""

    by_path: Mapping[str, xr.Dataset]


Content = Rows | pd.DataFrame | np.ndarray | dict[str, Any] | xr.Dataset | Groups
"""What a source holds, whatever its format. A dict has arrays by name."""


@contextmanager
def opening(source: Source, kind: str) -> Iterator[None]:
    """Libraries fail on a damaged file with every sort of exception, and warn about what does not matter."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{source} may not be read. Check its permissions.") from None
    except Exception as error:
        raise InputError(
            f"{source} is a truncated or damaged {kind} ({error}). Fetch or save it again."
        ) from None


def import_extra(module: str, extra: str, reason: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{reason}, and reading it needs an extra: pip install 'surrogate[{extra}]'"
        ) from None
