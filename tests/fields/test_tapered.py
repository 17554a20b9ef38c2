import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.ensemble import EnKF
from surrogate.assimilation.filters.tapered import TaperedEnKF, taper_of
from surrogate.assimilation.smoothers.rts import EnKS, EnRTS
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError
from surrogate.evaluation.forecast.ensembles import from_climate
from surrogate.model.problem import pose
from surrogate.statespace.operators import Function
from surrogate.statespace.taper import dense_taper
from tests.linear_gaussian import linear_problem, seeded
from tests.settings import train_settings


def on_a_line(size, *arguments, **keywords):
    model, record = linear_problem(*arguments, size=size, **keywords)
    model.grid = Grid((size,), (False,))
    return model.requires_grad_(False), record


@pytest.mark.parametrize("members, radius", [(3, None), (12, None), (12, 1e9)])
@pytest.mark.parametrize("smoother", [EnRTS(), EnKS(3)], ids=["enrts", "enks"])
@given(st.integers(0, 99), st.integers(1, 7), st.booleans())
def test_with_nothing_tapered_it_is_the_plain_filter(members, radius, smoother, seed, observed, full):
    model, record = on_a_line(4, seed, observed=observed, steps=6, full=full, uneven=True)
    plain, tapered = (
        EStep(record, filter, smoother).run(model, seeded())
        for filter in (EnKF(4, members, noise="sampled"), TaperedEnKF(4, model.grid, members, radius))
    )
    for name in ("mean", "variance", "filter_mean", "log_likelihoods"):
        assert_close(getattr(tapered, name), getattr(plain, name), atol=1e-7, rtol=1e-7)


@given(st.integers(0, 99), st.integers(1, 12), st.booleans())
def test_the_gains_are_kalmans_with_tapered_covariances(seed, observed, as_function):
    model, record = on_a_line(8, seed, observed=observed, steps=2, missing=0)
    matrix, taper = model.observe.matrix, dense_taper(model.grid, 1.5)
    if as_function:
        model.observe = Function(model.observe, Scaling.identity(8), Scaling.identity(observed))
    filter, generator = TaperedEnKF(8, model.grid, 5, 1.5), seeded(seed)
    rows = record.window([(0, 2)], matrix).rows()
    first, second = filter.run(model, rows, filter.start(model, 1, generator), generator)
    prior, analysis = second.prior[0], first.ensemble[0]
    forecast, cross = (taper.repeat(1, 2) * torch.cat([prior, analysis], 1).T.cov()[:8]).chunk(2, 1)
    innovation = rows[1].values[0, 0] - model.observe(prior.mean(0))
    total = matrix @ forecast @ matrix.T + model.obs_error.dense()
    change = second.ensemble[0] - prior

    assert_close(change.mean(0), forecast @ matrix.T @ torch.linalg.solve(total, innovation))
    normal = torch.distributions.MultivariateNormal(0 * innovation, total)
    assert_close(second.log_likelihood[0], normal.log_prob(innovation))
    assert_close(filter.carry_back(change, prior, analysis), change @ torch.linalg.solve(forecast, cross))


def test_few_members_follow_lorenz_96_only_when_tapered():
    def errors(*keys):
        common = ["model=l96", "dynamics=physics", "data.steps=150", "model_error.std=0.1", "filter=tapered"]
        problem = pose(train_settings([*common, "filter.members=16", *keys]))
        posterior = problem.model.estep(problem.record).run(problem.model.space, seeded())
        return problem.state_rmse(posterior.filter_mean), problem.state_rmse(posterior.mean)

    filtered, smoothed = errors("filter.radius=3")
    assert smoothed < filtered < 0.5
    assert errors("filter.radius=null")[0] > 1


def test_a_random_walk_parameter_leaves_the_state_tapered_on_new_data():
    keys = ["model=l96", "model.size=8", "data.steps=5", "dynamics.walk={forcing:0.1}"]
    space = from_climate(pose(train_settings(keys)).model)
    assert_close(taper_of(space, 2.0)[:8, :8], dense_taper(space.grid, 2.0))


@pytest.mark.parametrize(
    "size, grid, remedy",
    [
        (3, None, "data.grid"),
        (12, Grid((12,), (True,)), "at most 3"),
        (5000, Grid((5000,), (False,)), "letkf"),
    ],
)
def test_what_cannot_be_tapered_is_refused(size, grid, remedy):
    with pytest.raises(InputError, match=remedy):
        TaperedEnKF(size, grid)
