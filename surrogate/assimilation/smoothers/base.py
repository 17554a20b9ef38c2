"""What a smoother is, and what it returns for one window."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from surrogate.assimilation.filters.base import Filter
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading
from surrogate.statespace.record import Window

FUSED_SIZES = range(16, 151)
"""A row has to fill a vector, and the matrices of a cycle have to stay in the processor's cache."""


@dataclass(frozen=True)
class Request:
    """What is wanted from a pass beyond means, variances and statistics."""

    members: int = 0
    """The size of the posterior ensembles of transitions; zero for none."""
    handover: int | None = None
    """The row whose analysis ensemble will start the next segment."""
    spreads: bool = False
    """Whether the variances are for the user, and so worth more work where they are simulated."""
    end: int | None = None
    """The row whose analysis ensemble will start forecasts."""


@dataclass
class Smoothed:
    """Arrays are (time, batch, ...). Statistics are float64 sums over the scored rows, (batch, ...)."""

    mean: Tensor
    variance: Tensor
    filter_mean: Tensor
    log_likelihood: Tensor
    """(time, batch)."""
    model_scatter: Tensor | None = None
    """Σ E[η ηᵀ] / gap, in the form that Q's ``maximize`` takes. None where Q is not learned."""
    obs_scatter: Tensor | None = None
    """Σ E[ε εᵀ], likewise. The errors of missing values count as unknowns."""
    initial_covariance: Tensor | None = None
    """(batch, state, state) at the first row, where the initial covariance is learned."""
    pairs: tuple[Tensor, Tensor] | None = None
    """(time, batch, member, state) members before and after the transition into each row."""
    handover: Tensor | None = None
    tape: Any = None
    """The linearized filter, where the smoother keeps one: see ``adjoint.Tape``."""
    end: Tensor | None = None
    """(batch, member, state) at ``Request.end``, where the smoother runs the filter as it is."""


def stack_pairs(pairs: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor] | None:
    """``Smoothed.pairs``, from each row's (batch, member, state) members before and after its transition."""
    return (torch.stack([p[0] for p in pairs]), torch.stack([p[1] for p in pairs])) if pairs else None


class Smoother(ABC):
    """A way to estimate each state from the observations before and after it."""

    warm_up = 0
    """The fewest rows of overlap between segments that it needs."""
    fused = False
    """Whether it may use the kernels of ``assimilation/fused``, where they apply."""

    @abstractmethod
    def smooth(
        self,
        model: StateSpaceModel,
        filter: Filter,
        window: Window,
        ensemble: Tensor,
        generator: torch.Generator,
        request: Request,
    ) -> Smoothed:
        """Smooth a window, from the (batch, member, state) ensemble of the state at its first row."""

    def compiles(self, filter: Filter, size: int) -> bool:
        """Whether the compiled kernels compute what it does with this filter, on a state of this size."""
        return False

    def fuses(self, model: StateSpaceModel, ensemble: Tensor, request: Request) -> bool:
        """Whether it may use those kernels, and they can run this model and meet this request."""
        return (
            self.fused
            and (ensemble.dtype, ensemble.device.type) == (torch.float32, "cpu")
            and model.size in FUSED_SIZES
            and isinstance(model.observe, Leading)
            and model.obs_error.is_diagonal
            and model.noise_seasons is None
            and not (model.initial_error.learned or request.members)
        )

    def keeps_tape(self, filter: Filter) -> bool:
        """Whether its results carry the linearized filter, which the refinement of EM needs."""
        return False
