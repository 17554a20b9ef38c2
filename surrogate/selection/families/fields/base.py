"""What the families of fields share: the training rows as a sample, and the test on the last of them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from surrogate.model.data import Data
from surrogate.model.defaults import field_obstacle
from surrogate.model.fitted import FittedModel
from surrogate.model.problem import Problem, formulate
from surrogate.model.settings import ErrorSettings, ObsErrorSettings, Part, StateSettings
from surrogate.selection.families.fields.sample import Sample, centred
from surrogate.selection.families.fields.screening import Removed, Screen, removals
from surrogate.selection.families.fields.validation import folds_of, persistence_errors
from surrogate.selection.forecasts import in_blocks, optimism, sound_readings
from surrogate.selection.judge import is_clearly_better, skill
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate, Rounds
from surrogate.selection.task import Family
from surrogate.selection.view import RecordMap, Transforms, joined
from surrogate.statespace.spectra import Array

NOISE_MARGIN = 1.1
"""An estimate of the noise's variance may be short by this factor."""


class FieldFamily(Family):
    """Its candidates are whole models, which have forecast the last training rows through their own filters."""

    def is_admitted(self) -> bool:
        """``method=shooting`` narrows the search to the families that it fits."""
        shoots = self.task.problem.settings.method.name == "shooting"
        return (self.task.options.name in ("field", self.name) and not shoots) or self.is_ruled_out

    @property
    def is_ruled_out(self) -> bool:
        """Whether the search was left open, and the record is such that only ``conv`` can take it."""
        task = self.task
        return bool(
            task.on_grid and task.named and task.options.get("memory") and field_obstacle(task.problem.data)
        )

    def extend(self, proposed: Iterator[RecordMap]) -> Rounds:
        if self.task.asked.settings.data.removes_background or not self.leaves_little(POLICY.settled):
            for new in proposed:
                yield from self.propose(joined(self.best.transforms if self.best else (), new))

    def sample(self, by_site: bool | None, transforms: Transforms = ()) -> Sample:
        """About each site's own mean, or one for all. It has no reading that is wild or only a limit."""

        def make() -> Sample:
            data, problem = self.task.view(transforms).data, self.task.problem
            if problem.record.law:
                values = np.where(
                    np.isfinite(sound_readings(problem.record)), data.observations.values, np.nan
                )
                bare = replace(data.observations, values=values, censoring=None, standard_errors=None)
                data = replace(data, observations=bare, error_columns=None, stated_variances=None)
            return self.sample_of(centred(data, by_site))

        return self.task.memo((Sample, by_site, transforms), make)

    def sample_of(self, data: Data) -> Sample:
        """Standardized as they are."""
        problem = self.task.problem
        stated = (
            problem.model.space.obs_error.variances() * problem.model.observed_scaling.scale**2
        ).detach()
        return Sample(
            data, problem.settings.seed, None if problem.settings.obs_error.learn else stated.numpy()
        )

    def screen(self, denoised: bool = False) -> Screen:
        def make() -> Screen:
            sample, given = self.sample(True), self.task.asked.requested.dynamics.given
            own, shared = sample.data.climate.scaling, self.sample(False).data.climate.scaling
            return Screen(
                sample,
                sample.denoised(sample.noise) if denoised else sample.filled,
                ((shared.offset - own.offset) / own.scale).numpy(),
                {
                    key: value
                    for key, value in given.items()
                    if key in ("modes", "radius") and not self.task.named
                },
                lambda: self.task.out_of_time() or self.leaves_little(POLICY.settled),
            )

        return self.task.memo((Screen, denoised), make)

    @cached_property
    def removals(self) -> list[Removed]:
        """Those that the record and the settings allow."""
        found = removals(self.sample(True), self.task.problem.settings.data.remove)
        unwanted = self.task.options.get("seasons") is False and not self.task.problem.settings.data.remove
        return [removed for removed in found if not (unwanted and removed.background)]

    def leading_removal(self) -> Removed | None:
        """The season or trend that is asked for, or about which small linear laws forecast clearly better."""
        sample = self.sample(True)
        if not (any(removed.background for removed in self.removals) and len(sample.pairs(len(sample))) > 1):
            return None
        trials = self.screen().first_trials(self.removals)
        plain, full = (
            next(t for t in trials if bool(t.removed.background) is kind) for kind in (False, True)
        )
        wanted = self.task.problem.settings.data.removes_background
        return full.removed if wanted or full.score > plain.score + POLICY.equal_skill else None

    def posed(self, sample: Sample, dynamics: Part) -> Problem:
        """With the spectral filter, and nothing left to learn."""
        settings, spectral = self.task.problem.requested, Part(name="spectral")
        own: dict[str, Any] = {
            "filter": Part(spectral, members=settings.filter.get("members") or 20),
            "smoother": spectral,
            "state": StateSettings(),
            "model_error": ErrorSettings("spectral"),
            "obs_error": ObsErrorSettings(),
        }
        problem = formulate(replace(settings, dynamics=dynamics, **own), sample.data)
        problem.model.space.requires_grad_(False)
        return problem

    def in_user_units(self, errors: Array, sample: Sample, transforms: Transforms = ()) -> Array:
        """(2, origin, lead, field) sums and counts, as the judge takes them. A background has seen their rows."""
        return in_blocks(errors[0]) * sample.units**2 * optimism(self.task.view(transforms).fitted_share)

    @cached_property
    def persistence(self) -> Array:
        """Its sums and counts."""
        return persistence_errors(self.sample(True), folds_of(self.sample(True))[-1:])

    def tested(self, start: Candidate, errors: Array, stable: bool = True) -> Candidate:
        """With these ``in_user_units``. Its log-likelihood is that of its one-step errors, as if they were white."""
        sample, counts = self.sample(True), self.persistence[1, :, 0].sum(0).clip(min=1)
        variances = errors[:, 0].sum(0) / counts / sample.units**2 + 1e-30
        level = -np.log(2 * np.pi * np.e * variances).mean() / 2 * self.task.problem.training.values_per_row()
        score = skill(errors, self.in_user_units(self.persistence, sample))
        return replace(
            start, score=score, errors=errors, blown_up=float(not stable), log_likelihood=level * start.rows
        )

    def may_win(self, errors: Array) -> bool:
        """Whether a candidate that is less simple than all so far could be chosen with these."""
        leader = self.task.leader()
        return not leader or bool(leader.blown_up) or is_clearly_better(errors, self.task.errors(leader))

    def leaves_little(self, share: float) -> bool:
        """Whether a stable model's squared errors are so small a share of persistence's. A PDE has the noise free."""
        if (leader := self.task.leader()) is None or leader.blown_up:
            return False
        sample, (squares, counts) = self.sample(True), self.persistence.sum((1, 2))
        noise = NOISE_MARGIN * counts * np.array(leader.kept.get("noise", 0))
        return bool(
            ((self.task.errors(leader).sum((0, 1)) - noise) / sample.units**2).sum() <= share * squares.sum()
        )

    def start(self, transforms: Transforms, variant: str, **more: Any) -> Candidate:
        return Candidate(self.name, variant, transforms, rows=self.task.problem.data.training_rows, **more)

    def removed(self, candidate: Candidate, otherwise: str) -> str:
        """What is taken from the field first."""
        return ", ".join(t.description.removeprefix("about ") for t in candidate.transforms) or otherwise

    def results(self, model: FittedModel, sample: Sample, removed: str, notes: list[str]) -> dict[str, Any]:
        """Of a model that has the spectral filter."""
        count = sum(
            int(w.count_nonzero()) for name, w in model.space.named_parameters() if ".shared." not in name
        )
        rough = {"rough_likelihood": True} if sample.grid.active is not None or not sample.seen.all() else {}
        return {"removed": removed, "notes": notes, "parameter_count": count, **rough}

    def describe(self, candidate: Candidate) -> str:
        added = (transform.description for transform in candidate.transforms if transform.description)
        return ", ".join([candidate.kept.get("description", candidate.variant), *added])
