"""What NetCDF, Zarr, MATLAB, Parquet and the libraries' own objects may hold."""

import sys

import cftime
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from surrogate.data.io.reading import read
from surrogate.errors import InputError
from tests.data.common import CASES, days, like, noted

VALUES = np.random.default_rng(0).normal(size=(20, 3))
FRAME = pd.DataFrame(VALUES, days(20, freq="h", name="time"), list("abc"))


def with_times(values, **attrs):
    return read(
        xr.Dataset({"v": ("time", np.sin(np.arange(len(values))))}, {"time": ("time", values, attrs)})
    )


@pytest.fixture
def mat(tmp_path):
    def mat(content, **settings):
        scipy.io.savemat(tmp_path / "a.mat", content)
        return read(tmp_path / "a.mat", **settings)

    return mat


def test_what_netcdf4_masks_is_missing(tmp_path):
    gaps = np.arange(20) % 10 == 4
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 20)
        for name, kind in (("packed", "i2"), ("unsigned", "u2"), ("single", "f4"), ("whole", "i4")):
            variable = file.createVariable(name, kind, "time")
            variable.setncatts(
                {"scale_factor": np.float32(0.001), "add_offset": np.float32(9)} if "2" in kind else {}
            )
            variable[:] = np.ma.masked_array(20 + VALUES[:, 0], gaps)
        ice = file.createVariable("ice", "i1", "time")
        ice.set_auto_maskandscale(False)
        ice.setncatts(
            {"_Unsigned": "true", "valid_range": np.uint8([0, 250]).view("i1"), "scale_factor": 0.004}
        )
        ice[:] = np.where(gaps, 254, np.linspace(0, 250, 20)).astype("u1").view("i1")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        expected = np.ma.column_stack([variable[:] for variable in file.variables.values()])
    assert (gaps == expected.mask.T).all()
    for source in (tmp_path / "a.nc", xr.load_dataset(tmp_path / "a.nc")):
        assert_allclose(read(source).values, expected.filled(np.nan), rtol=1e-6)


@pytest.mark.parametrize("form", ["contiguous", "indexed", "padded"])
def test_stations_with_their_own_times_are_series(tmp_path, form):
    minutes, values = np.array([0.0, 60, 120, 30, 90]), np.array([1.0, 2, 3, 100, 200])
    dataset = xr.Dataset(
        {"q": ("obs", values), "time": ("obs", minutes, {"units": "minutes since 2020-01-01"})}
    )
    if form == "contiguous":
        dataset["row_size"] = ("station", [3, 2], {"sample_dimension": "obs"})
    elif form == "indexed":
        dataset["owner"] = ("obs", [0, 0, 0, 1, 1], {"instance_dimension": "station"})
        dataset = dataset.isel(obs=[0, 3, 1, 4, 2])
    else:
        padded = {name: np.r_[array, np.nan].reshape(2, 3) for name, array in dataset.items()}
        dataset = xr.Dataset(
            {name: (("station", "obs"), padded[name], dataset[name].attrs) for name in padded}
        )
    dataset.assign(id=("station", [11, 22], {"cf_role": "timeseries_id"})).to_netcdf(tmp_path / "a.nc")
    found = read(tmp_path / "a.nc")
    assert (found.series_names, found.layout.fields, found.time_unit) == (("11", "22"), ("q",), "hour")
    assert (list(found.gaps), list(found.values[:, 0])) == ([0, 1, 1, 0, 1], list(values))


def test_a_temperature_called_t_is_a_variable():
    maps = xr.Dataset(dict.fromkeys("TU", (("time", "lat", "lon"), VALUES.reshape(10, 2, 3))))
    for dataset in (maps, maps.isel(lat=0, lon=0)):
        for source in (dataset, dataset.assign_coords(time=np.arange(10))):
            assert read(source).layout.fields == ("T", "U")
    assert read(maps[["U"]].rename(time="T").assign_coords(T=np.arange(10) / 2)).step == 0.5
    assert read({"T": np.arange(20) ** 2, "t": np.arange(20) / 2}).layout.fields == ("T",)


