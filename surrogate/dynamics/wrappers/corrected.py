"""Any dynamics plus a law: seasons, errors that persist, or the terms that the user's equations lack."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from surrogate.dynamics.base import Frame, Penalty
from surrogate.dynamics.integrators import Duration, integrate_driven
from surrogate.dynamics.library.flow import SumOfTerms
from surrogate.dynamics.library.terms import Law
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.systems.base import System
from surrogate.dynamics.terms import Expansion
from surrogate.dynamics.wrappers.base import Wrapper
from surrogate.registry import Count, Natural, register


@register("dynamics", "corrected")
class Corrected(Wrapper, SumOfTerms):
    """φ = the base's flow rate + the law's. Where the base gives whole steps, the law follows each of them.

    The weights are the law's, and then the base's.

    Args:
        base: The section of those dynamics.
        variables: How many of the leading entries of the state they take, as they do of the ``inputs``.
    """

    is_searched = False

    def __init__(
        self,
        frame: Frame,
        system: System | None,
        generator: torch.Generator,
        base: Mapping[str, Any],
        variables: Count,
        inputs: Natural,
        law: dict[str, Any],
    ) -> None:
        SumOfTerms.__init__(self, frame, Law.from_plain(law))
        self.hold(base, frame.part(range(variables), inputs), system, generator)
        self.forced = None

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        if substeps := self.base.flow_substeps:
            return integrate_driven(
                lambda z, u: self.rate(z, None if u is None else u.tile(2)), x, gap, substeps, inputs
            )
        own, hidden = x.tensor_split([self.base_frame.size], -1)
        return super().forward(
            torch.cat([self.base(own, self.base_inputs(inputs), gap), hidden], -1), inputs, gap
        )

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        size = self.base_frame.size
        own = self.base.rate(x[..., :size], self.base_inputs(inputs))
        return super().rate(x, inputs) + torch.cat([own, torch.zeros_like(x[..., size:])], -1)

    def penalties(self) -> list[Penalty]:
        return [Penalty(self.coefficients), *super().penalties()]

    def terms(self, fields: tuple[str, ...], scaling: Scaling, interval: float) -> Expansion:
        found = super().terms(fields, scaling, interval)
        sides = {
            f"correction to {left}": values for left, values in found.coefficients.items() if values.any()
        }
        return replace(found, is_whole=False, coefficients=sides)
