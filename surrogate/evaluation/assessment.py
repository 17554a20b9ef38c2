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
    """One part of an evaluation: its numbers, its remarks, and what its figures need."""

    results: Results = field(default_factory=dict)
    """The sections of ``evaluation.json``."""
    notes: list[str] = field(default_factory=list)
    runs: dict[str, xr.DataArray] = field(default_factory=dict)
    """To be drawn side by side, by name: the reference's or the data's trajectory, then the surrogate's."""
    simulation: dict[str, xr.DataArray] = field(default_factory=dict)
    """Likewise, the observations and the run without noise through their inputs."""
    site_errors: dict[str, xr.DataArray] = field(default_factory=dict)
    """On a grid, the RMSE of one-step forecasts by who made them."""
    innovations: Any = None
    """(row, observed) one-step errors over their predicted standard deviations."""
    portraits: dict[str, xr.DataArray] = field(default_factory=dict)
    """As ``runs``, but long and with the noise on, for the phase portraits of few variables."""
    examples: xr.Dataset | None = None
    """A few forecasts: ``observed``, ``mean``, ``low`` and ``high`` by origin and lead."""
    reconstruction: dict[str, xr.Dataset] = field(default_factory=dict)
    """A stretch of the observations and of the smoother's estimate, by variable."""

    def add(self, other: "Assessment") -> None:
        """Take from ``other`` its notes, and whatever this one lacks."""
        self.results, self.notes = other.results | self.results, self.notes + other.notes
        for name, value in vars(other).items():
            if (own := getattr(self, name)) is None or len(own) == 0:
                setattr(self, name, value)


def plain(value: Any) -> Any:
    """As JSON can hold it: lists for arrays, and null for what is not a finite number."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
