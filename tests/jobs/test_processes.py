import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import torch

from surrogate.composition import choices
from surrogate.learning.fitting import Fitter
from surrogate.model.problem import pose
from tests.jobs.commands import assert_same_results, in_iteration, refusal, run_forked, succeed, write_table
from tests.jobs.test_resume import JOBS
from tests.settings import train_settings

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def segmented(tmp_path_factory):
    """A job of several segments that goes through M-steps and Newton steps, and its result in one process."""
    folder = tmp_path_factory.mktemp("alone")
    table = write_table(folder / "obs.csv", rows=400)
    keys = [
        f"data.path={table}",
        "dynamics=linear",
        "method.warm_up=1",
        "method.iterations=3",
        "trainer.compiled=false",
    ]
    succeed(*keys, f"out={folder}")
    return keys, folder


@pytest.mark.parametrize(
    "again", [["trainer.devices=1"], pytest.param([], marks=pytest.mark.slow)], ids=["alone", "together"]
)
def test_when_one_of_two_processes_is_killed_the_job_ends_and_goes_on_to_the_result_of_one(segmented, again):
    """Most of the time goes to a worker's imports, so going on alone is quicker."""
    keys, alone = segmented

    def kill_worker():
        (worker,) = psutil.Process().children()
        for process in (psutil.Process(), worker):
            assert {link.laddr.ip for link in process.net_connections()} == {"127.0.0.1"}
        worker.kill()
        signal.pause()  # The job has to notice without an exchange.

    ending = run_forked(*keys, "trainer.devices=2", "out=run", prepare=in_iteration(2, kill_worker))
    assert (
        ending.err
        == "Error: Process 1 of this job was killed by signal 9. The run goes on with: out=run resume=true\n"
    )
    ending = run_forked("out=run", "resume=true", *again)
    assert (ending.code, ending.err) == (0, "")
    assert ("Processes: 2" in ending.out) == (not again)
    assert "after iteration 1" in ending.out and ending.out.count("Iteration 3/3") == 1
    assert_same_results(Path("run"), alone, tolerance=1e-7)


def test_a_worker_ends_with_the_process_that_started_it():
    call = [sys.executable, "-m", "surrogate.jobs.worker", Path("meeting").resolve(), "1", "2", "0"]
    done = subprocess.run(call, cwd=ROOT, input=b"", capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (1, b"")


def test_torchrun_gives_one_folder_one_voice_and_the_result_of_one_process(segmented):
    keys, alone = segmented
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    place = [
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        "--local-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    call = [sys.executable, "-m", "torch.distributed.run", *place, ROOT / "train.py", *keys]
    done = subprocess.run(
        call, capture_output=True, text=True, timeout=400, env=os.environ | {"OMP_NUM_THREADS": "1"}
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Iteration 3/3") == done.stdout.count("Processes: 2") == 1
    (folder,) = Path("runs").iterdir()
    assert_same_results(folder, alone, tolerance=1e-7)


def test_what_cannot_be_shared_is_refused(monkeypatch):
    assert "use method=em" in refusal("method=online_em", *JOBS["online_em"], "trainer.devices=2")
    for name, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "RANK": "0"}.items():
        monkeypatch.setenv(name, value)
    assert "torchrun decides" in refusal("model=l63", "trainer.devices=3")


GRID = ["model=l96", "model.size=16", "data.steps=12", "method.warm_up=1"]


@pytest.mark.parametrize(
    "keys",
    [
        *([f"method={method}", *JOBS[method]] for method in choices("method")),
        *(
            [*GRID, f"filter={name}"]
            for name in choices("filter")
            if name not in ("auto", "vmpf", "spectral")
        ),
        [*GRID, "filter=vmpf", "model_error.std=0.5"],
        [*GRID, "smoother=enks", "method.scheme=full", "data.density=0.5", "model_error.structure=full"],
        [*GRID, "dynamics.layers=[3]", "model_error.structure=banded", "obs_error.learn=true"],
    ],
    ids=lambda keys: " ".join(key for key in keys if key not in GRID),
)
def test_learning_makes_no_tensor_on_the_default_device(keys):
    """On a GPU the model is not on the default device. Here that is so too: the default holds no data."""
    fitter = Fitter(pose(train_settings(keys)))
    with torch.device("meta"):
        for _ in range(2):
            fitter.finished or fitter.advance()
        posterior = fitter.conclude().posterior
    assert posterior.mean.isfinite().all()
