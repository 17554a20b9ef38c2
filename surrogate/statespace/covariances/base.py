"""Error covariances. Each structure knows its own closed-form M-step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from surrogate.statespace.linalg import cholesky, diagonal, eye, normal


def variance_floor(dtype: torch.dtype) -> float:
    """The smallest standardized variance that is estimated: below it a filter's factorizations fail."""
    return 1e-10 if dtype == torch.float64 else 2e-7


@dataclass(frozen=True)
class Precision:
    """The inverse of a covariance over the entries that were observed; zero elsewhere."""

    root: Tensor
    """(..., 1, size) if diagonal, else (..., size, size) with root @ root.mT the precision."""
    log_det: Tensor
    """(...) of the covariance of the observed entries."""

    @classmethod
    def of(cls, covariance: Tensor, mask: Tensor) -> "Precision":
        """From a dense covariance and a (..., 1, size) mask."""
        identity = eye(mask.shape[-1], covariance)
        factor = cholesky(torch.where(mask & mask.mT, covariance, identity), "observation error covariance")
        root = torch.linalg.solve_triangular(factor.mT, identity, upper=True) * mask
        return cls(root, 2 * diagonal(factor).log().sum(-1))

    @classmethod
    def of_variances(cls, variances: Tensor, mask: Tensor) -> "Precision":
        """From the (..., 1, size) variances of independent errors."""
        variances = torch.where(mask, variances, 1)
        return cls(variances.rsqrt() * mask, variances.log().sum((-2, -1)))

    def whiten(self, rows: Tensor) -> Tensor:
        """Give unit covariance to (..., row, size) errors."""
        return rows * self.root if self.root.shape[-2] == 1 else rows @ self.root

    def weigh(self, rows: Tensor) -> Tensor:
        """rows @ precision."""
        return rows * self._entries if self.root.shape[-2] == 1 else rows @ self.root @ self.root.mT

    @cached_property
    def _entries(self) -> Tensor:
        return self.root * self.root


class Covariance(nn.Module, ABC):
    """A covariance whose parameters are free of constraints. Leading axes of them are independent replicas.

    A *scatter* is a sum of outer products of errors; a diagonal covariance takes only the diagonal of it.
    """

    is_diagonal = False
    is_stationary = False
    """Whether it is a random field that is alike at all sites, so that its parameters suit any grid."""
    log_variance: nn.Parameter
    """The parameters that set scales, and that are kept above the floor."""

    @abstractmethod
    def dense(self) -> Tensor:
        """(..., size, size)."""

    @abstractmethod
    def maximize(self, scatter: Tensor, count: float, jeffreys: bool = False) -> None:
        """Become the most probable covariance of ``count`` errors (Bocquet et al. 2020, eqs. 19 to 27).

        Args:
            scatter: Their scatter, in the shape of ``entries()``.
            jeffreys: Whether the prior is Jeffreys', and not flat.
        """

    @property
    def learned(self) -> bool:
        return self.log_variance.requires_grad

    @property
    def is_matrix(self) -> bool:
        """Whether its entries, and so its scatter, form a matrix rather than independent variances."""
        return not self.is_diagonal

    @property
    def is_zero(self) -> bool:
        return not self.variances().any()

    def learned_parts(self) -> list["Covariance"]:
        """Itself or, if it is made of blocks, those; as far as they are learned."""
        parts = (part for part in self.modules() if isinstance(part, Covariance))
        return [part for part in parts if not list(part.children()) and part.learned]

    def variances(self) -> Tensor:
        return diagonal(self.dense())

    def entries(self) -> Tensor:
        """The matrix in the form of a scatter."""
        return self.variances() if self.is_diagonal else self.dense()

    def colour(self, rows: Tensor) -> Tensor:
        """Give this covariance to (..., row, size) white noise."""
        return rows @ cholesky(self.dense(), "error covariance").mT

    def multiply(self, rows: Tensor) -> Tensor:
        """(..., row, size) rows times the matrix."""
        return rows @ self.dense()

    def precision(self, mask: Tensor) -> Precision:
        """The inverse over the entries where the (..., 1, size) mask is true."""
        return Precision.of(self.dense(), mask)

    def scatter(self, errors: Tensor) -> Tensor:
        """The scatter of (..., row, size) errors, in the form that ``maximize`` takes."""
        return errors.mT @ errors

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Errors of shape (..., row, size)."""
        return self.colour(normal(shape, self.log_variance, generator))

    def split_white(
        self, shape: tuple[int, ...], generator: torch.Generator
    ) -> tuple[Tensor | None, Tensor | float]:
        """Draws of the correlated part in this ``shape``, if there is one, and the white part's (size,) variances."""
        return (None, self.variances()) if self.is_diagonal else (self.sample(shape, generator), 0.0)

    @torch.no_grad()
    def apply_floor(self) -> None:
        if self.learned:
            floor = self.log_variance.new_tensor(variance_floor(self.log_variance.dtype))
            self.log_variance.clamp_(min=floor.log())


