"""``filter=symmetric`` and its smoother as kernels: the one second copy of their formulas.

R is diagonal here, so the values of a row are assimilated one by one. Members come in ± pairs, and the graph runs
them in blocks of eight pairs. The tape is bare; all that is called scratch is padded, as ``vectors`` has it.
"""

import math
from typing import NamedTuple

import numpy as np

from surrogate.assimilation.compiled import lanes
from surrogate.assimilation.compiled.cache import kernel, subroutine
from surrogate.assimilation.compiled.graph import Graph, Workspace, block_of, forward
from surrogate.assimilation.compiled.lanes import LANES, Array
from surrogate.assimilation.compiled.matrices import (
    PLAIN,
    TRANSPOSED,
    clear,
    combine,
    factorize,
    inner,
    multiply,
    solve,
    transpose,
)
from surrogate.assimilation.compiled.moment_matching import match_moments
from surrogate.assimilation.compiled.vectors import entry, load, store, total, zeros
from surrogate.assimilation.filters.symmetric import MAX_CORRECTION, MAX_CORRELATION
from surrogate.statespace.readings import EXCESS, FACTOR, SIDE, SMALLEST_OBS_VARIANCE

WIDTH = LANES // 2
"""The entries of a vector, and the pairs of a block."""
BLOWN_UP = 1e4
"""The growth of the members' mean square in one step past which the filter starts again."""
SMALLEST_VARIANCE = 1e-20
"""Members must differ in every direction, or the tangent that they imply is rounding error."""


class Rows(NamedTuple):
    """A record in standardized units."""

    values: Array
    """(time, observed), NaN where missing, less the offset of H."""
    forcing: Array
    """(time, 2 · input + 1): the inputs at both ends of the interval before each row, then its gap."""
    details: Array
    """(time, observed, 3), as ``ErrorLaw`` gives them; or (time, 0, 3) where every error is N(0, R)."""


class Linear(NamedTuple):
    """All of a state-space model but its dynamics."""

    operator: Array
    """(observed, state)."""
    model_error: Array
    """(state, state)."""
    obs_variances: Array
    initial_mean: Array
    initial_covariance: Array
    mixture: Array
    """That of ``ErrorLaw``. This and the next two count only for rows with details."""
    obs_periods: Array
    state_periods: Array


class Ensemble(NamedTuple):
    """The filter's settings, and scratch for its members. Of each pair it holds the first."""

    pairs: int
    inflation: float
    present: Array
    """(1, pair): ones."""
    points: Array
    """The sigma points. This and the next three are (state, pair)."""
    before: Array
    """The anomalies that are forecast, before inflation."""
    odd: Array
    """What becomes of them: the part that changes its sign within a pair, and the part that does not."""
    even: Array
    transposed: Array
    """(2 · pair, state)."""


class Tape(NamedTuple):
    """A pass of the filter. Time is the first axis of each array."""

    mean: Array
    """(time, state), after the analysis."""
    root: Array
    """(time, state, state): the lower Cholesky factor of the analysis covariance."""
    tangent: Array
    """(time, state, state): the regression of the forecast members on those of the row before."""
    gain: Array
    """(time, observed, state), for each value in turn, as are the next two."""
    innovation: Array
    variance: Array
    """Of the innovation."""
    log_likelihood: Array
    fresh: Array
    """(time,): one where the filter starts from the initial state, at a series' start or after a blow-up."""
    slopes: Array
    """(time, observed or 0, 4), from ``match_moments``. The innovation is then the equivalent one."""
    noise_scales: Array
    """(time, state or 0), given before the pass: the factors on the standard deviations of the model error."""


@subroutine
def widening_at(rows: Rows, ensemble: Ensemble, k: int) -> float:
    return 1.0 if ensemble.inflation == 1 else ensemble.inflation ** rows.forcing[k, -1]


@subroutine
def noise_factor(tape: Tape, k: int, i: int, a: int) -> float:
    """On one entry of Q, in the step to row ``k``."""
    return (
        entry(tape.noise_scales, k, i) * entry(tape.noise_scales, k, a) if tape.noise_scales.shape[1] else 1.0
    )


