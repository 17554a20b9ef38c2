import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import surrogate
from surrogate.cli.config import configure
from surrogate.cli.usage import usage
from surrogate.composition import GROUPS, flatten
from tests.jobs.commands import refusal, run_forked, succeed, write_table

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("command", ["train", "evaluate", "forecast"])
def test_help_is_short_and_imports_nothing_heavy(command):
    call = [sys.executable, "-X", "importtime", ROOT / f"{command}.py", "--help"]
    done = subprocess.run(call, capture_output=True, text=True, check=True)
    assert f"python {command}.py" in done.stdout and len(done.stdout.splitlines()) < 50
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert not imported & {"torch", "numpy", "lightning", "hydra"}


def test_help_names_only_keys_that_exist():
    keys = {*flatten(configure("train", ["dynamics=conv"])), *GROUPS}
    words = usage("train").split("Every key")[0].replace(",", " ").split()
    named = {word.split("=")[0] for word in words if "=" in word or word.startswith(("data.", "trainer."))}
    assert len(named) > 15 and named <= keys


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "data.path=FILE"),
        (["obs.csv"], "key=value"),
        (["--cfg"], "--help"),
        (["modle=l96"], "Did you mean model?"),
        (["model=l69"], "model=l69 is unknown"),
        (["data.stpes=5"], "data.steps"),
        (["experiment.x=1"], "not a setting"),
        (["hydra.run.dir=x"], "out=DIR"),
        (["seed=1,2"], "-m"),
        (["seed=${nothing}"], "nothing"),
        (["data.variables=[é,"], "not a whole list"),
        (["data.path=absent.csv"], "absent.csv does not exist"),
        (["model=l63", "overwrite=perhaps"], "overwrite=perhaps"),
        (["model=l63", "data.holdout=0.5"], "holds nothing out"),
        (["model=l63", "seed=-1"], "seed=-1"),
        (["model=l63", "trainer.devices=0"], "trainer.devices=0"),
        (["model=l63", "trainer.precision=16"], "32 or 64"),
        (["model=l63", "trainer.num_nodes=2"], "torchrun"),
        (["model=l63", "resume=true"], "out=DIR"),
        (["out=nowhere", "resume=true"], "no run in nowhere"),
        (["out=x", "resume=true", "overwrite=true"], "Drop one"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing(arguments, words):
    assert words in refusal(*arguments)
    assert not any(Path().iterdir())


@pytest.mark.parametrize("key", ["method.iterations=0", "method.iteratons=3", "filter.members=x"])
def test_a_wrong_setting_of_a_part_is_named(quick, key):
    assert key.split("=")[0] in refusal(*quick, key)
    assert not any(Path().iterdir())


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_gpu_is_reported():
    assert "no CUDA GPU" in refusal("model=l96", "trainer.accelerator=gpu")


@pytest.mark.parametrize("out", ["file", "file/run", "x" * 300])
def test_out_must_be_a_possible_folder(quick, out):
    Path("file").write_text("mine")
    assert out in refusal(*quick, f"out={out}")
    assert Path("file").read_text() == "mine"


def test_a_folder_without_permission_is_refused():
    def as_a_plain_user():
        if os.geteuid() == 0:
            os.seteuid(65534)

    succeed("model=l63", "data.steps=20", "dynamics=linear", "method.iterations=1", "out=open")
    Path("closed").mkdir(0o555)
    Path().chmod(0o755)
    ending = run_forked("model=l63", "data.steps=20", "out=closed", prepare=as_a_plain_user)
    assert ending.code == 1 and ending.err.count("\n") == 1 and "Permission denied" in ending.err


def test_no_means_no():
    assert configure("train", ["overwrite=no"])["overwrite"] is False


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=10)
@given(st.text("aé =,:$(){}]#%0.-\\", min_size=1))
def test_paths_arrive_as_typed(path):
    config = configure("train", [f"out={path}", f"data.path={path}"])
    assert config["out"] == config["data"]["path"] == path


def test_a_run_on_awkward_names_says_what_it_chose_and_warns_of_nothing(monkeypatch):
    Path("dé jà=1 [a]").mkdir()
    write_table(Path("dé jà=1 [a]/obs é=2.csv"), rows=50)
    monkeypatch.setattr(sys, "warnoptions", ["default"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        keys = [
            "data.variables=[u,température]",
            "dynamics=linear",
            "method.iterations=2",
            "filter.members=6",
        ]
        said = succeed("data.path=dé jà=1 [a]/obs é=2.csv", "out=ré sultat=[1]", *keys)
    assert not [str(w.message) for w in caught]
    for words in ("u, température", "linear, with 6 weights", "(6 members)", "last 10 rows, from 40"):
        assert words in said
    assert surrogate.load("ré sultat=[1]").names == ["u", "température"]
    stored = yaml.safe_load(Path("ré sultat=[1]/config.yaml").read_text(encoding="utf-8"))
    assert stored["data"]["path"] == str(Path("dé jà=1 [a]/obs é=2.csv").resolve())


def test_an_accent_changes_no_other_value_of_a_list():
    config = configure("train", ["data.variables=[é,NO,010,2,'3']", "obs_error.std={é:1e-3,'a:b': 2}"])
    assert config["data"]["variables"] == ["é", "NO", "010", 2, "3"]
    assert config["obs_error"]["std"] == {"é": 0.001, "a:b": 2}


def test_a_model_error_learned_with_too_few_members_comes_with_a_caution(tmp_path, capsys):
    settings = {"model": {"name": "l96", "size": 8}, "dynamics": "physics", "data": {"steps": 30}}
    for members, cautioned in [(8, True), (9, False)]:
        filter = {"name": "etkf", "members": members, "noise": "sampled"}
        surrogate.fit(**settings, filter=filter, method={"iterations": 1}, out=tmp_path / str(members))
        assert ("too large" in " ".join(capsys.readouterr().out.split())) == cautioned
