"""Dynamics of a field's anomalies from its season and its trend."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from surrogate.dynamics.base import Frame
from surrogate.dynamics.integrators import Duration
from surrogate.dynamics.systems.base import System
from surrogate.dynamics.wrappers.base import Wrapper
from surrogate.errors import InputError
from surrogate.registry import Count, Positive, register
from surrogate.usercode import Code


@register("dynamics", "anomalies")
class Anomalies(Wrapper):
    """The base steps ``gain`` · (x - u · background), where u is the last so many ``features`` of the inputs."""

    def __init__(
        self,
        frame: Frame,
        system: System | None,
        generator: torch.Generator,
        base: Mapping[str, Any],
        features: Count,
        gain: Positive,
        code: Code = (),
    ) -> None:
        super().__init__()
        own = frame.part(range(frame.size), frame.inputs - features)
        self.hold(
            base,
            replace(own, scaling=replace(own.scaling, scale=own.scaling.scale / gain)),
            system,
            generator,
            code,
        )
        self.gain, self.background = gain, nn.Buffer(frame.scaling.scale.new_zeros(features, frame.size))

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        before, after, gain = *self._levels(inputs), x.new_tensor(self.gain)
        return self.base(gain * (x - before), self.base_inputs(inputs), gap) / gain + after

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        before, after = self._levels(inputs)
        return self.base.rate(self.gain * (x - before), self.base_inputs(inputs)) / self.gain + after - before

    def in_real_numbers(self) -> Wrapper:
        real = copy.deepcopy(self)
        real.base = self.base.in_real_numbers()
        return real

    def _levels(self, inputs: Tensor | None) -> list[Tensor]:
        if inputs is None:
            raise InputError("This model has a season or a trend. Pass them as inputs=...")
        return [end[..., self.base_frame.inputs :] @ self.background for end in inputs.chunk(2, -1)]
