"""Regressions on a candidate's one-step errors, which say what is worth fitting."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.likelihood import FilterPass
from surrogate.learning.compiled.newton import LOG_FLOOR, Mask
from surrogate.model.fitted import FittedModel
from surrogate.selection.forecasts import filtered_forecasts
from surrogate.selection.policy import POLICY
from surrogate.statespace.record import Record

MAX_ROWS = 10_000
"""More would not change whether memory promises a per cent."""
TESTED_LAGS = (1, 2, 4, 8, 16)
"""Doubling finds a short memory and a long one, at little cost in chance gains."""
FEATURES = 150
"""Random ones, which stand in for a network."""


def shifted(values: Array, lags: Iterable[int]) -> Array:
    """(row, lag · column): the values of so many rows before."""
    rows = np.arange(len(values))
    return np.hstack([values[:, :0], *(values[(rows - lag).clip(min=0)] for lag in lags)])


def least_squares(design: Array, targets: Array) -> tuple[Array, Array]:
    """The (1 + regressor, target) coefficients with the constant first, and the (target,) residual variances."""
    design = np.column_stack([np.ones(len(design)), design])
    coefficients = np.linalg.lstsq(design, targets, 1e-10)[0].astype(np.float64)
    return coefficients, ((targets - design @ coefficients) ** 2).mean(0).clip(min=math.exp(LOG_FLOOR))


def settled(gaps: Array, lags: int) -> Mask:
    """Marks the rows that so many others precede in their series."""
    rows = np.arange(len(gaps))
    return rows - np.maximum.accumulate(rows * (gaps == 0)) >= lags


@dataclass(frozen=True)
class Innovations:
    """Of a fitted candidate. If it is the whole truth, nothing that was known before predicts them.

    Args:
        ratios: (row, observed) over their standard deviations; zero where they are not ``usable``.
        states: (row, state) what the filter has made of each row: the observed values, then any hidden ones.
        inputs: (row, 2 · input), at both ends of each step.
    """

    ratios: Array
    usable: Mask
    states: Array
    inputs: Array

    @classmethod
    def of(cls, ratios: Array, usable: Mask, states: Array, inputs: Array) -> Self:
        """Wild ones are cut, so that they do not decide."""
        ratios, states = np.nan_to_num(np.where(usable, ratios, 0)).clip(-5, 5), np.nan_to_num(states)
        return cls(ratios, usable, states.clip(-POLICY.far_out, POLICY.far_out), inputs)

    @classmethod
    def of_pass(cls, found: FilterPass) -> Self:
        tape, rows = found.tape, found.likelihood.rows
        usable = np.isfinite(rows.values) & (tape.fresh[:, None] == 0)
        ratios = tape.innovation / np.sqrt(tape.variance + 1e-300)
        states = np.hstack([tape.mean @ found.likelihood.operator.T, tape.mean[:, ratios.shape[1] :]])
        return cls.of(ratios, usable, states, rows.forcing[:, :-1])

    @classmethod
    @torch.no_grad()
    def of_model(cls, model: FittedModel, record: Record) -> Self:
        """For any filter, from its means alone."""
        (targets, means), rows = filtered_forecasts(model, record), np.arange(len(record))
        ends, gaps = record.interval_inputs(torch.from_numpy(rows)), means.new_tensor(record.gaps)[:, None]
        misses = targets.misses(model.space.dynamics(means.roll(1, 0), ends, gaps.where(gaps > 0, 1)), rows)
        usable = np.isfinite(misses) & (record.gaps[:, None] > 0)
        spreads = np.sqrt((np.where(usable, misses, 0) ** 2).sum(0) / usable.sum(0).clip(min=1)) + 1e-300
        inputs = np.empty((len(rows), 0)) if ends is None else ends.numpy()
        return cls.of(misses / spreads, usable, model.space.observe(means).numpy(), inputs)

    @property
    def size(self) -> int:
        return self.ratios.shape[1]

    @property
    def later_inputs(self) -> Array:
        return self.inputs[:, self.inputs.shape[1] // 2 :]

    def gain(self, variable: int, design: Array, cost: float, power: int = 1, given: int = 0) -> float:
        """In log-likelihood, of regressing their ``power`` on (row, regressor) values that each ``cost`` so much.

        The first regressors may be ``given``, and are then there before too. The design may end before they do.
        """
        usable = self.usable[: len(design), variable]
        if (count := int(usable.sum())) < 4 * design.shape[1] + 8:
            return 0.0
        targets = self.ratios[: len(design)][usable, variable, None] ** power
        before, after = (least_squares(part[usable], targets)[1][0] for part in (design[:, :given], design))
        return max(count / 2 * math.log(before / after) - cost * (design.shape[1] - given), 0.0)

    def show_memory(self, least: float = POLICY.memory_gain) -> bool:
        """Whether earlier innovations, states and their squares, or inputs gain this much for each value."""
        inputs, total = self.later_inputs[:MAX_ROWS], 0.0
        for i in range(self.size):
            own = slice(None) if self.size <= POLICY.few_delayed else slice(i, i + 1)
            ratios, states = self.ratios[:MAX_ROWS, own], self.states[:MAX_ROWS, own]
            designs = [shifted(ratios, range(1, lags + 1)) for lags in TESTED_LAGS]
            designs += [
                shifted(np.hstack([states, states**2]), range(1, lags + 2)) for lags in TESTED_LAGS[:2]
            ]
            designs += [shifted(inputs, range(lags + 2)) for lags in TESTED_LAGS[: 3 * bool(inputs.size)]]
            total += max(self.gain(i, design, math.log(len(ratios)) / 2) for design in designs)
        return total > max(POLICY.least_gain, least * self.usable[:MAX_ROWS].sum())

    def show_nonlinear_memory(self, lags: int) -> bool:
        """The same for random tanh features of so many earlier states, and of the inputs."""
        past = np.hstack(
            [shifted(self.states[:MAX_ROWS, : self.size], range(1, lags + 1)), self.inputs[:MAX_ROWS]]
        )
        axes, sizes, _ = np.linalg.svd(past - past.mean(0), full_matrices=False)
        past = np.hstack([past, axes[:, sizes > 1e-6 * sizes[0]] * len(past) ** 0.5])
        random = np.random.default_rng(0)
        weights = random.normal(size=(past.shape[1], FEATURES)) * 2 / past.shape[1] ** 0.5
        features = np.tanh(past @ weights + random.normal(size=FEATURES))
        gain = sum(self.gain(i, features, 1.0) for i in range(self.size))
        return gain > POLICY.network_gain * self.usable[:MAX_ROWS].sum()

    def calendar_gains(self, columns: Array, cost: float) -> tuple[float, float, float]:
        """From these (row, column) functions of time: in the mean, in each variable's decay, and in the variance."""
        in_mean = in_decay = in_variance = 0.0
        for i, last in enumerate(shifted(self.states[:, : self.size], [1]).T[..., None]):
            # A decay that is too slow stands in for a slow cycle or a trend, so it and the inputs are refitted.
            given = np.hstack([last, self.later_inputs])
            in_mean += self.gain(i, np.hstack([given, columns]), cost, given=given.shape[1])
            in_decay += self.gain(i, columns * last, cost)
            in_variance += self.gain(i, columns, cost, power=2)
        return in_mean, in_decay, in_variance
