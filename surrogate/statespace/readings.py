"""Readings whose error is not just N(0, R): with their own standard errors, censored, on a circle, or with spikes."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

FACTOR, EXCESS, SIDE = range(3)
"""The *details* of a reading. Its error has the variance factor · R + excess. The side is -1 where the value is only
known to lie below the number, +1 above it, and else zero."""
SMALLEST_OBS_VARIANCE = 1e-10
LEAST_CURVATURE = 1e-5
"""What a reading tells at least, as a share of what a plain one does. Its equivalent variance is then finite."""
SPIKE_VARIANCES = [10.0**power for power in range(-3, 9)]
"""In units of the data's variance. Each is as likely as the others, so that a spike may have any size."""
TURNS = range(-2, 3)
"""The terms of the wrapped normal density that are summed."""


@dataclass(frozen=True, eq=False)
class ErrorLaw:
    """What all readings of each variable share, in standardized units.

    Args:
        stated: (observed,) the mean square of the standard errors that readings come with; zero without any.
        periods: (observed,) a full turn of each angle that filters have to wrap; zero for other variables.
        scaled: Whether R multiplies the stated variances. Else it holds ``stated`` as a part.
        spikes: The share of the readings that have a further, much larger error.
    """

    stated: Tensor
    periods: Tensor
    scaled: bool = False
    spikes: float = 0.0

    @cached_property
    def wraps(self) -> bool:
        return bool(self.periods.any())

    @cached_property
    def mixture(self) -> Tensor:
        """(observed, component, 3): the shift, the added variance and the log-weight of the Gaussians in an error.

        Unused components come last, and have no weight.
        """
        clean, wild = math.log1p(-self.spikes), math.log(self.spikes / len(SPIKE_VARIANCES) or 1)
        spikes = [(0.0, variance, wild) for variance in SPIKE_VARIANCES if self.spikes]
        parts = [
            [(turn * period, 0.0, clean) for turn in (TURNS if period else [0])] + spikes
            for period in self.periods.tolist()
        ]
        count = max(map(len, parts))
        return self.periods.new_tensor([own + [(0.0, 0.0, -math.inf)] * (count - len(own)) for own in parts])

    def details(self, variances: Tensor, sides: Tensor) -> Tensor:
        """(..., observed, 3), from each reading's stated variance and its side. NaN stands for the usual variance."""
        own = torch.where(variances.isnan(), self.stated, variances)
        factor, excess = torch.ones_like(own), own - self.stated
        if self.scaled:
            factor, excess = torch.where(self.stated > 0, own / self.stated, 1), torch.zeros_like(own)
        return torch.stack([factor, excess, sides.to(own)], -1)

    def state_periods(self, operator: Tensor) -> Tensor:
        """(state,) those of the variables that the (observed, state) ``operator`` shows as angles."""
        return torch.where(operator != 0, self.periods.to(operator)[:, None] / operator.abs(), 0).amax(0)
