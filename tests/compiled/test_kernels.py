"""The kernels against the dense posterior, against the torch filter, and against autodiff."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from surrogate.assimilation.compiled.estep import CompiledEStep
from surrogate.assimilation.compiled.graph import Constants, evaluate
from surrogate.assimilation.compiled.likelihood import Likelihood, parameters_of, trace_covariance
from surrogate.assimilation.coordinates import Coordinates
from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.symmetric import SymmetricFilter
from surrogate.assimilation.smoothers.rts import EnRTS
from surrogate.composition import compose
from surrogate.learning.newton.quadratic import Sensitivities
from surrogate.model.problem import pose
from surrogate.model.settings import Settings
from surrogate.statespace.covariances.base import Diagonal
from tests.linear_gaussian import exact_posterior, linear_problem, seeded


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 10), st.integers(1, 4), st.booleans(), st.booleans())
def test_the_posterior_and_the_score_are_those_of_one_joint_gaussian(seed, size, observed, full, uneven):
    model, record = linear_problem(seed, size, observed, full=full, uneven=uneven)
    model.obs_error = Diagonal(model.obs_error.variances().detach())
    exact = exact_posterior(model, record)
    found = Likelihood.of(model, record, max(2 * size, 16))(parameters_of(model))
    assert found.log_likelihood == pytest.approx(exact.log_likelihood.item(), abs=1e-9)
    np.testing.assert_allclose(found.smoothed, [exact.mean.detach(), exact.variance.detach()], atol=1e-9)
    np.testing.assert_allclose(found.model_scatter()[0], exact.model_scatter.detach(), atol=1e-8)
    unknowns = Coordinates(model.dynamics, model.model_error, model.obs_error)
    np.testing.assert_allclose(found.score, unknowns.gradient(exact.log_likelihood), atol=1e-8)


def test_a_model_error_that_changes_from_row_to_row_gives_that_gaussian_too():
    model, record = linear_problem(uneven=True)
    model.obs_error = Diagonal(model.obs_error.variances().detach())
    logs = torch.randn(len(record), model.size, generator=seeded(), dtype=torch.float64).requires_grad_()
    exact, likelihood = exact_posterior(model, record, logs.exp()), Likelihood.of(model, record, 16)
    vars(likelihood)["noise_scales"] = logs.detach().exp().numpy()
    found = likelihood(parameters_of(model))
    np.testing.assert_allclose(found.smoothed, [exact.mean.detach(), exact.variance.detach()], atol=1e-9)
    [of_logs] = torch.autograd.grad(exact.log_likelihood, logs, retain_graph=True)
    np.testing.assert_allclose(found.noise_scores, of_logs, atol=1e-8)
    unknowns = Coordinates(model.dynamics, model.model_error, model.obs_error)
    np.testing.assert_allclose(found.score, unknowns.gradient(exact.log_likelihood), atol=1e-8)


def nonlinear_problem(columns, values):
    """Two series at uneven times, with gaps, and weights far enough from zero to bend the members."""
    random = np.random.default_rng(0)
    series = [random.normal(size=(20, columns)).cumsum(0) for _ in range(2)]
    series[0][random.random(series[0].shape) < 0.2 * (np.arange(columns) > 0)] = np.nan
    problem = pose(Settings.from_config(compose({"data.holdout": 0, **values})), series)
    if not problem.model.dynamics.needs_even_steps:
        problem.record.gaps[:] *= random.uniform(0.5, 1.5, len(problem.record))
    weights = Coordinates(problem.model.dynamics)
    weights.set(weights.get() + 0.03 * torch.randn(len(weights), generator=seeded(), dtype=torch.float64))
    return problem.model.space, problem.record


RING = {"data.grid": "periodic"}
FAMILIES = {
    "dense": (3, {"dynamics": "dense", "dynamics.layers": [3], "dynamics.substeps": 2}),
    "hidden": (2, {"dynamics": "dense", "state.hidden": 1}),
    "inputs": (3, {"dynamics": "dense", "data.inputs": [0]}),
    "conv": (9, {"dynamics": "conv", **RING}),
    "local": (5, {"dynamics": "local", **RING}),
    "sleek": (5, {"dynamics": "sleek", **RING}),
    "linear": (2, {"dynamics": "linear"}),
    "persistence": (1, {"dynamics": "persistence"}),
    "delay": (1, {"dynamics": "delay", "dynamics.lags": 3}),
    "physics": (3, {"model": "l63", "dynamics": "physics", "dynamics.learn": True, "data.dt": 0.01}),
    "hybrid": (3, {"model": "l63", "dynamics": "hybrid", "dynamics.learn": ["rho"], "data.dt": 0.01}),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_kernels_are_the_torch_filter_and_its_gradient(name):
    model, record = nonlinear_problem(*FAMILIES[name])
    parts = record, SymmetricFilter(model.size, inflation=1.02), EnRTS()
    plain, compiled = EStep(*parts, stride=100), CompiledEStep(*parts)
    expected, found = plain.run(model, seeded()), compiled.run(model, seeded())
    for part in ("mean", "variance", "filter_mean", "log_likelihoods"):
        torch.testing.assert_close(getattr(found, part), getattr(expected, part), rtol=1e-8, atol=1e-9)
    unknowns = Coordinates(model.dynamics, model.model_error, model.obs_error)
    gradient = unknowns.gradient(sum(plain.log_likelihoods(model, seeded())))
    score = compiled.likelihood(model)(parameters_of(model)).score
    np.testing.assert_allclose(score, gradient, rtol=1e-6, atol=1e-7)


def test_the_information_is_that_of_the_torch_path():
    model, record = nonlinear_problem(3, {"dynamics": "linear", "data.inputs": [0]})
    parts = record, SymmetricFilter(model.size), EnRTS()
    score, expected = Sensitivities.of(model, EStep(*parts, stride=100), seeded())
    information, frozen_score = CompiledEStep(*parts).likelihood(model)(parameters_of(model)).information()
    count = len(Coordinates(model.dynamics))
    np.testing.assert_allclose(information, expected, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(frozen_score[:count], score[:count], rtol=1e-4, atol=1e-5)


def test_members_that_blow_up_in_a_gap_start_again():
    model, record = nonlinear_problem(1, {"dynamics": "sleek"})
    model.dynamics.quadratic.data[:] = 0.5
    record.values[4:15] = np.nan
    found = Likelihood.of(model, record, 16)(parameters_of(model))
    assert found.restarts and np.isfinite(found.score).all() and np.isfinite(found.smoothed).all()


def test_a_tape_is_not_written_over_while_a_part_of_it_is_held():
    model, record = nonlinear_problem(1, {"dynamics": "sleek"})
    likelihood, parameters = Likelihood.of(model, record, 16), parameters_of(model)
    likelihood(parameters - 0.1)
    roots = likelihood(parameters).tape.root[1:]
    likelihood(parameters + 0.1)
    np.testing.assert_array_equal(roots, Likelihood.of(model, record, 16)(parameters).tape.root[1:])


def test_a_full_covariance_has_the_slopes_that_a_pass_for_each_entry_gives():
    error = linear_problem(size=7)[0].model_error
    graph, weights = trace_covariance(error), Coordinates(error).get().numpy()
    [values], [slopes] = evaluate(graph, weights, np.empty((1, 0)), 49)
    found, adjoints = Constants(graph, weights), np.sin(np.arange(49))
    np.testing.assert_allclose(found.gradient(adjoints), adjoints @ slopes, atol=1e-13)
    np.testing.assert_array_equal(found.slopes, slopes)
    np.testing.assert_array_equal(found.values, values)
