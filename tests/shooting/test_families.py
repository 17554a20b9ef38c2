"""The dynamics that shooting fits, against closed forms and their own symmetries."""

import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from surrogate import registry
from surrogate.dynamics.base import Frame
from surrogate.dynamics.fields.spectral import Copy
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.scaling import Scaling


def frame_of(grid, fields=1, offset=0.0, scale=1.0, step=1.0):
    unit = Scaling.identity(fields * grid.sites)
    return Frame(Scaling(unit.offset + offset, unit.scale * scale, unit.log), grid, step)


def built(name, frame, system=None, **options):
    generator = torch.Generator().manual_seed(0)
    return registry.build(
        "dynamics", {"name": name, **options}, frame=frame, generator=generator, system=system
    )


def randomized(dynamics, size=0.3):
    generator = torch.Generator().manual_seed(1)
    for weight in dynamics.weights().values():
        weight.data = size * torch.randn(weight.shape, generator=generator, dtype=torch.float64)
    return dynamics.requires_grad_(False)


def noise(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def test_a_spectral_law_holds_kolmogorov_flow_and_spells_it_in_the_users_units():
    side, scale, step = 16, 3.0, 0.2
    system, cell = registry.build("model", {"name": "kolmogorov", "side": side}), 2 * math.pi / side
    frame = frame_of(system.grid, scale=scale, step=step)
    law = built("spectral", frame, spacings={"y": cell, "x": cell}).requires_grad_(False)
    place = law.copies.index
    values = {place(Copy(0, None, 0)): -0.1, place(Copy(0, None, 2)): -0.02 / cell**2}
    for axis, sign in ((0, 1), (1, -1)):
        pair = place(Copy(0, axis, 0)), place(Copy(0, 1 - axis, -2))
        values[len(law.copies) + law.pairs.index(pair)] = sign * scale
    law.coefficients[0, list(values)] = step * law.coefficients.new_tensor(list(values.values()))
    law.keep(law.coefficients != 0)
    law.forcing.copy_(system(torch.zeros(side**2, dtype=torch.float64)) * step / scale)

    waves = torch.fft.rfft2(noise(3, side, side))
    waves[:, 4:-3], waves[..., 4:] = 0, 0  # So that no product is aliased.
    x = torch.fft.irfft2(waves).flatten(1)
    torch.testing.assert_close(law.rate(x / scale) * scale / step, system(x).detach(), rtol=0, atol=1e-5)
    found = law.terms(("w",), frame.scaling, step)
    spelt = {
        name: value
        for name, value in zip(found.terms, found.coefficients["dw/dt"].tolist(), strict=True)
        if value
    }
    expected = {"w": -0.1, "(|∇|²w)": -0.02, "(∂y w) (∂x |∇|⁻²w)": 1, "(∂x w) (∂y |∇|⁻²w)": -1, "forcing": 1}
    assert spelt == pytest.approx(expected)


def test_on_a_bounded_line_a_spectral_law_diffuses_with_no_flux_through_the_ends():
    law = built("spectral", frame_of(Grid((20,), (False,))), degree=1).requires_grad_(False)
    law.coefficients[0, law.copies.index(Copy(0, None, 2))] = -0.1
    x = (3 * math.pi * (torch.arange(20.0, dtype=torch.float64) + 0.5) / 20).cos()
    torch.testing.assert_close(law(x), x * math.exp(-0.1 * (3 * math.pi / 20) ** 2))


MASK = np.arange(63).reshape(7, 9) % 5 > 0
GRIDS = [
    Grid((12,), (True,)),
    Grid((11,), (False,)),
    Grid((8, 8), (True, True)),
    Grid((7, 9), (False, True), MASK),
]


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("name", ["spectral", "unet", "gaussian_process"])
def test_a_step_is_the_same_in_any_batch_and_in_real_numbers(name, grid):
    dynamics = randomized(built(name, frame_of(grid, fields=2)), 0.01 if name == "spectral" else 0.3)
    x = noise(2, 3, 2 * grid.sites) / 2
    moved = dynamics(x)
    assert (moved - x).std() > 1e-3
    torch.testing.assert_close(dynamics(x[1, 2]), moved[1, 2])
    torch.testing.assert_close(dynamics.in_real_numbers()(x), moved)
    torch.testing.assert_close(dynamics(x, None, torch.ones(2, 1, 1, dtype=torch.float64)), moved)


@pytest.mark.parametrize("name, options", [("spectral", {}), ("unet", {"levels": 2})])
def test_a_shifted_field_has_a_shifted_rate_on_a_periodic_grid_alone(name, options):
    def mismatch(periodic):
        dynamics = randomized(built(name, frame_of(Grid((8, 8), (periodic, True))), **options))
        dynamics.free_forcing().zero_()
        x = noise(8, 8)
        shifted, plain = (dynamics.rate(own.flatten()).view(8, 8) for own in (x.roll((2, 4), (0, 1)), x))
        return (shifted - plain.roll((2, 4), (0, 1))).abs().max()

    assert mismatch(True) < 1e-9 < 1e-3 < mismatch(False)


def test_a_unet_of_one_level_does_not_see_across_land():
    grid = Grid((4, 9), (False, False), np.tile(np.arange(9) != 4, (4, 1)))
    dynamics, x = randomized(built("unet", frame_of(grid), levels=1)), noise(4, 8)
    other = torch.cat([x[:, :4], noise(4, 4, seed=1)], 1)
    rates = [dynamics.rate(own.flatten()).view(4, 8) for own in (x, other)]
    torch.testing.assert_close(rates[0][:, :4], rates[1][:, :4])
    assert (rates[0] - rates[1]).abs().max() > 1e-3


class Ring(nn.Module):
    def __init__(self, width=8):
        super().__init__()
        wide = {"kernel_size": 5, "padding": 2, "padding_mode": "circular"}
        self.layers = nn.Sequential(nn.Conv1d(1, width, **wide), nn.GELU(), nn.Conv1d(width, 1, **wide))

    def forward(self, x):
        return self.layers(x.reshape(-1, 1, x.shape[-1])).reshape(x.shape)


def own_network(offset=0.0, scale=1.0, step=1.0):
    system = registry.build("model", {"name": "custom", "source": "<python>.py:Ring"}, code=[Ring]).sized(12)
    return built("network", frame_of(GRIDS[0], 1, offset, scale, step), system)


@given(st.floats(-300, 300), st.floats(0.01, 100), st.floats(0.01, 100))
def test_a_restarted_network_is_at_rest_and_the_same_function_of_its_weights_in_any_units(
    offset, scale, step
):
    x, rates = noise(20, 12), []
    for dynamics in (own_network(), own_network(offset, scale, step)):
        dynamics.scale_to(x, None, restart=True)
        assert dynamics.rate(x).abs().max() == 0
        rates.append(randomized(dynamics).rate(x))
    assert 0.02 < rates[0].std() < 1
    torch.testing.assert_close(*rates, rtol=1e-6, atol=1e-6)


def test_scaling_keeps_a_trained_network_and_its_parameters_run_in_the_users_own_module():
    dynamics, x = own_network(5.0, 2.0), noise(20, 12)
    before = dynamics.rate(x)
    dynamics.scale_to(x, None, restart=False)
    torch.testing.assert_close(dynamics.rate(x), before)
    module = copy.deepcopy(dynamics.system.own)
    module.load_state_dict(randomized(dynamics).parameter_values())
    torch.testing.assert_close(module(5 + 2 * x) / 2, dynamics.rate(x))
