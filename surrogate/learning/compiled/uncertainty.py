"""The Laplace approximation of the posterior of the weights."""

import numpy as np

from surrogate.assimilation.compiled.lanes import Array
from surrogate.learning.compiled.newton import Newton
from surrogate.learning.newton.corrections import solve

MAX_VALUES = 100_000
"""The information is summed over so many observed values at most."""
MAX_DIFFERENCED = 60_000
"""Up to this product of parameters and rows, the curvature is measured from differences of the exact score."""
DIFFERENCE_STEP = 0.02
"""In posterior standard deviations."""


def weight_covariance(newton: Newton) -> Array:
    """(weight, weight), at the parameters that ``newton`` has reached.

    The information takes the filter's gains, Q and R as known. On a short record that overstates what the data
    tell of the weights, so there the likelihood's own curvature replaces it, with Q and R as unknowns.
    """
    here, count = newton.current, newton.likelihood.weights
    # A variance near zero is unknown in its logarithm by any factor, to no effect. A unit prior holds it in place.
    ridge = np.concatenate([newton.prior.precision, np.ones(len(here.parameters) - count)])
    free = np.flatnonzero(newton.free)
    curvature = (newton.information(MAX_VALUES) + np.diag(ridge))[np.ix_(free, free)]
    covariance = solve(curvature, np.eye(len(free)), 1e-13)
    if newton.curved or len(free) * len(here.tape.mean) > MAX_DIFFERENCED or not count:
        return covariance[:count, :count]
    scale = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    root, shifts = scale[:, None] * vectors * np.sqrt(values.clip(min=0)), np.zeros((len(free), len(ridge)))
    shifts[:, free] = DIFFERENCE_STEP * root.T
    changes = np.array(
        [here.score - newton.likelihood(here.parameters + shift).score + ridge * shift for shift in shifts]
    )
    measured = changes[:, free] @ root / DIFFERENCE_STEP  # The identity, where the information is right.
    if not np.isfinite(measured).all():
        return covariance[:count, :count]
    values, vectors = np.linalg.eigh((measured + measured.T) / 2)
    # Away from an exact optimum a direction can look flat or worse; the data are not trusted to tell ten times less.
    root = root @ vectors / np.sqrt(values.clip(0.1, 10))
    return (root @ root.T)[:count, :count]