def test_time_units():
    times = days(400, freq="6h")
    absolute = times.strftime("%Y%m%d").astype(float).values + times.hour.values / 24
    assert_array_equal(with_times(absolute, units="day as %Y%m%d.%f").times, times)
    found = with_times([20000229.5, 20000230.5], units="day as %Y%m%d.%f", calendar="360_day")
    assert found.times[1] == cftime.Datetime360Day(2000, 2, 30, 12)
    assert_array_equal(
        with_times([201912.0, 202001], units="month as %Y%m.%f").times, days(2, "2019-12", "MS")
    )
    for freq, count in (("h", 24), ("10min", 144)):
        single = (43829 + np.arange(300) / count).astype("f4")
        assert_array_equal(with_times(single, units="days since 1900-01-01").times, days(300, freq=freq))
    for units in ("years BP", "years before present", "yr before 1950"):
        found = with_times([0.0, 100, 200], units=units)
        assert (list(found.times), found.time_unit) == ([-200, -100, 0], "year")
        assert_array_equal(found.values[:, 0], np.sin([2, 1, 0]))
    assert with_times([0, 1], units="days since 1600-01-01").time_unit == "day"


def test_groups(tmp_path):
    times, v = xr.Dataset(coords={"time": days(20)}), xr.Dataset({"v": ("time", VALUES[:, 0])})
    trees = {
        ("v",): {"/": times, "/obs/raw": v},
        ("battery", "v"): {"/": times.assign(battery=v.v), "/obs": v},
        ("north/v", "south/v"): {"/": times, "/north": v, "/south": v},
    }
    for number, (fields, groups) in enumerate(trees.items()):
        tree = xr.DataTree.from_dict(groups)
        tree.to_netcdf(tmp_path / f"{number}.nc")
        tree.to_zarr(tmp_path / f"{number}.zarr", consolidated=False)
        for source in (tree, tmp_path / f"{number}.nc", tmp_path / f"{number}.zarr"):
            found = read(source)
            assert sorted(found.layout.fields) == list(fields)
            assert_array_equal(found.times, days(20))
            assert_array_equal(found.values[:, -1], VALUES[:, 0])
    assert_array_equal(read(tree["south"]).times, days(20))


def test_groups_with_other_times_are_not_paired(tmp_path):
    for name, year in (("a", "2020"), ("b", "2021")):
        group = xr.Dataset({name: ("time", VALUES[:, 0])}, {"time": days(20, year)})
        group.to_netcdf(tmp_path / "a.nc", group=name, mode="a" if name == "b" else "w")
    with pytest.raises(InputError, match="differ in their times.*data.variables"):
        read(tmp_path / "a.nc")
    for name in ("b", "b/b"):
        assert_array_equal(read(tmp_path / "a.nc", variables=name).times, days(20, "2021"))
    xr.Dataset({"c": ("time", VALUES[:5, 1])}).to_netcdf(tmp_path / "a.nc", mode="a")
    assert noted(read(tmp_path / "a.nc"), "the groups /a, /b")


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_arrays_with_and_without_labels(tmp_path, version):
    dataset = xr.Dataset({"v": (("lat", "time"), VALUES.T)}, {"time": days(20), "lat": [1.0, 2, 3]})
    packing = {"v": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 20, "_FillValue": -30000}}
    dataset.where(dataset.v < 1).to_zarr(
        tmp_path / "a.zarr", encoding=packing, consolidated=False, zarr_format=version
    )
    assert_array_equal(read(tmp_path / "a.zarr/v").times, days(20))
    assert_allclose(read(tmp_path / "a.zarr/v").values, np.where(VALUES < 1, VALUES, np.nan), atol=0.005)
    assert_allclose(
        read((tmp_path / "a.zarr/v").rename(tmp_path / "v")).values,
        np.where(VALUES < 1, VALUES, np.nan),
        atol=0.005,
    )
    group = zarr.open_group(tmp_path / "plain.zarr", mode="w", zarr_format=version)
    group["t"], group["y"] = np.arange(20) / 2, VALUES
    assert read(tmp_path / "plain.zarr").step == 0.5
    assert_array_equal(read(tmp_path / "plain.zarr").values, VALUES)


def test_a_file_for_each_time_holds_a_series_for_each_member(tmp_path):
    for i, time in enumerate(days(4)):
        xr.Dataset({"v": (("time", "member"), VALUES[[i]])}, {"time": [time]}).to_netcdf(tmp_path / f"{i}.nc")
    found = read(tmp_path / "*.nc")
    assert (found.series_names, list(found.gaps)) == (("0", "1", "2"), [0, 1, 1, 1] * 3)
    assert_array_equal(found.values[:, 0], VALUES[:4].T.ravel())


