"""4D-Var, with the derivatives of the model by autodiff (Bocquet & Sakov 2013, sections 3.2 and 5)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import torch
from torch import Tensor

from surrogate.assimilation.filters.base import Filter
from surrogate.assimilation.smoothers.base import Smoother
from surrogate.assimilation.variational.gauss_newton import GaussNewton, Linearization
from surrogate.assimilation.variational.strong_constraint import Solved, Variational, lay_out, trajectory
from surrogate.assimilation.variational.weak_constraint import Affine, Gaussian, Relinearized
from surrogate.assimilation.variational.windows import Sliding
from surrogate.errors import InputError
from surrogate.registry import Count, NonNegative, Positive, register
from surrogate.statespace.linalg import cholesky, diagonal, eye, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row, Window

MAX_SIZE = 2000
"""The Hessian is a dense matrix."""
CLIMATE_ROWS = 511
DIAGONAL_SCALE = 0.05


@register("smoother", "var4d")
def var4d(
    model: StateSpaceModel,
    lag: Count = 4,
    shift: Count = 1,
    background: Literal["diagonal", "climatological"] | None = None,
    scale: Positive | None = None,
    iterations: Count = 10,
    tolerance: NonNegative = 0.1,
    damped: bool = False,
) -> Smoother:
    """Strong-constraint with a fixed background covariance where Q is zero; else weak-constraint.

    Args:
        background: The diagonal of the initial covariance, or the mean covariance of the filter's analyses.
        scale: The factor on its root. The other arguments are those of ``ienks``.
    """
    sliding = Sliding(lag, shift)
    if not model.dynamics.differentiable or model.size > MAX_SIZE:
        raise InputError(
            f"smoother=var4d needs equations that torch can differentiate, in up to {MAX_SIZE} variables. "
            "Use smoother=ienks or enks, which need no derivatives."
        )
    if not model.model_error.is_zero:
        if background or scale or damped:
            key = "background" if background else "scale" if scale else "damped"
            raise InputError(
                f"smoother.{key} is for a perfect model; with model error, 4D-Var carries its background "
                "covariance from window to window. Set model_error.std=0, or drop it."
            )
        return Relinearized(sliding, _differentiate, iterations, tolerance)
    if model.obs_error.learned:
        raise InputError(
            "R cannot be learned under 4D-Var's fixed background, whose spread is not that of its errors. "
            "Give obs_error.std, or use smoother=ienks."
        )
    climatological = background == "climatological"
    scale = scale or (1.0 if climatological else DIAGONAL_SCALE)
    return Var4D(sliding, GaussNewton(iterations, tolerance, damped), climatological, scale)


def jacobian(function: Callable[[Tensor], Tensor], x: Tensor, outputs: int) -> tuple[Tensor, Tensor]:
    """The value at (..., 1, state) and its (..., output, state) derivative, by one reverse pass."""
    with torch.enable_grad():
        copies = x.expand(*x.shape[:-2], outputs, -1).clone().requires_grad_()
        values = function(copies)
        return values[..., :1, :].detach(), torch.autograd.grad(diagonal(values).sum(), copies)[0]


def _differentiate(model: StateSpaceModel, row: Row, about: Gaussian) -> Affine:
    image, tangent = jacobian(lambda x: model.dynamics(x, row.inputs, row.gap), about.mean, model.size)
    return Affine(about.mean, image, tangent)


@dataclass(frozen=True)
class _Tangents:
    """Linearizes a window along one trajectory."""

    model: StateSpaceModel
    window: Window
    span: slice
    rows: list[Row]
    mean: Tensor
    root: Tensor

    def __call__(self, point: Tensor, factor: Tensor | None = None) -> Linearization:
        model, window, span, first = self.model, self.window, self.span, self.mean + point @ self.root
        states = torch.stack([first, *trajectory(model, self.rows, first)])
        inputs, gaps = None if window.inputs is None else window.inputs[span], window.gaps[span]
        chained = [self.root]
        for tangent in jacobian(lambda x: model.dynamics(x, inputs, gaps), states[:-1], model.size)[1]:
            chained.append(chained[-1] @ tangent.mT)
        slopes, precision = torch.stack(chained[1:]), model.obs_error.precision(window.mask[span])
        predicted, operator = jacobian(model.observe, states[1:], window.values.shape[-1])
        innovations = precision.whiten(window.values[span] - predicted)
        responses = precision.whiten(slopes @ operator.mT)
        return Linearization(point, states[1:], slopes, innovations, responses)


class Var4D(Variational):
    """Each window takes all its rows in full, and the trajectory of the one before as its background.

    Windows anchored at the first row have the initial covariance. Later ones have ``scale``² times either its
    diagonal, or the mean covariance of the filter's analyses.
    """

    def __init__(self, sliding: Sliding, solver: GaussNewton, climatological: bool, scale: float) -> None:
        super().__init__(sliding, solver)
        self.climatological, self.scale = climatological, scale

    def solve(
        self,
        model: StateSpaceModel,
        filter: Filter,
        window: Window,
        ensemble: Tensor,
        generator: torch.Generator,
    ) -> Iterator[Solved]:
        rows, mean = window.rows(), ensemble.mean(-2, keepdim=True)
        root = model.initial_error.colour(eye(model.size, mean)).expand(len(mean), -1, -1)
        if self.climatological:
            backgrounds = list(_climates(model, filter, rows[:CLIMATE_ROWS], ensemble, generator))
        else:
            backgrounds = [model.initial_error.variances().sqrt().diag().expand_as(root)]
        point, start = torch.zeros_like(mean), 0
        for slide in self.sliding.over(len(window)):
            span = slice(start, slide.stop)
            linearize = _Tangents(model, window, span, rows[span], mean, root)
            minimum = self.solver.minimize(linearize, linearize(point), mean.new_ones(len(rows[span])))
            point, anchor = minimum.point, mean + minimum.point @ root
            yield Solved(slide, minimum, lay_out(anchor, minimum.spread(root), 2 * model.size, generator))
            if slide.next_start > max(start, 1):
                mean, start = trajectory(model, rows[start : slide.next_start], anchor)[-1], slide.next_start
                point = torch.zeros_like(point)
                root = self.scale * backgrounds[min(start.bit_length(), len(backgrounds)) - 1]


def _climates(
    model: StateSpaceModel, filter: Filter, rows: list[Row], ensemble: Tensor, generator: torch.Generator
) -> Iterator[Tensor]:
    """Roots of the mean analysis covariance over the first row, the next two, the next four, and so on.

    The last one is the climate. From the start, it would pin a parameter to its first guess.
    """
    cycles, count = filter.run(model, rows, ensemble, generator), 1
    while anomalies := [split_mean(cycle.ensemble)[1] for cycle in islice(cycles, count)]:
        covariance = torch.stack([part.mT @ part for part in anomalies]).mean(0) / (filter.members - 1)
        # Few members over few rows leave directions out, in which no error could then be corrected.
        floor = (diagonal(covariance) / len(anomalies)).clamp(min=torch.finfo(covariance.dtype).eps ** 2)
        yield cholesky(covariance + floor.diag_embed(), "climatological background").mT
        count *= 2
