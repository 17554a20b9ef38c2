"""The LETKF and its smoother, against the ETKF and against exact Gaussian posteriors."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.ensemble import ETKF
from surrogate.assimilation.filters.letkf import LETKF, inverse_root
from surrogate.assimilation.filters.symmetric import SymmetricFilter
from surrogate.assimilation.localization.patches import LocalMatrix, Patches
from surrogate.assimilation.smoothers.rts import EnKS, EnRTS
from surrogate.dynamics.base import Frame
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.monomials import Linear
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError
from surrogate.learning.newton.quadratic import Sensitivities
from surrogate.statespace.covariances.base import Diagonal, Full
from surrogate.statespace.covariances.stationary import Stationary
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading, Matrix
from surrogate.statespace.record import Record
from surrogate.statespace.taper import distances, gaspari_cohn
from tests.linear_gaussian import exact_posterior, seeded

RING = Grid((48,), (True,))
COAST = Grid((5, 7), (False, True), np.arange(35).reshape(5, 7) % 9 != 4)
QUICK = settings(max_examples=25, deadline=None, derandomize=True)


@torch.no_grad()
def local_problem(grid, fields=1, hidden=0, steps=30, q=0.1, observe=None):
    """Each variable leans on its own and the next sites; a third of the values are missing."""
    generator, size = seeded(), fields * grid.sites
    ones, observed = torch.ones(size, dtype=torch.float64), size - hidden * grid.sites
    links = (distances(grid) <= 1).repeat(fields, fields) * torch.rand(
        size, size, generator=generator
    ).double()
    dynamics = Linear(Frame(Scaling.identity(size))).requires_grad_(False)
    dynamics.linear.data = 0.9 * links / links.sum(1, keepdim=True) - ones.diag()
    errors = Diagonal(q * ones, 0 * ones.long()), Diagonal(0.3 * ones[:observed], 0 * ones[:observed].long())
    model = StateSpaceModel(
        dynamics, observe or Leading(observed, size), *errors, 0 * ones, Diagonal(ones), grid
    )
    states = [model.initial_error.sample((1, size), generator)]
    for _ in range(steps - 1):
        states.append(model.sample_step(states[-1], generator))
    values = model.observe(torch.cat(states)) + model.obs_error.sample((steps, observed), generator)
    values[torch.rand(values.shape, generator=generator) < 1 / 3] = torch.nan
    return model, Record.regular(values.numpy())


@QUICK
@given(st.integers(2, 30), st.floats(-6, 3), st.integers(0, 99))
def test_inverse_root_is_that_of_the_eigenvalues(size, magnitude, seed):
    rows = 10**magnitude * torch.randn(2, size, 4, generator=seeded(seed), dtype=torch.float64)
    values, vectors = torch.linalg.eigh(matrix := torch.eye(size) + rows @ rows.mT)
    exact = vectors * values.rsqrt()[:, None] @ vectors.mT
    torch.testing.assert_close(inverse_root(matrix), exact, atol=1e-7, rtol=0)


def test_taper_has_its_published_values():
    found = gaspari_cohn(torch.tensor([0, 1.5, 3, 4.5, 6, 9], dtype=torch.float64), 3)
    assert found.tolist() == pytest.approx([1, 263 / 384, 5 / 24, 19 / 1152, 0, 0])


@QUICK
@given(
    st.lists(st.tuples(st.integers(2, 11), st.booleans()), min_size=1, max_size=2),
    st.integers(1, 5),
    st.floats(0.4, 9),
)
def test_windows_are_tapered_by_the_distance_from_their_patch(axes, side, radius):
    shape, periodic = zip(*axes, strict=True)
    grid = Grid(shape, periodic, np.arange(np.prod(shape)).reshape(shape) % 5 != 1)
    like = torch.zeros(0, dtype=torch.float64)
    cover = Patches(grid, side, radius).cover(np.arange(2 * grid.sites) % grid.sites, like)
    matrix = LocalMatrix(cover.taper.expand(1, -1, cover.core.shape[1], -1), cover, cover)
    identity = torch.eye(2 * grid.sites, dtype=torch.float64)[None]
    dense = matrix.lift(identity)[0]
    torch.testing.assert_close(matrix.project(identity)[0], dense.T)
    pointwise = gaspari_cohn(distances(grid), radius).repeat(2, 2)
    pointwise[pointwise < 0.01] = 0
    assert (dense >= pointwise - 1e-12).all() and dense.max() <= 1
    if side == 1:
        torch.testing.assert_close(dense, pointwise)


@pytest.mark.parametrize(("members", "q"), [(9, 0.0), (70, 0.1)])
@pytest.mark.parametrize(("grid", "fields", "hidden"), [(RING, 1, 0), (COAST, 2, 1)])
@torch.no_grad()
def test_equals_the_etkf_when_nothing_is_tapered(grid, fields, hidden, members, q):
    model, record = local_problem(grid, fields, hidden, steps=6, q=q)
    rows, etkf = record.window([(0, 6)], model.initial_mean).rows(), ETKF(model.size, members, 1.02)
    letkf = LETKF(model.size, grid, members, np.inf, 3, inflation=1.02, rotate=False)
    start = etkf.start(model, 1, seeded())
    for ours, theirs in zip(*(f.run(model, rows, start, seeded()) for f in (letkf, etkf)), strict=True):
        torch.testing.assert_close(ours.ensemble, theirs.ensemble, atol=1e-8, rtol=0)
        torch.testing.assert_close(ours.log_likelihood, theirs.log_likelihood, atol=1e-8, rtol=0)


@pytest.mark.parametrize("smoother", [EnRTS(), EnKS(0), EnKS(2)])
def test_untapered_smoother_is_the_kalman_smoother(smoother):
    model, record = local_problem(grid := Grid((8,), (False,)), steps=10)
    ours = EStep(record, LETKF(8, grid, 20, np.inf, 3), smoother).run(model, seeded())
    exact = EStep(record, SymmetricFilter(8), smoother).run(model, seeded())
    torch.testing.assert_close(ours.mean, exact.mean, atol=1e-8, rtol=0)


@pytest.mark.parametrize("case", ["ring", "coast", "black box", "matrix"])
@torch.no_grad()
def test_few_members_come_near_the_exact_posterior(case):
    means = Matrix((torch.eye(48) + torch.eye(48).roll(1, 1)).double()[::2] / 2) if case == "matrix" else None
    model, record = local_problem(COAST, 2, 1, 16) if case == "coast" else local_problem(RING, steps=16)
    if means is not None:
        model.observe, model.obs_error = means, Diagonal(model.obs_error.variances()[::2])
        record = Record.regular(record.values[:, ::2])
    model.dynamics.differentiable = case != "black box"
    exact = exact_posterior(model, record)
    estep = EStep(record, LETKF(model.size, model.grid, radius=2.5, patch=2), EnRTS())
    found = estep.run(model, seeded(), members=32, spreads=True)
    assert ((found.mean - exact.mean) ** 2 / exact.variance).mean() < 0.15
    assert (found.variance / exact.variance).mean() == pytest.approx(1, abs=0.15)
    assert (found.pairs[1].var(1) / exact.variance).mean() == pytest.approx(1, abs=0.2)
    assert found.model_scatter.sum() == pytest.approx(exact.model_scatter.trace().item(), rel=0.015)
    assert found.obs_scatter.sum() == pytest.approx(exact.obs_scatter.trace().item(), rel=0.03)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood.item(), rel=0.04)


def test_newton_step_on_q_and_r_is_that_of_the_kalman_filter():
    """From half the true Q and twice the true R, where a wrong G or N would show at once."""
    model, record = local_problem(RING, steps=120)
    model.model_error.log_variance.data -= 0.7
    model.obs_error.log_variance.data += 0.7
    steps = []
    for filter in (LETKF(48, RING), SymmetricFilter(48)):
        estep = EStep(record, filter, EnRTS())
        estep.run(model, seeded(), visit=(found := Sensitivities(model, estep)))
        score, information = found.result()
        steps.append(torch.linalg.solve(information, score))
    torch.testing.assert_close(*steps, atol=0.05, rtol=0.2)


def test_results_do_not_depend_on_the_batches(monkeypatch):
    model, record = local_problem(RING, steps=40)
    together = EStep(record, LETKF(48, RING, 12), EnRTS(), 4, 12).run(model, seeded())
    monkeypatch.setattr("surrogate.assimilation.estep.BATCH_BYTES", 1)
    apart = EStep(record, LETKF(48, RING, 12), EnRTS(), 4, 12).run(model, seeded())
    torch.testing.assert_close(apart.mean, together.mean)
    torch.testing.assert_close(apart.model_scatter, together.model_scatter)


@torch.no_grad()
def test_smooth_errors_draw_their_own_matrix():
    error = Stationary(torch.tensor([1.0, 4.0]).double().repeat_interleave(COAST.sites), COAST)
    matrix, draws = error.dense(), error.sample((1500, 2 * COAST.sites), seeded())
    torch.testing.assert_close(matrix.diagonal(), error.variances())
    assert (draws.T @ draws / 1500 - matrix).norm() < 0.2 * matrix.norm()
    pulls = draws[:3]
    assert (error.entries() * error.scatter(pulls)).sum() == pytest.approx((pulls @ matrix * pulls).sum())
    levels = torch.tensor([[0.1, 2.0, 0.5], [1.0, 0.3, 3.0]]).double()
    for _ in range(20):
        error.maximize(7 * levels @ error.shapes, 7)
    torch.testing.assert_close(error.log_variance.exp(), levels, rtol=0.02, atol=0)


def test_what_cannot_be_localized_is_refused():
    with pytest.raises(InputError, match=r"data\.grid"):
        LETKF(5, None)
    with pytest.raises(InputError, match="parameters in the state"):
        LETKF(49, RING)
    model, record = local_problem(RING, steps=3)
    model.obs_error = Full(model.obs_error.dense().detach())
    with pytest.raises(InputError, match=r"obs_error\.structure"):
        EStep(record, LETKF(48, RING), EnRTS()).run(model, seeded())