@subroutine
def forecast_members(
    graph: Graph, work: Workspace, rows: Rows, ensemble: Ensemble, tape: Tape, k: int, mean: Array
) -> tuple[float, float, float, float]:
    """Forecast from the analysis before row ``k``, into the (1, state) ``mean`` and into ``ensemble``.

    Returns the inner products before · before, before · odd, odd · odd and even · even.
    """
    before, odd, even, present = ensemble.before, ensemble.odd, ensemble.even, ensemble.present
    size, widening = len(before), widening_at(rows, ensemble, k)
    multiply(tape.root[k - 1], ensemble.points, before, PLAIN)
    for j in range(0, ensemble.pairs, WIDTH):
        own = block_of(graph, work, j // WIDTH)
        for i in range(size):
            centre, anomaly = entry(tape.mean, k - 1, i), widening * load(before, i, j)
            store(own.values, 1 + i, 0, centre + anomaly)
            store(own.values, 1 + i, WIDTH, centre - anomaly)
        for i in range(rows.forcing.shape[1]):
            lanes.store(own.values, 1 + size + i, lanes.fill(entry(rows.forcing, k, i)))
        forward(graph, own)
        for i in range(size):
            plus, minus = load(own.values, graph.outputs[i], 0), load(own.values, graph.outputs[i], WIDTH)
            store(odd, i, j, 0.5 * (plus - minus))
            store(even, i, j, 0.5 * (plus + minus) * load(present, 0, j))
    for i in range(size):
        summed = zeros(even)
        for j in range(0, ensemble.pairs, WIDTH):
            summed = summed + load(even, i, j)
        centre = mean[0, i] = total(summed) / ensemble.pairs
        for j in range(0, ensemble.pairs, WIDTH):
            store(even, i, j, load(even, i, j) - centre * load(present, 0, j))
    spread, overlap = widening**2 * inner(before, before), widening * inner(before, odd)
    return spread, overlap, inner(odd, odd) + 1e-100, inner(even, even) + 1e-100


@subroutine
def lasting_share(before: float, overlap: float, odd: float, even: float) -> tuple[float, float]:
    """How many times more the even part counts, and the squared correlation behind that."""
    correlation = min(overlap**2 / (before * odd), MAX_CORRELATION)
    return min(correlation / (1 - correlation), MAX_CORRECTION * odd / even), correlation


@subroutine
def _wrapped(angle: float, period: float) -> float:
    return angle - period * np.rint(angle / period) if period > 0 else angle


@subroutine
def _assimilate(
    rows: Rows, model: Linear, tape: Tape, k: int, covariance: Array, mean: Array, column: Array
) -> None:
    """In place, on the (state, state) ``covariance`` and the (1, state) ``mean``. ``column`` is like that."""
    size, log_likelihood, detailed = len(covariance), 0.0, rows.details.shape[1] > 0
    for j in range(rows.values.shape[1]):
        innovation, variance = rows.values[k, j], model.obs_variances[j]
        if math.isnan(innovation):
            continue
        if detailed:
            variance = variance * rows.details[k, j, FACTOR] + rows.details[k, j, EXCESS]
            variance = max(variance, SMALLEST_OBS_VARIANCE)
        clear(column)
        for a in range(size):
            weight = entry(model.operator, j, a)
            if weight != 0:
                innovation -= weight * entry(mean, 0, a)
                for i in range(0, size, WIDTH):
                    store(column, 0, i, load(column, 0, i) + weight * load(covariance, a, i))
        for a in range(size):
            weight = entry(model.operator, j, a)
            if weight != 0:
                variance += weight * entry(column, 0, a)
        if detailed:
            miss, side = _wrapped(innovation, model.obs_periods[j]), rows.details[k, j, SIDE]
            level, innovation, variance = match_moments(
                miss, variance, side, model.mixture[j], tape.slopes[k, j]
            )
        else:
            level = -0.5 * (innovation**2 / variance + math.log(2 * math.pi * variance))
        gains, precision = tape.gain[k], 1 / variance
        for a in range(size):
            gain = precision * entry(column, 0, a)
            store(gains, j, a, gain)
            for i in range(0, size, WIDTH):
                store(covariance, a, i, load(covariance, a, i) - gain * load(column, 0, i))
        combine(1.0, mean, precision * innovation, column, mean)
        tape.innovation[k, j], tape.variance[k, j] = innovation, variance
        log_likelihood += level
    for a in range(size):
        store(tape.mean, k, a, _wrapped(mean[0, a], model.state_periods[a]) if detailed else mean[0, a])
    tape.log_likelihood[k] = log_likelihood


@kernel
def filter_rows(
    graph: Graph, work: Workspace, rows: Rows, model: Linear, ensemble: Ensemble, tape: Tape, scratch: Array
) -> None:
    """Run the filter over all rows, into ``tape``. ``scratch`` is (5, state, state).

    ``graph`` maps a state and a row's forcing to the next state.
    """
    covariance, slopes, model_error, mean, column = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3, :1],
        scratch[4, :1],
    )
    size, pairs, transposed = len(covariance), ensemble.pairs, ensemble.transposed
    scale = 2 / (2 * pairs - 1)
    transpose(model.model_error, model_error, size, size)
    for k in range(len(rows.values)):
        gap = rows.forcing[k, -1]
        fresh = gap == 0
        if not fresh:
            before, overlap, odd, even = forecast_members(graph, work, rows, ensemble, tape, k, mean)
            old = 1 + before / pairs
            for i in range(size):
                old += entry(tape.mean, k - 1, i) ** 2
            fresh = not (odd + even) / pairs + inner(mean, mean) < BLOWN_UP * old
            extra = lasting_share(before, overlap, odd, even)[0]
            combine(math.sqrt(1 + extra), ensemble.even, 0.0, ensemble.even, ensemble.even)
            transpose(ensemble.odd, transposed, size, pairs)
            transpose(ensemble.even, transposed[pairs:], size, pairs)
            multiply(ensemble.points, transposed[:pairs], slopes, PLAIN)
            combine(scale / widening_at(rows, ensemble, k), slopes, 0.0, slopes, slopes)
            solve(covariance, slopes, PLAIN)  # It still holds the root of the row before.
            multiply(transposed, transposed, covariance, TRANSPOSED)
            for i in range(tape.noise_scales.shape[1]):
                for a in range(size):
                    store(model_error, i, a, entry(model.model_error, i, a) * noise_factor(tape, k, i, a))
            combine(scale, covariance, gap, model_error, covariance)
        if fresh:
            clear(slopes)
            clear(covariance)  # A blow-up reaches the padding.
            clear(mean)
            transpose(model.initial_covariance, covariance, size, size)
            for i in range(size):
                mean[0, i] = model.initial_mean[i]
        tape.fresh[k] = fresh
        transpose(slopes, tape.tangent[k], size, size)
        _assimilate(rows, model, tape, k, covariance, mean, column)
        factorize(covariance, SMALLEST_VARIANCE)
        transpose(covariance, tape.root[k], size, size)


