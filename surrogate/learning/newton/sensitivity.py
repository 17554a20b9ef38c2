"""How a filter's innovations answer a change of the parameters, with its gains held fixed.

A change of the weights forces the forecast by δF. The filter carries that on as

    D ← M D + δF,    δ = H D,    D ← D - K δ,

and the innovations d become d - δ. So the score is Σ δᵀ Σ⁻¹ d, and the information Σ δᵀ Σ⁻¹ δ. Forcing the state
by δQ u and the observations by δR e instead gives twice the average information of the covariances (Gilmour,
Thompson and Cullis 1995), so one sweep serves all parameters.
"""

from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass
from itertools import compress

import torch
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates
from surrogate.assimilation.kalman import KalmanStep
from surrogate.assimilation.smoothers.adjoint import Tape
from surrogate.learning.newton.jacobians import by_differences, fused_jacobian, weight_jacobian
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Window

BLOCK_VALUES = 4_000_000
"""The size of the Jacobians that are held at one time."""
BAND = 256
"""The information is symmetric, so it is summed in bands of so many rows, each as far as the diagonal."""


@dataclass(frozen=True)
class Unknowns:
    """Which parts of a model the information matrix covers; its rows are in this order."""

    weights: bool
    model_error: bool
    obs_error: bool

    def coordinates(self, model: StateSpaceModel) -> Coordinates:
        return Coordinates(*compress((model.dynamics, model.model_error, model.obs_error), astuple(self)))


class FrozenFilter:
    """One batch of an E-step, replayed with other parameters."""

    def __init__(self, model: StateSpaceModel, window: Window, tape: Tape) -> None:
        self.model, self.window, self.tape = model, window, tape
        means = [step.mean for step in tape.steps]
        self.origins = torch.stack([means[0], *means[:-1]])
        self.weighted = torch.stack([step.apply_gain(step.innovation)[1] for step in tape.steps])
        self.scored = window.scored[..., None, None]
        self.reference: Tensor | None = None
        self.jacobian = fused_jacobian if tape.fused else weight_jacobian

    def improvement(self) -> Tensor:
        """The log-likelihood that the present weights gain over those of the E-step; differentiable."""
        return self.improvements().sum(dtype=torch.float64)

    def improvements(self) -> Tensor:
        """The same for each (time, batch)."""
        forecasts = self.model.dynamics(self.origins, self.window.inputs, self.window.gaps)
        if self.reference is None:  # The first call comes with the weights of the E-step.
            self.reference = forecasts.detach()
        forcings = ((forcing, None) for forcing in forecasts - self.reference)
        shifts, weighted = (torch.stack(part) for part in zip(*self._respond(forcings), strict=True))
        return (shifts * (self.weighted - weighted / 2) * self.scored).sum((-2, -1))

    @torch.no_grad()
    def information(self, unknowns: Unknowns, rows: range, counted: Tensor) -> tuple[Tensor, Tensor]:
        """Σ δᵀ Σ⁻¹ δ and Σ δᵀ Σ⁻¹ d where ``counted``, with δ carried through ``rows`` of each segment."""
        size = len(unknowns.coordinates(self.model))
        matrix = self.origins.new_zeros(size, size, dtype=torch.float64)
        score = matrix.new_zeros(size)
        responses = self._respond(self._forcings(unknowns, rows, size), rows.start)
        # A localized Σ⁻¹ is only nearly symmetric, so there both halves are needed.
        band = BAND if isinstance(self.tape.steps[0], KalmanStep) else size
        for k, (shift, weighted) in enumerate(responses, rows.start):
            if not counted[k].any():
                continue
            # Picking the segments that count takes a copy, which only a large product repays.
            picked = counted[k].flatten() if size > band else slice(None)
            shift = (shift * counted[k])[picked].transpose(0, 1).flatten(1)
            weighted = weighted[picked].transpose(0, 1).flatten(1)
            for top in range(0, size, band):
                matrix[top : top + band, : top + band] += shift[top : top + band] @ weighted[: top + band].T
            score += shift @ self.weighted[k][picked].flatten()
        for top in range(band, size, band):
            matrix[:top, top : top + band] = matrix[top : top + band, :top].T
        return matrix.cpu(), score.cpu()

    def _respond(
        self, forcings: Iterable[tuple[Tensor, Tensor | None]], start: int = 0
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """δ and Σ⁻¹ δ at each row, from forcings of the state and of the last few directions' observations."""
        change = None
        for step, (forcing, direct) in zip(self.tape.steps[start:], forcings, strict=False):
            change = forcing if change is None else step.advance(change) + forcing
            shift = step.observe(change)
            if direct is not None:
                shift = shift + torch.nn.functional.pad(direct, (0, 0, shift.shape[-2] - direct.shape[-2], 0))
            increment, weighted = step.apply_gain(shift)
            change = change - increment
            yield shift, weighted

    def _forcings(self, unknowns: Unknowns, rows: range, size: int) -> Iterator[tuple[Tensor, Tensor | None]]:
        model, window, tape = self.model, self.window, self.tape
        block = max(1, BLOCK_VALUES // (size * self.origins[0].numel()))
        for start in range(rows.start, min(rows.stop, len(window)), block):
            part = slice(start, min(start + block, rows.stop))
            origins, gaps = self.origins[part], window.gaps[part]
            inputs = None if window.inputs is None else window.inputs[part]
            forcings, direct = [], None
            if unknowns.weights:
                slopes = self.jacobian(model.dynamics, origins, inputs, gaps)
                unforced = model.size - slopes.shape[-1]
                forcings.append(torch.nn.functional.pad(slopes, (0, unforced)) if unforced else slopes)
            if unknowns.model_error:
                directions = _directions(model.model_error, tape.model_adjoint[part])
                forcings.append(gaps * model.in_season(directions, inputs))
            if unknowns.obs_error:
                direct = _directions(model.obs_error, tape.obs_adjoint[part])
                forcings.append(origins.new_zeros(*direct.shape[:-1], model.size))
            for k, forcing in enumerate(torch.cat(forcings, -2)):
                yield forcing, None if direct is None else direct[k]


def _directions(covariance: Covariance, adjoints: Tensor) -> Tensor:
    """(∂C/∂θ) adjoint, for each parameter θ of the covariance."""
    precise = adjoints.double()
    return by_differences(covariance, lambda c: c.multiply(precise)).to(adjoints)


def covariance_score(covariance: Covariance, excess: Tensor) -> Tensor:
    """The gradient of the log-likelihood in the covariance's parameters, from a tape's excess."""
    return Coordinates(covariance).gradient((covariance.entries() * excess).sum() / 2)
