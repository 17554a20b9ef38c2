"""Linear laws of a field by least squares, held stable."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
import torch

from surrogate.dynamics.fields.laws import LinearLaw, stencil_sites
from surrogate.dynamics.grid import Grid
from surrogate.selection.families.fields.sample import Sample, evenly
from surrogate.statespace.spectra import Array, Mask, leading_patterns

GRAM_VALUES, MAX_VIEW, VALUES_PER_WEIGHT = 150_000, 200, 10
"""The values that determine a stencil to a per cent; its most neighbours; and the data that each weight needs."""
GROWTH, TRANSIENT = 1.002, 30.0
"""The most by which a disturbance may grow: in each step of a long run, and in all."""


@dataclass(frozen=True)
class Shape:
    """What validation chooses of a ``LinearLaw``."""

    radius: int = 0
    ridge: float = 1e-4
    """On the stencil, relative to the field's variance."""
    modes: int = 0
    shrinkage: float = 1.0
    """Of the couplings between different modes: 1 halves them, and infinity leaves each on its own."""
    pooling: float = math.inf
    """For how many rows the shared stencil counts in each site's own damping."""
    damping: float = 1.0
    """A factor on the whole law. Least squares fit one step, and may leave too much for the later ones."""
    spherical: bool = False
    """Whether the stencil reaches as many kilometres at each latitude, and not as many cells."""

    def __str__(self) -> str:
        local = (
            f"a {'spherical ' * self.spherical}stencil of radius {self.radius}"
            if self.radius
            else "red noise"
        )
        modes = f"{self.modes} mode{'s' * (self.modes > 1)} and " * bool(self.modes)
        return f"{modes}{local}" + " with each site's own damping" * math.isfinite(self.pooling)


def radii(grid: Grid, fields: int, rows: int) -> list[int]:
    """Those whose stencils so many rows can tell."""
    largest = min(MAX_VIEW, rows * grid.sites / VALUES_PER_WEIGHT)
    tried = (1, 2, 4, 8) if len(grid.shape) == 1 else (1, 2, 3)
    return [0, *(r for r in tried if fields * len(grid.offsets(r)) <= largest and 2 * r < max(grid.shape))]


