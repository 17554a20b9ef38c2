"""Iterative smoothing of a model that has errors of its own.

The unknowns of a window are then all of its states. A Gauss-Newton step on them is a Kalman filter and a
Rauch-Tung-Striebel pass through the model linearized about the last estimate. Each row keeps the
linearization with which it left the window. Together those are one linear-Gaussian model, whose statistics
for Q and R are exact; differences between a square-root smoother's members would bias Q towards zero.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from surrogate.assimilation.filters.base import Filter
from surrogate.assimilation.kalman import KalmanStep, Measurement, square_root_update
from surrogate.assimilation.smoothers.adjoint import smooth_moments
from surrogate.assimilation.smoothers.base import Request, Smoothed, Smoother
from surrogate.assimilation.variational.strong_constraint import lay_out
from surrogate.assimilation.variational.windows import Sliding
from surrogate.errors import DivergenceError
from surrogate.statespace.linalg import cholesky, diagonal, eye, sigma_points, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row, Window


@dataclass(frozen=True)
class Gaussian:
    """The mean and the (batch, state, state) covariance of a state."""

    mean: Tensor
    """(batch, 1, state)."""
    covariance: Tensor

    def root(self) -> Tensor:
        """Upper triangular, with root.mT @ root the covariance."""
        return cholesky(self.covariance, "covariance of a state").mT


@dataclass(frozen=True)
class Affine:
    """F(x) ≈ image + (x - centre) @ tangent.mT, with an error of covariance ``residual``."""

    centre: Tensor
    image: Tensor
    tangent: Tensor
    residual: Tensor | float = 0.0


Linearizer = Callable[[StateSpaceModel, Row, Gaussian], Affine]


@dataclass(frozen=True)
class Regression:
    """Over members laid out on the Gaussian or, as a bundle, close to its mean."""

    members: int
    bundle: bool

    def shrink(self, dtype: torch.dtype) -> float:
        """The factor on the spread of the members."""
        return torch.finfo(dtype).eps ** 0.2 if self.bundle else 1

    def __call__(self, model: StateSpaceModel, row: Row, about: Gaussian) -> Affine:
        points = sigma_points(self.members, model.size, about.mean)
        root = about.root() * self.shrink(points.dtype)
        image, anomalies = split_mean(model.dynamics(about.mean + points @ root, row.inputs, row.gap))
        moved = points.T @ anomalies / (self.members - 1)
        left = anomalies - points @ moved
        tangent = torch.linalg.solve_triangular(root, moved, upper=True).mT
        return Affine(about.mean, image, tangent, left.mT @ left / (self.members - 1))


@dataclass(frozen=True)
class _Link:
    """One row of the linearized filter."""

    before: Gaussian
    centre: Tensor
    observed_at: Tensor | None
    """The state about which the observation operator was linearized, if it had to be."""
    forecast: Tensor
    root: Tensor
    """The lower factor of the forecast's covariance."""
    noise: Tensor
    """All that the transition adds to the covariance."""
    step: KalmanStep
    log_likelihood: Tensor

    @property
    def after(self) -> Gaussian:
        return Gaussian(self.step.mean, self.step.covariance)

    def back(self, later: Gaussian) -> Gaussian:
        """The smoothed state before the transition from that after it, as a sum of positive terms."""
        tangent, covariance = self.step.tangent, self.before.covariance
        gain = torch.cholesky_solve(tangent @ covariance, self.root).mT
        kept = eye(gain.shape[-1], gain) - gain @ tangent
        return Gaussian(
            self.before.mean + (later.mean - self.forecast) @ gain.mT,
            kept @ covariance @ kept.mT + gain @ (self.noise + later.covariance) @ gain.mT,
        )


