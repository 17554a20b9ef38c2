"""Dynamics of some columns, which others follow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from surrogate.dynamics.base import Frame
from surrogate.dynamics.integrators import Duration
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.terms import Expansion
from surrogate.dynamics.wrappers.base import Wrapper
from surrogate.registry import Natural, register


@register("dynamics", "dependent")
class Dependent(Wrapper):
    """Each entry moves by mixing · the base's change, and is drawn to mixing · x[modelled] + constants.

    That keeps rounding from adding up. Entries that stand ``still`` are drawn nowhere.

    Args:
        base: The section of the dynamics of the ``modelled`` entries.
    """

    modelled: Tensor

    def __init__(
        self, frame: Frame, generator: torch.Generator, base: Mapping[str, Any], modelled: list[Natural]
    ) -> None:
        super().__init__()
        self.hold(base, frame.part(modelled, frame.inputs), None, generator)
        self.register_buffer("modelled", torch.tensor(modelled, device="cpu"), persistent=False)
        self.mixing = nn.Buffer(frame.scaling.scale.new_zeros(frame.size, len(modelled)))
        self.constants, self.still = (nn.Buffer(torch.zeros_like(frame.scaling.scale)) for _ in range(2))

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        own = x.index_select(-1, self.modelled)
        drift = (own @ self.mixing.T + self.constants - x) * (1 - self.still)
        return x + (self.base(own, inputs, gap) - own) @ self.mixing.T + drift * (gap / (1 + gap))

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        return self.base.rate(x.index_select(-1, self.modelled), inputs) @ self.mixing.T

    def terms(self, fields: tuple[str, ...], scaling: Scaling, interval: float) -> Expansion:
        own = self.base_frame
        found = self.base.terms(own.names[: own.size], own.scaling, interval)
        if not (found.coefficients and found.is_whole):
            return found
        mixing = self.mixing.double().cpu() * scaling.scale[:, None] / own.scaling.scale
        sides = (f"d{scaling.label(i, name)}/dt" for i, name in enumerate(fields))
        rows = mixing @ torch.stack([*found.coefficients.values()])
        return replace(found, coefficients=dict(zip(sides, rows, strict=True)))
