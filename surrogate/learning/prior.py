"""The Gaussian prior on the weights."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates
from surrogate.dynamics.base import Dynamics
from surrogate.statespace.model import StateSpaceModel

WEAK, FIRST, CLOSED = 1.0, 1e3, math.inf
"""Precisions: one that allows any standardized weight, one that keeps the first steps stable, and no weight."""


class WeightPrior:
    """Independent Gaussians, with a (weight,) ``centre`` and ``precision`` in the order of ``Coordinates``.

    Where F is linear in a set of weights, their precision follows the evidence. That of the *gates*, the output
    weights of nonlinear layers, is set from outside. While it is infinite those layers are no weights at all.

    Args:
        dynamics: Its ``penalties`` name the groups of weights.
        strength: None to learn the precisions, zero for no prior, else that of all outer weights.
        first: The precision from which the learned ones start.
    """

    def __init__(self, dynamics: Dynamics, strength: float | None = None, first: float = FIRST) -> None:
        self.dynamics, self.adaptive = dynamics, strength is None
        penalties = dynamics.penalties() if strength != 0 else []
        self.penalties = [p for p in penalties if p.weight.requires_grad and p.weight.numel()]
        self.first_guesses = [penalty.weight.detach().double().cpu().clone() for penalty in self.penalties]
        self.strengths = [p.precision or strength or (WEAK if p.gate else first) for p in self.penalties]
        self.gated = self.adaptive and any(penalty.gate for penalty in self.penalties)
        self.gate_strength = WEAK
        self._lay_out()

    def cost(self, weights: Tensor) -> float:
        """Minus the log-density, up to a constant."""
        return float(self.precision @ (weights - self.centre) ** 2) / 2

    def slope(self, weights: Tensor) -> Tensor:
        return self.precision * (weights - self.centre)

    def gate(self, strength: float) -> None:
        self.gate_strength = strength
        for i, penalty in enumerate(self.penalties if self.gated else []):
            if penalty.gate or penalty.precision is not None:
                penalty.weight.requires_grad_(strength < CLOSED)
            if penalty.gate:
                self.strengths[i] = strength
                penalty.weight.data *= strength < CLOSED
        self._lay_out()

    def adapt(self, posterior: Callable[[], tuple[Tensor, Tensor]], rounds: int = 3) -> None:
        """Follow the evidence. ``posterior`` gives the (weight,) mode and variances under the present precisions."""
        before = list(self.strengths)
        for _ in range(rounds if self.groups else 0):
            mode, variances = posterior()
            for i, entries in self.groups.items():
                self.strengths[i] = evidence_precision(
                    self.strengths[i], mode[entries], variances[entries], before[i]
                )
                self.precision[entries] = self.strengths[i]

    def adapt_roughly(self, information: float) -> None:
        """The same without an information matrix: the data are taken to tell this much about each weight."""
        weights, before = Coordinates(self.dynamics).get(), self.precision + information
        self.adapt(
            lambda: (weights * before / (self.precision + information), 1 / (self.precision + information))
        )

    def state_dict(self) -> dict[str, Any]:
        return {"strengths": list(self.strengths), "gate_strength": self.gate_strength}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.strengths = list(state["strengths"])
        self.gate(state["gate_strength"])

    def _lay_out(self) -> None:
        """Spread the strengths over the coordinates of the weights."""
        weights = Coordinates(self.dynamics)
        self.centre, self.precision = torch.zeros_like(weights.get()), torch.zeros_like(weights.get())
        self.groups: dict[int, Tensor] = {}
        for i, penalty in enumerate(self.penalties):
            entries = weights.select(penalty.weight, penalty.mask)
            if not entries.any():
                continue
            self.precision[entries] = self.strengths[i]
            if penalty.precision is not None:
                self.centre[entries] = self.first_guesses[i].flatten()
            elif self.adaptive and not penalty.gate:
                self.groups[i] = entries


def evidence_precision(precision: float, mode: Any, variances: Any, before: float) -> float:
    """α ← (weights that the data determine) / Σ w² (MacKay 1992), within some factors of what it was ``before``."""
    determined = max(float((1 - precision * variances).sum()), 1e-12)
    return float(
        min(max(determined / max(float((mode**2).sum()), 1e-300), before / 100, 1e-3), before * 30, 1e10)
    )


def weight_information(model: StateSpaceModel, rows: int) -> float:
    """About what known states at so many rows tell of one weight, in standardized units."""
    sites = model.grid.sites if model.grid else 1
    return rows * sites / max(model.model_error.variances().mean().item(), 1e-8)
