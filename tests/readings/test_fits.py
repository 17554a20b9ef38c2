"""Standard errors, angles, censoring, zeros and spikes, from the file to the forecast."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
import torch
import xarray as xr

import surrogate
from surrogate.data.angles import periods_of
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError
from tests.jobs.commands import succeed

CASES = Path(__file__).parent / "cases"
STATED = {"columns": {"level": "level_se"}}
IN_TORCH = {"dynamics": "linear", "trainer": {"compiled": False}, "method": {"iterations": 12}}


def fit(source, **settings):
    return surrogate.fit(source, quiet=True, **{"out": False} | settings)


def case(name):
    return CASES / f"{name}.csv", np.loadtxt(CASES / f"{name}_truth.txt")


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def short_way(misses, period=360):
    return (np.asarray(misses) + period / 2) % period - period / 2


def notes(model):
    return " ".join([*model._run.observations().notes, *model.metrics["notes"]])


def autoregression(rows, decay, seed=0):
    noise = np.random.default_rng(seed).normal(size=rows) * (1 - decay**2) ** 0.5
    return scipy.signal.lfilter([1], [1, -decay], noise)


def test_readings_count_by_their_own_errors_in_all_that_a_stored_run_does(tmp_path):
    path, truth = case("error_bars")
    fit(path, obs_error=STATED, out=tmp_path / "run")
    model, frame = surrogate.load(tmp_path / "run"), pd.read_csv(path)
    assert model.names == ["level"]
    assert rms(model.analysis["mean"][:, 0] - truth) <= 0.27
    assert model.R.item() == pytest.approx(np.mean(frame["level_se"][:240] ** 2))
    np.testing.assert_allclose(model.reconstruct(frame)["mean"], model.analysis["mean"], atol=1e-6)
    newer = [pd.DataFrame({"date": ["2022-12-26"], "level": 19.0, "level_se": se}) for se in (0.01, 100)]
    precise, vague = (model.forecast(1, one)["mean"].item() for one in newer)
    assert precise == pytest.approx(model.step([19.0]).item(), abs=0.05)
    assert vague == pytest.approx(model.forecast(2)["mean"][1].item(), abs=0.05)
    assert "get the typical error" in model.forecast(1, newer[0][["date", "level"]]).attrs["notes"]
    online = model.online()
    online.update({"level": 15.0, "level_se": 0.01})
    assert online.spread.item() == pytest.approx(0.01, rel=1e-3)
    assert online.update({"level": 40.0, "level_se": 1000}).item() == pytest.approx(15, abs=0.1)


@pytest.mark.parametrize("source", ["file", "frame"])
def test_a_resumed_run_keeps_the_errors_and_the_limits(tmp_path, source):
    frame = pd.read_csv(CASES / "error_bars.csv").assign(
        nitrate=pd.read_csv(CASES / "limit_most.csv")["nitrate"]
    )
    frame.to_csv(tmp_path / "data.csv", index=False)
    data, keys = (
        (tmp_path / "data.csv" if source == "file" else frame),
        {"dynamics": "linear", "obs_error": STATED},
    )
    fit(data, **keys, method={"iterations": 3}, out=tmp_path / "run")
    resumed, whole = (
        fit(None, out=tmp_path / "run", resume=True, method={"iterations": 60}),
        fit(data, **keys),
    )
    xr.testing.assert_allclose(resumed.analysis, whole.analysis, atol=0.01)
    if source == "file":
        frame.assign(level_se=1.0).to_csv(data, index=False)
        with pytest.raises(InputError, match="data"):
            fit(None, out=tmp_path / "run", resume=True, method={"iterations": 70})


def test_a_column_that_is_named_like_an_error_is_pointed_out():
    assert "'obs_error.columns={level:level_se}'" in notes(fit(CASES / "error_bars.csv", dynamics="linear"))


@pytest.mark.parametrize(("adjust", "keys"), [("floor", {}), ("scale", {}), ("floor", IN_TORCH)])
def test_a_floor_or_a_scale_on_the_stated_errors_is_learned(adjust, keys):
    random = np.random.default_rng(1)
    stated = random.choice([0.1, 0.5], 1000)
    actual = np.hypot(stated, 0.4) if adjust == "floor" else 2 * stated
    frame = pd.DataFrame(
        {"level": autoregression(1000, 0.97) + actual * random.normal(size=1000), "level_se": stated}
    )
    model = fit(frame, obs_error=STATED | {"adjust": adjust}, **keys)
    assert model.R.sqrt().item() == pytest.approx(rms(actual), rel=0.07)


def test_errors_may_be_ancillary_variables_of_a_logarithm_beside_one_whose_error_is_learned():
    random, truth = np.random.default_rng(0), np.exp(autoregression(400, 0.9))
    flow, other = truth * np.exp(0.02 * random.normal(size=400)), autoregression(400, 0.95, 1)
    arrays = {"flow": flow, "u": 0.02 * flow, "other": other + 0.3 * random.normal(size=400)}
    dataset = xr.Dataset(
        {name: ("time", values) for name, values in arrays.items()}, {"time": np.arange(400)}
    )
    dataset["flow"].attrs["ancillary_variables"] = "u"
    model = fit(dataset, data={"log": "flow"}, obs_error={"columns": {"flow": "u"}})
    assert model.R.diagonal().sqrt().tolist() == [pytest.approx(0.02), pytest.approx(0.3, rel=0.2)]
    np.testing.assert_allclose(model.reconstruct(dataset)["spread"][:, 0] / flow, 0.02, rtol=0.05)


@pytest.mark.parametrize("form", ["long", "chosen", "stations"])
def test_one_pair_of_names_stands_for_all_labels(tmp_path, form):
    values = np.column_stack([autoregression(60, 0.8, seed) for seed in (0, 1)])
    errors = np.random.default_rng(0).uniform(0.001, 0.01, (60, 2))
    arrays = {"value": (("time", "station"), values), "se": (("time", "station"), errors)}
    data = xr.Dataset(arrays, {"time": np.arange(60), "station": ["A", "B"]})
    data = data if form == "stations" else data.to_dataframe().reset_index()
    keys, first = ({"data": {"variables": "B"}}, 1) if form == "chosen" else ({}, 0)
    fit(
        data,
        dynamics="linear",
        obs_error={"columns": {"value": "se"}},
        method={"iterations": 2},
        out=tmp_path / "run",
        **keys,
    )
    model = fit(None, out=tmp_path / "run", resume=True, method={"iterations": 4})
    for analysis in (model.analysis, model.reconstruct(data)):
        np.testing.assert_allclose(analysis["spread"], errors[:, first:], rtol=0.06)


def test_a_bearing_that_a_function_gives_on_another_turn_is_the_same_bearing():
    truth = 0.2 * autoregression(60, 0.9)
    frame = pd.DataFrame({"bearing": np.degrees(truth) % 360})
    state = {"operator": lambda x: torch.rad2deg(x) - 720, "size": 1, "std": 0.2}
    model = fit(frame, dynamics="persistence", state=state, obs_error={"std": 0.5}, model_error={"std": 0.1})
    assert rms(model.analysis["mean"][:, 0] - truth) < 0.01


def test_a_wind_about_north_is_an_angle_unasked():
    path, truth = case("angle")
    model = fit(path)
    mean, forecast = model.analysis["mean"].values[:, 0], model.forecast(30)
    assert rms(short_way(mean - truth)) <= 5
    assert abs(short_way(forecast["mean"][0].item() - truth[-1])) < 10
    assert all(0 <= values.min() <= values.max() <= 360 for values in (mean, forecast["mean"].values))
    assert 20 < np.ptp(forecast["quantiles"].values[-1]) < 70
    np.testing.assert_allclose(forecast["quantiles"].sel(quantile=0.5), forecast["mean"], atol=1)
    assert model.step([1.0]).item() == pytest.approx(model.step([721.0]).item())
    scores = model.evaluate(steps=1)["forecasts"]
    assert all(by_variable["wind_direction_deg"][0] < 17 for by_variable in scores["rmse"].values())
    assert scores["pooled_coverage"][0] > 0.8
    assert np.nanmax(np.abs(np.diff(model.plot().axes[0].lines[2].get_ydata()))) < 10


def turning(rows=400):
    truth = np.cumsum(25 + 4 * np.random.default_rng(0).normal(size=rows))
    seen = short_way(truth + 6 * np.random.default_rng(1).normal(size=rows))
    seen[100:110] = np.nan
    return pd.DataFrame({"rotor": seen}), truth


def test_an_angle_that_goes_round_has_one_law_on_every_turn():
    frame, truth = turning()
    model = fit(frame, data={"angles": "rotor"})
    assert rms(short_way(model.analysis["mean"][:, 0] - truth)) < 4
    assert model.analysis["spread"].max() < 10
    assert "unstable" not in notes(model)
    forecast = model.forecast(40)
    assert np.abs(short_way(forecast["mean"][:, 0] - truth[-1] - 25 * np.arange(1, 41))).max() < 20
    assert forecast["spread"][-1].item() == pytest.approx(4 * 40**0.5, rel=0.25)
    assert np.abs(forecast["mean"]).max() <= 180
    scores = model.evaluate(steps=1)["forecasts"]
    assert scores["rmse"]["surrogate"]["rotor"][0] < 10
    assert scores["innovations"]["std"] == pytest.approx(1, abs=0.2)
    online = model.online()
    assert rms(short_way([online.update(value).item() for value in frame["rotor"][:80]] - truth[:80])) < 5


def test_where_the_filter_cannot_follow_an_angle_round_that_is_said():
    frame, keys = turning(150)[0], {"dynamics": "linear", "filter": "etkf", "method": {"iterations": 2}}
    with pytest.raises(InputError, match="rotor goes all the way round"):
        fit(frame, data={"angles": "rotor"}, **keys)
    assert "heading goes all the way round" in notes(fit(frame.rename(columns={"rotor": "heading"}), **keys))


@pytest.mark.parametrize(
    ("name", "values", "angles", "period"),
    [
        ("WindDir", [350, 355, 3, 8], None, 360),
        ("theta", [3.0, 3.1, -3.1, -3.0], None, 2 * np.pi),
        ("hour", [23, 23.5, 0.2, 1], {"hour": 24}, 24),
        ("WindDir", [350, 355, 3, 8], False, None),
        ("flow", [350, 355, 3, 8], None, None),
        ("temperature_deg", [12, 25, 3, 8], None, None),
        ("angle", [350, 420, 3, 8], None, None),
    ],
)
def test_an_angle_is_recognised_only_where_name_and_values_agree(name, values, angles, period):
    assert periods_of(surrogate.read(pd.DataFrame({name: np.array(values, float)})), angles).get(0) == period


def test_values_under_a_limit_are_filled_in_below_it():
    path, truth = case("limit_most")
    model, below = fit(path), pd.read_csv(path)["nitrate"].str.startswith("<").to_numpy()
    nitrate = model.analysis.sel(variable="nitrate")
    assert nitrate["mean"][below].mean() == pytest.approx(truth[below].mean(), rel=0.25)
    assert np.mean(np.abs(nitrate["mean"] - truth) < 1.645 * nitrate["spread"]) > 0.8
    scores = model.evaluate(steps=1)["forecasts"]["rmse"]
    assert scores["surrogate"]["nitrate"] < scores["climatology"]["nitrate"]
    online = model.online()
    assert [online.update({"oxygen": 9.0, "nitrate": "<0.12"})[1].item() for _ in range(5)][-1] < 0.08
    assert online.update([9.0, ">0.3"])[1].item() > 0.2


@pytest.mark.parametrize("keys", [{}, IN_TORCH])
def test_a_sensor_that_saturates_does_not_flatten_the_model(keys):
    truth = 50 + 10 * autoregression(600, 0.9)
    seen = truth + 2 * np.random.default_rng(1).normal(size=600)
    model = fit(pd.DataFrame({"speed": [">56" if value > 56 else str(value) for value in seen]}), **keys)
    assert model.analysis["mean"][seen > 56].mean() == pytest.approx(truth[seen > 56].mean(), abs=1.5)
    assert model.Q.sqrt().item() == pytest.approx(10 * 0.19**0.5, rel=0.15)


@pytest.mark.parametrize(
    "text",
    [
        "time,a,b\n0,<0.5,1\n1,0.7,> 2\n3,≤0.5,3\n",
        "time;a;b\n3;<=0,5;3\n0;<0,5;1\n1;0,7;≥2\n",
        "time,a,b\n0,<0.5,\n0.001,,1\n1,0.7,\n1.001,,>2\n3,<0.5,\n3.001,,3\n",
        "time,a,time,b\n0,<0.5,0,1\n1,0.7,1,>2\n3,<0.5,3,3\n",
        "time,variable,value\n0,a,<0.5\n0,b,1\n1,a,0.7\n1,b,>2\n3,a,<0.5\n3,b,3\n",
    ],
)
def test_limits_stay_with_their_values(tmp_path, text):
    (tmp_path / "data.csv").write_text(text, encoding="utf-8")
    found = surrogate.read(tmp_path / "data.csv", dt=1)
    np.testing.assert_array_equal(found.values, [[0.5, 1], [0.7, 2], [np.nan, np.nan], [0.5, 3]])
    np.testing.assert_array_equal(found.censoring, [[-1, 0], [0, 1], [0, 0], [-1, 0]])


@pytest.mark.parametrize(
    "head", ["a\n", "", "date,a\n", "Samples from the river\ndate,a\n,mg/L\n", "date a\n"]
)
def test_limits_in_the_first_and_last_rows_are_no_header_or_remark(tmp_path, head):
    cells, mark = ["<0.5", "<0.5", "0.7", "0.9", "0.8", "<0.5"], " " if head == "date a\n" else ","
    rows = [f"2020-01-0{day}{mark}" * ("date" in head) + cell for day, cell in enumerate(cells, 1)]
    (tmp_path / "data.csv").write_text(head + "\n".join(rows))
    assert surrogate.read(tmp_path / "data.csv").censoring[:, 0].tolist() == [-1, -1, 0, 0, 0, -1]


def test_names_may_look_like_limits(tmp_path):
    (tmp_path / "data.csv").write_text("<2.5,>10\n1.5,7\n0.2,3\n0.9,4\n")
    assert surrogate.read(tmp_path / "data.csv").layout.fields == ("<2.5", ">10")


def test_the_keys_work_on_the_command_line(tmp_path):
    frame = pd.read_csv(CASES / "error_bars.csv").assign(onset=(23.5 + autoregression(300, 0.8)) % 24)
    frame.assign(nitrate=pd.read_csv(CASES / "limit_most.csv")["nitrate"]).to_csv(
        tmp_path / "data.csv", index=False
    )
    keys = (
        "obs_error.columns={level:level_se}",
        "obs_error.spikes=true",
        "data.angles={onset:24}",
        "data.log=[]",
    )
    succeed(f"data.path={tmp_path / 'data.csv'}", "dynamics=linear", f"out={tmp_path / 'run'}", *keys)
    succeed(f"out={tmp_path / 'run'}", "resume=true", *keys)
    succeed(f"run={tmp_path / 'run'}", "steps=30", command="forecast")
    last = pd.read_csv(tmp_path / "run" / "forecast.csv").groupby("variable")["mean"].last()
    assert last.to_dict() == pytest.approx({"level": 15.4, "onset": 23.5, "nitrate": 0.06}, abs=0.4)


def test_counts_keep_their_zeros_and_nothing_is_negative(tmp_path):
    path, truth = case("counts")
    fit(path, data={"log": True}, out=tmp_path / "run")
    model = surrogate.load(tmp_path / "run")
    forecast = model.forecast(20)
    assert min(array.min() for array in (*forecast.data_vars.values(), model.analysis["mean"])) == 0
    assert rms(model.analysis["mean"][:, 0] - truth) < 0.5 * rms(pd.read_csv(path)["cases"] - truth)
    assert 0 < model.online().update(0.0).item() < 0.3
    assert any("log(cases + 1)" in left for left in model.metrics["equations"])


def test_the_moments_of_a_quantity_that_stops_at_zero():
    scaling = Scaling(
        *torch.tensor([[0.2], [0.8]]).double(), torch.tensor([True]), torch.tensor([1.5]).double()
    )
    law = scipy.stats.norm(0.2 + 0.8 * 0.3, 0.8 * 0.5**0.5)
    first, second = (law.expect(lambda y, n=n: (np.exp(y) - 1.5) ** n, lb=np.log(1.5), ub=20) for n in (1, 2))
    found = scaling.restore_moments(*torch.tensor([[0.3], [0.5]]).double())
    assert torch.cat(found).tolist() == pytest.approx([first, (second - first**2) ** 0.5], rel=1e-6)


@pytest.mark.parametrize("keys", [{}, IN_TORCH])
def test_spikes_of_any_size_need_no_threshold(keys):
    random, truth = np.random.default_rng(2), autoregression(500, 0.95)
    clean = truth + 0.2 * random.normal(size=500)
    seen = clean + (random.random(500) < 0.05) * random.choice([-1, 1], 500) * 10 ** random.uniform(
        0, 3.5, 500
    )
    model = fit(seen, obs_error={"spikes": True}, **keys)
    without = fit(clean, dynamics="linear")
    assert rms(model.analysis["mean"][:, 0] - truth) < 1.25 * rms(without.analysis["mean"][:, 0] - truth)
    assert model.R.sqrt().item() == pytest.approx(0.2, rel=0.25)
    online = model.online()
    assert abs([online.update(value).item() for value in (0.1, 0.0, 0.1, 500.0)][-1]) < 0.2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"obs_error": {"columns": {"level": "se"}}}, "there is no variable se"),
        ({"obs_error": {"columns": {"level": "level"}}}, "both as a variable and as a standard error"),
        ({"obs_error": {"columns": {"level_se": "signed"}}}, "signed is negative"),
        ({"obs_error": {"adjust": "floor"}}, "Give obs_error.columns"),
        (
            {"obs_error": STATED | {"std": 1}, "data": {"variables": "level"}},
            "leaves nothing for obs_error.std",
        ),
        ({"obs_error": STATED | {"std": {"level": 1, "signed": 1}}}, "both give the error of level"),
        ({"obs_error": STATED | {"structure": "full"}}, "structure=full cannot take obs_error.columns"),
        ({"obs_error": STATED | {"adjust": "scale"}, "filter": "etkf"}, "Use obs_error.adjust=floor"),
        ({"obs_error": STATED, "smoother": "ienks"}, "smoother=ienks cannot take obs_error.columns"),
        ({"obs_error": {"spikes": True}, "filter": "vmpf"}, "filter=vmpf cannot take obs_error.spikes"),
        ({"obs_error": STATED, "filter": {"name": "enkf", "noise": "sampled"}}, "cannot learn R"),
        ({"data": {"angles": "level", "log": "level"}}, "is an angle, which has no logarithm"),
    ],
)
def test_what_cannot_work_is_refused(keys, message):
    frame = pd.read_csv(CASES / "error_bars.csv").assign(signed=autoregression(300, 0.5))
    with pytest.raises(InputError, match=message):
        fit(frame, **keys)
