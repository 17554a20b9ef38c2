"""The record that every reader and twin experiment produces, and that every learner consumes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.layout import Layout

DETAILS: dict[str, Any] = {"censoring": np.int8(0), "standard_errors": np.float64("nan")}
"""The arrays that may say more about each value, with the entry that says nothing."""


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows of observations in the user's units, in time order, one series after another.

    Where rows are absent from the source, empty ones stand in, so that no gap is much longer than the step.
    """

    values: Any
    """(time, layout.size) floats, NaN where missing: a NumPy array, or a lazy one that row slices read."""
    times: NDArray[Any]
    """(time,) as the user knows them: float64, integers, datetime64 or cftime dates."""
    gaps: NDArray[np.float64]
    """(time,) reference steps since the row before. Zero marks the first row of a series."""
    step: float
    """The reference step, in ``time_unit``."""
    layout: Layout
    """``layout.fields`` names the variables, and ``layout.names`` each entry: on a grid, field after field."""
    inputs: NDArray[np.float64] | None = None
    """(time, input) known forcings and seasonal harmonics, without gaps."""
    input_names: tuple[str, ...] = ()
    """One for each column of ``inputs``."""
    series_names: tuple[str, ...] = ()
    """One for each series, where there are several."""
    time_unit: str = ""
    """Such as "day" or "month"; empty where the times are bare numbers."""
    notes: tuple[str, ...] = ()
    """What the reader left out or changed, a sentence each."""
    timed: bool = True
    """False where neither the source nor the user told the step, so that rows were merely counted."""
    censoring: NDArray[np.int8] | None = None
    """(time, layout.size): -1 where the value is only known to lie below the number, +1 above it. None if nowhere."""
    standard_errors: NDArray[np.float64] | None = None
    """(time, layout.size) of each reading, NaN where none is stated. ``obs_error.columns`` moves them here."""
    blank_inputs: NDArray[np.bool_] | None = None
    """(time,): the rows in which the source left an input blank, so that it was filled in. None if there is none."""

    def __len__(self) -> int:
        """The number of rows."""
        return len(self.gaps)


def series_rows(gaps: NDArray[np.float64]) -> list[NDArray[np.intp]]:
    """The row numbers of each series."""
    return np.split(np.arange(len(gaps)), np.flatnonzero(gaps == 0)[1:])


def same_data(one: Observations, other: Observations) -> bool:
    """Whether two records of one layout hold the same readings, gaps and inputs."""
    names = "values", "gaps", "inputs", *DETAILS
    pairs = ((getattr(one, name), getattr(other, name)) for name in names)
    return all(a is b if a is None or b is None else np.array_equal(a, b, equal_nan=True) for a, b in pairs)
