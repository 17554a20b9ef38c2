import itertools
import os
import random
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import surrogate
from surrogate.cli import console
from surrogate.cli.config import configure
from surrogate.cli.training import train
from surrogate.composition import choices
from surrogate.dynamics.systems.lorenz import Lorenz63
from surrogate.jobs.observer import SECONDS_BETWEEN
from surrogate.selection.families.laws import LawFamily
from surrogate.selection.search import Search
from tests.jobs.commands import (
    assert_same_results,
    contents,
    in_iteration,
    refusal,
    run_forked,
    succeed,
    write_table,
)

PHYSICS = ["model=l63", "data.dt=0.01", "data.steps=20", "dynamics=physics"]
JOBS = {
    "em": ["model=l63", "data.dt=0.01", "data.steps=20", "dynamics=linear", "method.warm_up=1"],
    "online_em": [*PHYSICS, "data.model_noise=0.1"],
    "likelihood": [*PHYSICS, "dynamics.learn=[rho]", "method.evaluations=2"],
    "augmented": [*PHYSICS, "dynamics.learn=[rho]"],
    "shooting": [*PHYSICS, "dynamics.learn=[rho]", "method.window=2"],
    "windowed": [*PHYSICS, "dynamics.learn=[rho]"],
}


@pytest.mark.parametrize("method", choices("method"))
@pytest.mark.parametrize(
    ("times", "pause"), [(1, 0), pytest.param(5, SECONDS_BETWEEN, marks=pytest.mark.slow)]
)
def test_killed_at_random_moments_a_run_ends_as_an_unbroken_one(method, times, pause, monkeypatch):
    """Without a pause between checkpoints, even a single kill is likely to find some work to go on from."""
    monkeypatch.setattr("surrogate.jobs.observer.SECONDS_BETWEEN", pause)
    keys = [f"method={method}", *JOBS[method], "method.iterations=4"]
    succeed(*keys, "method.iterations=1", "out=imports")
    start = time.process_time()
    succeed(*keys, "out=unbroken")
    seconds, draws, folder, kills = time.process_time() - start, random.Random(method), Path("run"), 0

    def trap():
        # This timer counts processor time, whatever the load, and its signal kills as abruptly as SIGKILL.
        signal.setitimer(signal.ITIMER_PROF, moment)

    while kills < times:
        moment = draws.uniform(0.3, 0.8) * seconds
        code = run_forked(*keys, "out=run", "resume=true", prepare=trap).code
        assert code in (0, -signal.SIGPROF)
        kills += code != 0
        if kills == times or (folder / "metrics.json").exists():
            succeed(*([] if (folder / "config.yaml").exists() else keys), "out=run", "resume=true")
            assert_same_results(folder, Path("unbroken"))
            shutil.rmtree(folder)


@pytest.mark.parametrize("kills", [2, pytest.param(8, marks=pytest.mark.slow)])
def test_killed_in_the_middle_of_fits_a_search_ends_as_an_unbroken_one_and_repeats_no_finished_round(
    kills, monkeypatch
):
    keys = [f"data.path={write_table(Path('obs.csv'))}", "trainer.threads=1"]
    log, fit, fatal = Path("fits.txt"), LawFamily.fit, None

    def fits():
        """Of each that was made: how many rounds were over by then, and its digest."""
        return [tuple(line.split()) for line in log.read_text().splitlines()]

    def logged(family, start, rival):
        found = fit(family, start, rival)
        with log.open("a") as file:
            print(searches[-1].progress.iteration, start.digest, file=file)
        if fits()[-1] == fatal:
            os.kill(os.getpid(), signal.SIGKILL)
        return found

    searches, advance = [], Search.advance
    monkeypatch.setattr(Search, "advance", lambda search: searches.append(search) or advance(search))
    monkeypatch.setattr(LawFamily, "fit", logged)
    monkeypatch.setattr("surrogate.jobs.observer.SECONDS_BETWEEN", 0)
    succeed(*keys, "out=unbroken")
    left = fits()
    later = [entry for entry in left if entry[0] != "0"]
    for fatal in [later[k] for k in np.linspace(0, len(later) - 1, kills + 2, dtype=int)[1:-1]]:
        log.unlink()
        assert run_forked(*keys, "out=run", "resume=true").code == -signal.SIGKILL
        assert fits() == left[: left.index(fatal) + 1]
        left = [entry for entry in left if int(entry[0]) >= int(fatal[0])]
    log.unlink()
    fatal = None
    succeed("out=run", "resume=true")
    assert fits() == left
    assert_same_results(Path("run"), Path("unbroken"))


