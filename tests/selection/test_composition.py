"""Families, transforms, readings and engines combine, and what is beside the point changes nothing."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import surrogate
from surrogate.errors import InputError
from surrogate.selection.families.laws import LawFamily
from tests.selection.test_search import fit, record

pytestmark = pytest.mark.filterwarnings("ignore:This is the model without")
ROWS, AHEAD = 96, 12
LINEAR = {"degree": 1, "functions": []}


def monthly(columns=2, rows=ROWS, seed=0):
    """Two harmonics of the year and red noise; and the months ahead without noise."""
    random, months = np.random.default_rng(seed), np.arange(rows + AHEAD)[:, None]
    phases = random.uniform(0, 6, (2, columns))
    truth = 10 + 3 * np.sin(np.pi * months / 6 + phases[0]) + np.sin(np.pi * months / 3 + phases[1])
    noise = lfilter([0.2], [1, -0.5], random.normal(size=truth.shape), 0) + 0.1 * random.normal(
        size=truth.shape
    )
    dates = pd.date_range("2000", periods=rows, freq="MS", name="date")
    return pd.DataFrame((truth + noise)[:rows], dates).add_prefix("v"), truth[rows:]


def ahead(model, names=("v0", "v1")):
    forecast = model.forecast(AHEAD).sel(variable=list(names))
    return forecast["mean"].values, forecast["observed_spread"].values


@pytest.fixture(scope="module")
def usual():
    return fit(monthly()[0], dynamics=LINEAR)


def assert_same_forecast(found, usual, tolerance):
    """In units of its spread."""
    mean, spread = ahead(usual)
    assert np.abs((found[0] - mean) / spread).max() < tolerance
    np.testing.assert_allclose(found[1], spread, rtol=tolerance)


@pytest.mark.parametrize(
    "keys",
    [
        {"filter.members": 40},
        {"trainer.precision": 32},
        {"trainer.threads": 1},
        {"trainer.devices": 2},
        {"trainer.compiled": False},
    ],
    ids=str,
)
def test_how_a_fit_is_computed_changes_no_model(usual, keys):
    model = fit(monthly()[0], dynamics=LINEAR, **keys)
    assert model.full.equations == usual.full.equations and torch.equal(model.full.Q, usual.full.Q)
    assert_same_forecast(ahead(model), usual, 0.2)  # Each ensemble draws a few directions of the weights.


@settings(max_examples=4, phases=[Phase.generate])
@given(st.floats(-6, 6), st.floats(-50, 50), st.booleans(), st.sampled_from(["hidden", "x y", "é", "sin"]))
def test_units_offsets_order_and_names_change_no_forecast(usual, power, offset, reverse, name):
    frame, unit = monthly()[0], 10**power
    frame = (
        frame.assign(v0=unit * (frame.v0 + offset))
        .rename(columns={"v1": name})
        .iloc[:, :: -1 if reverse else 1]
    )
    mean, spread = ahead(fit(frame, dynamics=LINEAR), ("v0", name))
    assert_same_forecast((mean / [unit, 1] - [offset, 0], spread / [unit, 1]), usual, 0.25)


@pytest.mark.parametrize(
    ("column", "tolerance"),
    [
        (lambda frame: 1.8 * frame.v0 + 32, 0.1),
        (lambda frame: frame.v0 + frame.v1, 0.1),
        (lambda frame: np.where(np.arange(ROWS) < 3, frame.v0**2, np.nan), 0.1),
        (lambda frame: np.random.default_rng(1).normal(size=ROWS), 0.3),
    ],
    ids=["twice", "total", "scarce", "noise"],
)
def test_a_column_that_tells_nothing_changes_no_forecast(usual, column, tolerance):
    frame = monthly()[0]
    assert_same_forecast(ahead(fit(frame.assign(more=column(frame)), dynamics=LINEAR)), usual, tolerance)


class Decay(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate, self.level = (
            torch.nn.Parameter(torch.tensor(value, dtype=torch.float64)) for value in (0.5, 9.0)
        )

    def forward(self, x):
        return self.rate * (self.level - x)


def relaxed(x, keep=0.5, level=9.0):
    """In NumPy, so that no kernel can run it."""
    return level + keep * (np.asarray(x) - level)


FAMILIES = {
    "library": {"dynamics": LINEAR},
    "linear": {"dynamics": {"name": "linear", "seasons": True, "memory": True}},
    "physics": {"model": Decay, "dynamics.learn": True},
}
READINGS = {
    "plain": lambda frame: (frame, {}),
    "error bars": lambda frame: (frame.assign(se=0.1), {"obs_error.columns": {"v0": "se"}}),
    "limits": lambda frame: (frame.assign(v0=frame.v0.astype(object).mask(frame.v0 < 7, "<7")), {}),
    "spikes": lambda frame: (
        frame.assign(v0=frame.v0.mask(np.arange(len(frame)) == 40, 63.7)),
        {"obs_error.spikes": True},
    ),
    "gaps": lambda frame: (frame.mask(np.random.default_rng(0).random(frame.shape) < 0.2), {}),
    "logarithms": lambda frame: (frame, {"data.log": True}),
}
ENGINES = {
    "kernels": {},
    "torch": {"trainer.compiled": False},
    "enks": {"smoother": "enks", "method.tolerance": 1e-2},
}


def pairwise_cases():
    """Each family meets each kind of reading and each engine, and each kind of reading each engine."""
    for (i, family), (j, readings) in itertools.product(enumerate(FAMILIES), enumerate(READINGS)):
        yield family, readings, list(ENGINES)[(i + j) % len(ENGINES)]


@pytest.mark.parametrize(("family", "readings", "engine"), list(pairwise_cases()))
def test_any_family_gets_its_seasons_from_any_readings(family, readings, engine):
    frame, future = monthly(1, rows=72)
    frame, keys = READINGS[readings](frame)
    if (family, readings, engine) == ("physics", "spikes", "enks"):
        keys["dynamics.memory"] = (
            False  # The costliest candidate, which plain readings try under this engine.
        )
    model = fit(frame, **FAMILIES[family], **keys, **ENGINES[engine])
    assert "seasons" in model.candidates.candidate[0]
    # Under a logarithm, one far member moves the mean.
    median = model.forecast(AHEAD)["quantiles"].sel(quantile=0.5, variable=["v0"]).values
    assert np.std(median - future) < 0.3


@pytest.mark.parametrize(
    "keys",
    [
        {"filter": "etkf"},
        {"model_error.structure": "diagonal"},
        {"obs_error.structure": "full"},
        {"state.initial": "mean"},
        {"model_error.std": 0.2},
    ],
    ids=str,
)
def test_a_setting_narrows_the_search_and_is_kept(keys):
    frame, future = monthly()
    model = fit(frame, dynamics=LINEAR, **keys, **{"method.tolerance": 1e-4})
    assert np.std(ahead(model)[0] - future) < 0.25
    full = model.full
    kept = {
        "filter": lambda: full._fitted.blueprint.filter["name"] == "etkf",
        "obs_error.structure": lambda: full.R[0, 1] != 0,
        "model_error.structure": lambda: full.Q[0, 1] == 0,
        "state.initial": lambda: "initial" in full.metrics,
        "model_error.std": lambda: torch.allclose(full.Q, 0.04 * torch.eye(2).double()),
    }
    assert kept[next(iter(keys))]()


def test_equations_that_no_kernel_can_run_get_seasons_too():
    frame, future = monthly(1, rows=48)
    model = fit(
        frame, model=relaxed, **{"dynamics.learn": True, "dynamics.memory": False, "method.tolerance": 1e-2}
    )
    assert np.std(ahead(model, ["v0"])[0] - future) < 0.3


def test_the_error_of_the_users_equations_gets_a_memory_and_their_parameters_stay(tmp_path):
    random = np.random.default_rng(0)
    forcing = lfilter([1], [1, -0.9], random.normal(size=1500))
    x = 10 + lfilter([0.2], [1, -np.exp(-1)], forcing) + 0.02 * random.normal(size=1500)
    keys = {"model": Decay, "dynamics.learn": True}
    model = fit(pd.DataFrame({"x": x}), out=tmp_path, **keys)
    assert model.full.names == ["x", "error(x)"] and model.names == ["x"]
    named = fit(pd.DataFrame({"x": x}), dynamics="physics", **keys)
    assert named.full is named and named.metrics["parameters"] == model.metrics["parameters"]
    # Two decays in a row can be told apart only as a pair.
    full = surrogate.load(tmp_path, Decay).full
    poles = (
        torch.linalg.eigvals(torch.func.jacrev(full.step)(torch.tensor([10.0, 0.0]).double()))
        .real.sort()
        .values
    )
    assert poles.tolist() == pytest.approx([np.exp(-1), 0.9], abs=0.06)


class Spring(torch.nn.Module):
    fields = ("x", "y")

    def __init__(self):
        super().__init__()
        self.stiffness = torch.nn.Parameter(torch.tensor(2.0, dtype=torch.float64))

    def forward(self, s):
        return torch.stack([s[..., 1], -self.stiffness * s[..., 0] - 0.2 * s[..., 1]], -1)


def test_the_search_names_the_term_that_the_equations_lack():
    frame = record(lambda x, y: [y, -3 * x - 0.2 * y - 0.5 * x**3], [2, 0], 300, 0.05, 0.02)
    model = fit(
        frame,
        model=Spring,
        dynamics={"name": "hybrid", "learn": True, "correction": "library", "functions": []},
    )
    [term] = model.metrics["equations"]["correction to dy/dt"]
    assert (term["monomial"], term["value"]) == ("x³", pytest.approx(-0.5, rel=0.05))
    assert model.metrics["parameters"]["stiffness"] == pytest.approx(3, rel=0.03)
    assert model.flow_rate([1.0, 0.0]).tolist() == pytest.approx([0, -3.5], abs=0.05)


def test_many_variables_keep_their_seasons_and_their_common_error_and_are_told_what_was_too_costly():
    frame, future = monthly(30)
    frame += lfilter([0.3], [1, -0.5], np.random.default_rng(1).normal(size=(ROWS, 1)), 0)
    model = fit(frame, dynamics=LINEAR, **{"data.grid": "none"})
    assert np.std(ahead(model, frame.columns)[0][3:] - future[3:]) < 0.25
    assert float(model.full.Q[:30, :30].triu(1).sum()) / 435 == pytest.approx(0.09, rel=0.5)
    assert (
        "all linear couplings"
        in model.candidates.query("outcome.str.startswith('not run')").candidate.tolist()
    )
    assert any("all linear couplings" in note for note in model.metrics["notes"])


def test_the_full_model_runs_online_from_the_times_alone(usual):
    frame, online = monthly()[0], usual.full.online(learn=[])
    for date, row in frame[:40].iterrows():
        online.update(row, time=date)
    blank = online.update([np.nan] * 2, time=frame.index[40])
    np.testing.assert_allclose(blank[:2], usual.forecast(1, frame[:40])["mean"][0], atol=0.02)
    with pytest.raises(InputError, match="time="):
        online.update(frame.iloc[41])


def test_a_plain_model_that_is_far_worse_warns_of_the_full_one(usual, tmp_path):
    x = [10.0, 10.0]
    takes = (
        lambda: usual.step(x),
        lambda: usual.flow_rate(x),
        lambda: usual.equations,
        lambda: usual.export(tmp_path / "x.pt2"),
    )
    for take in takes:
        with pytest.warns(UserWarning, match="model.full") as caught:
            take()
        assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        assert usual.full.equations and len(usual.forecast(1)["mean"])


def test_an_interrupted_search_makes_no_fit_twice(usual, tmp_path, monkeypatch):
    made, own = [], LawFamily.fit

    def counted(family, start, rival):
        if len(made) == 5 and not resumed:
            raise KeyboardInterrupt
        made.append(start)
        return own(family, start, rival)

    monkeypatch.setattr(LawFamily, "fit", counted)
    keys, resumed = {"dynamics": LINEAR, "out": tmp_path, "trainer.threads": 1}, False
    with pytest.raises(KeyboardInterrupt):
        fit(monthly()[0], **keys)
    finished = len(torch.load(tmp_path / "last.ckpt")["search"]["fits"])
    made.clear()
    resumed = True
    model = fit(monthly()[0], resume=True, **keys)
    assert finished >= 3 and finished + len(made) == len(usual.candidates)
    assert model.full.equations == usual.full.equations


def seasonal_ring(rows=72):
    """A bump that drifts and spreads, under each site's own cycle."""
    random, place = np.random.default_rng(0), np.arange(16) * np.pi / 8
    anomalies = np.array(
        list(
            itertools.accumulate(
                random.normal(size=(rows, 16)), lambda x, kick: 0.8 * np.roll(x, 1) + 0.3 * kick
            )
        )
    )
    cycle = 3 * np.sin(np.pi * np.arange(rows + AHEAD)[:, None] / 6 + place) * (2 + np.sin(3 * place))
    dates = pd.date_range("2000", periods=rows, freq="MS")
    values = cycle[:rows] + anomalies + 0.1 * random.normal(size=anomalies.shape)
    return xr.DataArray(values, {"time": dates, "x": place}, name="u"), cycle[rows:]


