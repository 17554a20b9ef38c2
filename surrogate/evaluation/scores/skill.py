"""Forecast skill against a reference system (Bocquet et al. 2020, section 6.3)."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from surrogate.data.twin.experiment import attractor_states
from surrogate.dynamics.systems.base import System

Step = Callable[[Tensor], Tensor]


class ReferenceForecasts:
    """Runs of a system from independent states on its attractor, made as far as they are asked for.

    Args:
        system: The reference.
        interval: The duration of one lead.
        generator: Of the initial states.
        count: How many runs.

    Attributes:
        starts: (run, state) initial states, unresolved variables included.
        variance: Of the resolved variables over those states, averaged over the fields.
    """

    def __init__(self, system: System, interval: float, generator: torch.Generator, count: int = 500) -> None:
        self.system, self.interval = system, interval
        self.starts = self._state = attractor_states(system, count, generator)
        self._runs = [self._state[:, : system.resolved].clone()]
        by_field = self._runs[0].unflatten(-1, (len(system.fields), -1))
        self.variance = by_field.var((0, 2)).mean()

    @torch.no_grad()
    def at(self, lead: int) -> Tensor:
        """(run, resolved) states after ``lead`` intervals."""
        while len(self._runs) <= lead:
            self._state = self.system.advance(self._state, self.interval, self.system.substeps(self.interval))
            self._runs.append(self._state[:, : self.system.resolved].clone())
        return self._runs[lead]

    def errors(self, step: Step, leads: int) -> Iterator[float]:
        """The NRMSE at leads 0, 1, ...: each run's RMSE, averaged, over the reference's standard deviation.

        A run that has blown up counts with an error of ten standard deviations.
        """
        state, limit = self.at(0), 100 * float(self.variance)
        for lead in range(leads + 1):
            squares = (state - self.at(lead)).square().mean(-1).nan_to_num(limit).clamp(max=limit)
            yield float((squares / self.variance).sqrt().mean())
            with torch.no_grad():
                state = step(state)

    def horizon(self, step: Step, leads: int = 1000) -> float | None:
        """π½: when the NRMSE first reaches 0.5, in Lyapunov times where the system has one. None if never."""
        return self.crossing(self.errors(step, leads))

    def crossing(self, errors: Iterable[float]) -> float | None:
        """The same from the NRMSE at leads 0, 1, ..., which are read no further than needed."""
        previous = 0.0
        for lead, error in enumerate(errors):
            if error >= 0.5:
                time = (lead - (error - 0.5) / (error - previous)) * self.interval
                return time / (self.system.lyapunov_time or 1)
            previous = error
        return None
