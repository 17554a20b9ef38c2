"""Two independent errors as one covariance."""

import torch
from torch import Tensor, nn

from surrogate.statespace.covariances.base import Covariance, Precision
from surrogate.statespace.linalg import diagonal


class Blocks(Covariance):
    """The block-diagonal matrix of ``first`` and ``second``. Each is learned, or kept, by itself."""

    def __init__(self, first: Covariance, second: Covariance) -> None:
        super().__init__()
        self.first, self.second = first, second
        self.is_diagonal = first.is_diagonal and second.is_diagonal
        self.split = first.variances().shape[-1]

    @property
    def log_variance(self) -> nn.Parameter:  # type: ignore[override]
        return (self.second if self.second.learned else self.first).log_variance

    def variances(self) -> Tensor:
        return torch.cat([self.first.variances(), self.second.variances()], -1)

    def dense(self) -> Tensor:
        first, second = self.first.dense(), self.second.dense()
        pad = nn.functional.pad
        return torch.cat([pad(first, (0, second.shape[-1])), pad(second, (self.split, 0))], -2)

    def colour(self, rows: Tensor) -> Tensor:
        first, second = rows.tensor_split([self.split], -1)
        return torch.cat([self.first.colour(first), self.second.colour(second)], -1)

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        if self.first.is_diagonal or self.first.is_matrix:
            return super().sample(shape, generator)
        # A random field draws its own noise, and forms no matrix.
        first, rest = (
            self.first.sample((*shape[:-1], self.split), generator),
            (*shape[:-1], shape[-1] - self.split),
        )
        return torch.cat(
            [first, first.new_zeros(rest) if self.second.is_zero else self.second.sample(rest, generator)], -1
        )

    def multiply(self, rows: Tensor) -> Tensor:
        first, second = rows.tensor_split([self.split], -1)
        return torch.cat([self.first.multiply(first), self.second.multiply(second)], -1)

    def precision(self, mask: Tensor) -> Precision:
        if not self.is_diagonal:
            return super().precision(mask)
        masks = mask.tensor_split([self.split], -1)
        first, second = self.first.precision(masks[0]), self.second.precision(masks[1])
        return Precision(torch.cat([first.root, second.root], -1), first.log_det + second.log_det)

    def scatter(self, errors: Tensor) -> Tensor:
        return self.first.scatter(errors) if self.is_diagonal else super().scatter(errors)

    def maximize(self, scatter: Tensor, count: float, jeffreys: bool = False) -> None:
        for block, part in ((self.first, slice(self.split)), (self.second, slice(self.split, None))):
            own = scatter[..., part] if self.is_diagonal else scatter[..., part, part]
            if block.learned:
                block.maximize(
                    diagonal(own) if block.is_diagonal > self.is_diagonal else own, count, jeffreys
                )

    def apply_floor(self) -> None:
        for part in self.learned_parts():
            part.apply_floor()
