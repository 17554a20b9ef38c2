"""Zones and business days, from the file to the forecast."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import surrogate
from surrogate.data.time import axis
from tests.data.common import CASES
from tests.jobs.commands import refusal, succeed

QUICK = ("dynamics=linear", "method.refine=false", "out=run")


@pytest.mark.parametrize("keys", [["dst_local.csv", "data.timezone=Europe/Berlin"], ["dst_offset.csv"]])
def test_results_keep_the_users_zone(keys):
    succeed(f"data.path={CASES / keys[0]}", *keys[1:], *QUICK, "method.iterations=1")
    printed = succeed("run=run", "steps=2", "members=20", command="forecast")
    assert "up to 2023-11-05 10:00+01:00" in printed
    assert pd.read_csv("run/forecast.csv")["time"][0] == "2023-11-05 11:00+01:00"
    forecast, model = xr.load_dataset("run/forecast.nc"), surrogate.load("run")
    assert forecast["time"][0] == np.datetime64("2023-11-05T10")
    assert forecast["local_time"][0] == np.datetime64("2023-11-05T11")
    assert model.analysis["local_time"][-1] == np.datetime64("2023-11-05T10")
    for newer in (pd.read_csv(CASES / keys[0])[-1:], model.analysis[["mean", "spread"]].isel(time=[-2, -1])):
        xr.testing.assert_equal(model.forecast(2, newer, members=20)["time"], forecast["time"])


def test_a_forecast_skips_the_weekend():
    settings = {"dynamics": "linear", "method.iterations": 1, "method.refine": False}
    model = surrogate.fit(CASES / "business.csv", out=False, quiet=True, **settings)
    assert list(model.forecast(6, members=20)["time"].values) == list(pd.bdate_range("2023-02-27", periods=6))


def test_a_run_resumes_with_its_file_as_it_was_read_then(monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(axis, "_skips_weekends", lambda *_: False)
        succeed(f"data.path={CASES / 'business.csv'}", *QUICK, "method.iterations=1")
    succeed("out=run", "resume=true", "method.iterations=2")
    assert surrogate.load("run").analysis.sizes["time"] == 418
    pd.read_csv(CASES / "business.csv").round(1).to_csv("other.csv", index=False)
    assert "not those" in refusal("out=run", "resume=true", "method.iterations=3", "data.path=other.csv")
