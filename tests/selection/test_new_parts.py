"""A new family or transform joins the search, storage, export and the report with no edit elsewhere."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import surrogate
from surrogate import registry
from tests.selection.test_search import fit


@pytest.fixture
def toys():
    before = dict(registry._parts)
    runpy.run_path(str(Path(__file__).with_name("toys.py")))
    yield
    for key in registry._parts.keys() - before.keys():
        if key[1] in ("sawtooth", "slow mean"):
            del registry._parts[key]


def assert_it_is_a_model_like_any_other(model, word, folder):
    assert word in model.candidates.candidate[0]
    loaded = surrogate.load(model.folder)
    loaded.evaluate(steps=2)
    assert word in (model.folder / "report.html").read_text(encoding="utf-8")
    full, inputs = loaded.full, len(loaded.full.metrics.get("inputs", []))
    arguments = [
        torch.randn(3, size, dtype=torch.float64) for size in [len(full.names), *[inputs] * 2 * bool(inputs)]
    ]
    full.export(folder / "step.pt2")
    torch.testing.assert_close(
        torch.export.load(folder / "step.pt2").module()(*arguments), model.full.step(*arguments)
    )
    assert fit(None, out=model.folder, resume=True).candidates.equals(model.candidates)


def test_a_family_is_chosen_and_gets_the_seasons_of_another_module(toys, tmp_path):
    random, x = np.random.default_rng(0), np.zeros(200)
    for k in range(1, 200):
        x[k] = np.sin(4 * np.sin(x[k - 1])) + 2 * np.sin(np.pi * k / 6) + 0.1 * random.normal()
    frame = pd.DataFrame({"x": x}, pd.date_range("2000", periods=200, freq="MS"))
    keys = {"degree": 1, "functions": [], "bumps": True, "memory": False, "integrator": "euler"}
    model = fit(frame, out=tmp_path / "run", dynamics=keys, obs_error={"std": 0.01})
    assert model.candidates.candidate[0].startswith("seasons: sawtooth")
    assert float(model.full.Q.sqrt()) < 0.2
    assert_it_is_a_model_like_any_other(model, "sawtooth", tmp_path)


def test_a_transform_is_chosen(toys, tmp_path):
    random, x, mean = np.random.default_rng(0), np.zeros(600), 0.0
    for k in range(1, 600):
        x[k], mean = 0.9 * x[k - 1] - 2 * mean + random.normal(), 0.95 * mean + 0.05 * x[k - 1]
    keys = {"name": "library", "degree": 1, "functions": [], "integrator": "euler"}
    model = fit(pd.DataFrame({"x": x}), out=tmp_path / "run", dynamics=keys)
    assert model.full.names == ["x", "mean"]
    assert float(model.full.flow_rate([0.0, 1.0])[0] - model.full.flow_rate([0.0, 0.0])[0]) == pytest.approx(
        -2, rel=0.15
    )
    assert_it_is_a_model_like_any_other(model, "slow mean", tmp_path)
