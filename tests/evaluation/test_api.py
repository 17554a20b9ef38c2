import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.integrate import solve_ivp

import surrogate
from surrogate.errors import InputError
from tests.evaluation.runs import WALK, kalman_walk, make_run, random_walk, shake

QUICK = {"dynamics": "linear", "method": {"iterations": 1}, "quiet": True}


def python(code, *arguments):
    done = subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_fit_takes_arrays_frames_xarray_and_what_read_returns(tmp_path):
    values = random_walk(30, 2)
    frame = pd.DataFrame(values, columns=["a", "b"])
    labelled = xr.Dataset({name: ("time", frame[name].to_numpy()) for name in frame})
    frame.to_csv(tmp_path / "obs.csv", index=False)
    sources = [values, frame, labelled, surrogate.read(frame), [tmp_path / "obs.csv"]]
    settings = QUICK | {"data.holdout": 0, "obs_error": {"std": np.float64(2)}, "seed": 1}
    first, *others = (surrogate.fit(one, out=tmp_path / str(i), **settings) for i, one in enumerate(sources))
    assert first.metrics["training_rows"] == 30
    torch.testing.assert_close(first.R, 4 * torch.eye(2, dtype=torch.float64))
    for model in others:
        assert model.names == ["a", "b"]
        torch.testing.assert_close(model.step(values), first.step(values))
    with pytest.raises(InputError, match="holdout"):
        surrogate.fit(values, data={"holdot": 0})


class Decay(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, x):
        return -self.rate * x


def test_fit_calibrates_a_module_which_loading_asks_for(tmp_path):
    values = 10 * np.exp(-0.2 * np.arange(20)) + 0.01 * np.random.default_rng(0).normal(size=20)
    settings = {
        "dynamics": {"name": "physics", "learn": ["rate"]},
        "obs_error.std": 0.01,
        "method.iterations": 8,
    }
    model = surrogate.fit(values, model=Decay(), out=tmp_path, quiet=True, **settings)
    assert model.metrics["parameters"]["rate"] == pytest.approx(0.2, abs=0.01)
    with pytest.raises(InputError, match="code="):
        surrogate.load(tmp_path)
    assert surrogate.load(tmp_path, code=Decay).step([1.0]) == model.step([1.0])


def test_reconstruct_is_the_exact_smoother(tmp_path):
    model, values = make_run(tmp_path, random_walk(200), **WALK), random_walk(40, seed=1)[:, 0]
    values[20:24] = np.nan
    mean, variance = kalman_walk(values)
    for k in range(38, -1, -1):
        gain = variance[k] / (variance[k] + 1)
        mean[k] += gain * (mean[k + 1] - mean[k])
        variance[k] += gain**2 * (variance[k + 1] - variance[k] - 1)
    result = model.reconstruct(values).squeeze("variable")
    np.testing.assert_allclose(result["mean"][15:], mean[15:], atol=0.01)
    np.testing.assert_allclose(result["spread"][15:], np.sqrt(variance[15:]), atol=0.01)


def test_plot_draws_the_forecast(tmp_path):
    import matplotlib.pyplot as plt

    model = make_run(tmp_path, random_walk(30), **WALK)
    figure = model.plot(4)
    (line,) = (line for line in figure.axes[0].lines if line.get_label() == "mean")
    np.testing.assert_allclose(line.get_ydata(), model.forecast(4)["observed_mean"][:, 0])
    plt.close(figure)


def test_loading_needs_no_hydra_and_the_commands_no_lightning(tmp_path):
    make_run(tmp_path, random_walk(30), **WALK)
    python(
        "import sys, surrogate; surrogate.load(sys.argv[1]).forecast(1); import surrogate.cli.evaluating\n"
        "assert not {'hydra', 'lightning'} & set(sys.modules)",
        tmp_path,
    )


@pytest.fixture(scope="module")
def exportable(tmp_path_factory):
    """Models, each with arguments of its step."""
    folder, rng = tmp_path_factory.mktemp("export"), np.random.default_rng(0)
    frame = pd.DataFrame(rng.lognormal(size=(30, 3)), columns=["a", "b", "u"])
    forced = make_run(folder / "a", frame, shake, data__inputs="u", data__log=["a"], dynamics__layers=[3])
    grid = make_run(folder / "b", adjust=shake, model="l96", model__size=8, data__steps=20)
    return [
        (forced, [rng.lognormal(size=(7, size)) for size in (2, 1, 1)]),
        (grid, [rng.normal(size=(1, 8))]),
    ]