def test_killed_at_each_change_to_the_folder_an_overwrite_leaves_one_run_or_the_other(quick, unbroken):
    old_keys = [*quick, "data.holdout=0.4"]
    succeed(*old_keys, "out=old")

    def trap():
        count = itertools.count()

        def fatal(operation):
            def counted(path, *arguments, **keywords):
                if path.exists() and next(count) == number:
                    os.kill(os.getpid(), signal.SIGKILL)
                return operation(path, *arguments, **keywords)

            return counted

        Path.replace, Path.unlink = fatal(Path.replace), fatal(Path.unlink)

    outcomes = []
    for number in itertools.count():
        folder = shutil.copytree("old", Path(f"run{number}"))
        if run_forked(*quick, f"out={folder}", "overwrite=true", prepare=trap).code == 0:
            break
        outcomes.append("holdout: 0.4" in (folder / "config.yaml").read_text())
        succeed(f"out={folder}", "resume=true")
        assert_same_results(folder, Path("old") if outcomes[-1] else unbroken)
    assert outcomes[0] and not outcomes[-1]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_says_how_to_go_on(quick, unbroken, number):
    ending = run_forked(*quick, "out=a b", prepare=in_iteration(2, lambda: signal.raise_signal(number)))
    assert (ending.code, ending.err) == (
        128 + number,
        "Interrupted. The run goes on with: 'out=a b' resume=true\n",
    )
    assert "after iteration 1" in succeed("out=a b", "resume=true")
    assert_same_results(Path("a b"), unbroken)


def test_in_a_notebook_an_interruption_stays_one_and_the_run_keeps_its_data(monkeypatch):
    frame = pd.read_csv(write_table(Path("obs.csv"), rows=40))
    settings = {"dynamics": "linear", "method": {"iterations": 3}, "data": {"time": "time"}, "quiet": True}
    surrogate.fit(frame, out="unbroken", **settings)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs ignore it.
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            "surrogate.learning.learner.Learner.advance", surrogate.learning.learner.Learner.advance
        )
        in_iteration(2, lambda: signal.raise_signal(signal.SIGINT))()
        surrogate.fit(frame, out="run", **settings)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    succeed("out=run", "resume=true")
    assert_same_results(Path("run"), Path("unbroken"))


def test_resuming_a_finished_run_changes_nothing(quick, finished):
    before = contents(finished)
    assert "finished already" in succeed(f"out={finished}", "resume=true")
    assert "finished already" in succeed(*quick, f"out={finished}", "resume=true")
    assert contents(finished) == before


@pytest.mark.parametrize(
    "change",
    [
        "seed=1",
        "dynamics=dense",
        "method.refine=true",
        "method.iterations=2",
        "trainer.precision=32",
        "model=l63",
    ],
)
def test_changed_settings_are_refused(finished, change):
    assert f"has {change.split('=')[0]}" in refusal(f"out={finished}", "resume=true", change)


def test_more_iterations_go_on_from_another_folder_with_moved_but_not_with_changed_data(
    quick, unbroken, monkeypatch
):
    write_table(Path("obs.csv"), rows=40)
    succeed(*quick, "data.path=obs.csv", "method.iterations=1", "out=run")
    Path("run/report.html").touch()
    monkeypatch.chdir("run")
    succeed("out=.", "resume=true", "method.iterations=2")
    assert not Path("report.html").exists()
    write_table(Path("../obs.csv"), rows=40, seed=1)
    assert "data are not those" in refusal("out=.", "resume=true", "method.iterations=3")
    succeed("out=.", "resume=true", "method.iterations=3", quick[0])
    assert_same_results(Path(), unbroken)


def test_code_has_to_be_named_again(quick):
    Path("my code.py").write_text("def observe(x):\n    return x\n")
    code = "state.operator=my code.py:observe"
    succeed(*quick, code, "state.size=2", "obs_error.std=0.1", "method.iterations=1", "out=run")
    assert code in refusal("out=run", "resume=true", "method.iterations=2")
    assert "Iteration 2/2" in succeed("out=run", "resume=true", "method.iterations=2", code)


def test_a_requeued_job_goes_on_from_settings_composed_before_its_folder_existed():
    config = configure("train", [*JOBS["em"], "method.iterations=1", "out=run", "resume=true"])
    train(config, console(quiet=True))
    config["method"]["iterations"] = 2
    train(config, console(quiet=True))
    assert surrogate.load("run").metrics["iterations"] == 2


def test_a_twin_goes_on_with_its_own_data_where_it_would_now_come_out_differently(monkeypatch):
    succeed(*JOBS["em"], "method.iterations=2", "method.refine=false", "out=unbroken")
    succeed(*JOBS["em"], "method.iterations=1", "method.refine=false", "out=run")
    rate = Lorenz63.forward
    monkeypatch.setattr(Lorenz63, "forward", lambda *arguments: rate(*arguments) * (1 + 1e-9))
    succeed("out=run", "resume=true", "method.iterations=2")
    resumed, unbroken = map(surrogate.load, ("run", "unbroken"))
    assert resumed.analysis.equals(unbroken.analysis) and "state_rmse" not in resumed.metrics


def test_a_run_from_memory_goes_on_with_the_same_outliers():
    values = np.random.default_rng(0).standard_t(2, size=40)
    values[-1] = 80
    settings = {"dynamics": "persistence", "method.refine": False, "data.outliers": 2, "quiet": True}
    for out, iterations in (("unbroken", 2), ("run", 1)):
        surrogate.fit(values, out=out, **settings, **{"method.iterations": iterations})
    succeed("out=run", "resume=true", "method.iterations=2")
    assert_same_results(Path("run"), Path("unbroken"))
    assert (
        surrogate.load("run")._fitted.blueprint.outliers
        == surrogate.load("unbroken")._fitted.blueprint.outliers
    )
