"""Forecasts from the later training rows of a field, and its free runs."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from surrogate.evaluation.forecast.ensembles import Members, Tracker
from surrogate.model.fitted import FittedModel
from surrogate.selection.families.fields.sample import Rows, Sample, evenly
from surrogate.selection.forecasts import MIN_CASES, Targets, band_factor
from surrogate.selection.policy import POLICY
from surrogate.statespace.record import Record
from surrogate.statespace.spectra import Array

SPLITS = (0.6, 0.8, 1.0)
"""Each fold is fitted up to one of these shares of the training rows, and forecasts from there to the next."""
ORIGIN_VALUES, MIN_ORIGINS, MAX_ORIGINS = 50_000, 8, 300
"""Of a fold: forecasts of so many values tell a skill to a fraction of a per cent."""
WARM_UP = 24
"""Rows, in which a field's filter forgets its start."""
PERSISTENCES = (0.0, 0.3, 0.6, 0.8, 0.95)
"""Of the model error, from step to step. The one that is used is interpolated between these."""
SHORTFALL = 1.2
"""Errors persist if their variance outgrows the ensemble's by this factor, which sampling does not explain."""
SPREAD_VALUES = 4000
"""From which the growth of the ensemble's spread is measured."""
REACH, BOUNDED_REACH = 10.0, 3.0
"""A free run has blown up at so many times the data's largest anomaly; with a bounded part, it has drifted off."""


@dataclass(frozen=True)
class Fold:
    stop: int
    """The rows before it are fitted."""
    origins: Rows


@dataclass(frozen=True)
class Validation:
    """Of forecasts from a model's own analyses.

    Args:
        errors: As ``Targets.squared_errors`` gives them.
        factor: The one on Q and R that calibrates the bands at the first lead.
        starts: The first few origins, and their (origin, member, state) analyses.
    """

    errors: Array
    factor: float = 1.0
    starts: tuple[Rows, Tensor] | None = None


def folds_of(sample: Sample) -> list[Fold]:
    edges = [min(max(round(share * len(sample)), 2), len(sample)) for share in SPLITS]
    count = int(np.clip(ORIGIN_VALUES // sample.values.shape[1], MIN_ORIGINS, MAX_ORIGINS))
    origins = sample.pairs(len(sample)) - 1
    folds = [
        Fold(stop, evenly(origins[(origins >= stop - 1) & (origins < end - 1)], count))
        for stop, end in zip(edges, edges[1:], strict=False)
    ]
    return [fold for fold in folds if len(fold.origins)] or [Fold(len(sample), evenly(origins, count))]


def targets_of(sample: Sample, inputs: Array | None = None) -> Targets:
    return Targets(sample.values, sample.gaps, sample.fields, inputs)


def persistence_errors(sample: Sample, folds: list[Fold]) -> Array:
    origins = np.concatenate([fold.origins for fold in folds])
    return targets_of(sample).squared_errors(
        lambda x, *_: x, torch.from_numpy(sample.filled[origins]), origins
    )


@torch.no_grad()
def through_filter(model: FittedModel, record: Record, sample: Sample, fold: Fold) -> Validation:
    """The model and ``record`` are standardized as ``sample`` is."""
    generator, space = torch.Generator().manual_seed(sample.seed), model.space
    tracker, means, misses = Tracker(model, record, generator), [], []
    features = None if record.inputs is None else record.inputs[sample.start :].numpy()
    few, analysed = evenly(fold.origins, max(SPREAD_VALUES // space.size, 1)), []
    series = np.cumsum(sample.gaps == 0)
    for number in np.unique(series[fold.origins]):
        origins = fold.origins[series[fold.origins] == number]
        first = int(max(np.searchsorted(series, number), origins[0] - WARM_UP))
        analyses = tracker.analyses(sample.start + first, sample.start + origins[-1] + 1)
        for row, ensemble in islice(enumerate(analyses, first), origins[0] - first, None):
            if row in origins:
                inputs, gap = (
                    record.interval_inputs(torch.tensor([sample.start + row + 1])),
                    float(sample.gaps[row + 1]),
                )
                moved = space.observe(space.dynamics(ensemble[0], inputs, gap))
                variances = (
                    moved.var(0)
                    + gap * space.observe(space.model_error.variances())
                    + space.obs_error.variances()
                )
                misses.append((sample.values[row + 1] - moved.mean(0).numpy()) / variances.sqrt().numpy())
                means.append(ensemble[0].mean(0))
                analysed += [ensemble] * (row in few)
    if not means:
        return Validation(np.zeros((2, 0, POLICY.leads, sample.fields)))
    errors = targets_of(sample, features).squared_errors(space.dynamics, torch.stack(means), fold.origins)
    return Validation(errors, band_factor(np.array(misses)), (sample.start + few, torch.cat(analysed)))


def error_persistence(model: FittedModel, record: Record, found: Validation, seed: int) -> float:
    """The least correlation in time of the model error with which the spread grows as fast as the errors do.

    The model's Q and R have had the ``found`` factor since.
    """
    squares, counts = found.errors.sum((1, 3))
    if found.starts is None or counts.min() < MIN_CASES or not squares.all():
        return 0.0
    (origins, analyses), space = found.starts, model.space
    analyses = analyses.mean(1, keepdim=True).lerp(analyses, found.factor**0.5)
    inputs = record.interval_inputs(torch.from_numpy(origins[:, None] + 1))

    def shortfalls(persistence: float) -> Array:
        """The logarithm of the errors' growth since the first lead over the ensemble's, at each later one."""
        plan = replace(model.blueprint, error_persistence=persistence)
        members = Members(replace(model, blueprint=plan), analyses, 20, torch.Generator().manual_seed(seed))
        variances = []
        for _ in range(POLICY.leads):
            members.advance(inputs, 1.0)
            variances.append(
                float(space.observe(members.states).var(1).mean() + space.obs_error.variances().mean())
            )
        ratios = np.log(squares / counts / variances)
        return ratios[1:] - ratios[0]

    tried = [shortfalls(0.0)]
    if tried[0].max() < np.log(SHORTFALL):
        return 0.0
    while len(tried) < len(PERSISTENCES) and tried[-1].max() > 0:
        tried.append(shortfalls(PERSISTENCES[len(tried)]))
    # In a field that oscillates, errors that persist cancel at some leads. So the worst lead decides.
    between = np.linspace(0, PERSISTENCES[len(tried) - 1], 20)
    curves = [np.interp(between, PERSISTENCES[: len(tried)], lead) for lead in np.transpose(tried)]
    return float(between[np.max(curves, 0).clip(0).argmin()])


@torch.no_grad()
def survives(model: FittedModel, sample: Sample, reach: float, state: Array | None = None) -> bool:
    """Whether a long free run with model error keeps within ``reach`` times the data's range.

    It starts from the (state,) or the last row, which stands for any memory too, and has inputs at their means.
    """
    state = sample.filled[np.flatnonzero(sample.usable)[-1]] if state is None else state
    x, generator = (
        model.like.new_tensor(np.resize(state, (1, model.space.size))),
        torch.Generator().manual_seed(sample.seed),
    )
    inputs, limit = (
        x.new_zeros(2 * len(model.blueprint.input_names)),
        reach * np.nanmax(np.abs(sample.values)),
    )
    for _ in range(int(np.clip(2_000_000 // len(state), 200, 1000))):
        if (
            not (x := model.space.sample_step(x, generator, inputs if len(inputs) else None)).abs().max()
            < limit
        ):
            return False
    return True
