"""Where a job runs: the keys ``trainer.*``, and Lightning's Trainer set up by them."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from pydantic import Field

from surrogate.errors import InputError
from surrogate.jobs.processes import Team
from surrogate.learning.learner import Learner
from surrogate.registry import Count
from surrogate.statespace.model import StateSpaceModel

SMALL_STATE = 150
"""Up to this size, a second thread slows the factorizations down."""


@dataclass(frozen=True)
class Machine:
    team: Team
    precision: int | None
    threads: int | None

    @property
    def device(self) -> torch.device:
        return torch.device("cuda", self.team.local_rank) if self.team.gpu else torch.device("cpu")

    def set_precision(self, space: StateSpaceModel) -> None:
        single = space.size >= 32 and not space.model_error.is_zero
        space.to(torch.float32 if self.precision == 32 or (single and not self.precision) else torch.float64)

    @contextmanager
    def threads_for(self, learner: Learner) -> Iterator[None]:
        before = torch.get_num_threads()
        sharing = 1 if self.team.external else self.team.local_size  # torchrun has divided them already.
        small = learner.model.size <= SMALL_STATE and not self.team.gpu
        torch.set_num_threads(self.threads or (1 if small else max(1, before // sharing)))
        try:
            yield
        finally:
            torch.set_num_threads(before)

    def fit(self, learner: Learner, callbacks: Sequence[lightning.Callback] = ()) -> None:
        """Run the remaining iterations, and leave the learner on this machine's device."""
        team = self.team
        if not learner.finished:
            with _lightning_subdued():
                lightning.Trainer(
                    accelerator="cuda" if team.gpu else "cpu",
                    devices=team.local_size,
                    num_nodes=team.size // team.local_size,
                    strategy=_Sharding() if team.size > 1 else "auto",
                    plugins=[_Place(team)],
                    callbacks=[_KeepSigterm(), *callbacks],
                    max_epochs=-1,
                    use_distributed_sampler=False,
                    logger=False,
                    enable_checkpointing=False,
                    enable_progress_bar=False,
                    enable_model_summary=False,
                ).fit(_Epochs(learner))
        learner.to(self.device)


def choose_machine(
    accelerator: Literal["cpu", "gpu"] = "cpu",
    devices: Count = 1,
    num_nodes: Count = 1,
    precision: Literal[32, 64] | None = None,
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None,
) -> Machine:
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
    return Machine(replace(team, gpu=accelerator == "gpu"), precision, threads)


class _Epochs(lightning.LightningModule):
    """One Lightning epoch is one iteration of the learner."""

    def __init__(self, learner: Learner) -> None:
        super().__init__()
        self.learner, self.automatic_optimization = learner, False

    def training_step(self, batch: Any, index: int) -> None:
        if not self.learner.finished:
            self.learner.advance()
        self.trainer.should_stop = self.learner.finished

    def train_dataloader(self) -> Any:
        return [0]

    def configure_optimizers(self) -> None:
        return None


class _Place(LightningEnvironment):
    """Given explicitly, so that Lightning does not take one job of a SLURM sweep for a process of many."""

    def __init__(self, team: Team) -> None:
        super().__init__()
        self.team = team

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self.team.local_rank

    def node_rank(self) -> int:
        return self.team.rank // self.team.local_size

    def teardown(self) -> None:
        """The environment variables are torchrun's, and stay."""


class _Sharding(DDPStrategy):
    @property
    def launcher(self) -> None:
        """The processes are running already."""

    def configure_ddp(self) -> None:
        """No wrapper to average gradients: learners sum their own, along with their statistics."""


class _KeepSigterm(lightning.Callback):
    """Lightning would put SIGTERM off to the end of the iteration, and then exit as if all were well."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)


@contextmanager
def _lightning_subdued() -> Iterator[None]:
    """Silence its advice, and let Ctrl-C through, which it turns into an exit of the interpreter."""
    levels = {log: log.level for log in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    on_interrupt = signal.getsignal(signal.SIGINT)
    for log in levels:
        log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None
    finally:
        for log, level in levels.items():
            log.setLevel(level)
