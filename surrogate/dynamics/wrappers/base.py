"""What all dynamics share that hold others."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from surrogate.dynamics.base import DataTraits, Dynamics, Frame, Options, Penalty
from surrogate.dynamics.systems.base import System
from surrogate.errors import InputError
from surrogate.registry import build
from surrogate.usercode import Code


class Wrapper(Dynamics):
    """It answers as its ``base`` does."""

    base: Dynamics
    base_frame: Frame

    def hold(
        self,
        section: Mapping[str, Any],
        frame: Frame,
        system: System | None,
        generator: torch.Generator,
        code: Code = (),
    ) -> None:
        self.base_frame = frame
        self.base = build("dynamics", section, frame=frame, system=system, generator=generator, code=code)
        for name in ("uses_equations", "delayed", "needs_even_steps", "differentiable"):
            setattr(self, name, getattr(self.base, name))

    @classmethod
    def resolve(cls, given: Options, data: DataTraits) -> dict[str, Any]:
        raise InputError("Only the search builds these dynamics. Leave dynamics open, or name a family.")

    def base_inputs(self, inputs: Tensor | None) -> Tensor | None:
        """Of (..., 2 * input) at both ends of an interval: the first few, which the base takes."""
        if inputs is None or not self.base_frame.inputs:
            return None
        return inputs.unflatten(-1, (2, -1))[..., : self.base_frame.inputs].flatten(-2)

    def penalties(self) -> list[Penalty]:
        """Validation has settled which layers are in."""
        return [replace(penalty, gate=False) for penalty in self.base.penalties()]

    def parameter_values(self) -> dict[str, Tensor]:
        return self.base.parameter_values()

    def physical_parameters(self) -> dict[str, nn.Parameter]:
        return self.base.physical_parameters()
