"""Observations as filters take them: standardized, masked, and cut into windows that run as one batch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from surrogate.dynamics.integrators import Duration
from surrogate.dynamics.scaling import Scaling
from surrogate.statespace.readings import ErrorLaw

SPIKE_REACH = 5.0
"""In standard deviations: past it a reading that may be a spike says nothing of where the state goes."""


@dataclass(frozen=True)
class Row:
    """One time of a batch of series. The axis of length one broadcasts over members."""

    values: Tensor
    """(batch, 1, observed), zero where missing."""
    mask: Tensor
    """(batch, 1, observed), true where observed."""
    gap: Duration = 1.0
    """Reference steps since the row before: a number, or (batch, 1, 1). Zero on a first row."""
    inputs: Tensor | None = None
    """(batch, 1, 2 * input) at the two ends of that interval."""
    details: Tensor | None = None
    """(batch, 1, observed, 3), as ``law`` gives them. Both are None where every error is N(0, R)."""
    law: ErrorLaw | None = None


@dataclass(frozen=True)
class Window:
    """Rows stacked along a leading axis of time."""

    values: Tensor
    mask: Tensor
    gaps: Tensor
    inputs: Tensor | None
    scored: Tensor
    """(time, batch): false on the rows that only warm up, look ahead or pad."""
    positions: Tensor
    """(time, batch): where each row is in the record."""
    details: Tensor | None = None
    law: ErrorLaw | None = None

    def __len__(self) -> int:
        return len(self.values)

    def rows(self) -> list[Row]:
        low, high = (bound.tolist() for bound in self.gaps.flatten(1).aminmax(dim=1))
        return [
            Row(
                self.values[k],
                self.mask[k],
                low[k] if low[k] == high[k] else self.gaps[k],
                None if self.inputs is None else self.inputs[k],
                None if self.details is None else self.details[k],
                self.law,
            )
            for k in range(len(self))
        ]

    @property
    def transitions(self) -> Tensor:
        """(time, batch): the scored rows that follow another."""
        return self.scored & (self.gaps[..., 0, 0] > 0)


@dataclass(frozen=True, eq=False)
class Record:
    """Series one after another. Values stay in the user's units, and may be lazy, until a window is cut."""

    values: Any
    """(time, observed), NaN where missing; only slices of rows are read."""
    gaps: NDArray[np.float64]
    """(time,) reference steps since the row before; zero starts a series. Its length is the record's."""
    inputs: Tensor | None = None
    """(time, input), standardized."""
    scaling: Scaling | None = None
    law: ErrorLaw | None = None
    """None where every error is N(0, R). The next two need one."""
    standard_errors: NDArray[np.float64] | None = None
    """(time, observed) in the user's units, NaN where none is stated."""
    censoring: NDArray[np.int8] | None = None
    """(time, observed): -1 where the value is only known to lie below the number, +1 above it."""
    dependence: Tensor | None = None
    """As ``Blueprint`` has it."""

    @classmethod
    def regular(cls, values: Any) -> "Record":
        """One series at equal steps, already standardized."""
        return cls(values, np.minimum(np.arange(len(values)), 1.0))

    def __len__(self) -> int:
        return len(self.gaps)

    def head(self, rows: int) -> "Record":
        return replace(self, gaps=self.gaps[:rows])

    def part(self, start: int, stop: int) -> "Record":
        """These rows as a record of their own."""
        gaps = self.gaps[start:stop].copy()
        gaps[0] = 0
        arrays = {name: getattr(self, name) for name in ("values", "inputs", "standard_errors", "censoring")}
        return replace(
            self, gaps=gaps, **{name: a[start:stop] for name, a in arrays.items() if a is not None}
        )

    def values_per_row(self) -> float:
        """Observed ones, judged by rows from the start and the middle. Never zero."""
        spans = ((start, min(len(self), start + 100)) for start in (0, len(self) // 2))
        sample = torch.cat([self.read(*span) for span in spans])
        return max(sample.isfinite().sum(1).double().mean().item(), 1e-9)

    def series(self) -> list[tuple[int, int]]:
        """The first row of each series, and the row after its last."""
        starts = np.flatnonzero(self.gaps == 0).tolist()
        return list(zip(starts, [*starts[1:], len(self)], strict=True))

    def read(self, start: int, stop: int) -> Tensor:
        """Standardized rows, float64 on the CPU, with their NaN."""
        block = _block(self.values, start, stop)
        return block if self.scaling is None else self.scaling.wrap(self.scaling.standardize(block))

    def informative(self, start: int, stop: int) -> Tensor:
        """``read`` as filters take it: without the readings that only repeat others of their row."""
        values = self.read(start, stop)
        if self.dependence is None:
            return values
        parts = (self.dependence != 0).to(values)
        return values.masked_fill(parts.any(1) & (values.isnan().to(values) @ parts.T == 0), np.nan)

    def stated_variances(self, start: int, stop: int) -> Tensor:
        """The squares of these rows' standard errors, standardized; NaN without one."""
        values = _block(self.values, start, stop)
        if self.standard_errors is None:
            return values * np.nan
        slope = 1 if self.scaling is None else self.scaling.slope(values)
        return torch.where(values.isnan(), np.nan, _block(self.standard_errors, start, stop) / slope) ** 2

    def sides(self, start: int, stop: int) -> Tensor:
        """The ``censoring`` of these rows."""
        none = np.broadcast_to(0, self.values.shape)
        return _block(none if self.censoring is None else self.censoring, start, stop)

    def details(self, start: int, stop: int) -> Tensor:
        """(row, observed, 3), for a record with a ``law``."""
        assert self.law is not None
        return self.law.details(self.stated_variances(start, stop), self.sides(start, stop))

    def misses(self, start: int, stop: int, predicted: Tensor) -> Tensor:
        """How far these rows' readings lie from the standardized ``predicted`` ones. NaN for what may be a spike."""
        misses = self.without_spikes(start, stop) - predicted
        misses = misses if self.scaling is None else self.scaling.wrap(misses)
        return (
            misses if self.censoring is None else torch.where(self.sides(start, stop) * misses < 0, 0, misses)
        )

    def without_spikes(self, start: int, stop: int) -> Tensor:
        """``read``, with NaN for the values that are far out, if readings may be spikes."""
        values = self.read(start, stop)
        return (
            torch.where(values.abs() > SPIKE_REACH, np.nan, values)
            if self.law and self.law.spikes
            else values
        )

    def within_limits(self, values: Tensor) -> Tensor:
        """Standardized (..., observed) values, with each variable's usual limit in the place of those beyond it."""
        return values if self.censoring is None else values.clamp(*self._limits.to(values))

    @cached_property
    def _limits(self) -> Tensor:
        values, sides = self.read(0, len(self)), self.sides(0, len(self))
        medians = ((torch.where(sides == side, values, np.nan).nanmedian(0).values, side) for side in (-1, 1))
        return torch.stack([median.nan_to_num(side * np.inf) for median, side in medians])

    def interval_inputs(self, rows: Tensor) -> Tensor | None:
        """(..., 2 * input) for the intervals that end at these rows."""
        if self.inputs is None:
            return None
        return torch.cat([self.inputs[(rows - 1).clamp(min=0)], self.inputs[rows]], -1)

    def blocks(self, start: int, stop: int, like: Tensor, length: int = 1000) -> Iterator[list[Row]]:
        """These rows with their own gaps, at most ``length`` at a time, and cut where a series begins."""
        while start < stop:
            end = min(stop, start + max(1, length))
            breaks = np.flatnonzero(self.gaps[start + 1 : end] == 0)
            end = start + 1 + int(breaks[0]) if len(breaks) else end
            rows = self.window([(start, end)], like).rows()
            yield [
                replace(row, gap=gap) for row, gap in zip(rows, self.gaps[start:end].tolist(), strict=True)
            ]
            start = end

    def last_observed(self) -> int:
        """The last row that holds an observation, or -1."""
        rows = reversed(range(len(self)))
        return next((row for row in rows if not _block(self.values, row, row + 1).isnan().all()), -1)

    def window(self, spans: list[tuple[int, int]], like: Tensor) -> Window:
        """The row ranges side by side, all scored. Shorter ones are padded with rows where no time passes."""
        starts, stops = torch.tensor(spans, device="cpu").T
        rows = starts + torch.arange(int((stops - starts).max()), device="cpu")[:, None]
        real, rows = rows < stops, rows.clamp(max=len(self) - 1)
        values = torch.nn.utils.rnn.pad_sequence(
            [self.informative(*span) for span in spans], padding_value=np.nan
        )
        gaps = torch.from_numpy(self.gaps[rows.numpy()]) * real
        gaps[0] = 0
        inputs, details = self.interval_inputs(rows), None
        if self.law is not None:
            details = torch.nn.utils.rnn.pad_sequence([self.details(*span) for span in spans])[:, :, None]
        return Window(
            values.nan_to_num()[:, :, None].to(like),
            ~values.isnan()[:, :, None].to(like.device),
            gaps[..., None, None].to(like),
            None if inputs is None else inputs[:, :, None].to(like),
            real.to(like.device),
            rows.to(like.device),
            None if details is None else details.to(like),
            self.law,
        )


def _block(array: Any, start: int, stop: int) -> Tensor:
    return torch.from_numpy(np.array(np.asarray(array[start:stop]), dtype=np.float64))
