import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from surrogate.data.twin.experiment import make_twin
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.systems.shallow_water import GRAVITY, LENGTH, ShallowWater
from surrogate.errors import InputError
from surrogate.statespace.interpolation import interpolation
from tests.linear_gaussian import seeded


def randn(*shape, seed=0):
    return torch.randn(*shape, generator=seeded(seed), dtype=torch.float64)


def rough_state(seed, points=26):
    h, u = randn(2, points, seed=seed)
    return torch.cat([4000 + 300 * h, 20 * u])


def positions(points):
    return torch.linspace(0, LENGTH, points, dtype=torch.float64)


def mass(x):
    return torch.trapezoid(x.chunk(2)[0])


def energy(x):
    h, u = x.chunk(2)
    return torch.trapezoid(h * u**2 + GRAVITY * h**2) / 2


def change(quantity, system, x):
    """Relative, in a second."""
    return float(torch.autograd.functional.jacobian(quantity, x) @ system(x) / quantity(x))


@given(st.integers(0, 99), st.lists(st.floats(0, 3e7), min_size=1, max_size=5))
def test_mass_is_kept(seed, variance):
    x = rough_state(seed)
    assert_close(mass(ShallowWater(variance=variance).advance(x, 600, 4)), mass(x), rtol=1e-13, atol=0)


@given(st.integers(0, 99))
def test_energy_is_lost_only_where_the_velocity_jumps(seed):
    system, x = ShallowWater(variance=0), rough_state(seed)
    assert change(energy, system, x) < -1e-8
    x[26:] = 30
    assert abs(change(energy, system, x)) < 1e-17


@given(st.integers(0, 99))
def test_momentum_changes_by_the_pressure_on_the_walls(seed):
    system, x = ShallowWater(variance=0), rough_state(seed)
    (h, u), (dh, du) = x.chunk(2), system(x).chunk(2)
    assert_close(torch.trapezoid(h * du + u * dh, positions(26)), GRAVITY * (h[0] ** 2 - h[-1] ** 2) / 2)


def test_the_scheme_tends_to_the_published_equations_at_second_order():
    def error(points):
        x = positions(points).requires_grad_()

        def d(field):
            return torch.autograd.grad(field.sum(), x, create_graph=True)[0]

        h, u, a = 4000 + 500 * (x / 1e6).sin(), 40 * (x / 7e5).cos(), 1e8 * (2 + (x / 9e5).sin())
        drift = u - d(a) / 2
        dh = -d(h * drift) + d(a * d(h)) / 2
        dhu = -d(h * u * drift + GRAVITY * h**2 / 2) + d(a * d(h * u)) / 2 - a * d(h) * d(u)
        exact = torch.stack([dh, (dhu - u * dh) / h])
        found = ShallowWater(points, a.tolist())(torch.cat([h, u])).view(2, -1)
        return ((found - exact)[:, 1:-1].norm(dim=1) / exact.norm(dim=1)).detach()

    assert (error(401) < 1e-3).all()
    assert_close(error(201) / error(401), torch.full((2,), 4.0).double(), atol=0.2, rtol=0)


def test_the_random_transport_has_the_variance_of_the_tensor():
    system = ShallowWater(variance=[1e7, 3e7])
    x = torch.cat([5000 - 4e-4 * positions(26), torch.full((26,), 40.0)]).expand(4000, -1)
    h, u = (system.sample(x, 150, 1, seeded()) - system.advance(x, 150, 1)).chunk(2, -1)
    assert_close(h.square().mean(0), 4e-4**2 * system.variance * 150, rtol=0.08, atol=0)
    assert float(h[:, [10, 15]].T.corrcoef()[0, 1]) == pytest.approx(np.exp(-1), abs=0.04)
    assert not u.any()


def test_the_first_state_is_geostrophic_and_the_same_on_both_grids():
    fine, noise = ShallowWater(refinement=16), randn(2000, 802)
    h, u = fine.first_guess(noise).chunk(2, -1)
    assert_close(fine.truncated().first_guess(noise[:, :52]), torch.cat([h[:, ::16], u[:, ::16]], -1))
    assert_close(u[:, 1:-1], -GRAVITY / 1.03e-4 * (h[:, 2:] - h[:, :-2]) / 30e3, atol=0.01, rtol=0)
    assert_close(h.std(0), torch.full((401,), 10.0).double(), rtol=0.06, atol=0)
    assert not fine.variance.any() and (fine.truncated().variance == 1e7).all()


def test_a_twin_is_random_unless_told_not_to_be():
    def misfit(stochastic):
        system = ShallowWater(stochastic=stochastic)
        truth = make_twin(system, seeded(), steps=3).truth
        return (truth[1:] - system.advance(truth[:-1], 150, 1)).abs().max()

    assert misfit(False) < 1e-9 and misfit(True) > 1


@given(st.integers(2, 9), st.integers(2, 30), st.booleans())
def test_interpolation_is_numpys(source, target, periodic):
    values, (old, new) = (
        randn(source),
        (np.linspace(0, 1, n, endpoint=not periodic) for n in (source, target)),
    )
    matrix = interpolation(Grid((source,), (periodic,)), Grid((target,), (periodic,)))
    assert_close((matrix @ values).numpy(), np.interp(new, old, values, period=1 if periodic else None))


def test_interpolation_in_two_dimensions_keeps_a_plane():
    coarse, fine = (
        Grid((3, 4), (False, False)),
        Grid((5, 10), (False, False), np.arange(50).reshape(5, 10) > 6),
    )
    planes = [grid.positions / (np.array(grid.shape) - 1) @ [2.0, -5.0] for grid in (coarse, fine)]
    assert_close(interpolation(coarse, fine).numpy() @ planes[0], planes[1])
    with pytest.raises(InputError, match="same axes"):
        interpolation(coarse, Grid((5,), (False,)))
