"""The field search, as a user meets it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
import torch
import xarray as xr

import surrogate
from benchmarks.fields import FLAME, flame, law_of, spoiled
from surrogate.errors import InputError

CASES = Path(__file__).parents[1] / "data" / "cases"


def fit(data, /, **settings):
    return surrogate.fit(data, **{"quiet": True, "out": False} | settings)


def scored(model):
    """The RMSE at leads 1, 3 and 6, and that over the best baseline's. The model is stable and calibrated."""
    report = model.evaluate(steps=6)
    errors = {name: np.array(own)[[0, 2, 5]] for name, own in report["forecasts"]["pooled_rmse"].items()}
    assert report["stability"]["stable"] and report["stability"]["steps"] >= 1000
    assert 0.8 <= report["forecasts"]["pooled_coverage"][0] <= 0.97
    own = errors.pop("surrogate")
    assert "eof" in errors
    return own, own / np.min(list(errors.values()), 0)


def seasons(rows=96, seed=0):
    """Monthly maps with land: each site's own annual cycle, and smooth red noise of unit innovations."""
    random, noise = np.random.default_rng(seed), [np.zeros((8, 10))]
    for _ in range(rows):
        kick = scipy.ndimage.gaussian_filter(random.normal(size=(8, 10)), 1.2)
        noise.append(0.6 * noise[-1] + kick / kick.std())
    cycle = 8 * np.sin(2 * np.pi * np.arange(rows + 12)[:, None, None] / 12 + np.linspace(0, 2, 10))
    cycle = cycle + np.linspace(280, 300, 8)[:, None]
    cycle[:, :2, :3] = np.nan
    axes = {"time": pd.date_range("2000-01", periods=rows, freq="MS"), "lat": np.arange(8) * 10.0}
    return xr.DataArray(cycle[:rows] + noise[1:], axes | {"lon": np.arange(10.0)}, name="t"), cycle


@pytest.fixture(scope="module")
def seasonal(tmp_path_factory):
    whole, _ = seasons()
    shown = whole.where(np.random.default_rng(1).random(whole.shape) > 0.2)
    return fit(shown, out=tmp_path_factory.mktemp("fields") / "run"), whole, shown


def test_a_bump_keeps_the_law_that_its_sites_share():
    model = fit(CASES / "bump.mat", data={"grid": "periodic"})
    assert scored(model)[0][0] < 1e-5
    assert law_of(model) == {"u": pytest.approx({"u_x": -0.5, "u_xx": 0.2}, rel=1e-3)}
    wide, x = model.on_grid(96), torch.rand(48, dtype=torch.float64)
    torch.testing.assert_close(wide.step(x.repeat(2)), model.step(x).repeat(2))


@pytest.mark.parametrize("name", ["smooth_ring.nc", "annual_map.nc", "field.mat"])
def test_a_small_field_is_no_worse_than_any_baseline(name):
    model = fit(CASES / name)
    assert scored(model)[1].max() < 1.03
    assert model.metrics["parameter_count"] < 500
    size = len(model.names)
    assert model.Q.shape == (size, size) and model.step(torch.zeros(size)).shape == (size,)
    assert model.analysis["mean"][0].size == model.forecast(2, members=20)["mean"][0].size == size


@pytest.mark.slow
def test_a_flame_front_has_its_three_terms_despite_noise_and_gaps():
    clean = flame(points=128, length=50, rows=200)
    data = spoiled(clean, noise=0.2, missing=0.3, seed=0)
    model = fit(data, dynamics="pde", data={"grid": "periodic"})
    assert law_of(model) == {"u": pytest.approx(FLAME["u"], rel=0.05)}
    assert (model.terms.error < 0.05).all() and (model.terms.error > 1e-4).all()
    errors = (model.analysis["mean"] - clean["u"]).values
    assert errors.std() < 0.3 * 0.2 * clean["u"].std()
    assert 0.8 < np.mean(np.abs(errors) < 1.645 * model.analysis["spread"].values) < 0.98


def test_a_season_is_found_and_goes_on_in_forecasts(seasonal):
    model, cycle = seasonal[0], seasons()[1]
    assert "cycle of a year" in model.metrics["removed"]
    assert np.nanstd(model.forecast(12, members=20)["mean"].values[6:] - cycle[-6:]) < 1
    assert "needs dates" in model.reconstruct(seasonal[2].drop_vars("time")).attrs["notes"]
    with pytest.raises(InputError, match="needs dates"):
        model.full.reconstruct(seasonal[2].drop_vars("time"))


