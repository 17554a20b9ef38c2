"""Tables as loggers and exports write them: labelled rows, lagging sensors, local times and working days."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from surrogate.data.io.reading import read
from surrogate.data.summary import describe
from surrogate.data.time.axis import future_times
from surrogate.data.time.zones import show_local
from surrogate.errors import InputError
from tests.data.common import CASES, days, like, noted

NOISE = np.random.default_rng(0).normal(size=120)


@pytest.mark.parametrize("label", ["sensor", "channel", "tag", "name", "metric", "station", "Messgröße"])
def test_a_log_has_a_variable_for_each_label(label):
    log = pd.read_csv(CASES / "sensor_log.csv").rename(columns={"sensor": label})
    found = read(log)
    assert found.layout.fields == ("temperature", "pressure")
    assert_array_equal(found.values[::2, 0], log["value"][::2])
    assert_array_equal(found.values[1::2, 1], log["value"][1::2])
    assert_array_equal(like(found, log[-1:]).values, [[np.nan, 1000.236]])


def test_logs_of_like_sensors_numbered_channels_and_several_quantities():
    log = pd.DataFrame({"time": days(120), "sensor_id": ["n", "s"] * 60, "temp": NOISE})
    assert read(log).layout.fields == ("n", "s")
    assert read(log.assign(sensor_id=[7, 8] * 60)).layout.fields == ("7", "8")
    assert read(log.assign(rh=-NOISE)).layout.fields == ("temp[n]", "temp[s]", "rh[n]", "rh[s]")
    readings = np.random.default_rng(0).integers(500, 505, 120)
    assert read(log.assign(sensor_id=readings)).layout.fields == ("sensor_id", "temp")
    chosen = read(log, variables="temp")
    assert chosen.layout.fields == ("temp",) and noted(chosen, "data.long=sensor_id")


@pytest.mark.parametrize(
    ("name", "labels", "effect"),
    [
        ("flag", ["A", "P"] * 60, [0, 50] * 60),
        ("weekday", days(120).day_name(), 50 * days(120).day_of_week),
        ("observer", ["Ann", "Bo"] * 60, 0),
        ("station", ["old"] * 60 + ["new"] * 60, 0),
    ],
)
def test_a_remark_on_each_row_is_no_label(name, labels, effect):
    found = read(pd.DataFrame({"time": days(120), name: labels, "value": NOISE + effect}))
    assert_array_equal(found.values[:, 0], NOISE + effect)


def test_sensors_that_lag_each_other_share_a_row():
    table = pd.read_csv(CASES / "async.csv")
    expected = np.c_[table["a"].dropna(), table["b"].dropna()]
    dated = table.assign(t=pd.Timestamp("2020") + pd.to_timedelta(table["t"], "s"))
    long = table.melt("t").dropna()
    for source in (CASES / "async.csv", dated, long):
        found = read(source)
        assert (found.step, list(found.gaps)) == (1, [0] + [1] * 249) and noted(found, "simultaneous")
        assert_allclose(found.values, expected)
    assert_allclose(like(read(dated), dated[-2:]).values, expected[-1:])
    assert_allclose(read(table, inputs="b").inputs, expected[:, 1:])
    assert not noted(read(table, dt=0.003), "simultaneous")


def test_sensors_that_are_merely_irregular_keep_their_times():
    times = np.random.default_rng(0).exponential(size=(3, 200)).cumsum(1)
    found = read({name: pd.Series(np.sin(t), t) for name, t in zip("abc", times, strict=True)})
    assert_array_equal(found.times[~np.isnan(found.values).all(1)], np.sort(times.ravel()))


def test_daylight_saving_is_named_and_the_zone_settles_it():
    with pytest.raises(InputError, match="2023-10-29 02:00 comes twice.*daylight saving.*data.timezone"):
        read(CASES / "dst_local.csv")
    local, offset = read(CASES / "dst_local.csv", timezone="Europe/Berlin"), read(CASES / "dst_offset.csv")
    assert_array_equal(local.times, days(300, "2023-10-23 22:00", "h"))
    assert_array_equal(local.times, offset.times)
    assert_array_equal(local.values, offset.values)
    assert (local.layout.timezone, offset.layout.timezone) == ("Europe/Berlin", "UTC+01:00")
    assert "from 2023-10-24 00:00+02:00 to 2023-11-05 10:00+01:00" in describe(local)
    assert show_local(future_times(offset, -1, 1), offset.layout.timezone) == ["2023-11-05 11:00+01:00"]
    assert noted(like(offset, pd.read_csv(CASES / "dst_local.csv")[-3:]), "taken as UTC")


@pytest.mark.parametrize("freq", ["h", "20min"])
@pytest.mark.parametrize("form", ["wide", "newest first", "long", "named", "xarray"])
def test_the_repeated_hour_in_any_table(form, freq):
    times = days(12, "2023-11-04 23:40", freq, tz="America/New_York", name="time")
    wide = pd.DataFrame({"a": NOISE[:12], "b": NOISE[12:24]}, times.tz_localize(None))
    source = {
        "wide": lambda: wide,
        "newest first": lambda: wide[::-1],
        "long": lambda: wide.stack().rename_axis(["time", "sensor"]).reset_index(name="value"),
        "named": lambda: wide.set_axis(times.strftime("%Y-%m-%d %H:%M %Z")),
        "xarray": lambda: xr.Dataset(
            {name: ("time", wide[name].values) for name in wide}, {"time": wide.index}
        ),
    }[form]()
    found = read(source, timezone="America/New_York")
    assert_array_equal(found.times, times.tz_convert(None))
    assert_array_equal(found.values, wide)


def test_zones_that_do_not_fit():
    spring = pd.Series(NOISE[:6], days(6, "2023-03-26", "h"))
    with pytest.raises(InputError, match="row 2: daylight saving skips 2023-03-26 02:00"):
        read(spring, timezone="Europe/Berlin")
    assert read(spring, timezone="UTC+01:00").times[0] == np.datetime64("2023-03-25T23")
    with pytest.raises(InputError, match="Europe/Berlim is unknown"):
        read(spring, timezone="Europe/Berlim")
    with pytest.raises(InputError, match="needs dates"):
        read(NOISE, timezone="UTC")
    midnights = days(9, "2023-03-22", tz="Europe/Berlin")
    daily = read(pd.Series(NOISE[:9], midnights.tz_convert("UTC")), timezone="Europe/Berlin")
    assert_array_equal(daily.times, midnights.tz_localize(None))


def test_business_days_go_on_as_business_days():
    found, table = read(CASES / "business.csv"), pd.read_csv(CASES / "business.csv")
    assert (found.step, found.time_unit, list(found.gaps)) == (1, "business day", [0] + [1] * 299)
    assert_array_equal(future_times(found, -1, 7), pd.bdate_range("2023-02-27", periods=7))
    holidays = read(table.drop([4, 5, 20]))
    assert_array_equal(holidays.times, found.times)
    assert list(np.flatnonzero(np.isnan(holidays.values))) == [4, 5, 20]
    assert list(like(found, table[4:6]).gaps) == [0, 1]
    with pytest.raises(InputError, match="2023-02-25 is on a weekend"):
        like(found, pd.DataFrame({"date": ["2023-02-25"], "price": [1.0]}))
    every_day, weekly = read(table, dt="1day", season=7), read(table, season=7)
    assert len(every_day) == len(like(every_day, table)) == 418
    assert_allclose(weekly.inputs, every_day.inputs[np.isfinite(every_day.values[:, 0])])
    assert read(table[::5]).time_unit == "day"


def test_names_in_a_line_of_prose(load):
    found = read(CASES / "prose_header.txt", missing=9999)
    assert (found.layout.fields, found.step, found.time_unit) == (("level", "flow"), 1, "day")
    assert (found.times[0], *found.values[0]) == (np.datetime64("2021-03-01"), 12.6123, 39.2333)
    rows = "2021-03-01,1.5,7,ok\n2021-03-02,2.5,6,ok\n2021-03-03,0.5,9,iced\n"
    for header in ("date,level,flow\n", "# date, level, flow. In metres\n"):
        found = load(header + rows)
        assert (found.layout.fields, list(found.values[0])) == (("level", "flow"), [1.5, 7])


@pytest.mark.parametrize(
    "names", ["Date,a,Date,b", "Date,a,Date.1,b", "date_a,a,date_b,b", "time1,a,time2,b"]
)
def test_a_column_of_dates_for_each_variable(load, names):
    table = pd.read_csv(CASES / "paired_dates.csv", parse_dates=[0, 2])
    a, b = (table.iloc[:, i : i + 2].dropna().set_axis(["date", i], axis=1).set_index("date") for i in (0, 2))
    expected = a.join(b, how="outer").asfreq("7D")
    found = load((CASES / "paired_dates.csv").read_text().replace("Date,a,Date,b", names))
    assert found.layout.fields == ("a", "b")
    assert_array_equal(found.times, expected.index)
    assert_allclose(found.values, expected)


def test_other_columns_of_dates_are_not_paired(load):
    found = load("date,a,updated,b\n2020-01-01,1,2021-05-01,4\n2020-01-02,3,2021-05-09,2\n")
    assert found.values.tolist() == [[1, 4], [3, 2]]
    assert_array_equal(load("t,a,t,b\n0,5,1,7\n1,3,2,6\n").values, [[5, np.nan], [3, 7], [np.nan, 6]])


@pytest.mark.parametrize("header", ["Time (years BP),a\n", "time,a\n(ka BP),(m)\n", "year_BP,a\n"])
def test_years_before_present_run_forwards(load, header):
    found = load(header + "100,1\n200,5\n300,2\n")
    assert (list(found.times), list(found.values[:, 0])) == ([-300, -200, -100], [2, 5, 1])
