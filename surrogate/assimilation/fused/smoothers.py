"""The time loops of ``EnRTS`` and ``Relinearized`` around the kernels. The dynamics may be any."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from surrogate.assimilation.filters.base import Filter
from surrogate.assimilation.fused import kalman
from surrogate.assimilation.fused.arrays import Array, padded
from surrogate.assimilation.fused.steps import fastest_step
from surrogate.assimilation.kalman import KalmanStep, Measurement, log_density
from surrogate.assimilation.smoothers.adjoint import Excess, Tape, with_statistics
from surrogate.assimilation.smoothers.base import Request, Smoothed
from surrogate.assimilation.variational.windows import Sliding
from surrogate.errors import DivergenceError
from surrogate.statespace.covariances.base import Precision
from surrogate.statespace.linalg import cholesky, diagonal, is_antithetic, sigma_points, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading
from surrogate.statespace.record import Window


def smooth_fused(
    model: StateSpaceModel, filter: Filter, window: Window, ensemble: Tensor, request: Request
) -> Smoothed:
    """What ``EnRTS.smooth`` gives, from the (batch, member, state) ``ensemble``."""
    run, kept = _Run(model, window, ensemble), dict[int | None, Tensor]()
    for k in range(len(window)):
        if filter.inflation != 1:
            run.root *= filter.inflation ** run.gaps[k, :, None, None]
        run.forecast(k, run.tape.mean[k], run.root, corrected=True)
        run.analyse(k)
        if k in (request.handover, request.end):
            kept[k] = run.members(run.tape.mean[k + 1], run.root)
    return replace(run.result(kept.get(request.handover)), end=kept.get(request.end))


def relinearize_fused(
    model: StateSpaceModel,
    filter: Filter,
    window: Window,
    ensemble: Tensor,
    handover: int | None,
    sliding: Sliding,
    shrink: float,
    iterations: int,
    tolerance: float,
) -> Smoothed:
    """Likewise ``Relinearized.smooth``, by regression over members whose spread is multiplied by ``shrink``."""
    run, handed, size = _Run(model, window, ensemble), None, model.size
    tape, centres, first_means = run.tape, np.empty_like(run.tape.mean), np.empty_like(run.tape.mean)
    mean, covariance, tangent = (part[..., :size] for part in (tape.mean, tape.covariance, tape.tangent))
    growth = filter.inflation ** (2 * run.gaps[..., None, None])

    def link(start: int, about: Array, spread: Array, roots: Array) -> None:
        """Filter the rows from ``start`` on, linearized about these (row, batch, ...) moments before each."""
        centres[start : start + len(about)] = about
        run.forecast(start, about, roots if shrink == 1 else shrink * roots, corrected=False)
        for i, k in enumerate(range(start, start + len(about))):
            slopes, excess = tangent[k + 1], growth[k] * covariance[k] - shrink**2 * spread[i]
            mean[k + 1] += (mean[k] - about[i, ..., :size]) @ slopes.mT
            if excess.any():
                covariance[k + 1] += slopes @ excess @ slopes.mT
            run.analyse(k)

    for slide in sliding.over(len(window)):
        for k in range(slide.fresh, slide.stop):
            link(k, tape.mean[k : k + 1], covariance[k : k + 1], run.root)
        anchors = slice(slide.start, slide.stop)
        for _ in range(iterations - 1):
            found, reductions = run.smooth_window(slide.start, slide.stop)
            about, variance = found[:-1, :, :1], found[:-1, :, 1:2, :size]
            if ((about - centres[anchors])[..., :size] ** 2 / variance).mean(-1).max() <= tolerance**2:
                break
            spread = covariance[anchors] - reductions[:-1, ..., :size]
            link(slide.start, np.ascontiguousarray(about), spread, _root(torch.from_numpy(spread)))
        first_means[slide.fresh : slide.stop] = tape.mean[slide.fresh + 1 : slide.stop + 1]
        if handover is not None and slide.fresh <= handover < slide.stop:
            handed = run.members(tape.mean[handover + 1], _root(torch.from_numpy(covariance[handover + 1])))
    result = run.result(handed)
    result.filter_mean = torch.from_numpy(first_means[:-1, :, 0, :size])
    return result


class _Run:
    """A pass through a window. Its tape begins with the state that it starts from, so row k is at k + 1.

    Attributes:
        root: (batch, state, state), of the latest analysis.
    """

    def __init__(self, model: StateSpaceModel, window: Window, ensemble: Tensor) -> None:
        (batch, count, size), time = ensemble.shape, len(window) + 1
        self.model, self.window, self.size, self.count = model, window, size, count
        self.step = fastest_step(
            model.dynamics, size, 0 if window.inputs is None else window.inputs.shape[-1] // 2
        )
        self.rows, self.gaps = window.rows(), window.gaps[..., 0, 0].contiguous().numpy()
        self.precision, self.model_error = (
            model.obs_error.precision(window.mask),
            _padded(model.model_error.dense()),
        )
        vectors, matrices = padded(5, time, batch, 1, size), padded(2, time, batch, size, size)
        self.tape = tape = kalman.Pass._make([*vectors, *matrices, np.zeros((time, batch), np.float32)])
        observed, (mean, anomalies) = window.values.shape[-1], split_mean(ensemble)
        covariance = anomalies.mT @ anomalies / (count - 1)
        tape.values[1:, ..., :observed] = window.values.numpy()
        tape.precision[1:, ..., :observed] = self.precision.root.square().numpy()
        tape.mean[0], tape.covariance[0], self.root = _padded(mean), _padded(covariance), _root(covariance)
        points = sigma_points(count, size, ensemble)
        self.points = _padded(points[: count // 2] if is_antithetic(count, size) else points)
        self.anomalies, self.scratch = padded(count, size), padded(4, size, size)
        self.curvatures = np.zeros((batch, size, size))

    def members(self, mean: Array, root: Array) -> Tensor:
        """(batch, member, state)."""
        members = np.empty((len(mean), self.count, self.size), np.float32)
        kalman.lay_out(self.points, mean, root, self.anomalies, members)
        return torch.from_numpy(members)

    def forecast(self, start: int, mean: Array, root: Array, corrected: bool) -> None:
        """To the row ``start`` from (batch, ...) moments, or to the rows from there from (row, batch, ...) ones."""
        mean, root = _merged(mean), _merged(root)
        members, stop = self.members(mean, root), start + len(mean) // len(self.root)
        inputs, gap = self.rows[start].inputs, self.rows[start].gap
        if stop > start + 1:
            inputs = None if self.window.inputs is None else self.window.inputs[start:stop].flatten(0, 1)
            gap = self.window.gaps[start:stop].flatten(0, 1)
        moved = np.ascontiguousarray(self.step(members, inputs, gap).detach().numpy(), np.float32)
        assert moved.shape == members.shape, "The kernels check no bounds."
        moments = (
            _merged(part[start + 1 : stop + 1])
            for part in (self.tape.mean, self.tape.covariance, self.tape.tangent)
        )
        kalman.regress(self.points, root, moved, corrected, *moments, self.anomalies, self.scratch)

    def analyse(self, k: int) -> None:
        kalman.analyse(self.tape, k + 1, self.model_error, self.gaps[k], self.root, self.scratch)
        if not math.isfinite(sum(self.tape.deviance[k + 1].tolist())):
            raise DivergenceError("The forecast covariance is no longer finite and positive definite.")

    def smooth_window(self, start: int, stop: int) -> tuple[Array, Array]:
        """The ``found`` and ``reductions`` of ``kalman.smooth``, for these rows and the one before."""
        found, reductions = (
            padded(stop - start + 1, len(self.root), rows, self.size) for rows in (4, self.size)
        )
        kalman.smooth(self.tape, start, found, reductions, self.gaps[:0], self.curvatures, self.scratch)
        return found, reductions

    def result(self, handover: Tensor | None) -> Smoothed:
        """Once all rows are filtered."""
        model, window, tape, precision = self.model, self.window, self.tape, self.precision
        (model_total, obs_total), observed = Excess.of(model, window), window.values.shape[-1]
        found, weights = padded(*self.gaps.shape, 4, self.size), self.gaps * window.scored.numpy()
        kalman.smooth(tape, 1, found, tape.covariance[:0], weights, self.curvatures, self.scratch)
        mean, variance, model_adjoint, obs_adjoint = torch.from_numpy(found)[..., : self.size].split(1, -2)
        expected, weight = torch.from_numpy(self.curvatures), precision.root.square()
        model_total.expected = diagonal(expected) if model.model_error.is_diagonal else expected
        obs_total.expected = (obs_total.weights * weight * (1 - weight * variance[..., :observed])).sum(
            (0, 2)
        )

        assert isinstance(model.observe, Leading)
        innovations, tangents, means, covariances = (
            torch.from_numpy(part)[1:, ..., : self.size]
            for part in (tape.innovation, tape.tangent, tape.mean, tape.covariance)
        )
        rows = zip(innovations[..., :observed], precision.root, precision.log_det, strict=True)
        measurements = [Measurement(innovation, model.observe, Precision(*own)) for innovation, *own in rows]
        steps, obs_adjoint = (
            list(map(KalmanStep, tangents, measurements, means, covariances)),
            obs_adjoint[..., :observed],
        )
        scores = log_density(torch.from_numpy(tape.deviance[1:]), precision.log_det, window.mask)
        result = Smoothed(
            mean[:, :, 0], variance[:, :, 0].clamp(min=0), means[:, :, 0], scores, handover=handover
        )
        excesses = model_total.result(model_adjoint), obs_total.result(obs_adjoint)
        return with_statistics(
            result, model, window, Tape(steps, model_adjoint, obs_adjoint, *excesses, fused=True)
        )


def _padded(values: Tensor) -> Array:
    array = padded(*values.shape)
    array[..., : values.shape[-1]] = values.detach().numpy()
    return array


def _root(covariance: Tensor) -> Array:
    return _padded(cholesky(covariance, "covariance of a state").mT)


def _merged(matrices: Array) -> Array:
    """With one leading axis."""
    return matrices.reshape(-1, *matrices.shape[-2:])
