"""A model answers alike, whatever the program around it has set up."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist
import xarray as xr
from torch.testing import assert_close
from torch.testing._internal.distributed.fake_pg import FakeStore

import surrogate
from surrogate.errors import InputError
from tests.jobs.commands import assert_same_results, succeed


def frame(seed=0):
    values = np.random.default_rng(seed).normal(size=(40, 2)).cumsum(0)
    return pd.DataFrame(100 + values, pd.date_range("2020", periods=40), ["a", "b"])


def fit(data, **settings):
    settings = {"dynamics": "linear", "method.iterations": 3, "out": False} | settings
    return surrogate.fit(data, quiet=True, **settings)


@pytest.fixture(scope="module")
def model():
    return fit(frame())


def test_the_users_own_process_group_shares_nothing(model, monkeypatch):
    alone = model.reconstruct(frame(1))
    for name, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "RANK": "0"}.items():
        monkeypatch.setenv(name, value)
    dist.init_process_group("fake", rank=0, world_size=2, store=FakeStore())  # It has no other process.
    try:
        xr.testing.assert_equal(model.reconstruct(frame(1)), alone)
        assert_close(fit(frame()).state_dict(), model.state_dict())
        with pytest.raises(InputError, match="process group of its own"):
            fit(frame(), **{"trainer.devices": 2})
    finally:
        dist.destroy_process_group()


def test_a_state_dict_gives_the_same_model_or_an_error(model):
    x, weights = torch.tensor([101.0, 99.0]), model.state_dict()
    untrained, other = fit(frame(), **{"method.iterations": 1}), fit(frame(1))
    released = {name: value for name, value in weights.items() if name != "_standardization"}
    for state in (weights, released, copy.deepcopy(model).float().state_dict()):
        fresh = copy.deepcopy(untrained)
        fresh.load_state_dict(state)
        assert_close(fresh.step(x), model.step(x))
    before = other.step(x)
    with pytest.raises(InputError, match="other data"):
        other.load_state_dict(weights)
    assert torch.equal(other.step(x), before)


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_the_callers_gradient_mode_neither_matters_nor_changes(model, mode):
    with mode():
        inside = fit(frame())
        online = inside.online()
        state = [online.update(row) for row in frame().values[:3]][-1]
        assert not torch.is_grad_enabled()
        assert torch.is_inference_mode_enabled() == (mode is torch.inference_mode)
    assert_close(inside.state_dict(), model.state_dict(), rtol=0, atol=0)
    online = model.online()
    assert_close(state, [online.update(row) for row in frame().values[:3]][-1])


def test_a_strangers_slurm_checkpoint_is_ignored(quick, unbroken, monkeypatch):
    torch.save({"state_dict": {"w": torch.ones(1)}, "pytorch-lightning_version": "2.6.0"}, "hpc_ckpt_1.ckpt")
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    succeed(*quick, "out=run")
    assert_same_results(Path("run"), unbroken)


def test_step_takes_labelled_and_reversed_arrays(model):
    table, analysis = frame(), model.analysis["mean"]
    expected = model.step(torch.tensor(table.values))
    assert_close(model.step(table.values[::-1]), expected.flip(0))
    assert_close(model.step(table[["b", "a"]]), expected)
    assert_close(model.step(table.iloc[-1][::-1]), expected[-1])
    assert_close(model.step(table.to_xarray()[["b", "a"]]), expected)
    assert_close(model.step(analysis[-1, ::-1]), model.step(analysis.values[-1]))
    with pytest.raises(InputError, match="the model's labels, a, b"):
        model.step(table.rename(columns={"a": "c"}))
    driven = fit(table.assign(u=table.a.diff().bfill(), v=frame(1).a), **{"data.inputs": ["u", "v"]})
    assert_close(driven.step([100, 99], pd.Series({"v": 98, "u": 1})), driven.step([100, 99], [1, 98]))
