"""``SymmetricFilter.cycle`` and the recursion of ``smooth_moments``, for a diagonal R and H = [I 0].

The last axis of an array is padded, unless it is said to be bare. A vector is a matrix of one row, and
``scratch`` has room for four square matrices.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from surrogate.assimilation.compiled.cache import kernel
from surrogate.assimilation.compiled.kalman import lasting_share
from surrogate.assimilation.compiled.matrices import (
    GRAM,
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
from surrogate.assimilation.compiled.vectors import entry, load, store, zeros
from surrogate.assimilation.fused.arrays import WIDTH, Array


@kernel
def lay_out(points: Array, mean: Array, root: Array, anomalies: Array, members: Array) -> None:
    """Make the bare (batch, member, state) ``members``.

    Args:
        points: (member, state) sigma points; of ± pairs only the first halves.
        mean: (batch, 1, state).
        root: (batch, state, state), upper triangular.
        anomalies: (member, state) scratch.
    """
    count, size = len(points), members.shape[2]
    for b in range(len(members)):
        centre, own = mean[b], members[b]
        multiply(points, root[b], anomalies[:count], PLAIN)
        for j in range(0, size, WIDTH):
            i = min(j, size - WIDTH)  # The last vector of a bare row overlaps the one before.
            for m in range(count):
                store(own, m, i, load(centre, 0, i) + load(anomalies, m, i))
            for m in range(len(own) - count):
                store(own, count + m, i, load(centre, 0, i) - load(anomalies, m, i))


@kernel
def regress(
    points: Array,
    root: Array,
    moved: Array,
    corrected: bool,
    mean: Array,
    covariance: Array,
    tangent: Array,
    anomalies: Array,
    scratch: Array,
) -> None:
    """The moments of the bare ``moved`` members, and their slopes in those that ``lay_out`` made from ``root``.

    Only the upper triangle of ``covariance`` holds. If ``corrected``, it allows for a correlated residual.
    """
    count, (_, members, size), slopes = len(points), moved.shape, scratch[0]
    odd, even, unit = anomalies[:count], anomalies[count:], (members - 1) ** -0.5
    scale = math.sqrt(members / count) * unit
    for b in range(len(moved)):
        own, before, slope = moved[b], root[b], tangent[b]
        for j in range(0, size, WIDTH):
            i, shift = min(j, size - WIDTH), zeros(own)
            for m in range(members):
                shift = shift + (load(own, m, i) - load(own, 0, i))
            centre = load(own, 0, i) + shift * (1 / members)
            store(mean[b], 0, i, centre)
            for m in range(count):
                plus = load(own, m, i) - centre
                if count == members:
                    store(odd, m, i, plus * unit)
                else:
                    minus = load(own, count + m, i) - centre
                    store(odd, m, i, (plus - minus) * (scale / 2))
                    store(even, m, i, (plus + minus) * (scale / 2))
        multiply(points, odd, slopes, TRANSPOSED)
        if corrected and count < members:
            overlap, residual = scale * inner(before, slopes), inner(even, even) + 1e-100
            extra = lasting_share(
                inner(before, before) + 1e-100, overlap, inner(odd, odd) + 1e-100, residual
            )[0]
            combine(math.sqrt(1 + extra), even, 0.0, even, even)
        multiply(anomalies, anomalies, covariance[b], GRAM)
        solve(before, slopes, PLAIN)
        combine(scale, slopes, 0.0, slopes, slopes)
        transpose(slopes, slope, size, size)


class Pass(NamedTuple):
    """A filter's pass. Arrays are (time, batch, 1, state), unless they are matrices."""

    values: Array
    precision: Array
    """Of each variable's observation; zero where there is none."""
    innovation: Array
    residual: Array
    """Σ⁻¹ d."""
    mean: Array
    covariance: Array
    tangent: Array
    deviance: Array
    """(time, batch), bare."""


