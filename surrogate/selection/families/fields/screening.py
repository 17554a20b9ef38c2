"""Choosing a linear law, and what is removed before it, by forecasts from the later training rows."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from surrogate.data.time import calendars
from surrogate.data.time.background import Background, Removal
from surrogate.dynamics.fields.laws import LinearLaw
from surrogate.errors import InputError
from surrogate.selection.families.fields.regression import Regression, Shape, radii, stabilize
from surrogate.selection.families.fields.sample import Sample
from surrogate.selection.families.fields.validation import SPLITS, folds_of, persistence_errors, targets_of
from surrogate.selection.judge import skill
from surrogate.selection.policy import POLICY
from surrogate.statespace.spectra import Array

RIDGES = (1e-12, 1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1)
SHRINKAGES = (math.inf, 3.0, 1.0, 0.2, 0.0)
POOLINGS = (math.inf, 100.0, 10.0)
DAMPINGS = (1.0, 0.96, 0.9, 0.8)
DECAYS = (0.0, 0.5, 0.8, 0.9)
"""These five are the values that screening tries, one option at a time."""
MAX_HARMONICS, ROWS_PER_KNOT = 3, 10
"""With more of either, the background would follow the weather."""
SHARED: dict[str, Any] = {"modes": 0, "pooling": math.inf, "spherical": False}
"""The entries of a ``Shape`` that treats all sites alike."""
TRIAL_STEPS, FINAL_STEPS = 150, 1000
"""For which a law has to be stable: while it is screened, and in the end, as long as a report's free run."""
UNEQUAL = 1.2
"""A spherical stencil is tried if some cells are so many times as wide as others."""

Upgrade = Callable[[LinearLaw, Regression], LinearLaw]
"""Gives a law a nonlinear part."""


@dataclass(frozen=True, eq=False)
class Removed:
    """What is taken from the field first."""

    key: Removal
    background: Background | None = None

    def __str__(self) -> str:
        if self.background is None:
            return "one mean for all sites" if self.key == "mean" else "each site's mean"
        counts, knots = self.background.harmonics, len(self.background.knots)
        parts = [
            f"cycle of a {period} ({count} harmonic{'s' * (count > 1)})" for period, count in counts.items()
        ]
        parts += [f"{'linear' if knots == 2 else 'curved'} trend"] * bool(knots)
        return f"each site's {' and '.join(parts)}"


@dataclass(frozen=True)
class Trial:
    removed: Removed
    decay: float | None
    """Of the memory, if there is one."""
    shape: Shape
    score: float
    by_fold: tuple[float, ...]
    seconds: float = 0.0

    def beats(self, other: "Trial") -> bool:
        """A gain in one fold alone is likely to be luck."""
        return self.score > other.score + POLICY.screening_margin and bool(
            (np.array(self.by_fold) >= other.by_fold).all()
        )

    @property
    def is_shared(self) -> bool:
        """Whether its law is the same at all sites."""
        return self.removed.key == "mean" and self.shape == replace(self.shape, **SHARED)

    def __str__(self) -> str:
        memory = "" if self.decay is None else f", {1 / (1 - self.decay):.0f}-row memory"
        return f"{self.shape}{memory}, about {self.removed}"


def removals(sample: Sample, wanted: Removal | None) -> list[Removed]:
    """Those that the record allows: of the ``wanted`` kind, if one is, and the two that need no time."""
    observations, found = sample.data.observations, [Removed("mean"), Removed("site_mean")]
    unit, dated, cycles, trends = observations.time_unit, calendars.is_dated(sample.times), [], []
    if observations.timed:
        clock = calendars.clock(sample.times, unit)
        span, steps = np.ptp(clock) / observations.step, {}
        if dated and unit != calendars.BUSINESS_DAY:
            steps = {
                name: calendars.duration(name, unit, "season") / observations.step for name in ("year", "day")
            }
        for count in range(1, MAX_HARMONICS + 1):
            harmonics = {
                name: count for name, n in steps.items() if 2 * count < n <= span / POLICY.min_field_cycles
            }
            cycles += [harmonics] * bool(harmonics)
        trends = [
            tuple(np.linspace(clock.min(), clock.max(), n).tolist())
            for n in (2, 3)
            if span >= ROWS_PER_KNOT * n
        ]
    found += [Removed("season", Background(dated, harmonics)) for harmonics in cycles]
    found += [Removed("trend", Background(dated, {}, knots)) for knots in trends]
    found += [Removed("season_and_trend", Background(dated, h, k)) for h in cycles[:2] for k in trends[:1]]
    if wanted and all(removed.key != wanted for removed in found):
        raise InputError(
            f"data.remove={wanted} is not possible here. A season needs dates that span "
            f"{POLICY.min_field_cycles:g} years or days, "
            f"and a trend {2 * ROWS_PER_KNOT} rows with times. Drop data.remove, or lower data.holdout."
        )
    return [
        r
        for r in found
        if wanted in (None, r.key) or (wanted not in ("mean", "site_mean") and not r.background)
    ]


