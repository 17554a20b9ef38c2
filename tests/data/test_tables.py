"""A table as people save it gives the same result as a clean one, or an error that says what settles it."""

import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from surrogate.data.io.reading import read
from surrogate.data.io.tables import headers
from surrogate.errors import InputError

CLEAN = "date,a,b\n2020-01-30,1.5,-2\n2020-01-31,,1200.25\n2020-02-01,3,4\n"
VALUES = [[1.5, -2], [np.nan, 1200.25], [3, 4]]
DAYS = np.arange("2020-01-30", "2020-02-02", dtype="M8[D]")


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without mark": CLEAN.encode("utf-16-be"),
    "code page": ("Mesures à 5 °C\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "continental": "date;a;b\n30.01.2020;1,5;-2\n31.01.2020;;1.200,25\n01.02.2020;3;4\n",
    "american": 'date,a,b\n1/30/2020,1.5,-2\n1/31/2020,NA,"1,200.25"\n2/1/2020,3,4\n',
    "titles": "My station, 2020\n\n# remark\n" + CLEAN + "\nSource: us\n",
    "padded title": "Report,,\n2024-05-06,,\n,,\n" + CLEAN + ",,\nTotal,4.5,1202.25\n",
    "three-word title": "My fine data\ndate a b\n2020-01-30 1.5 -2\n2020-01-31 NaN 1200.25\n2020-02-01 3 4\n",
    "units": CLEAN.replace("b\n", "b\n,m/s,hPa\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "trailing commas below the names": CLEAN.replace("\n", ",\n").replace("b,", "b"),
    "spaces": CLEAN.replace(",", " , "),
    "commented header": "# made by us\n# " + CLEAN,
    "header twice": CLEAN.replace("2020-02-01", "date,a,b\n2020-02-01"),
    "pandas index": ",date,a,b\n7,2020-01-30,1.5,-2\n3,2020-01-31,,1200.25\n5,2020-02-01,3,4\n",
    "r row names": '"date" "a" "b"\n"1" 2020-01-30 1.5 -2\n"2" 2020-01-31 NA 1200.25\n"3" 2020-02-01 3 4\n',
    "text column": "id,date,a,b\nS1,2020-01-30,1.5,-2\nS1,2020-01-31,,1200.25\nS1,2020-02-01,3,4\n",
    "sunrise": "date,rise,a,b\n2020-01-30,7:31,1.5,-2\n2020-01-31,7:29,,1200.25\n2020-02-01,7:28,3,4\n",
    "unsorted": "date,a,b\n2020-02-01,3,4\n2020-01-30,1.5,-2\n2020-01-31,,1200.25\n",
    "parts": "Day,Month,YEAR,a,b\n30,Jan,2020,1.5,-2\n31,Jan,2020,,1200.25\n1,Feb,2020,3,4\n",
    "day of year": "year,doy,a,b\n2020,30,1.5,-2\n2020,31,,1200.25\n2020,32,3,4\n",
    "packed": "date,a,b\n20200130,1.5,-2\n20200131,,1200.25\n20200201,3,4\n",
    "month names": 'date,a,b\n"Jan 30, 2020",1.5,-2\n31-Jan-20,,1200.25\n1 February 2020,3,4\n',
    "fortran": "date a b\n2020-01-30 0.15D+01 −2\n2020-01-31 nan 1.20025E3\n2020-02-01 3. +4\n",
    "fixed width": "date         a       b\n---------- --- -------\n2020-01-30 1.5      -2\n"
    "2020-01-31     1200.25\n2020-02-01   3       4\n",
    "long": "date,variable,value,unit\n2020-01-30,a,1.5,m\n2020-01-30,b,-2,s\n2020-01-31,b,1200.25,s\n"
    "2020-02-01,A ,3,m\n2020-02-01,b,4,s\n",
}


@pytest.mark.parametrize("variant", SAME)
def test_the_same_table_saved_another_way(load, variant):
    found = load(SAME[variant])
    assert found.layout.fields == ("a", "b")
    assert_array_equal(found.values, VALUES)
    assert_array_equal(found.times, DAYS)
    assert (found.step, found.time_unit, list(found.gaps)) == (1, "day", [0, 1, 1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,a\n", "empty"),
        ("time,a\n0,1\n", "only one row"),
        ("time,a,b\n0,NA,\n1,,NA\n2,,\n", "every value is missing"),
        ("a,b\nNA,NA\nNA,NA\nNA,NA\n", "every value is missing"),
        ("time,a\n0,1\n1,inf\n", "line 3: a is infinite"),
        ("time,a,b\n0,1,2\n1,2,3\n2,4,5\n3,4", "truncated.*line 5"),
        ("time,a,b\n0,1,2\n1,2\n2,4,5\n3,4,1\n4,1,1\n", "line 3 has 2 cell"),
        ("time,a,b\n0,1\n1,2,2\n2,4,5\n3,4,1\n4,1,1\n", "line 2 has 2 cell"),
        ("time,a,b\n0,1,2,7\n1,2,2\n2,4,5\n3,4,1\n4,1,1\n", "line 2 has 4 cell"),
        ("time,a\n0,1\n1,oops\n2,3\n", "line 3: 'oops' in column a.*data.missing"),
        ("a,b\noops,1\n5,2.5\n2,3\n7,1\n", "line 2: 'oops'"),
        ("a,b\n1,1\n5,2.5\n2,3\noops,1\n", "line 5: 'oops'"),
        ("time,a\n0,1\n1,2\n1,3\n", "line 4: time 1 comes twice.*data.series"),
        ("time,a\n0,1\n,2\n2,3\n", "line 3 has values but no time"),
        ("date,a\n01/02/2020,1\n01/03/2020,2\n01/04/2020,0\n", "line 2.*01/02/2020.*data.date_order"),
        ("date,a\n2021-02-27,1\n2021-02-28,2\n2021-02-29,0\n", "line 4.*not a date"),
        ("date,a\n2021-02-27,1\nsoon,2\n2021-03-01,0\n2021-03-02,0\n", "line 3: 'soon'"),
        ("time;a\n0;1.234\n1;987\n", "line 2.*1.234.*data.decimal"),
        ('time,a\n0,987\n1,"1,234"\n', "line 3.*1,234.*data.decimal"),
        ("time,a,a\n0,1,2\n1,2,3\n", "2 columns named a"),
        ("q,a\n" + "".join(f"{i * i},{i % 3}\n" for i in range(12)), "data.time=q"),
        ("".join(f"{min(i, 18) / 10} {i % 3}\n" for i in range(20)), "line 20: time 1.8 comes twice"),
        (",q,a\n" + "".join(f"{i},{i * i},{i % 3}\n" for i in range(12)), "data.time=q"),
        ("time,a\n0,<LOD\n1,0.1\n2,0.5\n", "line 2: '<LOD'"),
        ("time,a\n0,5,1\n1,3,2\n2,4,0\n", "line 1 has 2 cell"),
        (b"\x80\x04\x95abc", "pickle"),
        (bytes(range(256)), "not a text table"),
    ],
)
def test_refusals_name_the_place_and_the_remedy(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_keys_settle_what_is_ambiguous(load):
    dates = "date,a\n01/02/2020,1\n01/03/2020,2\n01/04/2020,0\n"
    assert load(dates, date_order="dmy").time_unit == "month"
    assert load(dates, date_order="mdy").time_unit == "day"
    assert load("time;a\n0;1.234\n1;987\n", decimal="comma").values[0, 0] == 1234
    assert load("time;a\n0;1.234\n1;987\n", decimal="point").values[0, 0] == 1.234
    assert_array_equal(
        load("time,a\n0,1\n1,M\n2,0\n3,2\n", missing=["M", 0]).values.T, [[1, np.nan, np.nan, 2]]
    )
    assert load("time,a,b\n0,1,x\n1,2,3\n2,1,4\n", variables=" A").layout.fields == ("a",)
    assert load("year,a\n1,5\n2,3\n", time=False, variables=["year", "a"]).values.shape == (2, 2)
    assert load("time,поток\n0,1\n1,2\n".encode("cp1251"), encoding="cp1251").layout.fields == ("поток",)
    with pytest.raises(InputError, match="no flwo, which data.variables names. Did you mean flow"):
        load("time,flow\n0,1\n1,2\n", variables="flwo")


def test_even_spacing_tells_the_day_from_the_month(load):
    rows = "".join(f"01/{1 + i % 12:02}/{2000 + i // 12},{i % 5}\n" for i in range(30))
    assert load("date,a\n" + rows).times[1] == np.datetime64("2000-02-01")


@pytest.mark.parametrize("code", [-999, -9999, -99.9, -99.99, 9999, 1e20, 1e36, 9.96921e36, -1e34])
def test_codes_are_declared_or_refused(load, code):
    content = f"time,a\n0,1.5\n1,{code}\n2,-3\n3,12\n"
    with pytest.raises(InputError, match=r"line 3: a is .*data.missing=\["):
        load(content)
    assert_array_equal(load(content, missing=code).values.T, [[1.5, np.nan, -3, 12]])
    assert load(content, missing=False).values[1, 0] == code


def test_measurements_that_resemble_codes_pass():
    assert read(np.array([1003, 999, 1010, 999, 999, 985.0])).values[1, 0] == 999
    assert read(np.linspace(1e20, 3e20, 9)).values[0, 0] == 1e20
    wide = np.random.default_rng(0).normal(0, 2000, 100)
    wide[::10] = -999
    with pytest.raises(InputError, match="-999"):
        read(wide)


@pytest.mark.parametrize(
    ("content", "times", "values"),
    [
        ("0.0 5 1\n0.1 3 2\n0.2 4 0\n", [0, 0.1, 0.2], [[5, 1], [3, 2], [4, 0]]),
        ("My data\n0.0 5 1\n0.1 3 2\n0.2 4 0\n", [0, 0.1, 0.2], [[5, 1], [3, 2], [4, 0]]),
        ("7,5\n1,3\n4,4\n", [0, 1, 2], [[7, 5], [1, 3], [4, 4]]),
        ("0,1\n0.5,3.5\n0.25,1.5\n", [0, 1], [[0.5, 3.5], [0.25, 1.5]]),
        (",0,1\n0,5,3\n1,2,1\n", [0, 1], [[5, 3], [2, 1]]),
        ("time,1,2\n0,5,3\n2,2,1\n", [0, 2], [[5, 3], [2, 1]]),
        ("x\n1.5\n\n2\n7\n", [0, 1, 2, 3], [[1.5], [np.nan], [2], [7]]),
        ("x\n1,5\n2,25\n", [0, 1], [[1.5], [2.25]]),
        ("a,b\n5,2\n,\n3,4\n", [0, 1, 2], [[5, 2], [np.nan] * 2, [3, 4]]),
        ("T,p\n20,1\n15,2\n12,4\n", [0, 1, 2], [[20, 1], [15, 2], [12, 4]]),
        ("Time (s)  Wind speed\n0  3\n2  1\n", [0, 2], [[3], [1]]),
        ("clock,a\n23:58,1\n23:59,3\n00:00,2\n", [1438, 1439, 1440], [[1], [3], [2]]),
        ("age_ka,a\n1,5\n2,3\n3,4\n", [-3, -2, -1], [[4], [3], [5]]),
        (
            "name,2001,2002,2003,2004\nu,1,2,5,3\nv,4,0,1,2\n",
            [2001, 2002, 2003, 2004],
            [[1, 4], [2, 0], [5, 1], [3, 2]],
        ),
    ],
)
def test_time_and_header_are_told_from_data(load, content, times, values):
    found = load(content)
    assert_allclose(found.times, times)
    assert_array_equal(found.values, values)


@pytest.mark.parametrize(
    "content",
    [
        "date,time,a\n2020-03-01,23:00,1\n2020-03-02,00:00,3\n2020-03-02,01:00,2\n",
        "stamp a\n2020-03-01 23:00 1\n2020-03-01 24:00 3\n2020-03-02 01:00 2\n",
        "date,time,a\n20200301,2300,1\n20200302,0000,3\n20200302,0100,2\n",
        "#YY MM DD hh mm a\n#yr mo dy hr mn m/s\n"
        "2020 03 01 23 00 1\n2020 03 02 00 00 3\n2020 03 02 01 00 2\n",
        "time,a\n2020-03-02T00:00+01:00,1\n2020-03-02T02:00+02:00,3\n2020-03-02T01:00:00Z,2\n",
        "time,a\n2020-03-01 23:00 EST,1\n2020-03-02 01:00 EDT,3\n2020-03-02 02:00 EDT,2\n",
        "time,a\n1 Mar 2020 11:00 PM,1\n2 Mar 2020 12:00 AM,3\n2 Mar 2020 1:00 AM,2\n",
    ],
)
def test_times_of_day(load, content):
    found = load(content)
    assert_array_equal(found.times, np.arange("2020-03-01T23", "2020-03-02T02", dtype="M8[h]"))
    assert found.layout.fields == ("a",)
    assert_array_equal(found.values.T, [[1, 3, 2]])


def test_monthly_layouts(load):
    months = np.arange("1999-01", "2001-01", dtype="M8[M]")
    values = np.arange(24) % 7 + 0.5
    by_year = "Year Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec Annual\n" + "".join(
        f"{1999 + i} {' '.join(map(str, row))} 3\n" for i, row in enumerate(values.reshape(2, 12))
    )
    bare = "".join(f"{(99 + i // 12) % 100} {1 + i % 12} {value}\n" for i, value in enumerate(values))
    dotted = "".join(f"{1999 + i // 12}.{1 + i % 12:02} {value}\n" for i, value in enumerate(values))
    for found in (load(by_year), load(bare), load(dotted)):
        assert_array_equal(found.times, months)
        assert_array_equal(found.values[:, 0], values)


def test_series_columns_files_and_grids(load, tmp_path):
    found = load("run,t,a\nB,0,1\nB,1,2\nA,0,5\nA,1,4\n")
    assert (found.series_names, list(found.gaps), list(found.values[:, 0])) == (
        ("B", "A"),
        [0, 1, 0, 1],
        [1, 2, 5, 4],
    )
    (tmp_path / "p10.csv").write_text("t,b,A\n0,7,8\n1,9,6\n")
    (tmp_path / "p2.csv").write_text("t,a,b\n0,1,2\n1,3,4\n")
    found = read(str(tmp_path / "p*.csv"))
    assert found.series_names == ("p2.csv", "p10.csv")
    assert_array_equal(found.values, [[1, 2], [3, 4], [8, 7], [6, 9]])
    ring = load("t,n,e,s\n0,1,,3\n1,4,,5\n", grid="periodic").layout
    assert (ring.grid.shape, ring.grid.periodic, ring.axes) == ((3,), (True,), {"site": ["n", "e", "s"]})
    assert load("t,n,e,s\n0,1,,3\n1,4,,3\n").layout.fields == ("n", "s")


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet("data")
    for row in [["Title"], [], [None, "date", "a", "b"]]:
        sheet.append(row)
    for day, (a, b) in zip(DAYS.astype(datetime.date), VALUES, strict=True):
        sheet.append([None, day, None if np.isnan(a) else a, str(b)])
    book.save(tmp_path / "obs.xlsx")
    found = read(tmp_path / "obs.xlsx")
    assert_array_equal(found.values, VALUES)
    assert_array_equal(found.times, DAYS)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "obs.xlsx")
    with pytest.raises(InputError, match="data.sheet"):
        read(tmp_path / "obs.xlsx")
    assert_array_equal(read(tmp_path / "obs.xlsx", sheet="Data").values, VALUES)


def test_data_frames():
    frame = pd.DataFrame(VALUES, columns=["a", "b"], index=pd.DatetimeIndex(DAYS))
    for other in (
        frame,
        frame.tz_localize("Asia/Tokyo"),
        frame.to_period(),
        frame.convert_dtypes(),
        frame.reset_index(),
    ):
        assert_array_equal(read(other).values, VALUES)
        assert_array_equal(read(other).times, DAYS)
    assert read(frame["b"]).layout.fields == ("b",)
    years = read(pd.Series([3.0, 1, 2], index=[1990, 1991, 1993]))
    assert_array_equal(years.times, [1990, 1991, 1992, 1993])


def test_a_table_read_in_chunks_still_finds_a_stray_cell(load, monkeypatch):
    monkeypatch.setattr(headers, "_CHUNK_CELLS", 20)
    rows = [f"{20200101 + i},{i % 7}.5\n" for i in range(31)]
    found = load("date,a\n" + "".join(rows))
    assert found.times[-1] == np.datetime64("2020-01-31")
    assert_array_equal(found.values[:, 0], np.arange(31) % 7 + 0.5)
    rows[25] = "20200126,x\n"
    with pytest.raises(InputError, match="line 27: 'x'"):
        load("date,a\n" + "".join(rows))


@given(st.integers(0, 10**6), st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")]))
def test_any_written_table_reads_back_exactly(tmp_path_factory, seed, dialect):
    random = np.random.default_rng(seed)
    values = random.normal(size=(20, 3)) * 10.0 ** random.integers(-6, 7, 3)
    values[random.random((20, 3)) < 0.3] = np.nan
    frame = pd.DataFrame({"time": 0.25 * np.arange(20), **dict(zip("uvw", values.T, strict=True))})
    path = tmp_path_factory.mktemp("table") / "obs.txt"
    frame.sample(frac=1, random_state=seed).to_csv(
        path, sep=dialect[0], decimal=dialect[1], na_rep="NA", index=False
    )
    assert_array_equal(read(path).values, values)
