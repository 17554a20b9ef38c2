from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from surrogate.data.io.reading import read
from surrogate.evaluation.forecast.continuation import rows_seen
from surrogate.evaluation.forecast.ensembles import Members, crps, quantiles
from surrogate.evaluation.scores.against_data import run_freely, score_forecasts
from surrogate.evaluation.scores.baselines import Baselines
from surrogate.evaluation.scores.free_runs import power_spectrum
from surrogate.evaluation.scores.hindcast import stretches
from surrogate.model.problem import pose
from surrogate.statespace.record import Record
from tests.evaluation.runs import WALK, kalman_walk, make_run, random_walk
from tests.settings import train_settings


def scores_of(model, leads=3, members=20):
    record, rows = model._fitted.record(model._run.folder.observations()), model.metrics["training_rows"]
    generator = torch.Generator().manual_seed(0)
    found = score_forecasts(model._fitted, record.head(rows), record, rows, leads, members, generator)
    return found.results["forecasts"]


def test_forecasts_are_the_exact_filters_and_see_nothing_later(tmp_path):
    values = random_walk(1000)[:, 0]
    values[:-1][np.random.default_rng(1).random(999) < 0.2] = np.nan
    scores = scores_of(make_run(tmp_path, values, data__holdout=0.8, **WALK), members=100)
    means, variances = kalman_walk(values)
    latest = pd.Series(values).ffill().to_numpy()
    for lead in (1, 3):
        targets = values[200 + lead :]
        for who, forecast in (("surrogate", means), ("persistence", latest)):
            exact = np.sqrt(np.nanmean((forecast[200:-lead] - targets) ** 2))
            assert scores["pooled_rmse"][who][lead - 1] == pytest.approx(exact, rel=1e-6)
        assert scores["cases"]["x0"][lead - 1] == np.isfinite(targets).sum()
        assert scores["pooled_coverage"][lead - 1] == pytest.approx(0.9, abs=0.035)
        spread = np.sqrt(variances[200:-lead] + lead + 4)
        z = (targets - means[200:-lead]) / spread
        gaussian = spread * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
        assert scores["crps"]["x0"][lead - 1] == pytest.approx(np.nanmean(gaussian), rel=0.01)
    checks = scores["innovations"]
    assert [checks["mean"], checks["std"], checks["autocorrelation"]] == pytest.approx([0, 1, 0], abs=0.12)


def test_no_forecast_crosses_from_one_series_into_the_next(tmp_path):
    series = [random_walk(20, seed=seed) + 100 * seed for seed in range(10)]
    scores = scores_of(make_run(tmp_path, series, **WALK), leads=30)
    assert scores["cases"]["x0"].tolist() == [2 * (20 - lead) for lead in range(1, 20)]
    exact = np.sqrt(np.mean([(one[2:] - one[:-2]) ** 2 for one in series[8:]]))
    assert scores["pooled_rmse"]["persistence"][1] == pytest.approx(exact)


def test_logarithms_are_scored_in_the_users_units(tmp_path):
    values = np.exp(0.1 * random_walk(100)[:, 0])
    model = make_run(
        tmp_path, values, dynamics="persistence", data__log=True, model_error__std=0.1, obs_error__std=0.2
    )
    means, variances = kalman_walk(np.log(values), q=0.1, r=0.2)
    expected = np.exp(means + (variances + 0.05) / 2)[80:-1]
    rmse = scores_of(model, 1, 2000)["pooled_rmse"]
    assert rmse["surrogate"][0] == pytest.approx(np.sqrt(np.mean((expected - values[81:]) ** 2)), rel=0.01)
    assert rmse["climatology"][0] == pytest.approx(np.sqrt(np.mean((values[:80].mean() - values[81:]) ** 2)))


def test_a_baseline_with_inputs_recovers_a_forced_linear_system(tmp_path):
    forcing, values = np.random.default_rng(0).normal(size=400), np.zeros(400)
    for k in range(1, 400):
        values[k] = 0.5 * values[k - 1] + forcing[k]
    model = make_run(tmp_path, pd.DataFrame({"y": values, "u": forcing}), dynamics="linear", data__inputs="u")
    rmse = scores_of(model)["pooled_rmse"]
    assert rmse["linear_with_inputs"].max() < 0.02 < 0.8 < rmse["linear"].min()


def test_baselines_for_nino34_match_independent_figures(real_data, tmp_path):
    rmse = scores_of(make_run(tmp_path, real_data / "XRO_indices_oras5.nc", dynamics="persistence"), 6)[
        "rmse"
    ]
    assert rmse["linear"]["Nino34"][[2, 5]] == pytest.approx([0.406, 0.647], abs=5e-4)
    assert rmse["persistence"]["Nino34"][[2, 5]] == pytest.approx([0.608, 1.039], abs=5e-4)


