import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from surrogate.dynamics.grid import Grid
from surrogate.statespace.covariances.structures import structured


def banded(size, periodic, structure="banded"):
    ones = torch.ones(size, dtype=torch.float64)
    return structured(structure, ones, ones, Grid((size,), (periodic,)))


def errors(seed, count, size):
    generator = torch.Generator().manual_seed(seed)
    white = torch.randn(count, size, generator=generator, dtype=torch.float64)
    return (white + 0.6 * white.roll(1, 1) + 0.4 * white.roll(2, 1)) * torch.arange(1, size + 1)


@pytest.mark.parametrize("periodic", [True, False])
def test_the_m_step_is_the_constrained_maximum(periodic):
    sample, covariance = errors(0, 200, 5), banded(5, periodic)
    scatter = covariance.scatter(sample)
    covariance.maximize(scatter, 200)
    apart = np.abs(np.subtract.outer(range(5), range(5)))
    inside = np.tril((np.minimum(apart, 5 - apart) if periodic else apart) <= 1) & np.tri(5, dtype=bool)

    def matrix(values):
        lower = np.zeros((5, 5))
        lower[inside] = values
        return lower + np.tril(lower, -1).T

    def cost(values):
        if np.linalg.eigvalsh(matrix(values))[0] <= 0:
            return 1e3
        return np.linalg.slogdet(matrix(values))[1] + np.linalg.solve(matrix(values), scatter / 200).trace()

    best = scipy.optimize.minimize(cost, np.diag(scatter.diag() / 200)[inside], tol=1e-9).x
    np.testing.assert_allclose(covariance.dense().detach(), matrix(best), atol=2e-3)
    assert (covariance.dense()[0, 4] != 0) == periodic


def test_a_band_that_covers_everything_is_the_sample_covariance():
    covariance = banded(5, True, "banded:2")
    scatter = covariance.scatter(errors(1, 50, 5))
    covariance.maximize(scatter, 50)
    torch.testing.assert_close(covariance.dense(), scatter / 50)


@given(st.integers(0, 1000), st.integers(1, 12), st.integers(2, 9))
def test_it_stays_positive_definite(seed, count, size):
    covariance = banded(size, True)
    covariance.maximize(covariance.scatter(errors(seed, count, size)), count)
    assert torch.linalg.eigvalsh(covariance.dense())[0] > 0
    covariance.correlations.data = 3 * errors(seed, 1, len(covariance.correlations))[0]
    assert torch.linalg.eigvalsh(covariance.dense())[0] > 0
