"""The training rows of a field as arrays: their noise, and estimates of what is missing."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.assimilation.kriging.checking import SPARSE
from surrogate.assimilation.kriging.fitting import fit_process
from surrogate.assimilation.kriging.prediction import Kriging
from surrogate.data.observations import series_rows
from surrogate.data.scaling import measure_climate
from surrogate.dynamics.base import Frame
from surrogate.dynamics.grid import Grid
from surrogate.model.data import Data
from surrogate.statespace.record import Record
from surrogate.statespace.spectra import Array, Mask, Waves, on_cells, on_sites

Rows = NDArray[np.intp]

MAX_VALUES, MIN_ROWS = 3_000_000, 100
"""A longer record is fitted on its latest rows."""
SPECTRUM_VALUES, STRETCH_VALUES = 80_000, 1_500_000
"""The most values for a spectrum in space, and for one in space and time. Each then takes about a second."""
ENOUGH_ROWS = 40
"""The mean spectrum of so many is good to a sixth, and needs no smoothing."""
SMALL = 20_000
"""The spectrum of fewer values gets the care that a stretch does."""
MIN_STRETCH_ROWS, MAX_STRETCHES = 12, 8
"""A shorter stretch is all taper, and more of them would each be too short."""
FILL_TOLERANCE, FILL_ROUNDS = 1e-3, 8
"""For kriging where the filled values are used themselves, and not only their spectrum."""
FLAT = 1.5
"""A spectrum within this factor of its floor is white, as far as its sampling error tells."""
FOURTH_DIFFERENCE = 70 * 0.455
"""Its median square in white noise of unit variance."""


def centred(data: Data, by_site: bool | None) -> Data:
    """The same data, standardized about each site's own mean or about one for each field."""
    scaling = data.climate.scaling
    transforms = replace(scaling, offset=0 * scaling.offset, scale=0 * scaling.scale + 1)
    return replace(data, climate=measure_climate(data.observations, data.training_rows, transforms, by_site))


def evenly(rows: Rows, count: int) -> Rows:
    return rows if len(rows) <= count else rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]


@dataclass(frozen=True)
class Stretch:
    """Consecutive rows at even steps, smoothed in space and time. Arrays are (field, time, *grid.shape)."""

    rows: Rows
    smooth: Array
    unbiased: Array
    """Without gaps, and with no wave damped: the truth plus white noise."""
    gains: Array
    """Wiener's, from ``unbiased`` to ``smooth``, for each wave in time and space."""
    noise: Array
    """(field,) the variance of the observations' errors."""
    density: Array
    """(field,) the share that is observed."""


