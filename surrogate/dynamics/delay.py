"""Hidden variables as the recent past of the observed ones (Takens' delay coordinates)."""

from typing import Any

import torch
from torch import Tensor

from surrogate.dynamics.base import DataTraits, Dynamics, Frame, Options, Penalty
from surrogate.dynamics.integrators import Duration
from surrogate.dynamics.networks import TanhBranch
from surrogate.dynamics.stencil import zeros
from surrogate.errors import InputError
from surrogate.registry import Count, checked, register


@register("dynamics", "delay")
class Delay(Dynamics):
    """The state is the last ``lags`` values, newest first. A network gives the next, and the rest move down.

    Free hidden variables can be mixed at will, which leaves a likelihood full of ridges; these cannot, and
    need no weights of their own. It is a map, so the rows have to be evenly spaced.

    Args:
        lags: How many values of each variable the state holds.
        layers: The widths of the tanh layers beside the linear autoregression.
    """

    delayed = needs_even_steps = True
    forced: int
    bounds: Tensor
    """(2, observed): the range that the next value is kept in."""

    def __init__(
        self,
        frame: Frame,
        generator: torch.Generator,
        lags: Count | None = None,
        layers: list[Count] | None = None,
    ) -> None:
        super().__init__()
        if frame.grid is not None or frame.size % (lags or 1):
            raise InputError(
                "dynamics=delay is for a few observed series. On a grid, use conv with state.hidden."
            )
        self.forced = frame.size // (lags or 1)
        features = frame.size + 2 * frame.inputs
        self.bias, self.linear = zeros(self.forced, 1), zeros(self.forced, features)
        self.branch = TanhBranch([features, *layers], self.forced, generator) if layers else None
        self.register_buffer("bounds", self.bias.new_tensor([[-1e30], [1e30]]).repeat(1, self.forced))

    @classmethod
    def resolve(cls, given: Options, data: DataTraits) -> dict[str, Any]:
        if not (data.even_steps and data.direct):
            raise InputError(
                "dynamics=delay needs even steps and no state.operator. Use dynamics=dense with state.hidden."
            )
        options = super().resolve({"layers": [12, 12], **given}, data)
        default = 1 + data.hidden // data.observed if data.hidden else max(2, 20 // data.observed)
        return options | {"lags": checked("dynamics.lags", options["lags"] or default, Count)}

    @classmethod
    def hidden_variables(cls, options: Options, data: DataTraits) -> int:
        count = (options["lags"] - 1) * data.observed
        if data.hidden not in (0, count):
            raise InputError(
                f"state.hidden={data.hidden} does not fit {options['lags']} lags of {data.observed} variables. "
                "Drop it."
            )
        return count

    def first_model_error(self, changes: Tensor) -> Tensor:
        return torch.where(torch.arange(len(changes), device=changes.device) < self.forced, changes / 2, 0)

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        return x + gap * self.rate(x, inputs)

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        features = x if inputs is None else torch.cat([x, inputs.expand(*x.shape[:-1], -1)], -1)
        columns = features.reshape(-1, features.shape[-1]).T
        change = torch.addmm(self.bias, self.linear, columns)
        change = change if self.branch is None else change + self.branch(columns)
        newest = x[..., : self.forced] + change.T.reshape(*x.shape[:-1], -1)
        return torch.cat([newest.clamp(self.bounds[0], self.bounds[1]), x[..., : -self.forced]], -1) - x

    def penalties(self) -> list[Penalty]:
        return [Penalty(self.linear), *(self.branch.penalties() if self.branch else [])]

    def confine(self, states: Tensor) -> None:
        """Keep to the range of these states and a little more: off its attractor a network can do anything."""
        low, high = states[:, : self.forced].aminmax(dim=0)
        self.bounds.copy_(torch.stack([low - 0.02 * (high - low), high + 0.02 * (high - low)]))


@register("dynamics", "committee")
class Committee(Dynamics):
    """The mean of several networks of delays, whose errors away from the data partly cancel.

    Args:
        members: How many.
        lags: Those of each ``Delay``, as are the ``layers``.
    """

    delayed = needs_even_steps = True
    forced: int

    def __init__(
        self, frame: Frame, generator: torch.Generator, members: Count, lags: Count, layers: list[Count]
    ) -> None:
        super().__init__()
        self.members = torch.nn.ModuleList(Delay(frame, generator, lags, layers) for _ in range(members))
        self.forced = frame.size // lags

    @classmethod
    def resolve(cls, given: Options, data: DataTraits) -> dict[str, Any]:
        raise InputError("Only the search builds dynamics=committee. Leave dynamics open, or use delay.")

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        return x + gap * self.rate(x, inputs)

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        newest = [member(x, inputs)[..., : self.forced] for member in self.members]
        return torch.cat([sum(newest[1:], newest[0]) / len(newest), x[..., : -self.forced]], -1) - x
