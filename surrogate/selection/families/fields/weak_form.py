"""Finding a field's differential equations from their weak form.

The test functions are the waves in space and time that stand clear of the noise, under a taper. No derivative of
noisy data is thus ever needed at a point. Each wave is weighted by the inverse of the residuals' spectrum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np
import scipy
import torch

from surrogate.dynamics.fields.derivatives import Derivatives
from surrogate.dynamics.fields.pde import Factor, Product
from surrogate.dynamics.grid import Grid
from surrogate.selection.families.fields.sample import Stretch
from surrogate.selection.subsets import Subsets
from surrogate.statespace.spectra import Array, Waves

CLEAR = 8.0
"""A wave is used if its power is so many times the noise's."""
FAINT, FASTEST, MAX_WAVES = 1e-9, 0.6, 40_000
"""And if it has this share of the strongest's, lies below this share of the Nyquist frequency, and is among so many."""
PASSED = 10.0
"""Waves with a Wiener gain over one in so many pass unchanged, since damping them would bias the terms."""
RAMP, MIN_RAMP = 0.12, 6
"""A taper rises over this share of its axis, or so many cells."""
PRECISION = 1e-5
"""Residuals count as at least this share of the power of the rate, since finer ones are discretization's."""
SHARE, STRICTNESS = 0.02, 3.0
"""A term has to lower χ² by this share of the number of waves, and by so many times Schwarz's cost."""
MAX_TERMS, ROUNDS, KEPT_NOISE = 400, 6, 0.1
"""The terms that fit in memory, the rounds in which the weights settle, and a floor that keeps the matrix definite."""


@dataclass(frozen=True)
class Equation:
    """The rate of one field, in the units of ``PDE``."""

    terms: list[Product]
    coefficients: Array
    covariance: Array
    explained: float
    """The share of the rate's variance."""


def library(fields: int, axes: int, degree: int, order: int) -> list[Product]:
    """Polynomials; derivatives; and products of the two, in which higher degrees go with lower orders."""
    plain = [(field, *[0] * axes) for field in range(fields)]
    shapes = [o for o in product(range(order + 1), repeat=axes) if 0 < sum(o) <= order]
    shapes = [o for o in shapes if max(o) == sum(o) or o in ((1, 1), (2, 2))]

    def derivatives(highest: int) -> list[Factor]:
        return [(field, *o) for o in sorted(shapes, key=sum) for field in range(fields) if sum(o) <= highest]

    terms: list[Product] = [(), *((factor,) for factor in plain + derivatives(order))]
    for count in range(2, degree + 1):
        new = list(combinations_with_replacement(plain, count))
        highest = max((5 if axes == 1 else 4) - count, 1)
        new += [
            (*rest, d)
            for rest in combinations_with_replacement(plain, count - 1)
            for d in derivatives(highest)
        ]
        new += list(combinations_with_replacement(derivatives(1), 2)) * (count == 2)
        terms += new * (len(terms) + len(new) <= MAX_TERMS)
    return terms


class WeakForm:
    """The terms and the rates of one stretch, projected on its test functions.

    Args:
        origin: (field,) what is added to the stretch, so that its zero is the user's.

    Attributes:
        table: (wave, term + field), the terms and then the rates.
        noise: What more noise like the stretch's adds to it.
    """

    def __init__(self, stretch: Stretch, grid: Grid, origin: Array, terms: list[Product], seed: int) -> None:
        self.waves, self.derivatives = Waves((False, *grid.periodic)), Derivatives(grid)
        count, each = len(stretch.rows), (-1, *[1] * len(self.waves.axes))
        in_space = math.prod(
            np.ix_(
                *(
                    np.ones(n) if wraps else _taper(n)
                    for n, wraps in zip(grid.shape, grid.periodic, strict=True)
                )
            )
        )
        in_time = _taper(count).reshape(each[:-1])
        self.taper, noise = in_time * in_space, (stretch.noise / stretch.density).reshape(each)
        power = self.waves.smoothed(self.waves.analyse(stretch.unbiased * self.taper) ** 2, 3)
        floor = CLEAR * noise * np.mean(self.taper**2) + FAINT * power.max(self.waves.axes, keepdims=True)
        clearness = (power / (floor + 1e-100)).max(0)
        clearness[math.ceil(FASTEST * count) :] = 0
        self.used = clearness > max(1, np.sort(clearness, None)[-min(MAX_WAVES, clearness.size)])

        # Wiener's filter would damp faint waves, and so bias the products. This one passes them and their neighbours.
        passed = (PASSED * self.waves.smoothed(stretch.gains, 3)).clip(max=1)

        def table(unbiased: Array) -> Array:
            smooth = self.waves.filter(unbiased, passed)
            linear, nonlinear = (self._factors(part + origin.reshape(each)) for part in (unbiased, smooth))
            columns = (
                linear(term[0]) if len(term) == 1 else math.prod(map(nonlinear, term)) for term in terms
            )
            # φ ∂u = ∂(φ u) - u ∂φ, and φ u is periodic in time.
            rates = (_rate(unbiased * in_time) - unbiased * _rate(in_time[None])) * in_space
            return np.column_stack([*map(self._tested, columns), *self.waves.analyse(rates)[:, self.used]])

        draws = np.random.default_rng(seed).standard_normal(stretch.smooth.shape) * np.sqrt(noise)
        plain, more, less = (table(stretch.unbiased + sign * draws) for sign in (0, 1, -1))
        # The even part of the response to noise is the bias of the products.
        self.table, self.noise = 2 * plain - (more + less) / 2, (more - less) / 2

    def local_mean(self, values: Array) -> Array:
        """Of (wave,) values, over neighbouring waves."""
        box = self._box
        spread = np.zeros(self.used[box].shape)
        spread[self.used[box]] = values
        width = 7 if self.used.ndim == 2 else 5
        total, count = (
            self.waves.smoothed(part, width)[self.used[box]] for part in (spread, self.used[box] * 1.0)
        )
        return total / count

    @property
    def _box(self) -> tuple[slice, ...]:
        return tuple(slice(index.max(initial=0) + 1) for index in np.nonzero(self.used))

    def _tested(self, term: Array | float) -> Array:
        return self.waves.analyse(self.taper * term)[self.used]

    def _factors(self, fields: Array) -> Callable[[Factor], Array]:
        derivatives = self.derivatives
        waves = derivatives.waves(derivatives.mirrored(torch.from_numpy(fields)))

        @cache
        def factor(key: Factor) -> Array:
            if not any(key[1:]):
                return fields[key[0]]
            return (
                derivatives.cropped(derivatives.values(waves[key[0]] * derivatives.symbol(key[1:])))
                .numpy()
                .copy()
            )

        return factor


