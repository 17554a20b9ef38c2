"""Known physics plus a learned correction."""

from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from surrogate.dynamics.base import Dynamics, Frame, Penalty
from surrogate.dynamics.integrators import Duration, integrate_driven
from surrogate.dynamics.library.terms import Law
from surrogate.dynamics.parameters import Names, Values
from surrogate.dynamics.physics import Physics, Spreads, Walks
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.systems.base import System
from surrogate.dynamics.terms import Expansion
from surrogate.registry import Count, Natural, build, register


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
        correction: Literal["conv", "local", "dense", "sleek", "linear", "library"] | None = None,
        radius: Natural | None = None,
        filters: Count | None = None,
        layers: list[Count] | None = None,
    ) -> None:
        super().__init__(frame, system, learn, guess, positive, walk, spread, substeps)
        settings: dict[str, Any] = {"radius": radius, "filters": filters, "layers": layers or None}
        section = {key: value for key, value in settings.items() if value is not None}
        section["name"] = correction or ("conv" if frame.grid else "dense")
        if correction == "library":  # It has no terms until the search has added some.
            section["law"] = Law().to_plain()
        self.correction: Dynamics = build("dynamics", section, frame=frame, generator=generator)

    def penalties(self) -> list[Penalty]:
        penalties = self.correction.penalties()
        for weight in self.correction.weights().values():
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
