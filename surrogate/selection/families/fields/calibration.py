"""Q and R of a field's model, from its residuals and its forecasts of the last fold."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from surrogate.assimilation.filters.spectral import spectral_part
from surrogate.model.fitted import FittedModel
from surrogate.model.problem import Problem
from surrogate.selection.families.fields.sample import Sample
from surrogate.selection.families.fields.validation import (
    Validation,
    error_persistence,
    folds_of,
    through_filter,
)
from surrogate.statespace.spectra import Array, on_sites

EXACT = 1e-3
"""R over Q, at most, where the observations are taken as exact."""
SHARES = (1.0, 0.2, 0.04, 0.008)
"""Residuals of noisy states overstate Q, so these shares of them are tried."""
POOLED = 0.05
"""The share of a site's variance in Q that is its field's."""
TINY = 1e-20


def has_evident_noise(sample: Sample, errors: Array) -> bool:
    """Whether the readings show more white noise than an exact law with these sums and counts of errors allows for."""
    squares, counts = errors[:, :, 0].sum(1)
    return bool((sample.levels_off & (sample.noise * counts > 2 * EXACT * squares)).any())


def error_setter(
    model: FittedModel, sample: Sample, residuals: Array, noisy: bool, raw: bool
) -> Callable[[float, float], None]:
    """A function that gives the model a share of the residuals' covariance as Q, and scales Q and R by a factor.

    An R that the user has stated stays.

    ``raw`` residuals still hold the readings' noise.
    """
    space, sites = model.space, sample.grid.sites
    residuals = residuals if len(residuals) else np.zeros((1, residuals.shape[1]))
    level, counts = sample.by_field(residuals**2) + TINY, np.isfinite(residuals).sum(0)
    # A site's own variance counts as far as it has values. Beside noise, the gain assumes one for all.
    trust = (1 - POOLED) * counts / (counts + 3) * (not noisy)
    variances = trust * np.nansum(residuals**2, 0) / counts.clip(1) + (1 - trust) * level.repeat(sites)
    # Scatter between neighbours' variances would roughen a smooth field.
    cells = variances.reshape(sample.fields, -1)[:, sample.grid.nearest_sites]
    variances = on_sites(sample.waves.smoothed(sample.waves.smoothed(cells, 3), 3), sample.grid)
    spectrum = sample.spectrum_of(residuals / np.sqrt(variances))
    noise = (sample.noise if noisy else np.minimum(sample.noise, EXACT * level)).clip(1e-6 * level)
    if raw:
        if not sample.noise_is_known:  # They hold it too, and none of a season's or a trend's short waves.
            noise = np.minimum(noise, sample.waves.floor(spectrum).ravel() * level).clip(1e-6 * level)
        floor = (noise / level).reshape(-1, *[1] * len(sample.grid.shape))
        whole, spectrum = spectrum, np.maximum(spectrum - floor, POOLED * floor)
        variances = variances * (spectrum.sum(sample.waves.axes) / whole.sum(sample.waves.axes)).repeat(sites)

    @torch.no_grad()
    def assign(share: float, factor: float) -> None:
        spectral_part(space).assign(spectrum, share * factor * variances)
        space.obs_error.log_variance.copy_(
            torch.from_numpy(np.log(noise * (1 if sample.noise_is_known else factor)))
        )

    return assign


def calibrated(
    problem: Problem, sample: Sample, residuals: Array, noisy: bool, raw: bool = False
) -> tuple[Array, tuple[float, float]]:
    """Give the model the errors that forecast the last fold best. Returns their sums, the share and the factor."""
    model, best = problem.model, None
    assign = error_setter(model, sample, residuals, noisy, raw)
    matters = noisy and (sample.noise > 0.1 * sample.by_field(residuals**2)).any()
    for share in SHARES[: None if matters else 1]:
        assign(share, 1.0)
        found = validated(problem, sample)
        if best is not None and not found.errors[0].sum() < 0.998 * best[0].errors[0].sum():
            break
        best = found, share
    assert best is not None
    found, share = best
    assign(share, found.factor)
    persistence = error_persistence(model, problem.training, found, sample.seed)
    model.blueprint = replace(model.blueprint, error_persistence=persistence)
    return found.errors, (share, found.factor)


def validated(problem: Problem, sample: Sample) -> Validation:
    return through_filter(problem.model, problem.training, sample, folds_of(sample)[-1])
