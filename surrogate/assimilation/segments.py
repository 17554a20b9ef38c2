"""Cutting a record into overlapping segments, which a filter that forgets its start can run side by side."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from surrogate.statespace.record import Record, Window


@dataclass(frozen=True)
class Segment:
    """Rows ``start:stop`` are assimilated, and ``first:last`` of them count."""

    start: int
    first: int
    last: int
    stop: int

    @property
    def continues(self) -> bool:
        """Whether it takes over from the segment before, in the same series."""
        return self.first > self.start


def cut(record: Record, stride: int, overlap: int) -> list[Segment]:
    """Segments that start ``stride`` rows apart, with ``overlap`` rows to warm up and as many to look ahead."""
    segments = []
    for begin, end in record.series():
        for start in range(begin, max(end - 2 * overlap, begin + 1), stride):
            stop = min(start + stride + 2 * overlap, end)
            first, last = start + overlap * (start > begin), stop - overlap * (stop < end)
            segments.append(Segment(start, first, last, stop))
    return segments


def fastest_stride(rows: int, size: int, overlap: int, batch_rows: float) -> int:
    """The stride that balances the rows run twice against the fixed cost of each call into torch.

    A batch shares that cost between its segments, which together have at most ``batch_rows``.
    """
    overhead_in_cycles = 900 / (4 + min(size, 100) ** 2 / 20 + size)

    def cost(stride: int) -> float:
        length = stride + 2 * overlap
        batch = min(rows / stride, max(1, batch_rows / length))
        return length / stride * (1 + overhead_in_cycles / batch)

    return min((quarters * overlap // 4 for quarters in range(8, 81)), key=cost)


def evened(stride: int, record: Record, overlap: int) -> int:
    """A little less, so that no short last segment has to be padded, and two processes get equal shares."""
    rows = max(stop - start for start, stop in record.series()) - 2 * overlap
    if rows <= stride:
        return stride
    return max(math.ceil(rows / (2 * math.ceil(rows / stride / 2))), 2 * overlap)


def window_of(record: Record, segments: list[Segment], like: Tensor) -> Window:
    window = record.window([(segment.start, segment.stop) for segment in segments], like)
    bounds = [(segment.first - segment.start, segment.last - segment.start) for segment in segments]
    first, last = torch.tensor(bounds, device=like.device).T
    position = torch.arange(len(window), device=like.device)[:, None]
    # A segment that takes over starts from an analysis that has seen its first row already.
    window.mask[0, first > 0] = False
    return replace(window, scored=(position >= first) & (position < last))
