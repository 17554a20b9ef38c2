"""A family in one module, outside the package and with no file in conf/."""

import torch
from torch import nn

from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.terms import Expansion
from surrogate.registry import Count, register


@register("dynamics", "diffusion")
class Diffusion(Dynamics):
    """φ = κ (x[i-d] - 2 x[i] + x[i+d]) on a ring, by one Euler step."""

    runs_on_any_grid = needs_even_steps = True

    def __init__(self, distance: Count | None = None):
        super().__init__()
        self.distance, self.kappa = distance, nn.Parameter(torch.zeros((), dtype=torch.float64))

    @classmethod
    def resolve(cls, given, data):
        return {"distance": 1 + data.observed // 100, **given}

    def forward(self, x, inputs=None, gap=1.0):
        return x + gap * self.rate(x)

    def rate(self, x, inputs=None):
        return self.kappa * (x.roll(self.distance, -1) - 2 * x + x.roll(-self.distance, -1))

    def terms(self, fields, scaling, interval):
        return Expansion([f"Δ{fields[0]}"], {f"d{fields[0]}/dt": self.kappa[None].double() / interval})
