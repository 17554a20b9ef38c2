"""Whatever the field search chooses, all that a program can do with a model of a gridded file works."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
import scipy
import torch
import xarray as xr

import surrogate
from surrogate.dynamics.base import Frame
from surrogate.dynamics.fields.pde import PDE
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError
from tests.jobs.commands import succeed

ROWS, SITES = 60, 16
TIME, PLACE = np.arange(ROWS)[:, None], 2 * np.pi * np.arange(SITES) / SITES


def red_noise(*laws, seed=0):
    """Each law takes a row to its share in a later one, the latest row first."""
    random, rows = np.random.default_rng(seed), [np.zeros(SITES)] * len(laws)
    for _ in range(ROWS + 20):
        kick = scipy.ndimage.gaussian_filter(random.normal(size=SITES), 0.8, mode="wrap")
        rows.append(sum(law(row) for law, row in zip(laws, rows[::-1], strict=False)) + kick)
    return np.array(rows[-ROWS:])


def patterns(seed):
    return np.random.default_rng(seed).normal(size=SITES)


WINNERS = {
    "a PDE": lambda: sum(
        np.exp(-0.01 * k**2 * TIME) * np.sin(k * (PLACE - 0.1 * TIME) + k**2) for k in (1, 2, 3)
    ),
    "a stencil": lambda: red_noise(lambda row: 0.9 * np.roll(row, 1)),
    "modes": lambda: patterns(1) * np.sin(TIME) + patterns(2) * np.cos(TIME) + 0.3 * red_noise(lambda row: 0),
    "memory": lambda: red_noise(lambda row: 1.2 * row, lambda row: -0.8 * row),
    "cycle": lambda: (
        sum(np.sin(k * np.pi * TIME / 6) for k in (1, 2, 3)) * (2 + np.sin(PLACE))
        + red_noise(lambda row: 0.5 * row)
    ),
    "trend": lambda: patterns(1) * (TIME - 24) / 8 + red_noise(lambda row: 0 * row),
}


@pytest.fixture(scope="module", params=WINNERS)
def winner(request, tmp_path_factory):
    """The model, its (row, state) data, and their file."""
    folder, values = tmp_path_factory.mktemp("winner"), 5 + WINNERS[request.param]()
    dated = request.param == "cycle"
    times = pd.date_range("2000-01", periods=ROWS, freq="MS") if dated else np.arange(ROWS) / 2
    xr.DataArray(values, {"time": times, "x": PLACE}, name="u").to_netcdf(folder / "field.nc")
    model = surrogate.fit(folder / "field.nc", out=folder / "run", quiet=True, data={"grid": "periodic"})
    assert request.param in model.candidates.candidate[0]
    return model, torch.from_numpy(values), folder / "field.nc"


def test_step_and_its_errors_describe_the_data(winner):
    model, rows, _ = winner
    assert len(model.names) == SITES and model.Q.shape == model.R.shape == (SITES, SITES)
    errors, stated = rows[1:48] - model.step(rows[:47]), (model.Q + model.R).diagonal().mean()
    assert errors.square().mean() < rows[:48].diff(dim=0).square().mean()
    assert 0.3 < errors.square().mean() / stated < 3 or stated < 1e-8
    changes = model.step(rows) - rows
    assert (model.interval * model.flow_rate(rows) - changes).std() < 0.2 * changes.std()
    assert torch.func.jacrev(model.step)(rows[0]).any()
    torch.testing.assert_close(copy.deepcopy(model).float().step(rows.float()), model.step(rows).float())
    tuned, first = copy.deepcopy(model).requires_grad_(True), model.analysis["mean"][:3].rename("u")
    xr.testing.assert_allclose(tuned.reconstruct(first), model.reconstruct(first))
    assert all(np.isfinite(figures["log_likelihood"]) for figures in model.metrics["history"])


def test_another_grid_gets_a_law_that_sites_share(winner):
    model, rows, _ = winner
    same, wide = model.on_grid(SITES), model.on_grid(2 * SITES)
    torch.testing.assert_close(wide.step(rows.tile(2)), same.step(rows).tile(2))
    if not any("on_grid" in note for note in model.metrics["notes"]):
        torch.testing.assert_close(same.step(rows), model.step(rows))
    squares = (rows[1:48] - same.step(rows[:47])).square().mean()
    assert squares < rows[:48].diff(dim=0).square().mean()
    assert 0.3 < squares / (wide.Q + wide.R).diagonal().mean() < 3 or squares < 1e-8


def test_online_starts_from_the_model_and_follows_the_data(winner, tmp_path):
    model, rows, _ = winner
    online = model.online()
    assert (online.Q - model.Q).norm() < 1e-6 * model.Q.norm()
    for row in rows[:8]:
        online.update(row)
    online.save(tmp_path / "online.pt")
    assert torch.equal(model.online(tmp_path / "online.pt").update(rows[8]), online.update(rows[8]))
    assert (online.mean - rows[8]).std() < 0.3 * rows.std()


def test_the_full_model_steps_with_what_was_added(winner):
    model, rows, _ = winner
    if model.full is model:
        assert not any(word in model.candidates.candidate[0] for word in ("memory", "cycle", "trend"))
        return
    full, inputs = model.full, model.full._fitted.standardized_inputs(None, model.analysis.time.values)
    assert full.full is full and full.Q.shape == (len(full.names),) * 2
    state, squares = rows[0].tile(len(full.names) // SITES), []
    for k, row in enumerate(rows[1:], 1):
        state = full.step(state, *([] if inputs is None else inputs[k - 1 : k + 1]))
        squares.append((state[:SITES] - row).square().mean())
        state[:SITES] = row
    assert np.mean(squares[5:]) < (model.step(rows[5:-1]) - rows[6:]).square().mean()


def test_the_commands_run(winner):
    model, _, file = winner
    run = f"run={model.folder}"
    succeed(run, "steps=2", "members=20", f"data.path={file}", command="forecast")
    xr.testing.assert_allclose(xr.load_dataset(model.folder / "forecast.nc"), model.forecast(2, members=20))
    succeed(run, f"compare={model.folder}", command="evaluate")
    assert json.loads((model.folder / "comparison.json").read_text())["runs"][0]["probability"] == 1
    assert "finished already" in succeed(f"out={model.folder}", "resume=true", "method.iterations=99")
    shown = xr.load_dataarray(file)
    simulated = model.simulate(shown.where(shown.time < shown.time[-1]))
    np.testing.assert_allclose(simulated[-1], model.forecast(1, shown[:-1])["mean"][0], atol=0.1)


def test_the_likelihood_peaks_near_the_model_error(winner, monkeypatch):
    monkeypatch.setattr("surrogate.evaluation.profiles.POINTS", {1: 3})
    level = float(winner[0].full.Q.diagonal()[:SITES].mean().sqrt())
    low, own, high = winner[0].full.profile(sigma_q=(level / 10, level * 10)).values
    assert own > max(low, high) + 5


def test_a_model_that_is_tied_to_its_sites_stays_on_its_grid():
    data = xr.DataArray(10 * patterns(1) + red_noise(lambda row: 0.5 * row), dims=["time", "x"], name="u")
    with pytest.raises(InputError, match="data.remove=mean"):
        surrogate.fit(data, out=False, quiet=True).on_grid(32)


@pytest.mark.parametrize("periodic", [(True, False), (False, True)])
def test_a_pde_of_two_fields_on_a_plane_steps_alike_in_real_numbers(periodic):
    terms = [[0, [[0, 1, 0]]], [0, [[0, 0, 2]]], [0, [[1, 0, 0], [0, 0, 1]]], [1, [[0, 1, 1]]], [1, []]]
    pde = PDE(
        Frame(Scaling.identity(60), Grid((5, 6), periodic)), substeps=2, law={"terms": terms, "axes": {}}
    )
    pde.requires_grad_(False).coefficients.copy_(torch.tensor([0.3, 0.2, -0.1, 0.05, 0.1]))
    x = torch.randn(3, 60, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(pde.in_real_numbers()(x), pde(x), atol=1e-12, rtol=0)
