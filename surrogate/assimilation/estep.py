"""The E-step: a smoother run over a whole record, in batches of segments."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from surrogate.assimilation.distributed import from_all, my_share, total
from surrogate.assimilation.filters.base import Filter
from surrogate.assimilation.segments import Segment, cut, evened, fastest_stride, window_of
from surrogate.assimilation.smoothers.base import Request, Smoothed, Smoother
from surrogate.assimilation.spill import long_zeros, release
from surrogate.errors import DivergenceError
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record, Window

BATCH_BYTES, SEGMENT_BYTES = 200e6, 1e9
"""What a batch of several segments may keep in memory, and what a single segment may."""
TRIAL_ROWS = 10_000
"""The overlap that a much longer record needs is first sought on so many rows."""
STATES = "mean", "variance", "filter_mean"
"""What both a ``Posterior`` and a ``Smoothed`` hold of the state at each row."""


@dataclass
class End:
    """The filter at the last row of a record that holds an observation, where forecasts start. On the CPU."""

    row: int
    ensemble: Tensor
    """(member, state)."""
    directions: Tensor | None = None
    """(direction, weight) perturbations of the weights, if their effect is known."""
    shifts: Tensor | None = None
    """(direction, state), that effect on the ensemble."""


@dataclass
class Posterior:
    """The states of a record given its observations, and the statistics that an M-step needs."""

    mean: Tensor
    """(time, state), as are ``variance`` and ``filter_mean``."""
    variance: Tensor
    filter_mean: Tensor
    log_likelihoods: Tensor
    """(time,) float64, of each row of standardized observations given those before."""
    observations: int = 0
    transitions: int = 0
    model_scatter: Tensor | None = None
    obs_scatter: Tensor | None = None
    initial_covariances: list[Tensor] = field(default_factory=list)
    """One for each series, where the initial covariance is learned."""
    pairs: tuple[Tensor, Tensor] | None = None
    """(time, member, state) posterior ensembles before and after the transition into each row."""
    seams: Tensor | None = None
    """At each seam, how far its two segments disagree, in posterior standard deviations."""
    parameters: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict)
    """The (time, ...) mean and spread, in the user's units, of parameters that were put into the state."""
    end: End | None = None
    """Of a pass for the user, if its smoother gives one."""

    @property
    def log_likelihood(self) -> float:
        return float(self.log_likelihoods.sum())


