import json
from pathlib import Path

import pytest
import yaml
from joblib.externals.loky import get_reusable_executor

from tests.jobs.commands import assert_same_results, refusal, run, succeed


def test_each_job_has_its_folder_and_one_that_fails_stops_no_other(quick, unbroken):
    keys = ["-m", *quick, "filter.members=1,16", "seed=range(0,2)", "out=ré sultat='1'"]
    ending = run(*keys)
    assert (ending.code, ending.err) == (1, "Error: 2 of the 4 jobs failed, for the reasons above.\n")
    assert "/1  filter.members=1 seed=1  failed: filter.members=1" in ending.out
    folder = Path("ré sultat='1'")
    assert json.loads((folder / "sweep.json").read_text())["3"] == ["filter.members=16", "seed=1"]
    assert yaml.safe_load((folder / "3/config.yaml").read_text())["seed"] == 1
    assert_same_results(folder / "2", unbroken)
    assert run(*keys, "resume=true").out.count("finished already") == 2
    assert "another sweep" in refusal(*keys, "seed=5,6")


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("dynamics=linear,lnear", "Did you mean linear?"),
        ("seed=range(0,100000000)", "limit"),
        ("seed=interval(0,1)", "List the values"),
        ("hydra/launcher=none_such", "joblib"),
    ],
)
def test_a_wrong_sweep_is_refused_before_any_job(quick, key, words):
    assert words in refusal("-m", *quick, key)
    assert not list(Path().glob("runs/*/0"))


@pytest.mark.parametrize("launcher", ["joblib", pytest.param("submitit_local", marks=pytest.mark.slow)])
def test_launchers_run_jobs_in_other_processes(quick, unbroken, launcher, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    keys = ["hydra.launcher.n_jobs=2"] * (launcher == "joblib")
    succeed("-m", *quick, f"hydra/launcher={launcher}", *keys)
    if launcher == "joblib":
        get_reusable_executor(reuse=True).shutdown()
    (folder,) = Path("runs").glob("sweep-*/0")
    assert_same_results(folder, unbroken)
