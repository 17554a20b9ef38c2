"""Known physics plus a learned correction."""

import copy
from dataclasses import replace
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from surrogate.dynamics.base import Dynamics, Frame, Options, Penalty
from surrogate.dynamics.integrators import Duration, integrate_driven
from surrogate.dynamics.library.terms import Law
from surrogate.dynamics.parameters import Names, Values
from surrogate.dynamics.physics import Physics, Spreads, Walks
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.systems.base import System
from surrogate.dynamics.terms import Expansion
from surrogate.errors import InputError
from surrogate.registry import Count, Natural, build, register
from surrogate.usercode import Code, is_reference

Correction = (
    Literal["conv", "local", "dense", "sleek", "linear", "library", "spectral", "unet"]
    | Annotated[str, Field(pattern=r"\.py(:|$)")]
)


@register("dynamics", "hybrid")
class Hybrid(Physics):
    """φ = the system's flow rate + that of a network, which takes ``radius``, ``filters`` and ``layers``.

    Every weight of the network has a prior, so that the physical parameters explain what they can first.
    Where the system gives whole steps and no flow rate, the correction follows each of them.
    """

    learns_inputs = True

    def __init__(
        self,
        frame: Frame,
        system: System | None,
        generator: torch.Generator,
        learn: Names = None,
        guess: Values | None = None,
        positive: Names = None,
        walk: Walks | None = None,
        spread: Spreads | None = None,
        substeps: Count | None = None,
        correction: Correction | None = None,
        radius: Natural | None = None,
        filters: Count | None = None,
        layers: list[Count] | None = None,
        code: Code = (),
    ) -> None:
        super().__init__(frame, system, learn, guess, positive, walk, spread, substeps)
        settings: dict[str, Any] = {"radius": radius, "filters": filters, "layers": layers or None}
        section = {key: value for key, value in settings.items() if value is not None}
        section["name"] = correction or ("conv" if frame.grid else "dense")
        if correction == "library":  # It has no terms until the search has added some.
            section["law"] = Law().to_plain()
        own = None
        if is_reference(correction):
            section["name"], own = (
                "network",
                build("model", {"name": "custom", "source": correction}, code=code),
            )
            if own.stepwise:
                raise InputError(
                    "dynamics.correction is added to the flow rate. Write it as forward(x), not step."
                )
        self.correction: Dynamics = build("dynamics", section, frame=frame, generator=generator, system=own)
        self.weight_decay = self.correction.weight_decay

    @classmethod
    def needs_shooting(cls, options: Options) -> bool:
        name = options.get("correction")
        return is_reference(name) or name in ("spectral", "unet")

    def free_forcing(self) -> nn.Parameter | None:
        return self.correction.free_forcing()

    def optional_terms(self) -> tuple[nn.Parameter, Tensor] | None:
        return self.correction.optional_terms()

    def keep(self, kept: Tensor) -> None:
        self.correction.keep(kept)

    def scale_to(self, states: Tensor, inputs: Tensor | None, restart: bool) -> None:
        self.correction.scale_to(states, inputs, restart)

    def in_real_numbers(self) -> Dynamics:
        real = copy.deepcopy(self)
        real.correction = self.correction.in_real_numbers()
        return real

    def penalties(self) -> list[Penalty]:
        penalties = self.correction.penalties()
        for weight in self.correction.weights().values():
            if weight is self.free_forcing():
                continue  # Shooting gives it a prior of its own.
            free = torch.ones_like(weight, dtype=torch.bool)
            for penalty in penalties:
                if penalty.weight is weight:
                    free &= False if penalty.mask is None else ~penalty.mask
            penalties.append(Penalty(weight, mask=free))
        return penalties

    def terms(self, fields: tuple[str, ...], scaling: Scaling, interval: float) -> Expansion:
        found = self.correction.terms(fields, scaling, interval)
        return replace(
            found,
            is_whole=False,
            coefficients={f"correction to {k}": v for k, v in found.coefficients.items()},
        )

    def _rate(self, x: Tensor, level: Tensor | None) -> Tensor:
        ends = None if level is None else torch.cat([level, level], -1)
        return super()._rate(x, level) + self.correction.rate(x, ends)

    def _advance(self, x: Tensor, inputs: Tensor | None, gap: Duration) -> Tensor:
        if self.system.stepwise:
            return self.correction(super()._advance(x, inputs, gap), inputs, gap)
        return integrate_driven(self._rate, x, gap, self.substeps, inputs)
