import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from surrogate.data.twin.experiment import attractor_states
from surrogate.dynamics.systems.lorenz import Lorenz63, Lorenz96
from surrogate.evaluation.scores.lyapunov import LyapunovSettings, is_chaotic, kaplan_yorke, lyapunov_spectrum
from surrogate.evaluation.scores.tangents import Flow, SparseTangent


def spectrum(system, settings, interval=0.05):
    generator = torch.Generator().manual_seed(0)
    starts = attractor_states(system, settings.runs, generator)
    return lyapunov_spectrum(Flow.of_system(system, interval), starts, settings, interval, generator)


def of_map(step, size, settings):
    generator = torch.Generator().manual_seed(0)
    starts = torch.randn(settings.runs, size, generator=generator, dtype=torch.float64)
    return lyapunov_spectrum(Flow(step, torch.nn.Module(), "rate", 1.0, 1), starts, settings, 1.0, generator)


def test_lorenz_96_has_its_published_spectrum():
    found = spectrum(Lorenz96(), LyapunovSettings(40, 32, 500, 100))
    exponents = found["exponents"]
    assert exponents[0] == pytest.approx(1.69, abs=0.06)
    assert 12 <= (exponents > 0).sum() <= 14
    assert exponents.sum() == pytest.approx(-40, abs=0.05)
    assert found["kaplan_yorke"] == pytest.approx(27.1, abs=0.3)


def test_lorenz_63_has_its_published_spectrum():
    found = spectrum(Lorenz63(), LyapunovSettings(3, 128, 300, 60))
    np.testing.assert_allclose(found["exponents"], [0.906, 0, -14.572], atol=0.03)
    assert is_chaotic(found)


def test_a_damped_pendulum_is_not_taken_for_chaos():
    def step(x):
        speed = x[..., 1] - 0.05 * (9.81 * x[..., 0].sin() + 0.15 * x[..., 1])
        return torch.stack([x[..., 0] + 0.05 * speed, speed], -1)

    def found(settings):
        flow, generator = Flow(step, torch.nn.Module(), "rate", 1.0, 1), torch.Generator().manual_seed(0)
        starts = torch.tensor([2.8, 0.0]) + 0.01 * torch.randn(
            16, 2, generator=generator, dtype=torch.float64
        )
        return lyapunov_spectrum(flow, starts, settings, 0.05, generator)

    short = found(LyapunovSettings(2, 16, 250, 83))
    assert short["exponents"][0] > 2 * short["errors"][0] and not is_chaotic(short)
    usual = found(LyapunovSettings.affordable(2, effort=0.03))
    assert usual["exponents"][0] < 0  # At rest, both are half the damping:
    np.testing.assert_allclose(usual["exponents"], -0.075, atol=usual["resolution"])


class Saturating(Lorenz96):
    """Quadratic only as far as the attractor goes."""

    def forward(self, x):
        return super().forward(x.clamp(max=15))


@pytest.mark.parametrize(
    ("system", "quadratic"),
    [
        (Lorenz96(size=23), True),
        (Lorenz96(size=23, closure=[0, 0, -0.01]), False),
        (Saturating(size=23), False),
    ],
)
def test_the_sparse_tangent_is_the_jacobian_of_the_steps(system, quadratic):
    x, flow = attractor_states(system, 2, torch.Generator().manual_seed(0)), Flow.of_system(system, 0.1)
    x = torch.cat([x, x.flip(-1), x.roll(5, -1)])
    sparse, vectors = SparseTangent(flow, x), torch.eye(23).expand(6, -1, -1)
    assert sparse.is_applicable and (sparse._affine_entries() is not None) == quadratic
    for tangent in sparse.along(3):
        vectors = tangent(vectors)
    exact = torch.autograd.functional.jacobian(lambda x: flow.step(flow.step(flow.step(x))), x[1])
    torch.testing.assert_close(vectors[1].T.double(), exact, atol=1e-5, rtol=0)


def test_a_step_that_is_not_the_integral_of_its_rate_is_differentiated_itself():
    class Damped(Lorenz96):
        def advance(self, x, duration, substeps):
            return 0.5 * x

    np.testing.assert_allclose(
        spectrum(Damped(), LyapunovSettings(40, 2, 10, 2))["exponents"], np.log(0.5) / 0.05
    )


@pytest.mark.parametrize("count", [4, 2])
@pytest.mark.parametrize("method", ["autodiff", "finite differences"])
def test_a_linear_map_has_the_logarithms_of_its_eigenvalues(method, count):
    values = np.array([1.05, 0.8, -0.3, 0.01])
    basis = np.random.default_rng(0).normal(size=(4, 4))
    matrix = torch.from_numpy(basis * values @ np.linalg.inv(basis))

    def step(x):
        return x @ matrix if method == "autodiff" else torch.from_numpy(x.numpy() @ matrix.numpy())

    found = of_map(step, 4, LyapunovSettings(count, 3, 40, 50))
    assert found["jacobians"] == method
    np.testing.assert_allclose(found["exponents"], np.log(np.abs(values[:count])), atol=1e-4)


def test_runs_that_blow_up_are_left_out_and_counted():
    some = of_map(lambda x: torch.where(x > 0, 0.5 * x, -((x - 2) ** 2)), 1, LyapunovSettings(1, 20, 20, 5))
    assert 0 < some["runs_lost"] < 20
    assert some["exponents"] == pytest.approx([np.log(0.5)])
    assert of_map(lambda x: 2 + x**2, 1, LyapunovSettings(1, 4, 20, 5)) is None


@given(st.lists(st.floats(-5, 5), min_size=1, max_size=8))
def test_the_kaplan_yorke_dimension_is_where_the_sum_crosses_zero(exponents):
    exponents = sorted([*exponents, -50.0], reverse=True)
    sums = np.cumsum([0, *exponents])
    dimension = kaplan_yorke(exponents)
    assert np.interp(dimension, np.arange(len(sums)), sums) == pytest.approx(0, abs=1e-9)
    assert (dimension >= 1) == (exponents[0] >= 0)
    assert kaplan_yorke(np.abs(exponents), complete=False) is None
