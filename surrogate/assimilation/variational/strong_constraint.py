"""The loop over windows that the IEnKS and 4D-Var share where the model is perfect."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate.assimilation.filters.base import Filter
from surrogate.assimilation.kalman import log_density
from surrogate.assimilation.smoothers.base import Request, Smoothed, Smoother
from surrogate.assimilation.smoothers.members import Pair, summarize_pairs
from surrogate.assimilation.variational.gauss_newton import GaussNewton, Minimum
from surrogate.assimilation.variational.windows import Slide, Sliding
from surrogate.statespace.linalg import normal, sigma_points, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row, Window


@dataclass(frozen=True)
class Solved:
    """A window, and the solution of its problem."""

    slide: Slide
    minimum: Minimum
    """Given each of the window's rows in full."""
    members: Tensor
    """Of the anchor, likewise."""


class Variational(Smoother):
    """A row's smoothed estimate is from the last window whose anchor is not after it, and its filtered one
    from the first window that holds it."""

    def __init__(self, sliding: Sliding, solver: GaussNewton) -> None:
        self.sliding, self.solver, self.warm_up = sliding, solver, sliding.spinup + sliding.lag

    @abstractmethod
    def solve(
        self,
        model: StateSpaceModel,
        filter: Filter,
        window: Window,
        ensemble: Tensor,
        generator: torch.Generator,
    ) -> Iterator[Solved]:
        """Each window in turn."""

    def smooth(
        self,
        model: StateSpaceModel,
        filter: Filter,
        window: Window,
        ensemble: Tensor,
        generator: torch.Generator,
        request: Request,
    ) -> Smoothed:
        rows, means, scores, handover = window.rows(), [], [], []

        def pairs() -> Iterator[Pair]:
            before = None
            for solved in self.solve(model, filter, window, ensemble, generator):
                slide, minimum = solved.slide, solved.minimum
                mean, factors, deviance = minimum.filtered(slide.stop - slide.fresh)
                mask = window.mask[slide.fresh : slide.stop]
                means.append(mean[:, :, 0])
                scores.append(log_density(deviance, model.obs_error.precision(mask).log_det, mask))
                if request.handover is not None and slide.fresh <= request.handover < slide.stop:
                    k = request.handover - slide.stop
                    root = torch.linalg.solve_triangular(factors[k], minimum.about.slopes[k], upper=False)
                    handover.append(lay_out(mean[k], root, filter.members, generator))
                for members in _left_behind(model, rows, solved):
                    yield members if before is None else before, members
                    before = members

        result = summarize_pairs(model, window, pairs(), request.members)
        result.filter_mean, result.log_likelihood = torch.cat(means), torch.cat(scores)
        result.handover = handover[0] if handover else None
        return result


def _left_behind(model: StateSpaceModel, rows: list[Row], solved: Solved) -> Iterator[Tensor]:
    """The members of the rows from a window's anchor up to the next one's; after the last, to the end."""
    slide, members = solved.slide, solved.members
    stop = slide.stop if slide.stop == len(rows) else slide.next_start - 1
    for k in range(slide.start - 1, stop):
        if k >= slide.start:
            members = model.dynamics(members, rows[k].inputs, rows[k].gap)
        if k >= 0:
            yield members


def trajectory(model: StateSpaceModel, rows: list[Row], x: Tensor) -> list[Tensor]:
    """The states at these rows, from ``x`` at the row before."""
    states = []
    for row in rows:
        states.append(x := model.dynamics(x, row.inputs, row.gap))
    return states


def lay_out(mean: Tensor, root: Tensor, members: int, generator: torch.Generator) -> Tensor:
    """Members with the covariance root.mT @ root: exactly, if they outnumber the rows of the root."""
    if members > root.shape[-2]:
        return mean + sigma_points(members, root.shape[-2], root) @ root
    return mean + split_mean(normal((members, root.shape[-2]), root, generator))[1] @ root
