"""The errors of a candidate's forecasts, by which it is judged and its bands are calibrated."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from surrogate.assimilation.compiled.lanes import Array
from surrogate.model.fitted import FittedModel
from surrogate.selection.policy import POLICY
from surrogate.statespace.record import Record

Indices = NDArray[np.intp]
Step = Callable[[Tensor, Tensor | None, Tensor | float], Tensor]

LEAST_SQUARE = 1e-9
"""Standardized squared errors below this are rounding, and all as good."""
MAX_ORIGINS = 4000
"""Of a table: so many of its latest training rows tell a skill to well within a per cent."""
MIN_CASES = 100
"""Fewer errors than this may widen the bands, and not narrow them."""


@dataclass(frozen=True)
class Targets:
    """What forecasts are scored on.

    Args:
        values: (row, observed) standardized, with NaN. They are ``groups`` of columns that are scored together.
        inputs: (row, input), as the dynamics take them.
        model: Whose operator and angles count. Without one, the leading entries of the state are read.
    """

    values: Array
    gaps: Array
    groups: int
    inputs: Array | None = None
    model: FittedModel | None = None

    @torch.no_grad()
    def squared_errors(self, step: Step, states: Tensor, origins: Indices) -> Array:
        """(2, origin, lead, group): the sums for forecasts from these (origin, state) states, and their counts."""
        sums, inside = np.zeros((2, len(origins), POLICY.leads, self.groups)), np.ones(len(origins), bool)
        for lead in range(POLICY.leads):
            rows = (origins + lead + 1).clip(max=len(self.gaps) - 1)
            inside &= (origins + lead + 1 < len(self.gaps)) & (self.gaps[rows] > 0)
            gaps = np.where(inside, self.gaps[rows], 1.0)
            ends = None if self.inputs is None else np.hstack([self.inputs[rows - 1], self.inputs[rows]])
            states = step(
                states,
                None if ends is None else states.new_tensor(ends),
                1.0 if (gaps == 1).all() else states.new_tensor(gaps)[:, None],
            )
            scored = np.isfinite(self.values[rows]) & inside[:, None]
            squares = (np.fmin(np.abs(self.misses(states, rows)), 1e6) ** 2 + LEAST_SQUARE) * scored
            for total, part in zip(sums, (squares, scored), strict=True):
                total[:, lead] = part.reshape(len(origins), self.groups, -1).sum(-1)
        return sums

    def misses(self, states: Tensor, rows: Indices) -> Array:
        """(row, observed) readings less what these (row, state) states give."""
        if self.model is None:
            return self.values[rows] - states.numpy()[:, : self.values.shape[1]]
        misses = torch.from_numpy(self.values[rows]) - self.model.space.observe(states)
        return self.model.observed_scaling.wrap(misses).numpy()


def sound_readings(record: Record) -> Array:
    """(row, observed) standardized, with NaN for those that are wild or only a limit."""
    values = record.without_spikes(0, len(record)).numpy()
    return values if record.censoring is None else np.where(record.censoring[: len(values)], np.nan, values)


@torch.no_grad()
def filtered_forecasts(model: FittedModel, record: Record) -> tuple[Targets, Tensor]:
    """The targets that a table's ``record`` gives, and the model's (row, state) filtered means on it."""
    inputs = None if record.inputs is None else record.inputs[: len(record)].numpy()
    targets = Targets(sound_readings(record), record.gaps, model.observed_layout.size, inputs, model)
    generator = torch.Generator(device="cpu").manual_seed(0)
    return targets, model.estep(record).run_seamless(model.space, generator).filter_mean


def table_errors(model: FittedModel, training: Record, freedom: float) -> Array:
    """(block, lead, observed), as they should be on new rows, if ``freedom`` weights were fitted to these."""
    record = training.part(max(len(training) - MAX_ORIGINS, 0), len(training))
    targets, means = filtered_forecasts(model, record)
    origins = np.arange(min(len(record) // POLICY.blocks, 2 * model.space.size), len(record))
    squares = targets.squared_errors(model.space.dynamics, means[origins], origins)[0]
    return in_blocks(squares) * optimism(freedom / (training.values_per_row() * len(training)))


def in_blocks(squares: Array) -> Array:
    """The sums over consecutive runs of the first axis."""
    return np.array([block.sum(0) for block in np.array_split(squares, POLICY.blocks)])


def optimism(share: float) -> float:
    """By what factor squared errors are larger on new data, with this ``share`` of a weight for each value.

    That is Akaike's final prediction error, which fails as the share nears one.
    """
    share = min(share, 0.8)
    return (1 + share) / (1 - share)


def band_factor(ratios: Array) -> float:
    """The factor on Q and R with which the bands hold their share of these errors over their predicted spreads."""
    known = np.abs(ratios[np.isfinite(ratios)])
    if not known.size:
        return 1.0
    factor = (np.quantile(known, POLICY.band) / NormalDist().inv_cdf((1 + POLICY.band) / 2)) ** 2
    return float(np.clip(factor, 1e-4 if known.size >= MIN_CASES else 1, 1e4))
