"""A record cut into windows, and the cost of simulating each from a first state of its own."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from surrogate.assimilation.distributed import my_share, total
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.readings import EXCESS, FACTOR, SIDE
from surrogate.statespace.record import Record, Window

BATCH_VALUES = 26_000
"""States in one evaluation of the dynamics: few enough to stay in the processor's cache."""
REACH = 2.0
"""A run is held within so many times the range of the first reconstruction, so that a blow-up has a finite cost."""
SPIKE_FREEDOM = 4.0
"""Of Student's t, which is the law of the misses where readings may be spikes."""


@dataclass(frozen=True, eq=False)
class Readings:
    """Those that are fitted, and those that are held out.

    Args:
        held_out: (row, observed) on the CPU.
        variances: (observed,) of a miss.
        reach: The largest standardized state.
    """

    record: Record
    held_out: Tensor
    variances: Tensor
    reach: float

    def misses(self, model: StateSpaceModel, states: Tensor, window: Window) -> Tensor:
        """Of (time, window, state) states, in standard deviations. Zero where there is no reading."""
        misses, variances = window.values[:, :, 0] - model.observe(states), self.variances.to(states)
        if window.law is not None and window.details is not None:
            details, periods = window.details[:, :, 0], window.law.periods.to(states)
            variances = (details[..., FACTOR] * variances + details[..., EXCESS]).maximum(variances / 100)
            misses = misses - periods * (misses / periods).nan_to_num(0, 0, 0).round().detach()
            misses = torch.where(details[..., SIDE] * misses < 0, 0, misses)
        return misses * (window.mask[:, :, 0] * variances.rsqrt())

    def costs(self, misses: Tensor) -> Tensor:
        """Minus the log-density of each, up to a constant."""
        if self.record.law and self.record.law.spikes:
            return (SPIKE_FREEDOM + 1) / 2 * (misses**2 / SPIKE_FREEDOM).log1p()
        return misses**2 / 2


class Windows:
    """Each holds at most ``length`` rows of one series, and runs one step further, to the start of the next.

    Args:
        shift: The rows by which the cuts are moved.

    Attributes:
        starts: (window,) the first row of each.
        continued: (window,) whether the next one belongs to the same series.
    """

    def __init__(self, model: StateSpaceModel, readings: Readings, length: int, shift: int = 0) -> None:
        self.model, self.readings, self.length = model, readings, length
        spans, continued = list[tuple[int, int]](), []
        for first, stop in readings.record.series():
            cuts = sorted({first, *range(first + shift % length, stop, length), stop})
            spans += zip(cuts, cuts[1:], strict=False)
            continued += [cut < stop for cut in cuts[1:]]
        self.starts, self.stops = torch.tensor(spans, device="cpu").T
        self.continued = torch.tensor(continued, device="cpu")

    def __len__(self) -> int:
        return len(self.starts)

    def batches(self, members: Tensor | None = None) -> list[Tensor]:
        """This process's share of these windows or of all, in groups that are run together."""
        members = torch.arange(len(self), device="cpu") if members is None else members
        mine = members[list(my_share(range(len(members))))]
        count = math.ceil(len(mine) * self.model.size / BATCH_VALUES)
        return list(mine.tensor_split(min(count, len(mine)))) if len(mine) else []

    def run(self, members: Tensor, firsts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From (window, state) ``firsts``: the (time, window, state) runs, their misses, and which are held out.

        The last time is where the next window starts, and has no reading of its own.
        """
        window, held_out = self._window(members)
        states, reach = [firsts], REACH * self.readings.reach
        for k, gap in enumerate(window.gaps[1:, :, 0], 1):
            inputs = None if window.inputs is None else window.inputs[k, :, 0]
            moved = self.model.dynamics(states[-1], inputs, 1.0 if (gap == 1).all() else gap)
            states.append(torch.where(gap > 0, moved.clamp(-reach, reach), states[-1]))
        runs = torch.stack(states)
        return runs, self.readings.misses(self.model, runs, window), held_out

    def cost(self, members: Tensor, firsts: Tensor) -> tuple[Tensor, Tensor]:
        """Of the readings that are fitted; and the (window, state) ends."""
        runs, misses, held_out = self.run(members, firsts)
        return self.readings.costs(misses * ~held_out).sum(), runs[-1]

    @torch.no_grad()
    def trajectory(self, firsts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """On the CPU: the (row, state) runs from all ``firsts``, their (row, observed) misses, and their jumps."""
        states = firsts.new_zeros(len(self.readings.record), self.model.size, device="cpu")
        misses, ends = states.new_zeros(self.readings.held_out.shape), states.new_zeros(firsts.shape)
        for members in self.batches():
            runs, own, _ = self.run(members, firsts[members])
            rows, inside = self._rows(members, len(runs))
            states[rows[inside]], misses[rows[inside]] = runs.cpu()[inside], own.cpu()[inside]
            ends[members] = runs[-1].cpu()
        return total(states), total(misses), (total(ends) - firsts.cpu().roll(-1, 0))[self.continued]

    def minibatches(self, size: int, generator: torch.Generator) -> Iterator[Tensor]:
        """All windows once, in a random order that all processes share."""
        order = torch.randperm(len(self), generator=generator, device="cpu")
        for part in order.tensor_split(math.ceil(len(self) / size)):
            yield part.sort().values

    def _rows(self, members: Tensor, times: int) -> tuple[Tensor, Tensor]:
        """(time, window): the row of the record, and whether it is the window's own."""
        rows = self.starts[members] + torch.arange(times, device="cpu")[:, None]
        return rows.clamp(max=len(self.readings.record) - 1), rows < self.stops[members]

    def _window(self, members: Tensor) -> tuple[Window, Tensor]:
        like, stops = self.model.initial_mean.detach(), (self.stops + self.continued)[members]
        spans = list(zip(self.starts[members].tolist(), stops.tolist(), strict=True))
        window = self.readings.record.window(spans, like)
        rows, inside = self._rows(members, len(window))
        window.mask[~inside] = False
        return window, self.readings.held_out[rows].to(like.device)


def held_out_share(seen: Tensor, seed: int, share: float, most: int) -> Tensor:
    """A random part of the (row, observed) readings."""
    chance = min(share, most / max(int(seen.sum()), 1))
    return seen & torch.from_numpy(np.random.default_rng(seed).random(seen.shape, np.float32) < chance)