def discover(forms: list[WeakForm], terms: list[Product], field: int) -> Equation:
    """By weighted least squares, less the part of the normal equations that the noise alone would make."""
    columns, edges = [*range(len(terms)), len(terms) + field], np.cumsum([len(form.table) for form in forms])
    table, noise = (
        np.vstack([getattr(form, name)[:, columns] for form in forms]) for name in ("table", "noise")
    )
    rate = table[:, -1]
    if len(rate) < 8 or not rate.any():
        return Equation([], np.zeros(0), np.zeros((0, 0)), 0.0)

    def local_power(values: Array) -> Array:
        parts = zip(forms, np.split(values**2, edges[:-1]), strict=True)
        return np.concatenate([form.local_mean(part) for form, part in parts])

    floor = PRECISION * (local_power(rate) + np.mean(rate**2))
    # Of two terms that fit alike, the one with fewer factors and derivatives wins.
    complexity = np.array([sum(1 + sum(factor[1:]) / 2 for factor in term) for term in terms])
    costs = max(SHARE * len(rate), STRICTNESS * math.log(len(rate))) / 2 * (1 + complexity / 10)
    residuals, everything, chosen = rate, np.ones(len(terms), bool), list[int]()
    for step in range(ROUNDS):
        # Equal weights at first, so that the strong waves lead, whose terms are the least noisy.
        weights = 1 / (local_power(residuals) + floor) if step else np.full(len(rate), 1 / np.mean(rate**2))
        whole, noisy = (part.T * weights @ part for part in (table, noise))
        sums = _less_noise(whole, noisy)
        subsets = Subsets(sums[:-1, :-1], sums[-1, :-1], np.zeros(len(terms)), costs)
        starts = [
            chosen,
            [],
            *(subsets.eliminate(range(len(terms)), strictness) for strictness in (0.1, 1.0)),
        ]
        # While the weights are crude, terms come in easily.
        found = (subsets.improve(start, everything, 0.1 if step < 2 else 1.0) for start in starts)
        chosen = list(max(found, key=lambda subset: subset.score).columns)
        gram = _less_noise(whole[np.ix_(chosen, chosen)], noisy[np.ix_(chosen, chosen)])
        coefficients = np.linalg.solve(gram, (whole - noisy)[-1, chosen])
        residuals = rate - table[:, chosen] @ coefficients
    law = np.zeros(len(columns))
    law[chosen], law[-1] = -coefficients, 1
    explained = 1 - (law @ (whole - noisy) @ law) / max(whole[-1, -1] - noisy[-1, -1], 1e-100)
    bread = np.linalg.inv(gram)
    covariance = bread @ whole[np.ix_(chosen, chosen)] @ bread * np.mean(weights * residuals**2)
    return Equation([terms[i] for i in chosen], coefficients, covariance, float(explained))


def _less_noise(whole: Array, noisy: Array) -> Array:
    """``whole - noisy``, but no direction falls below ``KEPT_NOISE`` times its own noise."""
    if not len(whole):
        return whole
    scale = np.sqrt(whole.diagonal() + 1e-200)
    root = np.linalg.cholesky(whole / scale / scale[:, None] + 1e-11 * np.eye(len(scale))) * scale[:, None]
    shares, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, noisy).T))
    return root @ axes * np.maximum(1 - shares, KEPT_NOISE * shares.clip(max=1)) @ axes.T @ root.T


def _taper(count: int) -> Array:
    """One in the middle, and falling smoothly to zero at both ends."""
    cells = np.arange(count) + 0.5
    ramp = min(max(RAMP * count, MIN_RAMP), count / 2)
    return scipy.special.betainc(4, 4, (np.minimum(cells, count - cells) / ramp).clip(max=1))


def _rate(periodic: Array) -> Array:
    """The derivative along the second axis."""
    count = periodic.shape[1]
    symbol = (2j * np.pi * np.fft.rfftfreq(count)).reshape(-1, *[1] * (periodic.ndim - 2))
    return scipy.fft.irfft(scipy.fft.rfft(periodic, axis=1) * symbol, count, axis=1)
