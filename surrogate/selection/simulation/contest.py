"""Whether a model that is fitted for simulation should take the place of the likelihood's choice."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np

from surrogate.assimilation.compiled.kalman import Rows
from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.simulation import Simulation
from surrogate.data.inputs import TREND, forcings_of
from surrogate.learning.compiled.output_error import MAX_SERIES, Estimate
from surrogate.model.defaults import MAX_COMPILED_SIZE
from surrogate.selection.additions.stages import Additions
from surrogate.selection.candidates import Candidate, choose
from surrogate.selection.forms import Form
from surrogate.selection.simulation.committee import NetworkSearch, linear_networks
from surrogate.selection.simulation.identifier import Identifier, saturation_limits
from surrogate.selection.simulation.laws import Refit, Refitter
from surrogate.selection.simulation.networks import Network

MIN_ROWS, MAX_OBSERVED = 150, 6
"""The least rows for each series on average, and the most variables, that networks are fitted to."""
PART_VALUES, MAX_VALUES = 5000, 120_000
"""Networks are compared on a part. No fit for simulation takes more values than the second."""
FIRST_WORTH, BANDWIDTH = 0.1, 3.0
"""What a reading counts for at first. Then it is so many times what the linear models' errors say, since better
models leave errors that change faster. Their own would not do: a network that fits the noise whitens them."""
UNEXPLAINED = 0.7
"""With a larger relative error the inputs do not drive the record, and simulation is no test of a model."""
CHEAP = 1e6
"""Up to this product of weights and rows, a law is fitted again even if the networks are far ahead of it."""
MARGIN, CLEARLY = 10.0, 0.9
"""To displace the likelihood's choice takes so much more log-evidence, and at most this share of its error. Where
the state is itself noisy, a fit for simulation follows that noise a little better, with worse weights."""
MAX_INFLATION = 5.0
"""Of the margin. Near an integrator any error is slow, and so tells little of the noise."""
PLAINLY = 0.25
"""The share of its error for a network whose errors are no easier to forecast."""


@dataclass(frozen=True, eq=False)
class Entrant:
    """Either a law or some networks. ``estimate`` is that of the best network."""

    estimate: Estimate
    form: Form
    seconds: float
    refit: Refit | None = None
    networks: list[Network] = field(default_factory=list)

    def is_clear_of(self, rival: Estimate) -> bool:
        """Whether it has done more than follow the noise of the state, which free states can do on slow errors."""
        sharper = self.refit is not None or self.estimate.one_step_score > rival.one_step_score + MARGIN
        return self.estimate.error < (CLEARLY if sharper else PLAINLY) * rival.error

    @property
    def description(self) -> str:
        if self.refit:
            return f"{self.refit.candidate.description}; fitted for simulation"
        several, orders = len(self.networks) > 1, sorted({network.order for network in self.networks})
        span = " to ".join(map(str, dict.fromkeys([orders[0], orders[-1]])))
        own = f"{len(self.networks)} networks of {span} free states"
        return ", ".join([*self.form.additions, own if several else self.networks[0].description])


@dataclass(eq=False)
class Contest:
    """Between the ``candidates`` of a search whose stages beyond the plain model are ``additions``."""

    additions: Additions
    candidates: list[Candidate]

    @cached_property
    def incumbent(self) -> Candidate:
        return choose(self.candidates)

    @property
    def applies(self) -> bool:
        """Terms that were selected with next to no Q have been fitted for simulation already."""
        problem = self.additions.problem
        names, observed = problem.data.observations.input_names, self.additions.plain.frame.size
        driven = {observed + names.index(name) for name in forcings_of(names)}
        return bool(
            problem.settings.dynamics["memory"]
            and driven & set(self.additions.plain.dictionary.variables)
            and not problem.training.law
            and (self.incumbent.is_shrunk or not self.incumbent.perfect)
            and len(forcing := self.rows(Form()).forcing) >= MIN_ROWS * len(Simulation.series_of(forcing))
        )

    def rows(self, form: Form) -> Rows:
        rows = self.additions.estimator(form).base.rows
        fits = np.isfinite(rows.values).sum(1).cumsum() <= MAX_VALUES
        count = (fits & ((rows.forcing[:, -1] == 0).cumsum() <= MAX_SERIES)).sum()
        return Rows(*(part[:count] for part in rows))

    def run(self) -> tuple[float, list[tuple[float, Entrant]]]:
        """The incumbent's relative error; and the entrants, best first, after their gains over it in log-evidence."""
        # A trend may stand for a slow state that the incumbent lacks.
        form = Form(calendar=tuple(name for name in self.incumbent.form.calendar if name != TREND))
        names, began = self.additions.extension(form).data.observations.input_names, time.perf_counter()
        dated = [i for i, name in enumerate(names) if name not in forcings_of(names)]
        rows, additions = self.rows(form), self.additions
        worth = np.full(rows.values.shape[1], FIRST_WORTH)
        part = Identifier(additions.part(rows, PART_VALUES), worth, None, additions.plain.out_of_time, dated)
        even = np.isin(rows.forcing[:, -1], (0, 1)).all() and len(worth) <= MAX_OBSERVED
        linear = linear_networks(part, additions.parallel) if even else {}
        held = self._refitter(self.incumbent, worth).as_it_is(self.incumbent)
        estimates = [network.fitted for network in linear.values()] or ([held.estimate] if held else [])
        error = held.estimate.error if held else np.inf
        if not estimates or min(error, *(estimate.error for estimate in estimates)) > UNEXPLAINED:
            return error, []
        worth = (BANDWIDTH * np.median([one.shares for one in estimates], 0)).clip(max=1)
        part = replace(part, worth=worth, limits=saturation_limits(rows.values), _graphs={})
        entrants = [*self._networks(part, rows, linear, form, began)]
        entrants += self._laws(worth, min((entrant.estimate.error for entrant in entrants), default=np.inf))
        return error, self._ranked(entrants, held, worth) if entrants else []

    def _ranked(
        self, entrants: list[Entrant], held: Refit | None, worth: Array
    ) -> list[tuple[float, Entrant]]:
        """The incumbent, as it is ``held``, pays for its weights what it would if it were fitted again.

        Only entrants that are clear of it can displace it. Once one has, all compete.
        """
        charged = self._refitter(self.incumbent, worth).charged(held) if held else None
        clear = [not charged or self.incumbent.perfect or one.is_clear_of(charged) for one in entrants]
        gains = _gains(entrants, clear, charged, worth)
        if gains.max() > 0:
            gains = _gains(entrants, [True] * len(entrants), charged, worth)
        ranked = sorted(zip(gains.tolist(), entrants, strict=True), key=lambda pair: -pair[0])
        return _simplest_first(ranked, worth)

    def _networks(
        self, part: Identifier, rows: Rows, linear: dict[int, Network], form: Form, began: float
    ) -> Iterator[Entrant]:
        search = NetworkSearch(part, self.additions.plain.seed, self.additions.parallel)
        search.run(linear)
        if search.tried and search.is_short:
            members = search.committee(MAX_COMPILED_SIZE - 3 * part.observed)
            yield Entrant(search.tried[0].fitted, form, time.perf_counter() - began, networks=members)
        elif search.tried and (best := search.finish(replace(part, rows=rows))):
            yield Entrant(best.fitted, form, time.perf_counter() - began, networks=[best])

    def _laws(self, worth: Array, rival: float) -> list[Entrant]:
        """The incumbent, and for each form with memory the best with selected terms. ``rival`` is a relative error."""
        selected = [one for one in self.candidates if one.form.memory and not one.is_shrunk]
        starts = [
            choose([one for one in selected if one.form == form])
            for form in dict.fromkeys(c.form for c in selected)
        ]

        def refit(start: Candidate) -> Entrant | None:
            began, refitter = time.perf_counter(), self._refitter(start, worth)
            held, cheap = refitter.as_it_is(start), len(start.weights) * len(refitter.rows.values) <= CHEAP
            found = refitter.pruned(held) if held and (cheap or held.estimate.error < 2 * rival) else None
            return Entrant(found.estimate, start.form, time.perf_counter() - began, found) if found else None

        unique = {(one.form, one.description): one for one in [*starts, self.incumbent]}
        return [entrant for entrant in self.additions.parallel(refit, unique.values()) if entrant]

    def _refitter(self, candidate: Candidate, worth: Array) -> Refitter:
        return Refitter(self.additions.estimator(candidate.form), self.rows(candidate.form), worth)


