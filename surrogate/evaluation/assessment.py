"""What an evaluation finds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

Results = dict[str, Any]


@dataclass
class Assessment:
    results: Results = field(default_factory=dict)
    """The sections of ``evaluation.json``."""
    notes: list[str] = field(default_factory=list)
    runs: dict[str, xr.DataArray] = field(default_factory=dict)
    """To be drawn side by side, by name: the reference's or the data's trajectory, then the surrogate's."""
    site_errors: dict[str, xr.DataArray] = field(default_factory=dict)
    """On a grid, the RMSE of one-step forecasts by who made them."""
    innovations: Any = None


def plain(value: Any) -> Any:
    """As JSON can hold it: lists for arrays, and null for what is not a finite number."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
