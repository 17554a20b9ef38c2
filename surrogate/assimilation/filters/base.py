"""The filter loop, and what a filter has to provide."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from surrogate.assimilation.kalman import KalmanStep
from surrogate.assimilation.moment_matching import equivalent_row, unwound
from surrogate.errors import DivergenceError, InputError
from surrogate.statespace.linalg import normal, regress, sigma_points, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row

MAX_MEMBERS = 100_000


@dataclass
class Cycle(ABC):
    """The outcome of one forecast and analysis."""

    ensemble: Tensor
    """(batch, member, state) after the analysis."""
    log_likelihood: Tensor
    """(batch,) log p(this row | the rows before)."""
    obs_variances: Tensor | None = field(default=None, kw_only=True)
    """(batch, 1, observed), where the row's errors were not those of R."""

    @abstractmethod
    def linearize(self) -> KalmanStep:
        """The cycle as a step of a Kalman filter, with the tangents that the ensemble implies."""


class Filter(ABC):
    """A way to carry an ensemble through one row of observations."""

    members: int
    inflation: float
    sampled = False
    """Whether members carry their own draws of model error, so that pairs of them are posterior samples."""
    deterministic, rotate = True, False
    local = False
    """Whether it analyses patches of a grid, and forms no matrix of the state's size: see ``LocalStep``."""
    linear_update = True
    """Whether the analysis is linear in the innovation, as the statistics of a Kalman smoother assume."""

    @abstractmethod
    def cycle(self, model: StateSpaceModel, ensemble: Tensor, row: Row, generator: torch.Generator) -> Cycle:
        """Forecast the (batch, member, state) ensemble over the row's gap, and assimilate the row."""

    def spans_model_error(self, size: int) -> bool:
        """Whether model error reaches all directions of the state, which learning Q relies on."""
        return self.sampled or self.members > size

    def require_learnable(self, model: StateSpaceModel) -> None:
        """Refuse a model whose Q is to be learned, if this filter cannot do that."""
        if model.model_error.learned and not self.spans_model_error(model.size):
            raise InputError(
                f"Q cannot be learned within the span of {self.members} members for {model.size} variables. "
                "Raise filter.members, use filter=tapered or letkf on a grid, or fix Q with model_error.std."
            )

    def values_kept(self, size: int) -> int:
        """How many numbers a smoother keeps for each row of each segment."""
        return 3 * (self.members if self.sampled else size) * size

    def start(self, model: StateSpaceModel, batch: int, generator: torch.Generator) -> Tensor:
        """(batch, member, state) members of the initial state, with exactly its moments if there are enough."""
        mean = model.initial_mean.unsqueeze(-2)
        if self.members > model.size:
            white = sigma_points(self.members, model.size, mean).expand(batch, -1, -1)
        else:
            white = split_mean(normal((batch, self.members, model.size), mean, generator))[1]
        return mean + model.initial_error.colour(white)

    def inflate(self, ensemble: Tensor, row: Row) -> Tensor:
        """Widen the anomalies by ``inflation`` for each reference step that is about to pass."""
        if self.inflation == 1:
            return ensemble
        mean = ensemble.mean(-2, keepdim=True)
        return mean + self.inflation**row.gap * (ensemble - mean)

    def carry_back(self, change: Tensor, prior: Tensor, analysis: Tensor) -> Tensor:
        """What a change of the forecast members implies for the analysis that they came from: change A_f⁺ A_a."""
        return change @ regress(split_mean(prior)[1], split_mean(analysis)[1])

    def rotation(self, ensemble: Tensor, generator: torch.Generator) -> Tensor | None:
        """If ``rotate``, a random orthogonal matrix that keeps the mean. It stops outliers from carrying all spread."""
        if not self.rotate:
            return None
        count = ensemble.shape[-2] - 1
        basis = sigma_points(count + 1, count, ensemble) / count**0.5
        turn, triangle = torch.linalg.qr(normal((count, count), ensemble, generator))
        return basis @ (turn * triangle.diagonal().sign()) @ basis.T + 1 / (count + 1)

    def run(
        self, model: StateSpaceModel, rows: Iterable[Row], ensemble: Tensor, generator: torch.Generator
    ) -> Iterator[Cycle]:
        """The time loop from a (batch, member, state) ensemble: a cycle for each row, computed when asked for."""
        for row in rows:
            try:
                cycle = (self.cycle if row.law is None else self._matched)(model, ensemble, row, generator)
            except torch.linalg.LinAlgError as error:
                raise DivergenceError("The ensemble is no longer finite.") from error
            if not math.isfinite(cycle.log_likelihood.sum().item()):
                raise DivergenceError("The filter's likelihood is no longer finite.")
            ensemble = cycle.ensemble
            yield cycle

    def _matched(
        self, model: StateSpaceModel, ensemble: Tensor, row: Row, generator: torch.Generator
    ) -> Cycle:
        """The cycle for a row whose errors are not all N(0, R)."""
        ensemble = unwound(model, ensemble, row)
        model, row, correction = equivalent_row(model, self.inflate(ensemble, row), row)
        cycle = self.cycle(model, ensemble, row, generator)
        cycle.log_likelihood, cycle.obs_variances = (
            cycle.log_likelihood + correction,
            model.obs_error.variances(),
        )
        return cycle