def test_gaps_are_filled_with_an_honest_spread_and_land_stays_empty(seasonal):
    model, whole, shown = seasonal
    hidden, found = (shown.isnull() & whole.notnull()).values, model.analysis
    errors = (found["mean"].values - whole.values)[hidden]
    assert errors.std() < 0.5 and found["mean"][:, :2, :3].isnull().all()
    assert 0.8 < np.mean(np.abs(errors) < 1.645 * found["spread"].values[hidden]) < 0.98


def test_slight_noise_is_left_out_of_the_reconstruction():
    random = np.random.default_rng(0)
    kicks = scipy.ndimage.gaussian_filter1d(random.normal(size=(60, 32)), 2, mode="wrap")
    truth = scipy.signal.lfilter([1], [1, -0.8], kicks, axis=0)
    data = xr.DataArray(truth + 0.05 * random.normal(size=truth.shape), dims=["time", "x"], name="u")
    found = (model := fit(data, dynamics={"modes": 0, "radius": 0})).analysis
    errors = found["mean"].values - truth
    assert errors.std() < 0.04 and 0.8 < np.mean(np.abs(errors) < 1.645 * found["spread"].values) < 0.97
    assert "seem noisy" not in str(model.metrics["notes"])


def test_the_report_has_an_animation_and_scores_by_area(seasonal):
    model = seasonal[0]
    scores = model.evaluate(steps=3, members=20)["forecasts"]
    assert scores["area_weighted_rmse"]["surrogate"]["t"] != scores["rmse"]["surrogate"]["t"]
    assert "data:image/gif" in (model.folder / "report.html").read_text(encoding="utf-8")


def test_a_stored_model_steps_exports_and_goes_online(seasonal, tmp_path):
    model, whole, _ = seasonal
    x = torch.from_numpy(whole.values[:8, whole[0].notnull()])
    model.export(tmp_path / "step.pt2")
    torch.testing.assert_close(
        torch.export.load(tmp_path / "step.pt2").module()(x), surrogate.load(model.folder).step(x)
    )
    online = surrogate.load(model.folder).online()
    for row in x:
        online.update(row)
    torch.testing.assert_close(online.mean, x[-1], atol=0.2, rtol=0)
    assert 1e-6 < abs(online.Q.trace() / model.Q.trace() - 1) < 0.5


@pytest.mark.parametrize("rows", [30, pytest.param(None, marks=pytest.mark.slow)])
def test_a_search_that_ran_out_of_time_resumes_to_the_same_model(tmp_path, rows):
    path = tmp_path / "ring.nc"
    xr.load_dataset(CASES / "smooth_ring.nc").isel(time=slice(rows)).to_netcdf(path)
    hurried = fit(path, out=tmp_path / "run", method={"budget": 0})
    assert not hurried.metrics["converged"] and len(hurried.candidates) == 1
    resumed, whole = (
        fit(None, out=tmp_path / "run", resume=True, method={"budget": 1000}),
        fit(path),
    )
    assert resumed.metrics["converged"] and len(resumed.candidates) == len(whole.candidates) > 1
    xr.testing.assert_allclose(resumed.analysis, whole.analysis)


def test_the_held_out_rows_have_no_say():
    data = seasons(60)[0]
    other = data.where(data.time < data.time[48], data + 50)
    assert torch.equal(fit(data).Q, fit(other).Q)


def lorenz_ring(sites, rows):
    def rate(_, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    start, times = np.random.default_rng(0).normal(size=sites), 5 + 0.05 * np.arange(rows)
    return scipy.integrate.solve_ivp(rate, (0, times[-1]), start, t_eval=times, rtol=1e-6).y.T


def test_a_lorenz_ring_gets_the_network():
    truth = lorenz_ring(16, 300)
    noise = 0.5 * np.random.default_rng(1).normal(size=truth.shape)
    model = fit(xr.DataArray(truth + noise, dims=["time", "x"], name="u"))
    assert model.candidates.family[0] == "conv"
    assert (model.analysis["mean"].values - truth).std() < 0.2


@pytest.mark.parametrize(
    "remove, printed", [("mean", "one mean"), ("site_mean", "site's mean"), ("trend", "trend")]
)
def test_what_is_removed_can_be_set_and_is_printed(remove, printed, capsys):
    model = fit(
        CASES / "smooth_ring.nc", quiet=False, dynamics={"modes": 2, "radius": 0}, data={"remove": remove}
    )
    assert printed in model.metrics["removed"] and model.candidates.candidate[0].startswith(
        "2 modes and red noise"
    )
    assert f"Removed first: {model.metrics['removed']}" in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"dynamics": "linear"}, "50,400 weights.*dynamics=modes"),
        ({"dynamics": "modes", "state.hidden": 1}, "keys of state or method"),
        ({"data.remove": "season"}, "needs dates"),
        ({"dynamics": "conv", "filter": "spectral"}, "learn nothing"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        fit(CASES / "annual_map.nc", **settings)
