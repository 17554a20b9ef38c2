"""Steps, gaps, inputs and seasons, and newer files in a trained model's terms."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from surrogate.data.io.reading import read
from surrogate.data.summary import describe
from surrogate.data.time.axis import future_times, seasonal_inputs
from surrogate.data.time.calendars import show_all
from surrogate.errors import InputError
from tests.data.common import like


def at(times, **settings):
    return read(pd.DataFrame({"time": times, "a": np.sin(np.arange(len(times)))}), **settings)


@given(st.integers(0, 10**6), st.sampled_from([0.05, 1, 7, 1 / 3, 1e-9, 3600]), st.floats(0, 0.6))
def test_absent_rows_of_a_regular_record_become_empty_ones(seed, step, share):
    kept = np.flatnonzero(np.random.default_rng(seed).random(200) >= share)
    found = at(step * (kept + 50))
    assert found.step == pytest.approx(step, rel=1e-9)
    assert (found.gaps[1:] == 1).all()
    assert_array_equal(np.flatnonzero(~np.isnan(found.values[:, 0])), kept - kept[0])
    assert_allclose(found.times, step * (np.arange(kept[0], kept[-1] + 1) + 50))


@given(st.integers(0, 10**6))
def test_uneven_times_keep_their_gaps(seed):
    times = np.cumsum(np.random.default_rng(seed).exponential(size=100))
    found = at(times)
    assert found.step == pytest.approx(np.median(np.diff(times)))
    assert found.gaps.max() <= 1.5
    assert_allclose(found.gaps[1:] * found.step, np.diff(found.times), rtol=1.1e-3)
    assert_array_equal(found.times[~np.isnan(found.values[:, 0])], times)


@pytest.mark.parametrize(
    ("times", "step", "unit"),
    [
        (np.round(1990 + np.arange(100) / 12, 2), 1 / 12, ""),
        (np.round(np.arange(100) / 3, 1), 1 / 3, ""),
        ((1000 + 0.01 * np.arange(500)).astype(np.float32), 0.01, ""),
        (np.arange(100) + np.random.default_rng(0).uniform(-0.005, 0.005, 100), 1, ""),
        (pd.date_range("2000", periods=30, freq="ME"), 1, "month"),
        (pd.date_range("2000", periods=30, freq="QS"), 3, "month"),
        (pd.date_range("2000", periods=30, freq="YE"), 1, "year"),
        (pd.date_range("2000", periods=30, freq="30D"), 30, "day"),
        (pd.date_range("2020-03-27", periods=30, freq="6h", tz="Europe/Paris"), 6, "hour"),
        (pd.date_range("2020-03-27", periods=30, freq="D", tz="Europe/Paris"), 1, "day"),
        (pd.to_timedelta(np.arange(30) * 100, "ms"), 0.1, "second"),
    ],
)
def test_equal_steps(times, step, unit):
    found = at(times)
    assert (found.step, found.time_unit) == (pytest.approx(step, rel=1e-9), unit)
    assert list(found.gaps) == [0] + [1] * (len(times) - 1)


def test_dt_is_the_reference_step():
    assert list(at([0, 1, 2, 3], dt=2).gaps) == [0, 0.5, 0.5, 0.5]
    assert list(at([0, 2, 4], dt=1).times) == [0, 1, 2, 3, 4]
    assert at(pd.date_range("2000", periods=4), dt="12h").times[1] == np.datetime64("2000-01-01T12")
    assert read(np.arange(5.0), dt="6h").time_unit == "hour"
    with pytest.raises(InputError, match="data.dt"):
        at([0, 1, 2, 3], dt=1e-9)


def test_an_absurd_gap_starts_a_series():
    found = at([0, 1, 2, 10**9, 10**9 + 1])
    assert list(found.gaps) == [0, 1, 1, 0, 1]
    assert "Series: 2" in describe(found) and "new series" in found.notes[0]


@pytest.mark.parametrize(
    ("units", "calendar", "values", "following"),
    [
        ("days since 2000-01-01", "360_day", [56, 57, 58], cftime.Datetime360Day(2000, 2, 30)),
        ("days since 2000-01-01", "noleap", [56, 57, 58], cftime.DatetimeNoLeap(2000, 3, 1)),
        ("days since 0001-01-01", "noleap", [0, 31, 90], cftime.DatetimeNoLeap(1, 5, 1)),
        ("months since 1960-01-01", "360", [0.5, 1.5, 2.5], cftime.Datetime360Day(1960, 4, 16, 5, 14, 33)),
        ("months since 1960-01-01", "standard", [10, 11, 12], np.datetime64("1961-02-01")),
        ("days since 2000-01-31", "standard", [0, 29, 60], np.datetime64("2000-04-30")),
        ("years", "standard", [1, 2, 3], 4),
    ],
)
def test_times_continue_in_their_calendar(units, calendar, values, following):
    times = xr.Variable("time", values, {"units": units, "calendar": calendar})
    found = read(xr.Dataset({"a": ("time", [1.0, 3, 2])}, {"time": times}))
    assert (found.gaps[1:] == 1).all()
    assert future_times(found, -1, 2)[0] == following


def test_inputs_are_interpolated_and_outlast_the_observations():
    frame = pd.DataFrame({"time": [0, 1, 3, 4, 5], "a": [1, 2, 0, None, None], "f": [0, None, 6, 2, 1]})
    found = read(frame, inputs="f")
    assert (found.layout.fields, found.input_names) == (("a",), ("f",))
    assert_array_equal(found.inputs[:, 0], [0, 2, 4, 6, 2, 1])
    with pytest.raises(InputError, match="f is -999"):
        read(frame.fillna({"f": -999}), inputs="f")


def test_the_phase_of_a_season_depends_on_the_time_alone():
    months = pd.date_range("2000", periods=40, freq="MS")
    whole, late = at(months, season=[True, 6]), at(months[17:] + pd.Timedelta(days=14), season=[True, 6])
    assert whole.input_names == ("sin(year)", "cos(year)", "sin(6)", "cos(6)")
    assert_allclose(whole.inputs[:, 0], np.sin(2 * np.pi * (np.arange(40) + 0.5) / 12), atol=1e-12)
    assert_allclose(late.inputs, whole.inputs[17:])
    ahead, _ = seasonal_inputs(future_times(whole, 9, 30), "month", [True, 6])
    assert_allclose(ahead, whole.inputs[10:])
    daily = at(pd.date_range("2001", periods=9, freq="6h"), season="1 day")
    assert_allclose(daily.inputs[:4, 1], [1, 0, -1, 0], atol=1e-9)
    with pytest.raises(InputError, match="needs dates"):
        at([0, 1, 2], season=True)
    with pytest.raises(InputError, match="no longer than the step"):
        at(pd.date_range("2000", periods=5, freq="YS"), season=True)


def test_a_newer_table_is_read_in_the_models_terms(tmp_path):
    months = pd.date_range("2000", periods=24, freq="MS")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 4)), months, list("abcf"))
    model = read(frame, inputs="f", season=True)
    (tmp_path / "new.csv").write_text("date,F,C,extra,a\n2005-03-15,9,3,7,1\n")
    one = like(model, tmp_path / "new.csv", variables=list("abc"))
    assert_array_equal(one.values, [[1, np.nan, 3]])
    assert_allclose(one.inputs[0], [9, *model.inputs[2, 1:]])
    assert (one.input_names, one.time_unit) == (model.input_names, "month")
    for source in (frame[::3], read(frame[::3], inputs="f")):
        assert_array_equal(like(model, source).times, model.times[:22])
    with pytest.raises(InputError, match="none of the variables"):
        like(model, frame.rename(columns=dict(zip("abc", "uvw", strict=True))))
    with pytest.raises(InputError, match="no f"):
        like(model, frame[["a"]])
    with pytest.raises(InputError, match="one row a month"):
        like(model, frame.set_axis(pd.date_range("2000", periods=24)))


@pytest.mark.parametrize("header", ["", "t u v\n", "when u v\n"])
def test_one_row_keeps_its_time(tmp_path, header):
    (tmp_path / "old.txt").write_text(header + "0.0 5 1\n0.5 3 2\n1.0 4 0\n")
    (tmp_path / "new.txt").write_text(header + "7.5 2 6\n")
    found = like(read(tmp_path / "old.txt"), tmp_path / "new.txt")
    assert (list(found.times), found.values.tolist()) == ([7.5], [[2, 6]])


def test_a_newer_map_takes_the_models_mask_and_order():
    values = np.random.default_rng(0).normal(size=(4, 2, 3))
    new = xr.DataArray(values, {"time": np.arange(4), "lat": [0.0, 1], "lon": [5.0, 6, 7]}, name="u")
    model = read(new.where((new.lat > 0) | (new.lon > 5)))
    found = like(model, new.isel(time=[3], lat=[1, 0]).transpose())
    assert_array_equal(found.values, values[3].reshape(1, 6)[:, 1:])
    assert_array_equal(like(model, values).values, model.values)
    with pytest.raises(InputError, match="same grid"):
        like(model, new.assign_coords(lon=[6.0, 7, 8]))
    ring = read(values[:, 0], grid="periodic")
    assert_array_equal(like(ring, read(values[:, 1])).values, values[:, 1])
    with pytest.raises(InputError, match="same grid"):
        like(ring, values[:, 1, :2])


def test_rows_that_were_merely_counted_are_one_step_of_the_model_apart():
    values = np.random.default_rng(0).normal(size=(9, 2))
    values[4] = np.nan
    found = like(read(values, dt=0.05), read(values))
    assert_array_equal(found.values, values)
    assert_allclose(found.gaps[1:], 1)


@pytest.mark.parametrize("step, last", [("h", "2020-01-01T06:00"), ("D", "2020-01-08")])
def test_one_new_row_in_a_time_zone_is_on_the_models_clock(tmp_path, step, last):
    times = pd.date_range("2020", periods=8, freq=step, tz="Europe/Paris", name="time")
    frame = pd.DataFrame({"a": np.sin(np.arange(8))}, times)
    frame[-1:].to_csv(tmp_path / "new.csv")
    model = read(frame)
    for source in (frame[-1:], tmp_path / "new.csv"):
        assert like(model, source).times[0] == model.times[-1] == np.datetime64(last)


def test_times_are_written_whole_and_in_one_format():
    assert show_all(np.array([1_700_000_000_123])) == ["1700000000123"]
    assert show_all(np.array([1_700_000_000.125, 0.1 + 0.2])) == ["1700000000.125", "0.3"]
    hours = np.array(["2020-01-01T23", "2020-01-02T00"], dtype="M8[us]")
    assert show_all(hours) == ["2020-01-01 23:00", "2020-01-02 00:00"]
    assert show_all(hours[1:]) == ["2020-01-02"]
