"""What the report shows, and what it leaves out."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
import torch
import xarray as xr
from matplotlib.dates import DateLocator, date2num
from matplotlib.figure import Figure

import surrogate
from surrogate.dynamics.scaling import Scaling
from surrogate.evaluation.assessment import Assessment
from surrogate.evaluation.forecast.fan_chart import draw_forecast
from surrogate.evaluation.forecast.run import forecast_run
from surrogate.evaluation.report import page, trajectories
from surrogate.evaluation.report.drawing import styled
from surrogate.evaluation.report.verdict import verdict
from surrogate.evaluation.scores import against_data
from surrogate.evaluation.scores.free_runs import welch
from surrogate.evaluation.scores.reconstruction import reconstruction_excerpt
from tests.evaluation.runs import WALK, kalman_walk, make_run, random_walk


@pytest.fixture
def reports(monkeypatch):
    """The arguments of each report that is made. Nothing is drawn."""
    made, build = [], page.Report.__init__
    monkeypatch.setattr(
        page.Report, "__init__", lambda self, *given: (made.append(given), build(self, *given))[1]
    )
    monkeypatch.setattr(page, "png", lambda *_: b"")
    monkeypatch.setattr(against_data, "MIN_STEPS", 50)
    return made


def against_persistence(own, theirs, cases):
    scores = {
        **{"in_sample": False, "origins": 50, "members_lost": 0, "filter_restarts": 0},
        "leads": list(range(1, len(own) + 1)),
        "labels": {"surrogate": "surrogate", "persistence": "persistence"},
        "nrmse": {"surrogate": own, "persistence": theirs},
        "cases": {"a": cases},
        "pooled_coverage": [0.9] * len(own),
        "innovations": {"count": 0},
    }
    finding = verdict({"forecasts": scores})[0]
    return finding.grade, finding.text.removeprefix("Against persistence: ")


def test_the_verdict_names_its_leads_and_hides_no_loss():
    assert against_persistence([1, 1, 1, 0.441], [2, 2, 1, 0.055], [8, 6, 4, 1]) == (
        "good",
        "better at leads 1–2 (RMSE up to 50 % lower); level at lead 3 (within 2 %). "
        "It is worse at lead 4, with too few cases to judge by.",
    )
    assert (
        against_persistence([1, None, 1], [1, None, 1], [5, 0, 5])[1] == "level at leads 1, 3 (within 2 %)."
    )


@pytest.mark.parametrize(("own", "theirs"), [([1, None], [2, 2]), ([1, 1], [2, 0])])
def test_an_overflow_or_a_perfect_baseline_is_a_loss(own, theirs):
    grade, text = against_persistence(own, theirs, [5, 5])
    assert grade == "poor" and "better at lead 1 " in text and "worse at lead 2 " in text


@pytest.mark.parametrize("segment", [16, 21, 100])
def test_the_spectrum_is_that_of_scipy(segment):
    samples = np.random.default_rng(0).normal(3, size=(70, 2))
    frequency, density = scipy.signal.welch(samples, 4, nperseg=min(segment, 70), axis=0)
    own = welch(samples, 0.25, segment)
    np.testing.assert_allclose(own[0], frequency[1:-1])
    np.testing.assert_allclose(own[1], density[1:-1].T)


def test_the_excerpt_holds_the_gap_of_a_long_record_and_the_right_quantiles():
    values = np.exp(random_walk(2000, 2, q=0.01, r=0.1))
    values[700:730] = np.nan
    observations = surrogate.read(pd.DataFrame(values, columns=["a", "b"]))
    law, label = scipy.stats.lognorm(0.5, scale=2), observations.layout.label
    moments = {"mean": law.mean(), "spread": law.std()}
    analysis = xr.Dataset(
        {k: label(np.full((2000, 2), v), time=observations.times) for k, v in moments.items()}
    )
    a, b = reconstruction_excerpt(
        observations,
        lambda rows: analysis.isel(time=rows),
        800,
        Scaling(torch.zeros(2), torch.ones(2), torch.tensor([True, False])),
    ).values()
    np.testing.assert_array_equal(b["observed"], values[b["time"].values.astype(int), 1])
    assert np.isnan(a["observed"][100:200]).sum() == 30
    assert a["time"][a["held_out"]][0] == 800
    assert [a["low"][0], a["high"][0]] == pytest.approx(law.interval(0.9))
    assert [b["low"][0], b["high"][0]] == pytest.approx(scipy.stats.norm(*moments.values()).interval(0.9))


def test_example_forecasts_are_the_kalman_filters_beside_what_followed(tmp_path, reports):
    values = random_walk(100)
    make_run(tmp_path, values, **WALK).evaluate(steps=4)
    examples = reports[0][1].examples.squeeze("variable")
    assert examples["origin"].values.tolist() == [80, 87, 95]
    for origin in (80, 87, 95):
        one = examples.sel(origin=origin)
        np.testing.assert_allclose(one["observed"], values[origin + one["lead"].values, 0])
        np.testing.assert_allclose(
            one["mean"].sel(lead=[1, 4]), kalman_walk(values[:, 0])[0, origin], atol=1e-6
        )
        assert one["mean"].sel(lead=slice(None, 0)).isnull().all()
    drawn = {path.stem for path in tmp_path.glob("*.png")}
    assert {"forecast_examples", "phase_portrait"} <= drawn
    assert not {"model_error", "lyapunov", "calibration", "learning"} & drawn


def test_a_driven_record_shows_the_held_out_simulation_that_is_scored(tmp_path, reports):
    frame = pd.DataFrame(random_walk(100, 2), columns=["u", "y"])
    results = make_run(tmp_path, frame, data__inputs="u", **WALK | {"dynamics": "linear"}).evaluate(steps=1)
    drawings = {name: drawing for name, *drawing in page._figures(*reports[0][:4])}
    data, run = drawings["hovmoller"][1].values()
    assert run["time"].values.tolist() == list(range(80, 100)) and "phase_portrait" not in drawings
    np.testing.assert_allclose(data[:, 0], frame.y[80:])
    assert float(((run - data) ** 2).mean()) ** 0.5 == pytest.approx(results["simulation"]["rmse"]["y"])


def test_one_angle_of_an_oscillator_unfolds_into_a_loop():
    run = xr.DataArray(np.sin(np.arange(600.0) * np.pi / 29)[:, None], {"row": range(600), "variable": ["a"]})
    ((labels, points),) = trajectories.phase_planes({"data": run, "surrogate": run})
    assert labels == ("a", "a, 10 rows later")  # cos(10 π / 29) is the first below one half.
    assert np.hypot(*points["data"].T).min() > 0.7
    assert not trajectories.phase_planes({"data": run, "surrogate": run.where(run["row"] < 20)})


def test_the_page_shows_what_a_search_found_and_trusts_only_mathml(tmp_path, reports):
    results = make_run(tmp_path, random_walk(20), **WALK).evaluate(steps=1)
    results["training"] |= {
        "equations": ["a < b"],
        "equations_mathml": ["<math><mi>a</mi></math>"],
        "notes": ["<b> is poorly known."],
        "obs_errors": {"<a>": {"std": 0.0026, "determined": False}},
        "candidates": [{"candidate": "x<2", "score": -1234.56, "seconds": 0.25, "outcome": "chosen"}],
    }
    report = page.Report(reports[0][0], Assessment(), results, [{"loss": 1.0}] * 5, "", "")
    html = report.html
    assert "learning" not in report.pictures
    assert "<td>x0</td><td>–</td><td>1.00</td>" in html  # The model error that WALK sets.
    assert "<math><mi>a</mi></math>" in html and "a &lt; b" in html
    assert "&lt;b&gt; is poorly known." in html
    assert "<td>&lt;a&gt;</td><td>0.00260 (not determined)</td>" in html
    assert "<td>x&lt;2</td><td>-1234.6</td><td>0.25</td><td>chosen</td>" in html


@pytest.mark.parametrize("on_a_line", [False, True])
def test_figures_keep_the_clocks_of_the_datas_zone(tmp_path, reports, on_a_line):
    times = pd.date_range("2024-01-01", periods=60, freq="h")
    source = xr.DataArray(random_walk(60, 5), {"time": times, "x": np.arange(5.0)}, name="h")
    source = source if on_a_line else source[:, 0].to_series()
    settings = {"data.timezone": "Asia/Kolkata", "method.iterations": 1}
    model = surrogate.fit(source, dynamics="persistence", out=tmp_path, quiet=True, **settings)
    model.evaluate(steps=2)
    drawings = {name: drawing for name, *drawing in page._figures(*reports[0][:4])}
    drawings["fan"] = draw_forecast, *forecast_run(model._run, None, 30)

    def drawn(name):
        draw, *arguments = drawings[name]
        with styled():
            draw(figure := Figure(), *arguments)
        return figure.axes

    for name in ("reconstruction", "hovmoller", "fan"):
        dated = [one.xaxis for one in drawn(name) if isinstance(one.xaxis.get_major_locator(), DateLocator)]
        assert dated[-1].get_label_text() == "time in Asia/Kolkata"
        for axis in dated:  # The zone's whole hours are half hours of UTC.
            hours = 24 * (axis.get_majorticklocs() - date2num(times[0]))
            np.testing.assert_allclose(hours % 1, 0.5, atol=1e-4)
    if not on_a_line:
        assert drawn("forecast_examples")[0].get_title("left") == "from 2024-01-03 00:00+05:30"


@pytest.mark.parametrize(("largest", "shown"), [(0.117, False), (-0.9, False), (0.9, True)])
def test_exponents_without_a_reference_are_shown_only_for_clear_chaos(tmp_path, reports, largest, shown):
    results = make_run(tmp_path, random_walk(20), **WALK).evaluate(steps=1)
    results["lyapunov"]["surrogate"] |= {"exponents": [largest], "errors": [0.01], "resolution": 0.24}
    html = page.Report(reports[0][0], Assessment(), results, [], "", "").html
    assert ("Lyapunov" in html) == shown == ("0.900\u00a0±\u00a00.010" in html)
