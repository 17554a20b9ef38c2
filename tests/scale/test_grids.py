"""The extended systems, and whole jobs on grids."""

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.integrate import solve_ivp

from benchmarks.common import learn, prepare
from surrogate.data.twin.experiment import attractor_states
from surrogate.dynamics.systems.kuramoto import KuramotoSivashinsky
from surrogate.dynamics.systems.plane import Lorenz96Plane
from surrogate.errors import InputError
from surrogate.model.regridding import on_grid
from tests.linear_gaussian import seeded


def test_flame_front_has_its_equation():
    k = 2 * torch.pi * 3 / 22
    phase = k * 22 / 32 * torch.arange(32.0).double()
    exact = (k**2 - k**4) * phase.sin() - k * phase.sin() * phase.cos()
    torch.testing.assert_close(KuramotoSivashinsky()(phase.sin()), exact)


def test_exponential_integrator_agrees_with_an_implicit_one():
    system = KuramotoSivashinsky()
    x = attractor_states(system, 1, seeded())[0]
    exact = solve_ivp(lambda _, u: system(torch.tensor(u)).numpy(), (0, 1), x, "Radau", rtol=1e-9, atol=1e-9)
    coarse, fine = (np.abs(system.advance(x, 1.0, n).numpy() - exact.y[:, -1]).max() for n in (4, 32))
    assert coarse < 2e-3 and fine < coarse / 200


def test_plane_exchanges_energy_only_through_forcing_and_decay():
    x = torch.randn(3, 50, generator=seeded(), dtype=torch.float64)
    torch.testing.assert_close((x * Lorenz96Plane(5)(x)).sum(-1), 8 * x[:, :25].sum(-1) - (x**2).sum(-1))


def test_refinement_finds_the_forcing_with_fewer_members_than_sites():
    settings = "model=l96 model.size=160 data.steps=60 dynamics=physics dynamics.learn=[forcing]"
    problem, learner = learn([*settings.split(), "+dynamics.guess.forcing=6.5", "method.iterations=6"])
    assert problem.settings.filter["name"] == "letkf"
    assert learner.model.dynamics.parameter_values()["forcing"].item() == pytest.approx(8, abs=0.15)


def test_convolution_repeats_itself_on_a_larger_grid():
    model = prepare(["model=l96_plane", "model.side=4", "data.steps=600"])[0].model
    model.space.double()
    small = 3 * torch.randn(2, 4, 4, generator=seeded(), dtype=torch.float64)
    large = on_grid(model, (8, 12))
    tiled = model.step(small.flatten()).view(2, 4, 4).tile(2, 3)
    torch.testing.assert_close(large.step(small.tile(2, 3).flatten()), tiled.flatten())
    torch.testing.assert_close(large.Q.diagonal()[[0, -1]], model.Q.diagonal()[[0, -1]])
    with pytest.raises(InputError, match="as many lengths"):
        on_grid(model, 8)
    with pytest.raises(InputError, match="dynamics=conv"):
        on_grid(prepare(["model=l96", "dynamics=local", "data.steps=20"])[0].model, 80)


def test_sea_temperatures_are_filled_and_land_is_left_empty(real_data, tmp_path):
    whole = xr.load_dataset(real_data / "ostia_monthly.nc").surface_temperature[:30, :, 325:350]
    shown = whole.where(np.random.default_rng(0).random(whole.shape) > 0.2)
    shown.to_netcdf(tmp_path / "sea.nc")
    problem, learner = learn([f"data.path={tmp_path / 'sea.nc'}", "dynamics=conv", "method.iterations=4"])
    mean = problem.model.analysis(problem.data.observations, learner.reconstruct(problem.record))["mean"]
    assert whole.isnull().any() and (mean.isnull().values == whole.isnull().values).all()
    in_time = shown.interpolate_na("time").values
    hidden = shown.isnull().values & np.isfinite(in_time)
    ours, theirs = (((filled - whole.values)[hidden] ** 2).mean() for filled in (mean.values, in_time))
    assert ours < theirs / 2
