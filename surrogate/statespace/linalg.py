"""Small pieces of batched linear algebra. Vectors are rows, and ensembles are (..., member, state)."""

from functools import lru_cache

import torch
from torch import Tensor

from surrogate.errors import DivergenceError


def cholesky(matrix: Tensor, name: str) -> Tensor:
    """The lower factor of (..., size, size). No jitter is added: failure is an error, which says ``name``."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    if any(failed.view(-1).tolist()):
        problem = "is no longer positive definite" if matrix.isfinite().all() else "is not finite"
        raise DivergenceError(f"The {name} {problem}.")
    return root


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def symmetric_root(matrix: Tensor) -> Tensor:
    """The symmetric square root of a (size, size) matrix. Negative eigenvalues count as zero."""
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=0).sqrt() @ vectors.T


def normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normal numbers, drawn where the generator lives, so that a seed means the same on any device."""
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=generator.device).to(like.device)


def random_stream(seed: int, stream: int, device: torch.device | str = "cpu") -> torch.Generator:
    """One of the many generators that a seed gives."""
    return torch.Generator(device=device).manual_seed((seed * 1_000_003 + stream) % 2**63)


def split_mean(ensemble: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (..., 1, state) and the anomalies (..., member, state)."""
    mean = ensemble.mean(-2, keepdim=True)
    return mean, ensemble - mean


def regress(cause: Tensor, effect: Tensor) -> Tensor:
    """The smallest matrix T that brings ``cause @ T`` nearest to ``effect``, for two sets of anomalies."""
    return pseudo_inverse(cause) @ effect


def pseudo_inverse(anomalies: Tensor) -> Tensor:
    # Anomalies keep the rounding error of the mean that was taken off, which must not pass for a direction.
    return torch.linalg.pinv(anomalies, rtol=torch.finfo(anomalies.dtype).eps ** 0.6)


def sigma_points(members: int, size: int, like: Tensor) -> Tensor:
    """(member, size) fixed points with zero mean and unit covariance; needs more members than ``size``.

    An even number of at least twice the size comes in ± pairs, which have no third moments for nonlinear
    dynamics to turn into a bias. They point along no axis, so that no variable is pushed far out.
    """
    return _sigma_points(members, size, like.dtype, like.device)


def is_antithetic(members: int, size: int) -> bool:
    """Whether so many sigma points come in ± pairs."""
    return members % 2 == 0 and members >= 2 * size


@lru_cache(maxsize=16)
def _sigma_points(members: int, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        generator = torch.Generator(device="cpu").manual_seed(0)
        points = torch.randn(members, size, generator=generator, dtype=torch.float64, device="cpu")
        half = points[: members // 2]
        points = torch.cat([half, -half]) if is_antithetic(members, size) else split_mean(points)[1]
        return (torch.linalg.qr(points).Q * (members - 1) ** 0.5).to(device, dtype).contiguous()