def baseline_errors(path, leads, stride):
    problem = pose(train_settings(values={"data.path": str(path), "dynamics": "persistence"}))
    baselines, values = Baselines(problem.training, problem.record.scaling), problem.data.observations.values
    filled = baselines.carried_forward(problem.record.read(0, len(values)).numpy())
    origins = np.arange(problem.data.training_rows - 1, len(values) - leads, stride)
    return pd.DataFrame(
        {who: np.sqrt(np.nanmean((mean - values[origins + lead]) ** 2)) for who, mean in forecasts.items()}
        for lead, forecasts in enumerate(baselines.forecasts(filled, origins, [None] * leads), 1)
    ), values[: problem.data.training_rows].std()


def test_baselines_for_wind_and_laser_match_independent_figures(real_data):
    wind, _ = baseline_errors(real_data / "wind.data", 1, 1)
    assert wind.loc[0].to_dict() == pytest.approx(
        {"linear": 4.03, "persistence": 4.72, "climatology": 4.99}, abs=0.006
    )
    laser, std = baseline_errors(real_data / "santafe_laser.npy", 20, 5)
    assert (laser["autoregression"][[0, 4, 9, 19]] / std).round(2).tolist() == [0.41, 0.49, 0.64, 0.77]


@given(st.lists(st.floats(-100, 100), min_size=2, max_size=12), st.floats(-100, 100))
def test_crps_is_its_definition(members, observed):
    x = np.sort(members)
    pairs = np.abs(x - x[:, None]).sum() / (len(x) * (len(x) - 1))
    assert crps(x, np.array(observed)) == pytest.approx(np.abs(x - observed).mean() - pairs / 2, abs=1e-9)
    levels = [0.05, 0.5, 0.95]
    np.testing.assert_allclose(quantiles(x, levels), np.quantile(x, levels, method="weibull"), atol=1e-9)


@given(st.lists(st.integers(1, 60), min_size=1, max_size=5), st.integers(0, 100), st.integers(8, 300))
def test_stretches_stay_inside_their_series_and_their_budget(lengths, first, limit):
    gaps = np.concatenate([np.minimum(np.arange(length), 1.0) for length in lengths])
    plan = stretches(Record(None, gaps), first, limit, warm_up=16)
    origins = [row for part in plan for row in range(part.first, part.last)]
    possible = [row for row in range(first, len(gaps) - 1) if gaps[row + 1]]
    assert len(set(origins)) == len(origins) <= limit
    assert origins == possible if len(possible) <= limit else set(origins) < set(possible)
    assert all(gaps[part.start + 1 : part.stop].all() and part.last < part.stop for part in plan)


def test_members_that_blow_up_are_counted_and_spoil_no_others(tmp_path):
    fitted = make_run(tmp_path, random_walk(50, 2), **WALK)._fitted
    generator = torch.Generator().manual_seed(0)
    members = Members(fitted, torch.randn(2, 16, 2, dtype=torch.float64, generator=generator), 40, generator)
    members.states[0, :3, 0] = torch.tensor([torch.nan, torch.inf, 500.0])
    members.states[1] += 300  # Far from the data, but together: a trend, and no explosion.
    members.advance(None, 1.0)
    assert members.lost.sum(1).tolist() == [3, 0]
    assert members.states[0].abs().max() < 10


def test_the_spectrum_of_white_noise_is_flat_at_its_variance():
    samples = 3 * np.random.default_rng(0).normal(size=(2000, 8, 1, 4))
    samples[100:, 0] = np.nan
    frequency, density = power_spectrum(samples, 0.5, 32)
    assert frequency[-1] < 1 and density[0, 1:] == pytest.approx(2 * 9 * 0.5, rel=0.1)


def test_the_true_model_has_the_spectrum_of_its_gappy_data(tmp_path):
    values = random_walk(800)
    values[np.random.default_rng(1).random(800) < 0.5] = np.nan
    model = make_run(tmp_path, values, **WALK)
    observations, generator = model._run.folder.observations(), torch.Generator().manual_seed(0)
    fitted = replace(model._fitted, own_record=False)
    psd = run_freely(fitted, observations, model._fitted.record(observations), generator).results["psd"]
    upper = psd["frequency"] > 0.25
    assert psd["surrogate"]["x0"][upper].mean() == pytest.approx(psd["data"]["x0"][upper].mean(), rel=0.2)


def test_training_rows_are_known_again_in_any_series():
    a, b, c, new = (random_walk(10, seed=seed) for seed in range(4))
    own = read([a, b, c])
    for source, seen in (([a, b, c], 24), ([b, new], 10), ([new, a, new], 20), ([new], 0), (c, 4)):
        assert rows_seen(own, 24, read(source)) == seen