class Diagonal(Covariance):
    """Independent errors. Entries of one group keep their ratios, and are estimated as one number.

    Args:
        variances: (size,). A zero stays zero.
        groups: (size,) the number of each entry's group. By default each has its own.
    """

    is_diagonal = True
    groups: Tensor
    pattern: Tensor

    def __init__(self, variances: Tensor, groups: Tensor | None = None) -> None:
        super().__init__()
        groups = torch.arange(len(variances), device=variances.device) if groups is None else groups
        self.register_buffer("groups", groups)
        level = variances.new_zeros(int(groups.max()) + 1).scatter_reduce(0, groups, variances, "amax")
        self.register_buffer("pattern", torch.where(variances > 0, variances / level[groups], 0))
        self.log_variance = nn.Parameter(torch.where(level > 0, level, 1).log())

    def variances(self) -> Tensor:
        return self.log_variance.exp().index_select(-1, self.groups) * self.pattern

    def dense(self) -> Tensor:
        return self.variances().diag_embed()

    def colour(self, rows: Tensor) -> Tensor:
        root = (self.log_variance / 2).exp().index_select(-1, self.groups) * self.pattern.sqrt()
        return rows * root.unsqueeze(-2)

    def multiply(self, rows: Tensor) -> Tensor:
        return rows * self.variances().unsqueeze(-2)

    def precision(self, mask: Tensor) -> Precision:
        return Precision.of_variances(self.variances().unsqueeze(-2), mask)

    def scatter(self, errors: Tensor) -> Tensor:
        return errors.square().sum(-2)

    @torch.no_grad()
    def maximize(self, scatter: Tensor, count: float, jeffreys: bool = False) -> None:
        noisy = self.pattern > 0
        empty = torch.zeros_like(self.log_variance, dtype=scatter.dtype)
        total = empty.index_add(-1, self.groups, torch.where(noisy, scatter / self.pattern, 0))
        entries = empty.index_add(-1, self.groups, noisy.to(scatter).expand_as(scatter))
        level = total / (count * entries + 2 * jeffreys)
        self.log_variance.copy_(torch.where(entries > 0, level.clamp(min=0).log(), self.log_variance))
        self.apply_floor()


class Full(Covariance):
    """L D Lᵀ with L unit lower triangular, which stays finite as the matrix becomes singular.

    Args:
        matrix: (..., size, size), positive definite.
    """

    below: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        size = matrix.shape[-1]
        rows, columns = torch.tril_indices(size, size, -1, device=matrix.device)
        self.register_buffer("below", rows * size + columns, persistent=False)
        self.log_variance = nn.Parameter(matrix.new_zeros(matrix.shape[:-1]))
        self.mixing = nn.Parameter(matrix.new_zeros(*matrix.shape[:-2], len(self.below)))
        self.assign(matrix)

    @torch.no_grad()
    def assign(self, matrix: Tensor) -> None:
        root = cholesky(matrix, "error covariance")
        self.log_variance.copy_(2 * diagonal(root).log())
        self.mixing.copy_((root / diagonal(root).unsqueeze(-2)).flatten(-2)[..., self.below])

    def root(self) -> Tensor:
        size = self.log_variance.shape[-1]
        identity = eye(size, self.mixing).flatten().expand(*self.mixing.shape[:-1], -1)
        unit = identity.index_copy(-1, self.below, self.mixing).unflatten(-1, (size, size))
        return unit * (self.log_variance / 2).exp().unsqueeze(-2)

    def dense(self) -> Tensor:
        root = self.root()
        return root @ root.mT

    def colour(self, rows: Tensor) -> Tensor:
        return rows @ self.root().mT

    def maximize(self, scatter: Tensor, count: float, jeffreys: bool = False) -> None:
        size = scatter.shape[-1]
        values, vectors = torch.linalg.eigh(scatter / (count + (size + 1) * jeffreys))
        values = values.clamp(min=variance_floor(self.log_variance.dtype))
        self.assign(vectors * values.unsqueeze(-2) @ vectors.mT)
