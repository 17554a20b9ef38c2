import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import surrogate
from surrogate.dynamics.systems.kolmogorov import Kolmogorov
from surrogate.errors import InputError
from surrogate.model.problem import pose
from tests.linear_gaussian import seeded
from tests.settings import train_settings


def cells(side):
    """y and x."""
    along = torch.arange(side, dtype=torch.float64) * 2 * math.pi / side
    return torch.cartesian_prod(along, along).T


def noise(*shape):
    return torch.randn(shape, generator=seeded(), dtype=torch.float64)


def test_a_viscous_flow_settles_on_the_laminar_solution():
    system, (y, _) = Kolmogorov(12, viscosity=1.0, drag=2.0, forcing=1.5, wavenumber=2), cells(12)
    laminar = -1.5 * 2 * (2 * y).cos() / (1.0 * 2**2 + 2.0)
    assert_close(system.advance(noise(144), 10.0, 50), laminar)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_single_wave_decays_at_each_members_own_rate(dtype):
    system, (y, x) = Kolmogorov(12, forcing=0.0), cells(12)
    wave, viscosity = (3 * x - 2 * y).sin().to(dtype), torch.tensor([[0.02], [0.3]], dtype=dtype)
    system.viscosity.data, durations = viscosity, torch.tensor([[1.0], [0.5]], dtype=dtype)
    moved = system.advance(wave.expand(2, -1), durations, 5)
    assert_close(moved, wave * (-(13 * viscosity + 0.1) * durations).exp())


def test_two_waves_carry_each_other():
    """ψ = cos x + cos 2y gives u = -2 sin 2y and v = sin x."""
    y, x = cells(12)
    rate = Kolmogorov(12, 0.0, 0.0, 0.0)(x.cos() + 4 * (2 * y).cos())
    assert_close(rate, 6 * x.sin() * (2 * y).sin())


@pytest.mark.parametrize("side", [11, 12])
def test_advection_keeps_energy_and_enstrophy(side):
    """White noise fills the shortest waves, whose aliases would break both."""
    start, k = noise(side**2), np.fft.fftfreq(side, 1 / side)
    end = Kolmogorov(side, 0.0, 0.0, 0.0).advance(start, 2.0, 80)
    squares = np.maximum(k**2 + k[:, None] ** 2, 1)
    before, after = (abs(np.fft.fft2(state.view(side, side))) ** 2 for state in (start, end))
    assert (end - start).std() > 0.3
    assert after.sum() == pytest.approx(before.sum(), rel=1e-7)
    assert (after / squares).sum() == pytest.approx((before / squares).sum(), rel=1e-7)


def test_the_gradients_are_those_of_differences():
    system = Kolmogorov(4, wavenumber=1).requires_grad_()
    inputs = noise(16).requires_grad_(), *system.parameters()
    assert torch.autograd.gradcheck(lambda x, *_: system.advance(x, 0.2, 2), inputs, fast_mode=True)


def test_a_grid_too_coarse_for_the_force_names_the_remedy():
    with pytest.raises(InputError, match=r"Raise model\.side above 8"):
        Kolmogorov(8)


def test_the_twin_has_its_own_defaults_which_give_way(monkeypatch):
    monkeypatch.setattr(Kolmogorov, "spinup", 0.5)
    keys = {"model": "kolmogorov", "model.side": 10, "model.max_step": 0.2, "dynamics": "physics"}
    usual = pose(train_settings(values=keys))
    errors = usual.data.observations.values - usual.data.truth.numpy()
    assert errors.shape == (400, 100) and np.isfinite(errors).mean() == 0.1
    assert usual.settings.obs_error.std == 0.46 == pytest.approx(np.nanstd(errors), rel=0.05)

    own = pose(train_settings(values=keys | {"data.steps": 9, "data.noise": 0.1, "data.density": 1}))
    assert np.isfinite(own.data.observations.values).sum() == 1000 and own.settings.obs_error.std == 0.1
    assert not pose(train_settings(values=keys), own.data.observations).settings.is_twin


def test_its_drag_is_calibrated(monkeypatch):
    monkeypatch.setattr(Kolmogorov, "spinup", 2.0)
    model = surrogate.fit(
        model={"name": "kolmogorov", "side": 6, "wavenumber": 2, "max_step": 0.2},
        data={"steps": 30, "noise": 0.05, "density": 0.5},
        dynamics={"name": "physics", "learn": ["drag"], "guess": {"drag": 0.2}},
        method={"iterations": 4},
        out=False,
        quiet=True,
    )
    assert model.metrics["parameters"]["drag"] == pytest.approx(0.1, abs=0.02)
