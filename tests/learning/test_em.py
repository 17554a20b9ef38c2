import copy
from itertools import groupby

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from benchmarks.common import horizon, learn, prepare
from surrogate.assimilation.coordinates import Coordinates
from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.symmetric import SymmetricFilter
from surrogate.assimilation.smoothers.rts import EnRTS
from surrogate.errors import DivergenceError, InputError
from surrogate.learning.em.learner import EM
from surrogate.learning.newton import quadratic as newton
from surrogate.learning.newton.quadratic import Sensitivities
from surrogate.statespace.covariances.base import Diagonal, Full
from tests.linear_gaussian import exact_posterior, linear_problem, seeded


def em(model, record, **settings):
    learner = EM(model, EStep(record, SymmetricFilter(model.size), EnRTS()), 0, **settings)
    while not learner.finished:
        learner.advance()
    return learner


def test_jeffreys_priors_give_the_papers_denominators():
    scatter = torch.tensor([[4.0, 1.0], [1.0, 8.0]], dtype=torch.float64)
    full, scalar = Full(scatter), Diagonal(scatter.diagonal() * 0 + 1, torch.zeros(2, dtype=torch.long))
    full.maximize(scatter, 10, jeffreys=True)
    scalar.maximize(scatter.diagonal(), 10, jeffreys=True)
    assert_close(full.dense(), scatter / (10 + 2 + 1))
    assert scalar.variances().tolist() == pytest.approx([12 / (10 * 2 + 2)] * 2)


def test_the_full_m_step_is_that_of_shumway_and_stoffer():
    model, record = linear_problem(steps=30)
    exact, steps = exact_posterior(model, record), torch.arange(29)
    before = torch.cat([exact.mean[:-1], torch.ones(29, 1)], 1)
    old, cross = before.T @ before, exact.mean[1:].T @ before
    old[:3, :3] += exact.covariance[steps, :, steps].sum(0)
    cross[:, :3] += exact.covariance[steps + 1, :, steps].sum(0)
    new = exact.mean[1:].T @ exact.mean[1:] + exact.covariance[steps + 1, :, steps + 1].sum(0)
    slope = cross @ old.inverse()
    em(model, record, iterations=1, scheme="full", refine=False, lbfgs_steps=200)
    fitted = torch.cat([model.dynamics.linear + torch.eye(3), model.dynamics.bias], 1)
    assert_close(fitted, slope, atol=1e-4, rtol=0)
    assert_close(model.model_error.dense(), (new - slope @ cross.T) / 29, atol=1e-4, rtol=0)
    assert_close(model.obs_error.dense(), exact.obs_scatter / 30)


@given(st.integers(0, 99), st.booleans())
def test_the_covariances_score_is_the_gradient_of_the_exact_likelihood(seed, full):
    model, record = linear_problem(seed, full=full, uneven=True)
    estep = EStep(record, SymmetricFilter(3), EnRTS())
    found = Sensitivities(model, estep)
    estep.run(model, seeded(), visit=found)
    expected = Coordinates(model.model_error, model.obs_error).gradient(
        exact_posterior(model, record).log_likelihood
    )
    assert_close(found.result()[0][12:], expected, atol=1e-8, rtol=1e-8)


def test_score_and_information_are_exact_for_weights_that_leave_the_gains_alone():
    model, record = linear_problem(steps=25)
    estep = EStep(record, SymmetricFilter(3), EnRTS())
    found = Sensitivities(model, estep)
    estep.run(model, seeded(), visit=found)
    score, information = found.result()
    bias = model.dynamics.bias
    (slope,) = torch.autograd.grad(exact_posterior(model, record).log_likelihood, bias, create_graph=True)
    curvature = torch.cat([torch.autograd.grad(-part, bias, retain_graph=True)[0] for part in slope], 1)
    assert_close(score[:3], slope[:, 0], atol=1e-5, rtol=1e-5)
    assert_close(information[:3, :3], curvature, atol=1e-5, rtol=1e-5)


def test_the_information_is_the_same_when_summed_in_bands(monkeypatch):
    model, record = linear_problem(steps=150)
    results = []
    for band in (1000, 5):
        monkeypatch.setattr("surrogate.learning.newton.sensitivity.BAND", band)
        estep = EStep(record, SymmetricFilter(3), EnRTS(), stride=50)
        found = Sensitivities(model, estep)
        estep.run(model, seeded(), visit=found)
        results.append(found.result())
    assert len(results[0][0]) > 15
    assert_close(*results)


@pytest.mark.parametrize("seed", [0, 1])
def test_refinement_reaches_the_maximum_of_the_exact_likelihood(seed):
    model, record = linear_problem(seed, size=1, observed=2, steps=60, full=False)
    rival = copy.deepcopy(model)
    unknowns = Coordinates(rival)

    def cost(point):
        unknowns.set(torch.from_numpy(point))
        value = -exact_posterior(rival, record).log_likelihood
        return value.item(), unknowns.gradient(value).numpy()

    best = -scipy.optimize.minimize(cost, unknowns.get().numpy(), jac=True, method="L-BFGS-B").fun
    Coordinates(model).set(0 * unknowns.get())
    learner = em(model, record)
    assert learner.progress.converged
    assert exact_posterior(model, record).log_likelihood.item() == pytest.approx(best, abs=0.02)


