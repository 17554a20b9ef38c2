"""The parts of the field search, against dense algebra and closed forms."""

import numpy as np
import pytest
import torch

from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.spectral import SpectralFilter, SpectralSmoother
from surrogate.data.geography import cell_areas
from surrogate.data.layout import Layout
from surrogate.dynamics.base import Frame
from surrogate.dynamics.fields.laws import LinearLaw
from surrogate.dynamics.fields.pde import PDE
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.scaling import Scaling
from surrogate.selection.families.fields.regression import stabilize
from surrogate.statespace.covariances.base import Diagonal
from surrogate.statespace.covariances.spectral import Spectral
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading
from surrogate.statespace.record import Record
from surrogate.statespace.spectra import Waves


@pytest.mark.parametrize("shape", [(6, 7), (7, 6)])
def test_kriging_is_the_conditional_mean(shape):
    random, waves = np.random.default_rng(0), Waves((False, True))
    basis = waves.analyse(np.eye(42).reshape(42, *shape)).reshape(42, 42)
    np.testing.assert_allclose(basis @ basis.T, np.eye(42), atol=1e-12)
    spectrum, values, seen = random.random(shape) + 0.05, random.normal(size=42), random.random(42) > 0.4
    covariance = basis * spectrum.ravel() @ basis.T
    exact = covariance[:, seen] @ np.linalg.solve(covariance[np.ix_(seen, seen)], values[seen])
    found = waves.complete(values.reshape(shape), seen.reshape(shape), spectrum, tolerance=1e-10)
    np.testing.assert_allclose(found.ravel(), exact, atol=1e-8)


@pytest.mark.parametrize("missing, tolerance", [(0.0, 0.1), (0.3, 0.3)])
def test_the_smoother_is_near_the_exact_posterior(missing, tolerance):
    size, rows, grid, ones = 24, 30, Grid((24,), (True,)), torch.ones(24, dtype=torch.float64)
    law, error = LinearLaw(grid, 1, radius=1), Spectral(ones, grid)
    law.stencil.data[:, 0, 0] = ones.new_tensor([0.5, 0.4, 0.0])
    error.assign(1 / (1 + ((np.arange(size)[None] + 1) // 2 / 3) ** 4), np.full(size, 0.3))
    model = StateSpaceModel(
        law, Leading(size, size), error, Diagonal(0.2 * ones), 0 * ones, Diagonal(ones), grid
    )
    model.requires_grad_(False)
    step, q = law(torch.eye(size).double()).T.numpy(), error.dense().numpy()
    powers = [np.linalg.matrix_power(step, k) for k in range(rows)]
    spread = np.block([[powers[i - j] * (i >= j) for j in range(rows)] for i in range(rows)])
    prior = spread @ np.kron(np.diag([1 / 0.3] + [1] * (rows - 1)), q) @ spread.T
    random = np.random.default_rng(0)
    values = random.multivariate_normal(
        np.zeros(len(prior)), prior + 0.2 * np.eye(len(prior)), method="cholesky"
    )
    seen = random.random(len(values)) >= missing
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + 0.2 * np.eye(seen.sum()), prior[seen]).T
    mean, variance = gain @ values[seen], np.diag(prior - gain @ prior[seen])

    record = Record.regular(np.where(seen, values, np.nan).reshape(rows, size))
    found = EStep(record, SpectralFilter(200), SpectralSmoother()).run(
        model, torch.Generator().manual_seed(0)
    )
    smoothed, filtered = (
        (part.numpy().ravel() - mean) / np.sqrt(variance) for part in (found.mean, found.filter_mean)
    )
    assert smoothed.std() < tolerance < filtered.std()
    assert found.variance.mean().item() == pytest.approx(variance.mean(), rel=tolerance / 2)


@pytest.mark.parametrize("periodic", [True, False])
def test_a_stiff_wave_decays_as_it_should(periodic):
    law = {"terms": [[0, [[0, 4]]], [0, [[0, 2]]]], "axes": {"x": 1.0}}
    pde = PDE(Frame(Scaling.identity(16), Grid((16,), (periodic,))), law=law).requires_grad_(False)
    pde.coefficients.copy_(torch.tensor([-50.0, 2.0]))
    k = np.pi / 8 if periodic else np.pi / 16
    wave, gaps = torch.cos(k * (torch.arange(16).double() + 0.5)), torch.tensor([[1.0], [0.3]]).double()
    torch.testing.assert_close(
        pde(wave.expand(2, -1), gap=gaps), wave * (-(50 * k**4 + 2 * k**2) * gaps).exp()
    )
    torch.testing.assert_close(pde.rate(wave), -(50 * k**4 + 2 * k**2) * wave)


@pytest.mark.parametrize("decay", [None, 0.0, 0.8])
def test_a_growing_law_is_damped_until_it_holds(decay):
    law = LinearLaw(Grid((20,), (True,)), 1, radius=1, decay=decay).requires_grad_(False)
    law.stencil.fill_(0.45)
    assert stabilize(law, 1000) and not stabilize(law, 1000)
    radius = torch.linalg.eigvals(law.propagate(torch.eye(20 + law.hidden).double())).abs().max()
    assert 0.8 < radius < 1.003


def test_cells_have_their_areas_on_the_sphere():
    grid, latitudes = Grid((3, 2), (False, True)), [60.0, 0.0, -60.0]
    areas = cell_areas(Layout(("t",), grid, {"lat": latitudes, "lon": [0.0, 180.0]}))
    np.testing.assert_allclose(areas, np.repeat([0.75, 1.5, 0.75], 2))
    assert cell_areas(Layout(("t",), grid, {"y": latitudes, "x": [0.0, 1.0]})) is None
