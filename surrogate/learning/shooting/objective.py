"""What shooting minimizes on windows of one length, and what it starts from: a regression on a first reconstruction."""

import copy
import math
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates
from surrogate.dynamics.base import Dynamics
from surrogate.learning.em.mstep import Transitions
from surrogate.learning.prior import WeightPrior
from surrogate.learning.shooting.scales import MIN_SAMPLE_ROWS, SAMPLE_VALUES, Precision, Waves, WeightScales
from surrogate.learning.shooting.windows import Windows

JUMP = 0.4
"""The precision of a jump between windows, over that of a first state. It is all the prior that those have: one of
their own would reward a law that sharpens them."""
SAMPLE_ROWS, AMPLIFIED_VALUES, POWER_ITERATIONS = 32, 2000, 4
FREE_VALUES, FREE_STEPS, FAR_OUT, ADDED_SUBSTEPS = 8000, 500, 10.0, (0, 1, 2, 4)
"""Free runs of so many states and steps have blown up at that many times the data's range."""
EXPLAINS = 0.8
"""Weights that leave less than this share of what a network at rest does are the better start."""


@dataclass(frozen=True, eq=False)
class Objective:
    """The misfit of the windows' runs, the jumps between them, and the priors of the weights.

    Args:
        states: (row, state) on the CPU, the reconstruction so far.
        forcing_power: (field, *wave), the prior variance of a free forcing.
    """

    windows: Windows
    states: Tensor
    precision: Precision
    prior: WeightPrior
    forcing_power: Tensor

    @property
    def dynamics(self) -> Dynamics:
        return self.windows.model.dynamics

    @cached_property
    def waves(self) -> Waves:
        return Waves(self.windows.model.grid)

    @cached_property
    def transitions(self) -> Transitions:
        return Transitions.along(self.states, self.windows.readings.record)

    @cached_property
    def forcing_variance(self) -> Tensor:
        """(field, *wave), of its error."""
        return self.forcing_power / (1 + self.forcing_power * self.precision.of_rate)

    def firsts(self) -> Tensor:
        return self.states[self.windows.starts].to(self.windows.model.initial_mean)

    def of_windows(self, members: Tensor, firsts: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
        """Their cost and their ends, from their (window, state) ``firsts`` and those of the windows after them."""
        misfit, ends = self.windows.cost(members, firsts)
        return misfit + self.of_jumps((ends - following)[self.windows.continued[members]]), ends

    def of_jumps(self, jumps: Tensor) -> Tensor:
        return JUMP * (jumps * self.waves.filtered(jumps, 1 / self.precision.state_variance)).sum() / 2

    def of_forcing(self) -> Tensor:
        if (forcing := self.dynamics.free_forcing()) is None:
            return torch.zeros((), device="cpu")
        return (forcing * self.waves.filtered(forcing, 1 / self.forcing_power)).sum() / 2

    def amplification(self) -> float:
        """Of a first state's squared error by the end of a typical window, in its fastest direction.

        By power iterations, with errors measured against ``Precision.state_variance``.
        """
        windows, std, filtered = self.windows, self.precision.state_variance.sqrt(), self.waves.filtered
        count = min(len(windows), max(AMPLIFIED_VALUES // self.states.shape[1], 2))
        members = torch.linspace(0, len(windows) - 1, count, device="cpu").long()
        firsts, generator = self.firsts()[members], torch.Generator(device="cpu").manual_seed(0)
        error = torch.randn(firsts.shape, generator=generator, device="cpu").to(firsts)
        with torch.no_grad():
            ends = windows.run(members, firsts)[0][-1]
        for _ in range(POWER_ITERATIONS):
            error = (error / error.square().mean(1, keepdim=True).sqrt().clamp(min=1e-30)).requires_grad_()
            moved = windows.run(members, firsts + filtered(error, std) / 10)[0][-1]
            squares = filtered(10 * (moved - ends), 1 / std).square().mean(1)
            [error] = torch.autograd.grad(squares.sum(), error)
        return float(squares.detach().nan_to_num(math.inf).median())

    def rate_errors(self, rows: Tensor, doubt: float = 0.0) -> Tensor:
        """(row, state): the changes of ``states`` that end at these rows, less the flow rate halfway through each.

        That state gets so many of its standard errors at random. Kriging leaves out the short waves, so a law that is
        fitted to it alone could do anything to them.
        """
        like = self.windows.model.initial_mean
        before, inputs, gap = (
            None if part is None else part.to(like) for part in self.transitions.starts(rows)
        )
        assert before is not None and gap is not None
        after = self.transitions.after[rows].to(like)
        middle = (before + after) / 2
        if doubt:
            generator = torch.Generator(device="cpu").manual_seed(int(rows[0]))
            white = torch.randn(middle.shape, generator=generator, device="cpu").to(middle)
            middle = middle + doubt * self.waves.filtered(white, self.precision.state_variance.sqrt())
        return ((after - before) / gap - self.dynamics.rate(middle, inputs))[:, 0]

    def of_changes(self, rows: Tensor, doubt: float = 0.0) -> Tensor:
        """The cost of those errors, at a weight that gives all rows together the precision of the windows."""
        errors, of_rate = self.rate_errors(rows, doubt), self.precision.of_rate.flatten()
        squares = errors.unflatten(1, (len(of_rate), -1)).square().sum((0, 2))
        return squares @ of_rate.to(squares) / self.precision.rows / 2

    def sample(self, count: int = SAMPLE_ROWS) -> tuple[Tensor, Tensor | None]:
        """(row, state) states from all over the record, and the inputs of the intervals that they start."""
        like, rows = self.windows.model.initial_mean, self._spread_rows(count)
        states, inputs, _ = self.transitions.starts(rows)
        return states[:, 0].to(like), None if inputs is None else inputs[:, 0].to(like)

    @torch.no_grad()
    def scale_weights(self) -> None:
        """A network starts at rest, unless its own weights explain the changes better, as those trained before do."""
        rows, given = self._spread_rows(SAMPLE_ROWS), copy.deepcopy(self.dynamics.state_dict())
        before = float(self.of_changes(rows))
        self.dynamics.scale_to(*self.sample(), restart=True)
        if before < EXPLAINS * float(self.of_changes(rows)):
            self.dynamics.load_state_dict(given)
            self.dynamics.scale_to(*self.sample(), restart=False)

    @torch.no_grad()
    def steady_steps(self) -> None:
        """Add substeps if free runs need them: the fastest currents are rarer than any window has shown."""
        starts, inputs = self.sample(math.ceil(FREE_VALUES / self.states.shape[1]))
        starts, inputs = (
            starts[:: math.ceil(len(starts) * starts.shape[1] / FREE_VALUES / 2)],
            None if inputs is None else inputs[0],
        )

        def holds() -> bool:
            x, reach = starts, FAR_OUT * self.windows.readings.reach
            return all(bool((x := self.dynamics(x, inputs)).abs().max() < reach) for _ in range(FREE_STEPS))

        if not any(self.dynamics.add_substeps(count) and holds() for count in ADDED_SUBSTEPS):
            self.dynamics.add_substeps(0)

    def weight_scales(self) -> WeightScales:
        states, inputs = self.sample(math.ceil(SAMPLE_VALUES / self.states.shape[1]))
        of_rate = self.precision.of_rate.flatten().repeat_interleave(
            states.shape[1] // len(self.forcing_power)
        )
        followed = partial(self.waves.filtered, gains=self.forcing_variance * self.precision.of_rate)
        return WeightScales(self.dynamics, states, inputs, of_rate, self.prior.precision, followed)

    @torch.no_grad()
    def shrink_forcing(self) -> Tensor:
        """Keep the waves of the free forcing that are larger than chance would make any. Returns its next prior."""
        forcing, precision = self.dynamics.free_forcing(), self.precision
        assert forcing is not None
        power = self.waves.power(forcing.double().cpu())
        error = 1 / precision.of_rate + 12 * precision.state_variance / precision.length**2 / len(
            self.windows
        )
        clear = power > 2 * math.log(len(forcing) + 1) * error
        forcing.copy_(self.waves.filtered(forcing, clear))
        return torch.where(clear, power, self.forcing_variance / 100).clamp(min=1e-14)

    def _spread_rows(self, count: int) -> Tensor:
        rows = self.transitions.rows
        return rows[
            torch.linspace(0, len(rows) - 1, min(max(count, MIN_SAMPLE_ROWS), len(rows)), device="cpu").long()
        ]

    @cached_property
    def weights(self) -> Coordinates:
        return Coordinates(self.dynamics)
