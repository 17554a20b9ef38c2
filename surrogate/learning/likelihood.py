"""Direct maximization of the filter's innovation likelihood (Pulido et al. 2018, section 2.3)."""

import copy
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from surrogate.assimilation.coordinates import MODERATE_CHANGE, Coordinates, minimize
from surrogate.assimilation.estep import EStep
from surrogate.assimilation.smoothers.rts import EnRTS
from surrogate.errors import DivergenceError, InputError
from surrogate.learning.em.learner import EM
from surrogate.learning.em.mstep import recentre_guesses
from surrogate.learning.em.perfect_model import start_with_model_error
from surrogate.learning.learner import Learner, Progress
from surrogate.learning.newton.quadratic import Quadratic, Sensitivities, newton_unknowns
from surrogate.learning.prior import WeightPrior
from surrogate.registry import Count, NonNegative, register
from surrogate.statespace.model import StateSpaceModel

MAX_WITHOUT_GRADIENT = 200
"""Parameters. COBYQA's own work grows as their fourth power."""


@dataclass
class SearchProgress(Progress):
    """With the passes of the filter that were made so far."""

    evaluations: int = 0
    trust_radius: float = 1.0
    """For COBYQA: how far the last iteration went, as a share of the expected distance to the maximum."""


@register("method", "likelihood")
class Likelihood(Learner):
    """Maximizes Σ log N(y[k]; H x_f[k], H P_f[k] Hᵀ + R) (eq. 21) over all that is learned.

    Each iteration is a short search from the best point so far. Where the filter can be linearized, its
    coordinates are whitened by the information matrix: one unit is then a standard error in every direction.
    All passes of the filter draw the same random numbers, so that the function is a smooth one.

    Args:
        tolerance: The gain of an iteration, for each observed value, at which the search ends.
        optimizer: By default L-BFGS if the dynamics have a gradient, and else COBYQA.
        evaluations: The passes of the filter in one iteration.
    """

    stationary = True
    progress: SearchProgress

    def __init__(
        self,
        model: StateSpaceModel,
        estep: EStep,
        seed: int,
        iterations: Count = 20,
        tolerance: NonNegative = 1e-5,
        optimizer: Literal["lbfgs", "cobyqa"] | None = None,
        evaluations: Count | None = None,
    ) -> None:
        super().__init__(model.double(), estep, seed, iterations)
        self.progress, self.tolerance, count = SearchProgress(), tolerance, len(Coordinates(model))
        self.by_gradient = model.dynamics.differentiable if optimizer is None else optimizer == "lbfgs"
        self.budget = evaluations or (12 if self.by_gradient else 20 + 3 * count)
        estep.filter.require_learnable(model)
        if not isinstance(estep.smoother, EnRTS):
            raise InputError(
                "method=likelihood maximizes the likelihood of the filter, which never iterates. Drop "
                "smoother=..., or use method=em."
            )
        if self.by_gradient and not model.dynamics.differentiable:
            raise InputError(
                "method.optimizer=lbfgs differentiates the model, and this one has no gradient. Use "
                "method.optimizer=cobyqa or method=em, or write the model in torch."
            )
        if not self.by_gradient and count > MAX_WITHOUT_GRADIENT:
            raise InputError(
                f"{count} parameters are past the limit of {MAX_WITHOUT_GRADIENT} for "
                "method.optimizer=cobyqa. Use method=em, or a simpler model_error.structure."
            )
        if not self.by_gradient and self.budget <= 2 * count + 1:
            raise InputError(f"COBYQA needs {2 * count + 1} evaluations to start. Raise method.evaluations.")

    def iterate(self) -> dict[str, float]:
        everything, progress = Coordinates(self.model), self.progress
        if progress.iteration == 0:
            start_with_model_error(self, EM)
        self.posterior = self.estep.run_seamless(self.model, self.generator())
        recentre_guesses(self.model, self.posterior, self.estep.record)
        origin, start = everything.get(), self._log_likelihood()[0]
        if not math.isfinite(start):
            raise DivergenceError("The filter's likelihood is no longer finite.")
        point, best = self._search(origin, start) if len(origin) else (origin, start)
        everything.set(point)
        self.model.model_error.apply_floor()
        self.model.obs_error.apply_floor()
        observations = max(self.posterior.observations, 1)
        progress.converged = best - start <= self.tolerance * observations and (
            self.by_gradient or best > start or progress.trust_radius < 0.01 or not len(origin)
        )
        return {"log_likelihood": best / observations, "loss": -best / observations}

    def weight_covariance(self) -> Tensor | None:
        quadratic = self._quadratic() if newton_unknowns(self.model).weights else None
        return None if quadratic is None else quadratic.weight_covariance()

    def results(self) -> dict[str, Any]:
        return {"evaluations": self.progress.evaluations}

    def _search(self, origin: Tensor, start: float) -> tuple[Tensor, float]:
        """The best point found, and its log-likelihood."""
        progress, everything, (basis, distance) = self.progress, Coordinates(self.model), self._basis()

        def move(step: Tensor) -> Tensor:
            everything.set(origin + basis @ step)
            return everything.get()

        def with_gradient(step: Tensor) -> tuple[float, Tensor]:
            move(step)
            value, gradient = self._log_likelihood(with_gradient=True)
            if not (step.any() or gradient.isfinite().all()):
                raise InputError(
                    "The gradient through this filter is not finite. Use filter=symmetric, or "
                    "method.optimizer=cobyqa."
                )
            return start - value, -gradient @ basis

        def without_gradient(step: np.ndarray) -> float:
            move(torch.from_numpy(step))
            return min(start - self._log_likelihood()[0], 1 + abs(start)) if step.any() else 0.0

        if self.by_gradient:
            step, loss = minimize(with_gradient, torch.zeros_like(origin), distance, self.budget // 2 or 1)
        else:
            radius = distance * progress.trust_radius / 2
            options = {"maxfev": self.budget, "initial_tr_radius": radius, "final_tr_radius": radius / 100}
            no_step = np.zeros(len(origin))
            found = scipy.optimize.minimize(without_gradient, no_step, method="COBYQA", options=options)
            step, loss = torch.from_numpy(found.x), float(found.fun)
            progress.trust_radius = min(max(float(step.norm()) / distance, progress.trust_radius / 10), 1.0)
        return move(step), start - loss

    def _basis(self) -> tuple[Tensor, float]:
        """(parameter, direction) steps to search along, and how many of them away the maximum seems to be."""
        everything, quadratic = Coordinates(self.model), self._quadratic()
        basis = torch.full_like(everything.get(), MODERATE_CHANGE).diag()
        if quadratic is None or not len(quadratic.origin):
            return basis, 5.0
        _, predicted_gain, inverse = quadratic.solve(1e-4)
        covered = torch.cat([everything.select(p).nonzero()[:, 0] for p in quadratic.coordinates.parameters])
        basis[covered[:, None], covered] = torch.linalg.cholesky(inverse)
        return basis, max(2 * predicted_gain, 1.0) ** 0.5

    def _quadratic(self) -> Quadratic | None:
        if not self.estep.smoother.keeps_tape(self.estep.filter):
            return None
        found = Sensitivities.of(self.model, copy.copy(self.estep), self.generator())  # Warm starts stay.
        return Quadratic(self.model, WeightPrior(self.model.dynamics, 0), *found, coupled=False)

    def _log_likelihood(self, with_gradient: bool = False) -> tuple[float, Tensor]:
        """Minus infinity where the filter diverges; and the gradient, which is zero unless asked for."""
        self.progress.evaluations += 1
        with torch.set_grad_enabled(with_gradient):
            value, gradient = Coordinates(self.model).summed(
                self.estep.log_likelihoods(self.model, self.generator())
            )
        return -math.inf if math.isnan(value) else value, gradient