class Sample:
    """Standardized as ``data`` is. Rows are counted from ``start``.

    Attributes:
        values: (time, state), NaN where missing.
        units: (field,) the scale of the standardization.
        usable: (time,) whether a row holds enough to start from.
    """

    def __init__(self, data: Data, seed: int, stated: Array | None = None) -> None:
        """``stated`` is the (state,) variance of the readings in the user's units, where that is known."""
        observations, stop = data.observations, data.training_rows
        assert observations.layout.grid is not None
        self.data, self.grid, self.seed = data, observations.layout.grid, seed
        self.fields, self.waves = len(observations.layout.fields), Waves(self.grid.periodic)
        self.start = max(0, stop - max(MAX_VALUES // observations.layout.size, MIN_ROWS))
        record = Record(observations.values, observations.gaps, None, data.climate.scaling)
        self.values: Array = record.read(self.start, stop).numpy()
        self.gaps, self.times = (
            observations.gaps[self.start : stop].copy(),
            observations.times[self.start : stop],
        )
        self.gaps[0] = 0
        self.units = data.climate.scaling.scale.numpy()[:: self.grid.sites]
        self.seen: Mask = np.isfinite(self.values)
        self.usable = self.seen.mean(1) > self.seen.mean() / 4
        self.noise_is_known = stated is not None
        if stated is not None:
            self.noise = self.by_field(stated) / self.units**2

    def __len__(self) -> int:
        return len(self.gaps)

    def pairs(self, stop: int) -> Rows:
        """The usable rows before ``stop`` that follow a usable one."""
        return 1 + np.flatnonzero((self.usable[1:] & self.usable[:-1] & (self.gaps[1:] > 0))[: stop - 1])

    def spectrum_of(self, vectors: Array) -> Array:
        """(field, *grid.shape) in space, of (row, state) vectors with NaN."""
        rows = evenly(np.arange(len(vectors)), max(SPECTRUM_VALUES // vectors.shape[1], 8))
        cells = on_cells(vectors[rows], self.grid, np.nan)
        effort = (FILL_TOLERANCE, FILL_ROUNDS) if cells.size < SMALL else ()
        # Pooling neighbouring waves flattens a steep spectrum, so enough rows do without.
        width = 1 if len(rows) >= ENOUGH_ROWS else 3
        return self.waves.spectrum(cells, np.random.default_rng(self.seed), width, *effort)

    def by_field(self, values: Array) -> Array:
        """The (field,) means of (..., state) values with NaN; zero where there are none."""
        values = values.reshape(-1, self.fields, self.grid.sites)
        return np.nansum(values, (0, 2)) / np.isfinite(values).sum((0, 2)).clip(1)

    @cached_property
    def spectrum(self) -> Array:
        return self.spectrum_of(self.values[self.usable])

    @cached_property
    def filled(self) -> Array:
        """Each row's gaps kriged from that row alone, so that nothing later leaks into a forecast."""
        filled = np.nan_to_num(self.values)
        rows = np.flatnonzero(self.usable & ~self.seen.all(1))
        for part in np.array_split(rows, 1 + len(rows) * filled.shape[1] // SPECTRUM_VALUES):
            if len(part):
                cells = on_cells(self.values[part], self.grid, np.nan)
                filled[part] = on_sites(
                    self.waves.complete(cells, np.isfinite(cells), self.spectrum), self.grid
                )
        return filled

    def denoised(self, noise: Array) -> Array:
        """``filled``, after Wiener's filter in space for these (field,) variances."""
        gains = (1 - noise.reshape(-1, *[1] * len(self.grid.shape)) / (self.spectrum + 1e-100)).clip(0)
        cells = self.filled.reshape(len(self), self.fields, -1)[..., self.grid.nearest_sites]
        return on_sites(self.waves.filter(cells, gains), self.grid)

    @cached_property
    def is_sparse(self) -> bool:
        """Whether the usable rows hold too few readings for their own spectra to show the noise."""
        return bool(self.usable.any() and self.seen[self.usable].mean() < SPARSE)

    @property
    def frame(self) -> Frame:
        return Frame(self.data.climate.scaling, self.grid)

    @cached_property
    def kriging(self) -> Kriging:
        return fit_process(self.frame, self.values, self.gaps, self.noise if self.noise_is_known else None)

    @cached_property
    def kriged(self) -> Array:
        """From the rows before and after too, so it is for no forecast."""
        return self.kriging.fill(self.values, self.gaps)[0]

    @cached_property
    def noise(self) -> Array:
        """(field,) an upper bound on the variance of white noise in the observations."""
        if self.is_sparse:
            return self.kriging.noise
        if self.stretches:
            return np.average([m.noise for m in self.stretches], 0, [len(m.rows) for m in self.stretches])
        return self.waves.floor(self.spectrum).ravel()

    @property
    def levels_off(self) -> Mask:
        """(field,) whether the spectrum in space is flat among the short waves, as white noise leaves it.

        Gaps and coasts flatten it too, so the typical fourth difference of the readings has to bear the level out.
        """
        middle: Any = (..., *(slice(n // 2, max(2 * n // 3, n // 2 + 1)) for n in self.grid.shape))
        flat = self.spectrum[middle].mean(self.waves.axes) < FLAT * self.waves.floor(self.spectrum).ravel()
        cells = on_cells(self.values[evenly(np.flatnonzero(self.usable), ENOUGH_ROWS)], self.grid, np.nan)
        squares = (np.diff(cells, 4) ** 2 / FOURTH_DIFFERENCE).swapaxes(0, 1)
        typical = [np.median(own[np.isfinite(own)]) if np.isfinite(own).any() else 0 for own in squares]
        return flat & (FLAT * np.array(typical) > self.noise)

    @cached_property
    def stretches(self) -> list[Stretch]:
        """Of the longest series. None where cells are masked or steps uneven."""
        if self.grid.active is not None or not np.isin(self.gaps, (0, 1)).all():
            return []
        longest = sorted(series_rows(self.gaps), key=len, reverse=True)[:MAX_STRETCHES]
        length = max(STRETCH_VALUES // (self.values.shape[1] * len(longest)), 2 * MIN_STRETCH_ROWS)
        pieces = (rows[-length:] for rows in longest if len(rows) >= MIN_STRETCH_ROWS)
        return [
            self._stretch(rows)
            for rows in pieces
            if self.seen[rows].reshape(len(rows), self.fields, -1).any((0, 2)).all()
        ]

    def _stretch(self, rows: Rows) -> Stretch:
        waves, values = (
            Waves((False, *self.grid.periodic)),
            on_cells(self.values[rows], self.grid).swapaxes(0, 1),
        )
        seen, width = np.isfinite(values), 5 if len(self.grid.shape) == 1 else 3
        spectrum = waves.spectrum(
            values[None], np.random.default_rng(self.seed), width, FILL_TOLERANCE, FILL_ROUNDS
        )
        noise, density = waves.floor(spectrum), seen.mean(waves.axes, keepdims=True)
        # With gaps, the spectrum of noise alone scatters more.
        gains = np.where(spectrum > noise * (1 + 1 / density), 1 - noise / (spectrum + 1e-100), 0)
        smooth = waves.filter(
            waves.complete(values, seen, noise / (1 - gains).clip(1e-30), FILL_TOLERANCE), gains
        )
        unbiased = smooth + np.nan_to_num(values - smooth) / density
        return Stretch(rows, smooth, unbiased, gains, noise.ravel(), density.ravel())


def as_vectors(stretch: NDArray[Any], grid: Grid) -> Array:
    """(field, time, *grid.shape) as (time, state)."""
    return on_sites(stretch.swapaxes(0, 1), grid)
