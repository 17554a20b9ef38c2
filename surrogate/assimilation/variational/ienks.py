"""The iterative ensemble Kalman smoother (Bocquet & Sakov 2013, Algorithms 1 and 2)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from surrogate.assimilation.filters.base import Filter
from surrogate.assimilation.filters.ensemble import ETKF, EnKF
from surrogate.assimilation.filters.finite_size import EnKFN, FiniteSize
from surrogate.assimilation.filters.symmetric import SymmetricFilter
from surrogate.assimilation.smoothers.base import Smoother
from surrogate.assimilation.variational.gauss_newton import GaussNewton, Linearization, Minimum
from surrogate.assimilation.variational.strong_constraint import Solved, Variational, trajectory
from surrogate.assimilation.variational.weak_constraint import Regression, Relinearized
from surrogate.assimilation.variational.windows import Sliding, shares_left
from surrogate.errors import InputError
from surrogate.registry import Count, Natural, NonNegative, register
from surrogate.statespace.covariances.base import Precision
from surrogate.statespace.linalg import cholesky, diagonal, eye, sigma_points, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row, Window

MAX_MEMBERS = 2000
"""Each iteration factors a matrix of this order."""
THINNEST = 0.2
"""The least spread of transformed members in any direction, as a share of their mean spread."""


@register("smoother", "ienks")
def ienks(
    filter: Filter,
    model: StateSpaceModel,
    lag: Count = 4,
    shift: Count = 1,
    assimilation: Literal["single", "multiple"] = "single",
    variant: Literal["transform", "bundle"] = "transform",
    iterations: Count = 10,
    tolerance: NonNegative = 0.1,
    damped: bool = False,
    spinup: Natural = 0,
) -> Smoother:
    """The paper's smoother where Q is zero, and otherwise its counterpart with model error.

    Args:
        lag: The rows in a window.
        shift: The rows between windows.
        assimilation: Whether a row counts in full in its first window, or in equal parts in each.
        variant: Whether slopes come from members at their own spread, or in a tight bundle.
        iterations: The most Gauss-Newton steps for a window.
        tolerance: The RMS step, in posterior standard deviations, at which they end.
        damped: Whether they are Levenberg-Marquardt steps.
        spinup: The first rows, over which the windows grow to their length.
    """
    sliding, bundle = Sliding(lag, shift, spinup), variant == "bundle"
    if type(filter) not in (SymmetricFilter, ETKF, EnKF, EnKFN) or filter.members > MAX_MEMBERS:
        raise InputError(
            f"smoother=ienks has no localization and no particles, and takes up to {MAX_MEMBERS} members. "
            "Use filter=symmetric, etkf or enkf_n within that limit, or smoother=enks."
        )
    if model.model_error.is_zero:
        prior = FiniteSize(filter.members) if isinstance(filter, EnKFN) else None
        solver = GaussNewton(iterations, tolerance, damped, prior, slack=0 if bundle else filter.members)
        return IEnKS(sliding, solver, assimilation == "multiple", bundle)
    if assimilation == "multiple" or damped:
        key = "damped" if damped else "assimilation=multiple"
        raise InputError(f"smoother.{key} is for a perfect model. Set model_error.std=0, or drop it.")
    if filter.members <= model.size:
        raise InputError(
            f"With model error, smoother=ienks needs more members than the {model.size} variables, and has "
            f"{filter.members}. Raise filter.members; or set model_error.std=0, give parameters no walk, and "
            "rely on filter.inflation or filter=enkf_n."
        )
    return Relinearized(sliding, Regression(filter.members, bundle), iterations, tolerance)


@dataclass(frozen=True)
class _Sensitivities:
    """Linearizes a window by running members through it: as a bundle (eq. 6), or at their spread."""

    model: StateSpaceModel
    rows: list[Row]
    values: Tensor
    """Of the last rows, which are the ones with a weight; ``precision`` is theirs too."""
    precision: Precision
    mean: Tensor
    root: Tensor
    points: Tensor
    bundle: bool

    def __call__(self, point: Tensor, factor: Tensor) -> Linearization:
        count = len(self.points)
        if self.bundle:
            shrink = torch.finfo(point.dtype).eps ** 0.25
            offsets, regress = shrink * self.points, self.points.T / (shrink * (count - 1))
        else:
            # Along a very thin direction the members' curvature passes for slope, and thins it further.
            covariance = torch.cholesky_inverse(factor)
            diagonal(covariance).add_(THINNEST**2 * diagonal(covariance).mean(-1, keepdim=True))
            transform = cholesky(covariance, "covariance of a window").mT
            offsets = self.points @ transform
            regress = torch.linalg.solve_triangular(transform, self.points.T / (count - 1), upper=True)
        members = torch.baddbmm(self.mean, point + offsets, self.root)
        states = torch.stack(trajectory(self.model, self.rows, members)[-len(self.values) :])
        error, responses = split_mean(self.precision.whiten(self.model.observe(states) - self.values))
        state, slopes = split_mean(states)
        return Linearization(point, state, regress @ slopes, -error, regress @ responses)

    def members(self, minimum: Minimum) -> Tensor:
        """The posterior ensemble at the anchor (eq. 8)."""
        return torch.baddbmm(self.mean, minimum.point, self.root) + self.points @ minimum.spread(self.root)


class IEnKS(Variational):
    """Cholesky factors stand in for the paper's symmetric roots, which amounts to a choice of its matrix U.

    Multiple assimilation hands on an ensemble that has seen only a part of each row. The estimates come from
    a second minimization, which starts where the first ended and gives every row the rest of its weight.
    """

    def __init__(self, sliding: Sliding, solver: GaussNewton, multiple: bool, bundle: bool) -> None:
        super().__init__(sliding, solver)
        self.multiple, self.bundle = multiple, bundle

    def solve(
        self,
        model: StateSpaceModel,
        filter: Filter,
        window: Window,
        ensemble: Tensor,
        generator: torch.Generator,
    ) -> Iterator[Solved]:
        rows, slides, modes = window.rows(), self.sliding.over(len(window)), ensemble.shape[-2] - 1
        points = sigma_points(modes + 1, modes, ensemble)
        origin = ensemble.new_zeros(len(ensemble), 1, modes), eye(modes, ensemble)
        # Fewer members than variables hardly find the state from a cold start under a fixed inflation.
        adaptive = replace(self.solver, finite_size=FiniteSize(modes + 1))
        for slide, (left, now) in zip(slides, shares_left(slides, self.multiple), strict=True):
            weighed, (mean, anomalies) = slice(slide.stop - len(now), slide.stop), split_mean(ensemble)
            linearize = _Sensitivities(
                model,
                rows[slide.start : slide.stop],
                window.values[weighed],
                model.obs_error.precision(window.mask[weighed]),
                mean,
                points.T @ anomalies / modes,
                points,
                self.bundle,
            )
            solver = adaptive if slide.stop <= self.sliding.spinup else self.solver
            minimum = solver.minimize(linearize, linearize(*origin), mean.new_tensor(now))
            ensemble = members = linearize.members(minimum)
            if (left > now).any():
                minimum = solver.minimize(linearize, minimum.about, mean.new_tensor(left))
                members = linearize.members(minimum)
            yield Solved(slide, minimum, members)
            if (turn := filter.rotation(ensemble, generator)) is not None:
                ensemble = turn @ ensemble
            for row in rows[slide.start : slide.next_start]:
                ensemble = model.dynamics(filter.inflate(ensemble, row), row.inputs, row.gap)