def test_pt2_steps_identically_without_this_package(exportable, tmp_path):
    for i, (model, arguments) in enumerate(exportable):
        model.export(tmp_path / f"{i}.pt2")
        torch.save((list(map(torch.tensor, arguments)), model.step(*arguments)), tmp_path / f"{i}.pt")
    python(
        "import sys, torch; sys.modules['surrogate'] = None\n"
        "for name in sys.argv[1:]:\n"
        "    arguments, expected = torch.load(name + '.pt')\n"
        "    assert torch.equal(torch.export.load(name + '.pt2').module()(*arguments), expected)",
        tmp_path / "0",
        tmp_path / "1",
    )


def test_onnx_steps_identically(exportable, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    for model, arguments in exportable:
        model.export(tmp_path / "step.onnx")
        feed = dict(zip(("x", "inputs", "next_inputs"), arguments, strict=False))
        (stepped,) = runtime.InferenceSession(tmp_path / "step.onnx").run(None, feed)
        np.testing.assert_allclose(stepped, model.step(*arguments), rtol=1e-12)


class Branching(Decay):
    def forward(self, x):
        return -self.rate * x if x.sum() > 0 else self.rate * x


def test_what_cannot_be_exported_is_refused(tmp_path):
    settings = {"model": "<python>.py:Branching", "dynamics": "physics"}
    model = make_run(tmp_path, random_walk(20), code=[Branching], **settings)
    for name, words in (("step.pt2", "cannot be exported"), ("step.h5", ".pt2")):
        with pytest.raises(InputError, match=words):
            model.export(tmp_path / name)
        assert not (tmp_path / name).exists()


def test_the_flow_rate_works_with_solve_ivp(tmp_path):
    model, start = make_run(tmp_path, model="l63", dynamics="physics", data__steps=10), np.array([1.0, 2, 20])
    solution = solve_ivp(lambda t, x: model.flow_rate(x), (0, model.interval), start, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(solution.y[:, -1], model.step(start), rtol=1e-5)


def test_the_step_works_as_a_dapper_model(tmp_path):
    mods = pytest.importorskip("dapper.mods")
    from dapper import set_seed
    from dapper.da_methods import EnKF

    model = make_run(tmp_path, random_walk(50, 2), **WALK)
    dyn = {
        "M": len(model.names),
        "model": lambda ensemble, t, dt: model.step(ensemble).numpy(),
        "noise": mods.GaussRV(C=model.Q.numpy() / model.interval),
    }
    obs = mods.Id_Obs(2) | {"noise": mods.GaussRV(C=model.R.numpy())}
    chronology = mods.Chronology(model.interval, dko=1, Ko=100, BurnIn=10)
    hmm = mods.HiddenMarkovModel(dyn, obs, chronology, mods.GaussRV(C=1, M=2))
    set_seed(1)
    method = EnKF("Sqrt", N=100)
    method.assimilate(hmm, *hmm.simulate(), liveplots=False)
    assert method.stats.spread.a[20:].mean() == pytest.approx(
        kalman_walk(np.zeros(50))[1, -1] ** 0.5, rel=0.05
    )


def test_the_manuals_examples_run(tmp_path, monkeypatch):
    pytest.importorskip("statsmodels"), pytest.importorskip("onnxruntime")
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(surrogate, "fit", partial(surrogate.fit, method={"iterations": 3}), raising=False)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["model"].forecast(10)["time"].values.tolist() == list(range(1971, 1981))
    assert 800 < names["solution"].y[0, -1] < 1100


def test_names_that_differ_only_by_case_are_set_apart(tmp_path):
    frame = pd.DataFrame(100 + random_walk(20, 2), columns=["P", "p"])
    model = make_run(tmp_path, frame, dynamics="persistence", data__log="p", obs_error__std={"P": 3, "p": 2})
    assert model._fitted.blueprint.observed_scaling.log.tolist() == [False, True]
    np.testing.assert_allclose(model.R.diagonal(), [9, 4])


def test_a_list_is_stepped_in_double_precision(tmp_path):
    model = make_run(tmp_path, 2e9 + random_walk(20), **WALK)
    assert model.step([2e9 + 0.25]).item() == 2e9 + 0.25