@pytest.mark.parametrize(
    "keys",
    [
        {"obs_error.std": 0.1},
        {"obs_error.spikes": True, "method.tolerance": 1e-2},
        {"filter": "letkf", "filter.radius": 3, "method.tolerance": 1e-2},
        {"dynamics": "conv", "data.remove": "season", "method.iterations": 4},
    ],
    ids=str,
)
def test_a_field_keeps_its_season_under_any_family_and_setting(keys, tmp_path):
    field, future = seasonal_ring()
    fit(field, out=tmp_path, **{"data.grid": "periodic"} | keys)
    model = surrogate.load(tmp_path)
    assert "cycle of a year" in model.candidates.candidate[0] and len(model.candidates) > 1
    assert np.std(model.forecast(AHEAD, members=20)["mean"].values[6:] - future[6:]) < 0.5
    if "obs_error.std" in keys:
        np.testing.assert_allclose([model.R.diagonal(), model.full.R.diagonal()], 0.01)
    online = model.full.online(learn="Q")
    online.update(field[0].values, time=field.time.values[0])
    assert online.Q.shape == model.full.Q.shape and np.std(online.mean[:16].numpy() - field[0].values) < 0.5


def test_a_pde_is_found_under_a_season_that_hides_it():
    time, place = np.arange(72)[:, None], np.arange(16) * np.pi / 8
    waves = sum(np.sin(k * (place - 0.13 * time) + k**2) for k in (1, 2, 3))
    cycle = 3 * np.sin(np.pi * time / 6) * (2 + np.sin(place) + np.cos(4 * place))
    field = xr.DataArray(
        waves + cycle, {"time": pd.date_range("2000", periods=72, freq="MS"), "x": place}, name="u"
    )
    model = fit(field[:60], dynamics="pde", **{"data.grid": "periodic", "data.remove": "season"})
    assert np.std(model.forecast(3, members=20)["mean"].values - field.values[60:63]) < 0.15 * waves.std()


