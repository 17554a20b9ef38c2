import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from torch.nn.functional import conv1d, conv2d, pad
from torch.testing import assert_close

from surrogate.assimilation.coordinates import Coordinates
from surrogate.dynamics.base import Frame
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import integrate
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.systems.lorenz import Lorenz63, Lorenz96, TwoScaleLorenz
from surrogate.errors import InputError
from surrogate.learning.newton.jacobians import weight_jacobian
from surrogate.learning.uncertainty import learned_equations
from surrogate.registry import build
from tests.linear_gaussian import seeded

RING = Grid((10,), (True,))


def randn(*shape, seed=0):
    return torch.randn(*shape, generator=seeded(seed), dtype=torch.float64)


def network(name, grid=RING, fields=1, inputs=0, seed=0, **settings):
    size = fields * (grid.sites if grid else 1)
    frame = Frame(Scaling.identity(size), grid, input_scaling=Scaling.identity(inputs))
    flow = build("dynamics", {"name": name, **settings}, frame=frame, generator=seeded())
    Coordinates(flow).set(0.2 * randn(len(Coordinates(flow)), seed=seed))
    return flow


@pytest.mark.parametrize("scheme, order", [("rk4", 4), ("euler", 1)])
def test_order_of_the_integrators(scheme, order):
    system, start = Lorenz63(), torch.tensor([1.0, 2.0, 20.0], dtype=torch.float64)
    exact = solve_ivp(lambda _, x: system(torch.tensor(x)), (0, 0.1), start, rtol=1e-13, atol=1e-13).y[:, -1]
    coarse, fine = (np.abs(integrate(system, start, 0.1, n, scheme).numpy() - exact).max() for n in (40, 80))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_the_papers_numbers_of_weights():
    assert [len(Coordinates(network(name))) for name in ("conv", "sleek")] == [49, 18]


def test_the_convolution_is_torchs():
    flow, x = network("conv", fields=2), randn(3, 2, 10)
    z = conv1d(pad(x, (2, 2), "circular"), flow.filters.view(-1, 2, 5), flow.shift[:, 0])
    expected = conv1d(
        torch.cat([z, z**2], 1), torch.cat([flow.linear, flow.quadratic], 1)[..., None], flow.bias[:, 0]
    )
    assert_close(flow.rate(x.flatten(1)), expected.flatten(1))


def test_a_cascade_feeds_the_quadratic_to_the_tanh_layer():
    flow, x = network("conv", radius=1, layers=[3], cascade=True), randn(10)
    views = torch.stack([x.roll(1), x, x.roll(-1)])
    z = flow.filters @ views + flow.shift
    quadratic = flow.bias + flow.linear @ z + flow.quadratic @ z**2
    hidden = (flow.branch.matrices[0] @ torch.cat([views, 4 * quadratic]) + flow.branch.shifts[0]).tanh()
    assert_close(flow.rate(x), (quadratic + flow.branch.output @ hidden)[0])
    with pytest.raises(InputError, match=r"dynamics\.layers"):
        network("conv", cascade=True)


def test_a_plane_is_periodic_and_bounded_axis_by_axis():
    flow, x = network("linear", Grid((4, 5), (False, True)), radius=1), randn(1, 1, 4, 5)
    expected = conv2d(pad(x, (1, 1, 0, 0), "circular"), flow.linear.view(1, 1, 3, 3), flow.bias[0])
    rate = flow.rate(x.flatten()).view(4, 5)
    assert_close(rate[1:-1], expected[0, 0])
    top = pad(x, (1, 1, 0, 0), "circular")[0, 0, :2, :3]
    assert_close(
        rate[0, 0],
        (flow.linear.view(3, 3) * torch.cat([top[0, 1].expand(1, 3), top])).sum() + flow.bias[0, 0],
    )


def test_local_weights_act_on_their_own_site():
    flow, x = network("local"), randn(10)
    before = flow.rate(x)
    flow.filters.data[3] += 0.1
    assert (flow.rate(x) != before).nonzero().flatten().tolist() == [3]


@given(st.sampled_from(["conv", "sleek"]), st.integers(1, 9), st.integers(0, 99))
def test_shifting_the_state_shifts_the_step(name, shift, seed):
    flow, x = network(name, seed=seed), 0.3 * randn(2, 10, seed=seed)
    assert_close(flow(x.roll(shift, -1)), flow(x).roll(shift, -1))


def test_sleek_holds_lorenz_96_and_prints_it():
    flow, x = network("sleek"), 3 * randn(4, 10)
    form = torch.zeros(5, 5, dtype=torch.float64)
    form[1, 3], form[0, 1] = 1, -1
    Coordinates(flow).set(torch.cat([torch.tensor([8.0, 0, 0, -1, 0, 0]), form.flatten()[flow.pairs]]))
    assert_close(flow.rate(x), Lorenz96(10)(x))
    terms = learned_equations(flow, ("x",), Scaling.identity(10), 1.0, None)["dx[i]/dt"]
    assert {t.monomial: t.value for t in terms} == {
        "": 8,
        "x[i]": -1,
        "x[i-2] x[i-1]": -1,
        "x[i-1] x[i+1]": 1,
    }


@pytest.mark.parametrize("name", ["dense", "sleek"])
def test_the_printed_equation_is_the_flow_rate_in_the_users_units(name):
    flow, x = network(name, None, 2), randn(2)
    scaling = Scaling(randn(2, seed=1), randn(2, seed=2).exp(), torch.zeros(2, dtype=torch.bool))
    a, b = x.tolist()
    monomials = {"": 1, "a": a, "b": b, "a²": a * a, "a b": a * b, "b²": b * b}
    equations = learned_equations(flow, ("a", "b"), scaling, 0.5, None)
    rates = [sum(t.value * monomials[t.monomial] for t in terms) for terms in equations.values()]
    assert rates == pytest.approx((flow.rate(scaling.standardize(x)) * scaling.scale / 0.5).tolist())


@pytest.mark.parametrize(
    "settings", [("conv", RING, 1), ("conv", Grid((4,), (False,)), 1), ("dense", None, 3)]
)
def test_the_jacobian_in_the_weights_is_autograds(settings):
    flow = network(*settings, inputs=1)
    size = settings[2] * (settings[1].sites if settings[1] else 1)
    x, inputs, gap = 0.3 * randn(2, 1, size), randn(2, 1, 2), randn(2, 1, 1).sigmoid()
    slopes = [
        Coordinates(flow).gradient(value, retain_graph=True) for value in flow(x, inputs, gap).flatten()
    ]
    assert_close(
        weight_jacobian(flow, x, inputs, gap), torch.stack(slopes).view(2, size, -1).mT, atol=1e-5, rtol=1e-5
    )


def test_the_two_scale_system_only_exchanges_energy():
    system, x = TwoScaleLorenz(6, 4, forcing=0.0), randn(30)
    assert_close(x @ system(x), -x[:6].square().sum() - 10 * x[6:].square().sum())


def test_a_convolution_without_a_grid_names_the_remedy():
    with pytest.raises(InputError, match="data.grid=periodic"):
        network("conv", None)
