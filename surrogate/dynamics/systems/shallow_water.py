"""Shallow water in a channel, under location uncertainty (Yang & Mémin 2019)."""

from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from surrogate.dynamics.grid import Grid
from surrogate.dynamics.systems.base import System, parameter
from surrogate.registry import NonNegative, register

GRAVITY, LENGTH = 9.81, 6e6
DEPTH, CORIOLIS, CURRENT, AMPLITUDE = 5000.0, 1.03e-4, 40.0, 10.0
"""H₀, f, U₀ and A of the initial state."""
DECORRELATION = 0.2 * LENGTH
MODES = 16
"""Of a random field. The spectrum has fallen to 1e-10 by the last."""


@register("model", "shallow_water")
class ShallowWater(System):
    """Depth h and velocity u between two walls, in metres and seconds (equation 8, with a flat bottom).

    dh    = -∂(h ũ - ½ a ∂h) dt - ∂h σ dB,                                    ũ = u - ½ ∂a
    d(hu) = -∂(h u ũ + ½ g h² - ½ a ∂(hu)) dt - a ∂h ∂u dt - u ∂h σ dB,       σ dB has the variance a dt

    ``variance`` is the field a: one number, or values at equal distances from wall to wall. With
    ``refinement`` above 1 the system is the classical one, a = 0, on a grid that many times finer, and the
    equations above, on ``size`` points, are its truncation.
    """

    fields, interval, positive = ("h", "u"), 150.0, ("variance",)

    def __init__(
        self,
        size: Annotated[int, Field(ge=MODES, le=100_000)] = 26,
        variance: NonNegative | Annotated[list[NonNegative], Field(min_length=1)] = 1e7,
        stochastic: bool = True,
        refinement: Annotated[int, Field(ge=1, le=1000)] = 1,
        spinup: NonNegative = 600.0,
    ) -> None:
        super().__init__()
        self.points, self.stochastic, self.spinup = (size - 1) * refinement + 1, stochastic, spinup
        self.size, self.grid = 2 * self.points, Grid((self.points,), (False,))
        self.spacing = LENGTH / (self.points - 1)
        self.coarse = (size, variance) if refinement > 1 else None
        knots = np.atleast_1d(0.0 if self.coarse else variance)
        field = np.interp(np.linspace(0, 1, self.points), np.linspace(0, 1, len(knots)), knots)
        self.variance = parameter(field.tolist())
        # Waves cross a quarter of a cell in a step, and diffusion stays well within what RK4 bears.
        self.max_step = min(self.spacing / 1000, self.spacing**2 / max(2 * field.max(), 1))

    def forward(self, x: Tensor) -> Tensor:
        """Central finite volumes around the points, with half cells at the walls.

        They keep the mass and, but for a and the damping of bores, the energy.
        """
        h, u = x.chunk(2, -1)
        a = self.variance * torch.ones_like(h)
        conserved = torch.stack([h, h * u])
        # h ũ - ½ a ∂h = h u - ½ ∂(a h). The last term damps bores, and is of second order elsewhere.
        flux = (
            _on_faces(h * u) * _on_faces(conserved / h)
            - (a * conserved).diff() / (2 * self.spacing)
            - u.diff().abs() * conserved.diff()
        )
        # Nothing crosses a wall. It pushes back with the pressure of the water beside it.
        through = nn.functional.pad(flux, (1, 1))
        mass, momentum = -self._divergence(through)
        momentum = momentum - self._slope(h) * (GRAVITY * h + a * self._slope(u))
        return torch.cat([mass, (momentum - u * mass) / h], -1)

    def sample(self, x: Tensor, duration: float, substeps: int, generator: torch.Generator) -> Tensor:
        """With the random transport, by Euler-Maruyama. It moves h and hu alike, and so leaves u alone."""
        if self.coarse or not self.stochastic:
            return self.advance(x, duration, substeps)
        step, shape = duration / substeps, (*x.shape[:-1], 2 * MODES)
        for _ in range(substeps):
            white = torch.randn(shape, generator=generator, dtype=x.dtype, device=generator.device)
            field, _ = self._random_field(white.to(x))
            transport = self._slope(x[..., : self.points]) * (self.variance * step).sqrt() * field
            x = self.advance(x, step, 1) - nn.functional.pad(transport, (0, self.points))
        return x

    def first_guess(self, noise: Tensor) -> Tensor:
        """h = H₀ - f U₀ x / g + A ξ (equation 55), and the geostrophic u = -(g / f) ∂h."""
        field, slope = self._random_field(noise[..., : 2 * MODES])
        h = DEPTH - CORIOLIS * CURRENT / GRAVITY * self._positions(noise) + AMPLITUDE * field
        return torch.cat([h, CURRENT - GRAVITY / CORIOLIS * AMPLITUDE * slope], -1)

    def truncated(self) -> System:
        return ShallowWater(*self.coarse, self.stochastic, spinup=self.spinup) if self.coarse else self

    def _positions(self, like: Tensor) -> Tensor:
        return torch.linspace(0, LENGTH, self.points, dtype=like.dtype, device=like.device)

    def _random_field(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """ξ, of unit variance and correlation exp(-(d / DECORRELATION)²), and its slope.

        Its period is twice the channel, so that the two walls are unrelated.
        """
        waves = torch.arange(MODES, dtype=noise.dtype, device=noise.device)[:, None] * torch.pi / LENGTH
        power = (-((waves * DECORRELATION) ** 2) / 4).exp() * (1 + (waves > 0))
        phases, amplitudes = waves * self._positions(noise), (power / power.sum()).sqrt()
        cosines, sines = amplitudes * phases.cos(), amplitudes * phases.sin()
        return noise @ torch.cat([cosines, sines]), noise @ torch.cat([-waves * sines, waves * cosines])

    def _divergence(self, on_faces: Tensor) -> Tensor:
        """From values at the two walls and between the points."""
        widths = on_faces.new_full((self.points,), self.spacing)
        widths[:: self.points - 1] /= 2
        return on_faces.diff() / widths

    def _slope(self, field: Tensor) -> Tensor:
        return self._divergence(torch.cat([field[..., :1], _on_faces(field), field[..., -1:]], -1))


def _on_faces(field: Tensor) -> Tensor:
    return (field[..., 1:] + field[..., :-1]) / 2