def _link(
    model: StateSpaceModel,
    row: Row,
    before: Gaussian,
    affine: Affine,
    inflation: float,
    about: Gaussian | None,
) -> _Link:
    """A nonlinear observation operator is linearized ``about`` the row's smoothed state, or its forecast."""
    forecast = affine.image + (before.mean - affine.centre) @ affine.tangent.mT
    carried = affine.tangent @ before.covariance @ affine.tangent.mT
    noise = model.noise_covariance(row.inputs, row.gap) + affine.residual
    noise = noise + (inflation ** (2 * row.gap) - 1) * carried
    root = cholesky(carried + noise, "forecast covariance")
    measurement, centre = Measurement.linear(model, forecast, row), None
    if measurement is None:
        centre, spread = (forecast, root.mT) if about is None else (about.mean, about.root())
        members = centre + sigma_points(2 * model.size + 2, model.size, root) @ spread
        measurement = Measurement.regressed(model, members, row)
        innovation = measurement.innovation - measurement.operator.project(forecast - centre)
        measurement = replace(measurement, innovation=innovation)
    mean, spread, score = square_root_update(forecast, root, measurement, row.mask)
    step = KalmanStep(affine.tangent, measurement, mean, spread.mT @ spread)
    return _Link(before, affine.centre, centre, forecast, root, noise, step, score)


class Relinearized(Smoother):
    """A window is linearized again until no state has moved by ``tolerance`` standard deviations (RMS).

    Whatever the lag, the result conditions each state on all rows.
    """

    def __init__(self, sliding: Sliding, linearize: Linearizer, iterations: int, tolerance: float) -> None:
        self.sliding, self.linearize, self.warm_up = sliding, linearize, sliding.spinup + sliding.lag
        self.iterations, self.tolerance = iterations, tolerance

    def keeps_tape(self, filter: Filter) -> bool:
        return True

    def smooth(
        self,
        model: StateSpaceModel,
        filter: Filter,
        window: Window,
        ensemble: Tensor,
        generator: torch.Generator,
        request: Request,
    ) -> Smoothed:
        if isinstance(self.linearize, Regression) and self.fuses(model, ensemble, request):
            from surrogate.assimilation.fused.smoothers import (
                relinearize_fused,
            )  # Numba takes a while to import.

            settings = self.sliding, self.linearize.shrink(ensemble.dtype), self.iterations, self.tolerance
            # The kernels smooth a covariance by a difference. Where rounding spoils that, ``_Link.back`` holds.
            with suppress(DivergenceError):
                return relinearize_fused(model, filter, window, ensemble, request.handover, *settings)
        rows, steps, scores, means, handover = window.rows(), [], [], [], None
        mean, anomalies = split_mean(ensemble)
        if filter.members > model.size:
            latest = Gaussian(mean, anomalies.mT @ anomalies / (filter.members - 1))
        else:
            latest = Gaussian(mean, model.initial_error.dense().expand(len(mean), -1, -1))
        links: list[_Link] = []
        for slide in self.sliding.over(len(window)):
            for row in rows[slide.fresh : slide.stop]:
                affine = self.linearize(model, row, latest)
                links.append(_link(model, row, latest, affine, filter.inflation, None))
                latest = links[-1].after
            links = self._iterate(model, rows[slide.start : slide.stop], links, filter.inflation)
            latest = links[-1].after
            for k, link in enumerate(links[slide.fresh - slide.start :], slide.fresh):
                means.append(link.step.mean[:, 0])
                if k == request.handover:
                    handover = lay_out(link.step.mean, link.after.root(), filter.members, generator)
            for _ in range(slide.next_start - slide.start):
                steps.append(links[0].step)
                scores.append(links.pop(0).log_likelihood)
        result = smooth_moments(model, window, steps, torch.stack(scores), None, request.members, generator)
        result.filter_mean, result.handover = torch.stack(means), handover
        return result

    def _iterate(
        self, model: StateSpaceModel, rows: list[Row], links: list[_Link], inflation: float
    ) -> list[_Link]:
        for _ in range(self.iterations - 1):
            states = [links[-1].after]
            for link in reversed(links):
                states.insert(0, link.back(states[0]))
            moves = [
                ((state.mean - centre)[:, 0].square() / diagonal(state.covariance)).mean(-1)
                for link, before, after in zip(links, states, states[1:], strict=False)
                for state, centre in ((before, link.centre), (after, link.observed_at))
                if centre is not None
            ]
            if torch.stack(moves).max() <= self.tolerance**2:
                break
            latest, links = links[0].before, []
            for row, before, after in zip(rows, states, states[1:], strict=False):
                links.append(_link(model, row, latest, self.linearize(model, row, before), inflation, after))
                latest = links[-1].after
        return links
