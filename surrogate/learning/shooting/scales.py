"""Units in which the cost of shooting curves about alike in all directions. Without them, no optimizer gets far."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates
from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.fields.derivatives import Derivatives
from surrogate.dynamics.fields.process import POINT
from surrogate.dynamics.grid import Grid
from surrogate.learning.newton.jacobians import by_differences

SAMPLE_VALUES, SAMPLE_ENTRIES, MIN_SAMPLE_ROWS = 40_000, 3e7, 8
"""The Gram matrix is summed over so many values of the flow rate, or so many of its derivatives."""
RIDGE = 1e-4
"""On the correlations of the weights' effects. It keeps steps out of directions that the sample cannot tell apart."""
FORCING_POWER = 0.01
"""The prior of a forcing has this share of the field's power: it would build the field in ten steps."""


class Waves:
    """Filters on (..., state) vectors, with (field, *wave) gains. The variables of a table are fields of one cell."""

    def __init__(self, grid: Grid | None) -> None:
        self.fourier = Derivatives(grid or POINT)

    def filtered(self, x: Tensor, gains: Tensor) -> Tensor:
        fourier = self.fourier
        if not x.numel():
            return x
        return fourier.at_sites(fourier.values(self.of(x) * gains.to(x))).flatten(-2)

    def of(self, x: Tensor) -> Tensor:
        return self.fourier.waves(self.fourier.boxed(x))

    def power(self, x: Tensor) -> Tensor:
        """(..., field, *wave), on the scale on which white noise has its variance."""
        return self.of(x).abs() ** 2 / math.prod(self.fourier.box)


@dataclass(frozen=True)
class Precision:
    """What the readings tell, if a change of the state lasted through a window, and one of the rate added up.

    Args:
        spectrum: (field, *wave), of the states.
        per_row: (field, 1, ...): the share of the cells that is read, over the variance of a miss.
        length: Of a window.
        rows: Of all windows together.
    """

    spectrum: Tensor
    per_row: Tensor
    length: int
    rows: int

    @property
    def state_variance(self) -> Tensor:
        """(field, *wave), of a first state's error."""
        return 1 / (1 / self.spectrum + self.length * self.per_row)

    @property
    def of_rate(self) -> Tensor:
        """(field, 1, ...), of a steady change at one site. A first state makes up for its mean over the window."""
        return self.rows * self.per_row * self.length**2 / 12


class WeightScales:
    """The Gram matrix of the weights' effects on the flow rate, with the free forcing set apart.

    A forcing can undo the mean effect of any other weight, so it moves with each by just that much.

    Attributes:
        active: (weight,) those that the matrix covers.
        forced: (weight,) those of the forcing.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        states: Tensor,
        inputs: Tensor | None,
        of_rate: Tensor,
        prior: Tensor,
        followed: Callable[[Tensor], Tensor],
    ) -> None:
        """From (row, state) ``states``, the (state,) precision ``of_rate``, and the (weight,) one of the ``prior``.

        ``followed`` gives the part of some (..., state) fields that the forcing's prior lets it follow.
        """
        self.dynamics, self.weights = dynamics, Coordinates(dynamics)
        self.active, self.forced = active_weights(dynamics)
        size = min(SAMPLE_VALUES, SAMPLE_ENTRIES / max(int(self.active.sum()), 1))
        count = min(max(round(size / states.shape[1]), MIN_SAMPLE_ROWS), len(states))
        rows = torch.linspace(0, len(states) - 1, count, device="cpu").long()
        x, ends = states[rows, None].double(), None if inputs is None else inputs[rows, None].double()
        slopes = by_differences(dynamics, lambda own: own.rate(x, ends), self.active).cpu()
        self.means = followed(slopes.mean(0)) * self.forced.any()
        slopes = ((slopes - self.means) * of_rate.sqrt()).transpose(0, 1).flatten(1)
        self.gram = slopes @ slopes.T / count + prior[self.active].diag()
        self.norms = self.gram.diagonal().sqrt().clamp(min=1.0)

    def root(self) -> Tensor:
        """(active, active) L with L Lᵀ the inverse."""
        values, axes = torch.linalg.eigh(self._correlations())
        return axes * values.rsqrt() / self.norms[:, None]

    def prune(self, least_loss: float) -> None:
        """Drop the optional terms one by one, while the others can make up for one at no higher cost than this."""
        if (optional := self.dynamics.optional_terms()) is None:
            return
        point, is_term = self.weights.get(), self.weights.select(optional[0])
        scaled, covariance = point[self.active] * self.norms, self._correlations(RIDGE**2).inverse()
        open_ = is_term[self.active]
        while open_.any():
            losses = torch.where(open_, scaled**2 / covariance.diagonal() / 2, math.inf)
            if losses[weakest := int(losses.argmin())] > least_loss:
                break
            column = covariance[weakest].clone()
            scaled -= column * scaled[weakest] / column[weakest]
            covariance -= column.outer(column) / column[weakest]
            open_[weakest], scaled[weakest] = False, 0
        self.weights.set(point + self.change(scaled / self.norms - point[self.active]))
        kept = self.active.masked_scatter(self.active, open_)[is_term]
        self.dynamics.keep(kept.view(optional[1].shape))

    def change(self, active: Tensor, forcing: Tensor | float = 0.0) -> Tensor:
        """(weight,) from that of the ``active`` ones, and the (state,) ``forcing``'s own."""
        change = active.new_zeros(len(self.active)).masked_scatter(self.active, active)
        return change.masked_scatter(self.forced, forcing - active @ self.means)

    def _correlations(self, ridge: float = RIDGE) -> Tensor:
        return self.gram / self.norms / self.norms[:, None] + ridge * torch.ones_like(self.norms).diag()


def active_weights(dynamics: Dynamics) -> tuple[Tensor, Tensor]:
    """(weight,) twice: those that count, other than the free forcing's; and those."""
    weights, forcing = Coordinates(dynamics), dynamics.free_forcing()
    forced = torch.zeros_like(weights.get(), dtype=torch.bool) if forcing is None else weights.select(forcing)
    if (optional := dynamics.optional_terms()) is None:
        return ~forced, forced
    return ~forced & ~weights.select(optional[0], ~optional[1]), forced