def _gains(entrants: list[Entrant], eligible: list[bool], rival: Estimate | None, worth: Array) -> Array:
    """In log-evidence, beyond the margin. Only the ``eligible`` can have any.

    Where the closest fit leaves white errors, the readings count for more than the linear models suggested. Since it
    may have fitted the noise, they count for the geometric mean of the two.
    """
    fits = [one.estimate for one in compress(entrants, eligible)]
    shares = min(fits, key=lambda estimate: estimate.error).shares if fits else worth
    weight = max(float(np.sqrt(shares / worth).mean()), 1)
    levels = np.array([one.estimate.evidence_at(weight) for one in entrants])
    if rival is None:
        return levels - levels.min() + MARGIN
    gains = levels - rival.evidence_at(weight) - MARGIN * min(_inflation(rival, worth), MAX_INFLATION)
    return np.where(eligible, gains, gains.clip(max=0))


def _simplest_first(ranked: list[tuple[float, Entrant]], worth: Array) -> list[tuple[float, Entrant]]:
    """Of the winning laws that the data cannot tell apart, the one with the fewest hidden variables takes the lead."""
    top, best = ranked[0]
    if top <= 0 or best.refit is None:
        return ranked
    floor = max(top - MARGIN * _inflation(best.estimate, worth), 0)
    first = min((pair for pair in ranked if pair[0] > floor and pair[1].refit), key=lambda p: p[1].form.order)
    return [first, *((min(gain, first[0]), one) for gain, one in ranked if one is not first[1])]


def _inflation(estimate: Estimate, worth: Array) -> float:
    """If its errors are the noise, any ``worth`` beyond theirs makes chance gains so many times larger."""
    return max(float((worth / estimate.shares).mean()) / BANDWIDTH, 1)
