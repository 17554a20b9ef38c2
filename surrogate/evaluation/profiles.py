"""The likelihood along one or two parameters, with the others held (Pulido et al. 2018, figure 2)."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
import xarray as xr
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from scipy.interpolate import RectBivariateSpline
from torch import Tensor

from surrogate.assimilation.estep import EStep
from surrogate.dynamics.parameters import Estimate
from surrogate.errors import DivergenceError, InputError
from surrogate.evaluation.report.drawing import BLUE, GREY, INK, text
from surrogate.evaluation.subject import Subject
from surrogate.registry import suggest
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.model import StateSpaceModel

POINTS = {1: 21, 2: 11}
"""Along each axis, by the number of axes."""
DROPS_95 = {1: 1.92, 2: 3.0}
"""Half the 95 % point of χ²."""


@dataclass(frozen=True)
class Knob:
    """A number of a model in the user's units: start + slope · change, or start · exp(slope · change)."""

    entries: Tensor
    """A view of the stored numbers that all take the change."""
    start: float
    slope: float
    positive: bool

    def change(self, value: float) -> float:
        return (math.log(value / self.start) if self.positive else value - self.start) / self.slope

    def value(self, change: float) -> float:
        return (
            self.start * math.exp(self.slope * change) if self.positive else self.start + self.slope * change
        )


def knobs(space: StateSpaceModel, subject: Subject) -> dict[str, Knob]:
    """Physical parameters (``NAME_3`` for an entry), ``sigma_q``, ``sigma_r`` and ``walk_NAME``."""
    found: dict[str, Knob] = {}
    walks, dynamics = space.walks(), space.variable_dynamics
    estimates = {part.name: part for part in dynamics.modules() if isinstance(part, Estimate)}
    for name, own in dynamics.physical_parameters().items():
        estimate = estimates.get(name)
        stored, values = (own, own) if estimate is None else (estimate.weight, estimate())
        for i, label in enumerate([] if name in walks else _labels(name, own)):
            slope = 1.0 if estimate is None else float(estimate.scale.flatten()[i])
            positive = estimate is not None and estimate.positive
            found[label] = Knob(stored.data.view(-1)[i], values.flatten()[i].item(), slope, positive)
    sizes = [
        pair for name, std in walks.items() for pair in zip(_labels(name, std), std.flatten(), strict=True)
    ]
    for entry, (label, std) in zip(space.walk_log_variances(), sizes, strict=True):
        found[f"walk_{label}"] = Knob(entry, std.item() / subject.interval**0.5, 0.5, True)
    found["sigma_q"] = _level(space.variable_error, subject.state_scaling.scale)
    found["sigma_r"] = _level(space.obs_error, subject.observed_scaling.scale)
    return {name: knob for name, knob in found.items() if knob.start or not knob.positive}


@torch.no_grad()
def profile(
    subject: Subject, estep: EStep, ranges: Mapping[str, tuple[float, float] | None], seed: int
) -> xr.DataArray:
    """The log-likelihood of the record on a grid, less the model's own; NaN where the filter diverges.

    A range of None reaches about four standard errors to each side.
    """
    if len(ranges) not in POINTS:
        raise InputError(f"profile takes one or two parameters, and {len(ranges)} are given.")
    space = copy.deepcopy(subject.space)
    known = knobs(space, subject)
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
        knob = known[name]
        if ends is None:
            reach = _reach(lambda change, name=name: own - log_likelihood({name: change}), knob)  # type: ignore[misc]
        low, high = (-reach, reach) if ends is None else map(knob.change, ends)
        axes[name] = np.linspace(low, high, POINTS[len(ranges)]).tolist()
    values = [
        log_likelihood(dict(zip(axes, at, strict=True))) - own for at in itertools.product(*axes.values())
    ]
    return xr.DataArray(
        np.reshape(values, [len(axis) for axis in axes.values()]),
        {name: [known[name].value(change) for change in axis] for name, axis in axes.items()},
        attrs={name: known[name].start for name in axes},
    )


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
    values = RectBivariateSpline(*axes, profile.values)(*finer)
    return xr.DataArray(values - values.max(), dict(zip(profile.dims, finer, strict=True)))


def _labels(name: str, values: Tensor) -> list[str]:
    return [name] if values.ndim == 0 else [f"{name}_{i}" for i in range(values.numel())]


def _level(covariance: Covariance, scale: Tensor) -> Knob:
    level = (covariance.variances() * scale[: covariance.variances().shape[-1]] ** 2).mean().sqrt()
    return Knob(covariance.log_variance.data, level.item(), 0.5, True)


def _reach(drop: Callable[[float], float], knob: Knob) -> float:
    """The change at which the log-likelihood has fallen by about eight."""
    reach = 0.1 if knob.positive else 0.02 * abs(knob.start or 1) / knob.slope
    for _ in range(8):
        fall = (drop(reach) + drop(-reach)) / 2
        factor = 0.1 if math.isnan(fall) else min((8 / max(fall, 1e-9)) ** 0.5, 10)
        reach = min(reach * factor, 6 if knob.positive else math.inf)
        if 0.7 < factor < 1.4 or reach == 6:
            break
    return reach
