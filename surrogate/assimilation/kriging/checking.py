"""Kriging as the reference for a field with gaps: where a filter starts, and what a reconstruction has to beat."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from surrogate.assimilation.estep import EStep, Posterior
from surrogate.assimilation.filters.letkf import LETKF
from surrogate.assimilation.kriging.fitting import fit_process
from surrogate.assimilation.kriging.prediction import Kriging, some_sites
from surrogate.dynamics.base import Frame
from surrogate.errors import DivergenceError
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading
from surrogate.statespace.record import Record
from surrogate.statespace.spectra import Array, Mask

FITTED_VALUES = 2_000_000
"""The process is fitted to the first rows that hold so many cells, and fills as many at a time."""
MIN_READINGS = 200
"""Fewer tell neither a covariance nor which of two estimates is better."""
TRIAL_READINGS, TRIAL_ROWS = 10_000, 48
"""The check runs on as many of the first rows as hold so many readings, and on so many at least."""
HELD_READINGS, HELD_SITES = 0.1, 0.05
"""The shares that it hides: at random, and as whole sites."""
CONTEXT = 16
"""The rows on either side from which a row is kriged."""
SPARSE = 1 / 3
"""With a smaller share read, a local filter takes many rows to find the state, and its smoother fails on those."""
CLIMATE_SHIFT, CLIMATE_RATIO = 0.3, 1.4
"""At sites that are never read, a mean this many standard deviations off, or such a variance, is not the field's."""


def needs_guess(model: StateSpaceModel, estep: EStep) -> bool:
    """Whether its filter should not start from the climate."""
    return isinstance(estep.filter, LETKF) and estep.record.values_per_row() < SPARSE * model.size


@dataclass(frozen=True)
class Comparison:
    """Of the model and kriging, on some hidden readings of one field. Errors are standardized RMSE."""

    count: int = 0
    model: float = math.nan
    kriging: float = math.nan
    weight: float = 0.0
    """That of kriging in the best mean of the two. It exceeds a half where kriging is better."""
    weight_error: float = math.inf
    variance_factor: float = 1.0
    """The variance of that mean's error, over what kriging claims for itself."""

    @classmethod
    def of(cls, readings: Array, model: Array, kriging: Array, claimed: Array, noise: float) -> "Comparison":
        """Kriging has ``claimed`` these variances, and this one of the ``noise``."""
        if len(readings) < 2 or not (squares := float(np.square(kriging - model).sum())):
            return cls()
        weight = float((readings - model) @ (kriging - model) / squares)
        left = readings - model - weight * (kriging - model)
        errors = (float(np.sqrt(np.square(readings - own).mean())) for own in (model, kriging))
        spread = float(np.linalg.norm(left * (kriging - model)) / squares)
        # The mean gains so much on kriging, whatever the model claims. But kriging's own claim may be too bold.
        gained = min((1 - min(weight, 1)) ** 2 * squares / claimed.sum(), 0.5)
        missed = np.square(readings - model - np.clip(weight, 0, 1) * (kriging - model))
        shown = (missed.mean() - missed.std() / len(missed) ** 0.5 - noise) / claimed.mean()
        return cls(len(readings), next(errors), next(errors), weight, spread, float(max(1 - gained, shown)))

    @property
    def model_loses(self) -> bool:
        return self.weight > max(0.5, 2 * self.weight_error)

    @property
    def model_wins(self) -> bool:
        return self.weight < 0.5 - 3 * self.weight_error


