"""Laws of a field's anomalies: a stencil beside the leading patterns, and bounded nonlinear parts on top."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from surrogate.dynamics.base import Dynamics, Frame
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import Duration
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.stencil import zeros
from surrogate.registry import build

GATHERED = 50_000
"""Neighbours are gathered so many at a time, which bounds the memory."""


class LinearLaw(Dynamics):
    """a ← S a + d ∘ a + (a Pᵀ) C P + b, for the anomalies a = x - centre - u · background.

    With a memory, the state goes on with a running mean m ← decay m + (1 - decay) a, on which S and C act too.

    Args:
        radius: Of the stencil S. A neighbour past an edge or on a masked cell is the site nearest to it.
        modes: How many patterns P there are.
        features: The length of u: the harmonics and trends of the time, which come as inputs.
        decay: Of the memory, which for 0 is the row before. None for no memory.
        spherical: Whether the stencil's neighbours lie as many kilometres away at each latitude.
    """

    neighbours: Tensor
    taps: Tensor | None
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
        spherical: bool = False,
    ) -> None:
        super().__init__()
        size, (neighbours, taps) = fields * grid.sites, stencil_sites(grid, radius, spherical)
        self.shape: dict[str, Any] = {
            "radius": radius,
            "modes": modes,
            "features": features,
            "decay": decay,
            "spherical": spherical,
        }
        self.register_buffer("taps", None if taps is None else torch.from_numpy(taps), persistent=False)
        self.decay, self.parts = decay, 1 + (decay is not None)
        self.hidden = (self.parts - 1) * size
        self.register_buffer("neighbours", torch.from_numpy(neighbours), persistent=False)
        self.stencil, self.bias = zeros(neighbours.shape[1], fields, self.parts * fields), zeros(fields, 1)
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
        moved = self.advance(anomalies := x - before)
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

    def advance(self, anomalies: Tensor) -> Tensor:
        """One step of (..., state) anomalies."""
        bias = self.bias.expand(-1, self.neighbours.shape[-1]).flatten()
        return self.propagate(anomalies) + nn.functional.pad(bias, (0, self.hidden))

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
        fields, sites = len(self.bias), self.neighbours.shape[-1]
        # With the batch last, a neighbour is a whole row.
        columns = (
            anomalies.reshape(-1, anomalies.shape[-1]).T.reshape(self.parts * fields, sites, -1).contiguous()
        )
        moved = (self.own.view(fields, sites, 1) * columns[:fields]).flatten(1)
        group = max(1, GATHERED // sites)
        for source, weights in zip(columns, self.stencil.unbind(-1), strict=True):
            for offsets in (slice(first, first + group) for first in range(0, len(weights), group)):
                moved = torch.addmm(moved, weights[offsets].T, self._neighbours(source, offsets))
        return moved.view(fields * sites, -1).T.reshape(*anomalies.shape[:-1], fields * sites)

    def _neighbours(self, source: Tensor, offsets: slice) -> Tensor:
        """(offset, site * batch) of a (site, batch) field."""
        index = self.neighbours[:, offsets]
        values = source.index_select(0, index.flatten()).view(*index.shape, -1)
        return (values[0] if self.taps is None else (values * self.taps[:, offsets, :, None]).sum(0)).flatten(
            1
        )


class NonlinearLaw(LinearLaw):
    """A ``LinearLaw`` with a ``Bounded`` part.

    Args:
        part: The section of that part's family.
        on_amplitudes: Whether it steps the amplitudes of the patterns, in the place of C. If not, it is a local
            flow rate, which is added to the step, and the whole law sees the state clipped to its range.
    """

    def __init__(
        self, grid: Grid, fields: int, part: Mapping[str, Any], on_amplitudes: bool, **linear: Any
    ) -> None:
        super().__init__(grid, fields, **linear)
        self.shape |= {"part": dict(part), "on_amplitudes": on_amplitudes}
        self.on_amplitudes, count = on_amplitudes, len(self.patterns) if on_amplitudes else fields
        frame = (
            Frame(Scaling.identity(count), names=amplitude_names(count))
            if on_amplitudes
            else Frame(Scaling.identity(count * grid.sites), grid)
        )
        self.part = Bounded(part, frame, count)

    def advance(self, anomalies: Tensor) -> Tensor:
        if self.on_amplitudes:
            moved = super().advance(anomalies)
            return (
                moved
                + (self.part.step(anomalies @ self.patterns.T) - moved @ self.patterns.T) @ self.patterns
            )
        parts = self.part.within_range(anomalies.unflatten(-1, (self.parts, -1)))
        return super().advance(parts.flatten(-2)) + nn.functional.pad(
            self.part.rate(parts[..., 0, :]), (0, self.hidden)
        )

    def propagate(self, anomalies: Tensor) -> Tensor:
        moved = super().propagate(anomalies)
        return moved - moved @ self.patterns.T @ self.patterns if self.on_amplitudes else moved


class Bounded(nn.Module):
    """Dynamics of any family that see their state clipped to a range, so that they cannot run away.

    Attributes:
        offset, scale: (group, 1) the standardization of each of the state's ``groups``, for those dynamics.
        low, high: Like those, the ends of the range in standardized units.
        size: Like those, the factor on their flow rate.
    """

    def __init__(self, section: Mapping[str, Any], frame: Frame, groups: int) -> None:
        super().__init__()
        generator = torch.Generator(device="cpu").manual_seed(0)
        self.dynamics: Dynamics = build("dynamics", section, frame=frame, system=None, generator=generator)
        self.offset, self.low, self.high = (nn.Buffer(zeros(groups, 1).data) for _ in range(3))
        self.scale, self.size = (nn.Buffer(zeros(groups, 1).data + 1) for _ in range(2))

    def step(self, x: Tensor) -> Tensor:
        moved = self._clipped(self._grouped(self.dynamics(self._seen(x))))
        return (self.offset + self.scale * moved).flatten(-2)

    def rate(self, x: Tensor) -> Tensor:
        return (self.size * self._grouped(self.dynamics.rate(self._seen(x)))).flatten(-2)

    def within_range(self, x: Tensor) -> Tensor:
        return (self.offset + self.scale * self._grouped(self._seen(x))).flatten(-2)

    def _seen(self, x: Tensor) -> Tensor:
        return self._clipped((self._grouped(x) - self.offset) / self.scale).flatten(-2)

    def _clipped(self, groups: Tensor) -> Tensor:
        return groups.maximum(self.low).minimum(self.high)

    def _grouped(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (len(self.offset), -1))


def stencil_sites(
    grid: Grid, radius: int, spherical: bool
) -> tuple[NDArray[np.intp], NDArray[np.float64] | None]:
    """The (tap, offset, site) sites that make up each neighbour, and their weights if there are several."""
    return grid.equidistant_neighbours(radius) if spherical else (grid.nearest_neighbours(radius)[None], None)


def amplitude_names(count: int) -> tuple[str, ...]:
    return tuple(f"a{i}" for i in range(1, count + 1))


def law_of(grid: Grid, fields: int, shape: Mapping[str, Any]) -> LinearLaw:
    """With this ``shape``, and weights that are yet to be set."""
    return (NonlinearLaw if "part" in shape else LinearLaw)(grid, fields, **shape)
