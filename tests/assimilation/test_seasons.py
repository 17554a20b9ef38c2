"""A model error that follows the calendar, in each filter and smoother against the exact posterior."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from surrogate.assimilation.compiled.estep import CompiledEStep
from surrogate.assimilation.compiled.likelihood import parameters_of
from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.ensemble import ETKF, EnKF
from surrogate.assimilation.filters.letkf import LETKF
from surrogate.assimilation.filters.particle_flow import VMPF
from surrogate.assimilation.filters.spectral import SpectralFilter
from surrogate.assimilation.filters.symmetric import SymmetricFilter
from surrogate.assimilation.filters.tapered import TaperedEnKF
from surrogate.assimilation.smoothers.rts import EnKS, EnRTS
from surrogate.assimilation.variational.ienks import ienks
from surrogate.assimilation.variational.var4d import var4d
from surrogate.dynamics.grid import Grid
from surrogate.errors import InputError
from surrogate.learning.em.mstep import Transitions
from surrogate.learning.newton.quadratic import Sensitivities
from surrogate.learning.online.recursion import Recursion, Settings
from surrogate.statespace.augmented import Augmented
from surrogate.statespace.covariances.base import Diagonal
from surrogate.statespace.model import noise_scales
from surrogate.statespace.operators import Leading
from surrogate.statespace.readings import ErrorLaw
from tests.linear_gaussian import exact_posterior, linear_problem, seeded


def seasonal_problem(size=3, observed=2, direct=False, **options):
    model, record = linear_problem(0, size, observed, uneven=True, **options)
    model.obs_error = Diagonal(model.obs_error.variances().detach())
    model.observe = Leading(observed, size) if direct else model.observe
    model.noise_seasons = 0.6 * torch.randn(2, size, generator=seeded(), dtype=torch.float64)
    record = replace(record, inputs=2 * torch.arange(len(record)).double().sin()[:, None])
    scales = noise_scales(model.noise_seasons, record.interval_inputs(torch.arange(len(record))))
    return model, record, exact_posterior(model, record, scales)


def assert_close(found, expected, tolerance):
    found, expected = (part.detach().double() for part in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * expected.abs().max().item())


def assert_posterior(found, exact, tolerance):
    assert found.log_likelihood == pytest.approx(exact.log_likelihood.item(), rel=tolerance)
    assert_close(found.mean, exact.mean, tolerance)
    assert_close(found.variance, exact.variance, tolerance)
    matrix = found.model_scatter.ndim == 2
    assert_close(
        found.model_scatter, exact.model_scatter if matrix else exact.model_scatter.diag(), tolerance
    )


@pytest.mark.parametrize("filter", [SymmetricFilter(3), ETKF(3)], ids=["symmetric", "etkf"])
@pytest.mark.parametrize("smoother", ["enrts", "enks", "ienks", "var4d"])
def test_smoothers_of_moments_are_exact(filter, smoother):
    model, record, exact = seasonal_problem()
    smoothers = {"enrts": EnRTS(), "enks": EnKS(11), "ienks": ienks(filter, model), "var4d": var4d(model)}
    assert_posterior(EStep(record, filter, smoothers[smoother]).run(model, seeded()), exact, 1e-7)


def test_a_short_lag_conditions_on_the_rows_within_it():
    model, record, _ = seasonal_problem()
    found = EStep(record, SymmetricFilter(3), EnKS(2)).run(model, seeded())
    assert_close(found.mean[5], EStep(record.head(8), ETKF(3), EnRTS()).run(model, seeded()).mean[5], 1e-8)


@pytest.mark.parametrize(
    "filter",
    [EnKF(3, 20_000, noise="sampled"), ETKF(3, 3000, noise="sampled"), TaperedEnKF(3, None, 20_000, None)],
    ids=["enkf", "etkf", "tapered"],
)
@pytest.mark.parametrize("smoother", [EnRTS(), EnKS(11)], ids=["enrts", "enks"])
def test_filters_that_draw_their_noise_come_near(filter, smoother):
    model, record, exact = seasonal_problem()
    assert_posterior(EStep(record, filter, smoother).run(model, seeded()), exact, 0.1)


def test_particles_have_the_likelihood():
    model, record, exact = seasonal_problem()
    with torch.no_grad():
        found = sum(EStep(record, VMPF(3, 300), EnRTS()).log_likelihoods(model, seeded()))
    assert found.item() == pytest.approx(exact.log_likelihood.item(), abs=0.7)


@pytest.mark.parametrize("spans", [True, False])
def test_the_local_filter_comes_near(spans):
    model, record, exact = seasonal_problem(3, 3, direct=True, full=False)
    filter = LETKF(3, Grid((3,), (False,)), 300, radius=1e3, patch=3, inflation=1.0)
    filter.spans = spans
    found = EStep(record, filter, EnRTS()).run(model, seeded(), members=2000)
    assert_posterior(found, exact, 0.2)  # Its variances are simulated.


def test_a_size_that_has_fused_kernels_keeps_its_seasons():
    model, record, exact = seasonal_problem(16, 16, direct=True, steps=5)
    smoother = EnRTS()
    smoother.fused = True
    assert_posterior(EStep(record, SymmetricFilter(16), smoother).run(model.float(), seeded()), exact, 1e-3)


@pytest.mark.parametrize("direct", [True, False])
def test_censored_readings_are_matched_as_the_kernels_do(direct):
    model, record, _ = seasonal_problem(3, 1, direct)
    sides = (np.arange(len(record)) % 3 - 1).astype(np.int8)[:, None]
    record = replace(record, law=ErrorLaw(*torch.zeros(2, 1, dtype=torch.float64)), censoring=sides)
    found, expected = (kind(record, SymmetricFilter(3), EnRTS()) for kind in (EStep, CompiledEStep))
    assert_close(found.run(model, seeded()).mean, expected.run(model, seeded()).mean, 1e-7)


def test_the_score_and_the_information_are_those_of_the_kernels():
    model, record, _ = seasonal_problem()
    parts = record, SymmetricFilter(3), EnRTS()
    score, information = Sensitivities.of(model, EStep(*parts), seeded())
    expected = CompiledEStep(*parts).likelihood(model)(parameters_of(model))
    np.testing.assert_allclose(information, expected.information()[0], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(score[12:], expected.score[12:], atol=1e-8)


def test_posterior_members_carry_the_mean_errors_of_each_season():
    model, record, exact = seasonal_problem()
    pairs = EStep(record, SymmetricFilter(3), EnRTS()).run(model, seeded(), members=8).pairs
    assert_close(pairs[1][1:].mean(1), exact.mean[1:], 1e-8)
    left = exact.model_scatter - Transitions(*pairs, record).scatter(model)
    assert torch.linalg.eigvalsh(left).min() > 0  # What the state before does not tell of each error.


@pytest.mark.parametrize(
    ("filter", "settings", "tolerance"),
    [
        (SymmetricFilter(3), Settings(1.0, lag=1), 1e-8),
        (ETKF(3), Settings(1.0, lag=1), 1e-8),
        (EnKF(3, 20_000), Settings(1.0, "importance", 0), 0.05),
        (EnKF(3, 5000), Settings(1.0, "importance", 0, 20), 0.05),
    ],
)
def test_online_statistics_are_those_of_the_error_before_its_factors(filter, settings, tolerance):
    model, record, exact = seasonal_problem(steps=2, missing=0)
    first, recursion = model.model_error.dense().detach(), Recursion(model, filter, seeded(), settings)
    list(recursion.run(record.window([(0, 2)], first).rows()))
    recursion.settle()
    assert_close(recursion.averages["model_error"], (first + exact.model_scatter) / 2, tolerance)


def test_parameters_in_the_state_leave_the_seasons_to_the_variables():
    model, record, _ = seasonal_problem()
    joint, inputs = Augmented(model), record.interval_inputs(torch.tensor([3]))
    assert_close(joint.noise_covariance(inputs, 2.0)[:3, :3], model.noise_covariance(inputs, 2.0), 1e-12)


def test_the_spectral_filter_says_that_it_cannot():
    with pytest.raises(InputError, match="follows the seasons"):
        SpectralFilter().start(seasonal_problem()[0], 1, seeded())
