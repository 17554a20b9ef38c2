"""A first guess for driven equations that are declared perfect."""

import numpy as np

from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.likelihood import Likelihood
from surrogate.assimilation.compiled.simulation import Simulation
from surrogate.learning.compiled.newton import RIDGE, Prior
from surrogate.learning.compiled.output_error import MAX_SERIES, OutputError

STEPS, TOLERANCE = 100, 1e-5
"""Generous, since a step needs no filter, and the likelihood's steps stay in the basin where these end."""


def output_error_starts(likelihood: Likelihood, prior: Prior, guesses: list[Array]) -> list[Array]:
    """The weights that the output-error method reaches from each of the ``guesses``, if variables are read directly.

    Without model error, a filter settles on the hidden first state within a few rows, and the weights then adapt to
    that. Here the two move together.
    """
    rows, (sensors, variables) = likelihood.rows, np.nonzero(likelihood.operator)
    simulation = Simulation(likelihood.step, rows.forcing, likelihood.size)
    direct = len(set(sensors)) == len(set(variables)) == len(sensors)
    if not direct or likelihood.law or (series := len(simulation.series)) > MAX_SERIES:
        return []
    values = np.full((len(rows.values), likelihood.size), np.nan)
    values[:, variables] = rows.values[:, sensors] / likelihood.operator[sensors, variables]
    mean, covariance = likelihood.initial
    firsts, precision = np.tile(mean, series), np.tile(1 / covariance.diagonal().clip(min=1e-12), series)
    both = Prior(np.append(prior.centre, firsts), np.append(prior.precision + RIDGE, precision))
    misfit = OutputError(simulation, values, np.isfinite(values).sum(0).astype(float))
    return [
        misfit.descend(np.append(guess, firsts), both, STEPS, TOLERANCE)[0][: len(guess)] for guess in guesses
    ]
