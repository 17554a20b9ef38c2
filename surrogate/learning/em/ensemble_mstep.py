"""The M-step by an ensemble of ensembles (Yang & Mémin 2019, section 5a). It only runs the model forwards."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates
from surrogate.assimilation.distributed import total
from surrogate.errors import DivergenceError
from surrogate.learning.em.mstep import Transitions, whitened_errors
from surrogate.learning.prior import WeightPrior
from surrogate.statespace.linalg import eye, normal
from surrogate.statespace.model import StateSpaceModel

LONGEST_STEP = 1.0
"""Of any one weight in one Gauss-Newton step: a factor e for a positive parameter."""
MAX_TRIALS = 6
"""Each is at most a quarter as long as the one before, so the last is under a thousandth of the first."""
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
        weights, errors = Coordinates(model.dynamics), whitened_errors(model, transitions)
        # Large enough to stand out from the rounding of a model that computes in single precision inside.
        increment = max(1e-3, torch.finfo(transitions.before.dtype).eps ** (1 / 3))

        def cost(point: Tensor) -> float:
            """Eq. 42, and the prior's."""
            weights.set(point)
            squares = sum((chunk.to(point).square().sum() for chunk in errors()), point.new_zeros(1))
            return float(total(squares)) / 2 + prior.cost(point)

        point, moves = weights.get(), list[Tensor]()
        value = cost(point)
        for _ in range(steps if len(point) else 0):
            directions = self._directions(point, moves)
            products = _products(weights, errors, [point, *(point + increment * directions)], increment)
            gradient = products[0, 1:] + directions @ prior.slope(point)
            curvature = products[1:, 1:] + directions * prior.precision @ directions.T
            if not curvature.isfinite().all():
                raise DivergenceError("The model is not finite near the present parameters.")
            before = value
            for move in _trust_steps(gradient, curvature, directions):
                if (lower := cost(point + move)) < value:
                    point, value, moves = point + move, lower, [*moves, move]
                    break
            if not before - value >= TOLERANCE:
                break
        weights.set(point)
        return value / transitions.before[:, 0].numel()

    def _directions(self, point: Tensor, moves: list[Tensor]) -> Tensor:
        """(member, weight), orthonormal. The latest moves stay among them, as in conjugate gradients."""
        if self.members >= len(point):
            return eye(len(point), point)
        kept = moves[::-1][: self.members // 4]
        fresh = normal((self.members - len(kept), len(point)), point, self.generator)
        return torch.linalg.qr(torch.stack([*kept, *fresh]).T).Q.T


def _products(
    weights: Coordinates, errors: Callable[[], Iterator[Tensor]], points: list[Tensor], increment: float
) -> Tensor:
    """The Gram matrix of the errors at the first point and their slopes towards the others (eq. 46)."""
    streams, products = [errors() for _ in points], points[0].new_zeros(len(points), len(points))
    while True:
        chunks = []
        for point, stream in zip(points, streams, strict=True):
            weights.set(point)
            if (chunk := next(stream, None)) is not None:
                chunks.append(chunk.flatten().to(point))
        if not chunks:
            return total(products)
        rows = torch.stack(chunks)
        rows[1:] = (rows[1:] - rows[0]) / increment
        products += rows @ rows.T


def _trust_steps(gradient: Tensor, curvature: Tensor, directions: Tensor) -> Iterator[Tensor]:
    """The least damped steps that move no weight by more than a radius, which shrinks after each."""
    values, modes = torch.linalg.eigh(curvature)
    largest, radius = values[-1].clamp(min=torch.finfo(values.dtype).tiny ** 0.5), LONGEST_STEP
    dampings = largest * torch.logspace(-10, 10, 81, dtype=values.dtype, device=values.device)[:, None]
    moves = -(gradient @ modes / (values + dampings)) @ modes.T @ directions
    for _ in range(MAX_TRIALS):
        if len(moves := moves[moves.abs().amax(1) <= radius]):
            yield moves[0]
            radius = float(moves[0].abs().max()) / 4
