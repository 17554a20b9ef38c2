import copy
import dataclasses
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import surrogate
from surrogate.errors import DivergenceError
from surrogate.jobs.checkpoints import Checkpoints
from surrogate.learning.fitting import Fitter, fit
from surrogate.model.defaults import resolve
from surrogate.model.problem import pose
from surrogate.model.settings import ErrorSettings, Part
from surrogate.runs.config import AS_RELEASED, stored_config
from surrogate.runs.folder import RunFolder
from tests.jobs.commands import assert_same_results, contents, succeed
from tests.jobs.test_folder import diverge_from
from tests.settings import train_settings


def fitted(quick, iterations=3, **keys):
    method = {"refine": False, "iterations": iterations}
    return surrogate.fit(quick[0].split("=")[1], dynamics="linear", method=method, quiet=True, **keys)


def test_only_a_folder_needs_tensorboard_and_neither_needs_lightning_or_hydra():
    script = """
import os, sys, numpy, surrogate
values = numpy.random.default_rng(0).normal(size=30).cumsum()
def imported(out):
    surrogate.fit(values, dynamics="persistence", method={"iterations": 1}, out=out).forecast(2)
    return {"lightning", "hydra", "omegaconf", "tensorboard", "matplotlib", "surrogate.cli"} & set(sys.modules)
assert imported(False) == set() and os.listdir() == []
assert imported("run") == {"tensorboard"}
"""
    root = str(Path(surrogate.__file__).parents[1])
    subprocess.run([sys.executable, "-c", f"import sys; sys.path.insert(0, {root!r})\n{script}"], check=True)


def test_a_model_in_memory_answers_as_a_stored_one_and_writes_nothing(quick, unbroken, monkeypatch):
    from tests.test_configs import hurry

    model, stored, other = fitted(quick, out=False), surrogate.load(unbroken), np.ones((5, 2)).cumsum(0)
    hurry(monkeypatch)
    assert model.folder is None and model.metrics == stored.metrics
    xr.testing.assert_identical(model.analysis, stored.analysis)
    xr.testing.assert_identical(model.forecast(3), stored.forecast(3))
    xr.testing.assert_identical(model.reconstruct(other), stored.reconstruct(other))
    assert torch.equal(model.online().update([1, 2]), stored.online().update([1, 2]))
    results, profile = model.evaluate(steps=2), model.profile("sigma_q")
    assert model.plot(2).axes and not any(Path().iterdir())
    stored.save("copy")
    from_folder = surrogate.load("copy").evaluate(steps=2)
    [resuming] = [finding for finding in from_folder["verdict"] if finding not in results["verdict"]]
    assert "copy resume=true" in resuming["text"]  # Only a folder can be resumed.
    from_folder["verdict"].remove(resuming)
    assert from_folder == results
    xr.testing.assert_identical(surrogate.load("copy").profile("sigma_q"), profile)


def test_a_saved_model_is_a_whole_run_that_resumes(quick, unbroken):
    model = fitted(quick, iterations=2, out=False)
    model.save("run")
    assert model.folder == Path("run").absolute() and surrogate.load("run").metrics == model.metrics
    assert "after iteration 2" in succeed("out=run", "resume=true", "method.iterations=3")
    assert_same_results(Path("run"), unbroken)


def test_saving_replaces_nothing_unasked(quick, finished):
    model, before = fitted(quick, iterations=1, out=False), contents(finished)
    with pytest.raises(surrogate.SurrogateError, match="a finished run"):
        model.save(finished)
    with pytest.raises(surrogate.SurrogateError, match="already"):
        surrogate.load(finished).save(finished, overwrite=True)
    assert contents(finished) == before
    model.save(finished, overwrite=True)
    assert surrogate.load(finished).metrics["iterations"] == 1


def test_a_divergence_in_memory_is_an_error(quick, monkeypatch):
    diverge_from(monkeypatch, 2)
    with pytest.raises(DivergenceError, match="no longer finite"):
        fitted(quick, out=False)


@pytest.mark.parametrize(("seconds", "saved"), [(0, [0, 1, 2, 3]), (1e6, [0, 3])])
def test_checkpoints_are_spaced_in_time_and_the_plain_loop_agrees_with_lightning(
    quick, unbroken, monkeypatch, seconds, saved
):
    flush, found = Checkpoints.flush, []

    def noted(checkpoints):
        found.append(checkpoints.unsaved[0]["state_dict"]["_extra_state"]["progress"]["iteration"])
        flush(checkpoints)

    monkeypatch.setattr(Checkpoints, "flush", noted)
    monkeypatch.setattr("surrogate.jobs.observer.SECONDS_BETWEEN", seconds)
    fitted(quick, out="run")
    assert found == saved
    assert_same_results(Path("run"), unbroken)


def test_resolving_changes_nothing_and_leaves_nothing_open(quick):
    asked = train_settings(quick[:1])
    before, problem = copy.deepcopy(asked), pose(asked)
    assert asked == before and problem.settings.dynamics.name == "library"
    assert resolve(problem.settings, problem.data)[0] == problem.settings
    assert all(problem.settings.dynamics[key] for key in ("bumps", "memory", "seasons"))
    with pytest.raises(dataclasses.FrozenInstanceError):
        asked.state.hidden = 1


def test_a_varied_problem_is_the_one_posed_afresh(quick):
    problem = pose(train_settings([quick[0], *quick[2:]]))
    varied = problem.varied(dynamics=Part(name="linear"), model_error=ErrorSettings("diagonal"))
    afresh = pose(train_settings([*quick, "model_error.structure=diagonal"]))
    assert varied.data is problem.data and fit(varied).metrics() == fit(afresh).metrics()


def test_a_job_ends_with_the_model_that_its_fitter_ends_with(quick, unbroken, monkeypatch):
    class Switching(Fitter):
        def advance(self):
            if self.settings.dynamics.name != "linear":
                Fitter.__init__(self, self.problem.varied(dynamics=Part(name="linear")))
            super().advance()

    with monkeypatch.context() as patch:
        patch.setattr("surrogate.jobs.training.fitter_for", Switching)
        succeed(quick[0], *quick[2:], "out=run")
    assert_same_results(Path("run"), unbroken)
    assert RunFolder("run").config()["dynamics"]["name"] == "linear"
    assert "after iteration 3" in succeed("out=run", "resume=true", "method.iterations=4")


def test_a_key_that_a_stored_run_lacks_means_what_the_release_did(finished, monkeypatch):
    monkeypatch.setitem(AS_RELEASED, "method=em", {"prune": False, "iterations": 1})
    monkeypatch.setitem(AS_RELEASED, "method=windowed", {"loops": 1})
    folder = RunFolder(finished)
    config, checkpoint = folder.config(), torch.load(finished / "last.ckpt")
    del config["method"]["prune"], checkpoint["config"]["method"]["prune"]
    folder.write_config(config)
    torch.save(checkpoint, finished / "last.ckpt")
    assert stored_config(folder)["method"] == config["method"] | {"prune": False}
    succeed(f"out={finished}", "resume=true", "method.iterations=4")
    assert folder.config()["method"]["prune"] is False
