import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from surrogate.cli import console
from surrogate.cli.config import configure
from surrogate.cli.forecasting import forecast
from surrogate.errors import DivergenceError, InputError
from tests.evaluation.runs import WALK, kalman_walk, make_run, random_walk, shake


def monthly(rows=60, names=("flow",)):
    index = pd.date_range("2001-01-31", periods=rows, freq="ME", name="date")
    return pd.DataFrame(random_walk(rows, len(names)), index, list(names))


def run(*overrides):
    forecast(configure("forecast", overrides), console(quiet=True))


def test_state_and_observations_have_the_exact_moments_on_continued_dates(tmp_path):
    frame = monthly()
    result = make_run(tmp_path, frame, **WALK).forecast(3, members=20_000).squeeze("variable")
    mean, variance = kalman_walk(frame["flow"].to_numpy())[:, -1]
    assert result["time"].dt.strftime("%F").values.tolist() == ["2006-01-31", "2006-02-28", "2006-03-31"]
    for prefix, noise in (("", 0), ("observed_", 4)):
        spread = np.sqrt(variance + np.arange(1, 4) + noise)
        np.testing.assert_allclose(result[f"{prefix}mean"], mean, rtol=1e-8)
        np.testing.assert_allclose(result[f"{prefix}spread"], spread, rtol=0.03)
        np.testing.assert_allclose(
            result[f"{prefix}quantiles"].sel(quantile=0.95) - mean, 1.645 * spread, rtol=0.04
        )


@pytest.mark.parametrize("newer", [slice(59, 60), slice(0, 60)])
def test_newer_observations_continue_the_runs_own(tmp_path, newer):
    frame = monthly()
    make_run(tmp_path / "run", frame[:59], **WALK)
    frame[newer].to_csv(tmp_path / "new é=1.csv")
    run(
        f"run={tmp_path / 'run'}",
        f"data.path={tmp_path / 'new é=1.csv'}",
        "steps=1",
        f"out={tmp_path / 'out'}",
    )
    result = xr.load_dataset(tmp_path / "out" / "forecast.nc")
    assert result["mean"].item() == pytest.approx(kalman_walk(frame["flow"].to_numpy())[0, -1])
    assert result.attrs["origin"] == "2005-12-31"


def test_the_table_holds_the_forecast_and_names_stay_text(tmp_path):
    names = ["=1+2", r"$\frac$, <b>"]
    make_run(tmp_path, monthly(names=names), state__hidden=1, dynamics="linear")
    run(f"run={tmp_path}", "steps=2")
    table, result = pd.read_csv(tmp_path / "forecast.csv"), xr.load_dataset(tmp_path / "forecast.nc")
    state, observed = (table[table["kind"] == kind] for kind in ("state", "observation"))
    assert state["variable"].tolist() == ["'=1+2", names[1], "hidden_1"] * 2
    assert result["observed_variable"].values.tolist() == names
    np.testing.assert_allclose(state["mean"], result["mean"].values.ravel())
    np.testing.assert_allclose(observed["q95"], result["observed_quantiles"][:, -1].values.ravel())
    assert not table.isna().any(axis=None)


def quiet_linear(path, frame, **settings):
    return make_run(
        path, frame, shake, dynamics="linear", model_error__std=1.0, obs_error__std=1e-4, **settings
    )


def test_forcings_come_from_trailing_rows_and_seasons_from_the_dates(tmp_path):
    frame = monthly(names=("flow", "rain"))
    frame.iloc[-2:, 0] = np.nan
    model = quiet_linear(tmp_path, frame, data__inputs="rain", data__season=True)
    inputs, x = model._run.folder.observations().inputs, frame.iloc[-3, :1].to_numpy(copy=True)
    for k, mean in zip((-3, -2), model.forecast(2)["mean"].values, strict=True):
        x = model.step(x, inputs[k], inputs[k + 1])
        np.testing.assert_allclose(mean, x, atol=1e-5)
    with pytest.raises(InputError, match="needs rain for 3 steps.*give 2.*steps=2"):
        model.forecast(3)


def test_seasons_go_on_as_in_a_longer_file(tmp_path):
    frame = monthly()
    model = quiet_linear(tmp_path, frame, data__season=True)
    inputs, x = model._run.folder.observations().inputs, frame.iloc[40].to_numpy(copy=True)
    for k, mean in enumerate(model.forecast(5, frame[:41])["mean"].values, 40):
        x = model.step(x, inputs[k], inputs[k + 1])
        np.testing.assert_allclose(mean, x, atol=1e-5)


def test_one_of_several_series_is_continued(tmp_path):
    values = random_walk(80)[:, 0]
    frame = pd.DataFrame({"site": ["a"] * 40 + ["b"] * 40, "time": [*range(40)] * 2, "y": values})
    model = make_run(tmp_path, frame, data__series="site", **WALK)
    assert model.forecast(1, series="a")["mean"].item() == pytest.approx(kalman_walk(values[:40])[0, -1])
    assert "continues the last, b" in model.forecast(1).attrs["notes"]
    with pytest.raises(InputError, match="series=c"):
        model.forecast(1, series="c")


def test_a_grid_keeps_its_coordinates_its_land_and_its_calendar(tmp_path):
    values = random_walk(24, 20).reshape(24, 4, 5)
    values[:, 0, 0] = np.nan
    times = [cftime.Datetime360Day(2000 + k // 12, 1 + k % 12, 16) for k in range(24)]
    coordinates = {"time": times, "lat": np.arange(4.0), "lon": 10.0 + np.arange(5)}
    make_run(tmp_path, xr.DataArray(values, coordinates, name="sst"), **WALK)
    run(f"run={tmp_path}", "steps=2", "members=20")
    mean = xr.load_dataset(tmp_path / "forecast.nc")["mean"]
    assert mean.dims == ("time", "lat", "lon") and mean["time"][1] == cftime.Datetime360Day(2002, 2, 16)
    assert mean.isnull().sum() == 2 and mean[:, 0, 0].isnull().all()
    assert mean.sel(lat=2, lon=13)[0] == pytest.approx(kalman_walk(values[:, 2, 3])[0, -1], abs=1e-3)


def test_a_forecast_that_blows_up_is_refused_and_nothing_is_written(tmp_path):
    make_run(tmp_path, random_walk(50), lambda space: space.dynamics.quadratic.fill_(0.05), dynamics="dense")
    with pytest.raises(DivergenceError, match="steps="):
        run(f"run={tmp_path}", "steps=200", "members=20")
    assert not (tmp_path / "forecast.nc").exists()


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("steps=0", "steps=0"),
        ("members=1", "members=1"),
        ("data.time=t", "data.path"),
        ("run=null", "run=DIR"),
    ],
)
def test_impossible_settings_name_their_key(tmp_path, override, words):
    make_run(tmp_path, random_walk(20), **WALK)
    with pytest.raises(InputError, match=words):
        run(*[f"run={tmp_path}"] * (override != "run=null"), override)


def test_a_new_row_continues_a_record_from_before_1678(tmp_path):
    frame = pd.DataFrame({"date": (np.datetime64("1200-01-01") + np.arange(21)).astype(str)})
    frame["flow"] = random_walk(21)
    result = make_run(tmp_path, frame[:20], **WALK).forecast(1, frame[20:])
    assert result["mean"].item() == pytest.approx(kalman_walk(frame["flow"].to_numpy())[0, -1], rel=1e-4)
