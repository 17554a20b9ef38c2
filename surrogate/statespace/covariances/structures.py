"""From ``model_error.structure`` and ``obs_error.structure`` to a covariance."""

from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from surrogate.dynamics.grid import Grid
from surrogate.errors import InputError
from surrogate.statespace.covariances.banded import Banded, band
from surrogate.statespace.covariances.base import Covariance, Diagonal, Full, variance_floor
from surrogate.statespace.covariances.blocks import Blocks
from surrogate.statespace.covariances.factored import Factored
from surrogate.statespace.covariances.spectral import Spectral
from surrogate.statespace.covariances.stated import Stated
from surrogate.statespace.covariances.stationary import Stationary

Structure = (
    Literal["scalar", "field", "diagonal", "banded", "full", "smooth", "spectral"]
    | Annotated[str, Field(pattern=r"^(banded|factors):[1-9]\d*$")]
)

MAX_FULL_SIZE = 2000


def padded(error: Covariance, first: int, size: int) -> Covariance:
    """``error`` on the first or the last of ``size`` entries, from ``first`` on. The others have none."""
    if not (rest := size - len(error.variances())):
        return error
    none = Diagonal(error.log_variance.new_zeros(rest)).requires_grad_(False)
    return Blocks(none, error) if first else Blocks(error, none)


def structured(
    structure: Structure, variances: Tensor, scale: Tensor, grid: Grid | None, stated: Tensor | None = None
) -> Covariance:
    """A covariance of this structure, as near to the standardized ``variances`` as it allows.

    ``scalar`` is one variance in the user's units, ``field`` one for each field on a grid. ``banded`` lets
    next neighbours covary, and ``banded:2`` those up to two apart. ``factors:2`` has two causes that all
    variables share. ``smooth`` is correlated in space. Independent errors may have ``stated`` variances besides.
    """
    size = len(variances)
    kind, _, width = structure.partition(":")
    if kind in ("smooth", "spectral"):
        assert grid is not None
        return (Stationary if kind == "smooth" else Spectral)(variances, grid)
    if kind in ("banded", "factors", "full"):
        if size > MAX_FULL_SIZE:
            raise InputError(
                f"A {kind} covariance of {size} variables is past the limit of {MAX_FULL_SIZE}. "
                "Use structure=diagonal, field or scalar."
            )
        if kind == "factors":
            return Factored(variances, int(width))
        if kind == "full":
            return Full(variances.diag_embed())
        return Banded(variances.clamp(min=variance_floor(variances.dtype)), band(size, int(width or 1), grid))
    per_group = {"scalar": size, "field": grid.sites if grid else 1, "diagonal": 1}[structure]
    counts = per_group if stated is None else (variances > 0).view(-1, per_group).sum(-1).clamp(min=1)
    level = ((variances * scale**2).view(-1, per_group).sum(-1) / counts).repeat_interleave(per_group)
    own, groups = level / scale**2 * (variances > 0), torch.arange(size, device=variances.device) // per_group
    return Diagonal(own, groups) if stated is None else Stated(own, stated, groups)
