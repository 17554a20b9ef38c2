"""A fit as a job: on a machine, watched, and kept in a run folder unless ``out`` is False."""

import shlex
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from rich.console import Console

from surrogate.data.io.conforming import conform
from surrogate.data.observations import same_data
from surrogate.data.summary import describe
from surrogate.errors import DivergenceError, InputError, SurrogateError
from surrogate.jobs.checkpoints import Checkpoints
from surrogate.jobs.machine import Machine, choose_machine
from surrogate.jobs.memory import require_job
from surrogate.jobs.messages import describe_choices, describe_result
from surrogate.jobs.monitor import Monitor
from surrogate.jobs.observer import Observer
from surrogate.jobs.processes import Team, share
from surrogate.learning.fitting import Fitter
from surrogate.model.data import Data, prepare
from surrogate.model.defaults import MAX_COMPILED_SIZE, is_searched
from surrogate.model.problem import Problem, formulate
from surrogate.model.settings import Section, Settings
from surrogate.runs.config import stored_config
from surrogate.runs.folder import RunFolder
from surrogate.runs.run import Fit, Run, StoredRun, fingerprint
from surrogate.usercode import Code

Reader = Callable[..., Data]
"""``prepare``, with all its arguments but ``code``."""


@dataclass(frozen=True)
class _Job:
    """What the first process hands to the others, which never touch the run folder."""

    settings: Settings
    reader: Reader
    fingerprint: str
    checkpoint: dict[str, Any]
    machine: Machine


def fitter_for(problem: Problem) -> Fitter:
    """What a job iterates."""
    if not is_searched(problem.settings, problem.model.dynamics):
        return Fitter(problem)
    from surrogate.selection.search import Search  # Numba takes a while to import.

    return Search(problem)


def run_job(
    settings: Settings, console: Console, source: Any = None, code: Code = (), with_lightning: bool = False
) -> Run:
    """Fit a model, and say on ``console`` how that goes.

    Args:
        source: Stands in for ``data.path``.
        code: The objects that were passed from Python.
        with_lightning: Whether Lightning drives even a single process on the CPU.
    """
    machine = choose_machine(settings.trainer, with_lightning)
    if machine.team.rank:
        return follow(machine.team, code=code)
    if settings.out:
        RunFolder(settings.out).require_free(settings.overwrite, settings.resume)
    reader = _reader(settings, source)
    data = reader(code=code)
    problem = formulate(settings, data)
    might_compile = settings.trainer.compiled is None and problem.model.space.size <= MAX_COMPILED_SIZE
    if might_compile and machine.team.external and machine.team.size > 1:
        settings = replace(settings, trainer=replace(settings.trainer, compiled=False))
        problem = formulate(settings, data)
    _require_modest(problem)
    if not console.quiet:
        console.print(describe(data.observations))
    fitter = fitter_for(problem)
    if fitter.is_search:
        machine = _alone(fitter, machine, reader)
    with machine.threads_for(fitter.learner):
        if not console.quiet:
            console.print(describe_choices(fitter, machine.team))
        _require_shareable(fitter, machine.team, code)
        require_job(fitter.learner, len(problem.record), machine.device, machine.team.local_size)
        if settings.out is False:
            with _leading(fitter, machine, reader):
                fit = _learn(fitter, machine, console)
        else:
            with _claimed(settings) as folder:
                checkpoints = Checkpoints(folder, fitter)
                if settings.resume and checkpoints.nothing_left(fitter):
                    console.print(f"The run in {folder.path} is finished already.")
                    return StoredRun(RunFolder(folder.path.absolute()), data.code)
                going_on = f", going on after iteration {fitter.progress.iteration}" * checkpoints.resuming
                console.print(f"Run folder: {folder.path}{going_on}")
                with _resumable(checkpoints, fitter):
                    with _leading(fitter, machine, reader):
                        fit = _learn(fitter, machine, console, checkpoints)
                    fit.write_results(folder)
            if failure := fit.results.get("failure"):
                raise DivergenceError(f"{failure} The best model so far is saved in {folder.path}.")
            fit.folder = folder
    if not console.quiet:
        console.print(describe_result(fit))
    # A notebook may change its directory later. The reconstruction of a long record is left to its file.
    return fit if fit.folder is None else StoredRun(RunFolder(fit.folder.path.absolute()), model=fit.model)


def follow(team: Team, meeting: Path | None = None, code: Code = ()) -> Fit:
    """What the other processes do while the first one trains: the same computations, in silence."""
    with team.joined(meeting):
        job: _Job = share()
        machine = replace(job.machine, team=team)
        problem = formulate(job.settings, job.reader(code=code))
        if fingerprint(problem.data, problem.model) != job.fingerprint:
            raise InputError(f"Process {team.rank} has other data than the first. Give all the same files.")
        fitter = fitter_for(problem)
        fitter.restore(job.checkpoint)
        if not fitter.is_search:
            return _in_silence(fitter, machine)
    return _in_silence(fitter, replace(machine, team=Team(), with_lightning=False))


def _in_silence(fitter: Fitter, machine: Machine) -> Fit:
    with machine.threads_for(fitter.learner):
        try:
            machine.run(fitter)
            return fitter.conclude()
        except DivergenceError as error:
            return fitter.salvage(error)  # The first process reports it.


def _alone(fitter: Fitter, machine: Machine, reader: Reader) -> Machine:
    """A search runs on the threads of one process. Any others that torchrun has started make it for themselves."""
    if machine.team.external:
        with _leading(fitter, machine, reader):
            pass
    return replace(machine, team=Team())


