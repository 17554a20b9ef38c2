"""The M-step by an ensemble of ensembles (Yang & Mémin 2019, section 5a). It only runs the model forwards."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate.assimilation.distributed import total
from surrogate.errors import DivergenceError
from surrogate.learning.coordinates import Coordinates
from surrogate.learning.em.mstep import Transitions
from surrogate.learning.prior import WeightPrior
from surrogate.statespace.linalg import eye, normal
from surrogate.statespace.model import StateSpaceModel

LONGEST_STEP = 1.0
"""Of any one weight in one Gauss-Newton step: a factor e for a positive parameter."""
MAX_SHORTENINGS = 6
TOLERANCE = 1e-3
"""A fall of the cost, in nats, that is too small to go on for."""


@dataclass(frozen=True)
class EnsembleFit:
    """``mstep.fit_weights`` without a derivative: Gauss-Newton steps δw = Υ A in the span of some directions A.

    Every posterior member is forecast with each of ``members`` perturbed sets of weights (eq. 47). With
    no more weights than members the span is complete. Otherwise it is drawn anew for each step.
    """

    members: int
    generator: torch.Generator

    @torch.no_grad()
    def __call__(
        self, model: StateSpaceModel, transitions: Transitions, prior: WeightPrior, steps: int
    ) -> float:
        cost = _Cost(model, transitions, prior)
        point, moves = cost.weights.get(), list[Tensor]()
        value = cost(point)
        for _ in range(steps if len(point) else 0):
            directions = self._directions(point, moves)
            gradient, curvature = cost.quadratic(point, directions)
            if not curvature.isfinite().all():
                raise DivergenceError("The model is not finite near the present parameters.")
            before, reach = value, LONGEST_STEP
            for _ in range(MAX_SHORTENINGS):
                move = _within(reach, gradient, curvature, directions)
                if (trial := cost(point + move)) < value:
                    point, value, moves = point + move, trial, [*moves, move]
                    break
                reach = float(move.abs().max()) / 4
            if before - value < TOLERANCE:
                break
        cost.weights.set(point)
        return value / transitions.before[:, 0].numel()

    def _directions(self, point: Tensor, moves: list[Tensor]) -> Tensor:
        """(member, weight), orthonormal. The latest moves stay among them, as in conjugate gradients."""
        if self.members >= len(point):
            return eye(len(point), point)
        kept = moves[::-1][: self.members // 4]
        fresh = normal((self.members - len(kept), len(point)), point, self.generator)
        return torch.linalg.qr(torch.stack([*kept, *fresh]).T).Q.T


class _Cost:
    """½ Σ rᵀ Q⁻¹ r over the posterior members (eq. 42), and the prior's cost."""

    def __init__(self, model: StateSpaceModel, transitions: Transitions, prior: WeightPrior) -> None:
        self.model, self.transitions, self.prior = model, transitions, prior
        self.weights = Coordinates(model.dynamics)
        self.precision = model.model_error.precision((model.model_error.variances() > 0)[None])
        # Large enough to stand out from the rounding of a model that computes in single precision inside.
        self.nudge = max(1e-3, torch.finfo(transitions.before.dtype).eps ** (1 / 3))

    def __call__(self, point: Tensor) -> float:
        self.weights.set(point)
        squares = point.new_zeros(1)
        for errors in self.transitions.errors(self.model):
            squares += self.precision.whiten(errors).to(point).square().sum()
        return float(total(squares)) / 2 + self.prior.cost(point)

    def quadratic(self, point: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the curvature in Υ (eq. 46), summed chunk by chunk."""
        points = [point, *(point + self.nudge * directions)]
        # A stream forecasts a chunk only when asked, and so with the weights that have just been set.
        streams = [self.transitions.errors(self.model) for _ in points]
        products = point.new_zeros(len(points), len(points))
        while True:
            chunks = []
            for weights, stream in zip(points, streams, strict=True):
                self.weights.set(weights)
                if (errors := next(stream, None)) is not None:
                    chunks.append(self.precision.whiten(errors).flatten().to(point))
            if not chunks:
                break
            rows = torch.stack(chunks)
            rows[1:] = (rows[1:] - rows[0]) / self.nudge
            products += rows @ rows.T
        products = total(products)
        return (
            products[0, 1:] + directions @ self.prior.slope(point),
            products[1:, 1:] + directions * self.prior.precision @ directions.T,
        )


def _within(reach: float, gradient: Tensor, curvature: Tensor, directions: Tensor) -> Tensor:
    """The least damped step that moves no weight by more than ``reach``."""
    values, modes = torch.linalg.eigh(curvature)
    largest = values[-1].clamp(min=torch.finfo(values.dtype).tiny ** 0.5)
    dampings = largest * torch.logspace(-10, 10, 81, dtype=values.dtype, device=values.device)[:, None]
    moves = -(gradient @ modes / (values + dampings)) @ modes.T @ directions
    allowed = moves[moves.abs().amax(1) <= reach]
    return allowed[0] if len(allowed) else torch.zeros_like(moves[0])
