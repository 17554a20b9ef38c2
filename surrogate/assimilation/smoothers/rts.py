"""The ensemble Kalman smoothers: fixed-lag and Rauch-Tung-Striebel."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from surrogate.assimilation.filters.base import Filter
from surrogate.assimilation.filters.symmetric import SymmetricFilter
from surrogate.assimilation.smoothers.adjoint import smooth_moments
from surrogate.assimilation.smoothers.base import Request, Smoothed, Smoother
from surrogate.assimilation.smoothers.members import backward_pairs, lagged_pairs, summarize_pairs
from surrogate.assimilation.smoothers.simulation import smooth_locally
from surrogate.registry import Natural, register
from surrogate.statespace.linalg import is_antithetic
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Window


@register("smoother", "enrts")
class EnRTS(Smoother):
    """Each state given the whole window.

    Where the filter samples model error, the members themselves are smoothed. Otherwise they are no draws of
    a trajectory, and differences of them would bias Q towards zero, so their moments are smoothed instead.
    """

    lag: int | None = None

    def compiles(self, filter: Filter, size: int) -> bool:
        return (
            self.lag is None and isinstance(filter, SymmetricFilter) and is_antithetic(filter.members, size)
        )

    def keeps_tape(self, filter: Filter) -> bool:
        return not filter.sampled

    def smooth(
        self,
        model: StateSpaceModel,
        filter: Filter,
        window: Window,
        ensemble: Tensor,
        generator: torch.Generator,
        request: Request,
    ) -> Smoothed:
        if filter.local:
            return smooth_locally(model, filter, window, ensemble, generator, request, self.lag)
        if self.lag is None and type(filter) is SymmetricFilter and self.fuses(model, ensemble, request):
            from surrogate.assimilation.fused.smoothers import smooth_fused  # Numba takes a while to import.

            return smooth_fused(model, filter, window, ensemble, request)
        scores, means, kept = [], [], dict[int | None, Tensor]()

        def cycles() -> Iterator[Any]:
            for k, cycle in enumerate(filter.run(model, window.rows(), ensemble, generator)):
                scores.append(cycle.log_likelihood)
                if filter.sampled:
                    means.append(cycle.ensemble.mean(-2))
                if k in (request.handover, request.end):
                    kept[k] = cycle.ensemble
                yield cycle

        if filter.sampled:
            pairs = backward_pairs(cycles(), filter) if self.lag is None else lagged_pairs(cycles(), self.lag)
            result = summarize_pairs(model, window, pairs, request.members)
            result.filter_mean, result.log_likelihood = torch.stack(means), torch.stack(scores)
        else:
            steps = [cycle.linearize() for cycle in cycles()]
            result = smooth_moments(
                model, window, steps, torch.stack(scores), self.lag, request.members, generator
            )
        result.handover, result.end = kept.get(request.handover), kept.get(request.end)
        return result


@register("smoother", "enks")
class EnKS(EnRTS):
    """Each state given the observations up to ``lag`` rows later. Lag zero is the filter."""

    def __init__(self, lag: Natural = 4) -> None:
        self.lag = lag
