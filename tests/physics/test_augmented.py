import pytest
import torch

from surrogate.assimilation.estep import EStep
from surrogate.dynamics.systems.lorenz import Lorenz96
from surrogate.errors import InputError
from surrogate.model.problem import pose
from surrogate.registry import build
from surrogate.statespace.augmented import Augmented
from tests.settings import train_settings


def posed(*overrides):
    return pose(train_settings(["model=l96", "model.size=8", "data.steps=150", *overrides]))


@pytest.mark.parametrize("positive", ["true", "false"])
def test_each_member_moves_with_its_own_parameter(positive):
    problem = posed("dynamics.learn=[forcing]", f"dynamics.positive={positive}")
    model, scaling = Augmented(problem.model.space), problem.model.blueprint.state_scaling
    members = torch.randn(2, 3, 9, generator=torch.Generator().manual_seed(0), dtype=torch.float64) / 3
    forcings = model.parameters_of(members)["forcing"].flatten().tolist()
    states = scaling.restore(members[..., :8]).view(6, 8)
    expected = torch.stack([Lorenz96(8, f).advance(x, 0.1, 1) for f, x in zip(forcings, states, strict=True)])
    assert model.dynamics.batching == "broadcast"
    for model.dynamics.batching in ("broadcast", "vmap", "loop"):
        moved = model.dynamics(members, None, members.new_full((2, 1, 1), 2))
        torch.testing.assert_close(scaling.restore(moved[..., :8]).view(6, 8), expected)
        assert torch.equal(moved[..., 8], members[..., 8])


def test_a_network_can_be_carried():
    model = Augmented(posed("dynamics=sleek").model.space)
    assert (model.size, model.dynamics.batching) == (8 + 18, "vmap")


def test_a_filter_finds_the_forcing():
    problem = posed("dynamics.learn=[forcing]", "dynamics.guess={forcing: 7}", "model_error.std=0.01")
    base = problem.model.space
    model = Augmented(base, spread={"forcing": 1.0})
    _, spread = model.parameter_moments(model.initial_mean, model.initial_error.variances())["forcing"]
    assert spread == pytest.approx(1.0)
    filter = build("filter", {"name": "symmetric"}, size=model.size)
    estep = EStep(problem.record, filter, build("smoother", {"name": "enrts"}, filter=filter), stride=1000)
    posterior = estep.run(model, torch.Generator())
    mean, spread = model.parameter_moments(posterior.mean, posterior.variance)["forcing"]
    assert abs(mean[-1] - 8) < 3 * spread[-1] < 0.3
    assert base.dynamics.parameter_values()["forcing"] == 7
    model.assign(base.dynamics, posterior.mean[-1])
    assert base.dynamics.parameter_values()["forcing"].item() == pytest.approx(mean[-1].item())


def test_there_must_be_something_to_carry():
    with pytest.raises(InputError, match=r"dynamics\.learn"):
        Augmented(posed("dynamics=physics").model.space)
