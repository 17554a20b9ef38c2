"""R where readings come with their own standard errors."""

import torch
from torch import Tensor

from surrogate.statespace.covariances.base import Covariance, Diagonal, Precision
from surrogate.statespace.linalg import normal


class Stated(Diagonal):
    """The error of a typical reading: its stated variance, plus a part that may be learned.

    The two are independent errors, so the scatter and the M-step are those of the second alone.

    Args:
        variances: (size,) of the second part. A zero stays zero.
        stated: (size,) the mean square of the stated errors; zero for variables without any.
        groups: As for ``Diagonal``.
    """

    stated: Tensor

    def __init__(self, variances: Tensor, stated: Tensor, groups: Tensor) -> None:
        # Entries that stay zero join some other group, so that no parameter is without effect.
        groups = torch.where(variances > 0, groups, groups[variances.argmax()]).unique(return_inverse=True)[1]
        super().__init__(variances, groups)
        self.register_buffer("stated", stated.clone())

    def variances(self) -> Tensor:
        return self.entries() + self.stated

    def entries(self) -> Tensor:
        return super().variances()

    def colour(self, rows: Tensor) -> Tensor:
        return rows * self.variances().sqrt().unsqueeze(-2)


class RowVariances(Covariance):
    """The (batch, 1, observed) variances of one row's errors, in the place of R for one cycle of a filter."""

    is_diagonal = True

    def __init__(self, variances: Tensor) -> None:
        super().__init__()
        self._variances = variances

    def variances(self) -> Tensor:
        return self._variances

    def dense(self) -> Tensor:
        return self._variances[:, 0].diag_embed()

    def precision(self, mask: Tensor) -> Precision:
        return Precision.of_variances(self._variances, mask)

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return normal(shape, self._variances, generator) * self._variances.sqrt()

    def maximize(self, scatter: Tensor, count: float, jeffreys: bool = False) -> None:
        raise TypeError("The variances of one row are not learned.")
