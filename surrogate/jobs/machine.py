"""Where a job runs: the keys ``trainer.*``."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

from surrogate.errors import InputError
from surrogate.jobs.observer import Observer, iterate
from surrogate.jobs.processes import Team, in_users_group
from surrogate.learning.fitting import Fitter
from surrogate.learning.learner import Learner
from surrogate.model.settings import TrainerSettings

SMALL_STATE = 150
"""Up to this size, a second thread slows the factorizations down."""


@dataclass(frozen=True)
class Machine:
    """This process's place in its job, and what drives the iterations there."""

    team: Team
    threads: int | None
    with_lightning: bool

    @property
    def device(self) -> torch.device:
        return torch.device("cuda", self.team.local_rank) if self.team.gpu else torch.device("cpu")

    @contextmanager
    def threads_for(self, learner: Learner) -> Iterator[None]:
        before = torch.get_num_threads()
        sharing = 1 if self.team.external else self.team.local_size  # torchrun has divided them already.
        small = learner.model.size <= SMALL_STATE and not self.team.gpu
        torch.set_num_threads(self.threads or (1 if small else max(1, before // sharing)))
        try:
            with (
                _native_pools().limit(limits=1, user_api="blas")
                if small and not self.threads
                else nullcontext()
            ):
                yield
        finally:
            torch.set_num_threads(before)

    def run(self, fitter: Fitter, observers: Sequence[Observer] = ()) -> None:
        """Run the remaining iterations, and leave the learner on this machine's device."""
        for observer in () if fitter.finished else observers:
            observer.started(fitter)
        if self.with_lightning and not fitter.finished:
            from surrogate.jobs.trainer import run_trainer

            run_trainer(fitter, observers, self.team)
        while not fitter.finished:
            iterate(fitter, observers)
        fitter.learner.to(self.device)


@cache
def _native_pools() -> ThreadpoolController:
    """Those of NumPy and SciPy. Finding them takes as long as a small fit."""
    return ThreadpoolController()


def choose_machine(keys: TrainerSettings, with_lightning: bool = False) -> Machine:
    """One process on the CPU does without Lightning, unless it is asked for."""
    accelerator, devices, num_nodes = keys.accelerator, keys.devices, keys.num_nodes
    if devices > 1 and in_users_group():
        raise InputError(
            "This program has a process group of its own, so a fit cannot start one. Set trainer.devices=1."
        )
    team = Team.of_torchrun() or Team(devices, devices)
    if devices not in (1, team.local_size) or num_nodes not in (1, team.size // team.local_size):
        if not team.external:
            raise InputError(
                f"trainer.num_nodes={num_nodes} needs a process on each machine. Start them with torchrun "
                "--nnodes, or set trainer.num_nodes=1."
            )
        raise InputError(
            f"torchrun started {team.size} processes, {team.local_size} on this machine, which "
            "trainer.devices and trainer.num_nodes contradict. Set both to 1: torchrun decides."
        )
    if accelerator == "gpu" and (found := torch.cuda.device_count()) < team.local_size:
        if found:
            raise InputError(f"Each process needs a GPU, and there are {found}. Lower trainer.devices.")
        raise InputError(
            f"trainer.accelerator=gpu, but PyTorch {torch.__version__} finds no CUDA GPU. Check the "
            "driver and that this is a CUDA build of PyTorch, or use trainer.accelerator=cpu."
        )
    team = replace(team, gpu=accelerator == "gpu")
    return Machine(team, keys.threads, with_lightning or team.gpu or team.size > 1)
