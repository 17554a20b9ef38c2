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
from surrogate.statespace.covariances.structures import structured


def on_grid(model: FittedModel, shape: int | Sequence[int]) -> FittedModel:
    """The same dynamics on ``shape`` cells, none masked. Q and R keep each field's mean variance."""
    grid = model.state_layout.grid
    if grid is None or not model.dynamics.runs_on_any_grid:
        raise InputError(
            "Only a law that all sites share runs on another grid. Train with dynamics=conv or sleek, and "
            "without dynamics.site_forcing."
        )
    if model.blueprint.operator is not None or model.state_scaling.offset.view(-1, grid.sites).diff().any():
        raise InputError(
            "This model is tied to its sites, by their own means or by state.operator. Train on anomalies "
            "that are observed directly."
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
        state_scaling=model.state_scaling.each(spread_out),
        observed_scaling=model.observed_scaling.each(spread_out),
        model_error="smooth" if model.blueprint.model_error == "smooth" else "field",
        obs_error="field",
        initial=None,
        error_columns=None,
        stated_variances=None,
    )
    moved = FittedModel.build(blueprint)
    old, new = model.space, moved.space
    new.dynamics.load_state_dict(old.dynamics.state_dict())
    for name in ("model_error", "obs_error"):
        covariance = getattr(old, name)
        if covariance.is_stationary:
            getattr(new, name).load_state_dict(covariance.state_dict())
        else:
            variances = spread_out(covariance.variances().detach().cpu())
            setattr(new, name, structured("field", variances, torch.ones_like(variances), target))
    new.requires_grad_(False)
    return moved
