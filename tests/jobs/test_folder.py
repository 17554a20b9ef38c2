import json
import os
import resource
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import surrogate
from surrogate.errors import DivergenceError, InputError
from surrogate.jobs import training
from surrogate.jobs.monitor import Monitor
from surrogate.learning.em.learner import EM
from surrogate.learning.learner import Learner
from surrogate.runs import run
from surrogate.runs.folder import STATE, RunFolder
from tests.jobs.commands import assert_same_results, contents, refusal, run_forked, succeed


def diverge_from(monkeypatch, iteration):
    iterate = EM.iterate

    def failing(learner):
        if learner.progress.iteration + 1 >= iteration:
            raise DivergenceError("The ensemble is no longer finite.")
        return iterate(learner)

    monkeypatch.setattr(EM, "iterate", failing)


def test_nothing_is_replaced_unasked(quick, finished):
    for removed, words in [
        ([], "a finished run"),
        (["metrics.json", "model.pt"], "resume=true"),
        (["last.ckpt", "config.yaml", "observations.nc"], "analysis.nc, which a run would replace"),
    ]:
        for name in removed:
            (finished / name).unlink()
        before = contents(finished)
        assert words in refusal(*quick, f"out={finished}")
        assert contents(finished) == before
    assert "would replace" in refusal(*quick, f"out={finished}", "resume=true")


def test_other_files_in_the_folder_stay(quick, unbroken):
    mine = ["notes.txt", "plot.png", "events.out.tfevents.other"]
    for name in mine:
        Path(name).write_text("mine")
    succeed(*quick, "out=.")
    assert [Path(name).read_text() for name in mine] == ["mine"] * 3
    assert_same_results(Path(), unbroken)


def test_overwriting_leaves_nothing_of_the_old_run(quick, finished):
    succeed(f"run={finished}", command="evaluate")
    succeed(f"run={finished}", "steps=2", command="forecast")
    (finished / "plot.png").write_text("mine")
    before = contents(finished)
    succeed(*quick, f"out={finished}", "overwrite=true", "data.holdout=0")
    after = contents(finished)
    kept = {name for name in after if name in before}
    assert kept == {"plot.png", "model.pt", "analysis.nc", "metrics.json", *STATE}
    assert after["model.pt"] != before["model.pt"]


def test_overwriting_with_a_run_that_fails_at_once_loses_nothing(quick, finished, monkeypatch):
    before = contents(finished)
    diverge_from(monkeypatch, 1)
    assert "no longer finite" in refusal(*quick, f"out={finished}", "overwrite=true")
    assert contents(finished) == before
    refusal(*quick, "out=new")
    assert not Path("new").exists()


def test_a_run_never_replaces_its_own_data(finished):
    keys = [f"data.path={finished}/analysis.nc", "data.variables=mean", f"out={finished}", "overwrite=true"]
    assert "which is its data" in refusal(*keys)


def test_one_writer_at_a_time(quick):
    with RunFolder("busy").locked():
        assert "Another job is writing" in refusal(*quick, "out=busy")


def test_a_divergence_leaves_the_best_model_so_far(quick, unbroken, monkeypatch):
    advance = Learner.advance

    def spoiling(learner):
        figures = advance(learner)
        if learner.progress.iteration == 4:
            learner.model.model_error.log_variance.data += 5
            figures["log_likelihood"] -= 100
        return figures

    monkeypatch.setattr(Learner, "advance", spoiling)
    diverge_from(monkeypatch, 5)
    assert "best model so far is saved in run" in refusal(*quick, "method.iterations=9", "out=run")
    assert torch.equal(surrogate.load("run").Q, surrogate.load(unbroken).Q)
    assert "no longer finite" in json.loads(Path("run/metrics.json").read_text())["failure"]
    assert not Path("run/analysis.nc").exists()


def test_no_nan_is_written(quick, monkeypatch):
    reconstruct = EM.reconstruct

    def spoiling(learner, record):
        posterior = reconstruct(learner, record)
        posterior.mean[7, 1] = np.nan
        return posterior

    monkeypatch.setattr(EM, "reconstruct", spoiling)
    monkeypatch.setattr(EM, "results", lambda _: {"figure": [np.nan]})
    assert "not finite" in refusal(*quick, "out=run")
    assert not Path("run/analysis.nc").exists()
    assert json.loads(Path("run/metrics.json").read_text())["figure"] == [None]


