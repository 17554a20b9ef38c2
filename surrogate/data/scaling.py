"""The standardization of a record, from its training rows alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy
import torch
from numpy.typing import NDArray
from torch import Tensor

from surrogate.data.io.series import listed
from surrogate.data.layout import Layout
from surrogate.data.lazy import blocks
from surrogate.data.observations import Observations
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError


@dataclass(frozen=True)
class Climate:
    """What the training rows tell of each variable before any model is fitted."""

    scaling: Scaling
    roughness: Tensor
    """The mean squared change from one row to the next of each standardized entry: 2 for white noise."""


def measure_climate(
    observations: Observations, rows: int, transforms: Scaling, by_site: bool | None = None
) -> Climate:
    """One offset and scale for each field, so that sites stay alike for a convolution.

    Each site gets its own offset if ``by_site``; by default, where their means differ by more than the field varies.
    ``transforms`` is what ``choose_transforms`` gives.
    """
    layout, centres = observations.layout, transforms.offset.numpy()

    def parts() -> Iterator[tuple[NDArray[np.float64], NDArray[np.float64]]]:
        for block in blocks(rows, layout.size):
            values = torch.from_numpy(np.array(observations.values[block], dtype=np.float64))
            values = transforms.wrap(transforms.standardize(values))
            changes = transforms.wrap(values.diff(dim=0)).numpy()
            yield values.numpy(), changes[observations.gaps[block.start + 1 : block.stop] > 0]

    def by_field(values: NDArray[np.float64]) -> NDArray[np.float64]:
        return values.reshape(-1, layout.sites).sum(1).repeat(layout.sites)

    count, total = sum(np.stack([np.isfinite(values).sum(0), np.nansum(values, 0)]) for values, _ in parts())  # type: ignore[misc]
    for entry in np.flatnonzero(by_field(count) == 0)[:1]:
        raise InputError(
            f"{layout.fields[entry // layout.sites]} has no value before the held-out part. Lower data.holdout, "
            "or leave it out with data.variables."
        )
    shared = by_field(total) / by_field(count)
    means = np.where(count > 0, total / np.maximum(count, 1), shared)
    within, pairs, change = sum(  # type: ignore[misc]
        np.stack([np.nansum((values - means) ** 2, 0), np.isfinite(changes).sum(0), np.nansum(changes**2, 0)])
        for values, changes in parts()
    )
    within, between = by_field(within), by_field(count * (means - shared) ** 2)
    angles = transforms.turn.numpy() > 0
    differ = (between > within) & (by_field(count) >= 10 * layout.sites)
    own_offsets = (differ if by_site is None else by_site) & ~angles
    scale = np.sqrt((within + between * ~own_offsets) / by_field(count))
    constant = scale <= 4 * np.spacing(np.abs(shared))
    scale = np.where(constant, np.where(shared == 0, 1, np.abs(shared)), scale)
    roughness = np.where(by_field(pairs) > 3, by_field(change) / np.maximum(by_field(pairs), 1) / scale**2, 1)
    offset = np.where(angles, centres, np.where(own_offsets, means, shared))
    if observations.censoring is not None:
        values = (np.concatenate([values for values, _ in parts()]) - offset) / scale
        mean, spread = _censored_moments(values, observations.censoring[:rows], layout).repeat(
            layout.sites, 1
        )
        offset, scale = offset + mean * scale, spread * scale
    scaling = replace(transforms, offset=torch.from_numpy(offset), scale=torch.from_numpy(scale))
    return Climate(scaling, torch.from_numpy(roughness))


def _censored_moments(
    values: NDArray[np.float64], sides: NDArray[np.int8], layout: Layout
) -> NDArray[np.float64]:
    """(2, field): the mean and spread of the normal distribution that best fits standardized, censored values."""
    moments, unknown = np.array([[0.0], [1.0]]).repeat(len(layout.fields), 1), []
    for i, entries in enumerate(np.arange(layout.size).reshape(-1, layout.sites)):
        own, seen = values[:, entries], np.isfinite(values[:, entries])
        exact, below, above = (own[seen & (sides[:, entries] == side)] for side in (0, -1, 1))
        if len(exact) < seen.sum() and len(np.unique(exact)) < 2:
            unknown.append(layout.fields[i])
        elif len(exact) < seen.sum():
            sample = scipy.stats.CensoredData(exact, left=below, right=above)
            moments[:, i] = scipy.stats.norm.fit(sample, loc=0, scale=1)
    if unknown:
        raise InputError(
            f"{listed(unknown, 30)}: fewer than two different training values lie within the limits, which tells "
            "nothing of their size. Choose the other variables with data.variables."
        )
    return moments


def input_scaling(observations: Observations, rows: int) -> Scaling:
    if observations.inputs is None:
        return Scaling.identity(0)
    inputs = torch.from_numpy(np.array(observations.inputs[:rows], dtype=np.float64))
    scale = inputs.std(0, correction=0)
    varies = scale > 1e-12 * inputs.abs().amax(0)
    return Scaling(inputs.mean(0), torch.where(varies, scale, 1), torch.zeros_like(varies))


def gaps_filled(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Standardized (row, variable) ``values``, interpolated in time. A column without any is zero."""
    return pd.DataFrame(values).interpolate(limit_direction="both").fillna(0).to_numpy()
