"""The float32 kernels against the dense posterior, and against the torch code that they stand in for."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

from surrogate.assimilation.coordinates import Coordinates
from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.symmetric import SymmetricFilter
from surrogate.assimilation.fused.steps import fastest_step
from surrogate.assimilation.smoothers.rts import EnRTS
from surrogate.assimilation.variational.ienks import ienks
from surrogate.errors import DivergenceError
from surrogate.learning.fitting import Fitter
from surrogate.learning.newton.jacobians import fused_jacobian, weight_jacobian
from surrogate.learning.newton.quadratic import Sensitivities
from surrogate.model.problem import pose
from surrogate.statespace.covariances.base import Diagonal
from surrogate.statespace.operators import Leading
from tests.compiled.test_kernels import RING, nonlinear_problem
from tests.linear_gaussian import exact_posterior, linear_problem, seeded
from tests.settings import train_settings


def assert_close(found, expected, tolerance=1e-4):
    expected = expected.detach().double()
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * expected.abs().max().item())


def run(model, record, filter, smoother, fused, **cuts):
    """The posterior, and the score and information. It checks which code has run."""
    smoother.fused, estep = fused, EStep(record, filter, smoother, **cuts)
    found = Sensitivities(model, estep)

    def visit(window, smoothed):
        assert smoothed.tape.fused == fused
        found(window, smoothed)

    return estep.run(model, seeded(), visit=visit), *found.result(), estep.starts


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize(
    ("size", "observed", "members", "full"), [(16, 16, 32, False), (19, 7, 20, True), (33, 30, 70, False)]
)
def test_the_posterior_is_that_of_one_joint_gaussian(size, observed, members, full, iterative):
    model, record = linear_problem(size, size, observed, steps=7, full=full, uneven=True)
    model.observe, model.obs_error = Leading(observed, size), Diagonal(model.obs_error.variances().detach())
    model.dynamics.requires_grad_(False)
    exact, filter = exact_posterior(model, record), SymmetricFilter(size, members)
    smoother = ienks(filter, model, lag=3, shift=2) if iterative else EnRTS()
    found = run(model.float(), record, filter, smoother, True)[0]
    assert found.log_likelihood == pytest.approx(exact.log_likelihood.item(), rel=1e-5)
    assert_close(found.mean, exact.mean)
    assert_close(found.variance, exact.variance)
    assert_close(found.model_scatter, exact.model_scatter if full else exact.model_scatter.diagonal())
    assert_close(found.obs_scatter, exact.obs_scatter.diagonal())


CONV = {"dynamics": "conv", **RING}


@pytest.mark.parametrize(
    ("columns", "values", "iterative"),
    [
        (18, CONV, None),
        (17, {"dynamics": "dense", "dynamics.filters": 1, "data.inputs": [0]}, None),
        (18, CONV, {"lag": 3, "tolerance": 0, "iterations": 3}),
        (18, CONV, {"lag": 4, "shift": 2, "spinup": 2}),
        (18, CONV, {"lag": 2, "variant": "bundle", "tolerance": 0, "iterations": 2}),
    ],
)
def test_nonlinear_segments_go_as_in_torch(columns, values, iterative):
    model, record = nonlinear_problem(columns, values)
    filter = SymmetricFilter(model.size, inflation=1.05)
    smoother = ienks(filter, model, **iterative) if iterative else EnRTS()
    (found, *derivatives, starts), (expected, *known, known_starts) = (
        run(model.float(), record, filter, smoother, fused, overlap=2, stride=5) for fused in (True, False)
    )
    rounding = 1e-3 if "variant" in (iterative or {}) else 1e-4  # A bundle's slopes lose a digit or two.
    for name in ("mean", "variance", "filter_mean", "log_likelihoods", "model_scatter"):
        assert_close(getattr(found, name), getattr(expected, name), rounding)
    for ours, theirs in zip(derivatives, known, strict=True):
        assert_close(ours, theirs, 1e-3)
    assert starts and starts.keys() == known_starts.keys()
    for row, start in starts.items():
        assert_close(start, known_starts[row], rounding)


@pytest.mark.parametrize(
    "keys",
    [
        "model=l96 dynamics.substeps=2",
        "model=l96 dynamics=sleek dynamics.integrator=euler",
        "model=l96_tracer dynamics.radius=1",
        "model=l96 dynamics=physics dynamics.learn=[forcing]",
        "model=l96 dynamics=physics dynamics.learn=[forcing] dynamics.positive=[forcing]",
    ],
)
def test_the_fast_step_and_its_derivatives_are_those_of_the_dynamics(keys):
    model = pose(train_settings([*keys.split(), "model.size=16", "data.steps=20"])).model.space
    weights = Coordinates(model.dynamics)
    weights.set(weights.get() + 0.03 * torch.randn(len(weights), generator=seeded(), dtype=torch.float64))
    x = torch.randn(70, 1, model.size, generator=seeded())
    gap, single = torch.rand(70, 1, 1, generator=seeded()), copy.deepcopy(model.dynamics).float()
    step = fastest_step(single, model.size, 0)
    assert step is not single
    assert_close(step(x, None, gap), model.dynamics(x.double(), None, gap.double()), 1e-6)
    assert_close(fused_jacobian(single, x, None, gap), weight_jacobian(single, x, None, gap))


def test_a_blow_up_is_a_divergence():
    model, record = nonlinear_problem(16, CONV)
    model.dynamics.quadratic.data *= 1e6
    with pytest.raises(DivergenceError):
        run(model.float(), record, SymmetricFilter(16), EnRTS(), True)


def test_precise_and_sparse_observations_need_no_retry_of_the_iterative_smoother():
    keys = "model=l96 dynamics=physics dynamics.learn=[forcing] method=augmented smoother=ienks"
    keys += " data.noise=0.05 data.density=0.3 data.steps=100 model_error.std=0.002"
    problem = pose(train_settings(keys.split()))
    fitter = Fitter(problem)
    fitter.advance()
    assert not fitter.progress.recoveries and problem.state_rmse(fitter.learner.posterior.mean) < 0.02


def test_a_fit_takes_the_kernels_unless_it_is_told_not_to():
    settings = train_settings(["model=l96", "data.steps=20"])
    for compiled in (None, False):
        problem = pose(replace(settings, trainer=replace(settings.trainer, compiled=compiled)))
        learner, tapes = Fitter(problem).learner, []
        learner.estep.run(learner.model, seeded(), visit=lambda _, found, to=tapes: to.append(found.tape))
        assert [tape.fused for tape in tapes] == [compiled is None]
