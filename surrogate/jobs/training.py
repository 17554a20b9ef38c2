"""The training job: from a configuration to a finished run folder."""

import shlex
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from rich.console import Console

from surrogate.assimilation.estep import Posterior
from surrogate.cli.choices import describe_choices
from surrogate.cli.closing import closing_words
from surrogate.cli.config import Config
from surrogate.cli.problem import Problem, pose
from surrogate.data.observations import Observations
from surrogate.data.summary import describe
from surrogate.errors import DivergenceError, InputError
from surrogate.jobs.checkpoints import Checkpoints, fingerprint, require_free
from surrogate.jobs.machine import Machine, choose_machine
from surrogate.jobs.memory import require_job
from surrogate.jobs.monitor import Monitor
from surrogate.jobs.processes import Team, share
from surrogate.jobs.results import final_passes, write_results
from surrogate.learning.checks import cautions
from surrogate.learning.learner import Learner
from surrogate.registry import build, call
from surrogate.runs.folder import READING_KEYS, RunFolder, is_twin
from surrogate.runs.surrogate import estep_of
from surrogate.usercode import Code


@dataclass(frozen=True)
class _Job:
    """What the first process hands to the others, which never touch the run folder."""

    config: Config
    source: Any
    twin: Observations | None
    fingerprint: str
    state: dict[str, Any]
    machine: Machine
    out: str


def train(config: Config, console: Console, source: Any = None, code: Code = ()) -> RunFolder:
    """``source`` stands in for ``data.path``; ``code`` holds the objects that were passed from Python."""
    machine: Machine = call(choose_machine, "trainer", config["trainer"])
    if machine.team.rank:
        return follow(machine.team, code=code)
    if config["out"]:
        require_free(RunFolder(config["out"]), config["overwrite"], config["resume"])
    reading = {key: config["data"][key] for key in READING_KEYS}
    stored, twin = _stored_observations(config) if source is None else (None, None)
    if stored is not None:
        source = stored
        config = config | {"data": config["data"] | dict.fromkeys(READING_KEYS)}  # It has been read already.
    problem = pose(config, source, code, twin)
    problem.config["data"] |= {key: value for key, value in reading.items() if value is not None}
    console.print(describe(problem.observations))
    machine.set_precision(problem.model._space)
    learner = learner_for(problem)
    with machine.threads_for(learner):
        console.print(describe_choices(problem, learner, machine.team, config["filter"]["name"]))
        for caution in cautions(learner.model, learner.estep.filter):
            console.print(caution)
        _require_shareable(problem, learner, machine.team, code)
        require_job(learner, len(problem.record), machine.device, machine.team.local_size)
        with _claimed(config) as folder:
            checkpoints = Checkpoints(folder, problem, learner)
            if config["resume"] and checkpoints.nothing_left():
                console.print(f"The run in {folder.path} is finished already.")
                return folder
            going_on = f", going on after iteration {learner.progress.iteration}" * checkpoints.resuming
            console.print(f"Run folder: {folder.path}{going_on}")
            job = _Job(
                config, source, twin, checkpoints.fingerprint, learner.state_dict(), machine, str(folder.path)
            )
            with _advice(checkpoints):
                outcome = _learn(job, checkpoints, console)
                metrics = write_results(problem, learner, folder, outcome)
    if "failure" in metrics:
        raise DivergenceError(f"{metrics['failure']} The best model so far is saved in {folder.path}.")
    console.print(closing_words(problem, metrics, folder.path))
    return folder


def follow(team: Team, meeting: Path | None = None, code: Code = ()) -> RunFolder:
    """What the other processes do while the first one trains: the same computations, in silence."""
    with team.joined(meeting):
        job: _Job = share()
        machine = replace(job.machine, team=team)
        problem = pose(job.config, job.source, code, job.twin)
        if fingerprint(problem) != job.fingerprint:
            raise InputError(f"Process {team.rank} has other data than the first. Give all the same files.")
        machine.set_precision(problem.model._space)
        learner = learner_for(problem)
        learner.load_state_dict(job.state)
        with machine.threads_for(learner), suppress(DivergenceError):
            machine.fit(learner)
            final_passes(problem, learner)
    return RunFolder(job.out)


