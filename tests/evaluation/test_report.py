import json
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from surrogate.cli import console, evaluating
from surrogate.cli.config import configure
from surrogate.data.io import pooling
from surrogate.data.lazy import LazyValues
from surrogate.errors import InputError
from surrogate.evaluation.report import page as report
from surrogate.evaluation.scores import against_data, against_reference, hindcast
from surrogate.evaluation.scores.lyapunov import LyapunovSettings
from surrogate.evaluation.scores.skill import ReferenceForecasts
from surrogate.statespace.covariances.base import Diagonal
from tests.evaluation.runs import WALK, kalman_walk, make_run, random_walk


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    affordable = LyapunovSettings.affordable
    monkeypatch.setattr(
        LyapunovSettings,
        "affordable",
        lambda *a, **k: LyapunovSettings(affordable(*a, **k).exponents, 4, 20, 10),
    )
    monkeypatch.setattr(against_reference, "LONG_RUN", 520)
    monkeypatch.setattr(against_data, "MIN_STEPS", 200)


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(report, "png", lambda *_: b"")


def grades(results):
    return {finding["topic"]: finding["grade"] for finding in results["verdict"]}


def test_the_report_is_self_contained_and_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", r"$\nonsense{$ 風"]
    values = random_walk(60, 2) * [1, 0]
    make_run(tmp_path, pd.DataFrame(values, columns=names), **WALK)
    (tmp_path / "skill.png").touch()
    evaluating.evaluate(configure("evaluate", [f"run={tmp_path}"]), console(quiet=True))
    tags, words, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = words.append
    parser.feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert set(names) <= set(words) and not {"script", "link", "a"} & {tag for tag, _ in tags}
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) == len(list(tmp_path.glob("*.png"))) >= 5
    assert all(source.startswith("data:image/png;base64,iVBOR") for source in sources)
    text = (tmp_path / "evaluation.json").read_text(encoding="utf-8")
    assert not re.search("NaN|Infinity", text)
    assert list(json.loads(text)["forecasts"]["crps"]) == names


def test_the_horizon_is_where_a_known_error_reaches_one_half(tmp_path):
    system = make_run(tmp_path, model="l96", data__steps=10)._system
    reference, leads = (
        ReferenceForecasts(system, 0.05, torch.Generator().manual_seed(0), 20),
        iter(range(1, 99)),
    )

    def drifting(_):
        lead = next(leads)
        return reference.at(lead) + 0.04 * lead * reference.variance.sqrt()

    assert reference.variance.sqrt() == pytest.approx(3.62, rel=0.05)
    assert reference.horizon(drifting) == pytest.approx(12.5 * 0.05 / 0.6)


@pytest.mark.usefixtures("no_pictures")
def test_the_true_equations_match_their_reference(tmp_path):
    model = make_run(
        tmp_path, model="l96", model__size=8, dynamics="physics", data__steps=50, model_error__std=0
    )
    results = model.evaluate()
    assert "forecasts" not in results and results["skill"]["states"] == 500
    assert max(results["skill"]["nrmse"][:50]) < 1e-9
    assert sum(results["lyapunov"]["surrogate"]["exponents"]) == pytest.approx(-8, abs=0.02)
    assert results["stability"]["std_ratio"] == pytest.approx(1, abs=0.05)
    ratio = np.divide(results["psd"]["surrogate"]["x"], results["psd"]["reference"]["x"])
    assert np.median(ratio) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("twin", [True, False])
def test_an_unstable_surrogate_still_gets_its_report(tmp_path, twin):
    settings = (
        {"model": "l96", "model__size": 6, "data__steps": 30}
        if twin
        else {"source": random_walk(60), "dynamics": "dense"}
    )
    model = make_run(tmp_path, adjust=lambda space: space.dynamics.quadratic.fill_(0.3), **settings)
    results = model.evaluate()
    assert results["stability"]["runs_lost"] == results["stability"]["runs"]
    assert grades(results)["Long run"] == "poor"
    assert results["skill"]["horizon"] < 1 if twin else results["forecasts"]["members_lost"] > 0
    assert "Unstable" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("no_pictures")
def test_scores_on_training_rows_say_so(tmp_path):
    values = random_walk(90)
    model = make_run(tmp_path, values[:60], data__holdout=0, **WALK)
    for observations, in_sample, origins in ((None, True, 59), (values, False, 29), (values + 1, False, 89)):
        results = model.evaluate(observations)
        assert (results["forecasts"]["in_sample"], results["forecasts"]["origins"]) == (in_sample, origins)
        assert ("in-sample" in str(results["verdict"])) == in_sample


