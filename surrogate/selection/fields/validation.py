"""Scores of forecasts from the later training rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from surrogate.evaluation.forecast.ensembles import Members, Tracker
from surrogate.model.fitted import FittedModel
from surrogate.selection.fields.sample import Rows, Sample, evenly
from surrogate.statespace.record import Record
from surrogate.statespace.spectra import Array

LEADS = 6
SPLITS = (0.6, 0.8, 1.0)
"""Each fold is fitted up to one of these shares of the training rows, and forecasts from there to the next."""
ORIGIN_VALUES, MIN_ORIGINS, MAX_ORIGINS = 50_000, 8, 300
WARM_UP = 24
PRECISE = 1e-7
"""Squared errors below this share of persistence's are all as good."""
BAND, BAND_WIDTH = 0.9, 1.645
MIN_CASES = 100
"""Fewer errors than this may widen the bands, and not narrow them."""
PERSISTENCES = (0.0, 0.3, 0.6, 0.8, 0.95)
SHORTFALL = 1.2
"""Errors persist if their variance outgrows the ensemble's by this factor."""
SPREAD_VALUES = 4000

Step = Callable[[Tensor, Tensor | None, Tensor | float], Tensor]


@dataclass(frozen=True)
class Fold:
    stop: int
    """The rows before it are fitted."""
    origins: Rows


@dataclass(frozen=True)
class Validation:
    """Of forecasts from a model's own analyses.

    Args:
        errors: Their ``squared_errors``.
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


@torch.no_grad()
def squared_errors(
    sample: Sample, step: Step, states: Tensor, origins: Rows, features: Array | None = None
) -> Array:
    """(field, 2, lead): the summed squared errors of forecasts from these (origin, state) states, and their number."""
    sums, inside = np.zeros((sample.fields, 2, LEADS)), np.ones(len(origins), bool)
    for lead in range(LEADS):
        rows = (origins + lead + 1).clip(max=len(sample) - 1)
        inside &= (origins + lead + 1 < len(sample)) & (sample.gaps[rows] > 0)
        gaps = np.where(inside, sample.gaps[rows], 1.0)
        ends = None if features is None else torch.from_numpy(np.hstack([features[rows - 1], features[rows]]))
        states = step(states, ends, 1.0 if (gaps == 1).all() else states.new_tensor(gaps)[:, None])
        scored = sample.seen[rows] & inside[:, None]
        squares = np.where(
            scored, np.fmin(np.abs(states.numpy()[:, : scored.shape[1]] - sample.values[rows]), 1e6) ** 2, 0
        )
        for kind, part in enumerate((squares, scored)):
            sums[:, kind, lead] = part.sum(0).reshape(sample.fields, -1).sum(1)
    return sums


def persistence_errors(sample: Sample, folds: list[Fold]) -> Array:
    """(2, lead), of all fields together."""
    origins = np.concatenate([fold.origins for fold in folds])
    return squared_errors(sample, lambda x, *_: x, torch.from_numpy(sample.filled[origins]), origins).sum(0)


def skill(sums: Array, persistence: Array) -> float:
    """100 log(persistence's RMSE / RMSE), averaged over the leads with weights 1 / lead: roughly, per cent."""
    ratios = (sums[0] + 1e-30) / (persistence[0] + 1e-30) + PRECISE
    weights = (sums[1] > 0) / np.arange(1, LEADS + 1)
    return float(-50 * weights @ np.log(ratios) / max(weights.sum(), 1e-30))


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
        return Validation(np.zeros((sample.fields, 2, LEADS)))
    factor = (np.nanquantile(np.abs(misses), BAND) / BAND_WIDTH) ** 2
    factor = float(
        np.clip(np.nan_to_num(factor, nan=1), 1e-4 if np.isfinite(misses).sum() >= MIN_CASES else 1, 1e4)
    )
    errors = squared_errors(sample, space.dynamics, torch.stack(means), fold.origins, features)
    return Validation(errors, factor, (sample.start + few, torch.cat(analysed)))


def error_persistence(model: FittedModel, record: Record, found: Validation, seed: int) -> float:
    """The least correlation in time of the model error with which the spread grows as fast as the errors do.

    The model's Q and R have had the ``found`` factor since.
    """
    squares, counts = found.errors.sum(0)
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
        for _ in range(LEADS):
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
def survives(model: FittedModel, state: Array, reach: float, seed: int) -> bool:
    """Whether a long free run with model error, from this (state,), stays within ``reach`` of the mean."""
    generator, x = (
        torch.Generator().manual_seed(seed),
        model.space.complete(torch.from_numpy(state).to(model.like)[None]),
    )
    for _ in range(int(np.clip(2_000_000 // len(state), 200, 1000))):
        if not (x := model.space.sample_step(x, generator)).abs().max() < reach:
            return False
    return True
