"""What all methods of learning share: iterations, their state, and recovery from a divergence."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, is_dataclass
from typing import Any

import torch
from torch import Tensor, nn

from surrogate.assimilation.coordinates import Coordinates
from surrogate.assimilation.estep import EStep, Posterior
from surrogate.errors import DivergenceError
from surrogate.learning.checks import require_tracking
from surrogate.memory import Needs
from surrogate.statespace.linalg import random_stream
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record

MAX_RECOVERIES = 4
"""Enough for float64 and then a thousandfold Q. What diverges even so needs another model."""
SINGLE_PRECISION_ERROR = 1e-4
"""The least variance in R that float32 can bear: Σ⁻¹ d is a small difference of terms as large as R⁻¹ d."""


@dataclass
class Progress:
    """All that an iteration depends on besides the model, in tensors and plain types.

    Methods extend it with fields, which may be dataclasses of such. Their names are part of the stored format.
    """

    iteration: int = 0
    converged: bool = False
    stalled: bool = False
    """Whether it has ended because no step gains what it predicts."""
    recoveries: list[str] = field(default_factory=list)
    history: list[dict[str, float]] = field(default_factory=list)

    @property
    def ending(self) -> str:
        """Of a fit that is over."""
        return "converged" if self.converged else "stalled" if self.stalled else "out of budget"


def snapshot(state: Any) -> Any:
    """A deep copy of tensors and plain types, with dataclasses as dictionaries. ``deepcopy`` is far slower."""
    if isinstance(state, Tensor):
        return state.detach().clone()
    if isinstance(state, list | tuple):
        return type(state)(map(snapshot, state))
    if isinstance(state, dict) or is_dataclass(state):
        items = (state if isinstance(state, dict) else vars(state)).items()
        return {key: value if isinstance(value, float | int) else snapshot(value) for key, value in items}
    return state


class Learner(nn.Module, ABC):
    """A method that improves a model, one call of ``advance`` at a time.

    An iteration is a function of the ``state_dict`` alone, random numbers included. That is what makes a
    resumed run end as an unbroken one does.

    Args:
        model: Its parameters that require a gradient are learned, in place.
        estep: The filter and the smoother, on the training rows.
        seed: Of all random numbers.
        iterations: The most that are made.
    """

    sharded = False
    """Whether several processes can share an iteration."""
    stationary = False
    """Whether one model is fitted to all rows, so that it has to track the last of them."""
    seconds: float | None = None
    """The most that a job may spend on it."""
    progress: Progress
    posterior: Posterior | None = None
    """The latest estimate of the states, for monitoring. It may cover only the first rows of the record."""

    def __init__(self, model: StateSpaceModel, estep: EStep, seed: int, iterations: int) -> None:
        super().__init__()
        self.model, self.estep, self.seed, self.iterations = model, estep, seed, iterations
        self.progress = Progress()

    @abstractmethod
    def iterate(self) -> dict[str, float]:
        """Improve the model once, and return the figures to log. It sets ``progress.converged``."""

    def complete(self) -> None:
        """Do what a model needs in any case, if the iterations were cut short. No checkpoint holds it."""

    def needs(self) -> Needs:
        """Of the memory, besides what the smoother takes."""
        return {}

    def weight_covariance(self) -> Tensor | None:
        """The (weight, weight) posterior covariance, where the method knows it."""
        return None

    def omission_covariance(self) -> Tensor | None:
        """What terms that were left out add to that in the coefficients' errors. Forecasts do not feel it."""
        return None

    def results(self) -> dict[str, Any]:
        """What the method adds to ``metrics.json``."""
        return {}

    def reconstruct(self, record: Record) -> Posterior:
        """The states of a record that begins with the training rows, under the model as it stands."""
        starts = self.estep.starts if len(record) == len(self.estep.record) else {}
        return self.estep.on(record, starts).run_seamless(self.model, self.generator())

    def verify(self, posterior: Posterior, training: Record) -> None:
        """Refuse a reconstruction that has lost the state. Before convergence that is to be expected."""
        if self.stationary and (self.progress.converged or self.progress.stalled):
            require_tracking(self.model, posterior, training)

    @property
    def errors(self) -> Coordinates:
        """Those of Q and R."""
        return Coordinates(self.model.model_error, self.model.obs_error)

    @property
    def finished(self) -> bool:
        return self.progress.converged or self.progress.stalled or self.progress.iteration >= self.iterations

    @property
    def validating(self) -> bool:
        """Whether validation has yet to decide how nonlinear the dynamics may be."""
        return False

    def ensure_precision(self) -> None:
        """Switch to float64 if the observations are too precise for less."""
        if self.model.obs_error.variances().min() < SINGLE_PRECISION_ERROR:
            self.model.double()

    def generator(self, stream: int = 0) -> torch.Generator:
        """The same random numbers each time for a given ``stream``."""
        return random_stream(self.seed, stream + 1)

    def advance(self) -> dict[str, float]:
        """One iteration. If it diverges, it is tried again from where it began, with a safer setting."""
        while True:
            good = snapshot(self.state_dict())
            try:
                figures = self.iterate()
                break
            except DivergenceError as error:
                self.load_state_dict(good)
                self._recover(error)
        self.progress.iteration += 1
        self.progress.history.append(figures)
        return figures

    def make_safer(self) -> str:
        """Change a setting so that the filter is less likely to diverge, and say which."""
        if self.model.initial_mean.dtype != torch.float64:
            self.model.double()
            return "switched to float64"
        self.estep.starts = {}
        if self.model.model_error.learned:
            for part in self.model.model_error.learned_parts():
                part.log_variance.data += 2.3
            return "raised the model error tenfold"
        self.estep.filter.inflation *= 1.03
        return f"raised the inflation to {self.estep.filter.inflation:.3g}"

    def _recover(self, error: DivergenceError) -> None:
        done = self.progress.recoveries
        if len(done) >= MAX_RECOVERIES:
            raise DivergenceError(
                f"{error} Learning stopped in iteration {self.progress.iteration + 1}, after {len(done)} retries "
                "with safer settings. Try more dynamics.substeps, a first guess nearer the truth, or "
                "data.outliers=5 if the record has wild values."
            ) from error
        done.append(f"Iteration {self.progress.iteration + 1}: {error} Retried, and {self.make_safer()}.")

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "progress": snapshot(self.progress),
            "estep": self.estep.state_dict(),
            "inflation": self.estep.filter.inflation,
            "double": self.model.initial_mean.dtype == torch.float64,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        # Torch restores this before the model's parameters, so they arrive in the right precision.
        self.model.to(torch.float64 if state["double"] else torch.float32)
        plain, parts = state["progress"], vars(self.progress).items()
        nested = {
            name: part.__class__(**plain.get(name, {})) for name, part in parts if is_dataclass(type(part))
        }
        self.progress = type(self.progress)(**plain | nested)
        self.estep.load_state_dict(state["estep"])
        self.estep.filter.inflation = state["inflation"]
