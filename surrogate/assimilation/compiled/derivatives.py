"""The score and the information of the filter's likelihood, as kernels."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from surrogate.assimilation.compiled import lanes
from surrogate.assimilation.compiled.cache import kernel, subroutine
from surrogate.assimilation.compiled.graph import (
    Gradient,
    Graph,
    Workspace,
    backward,
    block_of,
    gather_gradient,
)
from surrogate.assimilation.compiled.kalman import (
    WIDTH,
    Ensemble,
    Rows,
    Tape,
    add_symmetric,
    apply_gain,
    forecast_members,
    lasting_share,
    noise_factor,
    widening_at,
)
from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.matrices import PLAIN, clear, combine, inner, multiply, transpose
from surrogate.assimilation.compiled.vectors import (
    entry,
    load,
    load_wide,
    store,
    total,
    wide_width,
    wide_zeros,
)
from surrogate.assimilation.filters.symmetric import MAX_CORRELATION
from surrogate.statespace.readings import FACTOR


class Adjoints(NamedTuple):
    """Derivatives of the log-likelihood."""

    forecast: Array
    """(time, state): with respect to each forecast mean."""
    residual: Array
    """(time, observed): with respect to each predicted value."""
    noise_scales: Array
    """(time, state or 0): with respect to the logarithms of the tape's."""
    model_error: Array
    """(state, state), padded."""
    obs_variances: Array
    weights: Gradient


@subroutine
def _undo_analysis(
    rows: Rows,
    operator: Array,
    tape: Tape,
    found: Adjoints,
    k: int,
    mean: Array,
    covariance: Array,
    column: Array,
) -> None:
    """From the adjoints of the analysis ``mean`` and ``covariance`` to those of the forecast's, in place."""
    for j in range(len(operator) - 1, -1, -1):
        if math.isnan(rows.values[k, j]):
            continue
        row, variance = operator[j : j + 1], tape.variance[k, j]
        weighted = tape.innovation[k, j] / variance
        along, across = apply_gain(tape, k, j, mean, covariance, column)
        if rows.details.shape[1]:
            slopes, of_slope, of_curvature = tape.slopes[k, j], along * variance, -across * variance**2
            residual = weighted + of_slope * slopes[0] + of_curvature * slopes[2]
            of_variance = 0.5 * (weighted**2 + slopes[0]) + of_slope * slopes[1] + of_curvature * slopes[3]
        else:
            residual = weighted - along
            of_variance = 0.5 * (weighted**2 - 1 / variance) + across - weighted * along
        for i in range(0, len(covariance), WIDTH):
            pushed = weighted * load(mean, 0, i) + of_variance * load(row, 0, i)
            store(column, 0, i, 0.5 * pushed - load(column, 0, i))
            store(mean, 0, i, load(mean, 0, i) + residual * load(row, 0, i))
        add_symmetric(row, column, covariance)
        found.residual[k, j] = residual
        found.obs_variances[j] += of_variance * _factor(rows.details, k, j)


@subroutine
def _factor(details: Array, k: int, j: int) -> float:
    """On R, in the variance of one reading."""
    return details[k, j, FACTOR] if details.shape[1] else 1.0


