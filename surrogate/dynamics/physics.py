"""A physical system as dynamics to calibrate."""

import copy
from contextlib import AbstractContextManager

import numpy as np
import torch
from torch import Tensor, nn

from surrogate.dynamics.base import Dynamics, Frame, midpoint
from surrogate.dynamics.integrators import Duration
from surrogate.dynamics.parameters import Estimate, Names, Values, chosen, shaped, slots_of, substituted
from surrogate.dynamics.systems.base import System
from surrogate.errors import InputError
from surrogate.registry import Count, NonNegative, Positive, register

Walks = dict[str, Positive | list[NonNegative]]
Spreads = Positive | dict[str, Positive | list[Positive]]


@register("dynamics", "physics")
class Physics(Dynamics):
    """The system's equations, run in its own units. The parameters named in ``learn`` give the weights.

    Args:
        learn: The parameters to estimate.
        guess: Values that replace the system's here only, so that a twin's truth keeps its own.
        positive: The parameters to estimate by their logarithm.
        walk: The parameters that follow a random walk, with its standard deviation per √time. The state-space
            model carries them in its state.
        spread: Their uncertainty at the start.
        substeps: Steps of the integrator in one interval.
    """

    uses_equations = True
    learns_inputs = False
    """Whether it can take known inputs that the equations do not."""

    def __init__(
        self,
        frame: Frame,
        system: System | None,
        learn: Names = None,
        guess: Values | None = None,
        positive: Names = None,
        walk: Walks | None = None,
        spread: Spreads | None = None,
        substeps: Count | None = None,
    ) -> None:
        super().__init__()
        if system is None:
            raise InputError("These dynamics need equations. Name them with model=..., such as model=l96.")
        self.system, self.frame = copy.deepcopy(system.truncated()).requires_grad_(False), frame
        known = self.physical_parameters()
        for name, value in shaped("dynamics.guess", guess or {}, known).items():
            known[name].copy_(value)
        states, inputs = typical_states(frame)
        self.system.prepare(frame.scaling.restore(states), self._restored(inputs), frame.step)
        self.driven, self.differentiable = self.system.driven, self.system.differentiable
        self._check()
        self.substeps = substeps or self.system.substeps(frame.step)
        self.flow_substeps = None if self.system.stepwise or frame.grid else self.substeps

        if spread and not walk:
            raise InputError(
                "dynamics.spread is that of random-walk parameters. Give dynamics.walk, or drop it."
            )
        self.walk = {name: np.multiply(size, frame.step**0.5).tolist() for name, size in (walk or {}).items()}
        """For each reference step."""
        self.spread = spread
        learned = chosen("dynamics.learn", learn, known) | chosen("dynamics.walk", list(self.walk), known)
        logged = chosen("dynamics.positive", positive, known)
        logged |= chosen("The model's attribute positive", getattr(self.system, "positive", None), known)
        self.estimates = nn.ModuleList(
            Estimate(name, value.data, self._typical_size(value), name in logged)
            for name, value in learned.items()
        )
        self._slots = slots_of(self.system, list(learned.values()))

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        with self.calibrated():
            return self._advance(x, inputs, gap)

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        with self.calibrated():
            return self._rate(x, None if inputs is None else midpoint(inputs))

    def physical_parameters(self) -> dict[str, nn.Parameter]:
        return self.system.physical_parameters()

    def calibrated(self) -> AbstractContextManager[None]:
        """Within it, ``system`` has the present estimates for its parameters."""
        values, dtype = [estimate.forward() for estimate in self.estimates], self.system.parameter_dtype
        return substituted(self._slots, [value.to(dtype) for value in values] if dtype else values)

    def parameter_values(self) -> dict[str, Tensor]:
        return {str(estimate.name): estimate() for estimate in self.estimates}

    def _rate(self, x: Tensor, level: Tensor | None) -> Tensor:
        """``level`` is the (..., input) at this moment."""
        state = self.frame.scaling.restore(x)
        flow = self.system(state, self._restored(level)) if self.driven else self.system(state)
        return flow * (self.frame.step / self.frame.scaling.slope(state))

    def _advance(self, x: Tensor, inputs: Tensor | None, gap: Duration) -> Tensor:
        state, duration = self.frame.scaling.restore(x), gap * self.frame.step
        extra = [self._restored(inputs)] if self.driven else []
        return self.frame.scaling.standardize(self.system.advance(state, duration, self.substeps, *extra))

    def _restored(self, inputs: Tensor | None) -> Tensor | None:
        """In the user's units, whether of one moment or of both ends of an interval."""
        if inputs is None:
            return None
        return self.frame.input_scaling.restore(inputs.unflatten(-1, (-1, self.frame.inputs))).flatten(-2)

    def _check(self) -> None:
        if self.system.size != self.frame.size:
            raise InputError(
                f"The model has {self.system.size} variables and the data {self.frame.size}. Set model.size, "
                "or choose the columns with data.variables."
            )
        if self.frame.inputs and not self.driven and not self.learns_inputs:
            raise InputError(
                "The data have known inputs, which these equations do not take. Write forward(x, inputs), "
                "let dynamics=hybrid learn their effect, or drop data.inputs and data.season."
            )

    def _typical_size(self, parameter: nn.Parameter) -> Tensor:
        """The size of each entry; of one that is zero, the change that moves a step by about a tenth."""

        def response(value: Tensor) -> Tensor:
            with substituted(slots_of(self.system, [parameter]), [value]):
                return Physics._advance(self, *typical_states(self.frame), 1.0)

        guess, size, nudge = parameter.data, parameter.data.abs().flatten(), 1e-6
        unknown = (size == 0).nonzero()[:, 0]
        # The entries of a field are alike, so one trial serves them all.
        for entries in unknown.split(1 if len(size) <= 16 else len(size)) if len(unknown) else ():
            nudged = guess.flatten().index_fill(0, entries, nudge).view(guess.shape)
            slope = (response(nudged) - response(guess)).square().mean().sqrt() / nudge
            size[entries] = 0.1 / slope if 0 < slope < torch.inf else 1
        return size.view(guess.shape)


def typical_states(frame: Frame) -> tuple[Tensor, Tensor | None]:
    """(6, state) standardized states near the data's mean, and (6, 2 * input) inputs, to try equations on."""
    generator = torch.Generator(device="cpu").manual_seed(0)
    width = frame.size + 2 * frame.inputs
    draws = torch.rand(6, width, generator=generator, dtype=torch.float64, device="cpu")
    states, inputs = (1.5 * draws - 0.5).tensor_split([frame.size], -1)
    return states, inputs if frame.inputs else None
