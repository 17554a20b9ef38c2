"""The score and the information of the filter's likelihood, as kernels."""

import math
from typing import NamedTuple

from surrogate.assimilation.compiled.cache import kernel, subroutine
from surrogate.assimilation.compiled.graph import Graph, Workspace, backward, differentiate, forward
from surrogate.assimilation.compiled.kalman import (
    MAX_CORRELATION,
    Ensemble,
    Rows,
    Tape,
    forecast_members,
    lasting_share,
    multiply,
    place_members,
)
from surrogate.assimilation.compiled.lanes import LANES, Array, fill, load, store, total
from surrogate.statespace.readings import FACTOR


class Adjoints(NamedTuple):
    """Derivatives of the log-likelihood."""

    forecast: Array
    """(time, state): with respect to each forecast mean."""
    residual: Array
    """(time, observed): with respect to each predicted value."""
    model_error: Array
    """(state, state)."""
    obs_variances: Array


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
    size = len(mean)
    for j in range(len(operator) - 1, -1, -1):
        if math.isnan(rows.values[k, j]):
            continue
        gain, weighted = tape.gain[k, j], tape.innovation[k, j] / tape.variance[k, j]
        variance, along, across = tape.variance[k, j], 0.0, 0.0
        for a in range(size):
            entry = 0.0
            for b in range(size):
                entry += covariance[a, b] * gain[b]
            column[a] = 0.5 * weighted * mean[a] - entry
            along, across = along + gain[a] * mean[a], across + gain[a] * entry
        if rows.details.shape[1]:
            slopes, of_slope, of_curvature = tape.slopes[k, j], along * variance, -across * variance**2
            residual = weighted + of_slope * slopes[0] + of_curvature * slopes[2]
            of_variance = 0.5 * (weighted**2 + slopes[0]) + of_slope * slopes[1] + of_curvature * slopes[3]
        else:
            residual = weighted - along
            of_variance = 0.5 * (weighted**2 - 1 / variance) + across - weighted * along
        for a in range(size):
            column[a] += 0.5 * of_variance * operator[j, a]
        for a in range(size):
            entry = operator[j, a]
            if entry != 0:
                mean[a] += residual * entry
                for b in range(size):
                    covariance[a, b] += entry * column[b]
                    covariance[b, a] += entry * column[b]
        found.residual[k, j] = residual
        found.obs_variances[j] += of_variance * _factor(rows.details, k, j)


@subroutine
def _factor(details: Array, k: int, j: int) -> float:
    """On R, in the variance of one reading."""
    return details[k, j, FACTOR] if details.shape[1] else 1.0


@subroutine
def _undo_cholesky(root: Array, adjoint: Array, result: Array) -> None:
    """The symmetric adjoint of a matrix, from the lower triangular ``adjoint`` of its root, which is used up."""
    for i in range(len(root) - 1, -1, -1):
        for j in range(i, -1, -1):
            if j == i:
                entry = result[i, i] = adjoint[i, i] / (2 * root[i, i])
            else:
                entry = adjoint[i, j] / root[j, j]
                adjoint[j, j] -= entry * root[i, j]
                result[i, j] = result[j, i] = entry / 2
            for k in range(j):
                adjoint[i, k] -= entry * root[j, k]
                adjoint[j, k] -= entry * root[i, k]


