"""Labels, coordinates and units decide what goes with what, in pooled and in newer data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from surrogate.data.io.reading import read
from surrogate.data.layout import Layout
from surrogate.data.units import same_units
from surrogate.errors import InputError
from tests.data.common import days, like, noted

VALUES = np.random.default_rng(0).normal(size=(9, 3, 4))


def assert_matched(old, new):
    """The same data in another order give the same values, pooled or given to a stored model."""
    model = read(old)
    model = replace(model, layout=Layout.from_plain(model.layout.to_plain()))
    assert_array_equal(like(model, new).values, model.values)
    assert_array_equal(like(model, read(new)).values, model.values)
    assert_array_equal(read([old, new]).values[len(model) :], model.values)


def assert_refused(old, new, message, **settings):
    with pytest.raises(InputError, match=message):
        like(read(old, **settings), new)
    with pytest.raises(InputError, match=message):
        read([old, new], **settings)


@pytest.mark.parametrize("lon", [np.arange(360.0), np.arange(360), np.arange(0, 360, 0.9)])
def test_longitudes_match_modulo_360(lon):
    old = xr.DataArray(np.tile(lon, (5, 1)), {"time": days(5), "lon": lon}, name="v")
    assert_matched(old, old.assign_coords(lon=((lon + 180) % 360 - 180).astype("f4")).sortby("lon"))
    assert_refused(old[:, :10], old[:, 20:30], "same grid")


def test_axes_match_by_what_they_are():
    old = xr.DataArray(VALUES[..., :3], {"time": days(9), "lat": [0.0, 1, 2], "lon": [0.0, 1, 2]}, name="v")
    assert_matched(old, old.rename(lat="latitude", lon="longitude").transpose())
    assert_matched(old, old.drop_vars(["lat", "lon"]))
    line = old[:, 0].rename(lon="x")
    assert_refused(line, line.assign_coords(x=[5.0, 6, 7]), "same grid")


def test_differing_units_are_refused(tmp_path):
    old = xr.DataArray(VALUES[:, 0, 0], {"time": days(9)}, name="tas", attrs={"units": "degC"})
    kelvin = (old + 273.15).assign_attrs(units="K")
    assert_refused(old, kelvin, "tas in K, but .* in degC")
    assert_refused(old, kelvin.rename(None), "in K, but .* in degC")
    assert_matched(old, old.assign_attrs(units="degrees_Celsius"))
    assert_matched(old, old.drop_attrs())
    with pytest.raises(InputError, match="in K, but .* in degC"):
        read([old.drop_attrs(), old, kelvin])
    assert_refused(
        xr.Dataset({"a": old, "f": old}), xr.Dataset({"a": old, "f": kelvin}), "f in K", inputs="f"
    )
    for unit in ("m", "cm"):
        (tmp_path / f"{unit}.csv").write_text(f"time,level\ns,{unit}\n0,1.5\n1,2.5\n")
    assert_refused(tmp_path / "m.csv", tmp_path / "cm.csv", "level in cm")
    long = pd.DataFrame({"time": days(3), "variable": "level", "value": [1.0, 3, 2], "unit": "m"})
    assert_refused(long, long.assign(unit="ft"), "level in ft")
    with pytest.raises(InputError, match="row 2: level is in ft, but in m"):
        read(long.assign(unit=["m", "m", "ft"]))


def test_spellings_of_units():
    groups = [
        ["degC", "°C", "deg C", "degrees_Celsius", "Celsius", "degree_C", "℃"],
        ["K", "kelvin", "degK"],
        ["m/s", "m s-1", "m s**-1", "m.s^-1", "meters per second", "M/S"],
        ["kg m-2 s-1", "kg/m2/s", "kg/(m² s)"],
        ["hPa", "mbar", "millibars"],
        ["%", "percent"],
        ["1", "dimensionless"],
        *([unit] for unit in ("Pa", "m", "mm", "mm/day", "ms", "s", "MW", "mW", "1e-3", "0.1 mm", "degF")),
    ]
    spellings = [(i, unit) for i, group in enumerate(groups) for unit in group]
    assert [(a, b) for i, a in spellings for j, b in spellings if same_units(a, b) != (i == j)] == []


@pytest.mark.parametrize(
    ("dim", "coordinates"),
    [
        ("station", {"id": ([1101, 2202, 3303], {"cf_role": "timeseries_id"})}),
        ("site", {"id": (list("abc"), {"cf_role": "timeseries_id"})}),
        ("station", {"lat": ([50.1, 50.1, 52.7],), "lon": ([4.2, 6.0, 4.2],)}),
        ("site", {"lat": ([50.1, 50.1, 52.7],), "lon": ([4.2, 6.0, 4.2],)}),
    ],
)
def test_stations_match_by_their_ids_or_positions(dim, coordinates):
    coordinates = {name: (dim, *rest) for name, rest in coordinates.items()}
    old = xr.Dataset({"q": (("time", dim), VALUES[..., 0])}, {"time": days(9), **coordinates})
    assert_matched(old, old.isel({dim: [2, 0, 1]}))
    assert_array_equal(like(read(old), old.isel({dim: [2, 0]})).values, VALUES[..., 0] * [1, np.nan, 1])
    assert (read(old).layout.grid is None) == (dim == "station" or "id" in coordinates)


def test_pooled_stations_are_all_kept():
    ids = ("station", [11, 22, 33], {"cf_role": "timeseries_id"})
    every = xr.Dataset({"q": (("time", "station"), VALUES[..., 0])}, {"time": days(9), "id": ids})
    found = read([every.isel(station=[0, 1]), every.isel(station=[2, 1])])
    assert_array_equal(found.values[9:], VALUES[..., 0] * [np.nan, 1, 1])
    assert_array_equal(like(found, every).values, VALUES[..., 0])
    assert noted(like(found, every.isel(station=[1, 2])), "lacks q0")


def test_curvilinear_cells_match_by_their_positions():
    y, x = np.indices((3, 4))
    positions = {"lat": (("y", "x"), 50.1 + y + 0.3 * x), "lon": (("y", "x"), x - 1.7 - 0.2 * y)}
    old = xr.Dataset({"v": (("time", "y", "x"), VALUES)}, {"time": days(9), **positions})
    assert_matched(old, old.isel(y=slice(None, None, -1)))
    assert_matched(
        old, old.assign_coords(lon=(old.lon % 360).astype("f4")).roll(x=1, roll_coords=True).transpose()
    )
    assert_refused(old, old.assign_coords(lat=old.lat + 0.5), "same grid")


def test_a_layout_stored_without_identities_matches_by_position():
    ids = ("site", list("abc"), {"cf_role": "timeseries_id"})
    data = xr.Dataset({"q": (("time", "site"), VALUES[..., 0])}, {"time": days(9), "id": ids})
    for dim in ("site", "station"):
        numbered = data.assign_coords(id=data.id.copy(data=[5, 6, 7])) if dim == "station" else data
        numbered = numbered.rename_dims({"site": dim} if dim == "station" else {})
        assert_array_equal(like(read(numbered.drop_vars("id")), numbered).values, VALUES[..., 0])


def test_the_items_of_a_dict_pair_by_their_labels():
    a, b = pd.Series(np.arange(30.0), days(30)), pd.Series(np.arange(30.0) + 10, days(30, "2020-01-11"))
    expected = np.arange(40.0)[:, None] * np.c_[[1] * 30 + [np.nan] * 10, [np.nan] * 10 + [1] * 30]
    for form in (lambda one: one, lambda one: one.rename_axis("time").to_xarray()):
        found = read({"a": form(a), "b": form(b)})
        assert_array_equal(found.values, expected)
        assert_array_equal(found.times, days(40))
    with pytest.raises(InputError, match="side by side"):
        read({"a": a, "b": b.iloc[[0, 0, 1]]})


@pytest.mark.parametrize("names", ["u", "uv"])
def test_labelled_maps_become_vectors_again(names):
    sea = xr.DataArray(VALUES, {"time": days(9), "lat": np.float32([0.1, 0.2, 0.3]), "lon": np.arange(4.0)})
    sea = sea.where((sea.lat > 0.15) | (sea.lon > 0))
    dataset = xr.Dataset({name: sea + i for i, name in enumerate(names)})
    found = read(dataset)
    for labelled in (found.layout.label(found.values, time=found.times), dataset):
        shuffled = labelled.isel(lat=[2, 0, 1]).transpose("lon", ...)
        assert_array_equal(found.layout.unlabel(shuffled), found.values)
    with pytest.raises(InputError, match="labels"):
        found.layout.unlabel(dataset.assign_coords(lon=np.arange(4.0) + 1))
