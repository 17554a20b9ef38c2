"""The likelihood along one or two parameters, with the others held (Pulido et al. 2018, figure 2)."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import torch
import xarray as xr
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from torch import Tensor

from surrogate.assimilation.estep import EStep
from surrogate.dynamics.parameters import Estimate
from surrogate.errors import DivergenceError, InputError
from surrogate.evaluation.evidence import DROPS_95
from surrogate.evaluation.report.drawing import BLUE, GREY, INK, png, text
from surrogate.model.fitted import FittedModel
from surrogate.registry import Finite, Natural, checked, suggest
from surrogate.runs.run import Run
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.model import StateSpaceModel

POINTS = {1: 21, 2: 11}
"""Along each axis, by the number of axes."""


@dataclass(frozen=True)
class Parameter:
    """A number of a model in the user's units: start + slope · change, or start · exp(slope · change)."""

    entries: Tensor
    """A view of the stored numbers that all take the change."""
    start: float
    slope: float
    positive: bool

    def change(self, value: float) -> float:
        return (math.log(value / self.start) if self.positive else value - self.start) / self.slope

    def value(self, change: float) -> float:
        shift = self.slope * change
        return self.start * math.exp(shift) if self.positive else self.start + shift


def profiled_parameters(space: StateSpaceModel, fitted: FittedModel) -> dict[str, Parameter]:
    """Physical parameters (``NAME_3`` for an entry), ``sigma_q``, ``sigma_r`` and ``walk_NAME``."""
    found: dict[str, Parameter] = {}
    walks, dynamics = space.walks(), space.variable_dynamics
    estimates = {part.name: part for part in dynamics.modules() if isinstance(part, Estimate)}
    for name, own in dynamics.physical_parameters().items():
        estimate = estimates.get(name)
        stored, values = (own, own) if estimate is None else (estimate.weight, estimate())
        for i, label in enumerate([] if name in walks else _labels(name, own)):
            slope = 1.0 if estimate is None else float(estimate.scale.flatten()[i])
            positive = estimate is not None and estimate.positive
            found[label] = Parameter(stored.data.view(-1)[i], values.flatten()[i].item(), slope, positive)
    labels = [label for name, std in walks.items() for label in _labels(name, std)]
    stds = [entry for std in walks.values() for entry in std.flatten().tolist()]
    for stored, label, std in zip(space.walk_log_variances(), labels, stds, strict=True):
        found[f"walk_{label}"] = Parameter(stored, std / fitted.interval**0.5, 0.5, True)
    found["sigma_q"] = _level(space.variable_error, fitted.state_scaling.scale)
    found["sigma_r"] = _level(space.obs_error, fitted.observed_scaling.scale)
    return {name: entry for name, entry in found.items() if entry.start or not entry.positive}


@torch.no_grad()
def profile(
    fitted: FittedModel, estep: EStep, ranges: Mapping[str, tuple[float, float] | None], seed: int
) -> xr.DataArray:
    """The log-likelihood of the record on a grid, less the model's own; NaN where the filter diverges.

    A range of None reaches about four standard errors to each side.
    """
    if len(ranges) not in POINTS:
        raise InputError(f"profile takes one or two parameters, and {len(ranges)} are given.")
    space = copy.deepcopy(fitted.space)
    known = profiled_parameters(space, fitted)
    for name, ends in ranges.items():
        if name not in known:
            raise InputError(f"profile: this model has no {name} to vary. {suggest(name, list(known)[:30])}")
        if ends and not (0 if known[name].positive else -math.inf) < ends[0] < ends[1]:
            raise InputError(f"profile: give {name} as [low, high]{', above zero' * known[name].positive}.")
    estep.run_seamless(space, torch.Generator(device="cpu").manual_seed(seed))
    stored = {name: known[name].entries.clone() for name in ranges}

    def log_likelihood(changes: Mapping[str, float]) -> float:
        for name, entries in stored.items():
            known[name].entries.copy_(entries + changes.get(name, 0.0))
        try:
            return float(sum(estep.log_likelihoods(space, torch.Generator(device="cpu").manual_seed(seed))))
        except DivergenceError:
            return math.nan

    own, axes = log_likelihood({}), {}
    for name, ends in ranges.items():
        entry = known[name]
        if ends is None:
            width = _half_width(lambda change, name=name: own - log_likelihood({name: change}), entry)  # type: ignore[misc]
        low, high = (-width, width) if ends is None else map(entry.change, ends)
        axes[name] = np.linspace(low, high, POINTS[len(ranges)]).tolist()
    points = itertools.product(*axes.values())
    values = [log_likelihood(dict(zip(axes, point, strict=True))) - own for point in points]
    return xr.DataArray(
        np.reshape(values, [len(axis) for axis in axes.values()]),
        {name: [known[name].value(change) for change in axis] for name, axis in axes.items()},
        attrs={name: known[name].start for name in axes},
    )


