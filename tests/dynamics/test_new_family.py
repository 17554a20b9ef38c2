import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import surrogate
from surrogate import registry
from tests.jobs.commands import succeed


@pytest.fixture
def toy_family():
    runpy.run_path(str(Path(__file__).with_name("toy_family.py")))
    yield
    del registry._parts["dynamics", "diffusion"]


def diffused(x, kappa):
    return x + kappa * (np.roll(x, 1, -1) - 2 * x + np.roll(x, -1, -1))


def test_a_family_in_one_module_trains_saves_exports_and_runs_on_another_grid(toy_family, tmp_path):
    random, rows = np.random.default_rng(0), [np.zeros(6)]
    for _ in range(150):
        noise = random.normal(size=6)
        rows.append(diffused(rows[-1], 0.2) + noise - noise.mean())
    np.save(tmp_path / "ring.npy", rows + 0.1 * random.normal(size=(151, 6)))
    keys = {"data.grid": "periodic", "obs_error.std": 0.1, "method.iterations": 6}
    model = surrogate.fit(tmp_path / "ring.npy", dynamics="diffusion", out=False, quiet=True, **keys)
    (((term,),),) = [model.metrics["equations"].values()]
    assert abs(term["value"] - 0.2) < 3 * term["error"] < 0.06

    model.save(tmp_path / "run")
    assert yaml.safe_load((tmp_path / "run/config.yaml").read_text())["dynamics"]["distance"] == 1
    loaded, x = surrogate.load(tmp_path / "run"), torch.from_numpy(random.normal(size=(2, 6)))
    loaded.export(tmp_path / "step.pt2")
    np.testing.assert_allclose(
        torch.export.load(tmp_path / "step.pt2").module()(x), diffused(x.numpy(), term["value"])
    )
    wide = random.normal(size=11)
    np.testing.assert_allclose(loaded.on_grid(11).step(wide), diffused(wide, term["value"]))

    words = [f"{key}={value}" for key, value in keys.items()]
    succeed(f"data.path={tmp_path}/ring.npy", "dynamics=diffusion", f"out={tmp_path}/command", *words)
    assert torch.equal(surrogate.load(tmp_path / "command").step(x), model.step(x))