@pytest.mark.parametrize(
    "settings, expected",
    [
        ({"refine": False, "iterations": 3}, ["plain_em"]),
        ({}, ["warm_up", "newton_on_part", "newton", "last_steps"]),
    ],
)
def test_the_stages_follow_in_order(settings, expected, monkeypatch):
    for name, value in {"PART_ROWS": 25, "PART_VALUES": 0, "PART_VALUES_PER_PARAMETER": 0}.items():
        monkeypatch.setattr(f"surrogate.learning.em.ascent.{name}", value)
    present, stages = EM.stage.fget, []

    def noted(learner):
        stages.append(present(learner).__name__)
        return present(learner)

    monkeypatch.setattr(EM, "stage", property(noted))
    em(*linear_problem(size=1, observed=2, steps=60, full=False), **settings)
    assert [name for name, _ in groupby(stages)] == expected


def test_what_is_fixed_stays_untouched():
    model, record = linear_problem(steps=60)
    model.obs_error.requires_grad_(False)
    model.dynamics.bias.requires_grad_(False)
    before = copy.deepcopy(model.state_dict())
    em(model, record, iterations=5)
    changed = {name for name, value in model.state_dict().items() if not torch.equal(value, before[name])}
    assert changed == {"dynamics.linear", "model_error.log_variance", "model_error.mixing"}


@pytest.mark.parametrize("dynamics", ["conv", "sleek"])
def test_lorenz_96_is_learned_from_a_short_record(dynamics):
    problem, learner = learn(["model=l96", "model.size=20", "data.steps=500", f"dynamics={dynamics}"])
    likelihoods = [figures["log_likelihood"] for figures in learner.progress.history]
    assert learner.progress.converged and horizon(problem) > 4
    assert np.diff(likelihoods).min() > -1e-3


def test_error_bars_cover_the_true_coefficients():
    from surrogate.learning.uncertainty import learned_equations

    problem, learner = learn(
        ["model=l96", "model.size=12", "data.steps=800", "dynamics=sleek", "method.prune=false"]
    )
    plan, truth = problem.model.blueprint, {"": 8, "x[i]": -1, "x[i-2] x[i-1]": -1, "x[i-1] x[i+1]": 1}
    (terms,) = learned_equations(
        learner.model.dynamics, ("x",), plan.state_scaling, 0.05, learner.weight_covariance()
    ).values()
    misses = np.array([(term.value - truth.get(term.monomial, 0)) / term.error for term in terms])
    assert len(terms) == 18 and 0.4 < np.sqrt(np.mean(misses**2)) < 2


def test_pruning_keeps_the_true_products_and_no_other():
    _, learner = learn(
        ["model=l96", "model.size=12", "data.steps=400", "dynamics=sleek", "state.initial=mean"]
    )
    products = learner.model.dynamics.polynomial()[2].abs() > 1e-9
    assert products.nonzero().tolist() == [[0, 0, 1], [0, 1, 3]]  # x[i-2] x[i-1] and x[i-1] x[i+1]


@pytest.mark.slow
def test_the_quasi_newton_route_does_as_well(monkeypatch):
    settings = [
        "model=l96",
        "model.size=20",
        "data.steps=150",
        "dynamics=sleek",
        "method.lbfgs_steps=10",
        "method.prune=false",
        "trainer.compiled=false",
    ]
    reference = learn(settings)[1].progress.fit.log_likelihood
    monkeypatch.setattr(newton, "MAX_NEWTON_SIZE", 5)
    assert learn([*settings, "method.iterations=10"])[1].progress.fit.log_likelihood > reference - 8


def test_a_divergence_is_retried_with_a_safer_setting_and_then_explained(monkeypatch):
    learner = prepare(["model=l96", "data.steps=50"])[1]
    run, failures = learner.estep.run, [1]

    def flaky(*arguments):
        if failures and failures.pop():
            raise DivergenceError("It broke.")
        return run(*arguments)

    monkeypatch.setattr(learner.estep, "run", flaky)
    learner.advance()
    assert learner.model.initial_mean.dtype == torch.float64 and "float64" in learner.progress.recoveries[0]
    failures += [1] * 99
    learner.progress.trial.proposal = None
    with pytest.raises(DivergenceError, match="It broke.*dynamics.substeps"):
        learner.advance()


@pytest.mark.parametrize(
    "settings, remedy",
    [
        ("filter=etkf filter.members=20", "Raise filter.members"),
        ("filter=enkf filter.noise=sampled method.refine=true", "method.refine=false"),
        ("filter.members=40", "filter=etkf"),
    ],
)
def test_unsound_pairings_are_refused(settings, remedy):
    with pytest.raises(InputError, match=remedy):
        prepare(["model=l96", "data.steps=50", *settings.split()])
