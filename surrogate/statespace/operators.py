"""Observation operators H: from (..., state) to (..., observed), in standardized units."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor, nn

from surrogate.dynamics.scaling import Scaling


class Tangent(Protocol):
    """A linear operator on rows."""

    def project(self, rows: Tensor) -> Tensor:
        """rows @ Hᵀ."""

    def lift(self, rows: Tensor) -> Tensor:
        """rows @ H."""


class Leading(nn.Module):
    """The first ``observed`` variables are observed directly; any others are hidden."""

    def __init__(self, observed: int, size: int) -> None:
        super().__init__()
        self.observed, self.hidden = observed, size - observed

    def forward(self, x: Tensor) -> Tensor:
        return self.project(x)

    def project(self, rows: Tensor) -> Tensor:
        return rows[..., : self.observed] if self.hidden else rows

    def lift(self, rows: Tensor) -> Tensor:
        return nn.functional.pad(rows, (0, self.hidden)) if self.hidden else rows


class Matrix(nn.Module):
    """y = H x + offset, with H of shape (..., observed, state)."""

    matrix: Tensor
    offset: Tensor

    def __init__(self, matrix: Tensor, offset: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix)
        self.register_buffer("offset", matrix.new_zeros(matrix.shape[-2]) if offset is None else offset)

    def forward(self, x: Tensor) -> Tensor:
        return self.project(x) + self.offset

    def project(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix.mT

    def lift(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix


class Function(nn.Module):
    """Any function from states to observations, written in the user's units."""

    def __init__(self, function: Callable[[Tensor], Tensor], state: Scaling, observed: Scaling) -> None:
        super().__init__()
        self.function, self.state, self.observed = function, state, observed

    def forward(self, x: Tensor) -> Tensor:
        return self.observed.wrap(self.observed.standardize(self.function(self.state.restore(x))))