@kernel
def differentiate_rows(
    graph: Graph,
    work: Workspace,
    rows: Rows,
    operator: Array,
    ensemble: Ensemble,
    tape: Tape,
    found: Adjoints,
    members: Array,
    scratch: Array,
) -> None:
    """The filter in reverse mode: the exact gradient, gains included, for about twice the cost of a pass.

    It fills ``found``, and leaves the gradient in the weights spread over the lanes of their adjoints in
    ``work``. ``members`` is an array of members, and ``scratch`` (3, state + 2, state) zeros.
    """
    size, blocks = tape.mean.shape[1], len(ensemble.present)
    covariance, root, mean, column = scratch[0, :size], scratch[1, :size], scratch[2, 0], scratch[2, 1]
    for k in range(len(rows.values) - 1, -1, -1):
        _undo_analysis(rows, operator, tape, found, k, mean, covariance, column)
        gap = 0.0 if tape.fresh[k] else rows.forcing[k, -1]
        for i in range(size):
            found.forecast[k, i], mean[i] = (mean[i] if gap else 0.0), 0.0
            for j in range(size):
                found.model_error[i, j] += gap * covariance[i, j]
                covariance[i, j], root[i, j] = (covariance[i, j] if gap else 0.0), 0.0
        if not gap:
            continue

        before, overlap, odd, even = forecast_members(graph, work, rows, ensemble, tape, k, column)
        extra, correlation = lasting_share(before, overlap, odd, even)
        scale, products = 2 / (ensemble.members - 1), fill(0.0)
        for block in range(blocks):
            for i in range(size):
                odd_part = even_part = fill(0.0)
                for j in range(size):
                    odd_part = odd_part + covariance[i, j] * load(ensemble.odd, block * size + j)
                    even_part = even_part + covariance[i, j] * load(ensemble.even, block * size + j)
                store(members, block * size + i, scale * (odd_part + (1 + extra) * even_part))
                products = products + even_part * load(ensemble.even, block * size + i)
        of_extra, of_before, of_overlap, of_odd, of_even = total(products) * scale / 2, 0.0, 0.0, 0.0, 0.0
        if extra < correlation / (1 - correlation):
            of_odd, of_even = of_extra * extra / odd, -of_extra * extra / even
        elif 0 < correlation < MAX_CORRELATION:
            of_log = of_extra * correlation / (1 - correlation) ** 2
            of_before, of_overlap, of_odd = -of_log / before, 2 * of_log / overlap, -of_log / odd

        widening = 1.0 if ensemble.inflation == 1 else ensemble.inflation**gap
        for block in range(blocks - 1, -1, -1):
            if block < blocks - 1:  # The graph still holds the last one.
                place_members(rows, ensemble, tape, work, k, block)
                forward(graph, work)
            for i in range(size):
                row = block * size + i
                adjoint = load(members, row) + found.forecast[k, i] / ensemble.members * load(
                    ensemble.present, block
                )
                adjoint = (
                    adjoint + of_overlap * load(ensemble.before, row) + 2 * of_odd * load(ensemble.odd, row)
                )
                store(work.adjoints, graph.outputs[i], adjoint + 2 * of_even * load(ensemble.even, row))
                store(work.adjoints, 1 + i, fill(0.0))
            backward(graph, work)
            for i in range(size):
                row, adjoint = block * size + i, load(work.adjoints, 1 + i)
                mean[i] += total(adjoint)
                adjoint = (
                    adjoint
                    + of_overlap * load(ensemble.odd, row)
                    + 2 * of_before * load(ensemble.before, row)
                )
                for j in range(i + 1):
                    root[i, j] += widening * total(adjoint * load(ensemble.points, block * size + j))
        _undo_cholesky(tape.root[k - 1], root, covariance)


class Directions(NamedTuple):
    """The derivatives of the covariances in their parameters."""

    model_error: Array
    """(state, state, parameter)."""
    obs_variances: Array
    """(observed, parameter)."""


@kernel
def respond_rows(
    graph: Graph,
    work: Workspace,
    rows: Rows,
    operator: Array,
    tape: Tape,
    found: Adjoints,
    directions: Directions,
    start: int,
    stop: int,
    carried: Array,
    slopes: Array,
    design: Array,
) -> int:
    """How the whitened innovations of rows ``start`` to ``stop`` answer each parameter, with the gains held.

    The parameters are the weights, then those of Q, then those of R. ``carried[0]`` holds the (state, parameter)
    response of the analysis, from one call to the next; ``carried[1]`` is scratch, as is the
    (LANES, forced, weight) ``slopes``. Returns how many rows of the (value, parameter) ``design`` were filled.
    """
    size, weights, filled = tape.mean.shape[1], slopes.shape[2], 0
    errors = weights + directions.model_error.shape[2]
    response, previous = carried[1], carried[0]
    for first in range(start, stop, LANES):
        for lane in range(LANES):
            k = min(first + lane, stop - 1)
            for i in range(size):
                work.values[1 + i, lane] = tape.mean[max(k - 1, 0), i]
            for i in range(rows.forcing.shape[1]):
                work.values[1 + size + i, lane] = rows.forcing[k, i]
        forward(graph, work)
        for i in range(slopes.shape[1]):
            differentiate(graph, work, i)
            for lane in range(LANES):
                for p in range(weights):
                    slopes[lane, i, p] = work.adjoints[1 + graph.arguments + p, lane]
        for k in range(first, min(first + LANES, stop)):
            multiply(tape.tangent[k], previous, response, False)
            for i in range(0 if tape.fresh[k] else size):
                if i < slopes.shape[1]:
                    _add(1.0, slopes[k - first, i], response[i, :weights])
                for j in range(size):
                    forcing = rows.forcing[k, -1] * found.forecast[k, j]
                    _add(forcing, directions.model_error[i, j], response[i, weights:errors])
            for j in range(len(operator)):
                if math.isnan(rows.values[k, j]):
                    continue
                shift, spread = design[filled], math.sqrt(tape.variance[k, j])
                for p in range(len(shift)):
                    shift[p] = 0.0
                residual = found.residual[k, j] * _factor(rows.details, k, j)
                _add(residual / spread, directions.obs_variances[j], shift[errors:])
                for i in range(size):
                    _add(operator[j, i] / spread, response[i], shift)
                for i in range(size):
                    _add(-tape.gain[k, j, i] * spread, shift, response[i])
                filled += 1
            response, previous = previous, response
    if (stop - start) % 2:
        for i in range(size):
            for p in range(response.shape[1]):
                response[i, p] = previous[i, p]
    return filled


@subroutine
def _add(factor: float, source: Array, target: Array) -> None:
    if factor != 0:
        for p in range(len(target)):
            target[p] += factor * source[p]
