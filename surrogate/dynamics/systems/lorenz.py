"""The Lorenz systems of 1963, 1996 and 2005."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import pad

from surrogate.dynamics.grid import Grid
from surrogate.dynamics.systems.base import System, parameter
from surrogate.errors import InputError
from surrogate.registry import Count, Finite, NonNegative, Positive, register

Ring = Annotated[int, Field(ge=4, le=10_000_000)]


def advection(x: Tensor) -> Tensor:
    """x[i-1] (x[i+1] - x[i-2]) on a ring."""
    ring = torch.cat([x[..., -2:], x, x[..., :1]], -1)
    return ring[..., 1:-2] * (ring[..., 3:] - ring[..., :-3])


def powers(coefficients: Tensor, x: Tensor) -> Tensor:
    """a₁ x + a₂ x² + ... for (..., order) coefficients."""
    *lower, total = coefficients.split(1, -1)
    for coefficient in reversed(lower):
        total = torch.addcmul(coefficient, total, x)
    return total * x


@register("model", "l63")
class Lorenz63(System):
    """dx = σ (y - x), dy = x (ρ - z) - y, dz = x y - β z."""

    size, fields, interval, max_step, lyapunov_time = 3, ("x", "y", "z"), 0.05, 0.01, None

    def __init__(self, sigma: Finite = 10.0, rho: Finite = 28.0, beta: Finite = 8 / 3) -> None:
        super().__init__()
        self.sigma, self.rho, self.beta = parameter(sigma), parameter(rho), parameter(beta)

    def forward(self, x: Tensor) -> Tensor:
        x, y, z = x.split(1, -1)
        return torch.cat([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z], -1)

    def first_guess(self, noise: Tensor) -> Tensor:
        return 5 * noise + noise.new_tensor([0.0, 0.0, 25.0])


@register("model", "l96")
class Lorenz96(System):
    """dx[i] = x[i-1] (x[i+1] - x[i-2]) - x[i] + F (Bocquet et al. 2020, equation 28).

    ``closure`` = (a₁, a₂, ...) adds a₁ x[i] + a₂ x[i]² + ...; F is then a₀ (Pulido et al. 2018, eq. 24).
    """

    fields: tuple[str, ...] = ("x",)
    interval = 0.05

    def __init__(
        self,
        size: Ring = 40,
        forcing: Finite = 8.0,
        max_step: Positive = 0.05,
        closure: list[Finite] | None = None,
    ) -> None:
        super().__init__()
        self.size, self.grid, self.max_step = size, Grid((size,), (True,)), max_step
        self.forcing, self.closure = parameter(forcing), parameter(closure) if closure else None
        self.lyapunov_time = 0.6 if forcing == 8 and size >= 20 and not closure else None

    def forward(self, x: Tensor) -> Tensor:
        rate = advection(x) - x + self.forcing
        return rate if self.closure is None else rate + powers(self.closure, x)

    def first_guess(self, noise: Tensor) -> Tensor:
        return 2 + 3 * noise


@register("model", "l96_stochastic")
class StochasticLorenz96(System):
    """Lorenz-96 whose forcing and closure follow a random walk (Pulido et al. 2018, equations 23 to 25).

    They are unobserved entries at the end of the state. ``walk`` is the σ of each, per √time.
    """

    fields, interval = ("x",), 0.05

    def __init__(
        self,
        size: Ring = 8,
        forcing: Finite = 17.0,
        closure: list[Finite] | None = None,
        walk: list[NonNegative] | None = None,
        max_step: Positive = 0.0125,
    ) -> None:
        super().__init__()
        closure, walk = closure or [-1.15, 0.04], walk or [0.5, 0.05, 0.002]
        if len(walk) != 1 + len(closure):
            raise InputError(
                "model.walk needs one number for the forcing, and one for each of model.closure."
            )
        self.size, self.grid, self.max_step = size + len(walk), Grid((size,), (True,)), max_step
        self.sites, self.usual, self.walk = size, (forcing, *closure), walk

    def forward(self, x: Tensor) -> Tensor:
        x, forcing, closure = x.tensor_split([self.sites, self.sites + 1], -1)
        return pad(advection(x) - x + forcing + powers(closure, x), (0, len(self.walk)))

    def sample(self, x: Tensor, duration: float, substeps: int, generator: torch.Generator) -> Tensor:
        step = duration / substeps
        std = pad(x.new_tensor(self.walk), (self.sites, 0)) * step**0.5
        for _ in range(substeps):
            white = torch.randn(x.shape, generator=generator, dtype=x.dtype, device=generator.device)
            x = self.advance(x, step, 1) + std * white.to(x)
        return x

    def first_guess(self, noise: Tensor) -> Tensor:
        usual = noise.new_tensor(self.usual).expand(*noise.shape[:-1], -1)
        return torch.cat([2 + 3 * noise[..., : self.sites], usual], -1)

    def truncated(self) -> System:
        return Lorenz96(self.sites, self.usual[0], 2 * self.max_step, list(self.usual[1:]))


@register("model", "l05iii")
@register("model", "l96_two_scale")
class TwoScaleLorenz(System):
    """Slow variables x, each coupled to ``fast`` unobserved ones u (Bocquet et al. 2020, equation 29).

    dx[i] = x[i-1] (x[i+1] - x[i-2]) - x[i] + F - (h c / b) Σ u[j of i]
    du[j] = c b u[j+1] (u[j-1] - u[j+2]) - c u[j] + (h c / b) x[i of j]

    ``closure`` belongs to the truncated equations alone, where it stands in for u.
    """

    fields, interval, spinup = ("x",), 0.05, 5.0

    def __init__(
        self,
        size: Ring = 36,
        fast: Count = 10,
        forcing: Finite = 10.0,
        coupling: Finite = 1.0,
        space_ratio: Positive = 10.0,
        time_ratio: Positive = 10.0,
        max_step: Positive = 0.005,
        closure: list[Finite] | None = None,
    ) -> None:
        super().__init__()
        self.size, self.grid, self.max_step = size * (1 + fast), Grid((size,), (True,)), max_step
        self.slow, self.fast, self.forcing = size, fast, parameter(forcing)
        self.space_ratio, self.time_ratio, self.closure = space_ratio, time_ratio, closure
        self.exchange = coupling * time_ratio / space_ratio

    def forward(self, x: Tensor) -> Tensor:
        slow, fast = x[..., : self.slow], x[..., self.slow :]
        ring = torch.cat([fast[..., -1:], fast, fast[..., :2]], -1)
        own = torch.addcmul(fast, ring[..., 2:-1], ring[..., 3:] - ring[..., :-3], value=self.space_ratio)
        by_site = own.unflatten(-1, (-1, self.fast))
        driven = torch.sub(self.exchange * slow[..., None], by_site, alpha=self.time_ratio)
        return torch.cat([advection(slow) - slow + self.forcing + self.subgrid(x), driven.flatten(-2)], -1)

    def subgrid(self, x: Tensor) -> Tensor:
        """What the fast variables add to the flow rate of the slow ones."""
        return -self.exchange * x[..., self.slow :].unflatten(-1, (-1, self.fast)).sum(-1)

    def first_guess(self, noise: Tensor) -> Tensor:
        return torch.cat([2 + 3 * noise[..., : self.slow], noise[..., self.slow :] / self.space_ratio], -1)

    def truncated(self) -> System:
        return Lorenz96(self.slow, float(self.forcing), min(0.05, 10 * self.max_step), self.closure)