@pytest.mark.parametrize(
    ("module", "step"),
    [
        (training, "Monitor"),
        (run, "save_observations"),
        (Monitor, "_figures"),
        (run, "save_model"),
        (run, "save_analysis"),
    ],
)
def test_a_full_disk_is_reported_and_the_run_goes_on_later(quick, unbroken, module, step):
    original = getattr(module, step)

    def without_room(*arguments):
        resource.setrlimit(resource.RLIMIT_FSIZE, (60, 60))
        return original(*arguments)

    def fill():
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # The limit would cut captured output short too.
        os.dup2(writer, 2)
        setattr(module, step, without_room)

    reader, writer = os.pipe()
    code = run_forked(*quick, "out=run", prepare=fill).code
    os.close(writer)
    with os.fdopen(reader) as pipe:
        message = pipe.read()
    assert code == 1 and message.startswith("Error: ") and message.count("\n") == 1 and "disk" in message
    succeed(*quick, "out=run", "resume=true")
    assert_same_results(Path("run"), unbroken)


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.parametrize("name", ["model.pt", "last.ckpt"])
@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "pickle", "keys", "newer"])
def test_damaged_and_hostile_files_are_refused(finished, name, damage):
    path = finished / name
    whole, stored = path.read_bytes(), torch.load(path, weights_only=True)
    if damage in ("empty", "cut"):
        path.write_bytes(whole[: len(whole) // 2 * (damage == "cut")])
    elif damage == "flipped":
        weights = stored.get("weights") or stored["state_dict"]
        place = whole.index(next(v for k, v in weights.items() if "log_variance" in k).numpy().tobytes())
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
    else:
        changed = {
            "pickle": stored | {"x": Trap()},
            "keys": {"format_version": 1},
            "newer": {"format_version": 99},
        }
        torch.save(changed[damage], path)
    words = "Upgrade surrogate" if damage == "newer" else f"{name} is damaged"
    if name == "model.pt":
        with pytest.raises(InputError, match=words):
            surrogate.load(finished)
    else:
        assert words in refusal(f"out={finished}", "resume=true")
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("seed: 0", "seed: !!python/object/apply:os.mkdir [sprung]", "damaged"),
        ("seed: 0", "seed: [&a [0, 0], *a]", "damaged"),
        ("seed: 0", "seed: [", "damaged"),
        ("seed: 0", "_target_: os.mkdir", "does not know"),
        ("seed: 0", "seed: ${oc.env:HOME}", "seed=${oc.env:HOME}"),
        ("seed: 0", "seed: 1", "has seed=0, not 1"),
        ("name: linear", "name: linear\n  _target_: os.mkdir", "dynamics._target_"),
        ("name: linear", "name: os.mkdir", "unknown"),
        ("model: null", "model: {name: custom, source: 'trap.py:Model'}", "model=trap.py:Model"),
        ("operator: null", "operator: trap.py:observe", "state.operator=trap.py:observe"),
    ],
)
def test_a_stored_configuration_runs_nothing(finished, old, new, words):
    Path("trap.py").write_text("import os; os.mkdir('sprung')")
    path = finished / "config.yaml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    assert words in refusal(f"out={finished}", "resume=true")
    assert not Path("sprung").exists()


def test_links_in_a_folder_are_not_written_through(finished):
    Path("precious").write_text("mine")
    (finished / ".partial-report.html").symlink_to(Path("precious").resolve())
    RunFolder(finished).write_text("report.html", "new")
    assert Path("precious").read_text() == "mine"


def test_a_lazy_record_and_an_analysis_in_chunks_give_the_same_files(monkeypatch):
    values = np.random.default_rng(0).normal(size=(2, 30, 6)).cumsum(1)
    values[..., 4] = np.nan
    coordinates = {"trial": ["a", "b"], "time": xr.date_range("2000", periods=30), "x": np.arange(6.0)}
    xr.DataArray(values, coordinates, attrs={"units": "K"}).to_dataset(name="u").to_netcdf("obs.nc")
    keys = [
        "data.path=obs.nc",
        "data.series=trial",
        "data.grid=bounded",
        "dynamics=linear",
        "method.iterations=1",
    ]
    succeed(*keys, "method.refine=false", "out=whole")
    monkeypatch.setattr("surrogate.data.io.pooling.LAZY_BYTES", 0)
    monkeypatch.setattr("surrogate.assimilation.spill.SPILL_BYTES", 0)
    monkeypatch.setattr("surrogate.runs.run.blocks", lambda n, _: [slice(k, k + 17) for k in range(0, n, 17)])
    succeed(*keys, "method.refine=false", "out=chunked")
    xr.testing.assert_identical(*(xr.load_dataset(f"{name}/analysis.nc") for name in ("whole", "chunked")))
    assert not Path("chunked/observations.nc").exists()
    shutil.move("chunked", "deep")
    monkeypatch.chdir("deep")
    assert len(RunFolder(".").observations()) == 60