@dataclass(frozen=True)
class Check:
    """By field.

    Args:
        scattered: On single readings.
        whole_sites: On sites that were hidden throughout.
        replaced: How many sites that are never read were given kriging's estimate.
    """

    scattered: list[Comparison]
    whole_sites: list[Comparison]
    replaced: list[int]
    units: list[float]

    def figures(self, fields: Sequence[str]) -> dict[str, dict[str, dict[str, float]]]:
        """For ``metrics.json``: the RMSE against the hidden readings, in the user's units."""
        return {
            name: {
                kind: {"count": own.count, "model": own.model * unit, "kriging": own.kriging * unit}
                for kind, own in zip(("readings", "sites"), both, strict=True)
                if own.count
            }
            for name, unit, *both in zip(fields, self.units, self.scattered, self.whole_sites, strict=True)
        }

    def notes(self, fields: Sequence[str]) -> list[str]:
        notes = []
        for name, unit, own, count in zip(fields, self.units, self.scattered, self.replaced, strict=True):
            if own.model_loses:
                notes.append(
                    f"Kriging fills {name} better than the model: it misses hidden readings by {own.kriging * unit:.3g}"
                    f", against {own.model * unit:.3g}. So it has {min(own.weight, 1):.0%} of the reconstruction."
                )
            if count:
                notes.append(
                    f"{name} is never read at {count} site{'s' * (count > 1)}, where nothing bears the model out. The "
                    "reconstruction there is kriging's; do not trust forecasts of those sites."
                )
        return notes


