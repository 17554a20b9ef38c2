"""DAPPER 1.7.1's RMSEs on Lorenz-96 with the true model, every site observed with unit noise."""

import pytest
import torch

from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.ensemble import ETKF, EnKF
from surrogate.assimilation.filters.symmetric import SymmetricFilter
from surrogate.assimilation.smoothers.rts import EnKS, EnRTS
from surrogate.model.problem import pose
from tests.linear_gaussian import seeded
from tests.settings import train_settings


def scores(filter, smoother, model_error=0.0):
    problem = pose(
        train_settings(["model=l96", "dynamics=physics", "data.steps=1500", f"model_error.std={model_error}"])
    )
    space = problem.model.space
    # As in the reference runs, the ensemble starts near the truth.
    space.initial_mean.data = problem.model.blueprint.state_scaling.standardize(problem.data.truth[0])
    space.initial_error.log_variance.data = torch.full_like(space.initial_mean, -5.5)
    posterior = EStep(problem.record, filter, smoother, stride=2000).run(space, seeded())
    return problem.state_rmse(posterior.filter_mean), problem.state_rmse(posterior.mean)


@pytest.mark.parametrize(
    "filter, smoother, expected",
    [
        (EnKF(40, 40, 1.06, "sampled"), EnKS(0), (0.228, 0.228)),
        (ETKF(40, 41, 1.01, "sampled"), EnKS(4), (0.192, 0.141)),
        (ETKF(40, 41, 1.01, "sqrt_core"), EnKS(4), (0.192, 0.141)),
        (ETKF(40, 41, 1.01), EnRTS(), (0.190, 0.081)),
    ],
    ids=["enkf", "enks by members", "enks by moments", "enrts"],
)
def test_within_a_tenth_of_the_reference(filter, smoother, expected):
    assert scores(filter, smoother) == pytest.approx(expected, rel=0.1)


def test_the_default_smoother_does_better():
    filtered, smoothed = scores(SymmetricFilter(40), EnRTS(), 0.002)
    assert filtered < 0.190 and smoothed < 0.07
