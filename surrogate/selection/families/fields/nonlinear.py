"""Bounded nonlinear parts on top of a linear law: a convolutional network, or any family on the amplitudes."""

from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch

from surrogate.composition import compose
from surrogate.data.layout import Layout
from surrogate.data.observations import Observations
from surrogate.data.scaling import measure_climate
from surrogate.dynamics.fields.laws import Bounded, LinearLaw, NonlinearLaw, amplitude_names
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError
from surrogate.learning.fitting import Fitter
from surrogate.model.data import Data
from surrogate.model.problem import formulate
from surrogate.model.settings import Settings
from surrogate.selection.families.fields.regression import Regression
from surrogate.selection.families.fields.sample import Sample, as_vectors, evenly
from surrogate.selection.policy import POLICY
from surrogate.selection.search import Search
from surrogate.statespace.spectra import Array, leading_patterns

NETWORK = {"name": "conv", "layers": [16], "integrator": "euler"}
NETWORK_VALUES, NETWORK_STEPS, RIDGE = 12_000, 250, 1.0
"""It is fitted to so many values by so many steps of L-BFGS, with this precision on each weight."""
SLACK = 0.15
"""A state may leave the range of the training rows by this share of it."""


def with_network(law: LinearLaw, regression: Regression) -> LinearLaw:
    """The law plus a network that is fitted to its residuals."""
    sample = regression.sample
    rows = evenly(np.arange(len(regression.before)), max(NETWORK_VALUES // len(law.centre), 6))
    causes, before, after, seen = (
        torch.from_numpy(part[rows])
        for part in (regression.causes, regression.before, regression.after, regression.seen)
    )
    residuals = ((after - law.advance(causes)[:, : len(law.centre)]) * seen).unflatten(1, (sample.fields, -1))
    upgraded = _upgraded(law, sample, NETWORK, on_amplitudes=False)
    part = upgraded.part
    _confine(part, regression.before.reshape(-1, sample.fields, sample.grid.sites))
    part.size.copy_(residuals.square().mean((0, 2)).sqrt()[:, None] + 1e-30)
    weights = list(part.requires_grad_(True).parameters())
    optimizer = torch.optim.LBFGS(
        weights, max_iter=NETWORK_STEPS, history_size=20, line_search_fn="strong_wolfe"
    )

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        misses = ((part.rate(before) * seen).view_as(residuals) - residuals) / part.size
        total = (
            misses.square().sum() + RIDGE * sum(weight.square().sum() for weight in weights)
        ) / misses.numel()
        total.backward()
        return total

    optimizer.step(loss)
    return upgraded.requires_grad_(False)


@dataclass
class AmplitudeFit:
    """An ``Upgrade`` that fits the amplitudes of a law's patterns as a table, by EM or by the library's search.

    Attributes:
        results: The metrics of the latest such fit.
    """

    family: str
    settings: Settings
    results: dict[str, Any] = field(default_factory=dict)

    def __call__(self, law: LinearLaw, regression: Regression) -> LinearLaw:
        if not len(law.patterns):
            raise InputError(
                "dynamics.amplitudes needs a mode or more. Raise dynamics.modes, or give more rows."
            )
        amplitudes = regression.amplitudes(len(law.patterns))
        fitter = self._fitter(amplitudes, regression.sample)
        while not fitter.finished:
            fitter.advance()
        fit = fitter.conclude()
        model, self.results = fit.model, fit.results
        upgraded = _upgraded(law, regression.sample, model.blueprint.dynamics, on_amplitudes=True)
        upgraded.part.dynamics.load_state_dict(model.dynamics.state_dict())
        upgraded.part.offset.copy_(model.state_scaling.offset[:, None])
        upgraded.part.scale.copy_(model.state_scaling.scale[:, None])
        _confine(
            upgraded.part, model.state_scaling.standardize(torch.from_numpy(amplitudes)).numpy()[..., None]
        )
        return upgraded

    def _fitter(self, amplitudes: Array, sample: Sample) -> Fitter:
        (rows, count), own = amplitudes.shape, sample.data.observations
        layout = Layout(amplitude_names(count))
        table = Observations(
            amplitudes, sample.times[:rows], sample.gaps[:rows], own.step, layout, time_unit=own.time_unit
        )
        data = Data(
            table,
            table,
            rows,
            measure_climate(table, rows, Scaling.identity(count)),
            None,
            None,
            False,
            None,
            (),
        )
        keys = {
            "dynamics": self.family,
            "seed": self.settings.seed,
            "method.budget": self.settings.method.get("budget"),
        }
        problem = formulate(Settings.from_config(compose(keys)), data)
        return Search(problem) if problem.model.dynamics.is_searched else Fitter(problem)


def leading_amplitudes(sample: Sample) -> Array:
    """(time, mode) of as many patterns as stand before the widest gap in the spectrum of the EOFs."""
    rows = evenly(np.flatnonzero(sample.usable), 500)
    amplitudes = (
        sample.filled @ leading_patterns(sample.filled[rows], min(POLICY.few_variables + 1, len(rows) // 5)).T
    )
    variances = np.square(amplitudes[rows]).mean(0)
    if amplitudes.shape[1] < 2 or variances.sum() > (1 - 1e-9) * np.square(sample.filled[rows]).sum(1).mean():
        return amplitudes[:, : POLICY.few_variables]
    return amplitudes[:, : 1 + np.argmax(variances[:-1] / variances[1:])]


def amplitude_nonlinearity(sample: Sample) -> float:
    """The share of a linear law's squared errors in later rows that a polynomial in the leading amplitudes removes.

    What the patterns miss counts among those errors, as red noise.
    """
    amplitudes, pairs, found = leading_amplitudes(sample), sample.pairs(len(sample)), [0.0]
    if amplitudes.shape[1] < 2:
        return 0.0  # A flow of one variable only settles, as a trend would.
    rest = sample.filled - amplitudes @ np.linalg.lstsq(amplitudes, sample.filled)[0]
    # Between close rows a flow looks linear, so it is also judged over several.
    for lead in (1, 4):
        rows = pairs[np.isin(pairs[:, None] - np.arange(lead), pairs).all(1)]
        factors, targets = (
            [np.ones(len(rows)), *(amplitudes[rows - lead] / amplitudes.std(0)).T],
            amplitudes[rows].T,
        )
        cut = 2 * len(rows) // 3
        before, after = rest[rows[cut:] - lead], rest[rows[cut:]]
        others = np.vdot(after, after) - np.vdot(before, after) ** 2 / (np.vdot(before, before) + 1e-30)
        for degree in (2, 3):
            design = np.array([np.prod(term, 0) for term in combinations_with_replacement(factors, degree)])
            if len(rows) > 6 * len(design):
                found.append(_gain(design, len(factors), targets, cut, others))
    return max(found)


def nonlinearity(sample: Sample) -> float:
    """The share of a stencil's squared errors in later rows that products of neighbours remove."""
    states = sample.filled.copy()
    for stretch in sample.stretches if not sample.seen.all() else []:
        states[stretch.rows] = as_vectors(stretch.smooth, sample.grid)
    rows = sample.pairs(len(sample))
    return _local_gain(sample, states[rows - 1], states[rows], cubes=False)


def residual_nonlinearity(sample: Sample, anomalies: Array, residuals: Array) -> float:
    """The same for what a law leaves of its steps from these (row, state) anomalies, and with cubes."""
    return _local_gain(sample, anomalies, residuals, cubes=True)


def _local_gain(sample: Sample, before: Array, after: Array, cubes: bool) -> float:
    """Of polynomials in each site's neighbours ``before`` over lines, for ``after``, which may hold NaN."""
    grid, fields = sample.grid, sample.fields
    rows, sites = (
        evenly(np.arange(len(before)), max(40_000 // grid.sites, 6)),
        evenly(np.arange(grid.sites), 5000),
    )
    neighbours = grid.nearest_neighbours(2 if len(grid.shape) == 1 else 1)[:, sites]
    if len(rows) < 6 or fields * len(neighbours) > 30:
        return 0.0
    views = before[rows].reshape(len(rows), fields, -1)[:, :, neighbours]
    views = views.transpose(1, 2, 0, 3).reshape(-1, len(rows) * len(sites))
    targets = after[rows].reshape(len(rows), fields, -1)[..., sites].swapaxes(0, 1).reshape(fields, -1)
    # Products could also stand in for the sites' means, so the stencil gets those.
    means = before.mean(0).reshape(fields, -1)[:, neighbours].reshape(len(views), -1)
    linear = [np.ones_like(views[0]), *views, *np.tile(means, len(rows))]
    products = [a * b for a, b in combinations_with_replacement(views, 2)] + [a**3 for a in views if cubes]
    design, known = np.array(linear + products), np.isfinite(targets).all(0)
    design *= known
    return _gain(design, len(linear), np.where(known, targets, 0), 2 * len(rows) // 3 * len(sites))


def _gain(design: Array, linear: int, targets: Array, cut: int, others: float = 0.0) -> float:
    """The share of the squared errors from ``cut`` on that the (term, case) terms after the ``linear`` remove.

    ``others`` are further squared errors, which no term removes.
    """

    def missed(used: Array) -> float:
        weights = np.linalg.lstsq(used[:, :cut] @ used[:, :cut].T, used[:, :cut] @ targets[:, :cut].T)[0]
        return float(np.square(targets[:, cut:] - weights.T @ used[:, cut:]).sum()) + others + 1e-30

    return 1 - missed(design) / missed(design[:linear])


def _upgraded(law: LinearLaw, sample: Sample, section: dict[str, Any], on_amplitudes: bool) -> NonlinearLaw:
    upgraded = NonlinearLaw(sample.grid, sample.fields, section, on_amplitudes, **law.shape).requires_grad_(
        False
    )
    upgraded.load_state_dict(law.state_dict(), strict=False)
    return upgraded


def _confine(part: Bounded, values: Array) -> None:
    """To a little more than the range of (row, group, site) values with NaN."""
    low, high = np.nanmin(values, (0, 2))[:, None], np.nanmax(values, (0, 2))[:, None]
    part.low.copy_(torch.from_numpy(low - SLACK * (high - low)))
    part.high.copy_(torch.from_numpy(high + SLACK * (high - low)))
