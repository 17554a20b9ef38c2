"""Driving a fit through Lightning, as ``train.py``, GPUs and several processes do. Nothing else imports it."""

import logging
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import lightning
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from surrogate.jobs.observer import Observer, iterate
from surrogate.jobs.processes import Team
from surrogate.learning.fitting import Fitter


def run_trainer(fitter: Fitter, observers: Sequence[Observer], team: Team) -> None:
    """Run the remaining iterations."""
    with _lightning_subdued(), tempfile.TemporaryDirectory() as empty:
        lightning.Trainer(
            default_root_dir=empty,  # Under SLURM it would load any hpc_ckpt_*.ckpt that it finds there.
            accelerator="cuda" if team.gpu else "cpu",
            devices=team.local_size,
            num_nodes=team.size // team.local_size,
            strategy=_Sharding() if team.size > 1 else "auto",
            plugins=[_Place(team)],
            callbacks=[_KeepSigterm()],
            max_epochs=-1,
            use_distributed_sampler=False,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(_Epochs(fitter, observers))


class _Epochs(lightning.LightningModule):
    """One Lightning epoch is one iteration."""

    def __init__(self, fitter: Fitter, observers: Sequence[Observer]) -> None:
        super().__init__()
        self.fitter, self.observers, self.automatic_optimization = fitter, observers, False
        self.learner = fitter.learner  # As a submodule, Lightning moves it to the device.

    def training_step(self, batch: Any, index: int) -> None:
        iterate(self.fitter, self.observers)
        self.trainer.should_stop = self.fitter.finished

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
