"""What the search adds for ``model.full``, on systems whose laws are known."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import surrogate
from surrogate.errors import InputError
from tests.selection.test_search import fit, lorenz, record

DRIVEN = {"data.inputs": "u"}
POLYNOMIALS = {"name": "library", "degree": 1, "functions": []}


def angles(times):
    swing = solve_ivp(
        lambda _, s: [s[1], -4 * np.sin(s[0]) - 0.1 * s[1]],
        (0, times[-1]),
        [2.8, 0],
        t_eval=times,
        rtol=1e-10,
    )
    noise = np.random.default_rng(0).normal(0, 0.01, len(times))
    return pd.DataFrame({"angle": swing.y[0] + noise}, pd.Index(times, name="time"))


def delayed(rows, seed=0):
    """y[k] = 1.2 y[k-1] - 0.7 y[k-2] + 0.5 u[k] + u[k-3]."""
    random = np.random.default_rng(seed)
    u = random.normal(size=rows)
    return pd.DataFrame(
        {"u": u, "y": lfilter([0.5, 0, 0, 1], [1, -1.2, 0.7], u) + random.normal(0, 0.02, rows)}
    )


def coefficients(equation):
    return {str(term): float(value) for term, value in equation.as_coefficients_dict().items()}


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    out = tmp_path_factory.mktemp("driven") / "run"
    return fit(delayed(400), out=out, dynamics=POLYNOMIALS | {"memory": True}, **DRIVEN)


def test_one_angle_at_uneven_times_gives_the_pendulum_and_callers_keep_their_variables():
    frame = angles(np.cumsum(np.random.default_rng(1).uniform(0.04, 0.08, 300)))
    model = fit(frame)
    assert model.names == ["angle"] and model.Q.shape == (1, 1) and model.step([0.1]).shape == (1,)
    assert model.full.names == ["angle", "angle'"] and model.full.full.names == model.full.names
    expected = {"sin(angle)": -4, "angle'": -0.1}
    assert coefficients(model.full.equations["angle'"]) == pytest.approx(expected, rel=0.02)
    assert float(model.full.flow_rate([0.0, 1.5])[0]) == pytest.approx(1.5)
    for result in (model.analysis, model.reconstruct(frame), model.forecast(3)):
        assert result["variable"].values.tolist() == ["angle"]
    np.testing.assert_allclose(model.full.analysis["mean"][:, :1], model.analysis["mean"], atol=1e-9)
    assert float(model.forecast(3)["spread"].max()) < 0.01
    assert model.candidates.outcome[0] == "chosen, as model.full"
    assert (model.candidates.outcome == "the best without additions").sum() == 1


def test_delays_of_the_output_and_the_input_are_found_stored_and_simulated(driven, tmp_path):
    test, loaded = delayed(1100, seed=1), surrogate.load(driven.folder)
    blank = test.assign(y=test.y.where(test.index < 30))
    run = loaded.simulate(blank)
    assert np.std(run.values[:, 0] - test.y[30:]) < 0.03 and run.equals(driven.simulate(blank))
    np.testing.assert_allclose(loaded.forecast(5, blank)["mean"], run[:5], atol=0.01)
    assert loaded.step([1.0], [0.0]).shape == (1,) and "y[-1]" in loaded.full.names
    results = loaded.evaluate(test, steps=2)
    assert results["simulation"]["rmse"]["y"] < 0.03 and "model.full" in results["notes"][0]


def test_uneven_rows_get_the_model_without_delays_and_a_note(driven):
    frame = delayed(40).set_axis(pd.Index(np.cumsum([1, 0.7] * 20), name="time"))
    assert "needs even steps" in driven.reconstruct(frame).attrs["notes"]
    with pytest.raises(InputError, match="needs even steps"):
        driven.full.reconstruct(frame)


def test_a_search_that_is_resumed_among_the_additions_ends_alike(driven, tmp_path):
    keys = {"out": tmp_path, "dynamics": POLYNOMIALS | {"memory": True}, **DRIVEN}
    fit(delayed(400), method={"iterations": driven.metrics["iterations"] - 1}, **keys)
    resumed = fit(delayed(400), resume=True, method={"iterations": 60}, **keys)
    assert resumed.candidates.candidate.tolist() == driven.candidates.candidate.tolist()
    assert torch.equal(resumed.full.Q, driven.full.Q)


def test_a_week_and_a_trend_are_continued_from_the_dates_alone():
    days = np.arange(410)
    truth = 2 * np.sin(2 * np.pi * days / 7) + days / 100
    noise = lfilter([0.1], [1, -0.5], np.random.default_rng(0).normal(size=400))
    frame = pd.DataFrame({"y": truth[:400] + noise}, pd.date_range("2020-01-01", periods=400))
    model = fit(frame, dynamics=POLYNOMIALS | {"seasons": True})
    assert model.metrics["full"]["description"].startswith("seasons, trend")
    assert model.step([1.0]).shape == (1,)
    np.testing.assert_allclose(model.forecast(10)["mean"][:, 0], truth[400:], atol=0.2)


def test_a_day_and_the_weak_trend_that_it_hides_are_found_in_hourly_rows():
    hours = np.arange(610)
    truth = 3 * np.sin(2 * np.pi * hours / 24) + np.cos(4 * np.pi * hours / 24) + hours / 300
    noise = lfilter([0.1], [1, -0.7], np.random.default_rng(0).normal(size=600))
    frame = pd.DataFrame({"y": truth[:600] + noise}, pd.date_range("2021-03-01", periods=600, freq="h"))
    model = fit(frame, dynamics=POLYNOMIALS | {"seasons": True})
    assert {"sin(1day)", "cos(12h)", "time[years]"} <= set(model.full.metrics["inputs"])
    np.testing.assert_allclose(model.forecast(10)["mean"][5:, 0], truth[605:], atol=0.1)


def test_the_bands_of_a_stored_model_follow_the_seasons_of_its_noise(tmp_path):
    months, random = np.arange(612), np.random.default_rng(0)
    sizes = np.exp(np.outer(np.sin(2 * np.pi * months / 12), [0.7, 0]))
    values = lfilter([1], [1, -0.5], sizes * random.normal(size=(612, 2)), axis=0)[:600]
    frame = pd.DataFrame(values, pd.date_range("1970-01-01", periods=600, freq="MS"), ["a", "b"])
    fit(frame, out=tmp_path, dynamics=POLYNOMIALS | {"seasons": True, "integrator": "euler"})
    model = surrogate.load(tmp_path)
    assert model.metrics["full"]["description"].startswith("seasons in Q:")
    expected = lfilter([1], [1, -0.25], sizes[600:] ** 2, axis=0) ** 0.5
    np.testing.assert_allclose(model.forecast(12, members=2000)["observed_spread"], expected, rtol=0.2)
    np.testing.assert_allclose(model.full.Q.diagonal(), (sizes**2).mean(0), rtol=0.25)


def test_delays_that_no_term_uses_are_dropped():
    random = np.random.default_rng(1)
    u = lfilter([1], [1, -0.8], random.normal(size=400))
    frame = pd.DataFrame({"u": u, "y": lfilter([0, 1], [1, -0.9], u + 0.1 * random.normal(size=400))})
    model = fit(frame, dynamics=POLYNOMIALS | {"memory": True}, **DRIVEN)
    assert model.full is model and model.candidates.candidate.str.contains("delays").any()
    assert float(model.step([1.0], [2.0])[0]) == pytest.approx(2.9, abs=0.02)


def test_own_terms_may_hold_derivatives():
    drag = record(lambda x, v: [v, -4 * np.tanh(x) - 0.1 * v * abs(v)], [3, 0], 300, 0.05, 0.005, "yv")[["y"]]
    keys = POLYNOMIALS | {"terms": ["y'*abs(y')", "tanh(x)", "y[-40]"]}
    model = fit(drag, dynamics=keys | {"memory": True})
    expected = {"tanh(y)": -4, "y'*Abs(y')": -0.1}
    assert coefficients(model.full.equations["y'"]) == pytest.approx(expected, rel=0.02)
    assert sum("was not tried" in note for note in model.metrics["notes"]) == 1
    with pytest.raises(InputError, match="dynamics.memory=true"):
        fit(drag, dynamics=keys)


def test_own_terms_may_hold_delays_and_keep_their_inputs():
    random = np.random.default_rng(0)
    u, y = random.normal(size=300), np.zeros(300)
    for k in range(4, 300):
        y[k] = 2 * np.cos(y[k - 4]) + np.tanh(u[k - 3]) + 0.05 * random.normal()
    keys = POLYNOMIALS | {"terms": ["cos(y[-3])", "tanh(u[-2])"], "memory": True}
    full = fit(pd.DataFrame({"u": u, "y": y}), dynamics=keys, **DRIVEN).full
    assert full.names == ["y", "y[-1]", "y[-2]", "y[-3]"]
    expected = {"y": -1, "cos(y[-3])": 2, "tanh(u[-2])": 1}
    assert coefficients(full.equations["y"]) == pytest.approx(expected, rel=0.02)


def test_one_variable_of_a_jerk_system_gives_its_third_order_equation():
    jerk = record(lambda x, v, a: [v, a, -2.017 * a + v**2 - x], [0, 0, 1], 500, 0.2, 0.005)[["x"]]
    full = fit(jerk, dynamics=POLYNOMIALS | {"degree": 2, "memory": True}).full
    assert coefficients(full.equations["x''"]) == pytest.approx(
        {"x": -1, "x'**2": 1, "x''": -2.017}, rel=0.02
    )


def test_a_committee_learns_a_precise_map_in_spite_of_a_jump_and_is_stored(monkeypatch, tmp_path):
    for name, value in {
        "committee.LAYERS": [6],
        "committee.MAX_STEPS": 40,
        "delay_networks.STATE_SIZE": 4,
    }.items():
        monkeypatch.setattr(f"surrogate.selection.families.{name}", value)
    y, noise = np.zeros(2400), np.random.default_rng(0).normal(0, 0.005, 2400)
    noise[100] = 1
    for k in range(2, 2400):
        y[k] = np.cos(2.2 * y[k - 1] + 0.4) + 0.25 * y[k - 2] + noise[k]
    keys = {"dynamics": POLYNOMIALS | {"memory": True, "bumps": True}, "data.holdout": 0.15}
    fit(y, out=tmp_path, **keys)
    model = surrogate.load(tmp_path)
    assert "mean of 4 tanh networks" in model.candidates.candidate[0]
    scores = model.evaluate(steps=1)
    assert scores["forecasts"]["pooled_rmse"]["surrogate"][0] < 0.0065
    assert scores["forecasts"]["pooled_coverage"][0] == pytest.approx(0.9, abs=0.05)
    assert scores["stability"]["std_ratio"] == pytest.approx(1, abs=0.1)


def test_nothing_is_added_unasked_or_to_a_whole_state():
    explicit = fit(delayed(200), dynamics=POLYNOMIALS, **DRIVEN)
    whole = fit(lorenz(300), dynamics={"degree": 2, "functions": [], "memory": True})
    for model in (explicit, whole):
        assert model.full is model and not model.candidates.candidate.str.contains(":").any()