@subroutine
def apply_gain(
    tape: Tape, k: int, j: int, adjoint: Array, matrix: Array, column: Array
) -> tuple[float, float]:
    """With the gain K of one value: leave K ``matrix`` in ``column``. Returns K · adjoint and K · column."""
    gains, along, across = tape.gain[k], 0.0, 0.0
    multiply(gains[j : j + 1], matrix, column, PLAIN)
    for a in range(len(matrix)):
        along += entry(gains, j, a) * entry(adjoint, 0, a)
        across += entry(gains, j, a) * entry(column, 0, a)
    return along, across


@subroutine
def add_symmetric(row: Array, column: Array, matrix: Array) -> None:
    """matrix += rowᵀ column + columnᵀ row, for two (1, state) matrices."""
    for a in range(len(matrix)):
        first, second = entry(row, 0, a), entry(column, 0, a)
        for i in range(0, len(matrix), WIDTH):
            store(matrix, a, i, load(matrix, a, i) + (first * load(column, 0, i) + second * load(row, 0, i)))


@kernel
def smooth_rows(
    rows: Rows, operator: Array, tape: Tape, mean: Array, variance: Array, scratch: Array
) -> None:
    """The Bryson-Frazier recursion, into the (time, state) ``mean`` and ``variance``.

    The variance takes nearly all the time, and is left out if it has no rows. ``operator`` is padded, and ``scratch``
    is (5, state, state) zeros.
    """
    curvature, covariance, product, adjoint, column = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3, :1],
        scratch[4, :1],
    )
    size = len(curvature)
    for k in range(len(mean) - 1, -1, -1):
        root, tangent = tape.root[k], tape.tangent[k]
        _times(adjoint, root, column)
        for i in range(size):
            summed = entry(tape.mean, k, i)
            for a in range(i + 1):
                summed += entry(root, i, a) * entry(column, 0, a)
            store(mean, k, i, summed)
        if len(variance):
            transpose(root, product, size, size)
            multiply(product, product, covariance, TRANSPOSED)
            multiply(covariance, curvature, product, PLAIN)
            for i in range(size):
                variance[k, i] = covariance[i, i] - inner(product[i : i + 1], covariance[i : i + 1])
        for j in range(len(operator) - 1, -1, -1):
            if not math.isnan(rows.values[k, j]):
                row, precision = operator[j : j + 1], 1 / tape.variance[k, j]
                along, across = apply_gain(tape, k, j, adjoint, curvature, column)
                combine(1.0, adjoint, precision * tape.innovation[k, j] - along, row, adjoint)
                if len(variance):
                    combine(-1.0, column, (precision + across) / 2, row, column)
                    add_symmetric(row, column, curvature)
        _times(adjoint, tangent, column)
        combine(1.0, column, 0.0, column, adjoint)
        if len(variance):
            multiply(tangent, curvature, product, TRANSPOSED)
            transpose(product, covariance, size, size)
            multiply(tangent, covariance, curvature, TRANSPOSED)
            # No reading damps the asymmetry that rounding leaves, and chaos would magnify it.
            transpose(curvature, product, size, size)
            combine(0.5, curvature, 0.5, product, curvature)


@subroutine
def _times(row: Array, matrix: Array, result: Array) -> None:
    """result = row @ matrix, for a bare matrix."""
    for i in range(len(matrix)):
        summed = 0.0
        for a in range(len(matrix)):
            summed += entry(row, 0, a) * entry(matrix, a, i)
        store(result, 0, i, summed)
