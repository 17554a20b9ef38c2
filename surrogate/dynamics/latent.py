"""Free hidden states that the inputs drive: the neural state-space model of system identification."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn

from surrogate.dynamics.base import DataTraits, Dynamics, Frame, Options
from surrogate.dynamics.integrators import Duration
from surrogate.dynamics.stencil import zeros
from surrogate.errors import InputError
from surrogate.registry import Count, Natural, register

Activation = Literal["tanh", "ramp"]
ACTIVATIONS: dict[Activation, Callable[[Tensor], Tensor]] = {
    "tanh": torch.tanh,
    "ramp": lambda z: (z + (z * z + 0.05).sqrt()) / 2,  # A ReLU with a rounded corner.
}


class Member(nn.Module):
    """(outputs, change of the state) = linear · z + outer · activation(inner · z), with z = (state, inputs, 1)."""

    def __init__(self, outputs: int, inputs: int, order: int, units: int, activation: Activation) -> None:
        super().__init__()
        self.order, self.activation = order, activation
        self.linear = zeros(outputs + order, order + inputs + 1)
        self.inner = zeros(units, order + inputs + 1) if units else None
        self.outer = zeros(outputs + order, units) if units else None

    def forward(self, state: Tensor, inputs: Tensor) -> Tensor:
        z = torch.cat([state, inputs, torch.ones_like(state[..., :1])], -1)
        if self.inner is None or self.outer is None:
            return z @ self.linear.T
        return z @ self.linear.T + ACTIVATIONS[self.activation](z @ self.inner.T) @ self.outer.T


@register("dynamics", "latent")
class Latent(Dynamics):
    """The observed variables are the mean output of a few networks, plus an autoregressive disturbance.

    The state is the observed variables, the hidden state of each network, and then that of the disturbance. The
    hidden states run one row ahead, so that an input can act on the readings of its own row.

    Args:
        members: The order, the number of units and the activation of each network.
        disturbance: The size of the disturbance's state.
        limits: For each observed variable, the lowest and highest standardized output, where a sensor saturates.
    """

    needs_even_steps = True
    transition: Tensor
    """(disturbance, disturbance)."""
    readout: Tensor
    """(observed, disturbance)."""
    limits: Tensor | None

    def __init__(
        self,
        frame: Frame,
        members: list[tuple[Count, Natural, Activation]],
        disturbance: Natural = 0,
        limits: list[tuple[float, float]] | None = None,
    ) -> None:
        super().__init__()
        orders = [order for order, _, _ in members]
        observed = frame.size - sum(orders) - disturbance
        self.sizes = [observed, *orders, disturbance]
        self.members = nn.ModuleList(Member(observed, frame.inputs, *member) for member in members)
        self.register_buffer("transition", zeros(disturbance, disturbance).detach())
        self.register_buffer("readout", zeros(observed, disturbance).detach())
        self.register_buffer(
            "limits", self.readout.new_tensor(limits).T if limits else None, persistent=False
        )

    @classmethod
    def resolve(cls, given: Options, data: DataTraits) -> dict[str, Any]:
        raise InputError("Only the search builds dynamics=latent. Leave dynamics open, and name data.inputs.")

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        if inputs is None:
            raise InputError("This model was trained with known inputs. Pass them as inputs=...")
        observed, *states, disturbance = x.split(self.sizes, -1)
        ahead, count = inputs.chunk(2, -1)[1].expand(*x.shape[:-1], -1), observed.shape[-1]
        results = [member(state, ahead) for member, state in zip(self.members, states, strict=True)]
        outputs = [result[..., :count] for result in results]
        if self.limits is not None:
            outputs = [output.clamp(self.limits[0], self.limits[1]) for output in outputs]
        mean = sum(outputs[1:], outputs[0]) / len(outputs)
        moved = [state + result[..., count:] for state, result in zip(states, results, strict=True)]
        if not self.sizes[-1]:
            return torch.cat([mean, *moved], -1)
        return torch.cat([mean + disturbance @ self.readout.T, *moved, disturbance @ self.transition.T], -1)

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        return self(x, inputs) - x