def learner_for(problem: Problem) -> Learner:
    """The configured method, given the training rows and nothing else of the data."""
    estep_for = partial(estep_of, problem.model, problem.training)
    return build(
        "method",
        problem.config["method"],
        model=problem.model._space,
        estep=estep_for(),
        estep_for=estep_for,
        seed=problem.config["seed"],
    )


def _learn(job: _Job, checkpoints: Checkpoints, console: Console) -> Posterior | DivergenceError:
    """The reconstruction by the final model, or why there is none; then the model is the best so far."""
    problem, learner, machine = checkpoints.problem, checkpoints.learner, job.machine
    with machine.team.leading(job):
        try:
            with closing(Monitor(problem, job.out, console)) as monitor:
                machine.fit(learner, [checkpoints, monitor])
            checkpoints.begin()
            return final_passes(problem, learner)
        except DivergenceError as error:
            if not checkpoints.fall_back():
                raise
            return error


def _stored_observations(config: Config) -> tuple[Observations | None, Observations | None]:
    """A resumed run's own copy of its data: first if they came from memory, second if from a twin."""
    if not config["resume"] or config["data"]["path"]:
        return None, None
    folder = RunFolder(config["out"])
    if (folder / "config.yaml").exists():
        if is_twin(folder.config()):
            return None, folder.observations(as_read=True) if (folder / "observations.nc").exists() else None
        return folder.observations(as_read=True), None
    if not config.get("model"):
        raise InputError(f"There is no run in {folder.path} to go on with. Check out=, or drop resume=true.")
    return None, None


def _require_shareable(problem: Problem, learner: Learner, team: Team, code: Code) -> None:
    if team.size > 1 and not learner.sharded:
        raise InputError(
            f"method={problem.config['method']['name']} cannot be shared between processes. Run it in one "
            "(trainer.devices=1, no torchrun), or use method=em."
        )
    if team.size > 1 and code and not team.external:
        raise InputError(
            "Other processes cannot reach an object of this Python session. Name it as 'file.py:Name', or "
            "set trainer.devices=1."
        )


@contextmanager
def _claimed(config: Config) -> Iterator[RunFolder]:
    """The run folder, locked. One that was made for a run that left nothing in it goes again."""
    folder = RunFolder(config["out"]) if config["out"] else RunFolder.new(_label(config))
    is_new = not config["out"] or not folder.path.exists()
    with folder.locked():
        require_free(folder, config["overwrite"], config["resume"])
        try:
            yield folder
        finally:
            if is_new and not folder.files():
                with suppress(OSError):
                    (folder / ".lock").unlink(missing_ok=True)
                    folder.path.rmdir()


@contextmanager
def _advice(checkpoints: Checkpoints) -> Iterator[None]:
    """Tell how to go on after an error or an interruption; or, if nothing was achieved, leave no trace."""
    try:
        yield
    except BaseException as error:
        nothing_new = not (checkpoints.begun and checkpoints.learner.progress.iteration)
        if nothing_new and (isinstance(error, Exception) or not checkpoints.begun):
            checkpoints.withdraw()
        folder = checkpoints.folder
        if (checkpoints.begun or checkpoints.resuming) and (folder / "last.ckpt").exists():
            error.add_note(f"The run goes on with: {shlex.quote(f'out={folder.path}')} resume=true")
        raise


def _label(config: Config) -> str:
    if path := config["data"]["path"]:
        stem = Path(path[0] if isinstance(path, list) else path).stem
        return "".join(c for c in stem[:60] if c not in "*?[]") or "run"
    return (config.get("model") or {}).get("name", "run")