def test_pandas_types_inside_xarray():
    gappy = FRAME.where(FRAME < 1)
    for frame in (
        gappy.tz_localize("Asia/Tokyo"),
        gappy.to_period(),
        gappy.convert_dtypes(),
        gappy.round().astype("Int64"),
    ):
        found, expected = read(frame.to_xarray()), read(frame)
        assert_array_equal(found.values, frame.to_numpy(float, na_value=np.nan))
        assert_array_equal(found.times, expected.times)
        assert found.layout.timezone == expected.layout.timezone


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_polars_arrow_and_parquet(tmp_path, zone):
    frame = FRAME.where(FRAME < 1).tz_localize(zone)
    frame.to_parquet(tmp_path / "a.parquet")
    polars, model = pl.from_pandas(frame.reset_index()), read(frame)
    arrow = pd.read_parquet(tmp_path / "a.parquet", dtype_backend="pyarrow")
    for source in (
        polars,
        polars.lazy(),
        [polars],
        pa.Table.from_pandas(frame),
        arrow,
        tmp_path / "a.parquet",
    ):
        found = read(source)
        assert (found.layout.fields, found.layout.timezone) == (("a", "b", "c"), zone or "")
        assert_array_equal(found.values, model.values)
        assert_array_equal(found.times, model.times)
    assert_array_equal(like(model, polars.select("c", "b", "a")).values, model.values)
    assert_array_equal(like(read(VALUES), polars.drop("time")).values, model.values)
    (tmp_path / "a.parquet").write_bytes((tmp_path / "a.parquet").read_bytes()[:-30])
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path / "a.parquet")


