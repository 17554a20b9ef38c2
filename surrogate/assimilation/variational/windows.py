"""The overlapping windows of an iterative smoother (Bocquet & Sakov 2013, figures 1 and 2)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from surrogate.errors import InputError


@dataclass(frozen=True)
class Slide:
    """Rows ``start:stop``, which follow from the state at the row before ``start``, the anchor.

    Before the first row there is an anchor at the same time as it.
    """

    start: int
    fresh: int
    """The first row that no earlier window has held."""
    stop: int
    next_start: int


@dataclass(frozen=True)
class Sliding:
    """Windows of ``lag`` rows, ``shift`` rows apart.

    For the first half of ``spinup`` rows they are one row long, and in the second half they grow.
    """

    lag: int
    shift: int = 1
    spinup: int = 0

    def __post_init__(self) -> None:
        if self.shift > self.lag:
            raise InputError(
                f"smoother.shift={self.shift} would skip rows between windows of smoother.lag={self.lag}. "
                "Lower the shift, or raise the lag."
            )

    def over(self, rows: int) -> list[Slide]:
        starts, stops = [0], [1]
        while stops[-1] < rows:
            grown = min(1, 2 * stops[-1] / self.spinup - 1) if self.spinup else 1
            lag, shift = (max(1, int(grown * full)) for full in (self.lag, self.shift))
            starts.append(max(starts[-1], stops[-1] + shift - lag))
            stops.append(min(stops[-1] + shift, rows))
        return [
            Slide(*bounds) for bounds in zip(starts, [0, *stops], stops, [*starts[1:], rows], strict=False)
        ]


def shares_left(slides: list[Slide], multiple: bool) -> list[tuple[NDArray[np.float64], NDArray[np.float64]]]:
    """For each window's last rows, the weight not yet assimilated and the part β of it that is now.

    A row's β sum to one (section 2.1.2): all in its first window, or with ``multiple`` equally in each.
    """
    firsts = [slide.start if multiple else slide.fresh for slide in slides]
    visits = np.zeros(slides[-1].stop)
    for first, slide in zip(firsts, slides, strict=True):
        visits[first : slide.stop] += 1
    to_come, shares = visits.copy(), []
    for first, slide in zip(firsts, slides, strict=True):
        rows = slice(first, slide.stop)
        shares.append((to_come[rows] / visits[rows], 1 / visits[rows]))
        to_come[rows] -= 1
    return shares