def test_a_banded_model_error_is_learned_for_the_law_that_the_search_chose():
    frame, future = monthly(4, rows=72)
    model = fit(frame, dynamics=LINEAR, **{"model_error.structure": "banded:1", "method.tolerance": 1e-3})
    assert np.std(ahead(model, list(frame))[0] - future) < 0.25
    assert model.full.Q[0, 1] != 0 and model.full.Q[0, 2] == 0


@pytest.mark.parametrize("seed", range(3))
def test_couplings_that_mimic_a_season_do_not_hide_it(seed):
    frame, future = monthly(rows=144, seed=seed)
    model = fit(frame, **{"obs_error.std": 0.2})
    assert "seasons" in model.candidates.candidate[0]
    assert np.std(ahead(model)[0] - future) < 0.25


def test_a_search_that_is_cut_short_says_what_it_has_not_tried(usual):
    model = fit(monthly()[0], **{"method.iterations": 1})
    assert "may not have been tried" in " ".join(model.metrics["notes"])
    assert "may not have been tried" not in " ".join(usual.metrics["notes"])


def test_seasons_that_are_asked_for_are_added_to_a_named_model_that_is_cut_short():
    frame, future = monthly(1)
    model = fit(frame, dynamics={"name": "linear", "seasons": True}, **{"method.iterations": 2})
    assert np.std(ahead(model, ["v0"])[0] - future) < 0.3