def profile_run(run: Run, wanted: Any, seed: int = 0) -> xr.DataArray:
    """``wanted`` is a name, a list of names, or {name: [low, high]}. The run's folder gets the result."""
    wanted = checked("profile", wanted, str | list[str] | dict[str, tuple[Finite, Finite] | None])
    wanted = [wanted] if isinstance(wanted, str) else wanted
    ranges = wanted if isinstance(wanted, dict) else dict.fromkeys(wanted)
    training = run.model.record(run.observations()).head(run.metrics()["training_rows"])
    values = profile(run.model, run.model.estep(training), ranges, checked("seed", seed, Natural))
    peak(values)
    if (folder := run.folder) is None:
        return values
    with folder.locked():
        with folder.writing("profile.png") as path:
            path.write_bytes(png(draw_profile, values))
        with folder.writing("profile.nc") as path:
            values.rename("log_likelihood").to_netcdf(path)
    return values


def peak(profile: xr.DataArray) -> dict[str, float]:
    """The best point of the grid."""
    if profile.isnull().all():
        raise InputError("The filter diverges all over this profile. Give a range nearer to the estimates.")
    best = np.unravel_index(np.nanargmax(profile.values), profile.shape)
    return {str(name): float(profile[name][i]) for name, i in zip(profile.dims, best, strict=True)}


def draw_profile(figure: Figure, profile: xr.DataArray) -> None:
    figure.set_size_inches(5.6, 3.8)
    axes, below, names = figure.add_subplot(), profile - profile.max(), list(profile.dims)
    axes.set(xlabel=text(names[0]), title="Log-likelihood, below its peak")
    if len(names) == 1:
        axes.plot(below[names[0]], below, color=BLUE, marker=".")
        axes.axhline(-DROPS_95[1], color=GREY, linestyle=":", label="95 % interval")
        axes.axvline(profile.attrs[names[0]], color=INK, linewidth=0.8, label="the model")
    else:
        below = below if below.isnull().any() else _refined(below)
        grid, levels = (below[names[0]], below[names[1]], below.T), [-100, -50, -30, -20, -10, -6, -3, 0]
        shades = BoundaryNorm(levels, 256, extend="min")
        figure.colorbar(axes.contourf(*grid, levels=levels, norm=shades, extend="min", cmap="Blues"))
        axes.contour(*grid, levels=[-DROPS_95[2]], colors="white", linestyles=":")
        axes.plot(*(profile.attrs[name] for name in names), "+", color="#f5a623", ms=10, label="the model")
        axes.set(ylabel=text(names[1]), title="Log-likelihood, below its peak (dotted: 95 % region)")
    axes.legend(frameon=True)


def _refined(profile: xr.DataArray) -> xr.DataArray:
    """Straight lines between the points would shrink the regions of a concave function."""
    axes = [profile[name].values for name in profile.dims]
    finer = [np.linspace(axis[0], axis[-1], 101) for axis in axes]
    values = scipy.interpolate.RectBivariateSpline(*axes, profile.values)(*finer)
    return xr.DataArray(values - values.max(), dict(zip(profile.dims, finer, strict=True)))


def _labels(name: str, values: Tensor) -> list[str]:
    return [name] if values.ndim == 0 else [f"{name}_{i}" for i in range(values.numel())]


def _level(covariance: Covariance, scale: Tensor) -> Parameter:
    level = (covariance.variances() * scale[: covariance.variances().shape[-1]] ** 2).mean().sqrt()
    return Parameter(covariance.log_variance.data, level.item(), 0.5, True)


def _half_width(drop: Callable[[float], float], entry: Parameter) -> float:
    """The change at which the log-likelihood has fallen by about eight."""
    width = 0.1 if entry.positive else 0.02 * abs(entry.start or 1) / entry.slope
    for _ in range(8):
        fall = (drop(width) + drop(-width)) / 2
        factor = 0.1 if math.isnan(fall) else min((8 / max(fall, 1e-9)) ** 0.5, 10)
        width = min(width * factor, 6 if entry.positive else math.inf)
        if 0.7 < factor < 1.4 or width == 6:
            break
    return width
