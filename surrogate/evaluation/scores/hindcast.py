"""Forecasts from the rows of a record, scored against the observations that followed."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from itertools import islice
from operator import or_
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from surrogate.assimilation.segments import Segment
from surrogate.data.geography import cell_areas
from surrogate.dynamics.scaling import Scaling
from surrogate.evaluation.forecast.ensembles import Members, Tracker, crps, in_order, quantiles, warm_up_rows
from surrogate.evaluation.scores.baselines import Array, Baselines
from surrogate.model.fitted import FittedModel
from surrogate.statespace.record import Record

WORK = 1.5e8
"""Origins × members × variables × leads. Past it, evenly spaced stretches of the record stand for all."""
MAX_ORIGINS = 10_000
STRETCHES = 4
BATCH_VALUES = 150_000
EXAMPLES = 3
SPIKE_SIZE = 3.5
"""In standard deviations of a forecast: from about here on a spike is the likelier cause of a miss."""


def stretches(record: Record, first: int, limit: int, warm_up: int) -> list[Segment]:
    """Every row from ``first`` on that another follows in its series; or about ``limit`` of them.

    The filter starts at a segment's ``start``; rows ``first:last`` are origins; their series ends before ``stop``.
    """
    origins = first + np.flatnonzero(record.gaps[first + 1 :] > 0)
    if len(origins) > limit:
        length, warm_up = limit // STRETCHES, warm_up // STRETCHES
        starts = np.linspace(0, len(origins) - length, STRETCHES).astype(int)
        origins = origins[(starts[:, None] + np.arange(length)).ravel()]
    edges = np.array([*np.flatnonzero(record.gaps == 0), len(record)])
    found = []
    for run in np.split(origins, np.flatnonzero(np.diff(origins) > 1) + 1) if len(origins) else []:
        series = np.searchsorted(edges, run[0], side="right")
        bounds = max(edges[series - 1], run[0] - warm_up), run[0], run[-1] + 1, edges[series]
        found.append(Segment(*map(int, bounds)))
    return found


def _example_origins(parts: list[Segment], leads: int) -> list[tuple[Segment, int]]:
    """Evenly spaced among those that all leads follow, and never chosen by how well they do."""
    origins = [(part, row) for part in parts for row in range(part.first, min(part.last, part.stop - leads))]
    count = min(EXAMPLES, 1 + (len(origins) - 1) // max(1, leads // 2))
    return [origins[i] for i in np.linspace(0, len(origins) - 1, count).astype(int)]


class Hindcast:
    """Sums of scores by lead and observed entry, for the surrogate and the baselines on the same cases.

    Args:
        fitted: The model and its filter.
        record: The observations to assimilate and to score against.
        baselines: Fitted to the training rows.
        first: The first row that is an origin.
        leads: The longest lead, in rows.
        members: Of each ensemble forecast.
        generator: Of the filter and the members.

    Attributes:
        sums: (lead, observed) by the name of the model or score.
        examples: By the row of a few origins, the ``observed`` values and the forecast's ``mean``, ``low`` and
            ``high`` (5 and 95 %), each (lead, observed) in the user's units, at ``example_leads``.
    """

    def __init__(
        self,
        fitted: FittedModel,
        record: Record,
        baselines: Baselines,
        first: int,
        leads: int,
        members: int,
        generator: torch.Generator,
    ) -> None:
        self.fitted, self.record, self.baselines, self.generator = fitted, record, baselines, generator
        limit = int(np.clip(WORK / (members * fitted.space.size * leads), 24, MAX_ORIGINS))
        parts = stretches(record, first, limit, warm_up_rows(fitted))
        self.leads = min(leads, max((part.stop - 1 - part.first for part in parts), default=0))
        self.members, self.tracker = members + members % 2, Tracker(fitted, record, generator)
        self.origins, self.lost = 0, 0
        self.possible = int(np.count_nonzero(record.gaps[first + 1 :]))
        self.sums: dict[str, Array] = defaultdict(lambda: np.zeros((self.leads, fitted.observed_layout.size)))
        self.innovations: list[Array] = []
        """(row, observed) one-step errors over their predicted standard deviations; NaN between stretches."""
        shown = min(self.leads, max(1, 500_000 // fitted.observed_layout.size))
        self.example_leads = np.arange(-min(max(shown // 2, 5), 2 * shown + 2), shown + 1)
        self.examples: dict[int, dict[str, Array]] = {}
        for part, row in _example_origins(parts, self.leads):
            self.examples[row] = self._blank_example(part, row)
        for part in parts:
            self._score_stretch(part)
        self.restarts = sum(row >= first for row in self.tracker.restarts)

    def _blank_example(self, part: Segment, origin: int) -> dict[str, Array]:
        rows = origin + self.example_leads
        inside = (rows >= part.start) & (rows < part.stop)
        blank = np.full((len(rows), self.fitted.observed_layout.size), np.nan)
        example = {key: blank.copy() for key in ("observed", "mean", "low", "high")}
        example["observed"][inside] = self.record.values[rows[inside][0] : rows[inside][-1] + 1]
        scaling = self.fitted.observed_scaling
        example["observed"] = _nearest(scaling, example["observed"], scaling.offset.numpy())
        return example

    def _readings(self, start: int, stop: int) -> Array:
        """A censored variable is scored as it is reported at its usual limits. Stricter ones leave that unknown."""
        values = self.record.read(start, stop)
        reported = self.record.within_limits(values)
        beyond = self.record.within_limits(values + self.record.sides(start, stop) * 1e9)
        return torch.where(reported == beyond, reported, torch.nan).numpy()

    def _score_stretch(self, part: Segment) -> None:
        values = self._readings(part.start, min(part.last + self.leads, part.stop))
        filled = self.baselines.carried_forward(values)
        analyses = islice(self.tracker.analyses(part.start, part.last), part.first - part.start, None)
        shifts = self.tracker.shifts(part.start, part.first, part.last)
        batch = max(1, BATCH_VALUES // (self.members * self.fitted.space.size))
        for first in range(part.first, part.last, batch):
            origins = np.arange(first, min(first + batch, part.last))
            ensembles = torch.cat(list(islice(analyses, len(origins))))
            own = None if shifts is None else shifts[origins - part.first]
            members = Members(
                self.fitted, ensembles, self.members, self.generator, self.tracker.perturbations, own
            )
            self._score_batch(part, origins, members, values, filled)
            self.origins, self.lost = self.origins + len(origins), self.lost + int(members.lost.sum())
        self.innovations.append(np.full_like(values[:1], np.nan))

    def _score_batch(
        self, part: Segment, origins: NDArray[np.intp], members: Members, values: Array, filled: Array
    ) -> None:
        scaling, like = self.fitted.observed_scaling, self.fitted.like
        targets = origins + np.arange(1, min(self.leads, part.stop - 1 - origins[0]) + 1)[:, None]
        inside, targets = targets < part.stop, np.minimum(targets, part.stop - 1)
        inputs = self.record.interval_inputs(torch.from_numpy(targets))
        known = [None] * len(targets) if inputs is None else list(inputs.numpy())
        others = self.baselines.forecasts(filled, origins - part.start, known)
        kriged = self.baselines.kriged(self.record, origins, self.record.gaps[targets])
        for lead, (rows, forecasts) in enumerate(zip(targets, map(or_, others, kriged), strict=True)):
            gaps = self.record.gaps[rows] * inside[lead]
            gap = 1.0 if (gaps == 1).all() else like.new_tensor(gaps)[:, None, None]
            members.advance(None if inputs is None else inputs[lead, :, None].to(like), gap)
            predicted = self.record.within_limits(members.observations().double().cpu())
            observed = np.where(inside[lead, :, None], values[rows - part.start], np.nan)
            if lead == 0:
                self.innovations.append(self._gaussian_innovations(predicted, observed))
            observed = scaling.restore(torch.from_numpy(observed)).numpy()
            self._add(lead, origins, in_order(scaling.restore(predicted)), forecasts, observed)

    def _gaussian_innovations(self, predicted: Tensor, observed: Array) -> Array:
        """Without those of spikes and of censored variables, which are not meant to be so."""
        record, mean = self.record, predicted.mean(1)
        if record.scaling is not None and record.scaling.period is not None:
            observed = (mean + record.scaling.wrap(torch.from_numpy(observed) - mean)).numpy()
        ratios = _innovations(predicted.numpy(), observed)
        if record.censoring is not None:
            ratios[:, record.censoring.any(0)] = np.nan
        return (
            np.where(np.abs(ratios) > SPIKE_SIZE, np.nan, ratios)
            if record.law and record.law.spikes
            else ratios
        )

    @np.errstate(over="ignore", invalid="ignore")
    def _add(
        self,
        lead: int,
        origins: NDArray[np.intp],
        ordered: Array,
        forecasts: dict[str, Array],
        observed: Array,
    ) -> None:
        low, high = np.moveaxis(quantiles(ordered, [0.05, 0.95]), -1, 0)
        means = {"surrogate": ordered.mean(-1), **forecasts}
        nearest = partial(
            _nearest, self.fitted.observed_scaling, observed
        )  # An angle misses by the short way.
        scores = {name: (mean - nearest(mean)) ** 2 for name, mean in means.items()}
        observed = nearest(means["surrogate"])
        scores |= {"crps": crps(ordered, observed), "covered": (low <= observed) & (observed <= high)}
        for name, score in {**scores, "cases": 1}.items():
            self.sums[name][lead] += np.where(np.isnan(observed), 0, score).sum(0)
        for i in np.flatnonzero(np.isin(origins, list(self.examples))):
            for key, values in (("mean", means["surrogate"]), ("low", low), ("high", high)):
                self.examples[origins[i]][key][self.example_leads == lead + 1] = values[i]

    @np.errstate(divide="ignore", invalid="ignore")
    def scores(self) -> dict[str, Any] | None:
        """Lists run over the leads, and are NaN where there is no case. None if there is none at all."""
        if not self.sums["cases"].any():
            return None
        layout, labels = self.fitted.observed_layout, {"surrogate": "surrogate", **self.baselines.labels}
        sums = {
            name: total.reshape(self.leads, -1, layout.sites).sum(-1) for name, total in self.sums.items()
        }
        cases, variance = sums["cases"], self.baselines.variance.reshape(-1, layout.sites).mean(-1)
        # A constant variable has no scale by which to join the others.
        weight = np.where(variance > 0, 1 / variance, 0)
        counted = (cases * (variance > 0)).sum(1)

        def by_variable(values: Array) -> dict[str, Any]:
            return dict(zip(layout.fields, values.T, strict=True))

        return {
            "origins": self.origins,
            "possible_origins": self.possible,
            "members": self.members,
            "members_lost": self.lost,
            "filter_restarts": self.restarts,
            "leads": list(range(1, self.leads + 1)),
            "labels": labels,
            "nrmse": {name: np.sqrt(sums[name] @ weight / counted) for name in labels},
            "pooled_rmse": {name: np.sqrt(sums[name].sum(1) / cases.sum(1)) for name in labels},
            **self._by_area(labels),
            "pooled_coverage": sums["covered"].sum(1) / cases.sum(1),
            "rmse": {name: by_variable(np.sqrt(sums[name] / cases)) for name in labels},
            "crps": by_variable(sums["crps"] / cases),
            "coverage": by_variable(sums["covered"] / cases),
            "cases": by_variable(cases.astype(int)),
            "innovations": _innovation_checks(np.concatenate(self.innovations), layout.fields),
        }

    def _by_area(self, names: Iterable[str]) -> dict[str, Any]:
        """On latitude and longitude, the scores with each cell weighted by its area."""
        layout = self.fitted.observed_layout
        if (areas := cell_areas(layout)) is None:
            return {}
        sums = {
            name: total.reshape(self.leads, -1, layout.sites) @ areas for name, total in self.sums.items()
        }
        rmse = {
            name: dict(zip(layout.fields, np.sqrt(sums[name] / sums["cases"]).T, strict=True))
            for name in names
        }
        return {
            "area_weighted_rmse": rmse,
            "area_weighted_coverage": sums["covered"].sum(1) / sums["cases"].sum(1),
        }

    @np.errstate(divide="ignore", invalid="ignore")
    def site_rmse(self, name: str) -> Array:
        """(observed,) at the first lead."""
        return np.sqrt(self.sums[name][0] / self.sums["cases"][0])


def _nearest(scaling: Scaling, values: Array, others: Array) -> Array:
    return scaling.nearest(torch.from_numpy(values), torch.from_numpy(others)).numpy()


@np.errstate(divide="ignore", invalid="ignore")
def _innovations(predicted: Array, observed: Array) -> Array:
    # A variance from n pairs makes the squared ratio too large by n / (n - 2), as in Student's t.
    pairs = predicted.shape[1] / 2
    ratios = (observed - predicted.mean(1)) / np.sqrt(predicted.var(1) * pairs / (pairs - 2))
    return np.where(np.isfinite(ratios), ratios, np.nan)


def _innovation_checks(innovations: Array, fields: tuple[str, ...]) -> dict[str, Any]:
    """A sound model's have mean 0 and standard deviation 1, and no correlation from one row to the next."""

    def mean(values: Array) -> float:
        return np.nansum(values) / np.isfinite(values).sum()

    def checks(values: Array) -> dict[str, float]:
        centred = values - mean(values)
        return {
            "count": int(np.isfinite(values).sum()),
            "mean": mean(values),
            "std": np.sqrt(mean(centred**2)),
            "autocorrelation": mean(centred[1:] * centred[:-1]) / mean(centred**2),
        }

    parts = np.split(innovations, len(fields), axis=1)
    return {**checks(innovations), "variables": dict(zip(fields, map(checks, parts), strict=True))}
