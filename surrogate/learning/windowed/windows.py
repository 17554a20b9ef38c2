"""Learning window by window, for parameters that change in time (Yang & Mémin 2019, section 8c)."""

from abc import abstractmethod
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from surrogate.assimilation.estep import EStep, Posterior
from surrogate.errors import InputError
from surrogate.learning.learner import Learner, Progress
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record


@dataclass(frozen=True)
class Span:
    """Rows ``start:stop`` are fitted. The result stands for ``start:until``, where the next window begins."""

    start: int
    until: int
    stop: int


@dataclass(frozen=True)
class Schedule:
    """``loops`` iterations for each span, and no more than ``iterations`` in all."""

    spans: list[Span]
    loops: int
    iterations: int


def spans_of(record: Record, length: int | None, shift: int | None) -> list[Span]:
    """Windows within each series. The last one takes the rows that would not fill another."""
    if length and shift and shift > length:
        raise InputError(f"method.shift={shift} would skip rows. It can be at most method.length, {length}.")
    spans = []
    for begin, end in record.series():
        starts = range(begin, max(end - (length or 2), begin) + 1, shift or length or end)
        spans += [Span(start, until, start + length if length else end) for start, until in pairwise(starts)]
        spans.append(Span(starts[-1], end, end))
    return spans


@dataclass
class WindowProgress(Progress):
    """Which window is being fitted, and what the windows so far have found."""

    window: int = 0
    loops: int = 0
    """Iterations done in this window."""
    ensemble: Tensor | None = None
    """(1, member, state) at the window's first row, or what ``leave_series`` kept. None at first."""
    moments: Tensor | None = None
    """(2, time, state): the mean and variance of each row, from the window that stands for it."""
    estimates: dict[str, Tensor] = field(default_factory=dict)
    """(window, ...) of each physical parameter."""


class Windowed(Learner):
    """Parameters are constant within a window, and each window starts from those of the one before."""

    progress: WindowProgress

    def __init__(self, model: StateSpaceModel, estep: EStep, seed: int, schedule: Schedule) -> None:
        super().__init__(model, estep, seed, min(schedule.iterations, schedule.loops * len(schedule.spans)))
        if model.walks():
            raise InputError(
                "method=windowed lets parameters change from window to window. Drop dynamics.walk."
            )
        if len(schedule.spans) > 1 and model.initial_mean.requires_grad:
            raise InputError(
                "Only the first window holds the first state. Drop state.initial, or use method=em."
            )
        self.loops, self.spans, self.progress = schedule.loops, schedule.spans, WindowProgress()

    @abstractmethod
    def improve(self, record: Record, generator: torch.Generator) -> tuple[Tensor, Tensor, float]:
        """One iteration on a window. Gives the states' mean and variance, and the log-likelihood."""

    @abstractmethod
    def hand_over(self, record: Record, generator: torch.Generator) -> Tensor:
        """The forecast ensemble for the last of these rows, which begin with the present window's."""

    @abstractmethod
    def leave_series(self) -> Tensor | None:
        """In place of ``hand_over`` where the next window begins another series, whose state is unrelated."""

    @torch.no_grad()
    def iterate(self) -> dict[str, float]:
        progress, record = self.progress, self.estep.record
        generator, span = self.generator(progress.iteration), self.spans[progress.window]
        if progress.loops >= self.loops and span is not self.spans[-1]:
            if record.gaps[span.until]:
                progress.ensemble = self.hand_over(record.part(span.start, span.until + 1), generator)
            else:
                progress.ensemble = self.leave_series()
            progress.window, progress.loops = progress.window + 1, 0
            span = self.spans[progress.window]
        part = record.part(span.start, span.stop)
        mean, variance, log_likelihood = self.improve(part, generator)
        progress.loops += 1
        progress.converged = progress.loops >= self.loops and span is self.spans[-1]
        self._note(span, torch.stack([mean, variance]))
        observations = max(1, int(part.read(0, len(part)).isfinite().sum()))
        return {"log_likelihood": log_likelihood / observations, "window": progress.window}

    def reconstruct(self, record: Record) -> Posterior:
        """Each training row from its own window. All else is under the last window's parameters."""
        posterior = super().reconstruct(record)
        if self.progress.moments is not None:
            rows = self.spans[self.progress.window].until
            posterior.mean[:rows], posterior.variance[:rows] = self.progress.moments[:, :rows]
        return posterior

    def results(self) -> dict[str, Any]:
        spans, estimates = self.spans[: self.progress.window + 1], self.progress.estimates
        windows = [
            {"rows": [span.start, span.stop], "parameters": {k: v[i].tolist() for k, v in estimates.items()}}
            for i, span in enumerate(spans)
        ]
        return {"windows_left": len(self.spans) - len(spans), "windows": windows}

    def _note(self, span: Span, moments: Tensor) -> None:
        progress = self.progress
        if progress.moments is None:
            progress.moments = moments.new_zeros(2, len(self.estep.record), self.model.size)
        progress.moments[:, span.start : span.until] = moments[:, : span.until - span.start]
        for name, value in self.model.dynamics.parameter_values().items():
            blank = value.new_zeros(len(self.spans), *value.shape)
            progress.estimates.setdefault(name, blank)[progress.window] = value