def _learn(fitter: Fitter, machine: Machine, console: Console, checkpoints: Checkpoints | None = None) -> Fit:
    """After a divergence, the best model so far, if there is a folder and it is worth saving there."""
    observers: list[Observer] = [checkpoints] if checkpoints else []
    try:
        with ExitStack() as stack:
            if checkpoints or not console.quiet:
                events = checkpoints.folder.path if checkpoints else None
                observers.append(stack.enter_context(closing(Monitor(fitter, events, console))))
            machine.run(fitter, observers)
        if checkpoints:
            checkpoints.begin()
        return fitter.conclude()
    except DivergenceError as error:
        if not checkpoints or fitter.best is None or (not checkpoints.begun and checkpoints.folder.finished):
            raise
        checkpoints.begin()
        checkpoints.flush()
        return fitter.salvage(error)


@contextmanager
def _leading(fitter: Fitter, machine: Machine, reader: Reader) -> Iterator[None]:
    problem, job = fitter.problem, None
    if machine.team.size > 1:
        job = _Job(
            problem.requested, reader, fingerprint(problem.data, problem.model), fitter.checkpoint(), machine
        )
    with machine.team.leading(job):
        yield


def _reader(settings: Settings, source: Any) -> Reader:
    """A resumed run goes on with its own copy of the data, unless the user's files hold others."""
    already_read = replace(settings, data=replace(settings.data, reading=Section()))
    if source is None and settings.resume and settings.out and not settings.data.path:
        folder = RunFolder(settings.out)
        if not (folder / "config.yaml").exists():
            if not settings.model:
                raise InputError(
                    f"There is no run in {folder.path} to go on with. Check out=, or drop resume=true."
                )
        elif not Settings.from_config(stored_config(folder)).is_twin:
            return partial(prepare, already_read, folder.observations(as_read=True))
        elif (folder / "observations.nc").exists():
            return partial(prepare, settings, stored=folder.observations(as_read=True))
    elif settings.resume and settings.out and (RunFolder(settings.out) / "observations.nc").exists():
        # An earlier release may have read the same file otherwise, as with weekends or without a grid.
        with suppress(InputError):
            own, keys = RunFolder(settings.out).observations(as_read=True), settings.data.reading
            source_now = settings.data.path if source is None else source
            found = conform(source_now, own.layout, own.step, own.time_unit, own.input_names, **keys)
            if same_data(own, found):
                return partial(prepare, already_read, own)
    return partial(prepare, settings, source)


def _require_modest(problem: Problem) -> None:
    """A law that couples all cells of a large grid has more weights than its record can tell."""
    model, settings = problem.model, problem.settings
    if (
        model.state_layout.grid is None
        or not model.is_large
        or settings.resume
        or model.dynamics.uses_equations
    ):
        return
    weights = sum(weight.numel() for weight in model.dynamics.weights().values())
    values = round(problem.training.values_per_row() * len(problem.training))
    if weights > max(values, model.space.size**2 - 1):
        raise InputError(
            f"dynamics={settings.dynamics.name} would have {weights:,} weights on this grid, from about {values:,} "
            "values. Use dynamics=modes, or dynamics=linear dynamics.radius=1 for a stencil."
        )


def _require_shareable(fitter: Fitter, team: Team, code: Code) -> None:
    if team.size > 1 and not fitter.learner.sharded:
        raise InputError(
            f"method={fitter.settings.method.name} cannot be shared between processes. Run it in one "
            "(trainer.devices=1, no torchrun), or use method=em."
        )
    if team.size > 1 and code and not team.external:
        raise InputError(
            "Other processes cannot reach an object of this Python session. Name it as 'file.py:Name', or "
            "set trainer.devices=1."
        )


@contextmanager
def _claimed(settings: Settings) -> Iterator[RunFolder]:
    """The run folder, locked. One that was made for a run that left nothing in it goes again."""
    folder = RunFolder(settings.out) if settings.out else RunFolder.new(_label(settings))
    is_new = not settings.out or not folder.path.exists()
    with folder.locked():
        folder.require_free(settings.overwrite, settings.resume)
        try:
            yield folder
        finally:
            if is_new and not folder.files():
                with suppress(OSError):
                    (folder / ".lock").unlink(missing_ok=True)
                    folder.path.rmdir()


@contextmanager
def _resumable(checkpoints: Checkpoints, fitter: Fitter) -> Iterator[None]:
    """After an error or an interruption, save and tell how to go on; or, if nothing was achieved, leave no trace."""
    try:
        yield
    except BaseException as error:
        if checkpoints.begun:
            with suppress(SurrogateError):  # The checkpoint before is still whole.
                checkpoints.flush()
        nothing_new = not (checkpoints.begun and fitter.progress.iteration)
        if nothing_new and (isinstance(error, Exception) or not checkpoints.begun):
            checkpoints.withdraw()
        folder = checkpoints.folder
        if (checkpoints.begun or checkpoints.resuming) and (folder / "last.ckpt").exists():
            if fitter.is_search and fitter.progress.iteration:
                error.add_note("For the best candidate so far, resume with method.budget=0.")
            error.add_note(f"The run goes on with: {shlex.quote(f'out={folder.path}')} resume=true")
        raise


def _label(settings: Settings) -> str:
    if path := settings.data.path:
        stem = Path(path[0] if isinstance(path, list) else path).stem
        return "".join(c for c in stem[:60] if c not in "*?[]") or "run"
    return settings.model.name if settings.model else "run"
