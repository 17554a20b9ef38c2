"""Several processes on one job: starting them, joining them, and noticing when one has gone.

Lightning's own launcher runs the calling script again, which suits no notebook or sweep. Here the first
process starts workers and hands them the job. Under torchrun the processes exist already.
"""

import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import psutil
import torch
import torch.distributed as dist

from surrogate.assimilation.distributed import sharing
from surrogate.errors import SurrogateError

LOOPBACK = "127.0.0.1"
PATIENCE = timedelta(days=1)
"""For a process that is merely slow. One that has died is noticed at once."""


@dataclass(frozen=True)
class Team:
    """This process's place among those of a job."""

    size: int = 1
    local_size: int = 1
    rank: int = 0
    gpu: bool = False
    external: bool = False
    """Whether torchrun started the processes."""

    @classmethod
    def of_torchrun(cls) -> "Team | None":
        names = ("WORLD_SIZE", "LOCAL_WORLD_SIZE", "RANK")
        if in_users_group() or not all(name in os.environ for name in names):
            return None
        size, local_size, rank = (int(os.environ[name]) for name in names)
        return cls(size, local_size, rank, external=True)

    @property
    def local_rank(self) -> int:
        return self.rank % self.local_size

    @contextmanager
    def joined(self, meeting: Path | None = None) -> Iterator[None]:
        """Be part of the process group. Workers meet in a file, so nothing listens on the network."""
        with _loopback_only() if self.size == self.local_size else nullcontext():
            store = None if meeting is None else dist.FileStore(str(meeting), self.size)
            backend = "cpu:gloo,cuda:nccl" if self.gpu else "gloo"
            hook = sys.excepthook
            dist.init_process_group(
                backend, timeout=PATIENCE, world_size=self.size, rank=self.rank, store=store
            )
            try:
                with sharing():
                    yield
                dist.all_reduce(torch.zeros(1, device="cpu"))  # None leaves while another still needs it.
            except RuntimeError as error:
                if "gloo" not in str(error).lower() and not isinstance(error, dist.DistError):
                    raise
                raise SurrogateError("Another process of this job has stopped.") from error
            finally:
                dist.destroy_process_group()
                sys.excepthook = hook

    @contextmanager
    def leading(self, job: Any) -> Iterator[None]:
        """In the first process: have the others work on ``job`` for as long as this lasts."""
        with ExitStack() as stack:
            if self.size > 1:
                meeting = None if self.external else stack.enter_context(_workers(self))
                stack.enter_context(self.joined(meeting))
                share(job)
            yield


def in_users_group() -> bool:
    """Before a job has begun: whether the caller's program has a process group of its own."""
    return dist.is_available() and dist.is_initialized()


def share(item: Any = None) -> Any:
    """The first process's ``item``, in all of them."""
    box = [item]
    dist.broadcast_object_list(box, src=0)
    return box[0]


@contextmanager
def _workers(team: Team) -> Iterator[Path]:
    """Start the other processes, and give the file where they meet. They end with this process."""
    with tempfile.TemporaryDirectory(prefix="surrogate-") as scratch:
        meeting = Path(scratch, "meeting")
        workers: list[subprocess.Popen[bytes]] = []
        logs = [Path(scratch, f"{rank}.log") for rank in range(1, team.size)]

        def check(*_: Any) -> None:
            for rank, (worker, log) in enumerate(zip(workers, logs, strict=False), 1):
                if code := worker.poll():
                    last_words = "".join(log.read_text(errors="replace").splitlines()[-1:])
                    how = f"failed: {last_words}" if code > 0 else f"was killed by signal {-code}."
                    raise SurrogateError(f"Process {rank} of this job {how}")

        try:
            for rank, log in enumerate(logs, 1):
                workers.append(_start(replace(team, rank=rank), meeting, log))
            for worker in workers:
                # Joining cannot be interrupted, so wait until each has come that far.
                if worker.stdout and not worker.stdout.readline():
                    worker.wait()
            with _on_child_exit(check):
                check()
                yield meeting
        except SurrogateError as error:
            if isinstance(error.__cause__, RuntimeError):
                with suppress(subprocess.TimeoutExpired):
                    workers[0].wait(1)
                check()
            raise
        finally:
            for worker in workers:
                worker.kill()
                worker.communicate()


def _start(team: Team, meeting: Path, log: Path) -> subprocess.Popen[bytes]:
    arguments = [str(meeting), str(team.rank), str(team.size), str(int(team.gpu))]
    with log.open("wb") as errors:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "surrogate.jobs.worker", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "MASTER_ADDR": LOOPBACK},
            start_new_session=True,  # Ctrl-C is for the first process to act on.
        )


@contextmanager
def _on_child_exit(handler: Any) -> Iterator[None]:
    """Otherwise a death shows only at the next exchange, a whole E-step later."""
    if not hasattr(signal, "SIGCHLD") or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGCHLD, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGCHLD, before)


@contextmanager
def _loopback_only() -> Iterator[None]:
    """Gloo and NCCL would listen on whatever address the host's name has."""
    interfaces = psutil.net_if_addrs().items()
    names = [name for name, addresses in interfaces if any(a.address == LOOPBACK for a in addresses)]
    unset = {"GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"} - os.environ.keys()
    added = dict.fromkeys(unset, names[0]) if names else {}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]
