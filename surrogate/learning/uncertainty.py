"""What the posterior covariance of the weights says about parameters, and about the learned equation."""

import torch
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates
from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.terms import SIGNIFICANT, Term
from surrogate.statespace.linalg import eye

BASIS_VARIANCE = 0.01
"""Draws are used to first order, which holds for changes of about a tenth."""


def with_fixed_basis(covariance: Tensor) -> Tensor:
    """Free hidden variables can be mixed at will, to no effect. A prior keeps draws from going far that way."""
    values, axes = torch.linalg.eigh(covariance)
    return axes * (1 / (1 / values.clamp(min=1e-300) + 1 / BASIS_VARIANCE)) @ axes.T


def standard_errors(dynamics: Dynamics, values: Tensor, covariance: Tensor) -> Tensor:
    """Of differentiable functions of the weights, to first order."""
    slopes = slopes_of(dynamics, values.flatten())
    return ((slopes @ covariance) * slopes).sum(-1).clamp(min=0).sqrt().view(values.shape)


def slopes_of(dynamics: Dynamics, values: Tensor) -> Tensor:
    """(value, weight) derivatives."""
    weights = Coordinates(dynamics)
    if not (weights.parameters and values.requires_grad):
        return weights.get().new_zeros(len(values), len(weights))
    rows = eye(len(values), values)
    parts = torch.autograd.grad(
        values, weights.parameters, rows, True, allow_unused=True, is_grads_batched=True
    )
    found = (
        rows.new_zeros(len(rows), p.numel()) if d is None else d
        for p, d in zip(weights.parameters, parts, strict=True)
    )
    return torch.cat([part.reshape(len(rows), -1).double().cpu() for part in found], 1)


def learned_equations(
    flow: Dynamics,
    fields: tuple[str, ...],
    scaling: Scaling,
    interval: float,
    covariance: Tensor | None,
    omitted: Tensor | None = None,
) -> dict[str, list[Term]]:
    """The family's terms with their error bars, by left-hand side. Empty where it has no such form.

    ``covariance`` is the (weight, weight) posterior covariance, if there is one. ``omitted`` adds to it in the
    error bars, and not in judging which terms are worth showing.
    """
    found = flow.terms(fields, scaling, interval)
    if covariance is not None and found.constraints is not None and len(found.constraints):
        covariance = _given(covariance, slopes_of(flow, found.constraints))
    return {
        left: _terms(flow, found.terms, own, covariance, omitted) for left, own in found.coefficients.items()
    }


def _given(covariance: Tensor, slopes: Tensor) -> Tensor:
    """The covariance of the weights once the functions with these slopes are known."""
    cross = slopes @ covariance
    return covariance - cross.T @ torch.linalg.pinv(cross @ slopes.T, hermitian=True) @ cross


def _terms(
    flow: Dynamics, monomials: list[str], values: Tensor, covariance: Tensor | None, omitted: Tensor | None
) -> list[Term]:
    present = values.nonzero()[:, 0].tolist()
    if covariance is None or not present:
        return [Term(monomials[i], values[i].item(), None) for i in present]
    slopes, found = slopes_of(flow, values[present]), values[present].detach()
    spread = slopes @ covariance @ slopes.T
    errors = spread.diagonal().clamp(min=1e-300).sqrt()
    faint = found.abs() <= SIGNIFICANT * errors
    # Far from the origin the powers of a variable are alike, and terms that each could be zero cannot all be.
    scores, correlation = (found / errors)[faint], (spread / errors / errors[:, None])[faint][:, faint]
    together = scores @ torch.linalg.pinv(correlation, rtol=1e-10, hermitian=True) @ scores
    faint &= together < (len(scores) ** 0.5 + SIGNIFICANT) ** 2
    if omitted is not None:
        errors = (errors**2 + ((slopes @ omitted) * slopes).sum(-1).clamp(min=0)).sqrt()
    columns = present, found.tolist(), errors.tolist(), faint.tolist()
    return [
        Term(monomials[i], value, error if error > 1e-140 else None, not hidden)
        for i, value, error, hidden in zip(*columns, strict=True)
    ]