class EStep:
    """Segments start from the ensembles that the pass before left there, so repeated passes close seams.

    Several processes share the segments out, and each ends with the whole posterior.

    Args:
        record: The observations.
        filter: Carries the ensemble forwards through each segment.
        smoother: Conditions its states on later rows.
        overlap: The rows that a segment gets to warm up, and again to look ahead.
        stride: The rows between the starts of segments. None chooses the fastest.
    """

    def __init__(
        self, record: Record, filter: Filter, smoother: Smoother, overlap: int = 24, stride: int | None = None
    ) -> None:
        self.record, self.filter, self.smoother = record, filter, smoother
        self.overlap, self.stride = max(overlap, smoother.warm_up), stride
        self.starts: dict[int, Tensor] = {}
        self.worst_seam = 0.0
        """Of the last pass with this overlap."""
        self.guess: Callable[[Record, int], tuple[Tensor, Tensor] | None] | None = None
        """For a row of a record, a (state,) mean and spread to start from in place of the climate's."""

    def on(self, record: Record, starts: dict[int, Tensor]) -> "EStep":
        """A copy for another record, with the (member, state) ensembles that segments start from, by row."""
        other = copy.copy(self)
        other.record, other.starts = record, starts
        return other

    def run(
        self,
        model: StateSpaceModel,
        generator: torch.Generator,
        members: int = 0,
        visit: Callable[[Window, Smoothed], Any] | None = None,
        spreads: bool = False,
    ) -> Posterior:
        """One pass.

        Args:
            members: The size of the posterior ensembles in ``Posterior.pairs``; zero for none.
            visit: Sees each batch before it is dropped.
            spreads: Whether the variances are for the user, and so worth more work where they are simulated.
        """
        like = model.initial_mean.detach()
        mean, variance, filtered = (long_zeros(len(self.record), model.size, like) for _ in range(3))
        posterior = Posterior(mean, variance, filtered, like.new_zeros(len(self.record), dtype=torch.float64))
        stride = self.stride_for(model)
        found, request = _Findings(), Request(members, stride, spreads)
        last = self.record.last_observed() if spreads else -1
        try:
            for segments, window, ensemble in self._batches(model, generator):
                holder = next((b for b, s in enumerate(segments) if s.first <= last < s.last), None)
                request = replace(request, end=None if holder is None else last - segments[holder].start)
                with torch.no_grad():
                    smoothed = self.smoother.smooth(model, self.filter, window, ensemble, generator, request)
                if smoothed.end is not None:
                    found.end = End(last, smoothed.end[holder].to("cpu", copy=True))
                if not (smoothed.mean.isfinite().all() and smoothed.variance.isfinite().all()):
                    raise DivergenceError("The smoothed state is no longer finite.")
                if visit is not None:
                    visit(window, smoothed)
                _place(posterior, window, smoothed)
                found.note(segments, window, smoothed, stride)
                del smoothed  # Its tape is as large as that of the next batch.
        except DivergenceError as error:
            found.failure = str(error)  # Raised below, in all processes alike.
        self.starts = _combine(posterior, from_all(found))
        self.worst_seam = 0.0 if posterior.seams is None else posterior.seams.max().item()
        return posterior

    def run_seamless(
        self, model: StateSpaceModel, generator: torch.Generator, tolerance: float = 0.3
    ) -> Posterior:
        """A pass whose overlap is doubled until no seam shows, or until each series is one segment."""
        if len(self.record) > 5 * TRIAL_ROWS:
            # Cheaper than repeating whole passes. Stricter too, since the worst of many seams is worse.
            trial = self.on(self.record.head(TRIAL_ROWS), {})
            trial.run_seamless(model, generator, tolerance / 3)
            if trial.overlap > self.overlap:
                self.overlap, self.starts, self.worst_seam = trial.overlap, {}, 0.0
        # Two draws of a random filter differ by their sampling error, however long the overlap.
        tolerance = tolerance if self.filter.deterministic else 1.5
        if self.worst_seam > tolerance:
            self.widen(model)
        while True:
            posterior = self.run(model, generator, spreads=True)
            if self.worst_seam <= tolerance or not self.widen(model):
                return posterior

    def widen(self, model: StateSpaceModel) -> bool:
        """Double the overlap, unless the stride was chosen by hand or a segment would outgrow the memory."""
        if self.stride is not None or 10 * self.overlap * self.bytes_per_row(model) > SEGMENT_BYTES:
            return False
        self.overlap, self.starts, self.worst_seam = 2 * self.overlap, {}, 0.0
        return True

    def log_likelihoods(self, model: StateSpaceModel, generator: torch.Generator) -> Iterator[Tensor]:
        """The filter's log-likelihood for each batch of this process; differentiable. Warm starts stay."""
        for _, window, ensemble in self._batches(model, generator):
            cycles = self.filter.run(model, window.rows(), ensemble, generator)
            yield (torch.stack([cycle.log_likelihood for cycle in cycles]).double() * window.scored).sum()

    def state_dict(self) -> dict[str, Any]:
        return {"overlap": self.overlap, "starts": dict(self.starts), "worst_seam": self.worst_seam}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.overlap, self.starts = state["overlap"], dict(state["starts"])
        self.worst_seam = state.get("worst_seam", 0.0)

    def stride_for(self, model: StateSpaceModel) -> int:
        row_bytes = self.bytes_per_row(model)
        fitting = int(SEGMENT_BYTES / row_bytes) - 2 * self.overlap
        fastest = fastest_stride(len(self.record), model.size, self.overlap, BATCH_BYTES / row_bytes)
        return self.stride or evened(min(fastest, max(fitting, 2 * self.overlap)), self.record, self.overlap)

    def bytes_per_row(self, model: StateSpaceModel) -> int:
        return self.filter.values_kept(model.size) * model.initial_mean.element_size()

    def _batches(
        self, model: StateSpaceModel, generator: torch.Generator
    ) -> Iterator[tuple[list[Segment], Window, Tensor]]:
        like = model.initial_mean.detach()
        segments = cut(self.record, self.stride_for(model), self.overlap)
        longest = max(segment.stop - segment.start for segment in segments)
        mine = list(my_share(segments))
        rounds = math.ceil(len(mine) * longest * self.bytes_per_row(model) / BATCH_BYTES)
        count = max(1, math.ceil(len(mine) / max(rounds, 1)))
        for i in range(0, len(mine), count):
            batch = mine[i : i + count]
            cold = self.filter.start(model, len(batch), generator)
            ensemble = torch.stack(
                [self._start(model, s.start, cold[b]).to(like) for b, s in enumerate(batch)]
            )
            yield batch, window_of(self.record, batch, like), ensemble

    def _start(self, model: StateSpaceModel, row: int, cold: Tensor) -> Tensor:
        if row in self.starts:
            return self.starts[row]
        if self.guess is None or (guess := self.guess(self.record, row)) is None:
            return cold
        mean, spread = (part.to(cold) for part in guess)
        return mean + spread * (cold - model.initial_mean) / model.initial_error.variances().sqrt()