@dataclass(frozen=True)
class Reference:
    """For the observed fields of a model, in its standardized units."""

    kriging: Kriging
    frame: Frame

    @classmethod
    def of(cls, model: StateSpaceModel, frame: Frame, record: Record) -> "Reference | None":
        """None unless the readings are those of fields on a grid, with gaps and without turns."""
        angles = record.scaling is not None and record.scaling.turn.any()
        if frame.grid is None or frame.sites < 2 or angles or not isinstance(model.observe, Leading):
            return None
        size = model.observe.observed
        head = record.head(max(FITTED_VALUES // size, TRIAL_ROWS))
        if (seen := head.read(0, len(head)).isfinite()).all() or seen.sum() < MIN_READINGS:
            return None
        frame = replace(frame, scaling=frame.scaling.each(lambda part: part[:size]))
        return cls(fit_process(frame, _sound(head, 0, len(head)), head.gaps), frame)

    def guide(self, estep: EStep, model: StateSpaceModel) -> None:
        """Let its filter start from kriging, if it needs that."""
        if model.size == self.frame.size and needs_guess(model, estep):
            estep.guess = self._guess

    @torch.no_grad()
    def check(
        self,
        model: StateSpaceModel,
        estep: EStep,
        record: Record,
        posterior: Posterior,
        generator: torch.Generator,
    ) -> Check:
        """Compare the two on hidden readings, and mend the ``posterior`` of the ``record`` where the model loses."""
        scattered, whole_sites = self._compare(model, estep, record, generator)
        unread, sites = _unread(record), self.frame.sites
        weights, factors, replaced = np.zeros(len(unread)), np.ones(len(unread)), []
        for i, (single, whole) in enumerate(zip(scattered, whole_sites, strict=True)):
            own = np.arange(i * sites, (i + 1) * sites)
            if single.model_loses:
                weights[own], factors[own] = min(single.weight, 1), single.variance_factor
            # A field with no reading at all has no process to go by.
            blind = own[unread[own]] if not unread[own].all() else own[:0]
            doubted = len(blind) and not (whole.model_wins and self._keeps_climate(posterior, blind))
            if doubted:
                weights[blind] = factors[blind] = 1
            replaced.append(len(blind) if doubted else 0)
        if weights.any():
            self._blend(record, posterior, weights, factors)
        return Check(scattered, whole_sites, replaced, self.frame.scaling.scale[::sites].tolist())

    def analysis(self, record: Record, row: int) -> Tensor:
        """The (observed,) mean at that row, from the readings up to it."""
        rows = slice(max(row - CONTEXT // 2, 0), row + 1)
        return torch.from_numpy(self.kriging.latest(_sound(record, rows.start, rows.stop), record.gaps[rows]))

    def _compare(
        self, model: StateSpaceModel, estep: EStep, record: Record, generator: torch.Generator
    ) -> tuple[list[Comparison], list[Comparison]]:
        head = record.head(max(math.ceil(TRIAL_READINGS / record.values_per_row()), TRIAL_ROWS))
        values, random, sites = _sound(head, 0, len(head)), np.random.default_rng(0), self.frame.sites
        seen = np.isfinite(values)
        whole = seen & some_sites(seen.sum(0) > 0, sites, random, HELD_SITES)
        single = seen & ~whole & (random.random(seen.shape) < HELD_READINGS)
        hidden = whole | single
        kriged, claimed, own = np.zeros((3, *values.shape))
        kriged[hidden], claimed[hidden] = self.kriging.at(hidden, np.where(hidden, np.nan, values), head.gaps)
        rest = np.where(hidden, np.nan, np.asarray(record.values[: len(head)]))
        with suppress(DivergenceError):  # The model then has only the climate to offer.
            found = estep.on(replace(head, values=rest), {}).run(model, generator)
            own = model.observe(found.mean).double().cpu().numpy()
        fields = np.arange(values.shape[1]) // sites

        def by_field(chosen: Mask) -> list[Comparison]:
            masks = (chosen & (fields == i) for i in range(self.frame.fields))
            return [
                Comparison.of(values[mask], own[mask], kriged[mask], claimed[mask], noise)
                for mask, noise in zip(masks, self.kriging.noise, strict=True)
            ]

        return by_field(single), by_field(whole)

    def _keeps_climate(self, posterior: Posterior, entries: Array) -> bool:
        """Where there is no reading, a learned law can keep any variable that serves its forecasts."""
        process, rows = self.kriging.process, slice(None, None, 1 + len(posterior.mean) // 1000)
        mean, variance = (
            part[rows][:, entries].double().cpu() for part in (posterior.mean, posterior.variance)
        )
        usual = float(process.log_variance[entries[0] // self.frame.sites].exp())
        anomalies = mean - process.mean[entries]
        ratio = float(anomalies.square().mean() + variance.mean()) / usual
        return (
            abs(float(anomalies.mean())) < CLIMATE_SHIFT * usual**0.5
            and 1 / CLIMATE_RATIO < ratio < CLIMATE_RATIO
        )

    def _blend(self, record: Record, posterior: Posterior, weights: Array, factors: Array) -> None:
        """With these (observed,) ``weights`` on kriging, and these ``factors`` on its variance."""
        size, like = len(weights), posterior.mean
        weight, factor, length = (
            like.new_tensor(weights),
            like.new_tensor(factors),
            max(FITTED_VALUES // size, 100),
        )
        for start in range(0, len(record), length):
            rows = slice(start, min(start + length, len(record)))
            mean, variance = (part.to(like) for part in self._rows(record, rows))
            own_mean, own_variance = posterior.mean[rows, :size], posterior.variance[rows, :size]
            own_mean.lerp_(mean, weight)
            own_variance.copy_(torch.where(weight > 0, variance * factor, own_variance))

    def _guess(self, record: Record, row: int) -> tuple[Tensor, Tensor]:
        mean, variance = self._rows(record, slice(row, row + 1), CONTEXT // 2)
        return mean[0], variance[0].sqrt()

    def _rows(self, record: Record, rows: slice, context: int = CONTEXT) -> tuple[Tensor, Tensor]:
        start, stop = max(rows.start - context, 0), min(rows.stop + context, len(record))
        mean, variance = self.kriging.fill(_sound(record, start, stop), record.gaps[start:stop])
        own = slice(rows.start - start, rows.stop - start)
        return torch.from_numpy(mean[own]), torch.from_numpy(variance[own])


def _sound(record: Record, start: int, stop: int) -> Array:
    """Standardized rows, without the readings that may be wild or are only limits."""
    return record.without_spikes(start, stop).masked_fill(record.sides(start, stop) != 0, math.nan).numpy()


def _unread(record: Record) -> Mask:
    """(observed,) the entries that have no reading in any row."""
    unread = np.ones(record.values.shape[1], bool)
    for start in range(0, len(record), length := max(FITTED_VALUES // len(unread), 1)):
        unread &= record.read(start, min(start + length, len(record))).isnan().all(0).numpy()
    return unread