@dataclass
class Screen:
    """Fits and scores linear laws on one estimate of the states.

    Args:
        sample: Standardized about each site's mean.
        states: (time, state), each from its own row.
        shared: (state,) the mean of all sites.
        fixed: The entries of ``Shape`` that the user has set.
        hurry: Whether the time is up.
    """

    sample: Sample
    states: Array
    shared: Array
    fixed: dict[str, Any]
    hurry: Callable[[], bool]
    trials: list[Trial] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.folds = folds_of(self.sample)
        self.persistence = persistence_errors(self.sample, self.folds)[0].sum((0, 2))[None, :, None]
        self._first_trials: dict[tuple[str, float | None], Trial] = {}
        widths = self.sample.grid.cell_sides.prod(0)
        self.options: dict[str, Any] = {
            "radius": radii(self.sample.grid, self.sample.fields, len(self.sample.pairs(self.folds[0].stop))),
            "spherical": [False, True][: 1 + (widths.max() > UNEQUAL * widths.min())],
            "ridge": RIDGES,
            "modes": [0, *(2**i for i in range(6) if 2**i <= SPLITS[0] * len(self.sample) / 3)],
            "shrinkage": SHRINKAGES,
            "pooling": POOLINGS,
            "damping": DAMPINGS,
        } | {name: [value] for name, value in self.fixed.items()}

    def first_trials(self, choices: list[Removed], decay: float | None = None) -> list[Trial]:
        """For each, the better of a small stencil and a few modes. Best first."""
        radius, modes = self.options["radius"][:2][-1], self.options["modes"][:4][-1]
        starts = dict.fromkeys(
            Shape(**start | self.fixed) for start in ({}, {"radius": radius}, {"modes": modes})
        )
        for removed in choices:
            if (key := (str(removed), decay)) not in self._first_trials:
                scorer = self._scorer(removed, decay, radius, modes)
                self._first_trials[key] = max(
                    (scorer(shape, math.inf) for shape in starts), key=lambda t: t.score
                )
        trials = [self._first_trials[str(removed), decay] for removed in choices]
        return sorted(trials, key=lambda trial: -trial.score)

    def best(self, trials: list[Trial]) -> Trial:
        """The best two are refined."""
        trials = sorted(trials, key=lambda trial: -trial.score)
        refined = [
            self.refined(trial) for trial in trials[:2] if trial.score >= trials[0].score - POLICY.contending
        ]
        self.trials += trials[len(refined) :]
        return max(refined, key=lambda trial: trial.score)

    def laws(self, choices: list[Removed], wanted: Removal | None, memory: bool = True) -> dict[str, Trial]:
        """The best ``plain`` law of the variables alone, and any better ``full`` one with a background or a memory."""
        first = self.first_trials(choices)
        plain = self.best([trial for trial in first if not trial.removed.background])
        first = [trial for trial in first if wanted in (None, trial.removed.key)]
        fuller = [trial for trial in first if trial.removed.background]
        if memory and np.isin(self.sample.gaps, (0, 1)).all():
            leading = list(
                dict.fromkeys(t.removed for t in (*fuller[:1], *first) if t in fuller[:1] or t not in fuller)
            )
            for decay in (
                d for d in DECAYS if len(self.sample) > ROWS_PER_KNOT / (1 - d) and not self.hurry()
            ):
                fuller += self.first_trials(leading, decay)
        full = self.best(fuller) if fuller else None
        if full and ((wanted and full.removed.background) or full.score > plain.score + POLICY.equal_skill):
            return {"plain": plain, "full": full}
        return {"plain": plain}

    def best_shared(self) -> Trial:
        """Of the laws that are the same at all sites."""
        start = Trial(Removed("mean"), None, Shape(), -math.inf, ())
        return replace(self, fixed=self.fixed | SHARED, trials=[]).refined(start)

    def refined(self, start: Trial) -> Trial:
        """One entry of the shape at a time, and in one direction for as long as that gains."""
        began, scorer = (
            time.process_time(),
            self._scorer(start.removed, start.decay, max(self.options["radius"]), max(self.options["modes"])),
        )
        best = scorer(Shape(**self.fixed), -math.inf)
        tried = {best.shape}
        for name in (*self.options, "radius", "modes", "ridge"):
            if (name == "shrinkage" and best.shape.modes < 2) or (
                name in ("ridge", "spherical") and not best.shape.radius
            ):
                continue
            values = list(self.options[name])
            at = values.index(getattr(best.shape, name))
            for side in (values[:at][::-1], values[at + 1 :]):
                failures = 0
                for value in side:
                    if (
                        (shape := replace(best.shape, **{name: value})) in tried
                        or failures > 1
                        or self.hurry()
                    ):
                        continue
                    tried.add(shape)
                    trial = scorer(shape, best.score + POLICY.screening_margin)
                    best, failures = (trial, 0) if trial.beats(best) else (best, failures + 1)
        self.trials.append(best := replace(best, seconds=time.process_time() - began))
        return best

    def law(self, trial: Trial, stop: int, upgrade: Upgrade | None = None) -> tuple[LinearLaw, Array]:
        """Fitted to the rows before ``stop``, and stable; with its (row, state) residuals there.

        Those are for one reference step, and NaN unless the site was seen at both of its ends.
        """
        sample, features, rows = self.sample, self.features(trial.removed), self.sample.pairs(stop)
        regression = self._regression(trial.removed, trial.decay, stop, trial.shape.radius, trial.shape.modes)
        steps = FINAL_STEPS if stop == len(sample) else TRIAL_STEPS
        stabilize(law := regression.law(trial.shape), steps)
        if upgrade:
            stabilize(law := upgrade(law, regression), steps)
        ends = None if features is None else torch.from_numpy(np.hstack([features[rows - 1], features[rows]]))
        gaps, seen = sample.gaps[rows, None], sample.seen[rows]
        moved = law(torch.from_numpy(regression.starts[rows - 1]), ends, torch.from_numpy(gaps)).numpy()
        errors, both = (
            (self.states[rows] - moved[:, : seen.shape[1]]) / gaps**0.5,
            seen & sample.seen[rows - 1],
        )
        return law, np.where(both if both.sum() > seen.sum() / 10 else seen, errors, np.nan)

    def anomalies(self, removed: Removed, law: LinearLaw) -> Array:
        """(time, state) as that law sees them."""
        features = self.features(removed)
        return (
            self.states - law.centre.numpy() - (0 if features is None else features @ law.background.numpy())
        )

    def features(self, removed: Removed) -> Array | None:
        unit = self.sample.data.observations.time_unit
        return removed.background.features(self.sample.times, unit) if removed.background else None

    def _regression(
        self, removed: Removed, decay: float | None, stop: int, radius: int, modes: int
    ) -> Regression:
        features, centre = self.features(removed), self.shared if removed.key == "mean" else None
        features = np.zeros((len(self.sample), 0)) if features is None else features
        return Regression(self.sample, self.states, stop, centre, features, decay, radius, modes)

    def _scorer(
        self, removed: Removed, decay: float | None, radius: int, modes: int
    ) -> Callable[[Shape, float], Trial]:
        """Its second argument is the score to beat: stability is slow to check, so only a law that does is damped."""
        regressions = [self._regression(removed, decay, fold.stop, radius, modes) for fold in self.folds]
        targets = targets_of(self.sample, self.features(removed))

        def score(laws: list[LinearLaw]) -> tuple[float, tuple[float, ...]]:
            sums = (
                targets.squared_errors(law, torch.from_numpy(regression.starts[fold.origins]), fold.origins)[
                    0
                ]
                for law, regression, fold in zip(laws, regressions, self.folds, strict=True)
            )
            by_fold = np.array([own.sum((0, 2)) for own in sums])[..., None]
            return skill(by_fold, self.persistence), tuple(
                skill(own[None], self.persistence) for own in by_fold
            )

        def scorer(shape: Shape, rival: float) -> Trial:
            began, laws = time.process_time(), [regression.law(shape) for regression in regressions]
            found = score(laws)
            if found[0] > rival and sum(stabilize(law, TRIAL_STEPS) for law in laws):
                found = score(laws)
            return Trial(removed, decay, shape, *found, time.process_time() - began)

        return scorer
