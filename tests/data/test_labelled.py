"""Arrays, with and without labels, in memory and in files."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.io
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from surrogate.data import lazy
from surrogate.data.io import pooling
from surrogate.data.io.reading import read
from surrogate.data.layout import Layout
from surrogate.data.summary import describe
from surrogate.errors import InputError

VALUES = np.random.default_rng(0).normal(size=(30, 3))


def sea():
    values = np.random.default_rng(1).normal(280, 3, size=(6, 3, 4)).round(2)
    values[:, 1, 2] = values[2, 0, 0] = np.nan
    times = np.arange("2000-01", "2000-07", dtype="M8[M]").astype("M8[ns]")
    coordinates = {"time": times, "lat": [-10.0, 0, 10], "lon": [0.0, 90, 180, 270]}
    return xr.DataArray(values, coordinates, name="sst", attrs={"units": "K"})


def test_bare_arrays():
    for source in (VALUES, VALUES.tolist(), torch.tensor(VALUES, requires_grad=True), VALUES[:, None, :]):
        assert_array_equal(read(source).values, VALUES)
    assert_array_equal(read(VALUES.T, time=-1).values, VALUES)
    assert_array_equal(read(VALUES.T, time=0).values, VALUES.T)
    assert_array_equal(read(VALUES, variables=["x2", 0]).values, VALUES[:, [2, 0]])
    assert_array_equal(read(VALUES, inputs=1).inputs, VALUES[:, [1]])
    assert_array_equal(np.isnan(read(np.ma.masked_less(VALUES, 0)).values), VALUES < 0)
    assert read(VALUES * [1, np.nan, 1]).layout.fields == ("x0", "x2")
    assert_allclose(read(VALUES, dt=0.1).times, 0.1 * np.arange(30))
    assert read(np.c_[np.arange(30) / 2, VALUES], time="x0").step == 0.5
    assert read(VALUES, grid="periodic").layout.grid.periodic == (True,)
    assert read(np.ones((5, 3, 4)), grid=["bounded", "periodic"]).layout.grid.periodic == (False, True)
    for found in (read([VALUES[:15], VALUES[15:]]), read(VALUES.reshape(2, 15, 3), series=0)):
        assert_array_equal(found.values, VALUES)
        assert list(np.flatnonzero(found.gaps == 0)) == [0, 15]


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        (np.empty((0, 3)), {}, "empty"),
        ([], {}, "empty"),
        (np.full((5, 2), np.nan), {}, "every value is missing"),
        (np.array([1, np.inf, 2]), {}, "time index 1: x0 is infinite"),
        (np.ones((1, 4)), {}, "only one row"),
        (np.ones((3, 3, 3, 3)), {}, "shape"),
        (np.float64(3), {}, "shape"),
        (np.ones((3, 500)), {}, "data.time=1"),
        (np.ones(4) * 1j, {}, "complex"),
        (np.array(["a", "b"]), {}, "not numbers"),
        ([[1, 2], [3]], {}, "different lengths"),
        ([VALUES, VALUES[:, :2]], {}, "2 variable.s. without names"),
        ([VALUES[:, :2], VALUES], {}, "2 variable.s. without names"),
        (np.broadcast_to(0.0, (10**9, 2)), {}, "too large"),
        (None, {}, "cannot be read"),
        ("https://example.invalid/obs.nc", {}, "URL"),
        ("no such file.csv", {}, "does not exist"),
        (VALUES, {"dt": -1}, "data.dt"),
        (VALUES, {"dt": "soon"}, "data.dt"),
        (VALUES, {"grid": "round"}, "data.grid"),
        (VALUES, {"grid": ["periodic", "bounded"]}, "one for each axis"),
        (VALUES, {"time": 2}, "no axis"),
        (VALUES, {"variables": "x7"}, "no x7"),
        (xr.DataArray(VALUES, dims=["a", "b"]), {}, "data.time"),
        (xr.Dataset({"sst": sea(), "index": sea().mean(["lat", "lon"])}), {}, "data.variables"),
    ],
)
def test_refusals(source, settings, message):
    with pytest.raises(InputError, match=message):
        read(source, **settings)


@pytest.mark.parametrize("name", ["sea [é]=1.nc", "classic.nc", "sea.zarr"])
def test_a_packed_map_with_time_last_comes_back_with_its_coordinates(tmp_path, name):
    dataset = sea().expand_dims(depth=[0.0]).transpose(..., "time").to_dataset()
    dataset["sst"].encoding = {
        "dtype": "int16",
        "scale_factor": 0.01,
        "add_offset": 280,
        "_FillValue": -32767,
    }
    if name.endswith("zarr"):
        dataset.to_zarr(tmp_path / name, consolidated=False)
    else:
        dataset.to_netcdf(tmp_path / name, format="NETCDF3_CLASSIC" if "classic" in name else None)
    found = read(tmp_path / name)
    assert (found.layout.grid.periodic, found.layout.size, found.time_unit) == ((False, True), 11, "month")
    layout = Layout.from_plain(found.layout.to_plain())
    xr.testing.assert_allclose(layout.label(found.values, time=found.times).drop_vars("variable"), sea())
    assert layout.attributes == {"sst": {"units": "K"}}


def test_what_dimensions_mean():
    assert read(sea().isel(lon=slice(3))).layout.grid.periodic == (False, False)
    assert read(sea().isel(lat=1)).layout.size == 4
    assert read(sea(), grid="none").layout.fields[1] == "sst[-10.0, 90.0]"
    stations = xr.DataArray(VALUES, {"time": np.arange(30), "station": [1, 2, 3]}, name="h")
    assert read(stations).layout.fields == ("h[1]", "h[2]", "h[3]")
    assert read(stations.rename(station="member")).series_names == ("1", "2", "3")
    mean = xr.DataArray(VALUES, {"time": np.arange(30), "variable": list("uvw")})
    analysis = xr.Dataset({"mean": mean, "spread": abs(mean)})
    assert read(analysis).layout.fields == ("u", "v", "w")
    assert_array_equal(read(analysis, variables=["W"], inputs="u").values, VALUES[:, 2:])
    both = xr.Dataset({"u": sea(), "v": -sea().transpose(), "co2": ("time", np.arange(6.0))})
    found = read(both, inputs="co2")
    assert_array_equal(found.values[:, :11], -found.values[:, 11:])
    assert_array_equal(found.inputs[:, 0], np.arange(6))


def test_a_file_for_each_time_is_one_series(tmp_path):
    for i in range(6):
        sea().isel(time=i).to_netcdf(tmp_path / f"{5 - i}.nc")
    assert_array_equal(read(tmp_path / "*.nc").values, read(sea()).values)


def test_named_arrays(tmp_path):
    times = 0.5 * np.arange(30)
    np.savez(tmp_path / "a.npz", t=times, y=VALUES.T, sigma=0.1)
    scipy.io.savemat(tmp_path / "a.mat", {"t": times, "y": VALUES.T, "sigma": 0.1})
    scipy.io.savemat(
        tmp_path / "b.mat", {"s": {"time": times[:, None], **dict(zip("xyz", VALUES.T, strict=True))}}
    )
    np.savez(tmp_path / "c.npz", t=times, truth=0 * VALUES, obs=VALUES)
    for name, settings in [("a.npz", {}), ("a.mat", {}), ("b.mat", {}), ("c.npz", {"variables": "obs"})]:
        found = read(tmp_path / name, **settings)
        assert_array_equal(found.values, VALUES)
        assert found.step == 0.5
    with pytest.raises(InputError, match="data.variables"):
        read(tmp_path / "c.npz")


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.nc", "classic.nc", "a.xlsx"])
def test_truncated_files(tmp_path, name):
    path = tmp_path / name
    array = xr.DataArray(VALUES, dims=["time", "station"], name="y")
    writers = {
        "a.npy": lambda: np.save(path, VALUES),
        "a.npz": lambda: np.savez(path, VALUES),
        "a.mat": lambda: scipy.io.savemat(path, {"y": VALUES}),
        "a.nc": lambda: array.to_netcdf(path),
        "classic.nc": lambda: array.to_netcdf(path, format="NETCDF3_CLASSIC"),
        "a.xlsx": lambda: array.to_pandas().to_excel(path),
    }
    writers[name]()
    assert_allclose(read(path).values, VALUES)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="truncated"):
        read(path)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]))
    np.savez(tmp_path / "a.npz", y=np.array([{}, {}]))
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / ".zarray").write_text('{"filters": [{"id": "pickle"}]}')
    for name in ("a.npy", "a.npz", "a.zarr"):
        with pytest.raises(InputError, match="pickle"):
            read(tmp_path / name)


def test_a_lazy_record_equals_the_loaded_one(tmp_path, monkeypatch):
    sea().fillna(-999).isel(time=[5, 0, 1, 4, 2]).to_netcdf(tmp_path / "sea.nc")
    loaded = read(tmp_path / "sea.nc", missing=-999).values
    monkeypatch.setattr(pooling, "LAZY_BYTES", 0)
    values = pickle.loads(pickle.dumps(read(tmp_path / "sea.nc", missing=-999).values))
    assert not isinstance(values, np.ndarray) and values.shape == (6, 11)
    assert np.isnan(values[3]).all()
    for key in (slice(None), slice(2, 5), slice(4, 4), -1, [4, 0], (slice(1, 3), 2)):
        assert_array_equal(values[key], loaded[key])


def test_a_long_record_is_never_loaded_whole(tmp_path, monkeypatch):
    values = np.random.default_rng(0).normal(size=(2000, 500))
    xr.DataArray(values, dims=["time", "x"], name="u").to_netcdf(tmp_path / "long.nc")
    monkeypatch.setattr(pooling, "LAZY_BYTES", 10**6)
    monkeypatch.setattr(lazy, "_BLOCK_VALUES", 20_000)
    tracemalloc.start()
    found = read(tmp_path / "long.nc")
    describe(found)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 3
    assert_array_equal(found.values[700:900], values[700:900])


@pytest.mark.parametrize(
    ("name", "shape", "unit", "first", "missing"),
    [
        ("nile.csv", (100, 1), "year", "1871", 0),
        ("XRO_indices_oras5.nc", (552, 10), "month", "1979-01-01", 0),
        ("wind.data", (6574, 12), "day", "1961-01-01", 31),
        ("hudson-bay-lynx-hare.csv", (21, 2), "year", "1900", 0),
        ("santafe_laser.npy", (10093, 1), "", "0", 0),
        ("ostia_monthly.nc", (54, 5721), "month", "2006-04-16", 0),
    ],
)
def test_real_files(real_data, name, shape, unit, first, missing):
    found = read(real_data / name)
    assert (found.values.shape, found.time_unit, np.isnan(found.values).sum()) == (shape, unit, missing)
    assert (found.gaps[1:] == 1).all()
    assert f"Times: {shape[0]}, from {first} to" in describe(found)


PACKED = {"dtype": "int16", "scale_factor": np.float32(0.01), "add_offset": np.float32(280), "_FillValue": -1}


@pytest.mark.parametrize(
    "attrs, encoding",
    [
        ({"valid_range": [270.0, 290.0]}, {}),
        ({"valid_min": 270}, {}),
        ({"valid_range": np.int16([-1000, 1000])}, PACKED),
        ({"valid_range": np.float32([270, 290])}, PACKED),
    ],
    ids=["range", "minimum", "packed", "packed with an unpacked range"],
)
def test_values_outside_the_valid_range_are_missing(tmp_path, attrs, encoding):
    values = np.array([281.0, 250, 270, 290, 275])
    dataset = xr.Dataset(dict.fromkeys("af", ("time", values, attrs)))
    dataset.to_netcdf(tmp_path / "a.nc", encoding=dict.fromkeys("af", encoding))
    for source in (tmp_path / "a.nc", xr.load_dataset(tmp_path / "a.nc")):
        found = read(source, inputs="f")
        assert_allclose(found.values[:, 0], [281, np.nan, 270, 290, 275], rtol=1e-6)
        assert found.inputs[1, 0] == pytest.approx(275.5)
        assert "1 value(s) of a lie outside" in describe(found)
    assert_allclose(read(tmp_path / "a.nc", missing=False).values[:, 0], values, rtol=1e-6)


def test_anomalies_that_kept_the_valid_range_of_their_original_stay():
    found = read(xr.Dataset({"rain": ("time", VALUES.ravel(), {"valid_min": 0.0})}))
    assert_array_equal(found.values[:, 0], VALUES.ravel())
    assert "were kept" in describe(found)


@pytest.mark.parametrize(
    ("coordinates", "noted"),
    [
        ({"lon": [340.0, 350, 0, 10]}, False),
        ({"lat": [10.0, 0, -10]}, False),
        ({"lat": [0.0, 5, 20]}, True),
        ({"lat": [0.0, 10, 0.1]}, True),
    ],
)
def test_an_uneven_axis_is_noted(coordinates, noted):
    assert any("unevenly" in note for note in read(sea().assign_coords(coordinates)).notes) == noted
