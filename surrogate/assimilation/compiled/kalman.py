"""``filter=symmetric`` and its smoother as kernels: the one second copy of their formulas.

R is diagonal here, so the values of a row are assimilated one by one. Members lie along the lanes, in blocks
of eight ± pairs; arrays of members are (block · state, LANES), with zeros where a block is not full.
"""

import math
from typing import NamedTuple

import numpy as np

from surrogate.assimilation.compiled.cache import kernel, subroutine
from surrogate.assimilation.compiled.graph import Graph, Workspace, forward
from surrogate.assimilation.compiled.lanes import Array, fill, load, store, swap_halves, total
from surrogate.assimilation.compiled.moment_matching import match_moments
from surrogate.assimilation.filters.symmetric import MAX_CORRECTION
from surrogate.statespace.readings import EXCESS, FACTOR, SIDE, SMALLEST_OBS_VARIANCE

MAX_CORRELATION = 0.95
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
    """The filter's settings, and room for its members."""

    members: int
    inflation: float
    present: Array
    """(block, LANES): one in the lanes that hold a member."""
    points: Array
    """The sigma points. This and the next three are arrays of members."""
    before: Array
    """The anomalies that are forecast."""
    odd: Array
    """What becomes of them: the part that changes its sign within a pair, and the part that does not."""
    even: Array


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


@subroutine
def place_members(rows: Rows, ensemble: Ensemble, tape: Tape, work: Workspace, k: int, block: int) -> None:
    """Make one block of members from the analysis before row ``k``, and put them into the graph's leaves."""
    size, root = tape.mean.shape[1], tape.root[k - 1]
    widening = 1.0 if ensemble.inflation == 1 else ensemble.inflation ** rows.forcing[k, -1]
    for i in range(size):
        anomaly = fill(0.0)
        for j in range(i + 1):
            anomaly = anomaly + root[i, j] * load(ensemble.points, block * size + j)
        store(ensemble.before, block * size + i, widening * anomaly)
        store(work.values, 1 + i, tape.mean[k - 1, i] + widening * anomaly)
    for i in range(rows.forcing.shape[1]):
        store(work.values, 1 + size + i, fill(rows.forcing[k, i]))


@subroutine
def forecast_members(
    graph: Graph, work: Workspace, rows: Rows, ensemble: Ensemble, tape: Tape, k: int, mean: Array
) -> tuple[float, float, float, float]:
    """Forecast to row ``k``, into ``mean`` and ``ensemble``.

    Returns the inner products before · before, before · odd, odd · odd and even · even.
    """
    size, blocks = len(mean), len(ensemble.present)
    for i in range(size):
        mean[i] = 0.0
    for block in range(blocks):
        place_members(rows, ensemble, tape, work, k, block)
        forward(graph, work)
        for i in range(size):
            moved = load(work.values, graph.outputs[i]) * load(ensemble.present, block)
            store(ensemble.odd, block * size + i, moved)
            mean[i] += total(moved) / ensemble.members
    spread_before = overlap = odd_spread = even_spread = fill(0.0)
    for block in range(blocks):
        for i in range(size):
            row = block * size + i
            after = load(ensemble.odd, row) - mean[i] * load(ensemble.present, block)
            before, even = load(ensemble.before, row), 0.5 * (after + swap_halves(after))
            odd = after - even
            store(ensemble.odd, row, odd)
            store(ensemble.even, row, even)
            spread_before, overlap = spread_before + before * before, overlap + before * odd
            odd_spread, even_spread = odd_spread + odd * odd, even_spread + even * even
    return total(spread_before), total(overlap), total(odd_spread) + 1e-100, total(even_spread) + 1e-100


@subroutine
def lasting_share(before: float, overlap: float, odd: float, even: float) -> tuple[float, float]:
    """How many times more the even part counts, and the squared correlation behind that."""
    correlation = min(overlap**2 / (before * odd), MAX_CORRELATION)
    return min(correlation / (1 - correlation), MAX_CORRECTION * odd / even), correlation


