"""A linear law of a field's anomalies: a stencil that all sites share, and the leading patterns beside it."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from surrogate.dynamics.base import Dynamics, Frame, SharedLaw
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import Duration
from surrogate.dynamics.networks import require_grid
from surrogate.dynamics.stencil import zeros
from surrogate.registry import Natural, register

GATHERED = 50_000
"""Neighbours are gathered so many at a time, which bounds the memory."""
BY_SITE = ("own", "centre")


class LinearLaw(Dynamics):
    """a ← S a + d ∘ a + (a Pᵀ) C P + b, for the anomalies a = x - centre - u · background.

    With a memory, the state goes on with a running mean m ← decay m + (1 - decay) a, on which S and C act too.

    Args:
        radius: Of the stencil S. A neighbour past an edge or on a masked cell is the site nearest to it.
        modes: How many patterns P there are.
        features: The length of u: the harmonics and trends of the time, which come as inputs.
        decay: Of the memory, which for 0 is the row before. None for no memory.
    """

    neighbours: Tensor
    centre: Tensor
    background: Tensor
    patterns: Tensor

    def __init__(
        self,
        grid: Grid,
        fields: int,
        radius: int = 0,
        modes: int = 0,
        features: int = 0,
        decay: float | None = None,
    ) -> None:
        super().__init__()
        size, neighbours = fields * grid.sites, grid.nearest_neighbours(radius)
        self.shape = {"radius": radius, "modes": modes, "features": features, "decay": decay}
        self.decay, self.parts = decay, 1 + (decay is not None)
        self.hidden = (self.parts - 1) * size
        self.register_buffer("neighbours", torch.from_numpy(neighbours), persistent=False)
        self.stencil, self.bias = zeros(len(neighbours), fields, self.parts * fields), zeros(fields, 1)
        self.own, self.coupling = zeros(size), zeros(self.parts * modes, modes)
        self.centre = nn.Buffer(zeros(size).data)
        self.background, self.patterns = (nn.Buffer(zeros(count, size).data) for count in (features, modes))
        for name in [name for name, value in self.state_dict().items() if not value.numel()]:
            # torch.export cannot save an empty weight.
            empty = getattr(self, name).data
            delattr(self, name)
            setattr(self, name, empty)

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        before = after = self.centre.repeat(self.parts)
        if inputs is not None:
            ends = (nn.functional.pad(end @ self.background, (0, self.hidden)) for end in inputs.chunk(2, -1))
            before, after = (before + end for end in ends)
        anomalies, bias = x - before, self.bias.expand(-1, self.neighbours.shape[1]).flatten()
        moved = self.propagate(anomalies) + nn.functional.pad(bias, (0, self.hidden))
        return after + (
            moved if isinstance(gap, float) and gap == 1 else anomalies + gap * (moved - anomalies)
        )

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        return self(x, inputs) - x

    def damp(self, factor: float) -> None:
        """Shrink each step's anomalies by this factor."""
        for weights in (self.stencil, self.own, self.coupling):
            weights.data *= factor
        if self.decay == 0:  # The row before is two steps back.
            self.stencil.data[..., len(self.bias) :] *= factor
            self.coupling.data[len(self.patterns) :] *= factor

    def propagate(self, anomalies: Tensor) -> Tensor:
        """The linear part, on (..., state)."""
        moved, parts = self.local(anomalies), anomalies.unflatten(-1, (self.parts, -1))
        if len(self.patterns):
            moved = moved + (parts @ self.patterns.T).flatten(-2) @ self.coupling @ self.patterns
        return (
            moved
            if self.decay is None
            else torch.cat([moved, parts[..., 0, :].lerp(parts[..., 1, :], self.decay)], -1)
        )

    def local(self, anomalies: Tensor) -> Tensor:
        """S a + d ∘ a, as (..., field * site)."""
        fields, sites = len(self.bias), self.neighbours.shape[1]
        # With the batch last, a neighbour is a whole row.
        columns = (
            anomalies.reshape(-1, anomalies.shape[-1]).T.reshape(self.parts * fields, sites, -1).contiguous()
        )
        moved = (self.own.view(fields, sites, 1) * columns[:fields]).flatten(1)
        group = max(1, GATHERED // sites)
        for source, weights in zip(columns, self.stencil.unbind(-1), strict=True):
            for part, index in zip(weights.split(group), self.neighbours.split(group), strict=True):
                moved = torch.addmm(
                    moved, part.T, source.index_select(0, index.flatten()).view(len(index), -1)
                )
        return moved.view(fields * sites, -1).T.reshape(*anomalies.shape[:-1], fields * sites)


@register("dynamics", "modes")
class Modes(Dynamics):
    """A ``LinearLaw`` that the field search fits, and a fuller one where a season, a trend or a memory helps.

    Args:
        modes: The number of leading patterns. None leaves it to validation.
        radius: Of the stencil beside them; with 0, what they miss is red noise at each site. None likewise.
        law: What the search found: the shapes of the ``plain`` law, of the ``full`` one, and of the best one
            that all sites have ``shared``, where the plain one is not that.
    """

    searches_fields: tuple[str, ...] = ("modes",)

    def __init__(
        self,
        frame: Frame,
        modes: Natural | None = None,
        radius: Natural | None = None,
        law: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        grid, shapes = require_grid(frame), law or {"plain": {}}
        self.plain = LinearLaw(grid, frame.fields, **shapes["plain"])
        self.full = LinearLaw(grid, frame.fields, **shapes["full"]) if "full" in shapes else None
        self.shared = LinearLaw(grid, frame.fields, **shapes["shared"]) if "shared" in shapes else None
        if self.shared is not None:
            self.shared_errors = nn.Buffer(zeros(frame.fields).data + 1)

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        return self.plain(x, None, gap)

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        return self.plain.rate(x)

    def extension(self) -> tuple[Dynamics, int] | None:
        return None if self.full is None else (self.full, self.full.hidden)

    def shared_law(self) -> SharedLaw | None:
        law = self.plain if self.shared is None else self.shared
        if len(law.patterns) or law.own.any():
            return None
        weights = {f"plain.{name}": value for name, value in law.state_dict().items() if name not in BY_SITE}
        errors = 1.0 if self.shared is None else self.shared_errors
        return SharedLaw(weights, {"law": {"plain": law.shape}}, law.centre, errors)


@register("dynamics", "field")
class AnyField(Modes):
    """Stands for whichever of ``modes``, ``pde`` and ``conv`` the field search chooses."""

    searches_fields = ("pde", "modes", "conv")

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
