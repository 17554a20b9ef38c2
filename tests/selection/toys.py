"""A family and a transform, each in a few lines outside the package."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.signal import lfilter

from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.library.terms import Factor, Term
from surrogate.registry import register
from surrogate.selection.families.parametric import Parametric
from surrogate.selection.transforms.base import Transform


@register("dynamics", "sawtooth")
class Sawtooth(Dynamics):
    """x ← a sin(4 sin x) + b in the user's units, which the library cannot write."""

    def __init__(self, frame):
        super().__init__()
        self.scaling, self.factors = frame.scaling, torch.nn.Parameter(torch.zeros(2, dtype=torch.float64))

    def forward(self, x, inputs=None, gap=1.0):
        return x + gap * self.rate(x)

    def rate(self, x, inputs=None):
        return self.factors[0] * torch.sin(4 * torch.sin(self.scaling.restore(x))) + self.factors[1] - x


@register("family", "sawtooth")
class Sawteeth(Parametric):
    order, own_dynamics = 15, {"name": "sawtooth"}


def term(equation, variable):
    return Term(equation, (Factor("power", variable),))


@register("transform", "slow mean")
@dataclass(frozen=True)
class SlowMean(Transform):
    """A running mean of the first variable, which may act on it."""

    speed: float
    order = 25

    @classmethod
    def propose(cls, family):
        if family.best and not family.best.additions:
            yield cls(0.05)

    def apply(self, view):
        mean = lfilter([0, self.speed], [1, self.speed - 1], view.states[:, :1], 0)
        wider = view.with_hidden(["mean"], view.blueprint.state_scaling.each(lambda part: part[:1]), mean)
        return replace(
            wider, known=((term(view.size, 0), self.speed), (term(view.size, view.size), -self.speed))
        )

    def starts(self, family, view, candidate):
        return [
            candidate.with_terms(
                candidate.variant, candidate.values | {term(0, view.size - 1): np.float64(0)}
            )
        ]