@subroutine
def _undo_cholesky(root: Array, adjoint: Array) -> None:
    """From the adjoint of the transpose of the lower triangular ``root`` to that of its matrix, in place."""
    size = len(root)
    for i in range(size - 1, -1, -1):
        diagonal, half = entry(adjoint, i, i), 0.5 / entry(root, i, i)
        for j in range((i + 1) // WIDTH * WIDTH, size, WIDTH):
            rest = 0.5 * load(adjoint, i, j)
            for k in range(i + 1, size):
                rest = rest - entry(root, k, i) * load(adjoint, k, j)
            store(adjoint, i, j, 2 * half * rest)
        for k in range(i + 1, size):
            store(adjoint, k, i, entry(adjoint, i, k))
            diagonal -= 2 * entry(adjoint, i, k) * entry(root, k, i)
        store(adjoint, i, i, half * diagonal)


@kernel
def differentiate_rows(
    graph: Graph,
    work: Workspace,
    rows: Rows,
    operator: Array,
    model_error: Array,
    ensemble: Ensemble,
    tape: Tape,
    found: Adjoints,
    members: Array,
    scratch: Array,
) -> None:
    """The filter in reverse mode, into ``found``: the exact gradient, gains included, for under twice its cost.

    ``work`` has room for all blocks, and ``operator`` is padded. The scratch ``members`` is (2, state, pair), and
    ``scratch`` (3, state, state) zeros.
    """
    covariance, mean, column, of_odds, of_evens = (
        scratch[0],
        scratch[1, :1],
        scratch[2, :1],
        members[0],
        members[1],
    )
    size, pairs = len(covariance), ensemble.pairs
    for k in range(len(rows.values) - 1, -1, -1):
        _undo_analysis(rows, operator, tape, found, k, mean, covariance, column)
        if tape.fresh[k]:
            clear(mean)
            clear(covariance)
            continue
        for i in range(size):
            store(found.forecast, k, i, entry(mean, 0, i))
        clear(mean)
        if not tape.noise_scales.shape[1]:
            combine(1.0, found.model_error, rows.forcing[k, -1], covariance, found.model_error)
        for i in range(tape.noise_scales.shape[1]):
            for a in range(size):
                slope = rows.forcing[k, -1] * noise_factor(tape, k, i, a) * entry(covariance, i, a)
                found.model_error[i, a] += slope
                found.noise_scales[k, i] += 2 * slope * entry(model_error, i, a)

        # Adjoints of members and of inner products are those of one member of each pair.
        before, overlap, odd, even = forecast_members(graph, work, rows, ensemble, tape, k, column)
        extra, correlation = lasting_share(before, overlap, odd, even)
        multiply(covariance, ensemble.odd, of_odds, PLAIN)
        multiply(covariance, ensemble.even, of_evens, PLAIN)
        scale, widening = 2 / (2 * pairs - 1), widening_at(rows, ensemble, k)
        of_extra, of_before, of_overlap, of_odd, of_even = (
            inner(of_evens, ensemble.even) * scale / 2,
            0.0,
            0.0,
            0.0,
            0.0,
        )
        if extra < correlation / (1 - correlation):
            of_odd, of_even = of_extra * extra / odd, -of_extra * extra / even
        elif 0 < correlation < MAX_CORRELATION:
            of_log = of_extra * correlation / (1 - correlation) ** 2
            of_before, of_overlap, of_odd = -of_log / before, 2 * of_log / overlap, -of_log / odd

        for j in range(0, pairs, WIDTH):
            own = block_of(graph, work, j // WIDTH)
            for i in range(size):
                odd_part = scale * load(of_odds, i, j) + 2 * of_odd * load(ensemble.odd, i, j)
                odd_part = odd_part + of_overlap * widening * load(ensemble.before, i, j)
                even_part = scale * (1 + extra) * load(of_evens, i, j) + 2 * of_even * load(
                    ensemble.even, i, j
                )
                even_part = even_part + entry(found.forecast, k, i) / (2 * pairs) * load(
                    ensemble.present, 0, j
                )
                store(own.adjoints, graph.outputs[i], 0, even_part + odd_part)
                store(own.adjoints, graph.outputs[i], WIDTH, even_part - odd_part)
            backward(graph, own, graph.leaves, np.int64(graph.outputs[0]))
            backward(graph, own, np.int64(1), 1 + size)
            gather_gradient(own, found.weights)
            for i in range(size):
                store(mean, 0, i, entry(mean, 0, i) + total(lanes.load(own.adjoints, 1 + i)))
                direct = of_overlap * load(ensemble.odd, i, j) + 2 * of_before * widening * load(
                    ensemble.before, i, j
                )
                moved = load(own.adjoints, 1 + i, 0) - load(own.adjoints, 1 + i, WIDTH)
                store(of_odds, i, j, widening * (moved + 2 * direct))
        transpose(of_odds, ensemble.transposed, size, pairs)
        multiply(ensemble.points, ensemble.transposed[:pairs], covariance, PLAIN)
        _undo_cholesky(tape.root[k - 1], covariance)


class Sources(NamedTuple):
    """What each parameter does directly. The last axes hold all parameters, padded to wide vectors."""

    weights: int
    """How many there are. Those of Q follow, then those of R."""
    forecast: Array
    """(forced, row, parameter): the Jacobian of the step, for the rows at hand."""
    model_error: Array
    """(state · state, parameter)."""
    varied: Array
    """(state, state): above zero where an entry of Q depends on any."""
    obs_variances: Array
    """(observed, parameter)."""


@subroutine
def _list_entries(matrix: Array, least: float, places: NDArray[np.int64]) -> None:
    """For each row, how many entries exceed ``least`` in size, and then their columns."""
    for i in range(len(matrix)):
        count = 0
        for a in range(matrix.shape[1]):
            store(places, i, 1 + count, a)
            count += abs(entry(matrix, i, a)) > least
        store(places, i, 0, count)


@kernel
def respond_rows(
    rows: Rows,
    operator: Array,
    tape: Tape,
    found: Adjoints,
    sources: Sources,
    start: int,
    stop: int,
    carried: Array,
    lists: NDArray[np.int64],
    scratch: Array,
    design: Array,
) -> int:
    """How the whitened innovations of rows ``start`` to ``stop`` answer each parameter, with the gains held.

    Args:
        carried: The (state, parameter) response of the analysis, from one call to the next.
        lists: (2, state, state + 1) scratch.
        scratch: (state, one wide vector).
        design: (value, parameter). Returns how many of its rows were filled.
    """
    size, step, filled = len(carried), wide_width(carried), 0
    places, varied = lists[0], lists[1]
    _list_entries(sources.varied, 0.0, varied)
    for k in range(start, stop):
        tangent, gains, first = tape.tangent[k], tape.gain[k], filled
        _list_entries(tangent, 1e-11, places)  # The others are rounding error.
        for p in range(0, carried.shape[1], step):
            of_errors, filled = p + step > sources.weights, first
            for i in range(size):
                response = wide_zeros(carried)
                if i < len(sources.forecast) and not tape.fresh[k]:
                    response = load_wide(sources.forecast[i], k - start, p)
                for n in range(entry(places, i, 0)):
                    a = entry(places, i, 1 + n)
                    response = response + entry(tangent, i, a) * load_wide(carried, a, p)
                for n in range(entry(varied, i, 0) if of_errors else 0):
                    a = entry(varied, i, 1 + n)
                    forcing = rows.forcing[k, -1] * noise_factor(tape, k, i, a) * entry(found.forecast, k, a)
                    response = response + forcing * load_wide(sources.model_error, i * size + a, p)
                store(scratch, i, 0, response)
            for j in range(len(operator)):
                if math.isnan(entry(rows.values, k, j)):
                    continue
                residual = entry(found.residual, k, j) * _factor(rows.details, k, j)
                shift = residual * load_wide(sources.obs_variances, j, p)
                for i in range(size):
                    weight = entry(operator, j, i)
                    if weight != 0:
                        shift = shift + weight * load_wide(scratch, i, 0)
                for i in range(size):
                    store(scratch, i, 0, load_wide(scratch, i, 0) - entry(gains, j, i) * shift)
                store(design, filled, p, shift * (1 / math.sqrt(entry(tape.variance, k, j))))
                filled += 1
            for i in range(size):
                store(carried, i, p, load_wide(scratch, i, 0))
    return filled
