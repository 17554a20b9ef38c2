"""Seasons and a trend, which follow from the dates: in a law's terms, and in the size of the model error."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.likelihood import FilterPass
from surrogate.data.inputs import TREND, calendar_inputs, forcings_of
from surrogate.data.time.calendars import SECONDS, is_dated
from surrogate.dynamics.library.terms import Factor, Term
from surrogate.learning.compiled.newton import Prior
from surrogate.learning.newton.corrections import solve
from surrogate.model.data import Data
from surrogate.registry import register
from surrogate.selection.families.laws import LawFamily
from surrogate.selection.objectives.likelihood import Estimator
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate
from surrogate.selection.task import Family
from surrogate.selection.transforms.base import Transform
from surrogate.selection.view import View, find, joined
from surrogate.statespace.model import noise_scales

DAY = SECONDS["day"]
CYCLES = (
    {"year": SECONDS["year"], "6months": SECONDS["year"] / 2, "4months": SECONDS["year"] / 3},
    {"7days": 7 * DAY, "84h": 7 * DAY / 2, "56h": 7 * DAY / 3},
    {"1day": DAY, "12h": DAY / 2, "8h": DAY / 3},
)
"""Each with its harmonics, in seconds."""
MIN_STEPS = 2.2
"""That a harmonic spans. At two, the rows show only its cosine."""
NOISE_STEPS, NOISE_TOLERANCE, NOISE_PRECISION = 12, 0.1, 30.0
"""For the slopes of Q: the most Newton steps, the gain that counts as none, and the first precision of their prior."""


@register("transform", "calendar")
@dataclass(frozen=True)
class Calendar(Transform):
    """Further inputs, such as ``sin(year)``, which stand in terms that a prior shrinks.

    Args:
        names: All of them.
        in_mean: Those that the latest proposal adds as a forcing; and ``modulating``, to the linear coefficients.
    """

    names: tuple[str, ...]
    in_mean: tuple[str, ...] = ()
    modulating: tuple[str, ...] = ()
    order, needs_law = 20, False

    @classmethod
    def propose(cls, family: Family) -> Iterator[Self]:
        known = found.names if family.best and (found := find(family.best.transforms, cls)) else ()
        in_mean, modulating, _ = _promising(family, known)
        if in_mean or modulating:
            yield cls(tuple(dict.fromkeys([*known, *in_mean, *modulating])), in_mean, modulating)

    @property
    def additions(self) -> tuple[str, ...]:
        return ("seasons",) * bool(set(self.names) - {TREND}) + ("trend",) * (TREND in self.names)

    def apply(self, view: View) -> View:
        return replace(view.with_inputs(self.names), dated=self.names)

    def pruned(self, view: View, used: set[str]) -> Self | None:
        periods = {name[3:] for name in used}  # A sine and its cosine stay together.
        names = tuple(name for name in self.names if name[3:] in periods)
        return replace(self, names=names) if names else None

    def starts(self, family: Family, view: View, candidate: Candidate) -> list[Candidate]:
        assert isinstance(family, LawFamily)
        return [
            replace(start.with_terms("seasonal", dict.fromkeys(terms, 0.0) | start.values), perfect=False)
            for start in family.restarts(candidate)
            for terms in self._terms(view)
        ]

    def _terms(self, view: View) -> list[tuple[Term, ...]]:
        """Ever wider sets: in the mean, also in each variable's own decay, and in all linear couplings.

        The couplings are many, so they follow only the first of the ``modulating`` harmonics, if they are not too many.
        """
        waves, equations = (
            {name: Factor("power", view.names.index(name)) for name in self.names},
            view.equations,
        )

        def products(names: Iterable[str], pairs: Iterable[tuple[int, int]]) -> list[Term]:
            return [Term(i, (Factor("power", j), waves[name])) for i, j in pairs for name in names]

        means = [Term(i, (waves[name],)) for i in equations for name in self.in_mean]
        decays = means + products(self.modulating, zip(equations, equations, strict=True))
        couplings = decays + products(
            self.modulating[:2], ((i, j) for i in equations for j in range(view.size))
        )
        sets = means, decays, couplings * (len(set(couplings)) <= POLICY.max_shrunk)
        return list(dict.fromkeys(tuple(dict.fromkeys(terms)) for terms in sets if terms))


@register("transform", "seasonal noise")
@dataclass(frozen=True)
class SeasonalNoise(Transform):
    """Each variable's model error has a size that follows the calendar.

    Args:
        slopes: For each of the ``names``, those of the log standard deviation of each variable's error.
        penalty: What the evidence loses for them.
    """

    names: tuple[str, ...]
    slopes: tuple[tuple[float, ...], ...]
    penalty: float = 0.0
    order = 50

    @classmethod
    def propose(cls, family: Family) -> Iterator[Self]:
        best = family.best
        if best is None or best.perfect or not len(best.model_error) or find(best.transforms, cls):
            return
        if not (isinstance(family, LawFamily) and (names := _promising(family, ())[2])):
            return
        if family.obstacle:
            family.task.omit(family, "seasons in Q", f"they need the compiled kernels, and {family.obstacle}")
            return
        steady = joined(
            best.transforms, cls(names, ((0.0,) * family.task.view(best.transforms).variables,) * len(names))
        )
        if found := _fit_slopes(family.estimator(steady), family.under(steady, best), names):
            yield cls(names, *found)

    @property
    def additions(self) -> tuple[str, ...]:
        return ("seasons",)

    @property
    def description(self) -> str:
        return "seasons in Q"

    def cost(self, unit: float) -> float:
        return self.penalty

    def apply(self, view: View) -> View:
        """With the constants that make Q the mean over the training rows."""
        view = view.with_inputs(self.names)
        seasons, inputs = (
            _seasons(view, self.names, np.array([np.zeros(view.variables), *self.slopes])),
            view.training.inputs,
        )
        assert inputs is not None
        seasons[0] = -noise_scales(seasons, inputs[: len(view.gaps)].tile(2)).square().mean(0).log() / 2
        return replace(view, blueprint=replace(view.blueprint, noise_seasons=seasons))


def _groups(data: Data) -> list[tuple[str, ...]]:
    """The names of the inputs that go in together. None where the user has named the seasons."""
    observations = data.observations
    names, times = observations.input_names, observations.times[: data.training_rows]
    if not is_dated(times) or len(forcings_of(names)) < len(names):
        return []
    step = observations.step * SECONDS[observations.time_unit]
    span = np.ptp(calendar_inputs(times, observations.time_unit, [TREND])) * SECONDS["year"] + step
    periods = [
        period
        for cycle in CYCLES
        for period, seconds in cycle.items()
        if span >= POLICY.min_cycles * max(cycle.values()) and seconds >= MIN_STEPS * step
    ]
    return [*((f"sin({period})", f"cos({period})") for period in periods), (TREND,)]


def _promising(family: Family, known: tuple[str, ...]) -> list[tuple[str, ...]]:
    """The inputs besides the ``known`` that should gain: in the mean, in the coefficients, and in Q."""
    task, observations = family.task, family.task.problem.data.observations
    groups = [names for names in _groups(task.problem.data) if names[0] not in known]
    if not (groups and task.options.get("seasons") and family.best and isinstance(family, LawFamily)):
        return [()] * 3
    innovations, gains = family.innovations(family.best), np.zeros((len(groups), 3))
    rows = len(innovations.ratios)
    # Couplings or a limit cycle can mimic a season, and hide it from the innovations. The states still show it.
    bare = replace(innovations, ratios=innovations.states[:, : innovations.size])
    for row, names in zip(gains, groups, strict=True):
        columns = calendar_inputs(observations.times[:rows], observations.time_unit, names)
        row[:] = innovations.calendar_gains(columns - columns.mean(0), POLICY.shrunk_cost)
        row[0] = max(row[0], bare.calendar_gains(columns - columns.mean(0), POLICY.shrunk_cost)[0])
        row[1:] *= TREND not in names
    gains *= gains > innovations.size * 0.5 + POLICY.shrunk_cost
    for together in (gains[:, :2], gains[:, 2:]):
        together *= together.sum() > max(POLICY.least_gain, POLICY.calendar_gain * rows)
    return [tuple(name for i in np.flatnonzero(column) for name in groups[i]) for column in gains.T]


def _seasons(view: View, names: tuple[str, ...], slopes: Array) -> torch.Tensor:
    """As ``noise_scales`` takes them, from the (1 + name, noisy) constants and slopes."""
    inputs = view.blueprint.input_names
    seasons = np.zeros((1 + len(inputs), view.size))
    seasons[np.ix_([0, *(1 + inputs.index(name) for name in names)], view.noisy)] = slopes
    return torch.from_numpy(seasons)


@np.errstate(all="ignore")
def _fit_slopes(
    estimator: Estimator, candidate: Candidate, names: tuple[str, ...]
) -> tuple[tuple[tuple[float, ...], ...], float] | None:
    """Those that suit the ``candidate``, and their cost, if they gain more than that.

    The slopes of each harmonic share a prior that follows the evidence. The information is the sum of the outer
    products of the rows' scores (Berndt, Hall, Hall and Hausman 1974), so heavy tails make it more cautious.
    """
    view, count = estimator.view, estimator.view.variables
    start = here = estimator.filtered(candidate)
    likelihood, inputs = start.likelihood, view.blueprint.input_names
    later = likelihood.rows.forcing[:, [len(inputs) + inputs.index(name) for name in names]]
    design = np.column_stack([np.ones(len(later)), later])

    def filtered(slopes: Array) -> FilterPass:
        return replace(likelihood, noise_seasons=_seasons(view, names, slopes.reshape(-1, count)))(
            start.parameters
        )

    slopes = np.zeros(design.shape[1] * count)
    groups = np.arange(count, len(slopes)).reshape(-1, 2 * count)
    prior = Prior(slopes, np.where(np.arange(len(slopes)) < count, 1.0, NOISE_PRECISION), list(groups))
    for _ in range(NOISE_STEPS):
        scores = (design[:, :, None] * here.noise_scores[:, None, view.noisy]).reshape(len(design), -1)
        if not np.isfinite(information := scores.T @ scores).all():
            return None
        prior.adapt(slopes, scores.sum(0), information)
        step = solve(information + np.diag(prior.precision), scores.sum(0) - prior.slope(slopes))
        level = here.log_likelihood - prior.cost(slopes)
        trials = ((trial, filtered(trial)) for trial in slopes + np.outer([1, 0.3, 0.1], step))
        gaining = (t for t in trials if t[1].log_likelihood - prior.cost(t[0]) > level + NOISE_TOLERANCE)
        if (better := next(gaining, None)) is None:
            break
        slopes, here = better
    narrowed = np.eye(groups.size) + information[count:, count:] / prior.precision[count:]
    cost = prior.cost(slopes) + np.linalg.slogdet(narrowed)[1] / 2 + len(groups)
    if not here.log_likelihood - cost > start.log_likelihood:
        return None
    return tuple(map(tuple, slopes.reshape(-1, count)[1:].tolist())), float(cost)
