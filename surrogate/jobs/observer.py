"""Who watches a fit, and the plain loop that drives one."""

import time
from collections.abc import Sequence

from surrogate.learning.fitting import Fitter

SECONDS_BETWEEN = 0.5
"""Between checkpoints, and between looks at the model. An iteration can be far shorter than either."""


class Observer:
    """Told of each iteration, whether a plain loop or Lightning drives them."""

    def started(self, fitter: Fitter) -> None:
        """Before the first."""

    def advanced(self, fitter: Fitter) -> None:
        """After each."""


class Interval:
    """Spaces some work out in time."""

    def __init__(self, periods: int = 1) -> None:
        self.periods, self.last = periods, time.monotonic()

    def elapsed(self) -> bool:
        return time.monotonic() >= self.last + self.periods * SECONDS_BETWEEN

    def restart(self) -> None:
        self.last = time.monotonic()


def iterate(fitter: Fitter, observers: Sequence[Observer]) -> None:
    """One iteration, if any is left."""
    if not fitter.finished:
        fitter.advance()
        for observer in observers:
            observer.advanced(fitter)
