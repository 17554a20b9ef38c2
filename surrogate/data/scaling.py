"""The standardization of a record, from its training rows alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from surrogate.data.io.series import field_position
from surrogate.data.layout import Layout
from surrogate.data.lazy import blocks
from surrogate.data.observations import Observations
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError


@dataclass(frozen=True)
class Climate:
    scaling: Scaling
    roughness: Tensor
    """The mean squared change from one row to the next of each standardized entry: 2 for white noise."""


def log_mask(layout: Layout, log: bool | str | Sequence[str] | None) -> NDArray[np.bool_]:
    """Which entries ``data.log`` names."""
    names = [] if log is True else [log] if isinstance(log, str) else log or []
    mask = np.full(len(layout.fields), log is True)
    mask[[field_position(layout, name, "data.log") for name in names]] = True
    return mask.repeat(layout.sites)


def require_positive(observations: Observations, log: NDArray[np.bool_]) -> None:
    for rows in blocks(*observations.values.shape) if log.any() else []:
        for row, column in np.argwhere((observations.values[rows] <= 0) & log)[:1]:
            raise InputError(
                f"{observations.layout.names[column]} is not positive at time {observations.times[rows][row]}, so "
                "it has no logarithm. Leave it out of data.log, or declare such values with data.missing=[0]."
            )


def measure_climate(observations: Observations, rows: int, log: NDArray[np.bool_]) -> Climate:
    """One offset and scale for each field, so that sites stay alike for a convolution.

    Where the sites' means differ by more than the field varies in time, each site gets its own offset.
    """
    layout = observations.layout
    require_positive(observations, log)

    def parts() -> Iterator[tuple[NDArray[np.float64], NDArray[np.float64]]]:
        for block in blocks(rows, layout.size):
            values = np.array(observations.values[block.start : min(block.stop, rows)], dtype=np.float64)
            np.log(values, out=values, where=log)
            changes = np.diff(values, axis=0)[
                observations.gaps[block.start + 1 : block.start + len(values)] > 0
            ]
            yield values, changes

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
    own_offsets = (between > within) & (by_field(count) >= 10 * layout.sites)
    scale = np.sqrt((within + between * ~own_offsets) / by_field(count))
    constant = scale <= 4 * np.spacing(np.abs(shared))
    scale = np.where(constant, np.where(shared == 0, 1, np.abs(shared)), scale)
    roughness = np.where(by_field(pairs) > 3, by_field(change) / np.maximum(by_field(pairs), 1) / scale**2, 1)
    scaling = Scaling(*map(torch.from_numpy, (np.where(own_offsets, means, shared), scale, log)))
    return Climate(scaling, torch.from_numpy(roughness))


def input_scaling(observations: Observations, rows: int) -> Scaling:
    if observations.inputs is None:
        return Scaling.identity(0)
    inputs = torch.from_numpy(np.array(observations.inputs[:rows], dtype=np.float64))
    scale = inputs.std(0, correction=0)
    varies = scale > 1e-12 * inputs.abs().amax(0)
    return Scaling(inputs.mean(0), torch.where(varies, scale, 1), torch.zeros_like(varies))
