import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import surrogate
from surrogate.evaluation.profiles import profiled_parameters
from surrogate.statespace.covariances.base import Diagonal, Full
from surrogate.statespace.covariances.blocks import Blocks
from tests.physics.helpers import fitted


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("walk") / "run"
    return surrogate.fit(
        experiment="pulido_stochastic", data={"steps": 200}, method={"iterations": 4}, out=out, quiet=True
    )


def test_pulido_stochastic(run):
    metrics = run.metrics
    assert [metrics["parameters"]["forcing"], *metrics["parameters"]["closure"]] == pytest.approx(
        [17, -1.15, 0.04], rel=0.3
    )
    assert metrics["walks"]["forcing"] == pytest.approx(0.5, rel=0.5)
    assert not run.Q.any()
    assert run.Q.shape == (8, 8)


def test_the_stored_step_has_the_time_mean_of_the_parameters(run):
    forcing, closure = (run.analysis[f"{name}_mean"].mean("time").values for name in ("forcing", "closure"))
    assert run.metrics["parameters"]["closure"] == pytest.approx(closure, rel=1e-3)
    x = torch.full((8,), 2.0).double()
    expected = forcing - 2 + 2 * closure[0] + 4 * closure[1]
    assert run.flow_rate(x).tolist() == pytest.approx([expected] * 8, rel=1e-3)


def test_free_runs_walk_by_sigma_and_keep_to_the_range_of_the_record(run):
    space, generator = run._space, torch.Generator().manual_seed(0)
    members = space.complete(torch.zeros(400, 8).double())
    forcings = []
    for _ in range(200):
        members = space.sample_step(members, generator)
        forcings.append(space.parameters_of(members)["forcing"])
    seen = run.analysis["forcing_mean"]
    assert forcings[0].std().item() == pytest.approx(run.metrics["walks"]["forcing"] * 0.05**0.5, rel=0.15)
    assert [forcings[-1].min(), forcings[-1].max()] == pytest.approx(
        [seen.min().item(), seen.max().item()], abs=0.02
    )


def test_it_is_forecast_and_profiled_like_any_run(run):
    forecast = run.forecast(1)
    expected = run.step(torch.tensor(run.analysis["mean"][-1].values))
    np.testing.assert_allclose(forecast["mean"][0], expected, atol=0.3)
    walk = profiled_parameters(run._space, run._fitted)["walk_closure_0"]
    assert walk.start == pytest.approx(run.metrics["walks"]["closure"][0])


def test_a_walk_and_a_model_error_are_told_apart(tmp_path):
    (tmp_path / "drift.py").write_text("def step(x, level=1.0):\n    return x / 2 + level\n")
    random, x = np.random.default_rng(0), [0.0]
    for level in 3 + np.cumsum(0.1 * random.normal(size=400)):
        x.append(x[-1] / 2 + level + 0.5 * random.normal())
    keys = "dynamics.walk={level:0.5} dynamics.spread={level:3} obs_error.std=0.01 data.holdout=0"
    keys += " method.tolerance=1e-3"
    _, metrics = fitted(f"model={tmp_path / 'drift.py'} dynamics=physics", keys, source=np.array(x)[:, None])
    assert (metrics["walks"]["level"], metrics["sigma_q"]) == pytest.approx((0.1, 0.5), rel=0.25)


def test_a_poor_first_guess_does_not_pass_for_a_walk():
    keys = "model=l96 model.size=8 data.steps=200 model_error.std=0 method.iterations=12"
    metrics = fitted(keys, "dynamics.walk={forcing:0.5} dynamics.guess={forcing:4}")[1]
    assert metrics["walks"]["forcing"] < 0.1
    assert metrics["parameters"]["forcing"] == pytest.approx(8, abs=0.15)


def test_pulido_two_scale():
    _, metrics = fitted("experiment=pulido_two_scale data.steps=120 model.max_step=0.005 method.iterations=3")
    found = [metrics["parameters"]["forcing"], *metrics["parameters"]["closure"]]
    assert found == pytest.approx([17.3, -1.25, 0.046], rel=0.25)


@given(st.integers(0, 1000), st.booleans())
def test_blocks_act_as_their_dense_matrix(seed, correlated):
    rows = torch.randn(12, 5, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    ones = rows.new_ones(5)
    blocks = Blocks(Full(ones[:3].diag()) if correlated else Diagonal(ones[:3]), Diagonal(ones[3:]))
    blocks.maximize(blocks.scatter(rows), 12)
    expected = (
        rows.T
        @ rows
        / 12
        * torch.block_diag(ones[:3].expand(3, 3) if correlated else ones[:3].diag(), ones[3:].diag())
    )
    root = blocks.colour(ones.diag())
    for found in (blocks.dense(), blocks.multiply(ones.diag()), root.T @ root):
        torch.testing.assert_close(found, expected)
    torch.testing.assert_close(blocks.precision(ones.bool()[None]).weigh(expected), ones.diag())
