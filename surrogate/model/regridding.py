"""A surrogate whose sites all obey one law, on another grid of the same spacing."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from surrogate.data.layout import Layout
from surrogate.dynamics.grid import Grid
from surrogate.errors import InputError
from surrogate.model.fitted import FittedModel
from surrogate.registry import Count, checked
from surrogate.statespace.covariances.spectral import Spectral
from surrogate.statespace.covariances.stationary import Stationary
from surrogate.statespace.covariances.structures import structured

CORRELATED = ("smooth", "spectral")
"""The structures of Q whose correlations carry over to another grid."""


def on_grid(model: FittedModel, shape: int | Sequence[int]) -> FittedModel:
    """The same dynamics on ``shape`` cells, none masked. Q and R keep each field's mean variance."""
    grid, law, scaling = model.state_layout.grid, model.dynamics.shared_law(), model.state_scaling
    if grid is None or law is None:
        raise InputError(
            "Only a law that all sites share runs on another grid. Train with data.remove=mean and no dynamics, or "
            "with dynamics=conv, sleek or pde and without dynamics.site_forcing."
        )
    origin = scaling.scale * torch.as_tensor(law.origin).to(scaling.scale)
    means = (scaling.offset + origin).view(-1, grid.sites)
    # Weights may have been rounded to single precision.
    if model.blueprint.operator is not None or (means.diff().abs() > 1e-6 * origin.abs().max()).any():
        raise InputError(
            "This model is tied to its sites, by their own means or by state.operator. Train with "
            "data.remove=mean, on a state that is observed directly."
        )
    lengths = checked("shape", shape if isinstance(shape, Sequence) else [shape], tuple[Count, ...])
    if len(lengths) != len(grid.shape):
        raise InputError(f"The model's grid has shape {grid.shape}. Give as many lengths as that.")
    target = Grid(lengths, grid.periodic)

    def spread_out(values: Tensor) -> Tensor:
        return values.view(-1, grid.sites).double().mean(-1).repeat_interleave(target.sites)

    def layout(old: Layout) -> Layout:
        axes = {name: list(range(length)) for name, length in zip(old.axes, lengths, strict=True)}
        return Layout(old.fields, target, axes)

    blueprint = replace(
        model.blueprint,
        system=None,
        state_layout=layout(model.state_layout),
        observed_layout=layout(model.observed_layout),
        dynamics={**model.blueprint.dynamics, **law.options},
        state_scaling=replace(scaling, offset=means.flatten()).each(spread_out),
        observed_scaling=model.observed_scaling.each(spread_out),
        model_error=structure if (structure := model.blueprint.model_error) in CORRELATED else "field",
        noisy=None,
        obs_error="field",
        initial=None,
        error_columns=None,
        stated_variances=None,
    )
    moved = FittedModel.build(blueprint)
    old, new = model.space, moved.space
    levels = {name: values.repeat_interleave(target.sites) for name, values in law.levels.items()}
    new.dynamics.load_state_dict({**law.weights, **levels}, strict=False)
    for name, covariance in (("model_error", old.variable_error), ("obs_error", old.obs_error)):
        if isinstance(covariance, Spectral | Stationary):
            setattr(new, name, covariance.on_grid(target, law.error_factor))
        else:
            variances = spread_out(covariance.variances().detach().cpu())
            setattr(new, name, structured("field", variances, torch.ones_like(variances), target))
    new.requires_grad_(False)
    return moved