@kernel
def analyse(tape: Pass, k: int, model_error: Array, gaps: Array, roots: Array, scratch: Array) -> None:
    """Turn the forecast that row ``k`` of the tape holds into the analysis, with its (batch, ...) ``roots``.

    The forecast has yet to get ``model_error``, times the (batch,) ``gaps``.
    """
    prior, responses, gram, increment = scratch[0], scratch[1], scratch[2], scratch[3, :1]
    size = len(prior)
    for b in range(len(roots)):
        root, mean, covariance = roots[b], tape.mean[k, b], tape.covariance[k, b]
        precision, innovation, residual = tape.precision[k, b], tape.innovation[k, b], tape.residual[k, b]
        combine(1.0, covariance, np.float64(gaps[b]), model_error, prior)
        factorize(prior, 0.0)
        combine(1.0, tape.values[k, b], -1.0, mean, innovation)
        # The rows are reversed here and again below, as in ``square_root_update``.
        for i in range(size):
            for j in range(0, size, WIDTH):
                store(covariance, i, j, load(prior, size - 1 - i, j))
        transpose(covariance, responses, size, size)
        for i in range(size):
            residual[0, i] = precision[0, i] * innovation[0, i]
            for j in range(0, size, WIDTH):
                store(responses, i, j, np.sqrt(precision[0, i]) * load(responses, i, j))
        multiply(responses, responses, gram, GRAM)
        for i in range(size):
            gram[i, i] += np.float32(1)
        factorize(gram, 0.0)
        solve(gram, covariance, TRANSPOSED)
        deviance = inner(residual, innovation)
        for i in range(size):
            for j in range(0, size, WIDTH):
                store(root, i, j, load(covariance, size - 1 - i, j))
            weight = inner(root[i : i + 1], residual)
            increment[0, i], deviance = weight, deviance + 2 * np.log(gram[i, i]) - weight * weight
        multiply(increment, root, gram[:1], PLAIN)
        multiply(root, root, covariance, TRANSPOSED)
        for j in range(0, size, WIDTH):
            store(residual, 0, j, load(residual, 0, j) - load(precision, 0, j) * load(gram, 0, j))
            store(mean, 0, j, load(mean, 0, j) + load(gram, 0, j))
        tape.deviance[k, b] = deviance


@kernel
def smooth(
    tape: Pass,
    start: int,
    found: Array,
    reductions: Array,
    weights: Array,
    curvatures: NDArray[np.float64],
    scratch: Array,
) -> None:
    """The backward recursion over as many rows from ``start`` as ``found`` has.

    Args:
        found: (time, batch, 4, state), for the mean, the variance, u and e.
        reductions: (time, batch, state, state), for P - P_s. Of no time if they are not wanted.
        weights: (time, batch), bare. Likewise.
        curvatures: (batch, state, state) zeros, bare, for Σ weight · G.
    """
    curvature, product, kept = scratch[0], scratch[1], scratch[2]
    size, adjoint, shift = len(curvature), scratch[3, :1], scratch[3, 1:2]
    for b in range(found.shape[1]):
        clear(adjoint)
        clear(curvature)
        for t in range(len(found) - 1, -1, -1):
            k, own = start + t, found[t, b]
            covariance, precision, tangent = tape.covariance[k, b], tape.precision[k, b], tape.tangent[k, b]
            multiply(adjoint, covariance, shift, PLAIN)
            multiply(curvature, covariance, product, PLAIN)
            if len(reductions):
                multiply(covariance, product, reductions[t, b], PLAIN)
            for j in range(0, size, WIDTH):
                weight, explained = load(precision, 0, j), zeros(kept)
                for i in range(size):
                    explained = explained + load(product, i, j) * load(covariance, i, j)
                    store(product, i, j, load(curvature, i, j) - load(product, i, j) * weight)
                    store(kept, i, j, zeros(kept) - load(covariance, i, j) * weight)
                obs_adjoint = load(tape.residual[k, b], 0, j) - weight * load(shift, 0, j)
                store(own, 0, j, load(tape.mean[k, b], 0, j) + load(shift, 0, j))
                store(own, 1, j, explained)
                store(own, 2, j, load(adjoint, 0, j) + obs_adjoint)
                store(own, 3, j, obs_adjoint)
            for i in range(size):
                own[1, i] = covariance[i, i] - own[1, i]
                product[i, i] += precision[0, i]
                kept[i, i] += np.float32(1)
            multiply(kept, product, curvature, TRANSPOSED)
            share, summed = np.float64(weights[t, b]) if len(weights) else 0.0, curvatures[b]
            for i in range(size if share else 0):
                for j in range(size):
                    summed[i, j] += share * entry(curvature, i, j)
            multiply(own[2:3], tangent, adjoint, PLAIN)
            multiply(curvature, tangent, product, PLAIN)
            multiply(tangent, product, curvature, TRANSPOSED)
