"""What the field search does beyond a linear law with white errors."""

from dataclasses import replace

import numpy as np
import pytest
import scipy
import torch
import xarray as xr

import surrogate
from surrogate.data.io.grids import _acts_across
from surrogate.selection.families.fields import pde
from tests.selection.test_fields import fit, lorenz_ring


def ring(values):
    return xr.DataArray(values, dims=["time", "x"], name="u")


def assert_stored_and_bounded(model, rows, folder):
    model.export(folder / "step.pt2")
    x = torch.from_numpy(rows[:4])
    torch.testing.assert_close(
        torch.export.load(folder / "step.pt2").module()(x), surrogate.load(model.folder).step(x)
    )
    x = 100 * x
    for _ in range(50):
        x = model.step(x)
    assert x.abs().max() < 3 * np.abs(rows).max()


def test_a_network_on_a_stencil_learns_a_map_that_no_polynomial_follows(tmp_path):
    def law(x):
        return 1 - 1.7 * abs(x) + 0.05 * np.roll(x, 1, -1)

    random, rows = np.random.default_rng(0), [np.zeros(12)]
    for _ in range(60):
        rows.append(law(rows[-1]) + 0.005 * random.normal(size=12))
    rows = np.array(rows[10:])
    model = fit(ring(rows), out=tmp_path / "run", data={"grid": "periodic"})
    assert "bounded network" in model.candidates.candidate[0]
    assert (model.step(rows[40:]).numpy() - law(rows[40:])).std() < 0.1 * rows.std()
    assert_stored_and_bounded(model, rows, tmp_path)


def test_amplitudes_follow_a_nonlinear_family(tmp_path):
    def rate(_, s):
        return [s[1], 2 * (1 - s[0] ** 2) * s[1] - s[0]]

    random, times = np.random.default_rng(0), 0.2 * np.arange(120)
    cycle = scipy.integrate.solve_ivp(rate, (0, 24), [2, 0], t_eval=times, rtol=1e-8).y.T
    truth = cycle @ random.normal(size=(2, 12))
    data = ring(truth + 0.01 * random.normal(size=truth.shape))
    model = fit(data, out=tmp_path / "run", dynamics={"amplitudes": "library", "modes": 2, "radius": 0})
    linear = truth[95:-1] @ np.linalg.lstsq(truth[:95], truth[1:96])[0]
    assert (model.step(truth[95:-1]).numpy() - truth[96:]).std() < 0.1 * (linear - truth[96:]).std()
    assert len(model.metrics["amplitude_equations"]) == 2
    assert_stored_and_bounded(model, truth, tmp_path)


def test_a_bound_clips_the_state_that_a_network_steps():
    rows = np.random.default_rng(0).normal(size=(20, 8))
    model = fit(ring(rows), dynamics={"name": "conv", "bound": 3}, method={"iterations": 1})
    torch.testing.assert_close(model.step(10 * np.sign(rows)), model.step(1e6 * np.sign(rows)))


def test_solutions_put_a_wrong_coefficient_right(monkeypatch):
    discover = pde.discover

    def misled(*arguments):
        equation = discover(*arguments)
        equation.coefficients[:] *= 1.2
        return equation

    monkeypatch.setattr(pde, "discover", misled)
    monkeypatch.setattr(pde, "POLICY", replace(pde.POLICY, precise_coefficient=0))
    time, x = np.arange(50)[:, None], 2 * np.pi * np.arange(32) / 32
    truth = sum(np.exp(-0.005 * k**2 * time) * np.sin(k * (x - 0.1 * time) + k**2) for k in (1, 2, 3))
    data = ring(truth + 0.02 * np.random.default_rng(0).normal(size=truth.shape)).assign_coords(x=x)
    rate = fit(data, dynamics="pde", data={"grid": "periodic"}).equations["u"]
    found = {str(term): value for term, value in rate.as_coefficients_dict().items()}
    assert found == pytest.approx({"u_x": -0.1, "u_xx": 0.005}, rel=0.02)


def test_bands_widen_with_errors_that_persist():
    kicks = np.random.default_rng(0).normal(size=(110, 40))
    rows = scipy.signal.lfilter([1], np.poly([0.9, 0.7]), kicks, axis=0)[40:]
    model = fit(ring(rows), dynamics={"modes": 0, "radius": 0, "memory": False})
    coverage = model.evaluate(steps=6, members=20)["forecasts"]["pooled_coverage"]
    assert coverage == pytest.approx([0.9] * 6, abs=0.07)


def test_a_rough_ring_is_told_from_a_piece_of_one():
    random, whole = np.random.default_rng(0), lorenz_ring(40, 150)
    seen = np.where(random.random(whole.shape) < 0.7, whole + random.normal(size=whole.shape), np.nan)
    assert _acts_across(seen) and not _acts_across(seen[:, :30]) and not _acts_across(whole[:, 5:21])
    assert not _acts_across(random.normal(size=whole.shape))