@subroutine
def _cholesky(matrix: Array, root: Array) -> None:
    """A direction without variance gets a trace of it."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = rest / root[j, j]
            else:
                root[i, i] = math.sqrt(max(rest, 1e-14 * matrix[i, i], SMALLEST_VARIANCE))


@subroutine
def _forecast_moments(
    ensemble: Ensemble, extra: float, root: Array, widening: float, covariance: Array, tangent: Array
) -> None:
    size, blocks, scale = len(root), len(ensemble.present), 1 / (ensemble.members - 1)
    for i in range(size):
        for j in range(size - 1, -1, -1):
            product = slope = fill(0.0)
            for block in range(blocks):
                a, b = block * size + i, block * size + j
                odd = load(ensemble.odd, a)
                slope = slope + odd * load(ensemble.points, b)
                if j <= i:
                    even = load(ensemble.even, a) * load(ensemble.even, b)
                    product = product + odd * load(ensemble.odd, b) + (1 + extra) * even
            if j <= i:
                covariance[i, j] = covariance[j, i] = total(product) * scale
            tangent[i, j] = total(slope) * scale / widening
        for j in range(size - 1, -1, -1):
            slope_j = tangent[i, j] / root[j, j]
            tangent[i, j] = slope_j
            for column in range(j):
                tangent[i, column] -= slope_j * root[j, column]


@subroutine
def _wrapped(angle: float, period: float) -> float:
    return angle - period * np.rint(angle / period) if period > 0 else angle


@subroutine
def _assimilate(rows: Rows, model: Linear, tape: Tape, k: int, covariance: Array) -> None:
    mean, size, log_likelihood = tape.mean[k], len(covariance), 0.0
    detailed = rows.details.shape[1] > 0
    for j in range(rows.values.shape[1]):
        innovation, variance, gain = rows.values[k, j], model.obs_variances[j], tape.gain[k, j]
        if math.isnan(innovation):
            continue
        if detailed:
            variance = variance * rows.details[k, j, FACTOR] + rows.details[k, j, EXCESS]
            variance = max(variance, SMALLEST_OBS_VARIANCE)
        for i in range(size):
            gain[i] = 0.0
        for a in range(size):
            entry = model.operator[j, a]
            if entry != 0:
                innovation -= entry * mean[a]
                for i in range(size):
                    gain[i] += entry * covariance[a, i]
        for a in range(size):
            variance += model.operator[j, a] * gain[a]
        if detailed:
            miss, side = _wrapped(innovation, model.obs_periods[j]), rows.details[k, j, SIDE]
            level, innovation, variance = match_moments(
                miss, variance, side, model.mixture[j], tape.slopes[k, j]
            )
        else:
            level = -0.5 * (innovation**2 / variance + math.log(2 * math.pi * variance))
        for a in range(size):
            scaled = gain[a] / variance
            for i in range(size):
                covariance[a, i] -= scaled * gain[i]
        for a in range(size):
            gain[a] /= variance
            mean[a] += gain[a] * innovation
        tape.innovation[k, j], tape.variance[k, j] = innovation, variance
        log_likelihood += level
    for a in range(size if detailed else 0):
        mean[a] = _wrapped(mean[a], model.state_periods[a])
    tape.log_likelihood[k] = log_likelihood


@kernel
def filter_rows(
    graph: Graph,
    work: Workspace,
    rows: Rows,
    model: Linear,
    ensemble: Ensemble,
    tape: Tape,
    covariance: Array,
) -> None:
    """Run the filter over all rows, into ``tape``. ``covariance`` is (state, state) scratch.

    ``graph`` maps a state and a row's forcing to the next state.
    """
    size = len(covariance)
    for k in range(len(rows.values)):
        gap, mean = rows.forcing[k, -1], tape.mean[k]
        fresh = gap == 0
        if not fresh:
            before, overlap, odd, even = forecast_members(graph, work, rows, ensemble, tape, k, mean)
            old, new = 1 + before / ensemble.members, (odd + even) / ensemble.members
            for i in range(size):
                old, new = old + tape.mean[k - 1, i] ** 2, new + mean[i] ** 2
            fresh = not new < BLOWN_UP * old
            extra = lasting_share(before, overlap, odd, even)[0]
            widening = 1.0 if ensemble.inflation == 1 else ensemble.inflation**gap
            _forecast_moments(ensemble, extra, tape.root[k - 1], widening, covariance, tape.tangent[k])
        for i in range(size):
            if fresh:
                mean[i] = model.initial_mean[i]
            for j in range(size):
                if fresh:
                    covariance[i, j], tape.tangent[k, i, j] = model.initial_covariance[i, j], 0.0
                else:
                    covariance[i, j] += gap * model.model_error[i, j]
        tape.fresh[k] = fresh
        _assimilate(rows, model, tape, k, covariance)
        _cholesky(covariance, tape.root[k])


@subroutine
def multiply(a: Array, b: Array, result: Array, transposed: bool) -> None:
    """result = a @ b, or aᵀ @ b. Entries of ``a`` that are mere rounding error are skipped."""
    for i in range(len(result)):
        for j in range(result.shape[1]):
            result[i, j] = 0.0
        for k in range(len(b)):
            entry = a[k, i] if transposed else a[i, k]
            if abs(entry) > 1e-11:
                for j in range(result.shape[1]):
                    result[i, j] += entry * b[k, j]


@kernel
def smooth_rows(
    rows: Rows, operator: Array, tape: Tape, mean: Array, variance: Array, scratch: Array
) -> None:
    """The Bryson-Frazier recursion, into the (time, state) ``mean`` and ``variance``.

    ``scratch`` is (4, state + 2, state) zeros.
    """
    size = mean.shape[1]
    curvature, covariance, product = scratch[0, :size], scratch[1, :size], scratch[2, :size]
    adjoint, column = scratch[3, 0], scratch[3, 1]
    for k in range(len(mean) - 1, -1, -1):
        root = tape.root[k]
        for i in range(size):
            for j in range(i + 1):
                entry = 0.0
                for a in range(j + 1):
                    entry += root[i, a] * root[j, a]
                covariance[i, j] = covariance[j, i] = entry
        for i in range(size):
            mean[k, i], variance[k, i] = tape.mean[k, i], covariance[i, i]
            for a in range(size):
                entry = 0.0
                for b in range(size):
                    entry += curvature[a, b] * covariance[i, b]
                mean[k, i] += covariance[i, a] * adjoint[a]
                variance[k, i] -= covariance[i, a] * entry
        for j in range(len(operator) - 1, -1, -1):
            if not math.isnan(rows.values[k, j]):
                gain, row = tape.gain[k, j], operator[j]
                residual, weight = tape.innovation[k, j] / tape.variance[k, j], 1 / tape.variance[k, j]
                for a in range(size):
                    entry = 0.0
                    for b in range(size):
                        entry += curvature[a, b] * gain[b]
                    column[a], residual, weight = (
                        entry,
                        residual - gain[a] * adjoint[a],
                        weight + gain[a] * entry,
                    )
                for a in range(size):
                    adjoint[a] += residual * row[a]
                    for b in range(size):
                        curvature[a, b] += row[a] * (weight * row[b] - column[b]) - column[a] * row[b]
        multiply(tape.tangent[k], curvature, product, True)
        for i in range(size):
            column[i] = 0.0
            for a in range(size):
                column[i] += tape.tangent[k, a, i] * adjoint[a]
            for j in range(i + 1):
                entry = 0.0
                for a in range(size):
                    entry += product[i, a] * tape.tangent[k, a, j]
                curvature[i, j] = curvature[j, i] = entry
        for i in range(size):
            adjoint[i] = column[i]