@pytest.mark.usefixtures("no_pictures")
def test_the_best_model_of_a_failed_fit_is_scored_and_called_so(tmp_path):
    model = make_run(tmp_path, random_walk(20), **WALK)
    model._run.folder.write_json("metrics.json", model.metrics | {"failure": "It diverged."})
    assert grades(model.evaluate(steps=1))["Fit"] == "poor"


@pytest.mark.usefixtures("no_pictures")
def test_the_verdict_tells_honest_error_bars_from_narrow_ones(tmp_path):
    values = random_walk(400, 3)
    honest = grades(make_run(tmp_path, values, **WALK).evaluate(steps=3))
    narrow = WALK | {"model_error__std": 0.2, "obs_error__std": 0.4}
    wrong = grades(make_run(tmp_path, values, **narrow).evaluate(steps=3))
    assert [honest["Intervals"], honest["Innovations"]] == ["good", "good"]
    assert [wrong["Intervals"], wrong["Innovations"]] == ["poor", "fair"]


@pytest.mark.usefixtures("no_pictures")
def test_a_file_with_a_named_model_gets_both_comparisons_where_it_can(tmp_path):
    twin = make_run(tmp_path / "twin", model="l96", model__size=5, data__steps=40)._run.folder.observations()
    settings = {"model": "l96", "model__size": 5, "dynamics": "persistence", "data__dt": 0.05}
    assert {"skill", "forecasts"} <= set(make_run(tmp_path / "a", twin.values, **settings).evaluate(steps=2))
    fewer = make_run(tmp_path / "b", twin.values[:, :2], **settings).evaluate(steps=2)
    assert "skill" not in fewer and "has 2 variables and the model 5" in fewer["notes"][0]


def test_a_large_grid_gets_maps_and_nothing_of_size_state_by_state(tmp_path, monkeypatch):
    values = random_walk(16, 180).reshape(16, 12, 15)
    values[:, :2, :3] = np.nan
    model = make_run(tmp_path, xr.DataArray(values, dims=("time", "y", "x"), name="h"), **WALK)
    assert model._fitted.is_large
    monkeypatch.setattr(Diagonal, "dense", lambda _: pytest.fail("formed a dense covariance"))
    rmse = model.evaluate(steps=2)["forecasts"]["rmse"]["persistence"]["h"]
    assert rmse[0] == pytest.approx(np.sqrt(np.nanmean(np.diff(values[12:], axis=0) ** 2)))
    assert (tmp_path / "site_error.png").exists()
    assert model.forecast(1)["mean"].notnull().sum() == 174


@pytest.mark.usefixtures("no_pictures")
def test_a_long_lazy_record_is_sampled_and_never_read_whole(tmp_path, monkeypatch):
    values = random_walk(600, 2)
    xr.Dataset({"a": ("time", values[:, 0]), "b": ("time", values[:, 1])}).to_netcdf(tmp_path / "long.nc")
    monkeypatch.setattr(pooling, "LAZY_BYTES", 0)
    monkeypatch.setattr(hindcast, "MAX_ORIGINS", 40)
    monkeypatch.setattr(hindcast, "warm_up_rows", lambda _: 80)
    model = make_run(tmp_path / "run", data__path=str(tmp_path / "long.nc"), **WALK)
    assert isinstance(model._run.folder.observations().values, LazyValues)
    monkeypatch.setattr(LazyValues, "__array__", lambda *_, **__: pytest.fail("read it whole"))
    results = model.evaluate(steps=2)
    assert results["forecasts"]["origins"] == 40 and "Of 119 possible origins" in results["notes"][0]
    assert model.forecast(1)["mean"][0, 0] == pytest.approx(kalman_walk(values[:, 0])[0, -1])


@pytest.mark.usefixtures("no_pictures")
def test_a_black_box_needs_its_code_and_gets_its_exponent(tmp_path):
    (tmp_path / "box.py").write_text("import numpy as np\n\ndef decay(x):\n    return -0.2 * np.asarray(x)\n")
    code, run = str(tmp_path / "box.py"), tmp_path / "run"
    make_run(run, random_walk(40, q=0), code=[code], model=code, dynamics="physics")
    with pytest.raises(InputError, match="code="):
        evaluating.evaluate(configure("evaluate", [f"run={run}"]), console(quiet=True))
    evaluating.evaluate(configure("evaluate", [f"run={run}", f"code={code}"]), console(quiet=True))
    spectrum = json.loads((run / "evaluation.json").read_text(encoding="utf-8"))["lyapunov"]["surrogate"]
    assert spectrum["jacobians"] == "finite differences"
    assert spectrum["exponents"] == pytest.approx([-0.2], abs=1e-3)
