"""``dynamics=network``: the user's own network, as they wrote it, with weights in units that can be trained."""

import copy
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from surrogate.dynamics.base import Frame, Options
from surrogate.dynamics.integrators import Duration, in_parts
from surrogate.dynamics.parameters import Estimate, Names, Values, chosen, substituted
from surrogate.dynamics.physics import Physics, typical_states
from surrogate.dynamics.systems.base import System
from surrogate.dynamics.systems.custom import Custom
from surrogate.errors import InputError
from surrogate.registry import Count, register

LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
LARGE = 1000
"""With more weights in such layers, a module is trained as a network. EM has no information matrix for so many."""
OUTPUT_GAIN = 0.3
"""The standardized flow rate that a unit of the last layer's output makes."""


def is_network(system: System | None, learn: Names) -> bool:
    if not isinstance(system, Custom):
        return False
    learned = {id(p) for p in chosen("dynamics.learn", learn, system.physical_parameters()).values()}
    layers = (module for module in system.own.modules() if isinstance(module, LAYERS))
    return sum(layer.weight.numel() for layer in layers if id(layer.weight) in learned) > LARGE


@register("dynamics", "network")
class OwnNetwork(Physics):
    """The module still takes and gives the data's units, so it may hold physics beside its layers.

    Each linear or convolutional layer is trained as if its inputs were standardized (Mishkin and Matas 2016): its
    weights count in the inverse of their spread, and its bias makes up for their mean. It runs in single precision if
    it can. The arguments are those of ``Physics``.
    """

    def __init__(
        self,
        frame: Frame,
        system: System | None,
        learn: Names = True,
        guess: Values | None = None,
        positive: Names = None,
        substeps: Count | None = None,
    ) -> None:
        if not isinstance(system, Custom):
            raise InputError(
                "dynamics=network trains your own nn.Module. Give it as model=module or model=file.py."
            )
        # A learned flow rate makes up for the error of the integrator, so one step does.
        system = copy.copy(system)
        system.declared = system.declared | {"max_step": system.declared["max_step"] or frame.step}
        system.max_step = system.declared["max_step"]
        super().__init__(frame, system, learn, guess, positive, None, None, substeps)
        assert isinstance(self.system, Custom)
        if not self.differentiable:
            raise InputError(
                "dynamics=network needs a module that torch can differentiate. Use dynamics=physics."
            )
        places = {
            slot: i for i, slots in enumerate(self._slots) for slot in slots if not self._estimate(i).positive
        }
        self._layers = [
            (layer, places[layer, "weight"], places.get((layer, "bias")))
            for layer in self.system.own.modules()
            if isinstance(layer, LAYERS) and (layer, "weight") in places
        ]
        for layer, weight, _ in self._layers:
            estimate = self._estimate(weight)
            estimate.scale.fill_(layer.weight[0].numel() ** -0.5)
            estimate.register_buffer("input_means", torch.zeros_like(layer.weight))
        self._allow_single_precision(self.system)

    @classmethod
    def needs_shooting(cls, options: Options) -> bool:
        return True

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        with self.calibrated():
            return in_parts(self._advance, x, inputs, gap)

    def calibrated(self) -> AbstractContextManager[None]:
        return substituted(self._slots, self._values())

    def parameter_values(self) -> dict[str, Tensor]:
        return {str(own.name): value for own, value in zip(self.estimates, self._values(), strict=True)}

    @torch.no_grad()
    def scale_to(self, states: Tensor, inputs: Tensor | None, restart: bool) -> None:
        order: list[tuple[int, int | None]] = []

        def standardize(weight: int, bias: int | None, layer: Any, arguments: tuple[Tensor]) -> None:
            if (weight, bias) not in order:
                order.append((weight, bias))
                self._standardize(layer, weight, bias, arguments[0], restart)

        hooks = [layer.register_forward_pre_hook(partial(standardize, w, b)) for layer, w, b in self._layers]
        try:
            self.rate(states, inputs)
        finally:
            for hook in hooks:
                hook.remove()
        if order:
            self._scale_output(
                [self._estimate(i) for i in order[-1] if i is not None], states, inputs, restart
            )

    def _values(self) -> list[Tensor]:
        """Of the module's learned parameters."""
        values = [estimate.forward() for estimate in self.estimates]
        for _, weight, bias in self._layers:
            if bias is not None:
                own = self._estimate(weight)
                means = own.get_buffer("input_means")
                values[bias] = values[bias] - (own.weight * own.scale * means).flatten(1).sum(1)
        return [value.to(self.system.parameter_dtype or value.dtype) for value in values]

    def _standardize(self, layer: Any, weight: int, bias: int | None, seen: Tensor, restart: bool) -> None:
        """For a ``layer`` that is about to run on what it has ``seen``."""
        own, shape = self._estimate(weight), layer.weight.shape
        channels = seen.movedim(1 - len(shape), 0).reshape(seen.shape[1 - len(shape)], -1).to(own.scale)
        means = channels.mean(1) * (bias is not None)
        spreads = (channels - means[:, None]).square().mean(1).sqrt()
        # Only the data's own channels have units of their own. A hidden one that is nearly constant is to stay small.
        spreads = (
            spreads
            if len(spreads) <= self.frame.fields + self.frame.inputs
            else spreads.square().mean().sqrt().expand_as(means)
        )

        def spread_out(values: Tensor) -> Tensor:
            grouped = values.view(-1, shape[1]).repeat_interleave(shape[0] * shape[1] // len(values), 0)
            return grouped.view(*shape[:2], *[1] * (len(shape) - 2)).expand(shape)

        spreads = spread_out(torch.where(spreads > 0, spreads, 1))
        own.scale.copy_(layer.weight[0].numel() ** -0.5 / spreads)
        own.get_buffer("input_means").copy_(spread_out(means))
        if bias is not None:
            self._estimate(bias).scale.fill_(1.0)
        if restart:
            # The module's own start becomes the weight, so that a decay of that leads to a smooth network.
            own.offset /= spreads
            for estimate in [own] if bias is None else [own, self._estimate(bias)]:
                estimate.weight.copy_(estimate.offset / estimate.scale)
                estimate.offset.zero_()
            values = self._values()
            vars(layer).update({"weight": values[weight]} | ({} if bias is None else {"bias": values[bias]}))

    def _scale_output(
        self, last: list[Estimate], states: Tensor, inputs: Tensor | None, restart: bool
    ) -> None:
        """The ``last`` layer's weight and bias, by their effect on the standardized flow rate."""
        for estimate in last:
            estimate.weight.zero_()
        before, weight = self.rate(states, inputs), last[0].weight
        weight.copy_(
            torch.randn(weight.shape, generator=torch.Generator(device="cpu").manual_seed(0), device="cpu")
        )
        squares = (
            (self.rate(states, inputs) - before)
            .square()
            .view(len(states), self.frame.fields, -1)
            .mean((0, 2))
        )
        weight.zero_()
        # One output for each field has that field's unit.
        gains = OUTPUT_GAIN / (squares if len(squares) == len(weight) else squares.mean()).sqrt()
        for estimate in last:
            estimate.scale *= gains.nan_to_num(1, 1).view(-1, *[1] * (estimate.scale.ndim - 1))

    def _estimate(self, index: int) -> Estimate:
        estimate = self.estimates[index]
        assert isinstance(estimate, Estimate)
        return estimate

    def _allow_single_precision(self, system: Custom) -> None:
        """Unless the module fails in it, as it does with a layer or a constant that stays in double precision."""
        states, inputs = typical_states(self.frame)
        system.parameter_dtype = torch.float32
        try:
            self.rate(states, inputs)
            system.parameter_dtype = None
        except InputError:
            system.parameter_dtype = torch.float64
