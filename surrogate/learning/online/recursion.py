"""Online expectation-maximization of Q and R (Cocucci et al. 2021, section 2.3)."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor

from surrogate.assimilation.filters.base import Cycle, Filter
from surrogate.assimilation.filters.ensemble import EnsembleFilter
from surrogate.assimilation.filters.particle_flow import VMPF
from surrogate.errors import DivergenceError, InputError
from surrogate.learning.online.statistics import (
    Expectation,
    ImportanceSampling,
    LocalSmoother,
    MomentSmoother,
    learned_errors,
)
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row

Decay = Annotated[float, Field(gt=0.5, le=1)]
Kind = Literal["smoother", "importance"]
Lag = Annotated[int, Field(ge=0, le=1000)]
Samples = Annotated[int, Field(ge=1, le=10_000)]
Memory = Annotated[int, Field(ge=2)]

STALE = 0.25
"""The share of new statistics in an average at which an M-step is due. Later on, that takes some rows."""
_SUMS = ("averages", "counts", "stale")


@dataclass(frozen=True)
class Settings:
    """The arguments of ``OnlineEM`` that shape the recursion."""

    decay: Decay = 0.6
    expectation: Kind | None = None
    lag: Lag | None = None
    samples: Samples | None = None
    memory: Memory | None = None


class Recursion:
    """S ← (1 - γ) S + γ E[s | the rows up to ``lag`` later] (eq. 15), then the M-step, in place.

    The first guess counts as the first of the k terms of S, and γ = k^-decay, but at least 1 / ``memory``.
    Rows that tell nothing of a covariance do not count for it. Covariances with a leading axis of replicas
    are estimated independently, each from its series in the batch.
    """

    def __init__(
        self, model: StateSpaceModel, filter: Filter, generator: torch.Generator, settings: Settings
    ) -> None:
        self.model, self.filter, self.generator, self.settings = model, filter, generator, settings
        self.kind = settings.expectation or ("smoother" if filter.linear_update else "importance")
        self.expectation = _expectation(self.kind, model, filter, settings)
        self.lag = self.expectation.default_lag if settings.lag is None else settings.lag
        self.errors = learned_errors(model)
        self.counts = dict.fromkeys(self.errors, 1)
        self.restart()

    def restart(self) -> None:
        """Forget the state, and take the covariances as they stand for the averages so far."""
        self.ensemble: Tensor | None = None
        self.waiting: deque[dict[str, bool]] = deque()
        self.expectation.pending = {}
        self.stale = dict.fromkeys(self.errors, 0.0)
        self.averages = {name: error.entries().detach().double() for name, error in self.errors.items()}

    @torch.no_grad()
    def run(self, rows: Sequence[Row]) -> Iterator[Cycle]:
        """Assimilate consecutive rows of one series, learning from each. A gap of 0 starts a new one."""
        self._follow(self.model.initial_mean)
        self.expectation.prepare(self.model)
        if rows[0].gap == 0 or self.ensemble is None:
            self._release(0)
            self.ensemble = self.filter.start(self.model, len(rows[0].values), self.generator)
        # The filter's loop is lazy, so each cycle meets the covariances that the one before has left.
        cycles = self.filter.run(self.model, rows, self.ensemble, self.generator)
        for row, cycle in zip(rows, cycles, strict=True):
            self.ensemble = cycle.ensemble
            if self.errors:
                self.expectation.push(cycle, row, self.generator)
                self._queue(row)
                self._release(self.lag)
            yield cycle

    @torch.no_grad()
    def maximize(self, name: str, error: Covariance) -> None:
        """Bring the covariance of this name, or a copy of it, up to date with its average."""
        if not self.stale[name]:
            return
        average = self.averages[name]
        if not average.isfinite().all():
            raise DivergenceError("The statistics of the errors are no longer finite.")
        error.maximize(average if error.is_diagonal else (average + average.mT) / 2, 1.0)

    @torch.no_grad()
    def settle(self) -> None:
        """End a record: rows that wait for later ones count as they stand, and a last M-step follows."""
        self._release(0)
        for name, error in self.errors.items():
            self.maximize(name, error)

    def state_dict(self) -> dict[str, Any]:
        """All but the model, in tensors and plain types."""
        return {
            "ensemble": self.ensemble,
            "waiting": [dict(informs) for informs in self.waiting],
            "pending": {name: part.clone() for name, part in self.expectation.pending.items()},
            "generator": self.generator.get_state(),
            **{name: dict(getattr(self, name)) for name in _SUMS},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.ensemble, self.waiting = state["ensemble"], deque(map(dict, state["waiting"]))
        self.expectation.pending = dict(state["pending"])
        self.generator.set_state(state["generator"].cpu())
        self.averages, self.counts, self.stale = (dict(state[name]) for name in _SUMS)

    def _queue(self, row: Row) -> None:
        """Note which covariances this row, and those that wait, have something to say about."""
        observed, moved = bool(row.mask.any()), bool(row.gap > 0)
        # No member of the wide initial ensemble lies near the observations, so their weights mean nothing.
        trusted = moved or self.kind == "smoother"
        self.waiting.append({"moved": moved, "model_error": False, "obs_error": observed and trusted})
        for informs in self.waiting if observed else ():
            informs["model_error"] = informs["moved"]

    def _release(self, keep: int) -> None:
        while len(self.waiting) > keep:
            informs = self.waiting.popleft()
            for name, scatter in self.expectation.pop().items():
                if informs[name]:
                    self._learn(name, scatter)

    def _learn(self, name: str, scatter: Tensor) -> None:
        self.counts[name] += 1
        memory, average = self.settings.memory, self.averages[name]
        step = max(self.counts[name] ** -self.settings.decay, 1 / memory if memory else 0)
        self.averages[name] = average = average.lerp(scatter.reshape(average.shape).double(), step)
        self.stale[name] += step
        if self.stale[name] >= STALE:
            self.maximize(name, self.errors[name])
            self.expectation.prepare(self.model)
            self.stale[name] = 0.0

    def _follow(self, like: Tensor) -> None:
        """The model may have changed its device or precision since the last rows."""
        self.ensemble = None if self.ensemble is None else self.ensemble.to(like)
        self.averages = {name: value.to(like.device) for name, value in self.averages.items()}
        self.expectation.pending = {
            name: part.to(like if part.is_floating_point() else like.device)
            for name, part in self.expectation.pending.items()
        }


def _expectation(kind: Kind, model: StateSpaceModel, filter: Filter, settings: Settings) -> Expectation:
    """The E-step that suits the filter. Pairings that would bias the estimates are refused."""
    errors = learned_errors(model).values()
    if kind == "importance":
        if not isinstance(filter, EnsembleFilter | VMPF):
            raise InputError(
                "method.expectation=importance weighs members as draws of the whole state, and this filter's "
                "are not. Use filter=enkf or filter=vmpf, or method.expectation=smoother."
            )
        _require_no_lag("Importance sampling", settings.lag, len(errors))
        return ImportanceSampling(settings.samples)
    if settings.samples is not None:
        raise InputError("method.samples is for method.expectation=importance. Choose that, or drop it.")
    if not filter.linear_update:
        raise InputError(
            "method.expectation=smoother needs a linear update of the members, and filter=vmpf makes none. "
            "Use method.expectation=importance, or filter=enkf."
        )
    if filter.local:
        if not all(error.is_diagonal for error in errors):
            raise InputError(
                "Over filter=letkf, online EM finds variances only. Use structure=scalar, field or diagonal, "
                "or filter=symmetric."
            )
        _require_no_lag("Online EM over filter=letkf", settings.lag, len(errors))
        return LocalSmoother()
    if errors and filter.members <= model.size:
        raise InputError(
            f"With {filter.members} members for {model.size} variables, online EM would take sampling error "
            "for model error. Raise filter.members above the variables or, on a grid, use filter=letkf."
        )
    return MomentSmoother()


def _require_no_lag(scheme: str, lag: int | None, unknowns: int) -> None:
    other = "use method.expectation=smoother with filter=symmetric"
    if lag:
        raise InputError(f"{scheme} cannot wait for method.lag={lag} later rows. Drop it, or {other}.")
    if lag is None and unknowns == 2:
        raise InputError(
            f"{scheme} sees one row at a time, which tells the sum of Q and R but hardly their shares. Fix "
            f"one with obs_error.std or model_error.std, or {other}. method.lag=0 runs it all the same."
        )
