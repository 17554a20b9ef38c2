"""``dynamics=modes``: the laws of a field's anomalies that the search has kept."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from surrogate.dynamics.base import Dynamics, Frame, SharedLaw
from surrogate.dynamics.fields.laws import law_of
from surrogate.dynamics.integrators import Duration
from surrogate.dynamics.networks import require_grid
from surrogate.dynamics.stencil import zeros
from surrogate.registry import Natural, register

BY_SITE = ("own", "centre")


@register("dynamics", "modes")
class Modes(Dynamics):
    """A ``LinearLaw`` that the search fits. With a memory, the latter half of the fields is that.

    Args:
        modes: The number of leading patterns. None leaves it to validation.
        radius: Of the stencil beside them; with 0, what they miss is red noise at each site. None likewise.
        amplitudes: The family that steps the amplitudes of the patterns. None is a linear law by least squares.
        law: What the search found: the shapes of the ``plain`` law, and of the best one that all sites have
            ``shared``, where the plain one is not that.
    """

    is_searched = True

    def __init__(
        self,
        frame: Frame,
        modes: Natural | None = None,
        radius: Natural | None = None,
        amplitudes: str | None = None,
        law: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        grid, shapes = require_grid(frame), law or {"plain": {}}
        self.plain = law_of(
            grid, frame.fields // (1 + (shapes["plain"].get("decay") is not None)), shapes["plain"]
        )
        self.shared = law_of(grid, frame.fields, shapes["shared"]) if "shared" in shapes else None
        if self.shared is not None:
            self.shared_errors = nn.Buffer(zeros(frame.fields).data + 1)

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        return self.plain(x, inputs, gap)

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        return self.plain.rate(x, inputs)

    def shared_law(self) -> SharedLaw | None:
        law = self.plain if self.shared is None else self.shared
        if len(law.patterns) or len(law.background) or law.hidden or law.own.any() or law.shape["spherical"]:
            return None
        weights = {f"plain.{name}": value for name, value in law.state_dict().items() if name not in BY_SITE}
        errors = 1.0 if self.shared is None else self.shared_errors
        return SharedLaw(weights, {"law": {"plain": law.shape}}, law.centre, errors)


@register("dynamics", "field")
class AnyField(Modes):
    """Stands for whichever of ``modes``, ``pde`` and ``conv`` the search chooses."""

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
