"""How many hidden states and units a network gets, and on a short record which ones make a committee."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from surrogate.assimilation.compiled.kalman import Rows
from surrogate.dynamics.latent import ACTIVATIONS
from surrogate.selection.families.latent.identifier import Identifier
from surrogate.selection.families.latent.networks import Network

MAX_ORDER, UNITS, MAX_UNITS = 10, 8, 24
"""Units are added so many at a time. The largest network has some 700 weights, which take minutes."""
SHORT_VALUES, RESTARTS = 2500, 3
"""On a short record the fits are cheap and their optima many, so each starts so many times."""
PATIENCE, GAIN = 2, 1.0
"""The search ends after so many orders that gain less log-evidence than this."""
SHORTLIST, MEMBERS, CLOSE = 8, 5, 1.5
"""Of so many best networks, whose errors are within a factor of the best's, so many make a committee."""
ROUGH, FINE = (30, 3e-3), (80, 3e-4)
"""Steps and tolerance: for a start, and for the best network of a long record."""


def is_short(rows: Rows) -> bool:
    return bool(np.isfinite(rows.values).sum() <= SHORT_VALUES)


def linear_networks(identifier: Identifier, parallel: Callable[..., Iterable[Any]]) -> dict[int, Network]:
    """By their order, up to where two more states lower the error by less than a hundredth."""
    found: dict[int, Network] = {}
    for first in range(1, MAX_ORDER, 2):
        before = min((network.fitted.error for network in found.values()), default=np.inf)
        new = {one.order: one for one in parallel(identifier.linear, (first, first + 1)) if one}
        found |= new
        if found and not any(network.fitted.error < 0.99 * before for network in new.values()):
            break
    return found


@dataclass(eq=False)
class OrderSelection:
    """Raises the order for as long as the evidence grows. ``parallel`` is a ``map`` that may use threads."""

    identifier: Identifier
    seed: int
    parallel: Callable[..., Iterable[Any]]
    restarts: int
    tried: list[Network] = field(default_factory=list)
    """The best first."""

    def run(self, linear: dict[int, Network]) -> None:
        """Each order starts from its ``linear`` network, and from the best of the order below with one more state."""
        self._fit(list(linear.values()))
        random, below, idle = np.random.default_rng(self.seed), None, 0
        least = self.tried[0].order if self.tried else MAX_ORDER
        for order in range(max(least - 1, 1), MAX_ORDER + 1) if self.tried else ():
            base = linear.get(order) or self.identifier.linear(order)
            bases = [replace(base, activation=name) for name in ACTIVATIONS] if base else []
            starts = [one.with_units(UNITS, random) for one in bases * self.restarts]
            starts += [below.with_state(random) for _ in range(2)] if below else []
            level = self.tried[0].fitted.evidence
            below = next(iter(self._fit(starts)), None)
            idle = (idle + 1) * (order >= least and self.tried[0].fitted.evidence < level + GAIN)
            if idle >= PATIENCE or self.identifier.out_of_time():
                break

    def committee(self, room: int) -> list[Network]:
        """Those of the best that agree most on new inputs, with at most ``room`` hidden states in all.

        Networks that fit a short record alike differ beyond it, and a few go astray.
        """
        best, observed = self.tried[0], self.identifier.observed
        if not len(best.inner):
            return [best]
        shortlist = [
            one for one in self.tried if one.fitted.error < CLOSE * best.fitted.error and len(one.inner)
        ]
        runs = np.array([self.identifier.trial_runs(one)[:, :observed] for one in shortlist[:SHORTLIST]])
        distances = ((runs - np.median(runs, 0)) ** 2).sum((1, 2, 3))
        members = [shortlist[i] for i in distances.argsort()[: max(len(runs) * MEMBERS // SHORTLIST, 1)]]
        return members[: max(int((np.cumsum([one.order for one in members]) <= room).sum()), 1)]

    def widened(self) -> Network:
        """The best, with more units for as long as they gain."""
        random, found = np.random.default_rng(self.seed), self.identifier.fit(self.tried[0], *FINE)
        while found and 0 < len(found.inner) < MAX_UNITS:
            wider = self.identifier.fit(found.with_units(UNITS, random), *FINE)
            if wider is None or wider.fitted.error > 0.97 * found.fitted.error:
                break
            found = wider
        return found or self.tried[0]

    def _fit(self, starts: list[Network]) -> list[Network]:
        """Those that hold, the best first."""
        fitted = self.parallel(lambda start: self.identifier.fit(start, *ROUGH), starts)
        found = sorted(filter(None, fitted), key=lambda network: -network.fitted.evidence)
        self.tried = sorted([*self.tried, *found], key=lambda network: -network.fitted.evidence)
        return found
