"""Short forms of the experiments of Cocucci et al. 2021, and the noise of their twins."""

import pytest
import torch

from benchmarks.cocucci import VARIANTS, band, estimate, twins
from benchmarks.common import learn
from surrogate.data.twin.noise import TruthNoise
from surrogate.dynamics.systems.lorenz import Lorenz63, Lorenz96
from surrogate.errors import InputError
from tests.linear_gaussian import seeded


def late(path, *distances):
    return band(path[-len(path) // 3 :], *distances).mean().item()


@pytest.mark.parametrize("variant", VARIANTS)
def test_lorenz_63(variant):
    quick = ["dynamics.substeps=1", *["filter.steps=6"] * ("VMPF" in variant)]
    assert late(estimate("l63", [*VARIANTS[variant], *quick], 6, 400).Q, 0) == pytest.approx(0.3, rel=0.2)


def test_a_banded_q():
    Q = estimate("banded", [], 4, 400).Q
    assert [late(Q, 0), late(Q, 1), late(Q, 2, 3, 4)] == pytest.approx([0.3, 0.09, 0], abs=0.03)


def test_a_changing_q_is_followed():
    Q, truth = estimate("varying", [], 3, 600).Q, twins("varying", 3, 600)[1]
    assert [truth[0], truth[-1]] == pytest.approx([0.3, 0.6], rel=1e-3)
    assert [late(Q[: len(Q) // 3], 0), band(Q[-1], 0).mean()] == pytest.approx([0.3, 0.6], rel=0.25)


def test_forty_variables():
    assert late(estimate("l96", [], 1, 300).Q, 0) == pytest.approx(0.3, rel=0.35)


def test_a_large_grid_with_the_default_filter():
    problem, _ = learn(
        [
            "model=l96",
            "model.size=160",
            "method=online_em",
            "data.steps=150",
            "data.model_noise=0.5",
            "data.noise=0.4",
        ]
    )
    assert problem.settings.filter["name"] == "letkf"
    assert problem.model.Q.diagonal().mean().item() == pytest.approx(0.25, rel=0.25)


def test_q_and_r_together():
    assert late(estimate("joint", [], 2, 400).R, 0) == pytest.approx(0.5, rel=0.2)


def test_an_imperfect_model_has_the_published_signs():
    Q = estimate("imperfect", ["model.max_step=0.005"], 4, 140).Q
    assert late(Q, 0) > late(Q, 1) > 0 > late(Q, 2)


@pytest.mark.parametrize(
    ("system", "first_row"), [(Lorenz96(6), [1, 0.3, -0.1, 0, -0.1, 0.3]), (Lorenz63(), [1, 0.3, -0.1])]
)
def test_the_truths_noise_has_the_covariance_asked_for(system, first_row):
    noise = TruthNoise(system, 100, 1.0, 2.0, [0.3, -0.1])
    for k, variance in [(0, 1.0), (50, 2.5), (100, 4.0)]:
        noise.add(state := torch.zeros(50_000, system.size), k, seeded())
        torch.testing.assert_close(state.T.cov()[0] / variance, torch.tensor(first_row), atol=0.02, rtol=0)


def test_impossible_noise_is_refused():
    with pytest.raises(InputError, match="not positive definite"):
        TruthNoise(Lorenz96(8), 10, 1.0, correlation=0.6)
    with pytest.raises(InputError, match="Give data.model_noise"):
        TruthNoise(Lorenz96(8), 10, 0.0, correlation=0.3)
