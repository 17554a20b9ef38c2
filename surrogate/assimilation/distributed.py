"""Sharing work between the processes of ``torch.distributed``. With one process, all of it does nothing."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import torch.distributed as dist
from torch import Tensor

Item = TypeVar("Item")

_processes = 1


@contextmanager
def sharing() -> Iterator[None]:
    """Share work within the default process group. A group of the user's own may hold other data in each rank."""
    global _processes
    _processes = dist.get_world_size()
    try:
        yield
    finally:
        _processes = 1


def processes() -> int:
    return _processes


def my_share(items: Sequence[Item]) -> Sequence[Item]:
    """This process's run of the items."""
    count = processes()
    rank = dist.get_rank() if count > 1 else 0
    return items[len(items) * rank // count : len(items) * (rank + 1) // count]


def total(part: Tensor) -> Tensor:
    """The sum over processes. It may reuse the memory of ``part``."""
    if processes() == 1:
        return part
    summed = (part.cuda() if dist.get_backend() == "nccl" else part).contiguous()
    dist.all_reduce(summed)
    return summed.to(part.device)


def from_all(item: Item) -> list[Item]:
    """Each process's item, in the order of their ranks."""
    items = [item] * processes()
    if len(items) > 1:
        dist.all_gather_object(items, item)
    return items
