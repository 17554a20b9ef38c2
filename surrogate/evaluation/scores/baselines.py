"""The forecasts to beat: persistence, climatology, and linear models fitted by least squares."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import repeat

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from surrogate.assimilation.kriging.checking import Reference
from surrogate.data.lazy import blocks
from surrogate.dynamics.scaling import Scaling
from surrogate.statespace.record import Record
from surrogate.statespace.spectra import leading_patterns

Array = NDArray[np.float64]
MAX_LAGS = 25
MAX_JOINT = 64
"""Past this many variables, each gets a linear model of its own."""
EXPLAINED, MAX_PATTERNS = 0.95, 30


@dataclass(frozen=True)
class Autoregression:
    """y[k] = A₁ y[k-1] + ... + B u[k], for anomalies about the training mean, within groups of variables."""

    lags: int
    weights: Array
    """(group, regressor, variable of the group)."""
    centre: Array
    forced: bool

    @classmethod
    def fit(
        cls,
        values: Array,
        filled: Array,
        age: NDArray[np.intp],
        lags: int,
        groups: int,
        inputs: Array | None = None,
    ) -> "Autoregression":
        """By least squares. Rows with gaps count only if others are too few.

        Args:
            values: (time, variable), NaN where missing.
            filled: The same with the gaps filled.
            age: (time,) rows since the series began.
            lags: The order.
            groups: Into how many equal, independent groups the variables fall.
            inputs: (time, input) during the step that ends at each row.
        """
        centre = np.nansum(values, 0) / np.maximum(np.isfinite(values).sum(0), 1)
        values, filled = values - centre, filled - centre
        rows = np.flatnonzero(age >= lags)
        before = rows[:, None] - np.arange(1, lags + 1)
        design = _regressors(filled[before], None if inputs is None else inputs[rows], groups)
        whole = np.isfinite(_regressors(values[before], None, groups)).all(-1)
        whole |= whole.sum(1, keepdims=True) < min(len(rows) / 2, 20 * design.shape[-1])
        weights = []
        for target in values[rows].reshape(len(rows), groups, values.shape[1] // groups).T:
            used = (design * (whole & np.isfinite(target))[..., None]).swapaxes(1, 2)
            inverse = np.linalg.pinv(used @ design, 1e-12, hermitian=True)
            weights.append(inverse @ (used @ np.nan_to_num(target)[..., None]))
        return cls(lags, np.concatenate(weights, -1), centre, inputs is not None)

    def forecasts(self, past: Array, inputs: list[Array | None]) -> Iterator[Array]:
        """(origin, variable) at each lead, from the (origin, lag, variable) past, latest first."""
        past = past[:, : self.lags] - self.centre
        for known in inputs:
            design = _regressors(past, known if self.forced else None, len(self.weights))
            latest = (design @ self.weights).swapaxes(0, 1).reshape(len(past), 1, -1).clip(-1e6, 1e6)
            past = np.concatenate([latest, past[:, :-1]], 1)
            yield latest[:, 0] + self.centre


@dataclass(frozen=True)
class PatternRegression:
    """A VAR(1) of the amplitudes of a field's leading EOFs: a linear inverse model. What they miss is dropped."""

    patterns: Array
    """(pattern, variable), orthonormal."""
    centre: Array
    amplitudes: Autoregression
    lags = 1

    @classmethod
    def fit(cls, filled: Array, age: NDArray[np.intp]) -> "PatternRegression":
        """With the patterns that hold ``EXPLAINED`` of the variance, but no more than one for five rows."""
        centre = filled.mean(0)
        patterns = leading_patterns(filled - centre, min(max(len(filled) // 5, 1), MAX_PATTERNS))
        amplitudes = (filled - centre) @ patterns.T
        count = 1 + np.searchsorted(
            np.square(amplitudes).sum(0).cumsum(), EXPLAINED * np.square(filled - centre).sum()
        )
        patterns, amplitudes = patterns[:count], amplitudes[:, :count]
        return cls(patterns, centre, Autoregression.fit(amplitudes, amplitudes, age, 1, 1))

    def forecasts(self, past: Array, inputs: list[Array | None]) -> Iterator[Array]:
        for amplitudes in self.amplitudes.forecasts((past - self.centre) @ self.patterns.T, inputs):
            yield self.centre + amplitudes @ self.patterns


def _regressors(past: Array, inputs: Array | None, groups: int) -> Array:
    rows, lags, size = past.shape
    own = past.reshape(rows, lags, groups, size // groups).transpose(2, 0, 1, 3)
    shared = np.empty((rows, 0)) if inputs is None else inputs
    parts = own.reshape(groups, rows, lags * size // groups), np.broadcast_to(shared, (groups, *shared.shape))
    return np.concatenate(parts, -1)


class Baselines:
    """All of them, fitted to the training rows. Like the surrogate, they see nothing after an origin.

    Args:
        training: The rows that the surrogate was fitted to.
        scaling: Of the observations.
        on_grid: Whether they are fields, which also get a model of their leading patterns.
        reference: The Gaussian process of a field with gaps.

    Attributes:
        mean, variance: (observed,) of the training rows, in the user's units.
        labels: What the report calls each.
    """

    def __init__(
        self, training: Record, scaling: Scaling, on_grid: bool = False, reference: Reference | None = None
    ) -> None:
        self.reference = reference
        self.scaling, size = scaling, len(scaling.scale)
        self.mean, self.variance = _climate(training, scaling)
        self.centre = scaling.standardize(torch.from_numpy(self.mean)).numpy()
        start = max(0, len(training) - min(20_000, max(50, 4_000_000 // size)))
        values = training.read(start, len(training)).numpy()
        index, series = np.arange(len(values)), np.cumsum(training.gaps[start:] == 0)
        age = index - np.searchsorted(series, series)
        filled = self.carried_forward(values, series)
        groups = 1 if size <= MAX_JOINT and len(values) > 2 * size else size
        kind, fit = "VAR" if groups < size else "AR", partial(Autoregression.fit, values, filled, age)
        self.models: dict[str, Autoregression | PatternRegression] = {"linear": fit(1, groups)}
        self.labels = {"persistence": "persistence", "climatology": "climatology"}
        self.labels["linear"] = f"linear {kind}(1)"
        lags = min(MAX_LAGS // size, len(values) // (20 * size), int(age.max()) // 2)
        if lags > 2:
            self.models["autoregression"] = fit(lags, 1)
            self.labels["autoregression"] = f"linear {kind}({lags})"
        if on_grid and filled.std(0).max() > 1e-9:
            self.models["eof"] = model = PatternRegression.fit(filled, age)
            self.labels["eof"] = (
                f"linear VAR(1) of {len(model.patterns)} EOF{'s' * (len(model.patterns) > 1)}"
            )
        if reference:
            self.labels["gaussian_process"] = "Gaussian process"
        if (inputs := training.interval_inputs(torch.from_numpy(start + index))) is not None:
            self.models["linear_with_inputs"] = fit(1, groups, inputs.numpy())
            self.labels["linear_with_inputs"] = f"linear {kind}(1) with inputs"

    def carried_forward(self, values: Array, series: NDArray[np.intp] | None = None) -> Array:
        """Gaps take the latest value of their series, or else the mean."""
        if not np.isnan(values).any():
            return values
        frame = pd.DataFrame(values)
        filled = (frame.ffill() if series is None else frame.groupby(series).ffill()).to_numpy()
        return np.where(np.isnan(filled), self.centre, filled)

    def forecasts(
        self, filled: Array, origins: NDArray[np.intp], inputs: list[Array | None]
    ) -> Iterator[dict[str, Array]]:
        """At each lead, in the user's units, from rows of one standardized series without gaps."""
        lags = max(model.lags for model in self.models.values())
        past = filled[np.maximum(origins[:, None] - np.arange(lags), 0)]
        fixed = {"persistence": self._restore(past[:, 0]), "climatology": self.mean}
        for fitted in zip(*(model.forecasts(past, inputs) for model in self.models.values()), strict=True):
            yield fixed | dict(zip(self.models, map(self._restore, fitted), strict=True))

    def kriged(self, record: Record, origins: NDArray[np.intp], gaps: Array) -> Iterator[dict[str, Array]]:
        """The same of the Gaussian process, if there is one, from rows of the ``record`` over (lead, origin) gaps."""
        if (reference := self.reference) is None:
            yield from repeat({}, len(gaps))
            return
        starts = torch.stack([reference.analysis(record, int(row)) for row in origins])
        for elapsed in torch.from_numpy(gaps.cumsum(0)):
            yield {
                "gaussian_process": self._restore(
                    reference.kriging.process(starts, None, elapsed[:, None]).numpy()
                )
            }

    def _restore(self, values: Array) -> Array:
        return self.scaling.restore(torch.from_numpy(values)).numpy()


def _climate(training: Record, scaling: Scaling) -> tuple[Array, Array]:
    """The mean and variance of each entry, in the user's units."""
    guess = scaling.restore(torch.zeros_like(scaling.scale)).numpy()
    sums = np.zeros((3, len(guess)))
    for rows in blocks(len(training), len(guess)):
        values = torch.tensor(np.asarray(training.values[rows]))
        values = scaling.nearest(values, scaling.offset).numpy() - guess
        sums += [np.isfinite(values).sum(0), np.nansum(values, 0), np.nansum(values**2, 0)]
    mean, square = sums[1:] / np.maximum(sums[0], 1)
    return guess + mean, np.maximum(square - mean**2, 0)
