"""Random fields whose waves are independent: their spectrum from values with gaps, and kriging with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from surrogate.dynamics.grid import Grid

Array = NDArray[Any]
Mask = NDArray[np.bool_]

MAX_ITERATIONS, TOLERANCE = 40, 0.02
"""Of the conjugate gradients in ``Waves.complete``; the latter is the share of the first residual that may be left."""
DEPTH = 1e-9
"""The faintest wave of a spectrum that is inverted, over the strongest."""


@dataclass(frozen=True)
class Waves:
    """An orthonormal real basis over the last axes of an array: Fourier's on a periodic axis, else cosines.

    Along each axis of n cells, wave j has about the wavenumber π j / n.
    """

    periodic: tuple[bool, ...]

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.periodic), 0))

    def analyse(self, values: Array) -> Array:
        for axis, wraps in zip(self.axes, self.periodic, strict=True):
            if wraps:
                values = scipy.fftpack.rfft(values, axis=axis) * _norms(values, axis)
            else:
                values = scipy.fft.dct(values, axis=axis, norm="ortho")
        return values

    def synthesize(self, amplitudes: Array) -> Array:
        for axis, wraps in zip(self.axes, self.periodic, strict=True):
            if wraps:
                amplitudes = scipy.fftpack.irfft(amplitudes / _norms(amplitudes, axis), axis=axis)
            else:
                amplitudes = scipy.fft.idct(amplitudes, axis=axis, norm="ortho")
        return amplitudes

    def filter(self, values: Array, gains: Array) -> Array:
        return self.synthesize(self.analyse(values) * gains.astype(values.dtype))

    def complete(self, values: Array, seen: Mask, spectrum: Array, tolerance: float = TOLERANCE) -> Array:
        """The mean of a field with this spectrum, given its ``values`` where ``seen``.

        It solves (Σ⁻¹ x) = 0 on the gaps by conjugate gradients. Deep inside a wide gap it stays near zero.
        """
        values = np.where(seen, values, 0)
        if seen.all():
            return values
        top = spectrum.max(self.axes, keepdims=True) + 1e-100
        precision, gaps = top / np.maximum(spectrum, DEPTH * top), ~seen

        def dot(a: Array, b: Array) -> Array:
            return (a * b).sum(self.axes, keepdims=True) + 1e-200

        direction = residual = -self.filter(values, precision) * gaps
        size = first = dot(residual, residual)
        for _ in range(MAX_ITERATIONS):
            response = self.filter(direction, precision) * gaps
            step = size / dot(direction, response)
            values, residual = values + step * direction, residual - step * response
            before, size = size, dot(residual, residual)
            if size.sum() <= tolerance**2 * first.sum():
                break
            direction = residual + size / before * direction
        return values

    def spectrum(
        self,
        values: Array,
        generator: np.random.Generator,
        width: int = 3,
        tolerance: float = TOLERANCE,
        rounds: int = 4,
    ) -> Array:
        """Of (sample, ..., *axes) values with NaN, pooled over the samples and over ``width`` waves on each axis.

        Gaps are filled by draws under the spectrum so far (stochastic EM), starting from their nearest values.
        """
        seen = np.isfinite(values)
        filled = values if seen.all() else self.nearest(values)
        for _ in range(0 if seen.all() else rounds):
            spectrum = self.smoothed((self.analyse(filled) ** 2).mean(0), width)
            draw = self.synthesize(generator.standard_normal(values.shape) * np.sqrt(spectrum))
            filled = draw + self.complete(values - draw, seen, spectrum, tolerance)
        return self.smoothed((self.analyse(filled) ** 2).mean(0), width)

    def smoothed(self, power: Array, width: int) -> Array:
        for axis in self.axes:
            power = scipy.ndimage.convolve1d(power, np.full(width, 1 / width), axis, mode="nearest")
        return power

    def nearest(self, values: Array) -> Array:
        """Each NaN takes the nearest value along these axes, or zero if there is none."""
        flat = values.reshape(-1, *values.shape[self.axes[0] :]).copy()
        for part in flat:
            if np.isfinite(part).any():
                index = scipy.ndimage.distance_transform_edt(np.isnan(part), None, False, True)
                part[...] = part[tuple(index)]
        return np.nan_to_num(flat).reshape(values.shape)

    def floor(self, spectrum: Array) -> Array:
        """Its level among the waves that are short on all axes, which bounds the variance of white noise."""
        corner: Any = (..., *(slice(2 * spectrum.shape[axis] // 3, None) for axis in self.axes))
        return spectrum[corner].mean(self.axes, keepdims=True)


def _norms(like: Array, axis: int) -> Array:
    count = like.shape[axis]
    norms = np.full(count, (2 / count) ** 0.5, like.dtype)
    norms[[0, -1] if count % 2 == 0 else 0] = count**-0.5
    return norms.reshape(-1, *[1] * (-axis - 1))


def on_cells(vectors: NDArray[Any], grid: Grid, blank: Any = 0) -> NDArray[Any]:
    """(..., field * site) as (..., field, *grid.shape), with ``blank`` on masked cells."""
    fields = vectors.reshape(*vectors.shape[:-1], vectors.shape[-1] // grid.sites, grid.sites)
    if grid.active is not None:
        cells = np.full((*fields.shape[:-1], grid.active.size), blank, vectors.dtype)
        cells[..., grid.cells] = fields
        fields = cells
    return fields.reshape(*fields.shape[:-1], *grid.shape)


def on_sites(cells: NDArray[Any], grid: Grid) -> NDArray[Any]:
    """The inverse of ``on_cells``."""
    fields = cells.reshape(*cells.shape[: -len(grid.shape)], -1)
    return (fields if grid.active is None else fields[..., grid.cells]).reshape(*fields.shape[:-2], -1)


def leading_patterns(anomalies: Array, count: int) -> Array:
    """The (pattern, state) orthonormal EOFs of (row, state) anomalies; fewer if they span less."""
    if count < 1:
        return anomalies[:0]
    wide = len(anomalies) < anomalies.shape[1]
    values, vectors = np.linalg.eigh(anomalies @ anomalies.T if wide else anomalies.T @ anomalies)
    kept = np.flatnonzero(values > 1e-12 * values[-1])[::-1][:count]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ anomalies if wide else vectors[:, kept].T
