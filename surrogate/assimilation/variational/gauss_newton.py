"""The variational problem of one window, for a perfect model (Bocquet & Sakov 2013, eqs. 1 to 5).

With the state at the anchor written as mean + v @ root, it is to minimize

    J(v) = |v|² / 2 + Σ β[k] |y[k] - H(F[k](mean + v @ root))|² / 2,    the misfits weighed by R⁻¹.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate.assimilation.filters.finite_size import FiniteSize
from surrogate.errors import DivergenceError
from surrogate.statespace.linalg import cholesky, diagonal, eye


@dataclass(frozen=True)
class Linearization:
    """A window's last rows as affine functions of v. All but ``point`` are (row, batch, ...)."""

    point: Tensor
    """(batch, 1, mode): the v about which it holds."""
    states: Tensor
    """(1, state) at that point."""
    slopes: Tensor
    """(mode, state)."""
    innovations: Tensor
    """(1, observed) at that point, whitened."""
    responses: Tensor
    """(mode, observed), whitened."""

    def terms(self, rows: slice = slice(None)) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's misfit as v G vᵀ - 2 b vᵀ + |d|²: G, b and d."""
        responses = self.responses[rows]
        innovations = self.innovations[rows] + self.point @ responses
        return responses @ responses.mT, innovations @ responses.mT, innovations

    def where(self, keep: Tensor, other: "Linearization") -> "Linearization":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Linearization(*(torch.where(keep, own, others) for own, others in pairs))


Linearize = Callable[[Tensor, Tensor], Linearization]
"""From a point, and the lower Cholesky factor of the Hessian so far."""


@dataclass(frozen=True)
class Minimum:
    """The (batch, 1, mode) minimizer of J, with its last linearization and the (row,) weights β."""

    point: Tensor
    factor: Tensor
    """The lower Cholesky factor of the Hessian (eq. 4)."""
    precision: Tensor | float
    """Of the prior: one, unless it is the finite-size one."""
    about: Linearization
    weights: Tensor

    def spread(self, slopes: Tensor) -> Tensor:
        """A root of the posterior covariance of what has these (batch, mode, state) slopes (eq. 8)."""
        return torch.linalg.solve_triangular(self.factor, slopes, upper=False)

    def filtered(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each of the last ``count`` rows given only those up to it, under this linearization.

        Returns its mean, the Hessian's factor, and -2 log p(row | earlier rows) without the constant.
        """
        grams, scores, innovations = self.about.terms()
        weights = self.weights[:, None, None, None]
        grams, scores = (
            torch.cat([torch.zeros_like(part[:1]), weights * part]).cumsum(0)[-count - 1 :]
            for part in (grams, scores)
        )
        factors = cholesky(grams + self.precision * eye(grams.shape[-1], grams), "Hessian of a window")
        points = torch.cholesky_solve(scores.mT, factors).mT
        evidence = 2 * diagonal(factors).log().sum(-1) - (points * scores).sum((-2, -1))
        means = self.about.states[-count:] + (points[1:] - self.about.point) @ self.about.slopes[-count:]
        return means, factors[1:], evidence.diff(dim=0) + innovations[-count:].square().sum((-2, -1))


@dataclass(frozen=True)
class GaussNewton:
    """It stops once the RMS of a step is under ``tolerance`` posterior standard deviations.

    ``damped`` makes it Levenberg-Marquardt: a step that raises the cost is taken back, and tried shorter.
    """

    iterations: int = 10
    tolerance: float = 0.1
    damped: bool = False
    finite_size: FiniteSize | None = None
    slack: float = 0.0
    """The rise of 2 J that damping lets pass: averages over an ensemble also change with its spread."""

    def minimize(self, linearize: Linearize, about: Linearization, weights: Tensor) -> Minimum:
        """From a first linearization, with a weight β for each of its rows."""
        identity, damping = eye(about.point.shape[-1], weights), torch.zeros_like(about.point[..., :1])
        for left in reversed(range(self.iterations)):
            gram, score = (torch.tensordot(weights, part, 1) for part in about.terms()[:2])
            precision = self._precision(gram, score)
            hessian = gram + precision * identity
            factor = cholesky(hessian, "Hessian of a window")
            shortened = cholesky(hessian + damping * identity, "damped Hessian") if self.damped else factor
            step = torch.cholesky_solve((score - about.point @ hessian).mT, shortened).mT
            if not left or (step @ factor).square().mean(-1).max() <= self.tolerance**2:
                break
            trial = linearize(about.point + step, factor)
            if self.damped:
                better = self._cost(trial, weights) <= self._cost(about, weights) + self.slack
                least = diagonal(hessian).mean(-1)[:, None, None] / 4
                damping = torch.where(better, damping / 3, (4 * damping).maximum(least))
                trial = trial.where(better, about)
            about = trial
        return Minimum(about.point + step, factor, precision, about, weights)

    def _precision(self, gram: Tensor, score: Tensor) -> Tensor | float:
        if self.finite_size is None:
            return 1.0
        if not gram.isfinite().all():
            raise DivergenceError("The Hessian of a window is not finite.")
        curvatures, modes = torch.linalg.eigh(gram)
        return self.finite_size.precision(curvatures.clamp(min=0)[:, None], score @ modes)

    def _cost(self, about: Linearization, weights: Tensor) -> Tensor:
        misfit = torch.tensordot(weights, about.innovations.square().sum(-1, keepdim=True), 1)
        if self.finite_size is None:
            return misfit + about.point.square().sum(-1, keepdim=True)
        return misfit + self.finite_size.cost(about.point)