class Regression:
    """The sums from which laws of any ``Shape`` follow, for one choice of what is removed first.

    Args:
        states: (time, state) estimates without gaps, each from its own row.
        stop: The rows before it are fitted.
        centre: (state,) if it is given; otherwise each site's mean is fitted.
        features: (time, feature) of the season and the trend.
        decay: Of the memory, or None for none.
        radius, modes: The largest that will be asked for.
    """

    def __init__(
        self,
        sample: Sample,
        states: Array,
        stop: int,
        centre: Array | None,
        features: Array,
        decay: float | None,
        radius: int,
        modes: int,
    ) -> None:
        self.sample, self.radius, self.has_bias = sample, radius, centre is not None
        rows, pairs = np.flatnonzero(sample.usable[:stop]), sample.pairs(stop)
        design = np.column_stack([np.ones(len(sample)), features])
        weights = np.linalg.pinv(design[rows]) @ sample.filled[rows] if centre is None else centre[None]
        self.centre, self.background = weights[0], weights[1:]
        self.decay, anomalies = decay, states - design @ weights
        self.stop, self._design, self._weights = stop, design, weights
        self._known_sums: dict[bool, list[tuple[Array, Array]]] = {}
        if decay is not None:
            anomalies = np.hstack([anomalies, _memory(anomalies, sample, decay)])
        self.causes = anomalies[pairs - 1]
        self.before = self.causes[:, : len(self.centre)]
        self.starts = anomalies + np.tile(self.centre, anomalies.shape[1] // len(self.centre))
        """(time, state) as the law takes them."""
        self.starts[:, : len(self.centre)] = states
        change = sample.filled[pairs] - design[pairs] @ weights - self.before
        self.seen = sample.seen[pairs]
        self.after = (self.before + change / sample.gaps[pairs, None]) * self.seen
        self.patterns = leading_patterns(self.before, min(modes, len(pairs) // 3))

    def law(self, shape: Shape) -> LinearLaw:
        law = self._least_squares(shape)
        law.damp(shape.damping)
        return law

    def amplitudes(self, modes: int) -> Array:
        """(row, mode) of the leading patterns in the readings before ``stop``; NaN in rows that hold too few."""
        sample, rows = self.sample, slice(self.stop)
        anomalies = np.nan_to_num(sample.values[rows] - self._design[rows] @ self._weights)
        found = _amplitudes(anomalies, sample.seen[rows], self.patterns[:modes])
        return np.where(sample.usable[rows, None], found, np.nan)

    def _least_squares(self, shape: Shape) -> LinearLaw:
        sample, patterns = self.sample, self.patterns[: shape.modes]
        law = LinearLaw(
            sample.grid,
            sample.fields,
            shape.radius,
            len(patterns),
            len(self.background),
            self.decay,
            shape.spherical,
        )
        law.requires_grad_(False)
        stencil, bias = self._stencil(shape, len(patterns))
        parts = {
            "centre": self.centre,
            "background": self.background,
            "patterns": patterns,
            "stencil": stencil,
            "bias": bias,
        }
        for name, value in parts.items():
            getattr(law, name).copy_(torch.from_numpy(value))
        if not (len(self.before) and (len(patterns) or math.isfinite(shape.pooling))):
            return law
        moved = law.local(torch.from_numpy(self.causes)).numpy() + bias.repeat(sample.grid.sites)
        residuals, amplitudes = (self.after - moved) * self.seen, self.before @ patterns.T
        if math.isfinite(shape.pooling):
            causes = (self.before - amplitudes @ patterns) * self.seen
            effects = residuals - _amplitudes(residuals, self.seen, patterns) @ patterns
            power = (causes**2).sum(0) * (1 + shape.pooling / self.seen.sum(0).clip(1))
            own = (causes * effects).sum(0) / (power + 1e-6 * power.mean() + 1e-100)
            law.own.copy_(torch.from_numpy(own))
            residuals = residuals - own * self.before * self.seen
        if len(patterns):
            amplitudes = (self.causes.reshape(len(amplitudes), law.parts, -1) @ patterns.T).reshape(
                len(amplitudes), -1
            )
            coupling = _coupling(amplitudes, _amplitudes(residuals, self.seen, patterns), shape.shrinkage)
            if self.decay is None:
                local = law.local(law.patterns).numpy() @ patterns.T
                coupling = _without_growth(local + coupling) - local
            law.coupling.copy_(torch.from_numpy(coupling))
        return law

    def _stencil(self, shape: Shape, modes: int) -> tuple[Array, Array]:
        """(offset, field, source) and (field, 1), fitted to what the leading ``modes`` leave of each later row."""
        fields, grid = self.sample.fields, self.sample.grid
        sources = self.causes.shape[1] // grid.sites
        near = np.flatnonzero(np.abs(grid.offsets(self.radius)).max(1) <= shape.radius)
        view = (np.arange(sources) * len(grid.offsets(self.radius)) + near[:, None]).ravel()
        columns, found = np.append(view, [-2] * self.has_bias).astype(int), np.zeros((fields, len(view) + 1))
        if shape.spherical not in self._known_sums:
            self._known_sums[shape.spherical] = self._sums(shape.spherical)
        for field, (whole, projected) in enumerate(self._known_sums[shape.spherical]):
            part = projected[:, :modes].reshape(-1, len(whole))
            sums, level = whole - part.T @ part, whole.diagonal()[view].mean()
            gram = sums[np.ix_(columns, columns)] + (shape.ridge * level + 1e-100) * np.eye(len(columns))
            found[field, : len(columns)] = np.linalg.solve(gram, sums[columns, -1])
        return found[:, :-1].reshape(fields, len(near), sources).swapaxes(0, 1), found[:, -1:]

    def _sums(self, spherical: bool) -> list[tuple[Array, Array]]:
        """For each field, the Gram matrix of (view, 1, later value), and (row, mode, ...) those on the patterns."""
        grid, fields = self.sample.grid, self.sample.fields
        (neighbours, taps), found = stencil_sites(grid, self.radius, spherical), []
        rows = evenly(np.arange(len(self.before)), max(GRAM_VALUES // grid.sites, 10))
        for own in np.arange(fields * grid.sites).reshape(fields, -1):
            table = np.ones((self.causes.shape[1] // grid.sites * neighbours.shape[1] + 2, grid.sites))
            whole, projected = (
                np.zeros((len(table),) * 2),
                np.zeros((len(rows), len(self.patterns), len(table))),
            )
            seen, basis = np.zeros(0, bool), self.patterns
            for i, row in enumerate(rows):
                if not np.array_equal(seen, self.seen[row, own]):
                    seen = self.seen[row, own]
                    basis = _orthonormal(self.patterns[:, own[seen]])
                views = self.causes[row].reshape(-1, grid.sites).take(neighbours, 1)
                table[:-2] = (views if taps is None else (views * taps).sum(1)).reshape(-1, grid.sites)
                table[-1] = self.after[row, own]
                used = table if seen.all() else table[:, seen]
                whole += used @ used.T
                projected[i] = basis @ used.T
            found.append((whole, projected))
        return found


def _orthonormal(rows: Array) -> Array:
    """Gram-Schmidt, so that the first k span what the first k did."""
    gram = rows @ rows.T + 1e-9 * np.eye(len(rows))
    return scipy.linalg.solve_triangular(np.linalg.cholesky(gram), rows, lower=True) if rows.size else rows


def _amplitudes(vectors: Array, seen: Mask, patterns: Array) -> Array:
    """(row, pattern) by least squares on what is seen; ``vectors`` are zero elsewhere."""
    found = vectors @ patterns.T
    for row in np.flatnonzero(~seen.all(1)) if len(patterns) else ():
        gram = (patterns * seen[row]) @ patterns.T
        found[row] = np.linalg.solve(gram + 1e-3 * np.eye(len(gram)), found[row])
    return found


def _memory(anomalies: Array, sample: Sample, decay: float) -> Array:
    """(time, state): the running mean of the rows before each."""
    memory, latest = anomalies.copy(), anomalies[0]
    for row in range(1, len(anomalies)):
        if sample.gaps[row] > 0:
            memory[row] = decay * memory[row - 1] + (1 - decay) * latest
        latest = anomalies[row] if sample.usable[row] else latest
    return memory


def _coupling(causes: Array, effects: Array, shrinkage: float) -> Array:
    """(cause, effect) by ridge regression, in which a mode's effects on itself are free."""
    gram, cross, count = causes.T @ causes, causes.T @ effects, effects.shape[1]
    others = np.arange(len(gram)) % count != np.arange(count)[:, None]
    ridges = (min(shrinkage, 1e9) * others + 1e-10) * (gram.diagonal() + 1e-100)
    return np.linalg.solve(gram + ridges[:, None] * np.eye(len(gram)), cross.T[..., None])[..., 0].T


def _without_growth(matrix: Array) -> Array:
    values, vectors = np.linalg.eig(matrix)
    if np.abs(values).max() <= 1:
        return matrix
    return (vectors * (values / np.abs(values).clip(1)) @ np.linalg.pinv(vectors)).real


def stabilize(law: LinearLaw, steps: int) -> bool:
    """Damp the law until a random disturbance stays bounded for so many steps. Returns whether it had to be."""
    attempt = 0
    while excess := _excess_growth(law, steps):
        # A memory answers to damping only in part, so each attempt is bolder.
        law.damp(math.exp(-excess * 2**attempt))
        attempt += 1
    return attempt > 0


def _excess_growth(law: LinearLaw, steps: int) -> float:
    """The logarithm of the growth in each step, if that is too much."""
    x = torch.from_numpy(np.random.default_rng(0).standard_normal(len(law.centre) + law.hidden))
    logs, x = [0.0], x / x.norm()
    while len(logs) <= steps and -9 < logs[-1] < 12:
        size = float((x := law.propagate(x)).norm()) + 1e-100
        logs.append(logs[-1] + math.log(size))
        x = x / size
    count = len(logs) - 1
    lasting = (logs[-1] - logs[count // 2]) / (count - count // 2)
    passing = ((np.array(logs[1:]) - math.log(TRANSIENT)) / np.arange(1, count + 1)).max()
    excess = max(lasting, passing)
    return excess if lasting > math.log(GROWTH) or passing > math.log(GROWTH) / 2 else 0.0