@dataclass
class _Findings:
    """What one process learns from its segments, besides the states."""

    sums: list[dict[str, Any]] = field(default_factory=list)
    initial_covariances: list[Tensor] = field(default_factory=list)
    starts: dict[int, Tensor] = field(default_factory=dict)
    edges: list[Tensor] = field(default_factory=list)
    """The mean and variance that each segment gives to the rows at its seams."""
    pair_shape: tuple[int, ...] | None = None
    end: End | None = None
    failure: str | None = None

    def note(self, segments: list[Segment], window: Window, smoothed: Smoothed, stride: int) -> None:
        scatters = {"model_scatter": smoothed.model_scatter, "obs_scatter": smoothed.obs_scatter}
        sums = {name: scatter.sum(0) for name, scatter in scatters.items() if scatter is not None}
        observations, transitions = int(window.mask[window.scored].sum()), int(window.transitions.sum())
        self.sums.append(sums | {"observations": observations, "transitions": transitions})
        self.pair_shape = smoothed.pairs and tuple(smoothed.pairs[0].shape[2:])
        for b, segment in enumerate(segments):
            hands_over = segment.last < segment.stop
            if hands_over and smoothed.handover is not None:
                self.starts[segment.start + stride] = smoothed.handover[b].clone()
            if not segment.continues and smoothed.initial_covariance is not None:
                self.initial_covariances.append(smoothed.initial_covariance[b].clone())
            for row in [segment.first] * segment.continues + [segment.last] * hands_over:
                k = row - segment.start
                self.edges.append(torch.stack([smoothed.mean[k, b], smoothed.variance[k, b]]))


def _place(posterior: Posterior, window: Window, smoothed: Smoothed) -> None:
    """Copy the scored rows of a batch to their places in the record."""
    rows = window.positions[window.scored]
    for name in STATES:
        getattr(posterior, name)[rows] = getattr(smoothed, name)[window.scored]
    posterior.log_likelihoods[rows] = smoothed.log_likelihood[window.scored].double()
    if smoothed.pairs is not None:
        for whole, part in zip(_pairs(posterior, smoothed.pairs[0].shape[2:]), smoothed.pairs, strict=True):
            whole[rows] = part[window.scored]
    release()


def _pairs(posterior: Posterior, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    if posterior.pairs is None:
        before, after = posterior.mean.new_zeros(2, len(posterior.mean), *shape)
        posterior.pairs = before, after
    return posterior.pairs


def _combine(posterior: Posterior, everyone: list[_Findings]) -> dict[int, Tensor]:
    """Complete the posterior from the findings of all processes, and return the starts of the next pass."""
    for found in everyone:
        if found.failure:
            raise DivergenceError(found.failure)
        posterior.end = found.end or posterior.end
    like, edges = posterior.mean, [edge for found in everyone for edge in found.edges]
    for name in (*STATES, "log_likelihoods"):
        setattr(posterior, name, total(getattr(posterior, name)))
    if shape := everyone[-1].pair_shape:
        before, after = _pairs(posterior, shape)
        posterior.pairs = total(before), total(after)
    sums = [part for found in everyone for part in found.sums]
    for name, first in sums[0].items():
        parts = (part[name].to(like.device) if torch.is_tensor(first) else part[name] for part in sums)
        setattr(posterior, name, sum(parts))
    posterior.initial_covariances = [c.to(like) for found in everyone for c in found.initial_covariances]
    if edges:  # In the order of the record, so the two sides of a seam follow each other.
        sides = torch.stack([moments.to(like) for moments in edges]).unflatten(0, (-1, 2))
        mean, spread = sides[:, :, 0], sides[:, :, 1].sqrt()
        squares = mean.diff(dim=1) ** 2 + spread.diff(dim=1) ** 2
        variance = (spread**2).mean(1, keepdim=True) + torch.finfo(like.dtype).tiny
        posterior.seams = (squares / variance).mean((1, 2)).sqrt()
    return {row: start for found in everyone for row, start in found.starts.items()}