def write_v73(path, arrays):
    """As MATLAB does: HDF5 after a header of 512 bytes, in column-major order."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def test_every_version_of_mat_files(tmp_path):
    arrays = {"t": np.arange(20) / 2, "y": VALUES}
    scipy.io.savemat(tmp_path / "4.mat", arrays, format="4")
    write_v73(tmp_path / "73.mat", arrays)
    write_v73(tmp_path / "struct.mat", {f"s/{name}": array for name, array in arrays.items()})
    np.savetxt(tmp_path / "ascii.mat", np.c_[arrays["t"], VALUES])
    for path in tmp_path.iterdir():
        assert read(path).step == 0.5
        assert_array_equal(read(path).values, VALUES)


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    FRAME.to_parquet(tmp_path / "parquet")
    write_v73(tmp_path / "matlab", {"y": VALUES})
    for extra, module in (("parquet", "pyarrow.parquet"), ("matlab", "pymatreader")):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=rf"pip install 'surrogate\[{extra}\]'"):
            read(tmp_path / extra)


def test_what_is_unsupported_is_called_so(load, tmp_path):
    for content, name in (
        (b"\x0e\x03\x13\x01", "a.hdf"),
        (b"ARROW1", "a.arrow"),
        (b"# Created by Octave", "a.mat"),
    ):
        with pytest.raises(InputError, match="not supported"):
            load(content, name)
    write_v73(tmp_path / "table.mat", {"table": np.arange(6), "#subsystem#/MCOS": np.ones(2)})
    with h5py.File(tmp_path / "table.mat", "r+") as file:
        file["table"].attrs["MATLAB_object_decode"] = 3
    profiles = {
        "n": ("profile", [2, 1], {"sample_dimension": "z"}),
        "v": ("z", [1, 2, 3]),
        "time": ("profile", days(2)),
    }
    for source in (tmp_path / "table.mat", xr.Dataset(profiles)):
        with pytest.raises(InputError, match="not supported"):
            read(source)


def test_structs_keep_their_times(mat):
    found = mat({"s": {"t": np.arange(20) / 2, "y": VALUES.T}, "fs": 3.0})
    assert found.step == 0.5
    assert_array_equal(found.values, VALUES)
    found, stored = (
        read(CASES / "simulink.mat"),
        scipy.io.loadmat(CASES / "simulink.mat", simplify_cells=True),
    )
    assert (found.layout.fields, found.step, found.times[0]) == (("angle", "speed"), 0.05, 5)
    assert_array_equal(found.values[:, 1], stored["speed"]["signals"]["values"])
    slow = {"time": 0.3 * np.arange(7), "signals": {"values": VALUES[:7, 1]}}
    found = mat({"fast": {"time": 0.1 * np.arange(20), "signals": {"values": VALUES[:, 0]}}, "slow": slow})
    assert_array_equal(found.values[:, 0], VALUES[:, 0])
    assert_array_equal(found.values[::3, 1], VALUES[:7, 1])
    signals = np.array([(VALUES[:, 0], "u"), (VALUES[:, 1], "v")], [("values", "O"), ("label", "O")])
    assert mat({"scope": {"time": np.arange(20), "signals": signals}}).layout.fields == ("u", "v")


def test_cells_and_struct_arrays_are_series(mat):
    found, stored = read(CASES / "cells.mat"), scipy.io.loadmat(CASES / "cells.mat", simplify_cells=True)
    assert (found.series_names, found.step) == (("1", "2", "3"), 0.05)
    assert_array_equal(found.values, np.hstack(list(stored["Y"])).T)
    trials = np.array([(np.arange(8), VALUES[:8]), (np.arange(12), VALUES[8:])], [("t", "O"), ("y", "O")])
    found = mat({"trials": trials})
    assert list(np.flatnonzero(found.gaps == 0)) == [0, 8]
    assert_array_equal(found.values, VALUES)


def test_imaginary_parts_that_are_rounding_errors():
    found = read(CASES / "complex.mat")
    assert_array_equal(found.values, scipy.io.loadmat(CASES / "complex.mat")["u"].real.T)
    assert noted(found, "its real part")
    for source in (VALUES + 1e-12j, FRAME + 1e-12j, (FRAME + 1e-12j).to_xarray()):
        assert_array_equal(read(source).values, VALUES)
    with pytest.raises(InputError, match="complex"):
        read(VALUES + 1e-3j)


X, T = np.arange(48) * 2 * np.pi / 48, np.arange(40)[:, None] / 4


def test_a_field_takes_its_grid_from_the_vector_beside_it(mat):
    u = np.sin(X - T)
    for content in ({"x": X, "t": T, "u": u.T}, {"x": X, "u": u.T}, {"s": {"x": X, "t": T, "u": u}, "nu": 1}):
        found = mat(content)
        assert (found.layout.axes, found.layout.grid.periodic) == ({"x": list(X)}, (True,))
        assert_array_equal(found.values, u)
    assert noted(found, "periodic")
    assert mat(content, grid="bounded").layout.grid.periodic == (False,)
    assert_array_equal(like(mat(content, grid="none"), {"s.x": X, "s.t": T[:, 0], "s.u": u}).values, u)
    plane = u.T[:, None] * np.linspace(1, 2, 10)[:, None]
    found = mat({"x": X, "y": np.arange(10) / 2, "t": T, "u": plane, "v": -plane})
    assert (found.layout.fields, list(found.layout.axes), found.layout.grid.periodic) == (
        ("u", "v"),
        ["x", "y"],
        (True, False),
    )
    square = {"x": X[:40], "t": T, "u": u[:, :40].T}
    with pytest.raises(InputError, match="which axis is the time"):
        mat(square)
    assert_array_equal(mat(square, time=1).values, u[:, :40])
    assert mat({"t": T, "u": u, "channel": np.arange(48) + 1}).layout.grid is None


@pytest.mark.parametrize(
    ("field", "periodic"),
    [
        (np.sin(X - T) + 0.5 * np.cos(3 * X + 2 * T), True),
        (np.sin(0.8 * X - T), False),
        (np.sin(X / 2 + np.pi / 96) * np.cos(T), False),
        (np.cos(X / 2) * np.cos(T), False),
        (np.cos(T) + 0 * X, False),
        (0 * T * X, False),
    ],
    ids=["ring", "part of a wave", "fixed ends", "free ends", "uniform", "nothing"],
)
@pytest.mark.parametrize("noise", [0, 0.15])
def test_periodicity_shows_in_the_values(field, periodic, noise):
    random = np.random.default_rng(0)
    values = np.where(random.random(field.shape) < 2 * noise, np.nan, random.normal(field, noise))
    assert read(xr.DataArray(values, dims=["time", "x"])).layout.grid.periodic == (periodic,)


def test_real_burgers(real_data):
    layout = read(real_data / "fields" / "burgers.mat").layout
    assert (layout.fields, layout.grid.shape, layout.grid.periodic) == (("usol",), (256,), (True,))
