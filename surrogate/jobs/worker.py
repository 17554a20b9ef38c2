"""A further process of ``trainer.devices``. The first one starts it with ``python -m``."""

import os
import sys
import threading
from pathlib import Path


def work(meeting: str, rank: str, size: str, gpu: str) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    from surrogate.jobs.processes import Team
    from surrogate.jobs.training import follow

    print("ready", flush=True)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Nobody reads the pipe from now on.
    follow(Team(int(size), int(size), int(rank), gpu == "1"), Path(meeting))


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    work(*sys.argv[1:])
