"""Refusing work that the memory cannot hold, before it allocates."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from surrogate.errors import InputError

NEGLIGIBLE = 20e6
"""Bytes that are not worth the time it takes to ask the system."""
Needs = dict[str, tuple[float, str]]
"""The bytes of each part of a job, and how to shrink them."""


def require(needs: Needs, free: float | None = None) -> None:
    """Raise unless the needs fit in ``free`` bytes; by default, in what is available."""
    total = sum(size for size, _ in needs.values())
    if total < NEGLIGIBLE:
        return
    free = available() if free is None else free
    if total > free:
        part, (size, remedy) = max(needs.items(), key=lambda item: item[1][0])
        raise InputError(
            f"This job needs about {total / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is available. "
            f"{size / 1e9:,.1f} GB is for {part}: {remedy}."
        )


def available(root: Path = Path("/")) -> float:
    """The least that the machine, a container or batch system, and ``ulimit -v`` leave to this process."""
    limits: list[float] = [psutil.virtual_memory().available, *_left_in_cgroups(root)]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(limit - process.memory_info().vms)
    return max(0, min(limits))


def _left_in_cgroups(root: Path) -> Iterator[int]:
    """Under the limit of this process's control group, and of each above it. Cached files give way."""
    membership = root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, path = line.split(":", 2)
        if controllers == "":
            mount, limit, used = "", "memory.max", "memory.current"
        elif "memory" in controllers.split(","):
            mount, limit, used = "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"
        else:
            continue
        own = Path(path.lstrip("/"))
        for group in (root / "sys/fs/cgroup" / mount / part for part in (own, *own.parents)):
            with suppress(OSError, ValueError):  # No such group is mounted, or its limit is "max".
                counts = dict(entry.split() for entry in (group / "memory.stat").read_text().splitlines())
                prefix = "total_" if mount else ""
                cached = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                yield int((group / limit).read_text()) - int((group / used).read_text()) + cached
