"""Linear laws of a field's anomalies, and bounded nonlinear parts on top where a regression shows cause."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from surrogate.dynamics.fields.laws import LinearLaw
from surrogate.dynamics.scaling import Scaling
from surrogate.model.defaults import field_obstacle
from surrogate.model.fitted import FittedModel
from surrogate.model.problem import Problem
from surrogate.model.settings import Part
from surrogate.registry import register
from surrogate.selection.families.fields.base import FieldFamily
from surrogate.selection.families.fields.calibration import TINY, calibrated, error_setter, has_evident_noise
from surrogate.selection.families.fields.nonlinear import (
    AmplitudeFit,
    amplitude_nonlinearity,
    leading_amplitudes,
    residual_nonlinearity,
    with_network,
)
from surrogate.selection.families.fields.screening import Removed, Screen, Trial, Upgrade
from surrogate.selection.families.fields.validation import BOUNDED_REACH, REACH, survives
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate, Round, Rounds, Stage
from surrogate.selection.task import Task
from surrogate.selection.transforms.base import Transform
from surrogate.selection.view import RecordMap, Transforms
from surrogate.statespace.spectra import Array

NETWORK = "a bounded network"


@register("transform", "held by the law")
@dataclass(frozen=True)
class HeldByLaw(Transform):
    """A background or a running mean that a linear law holds itself, so that each fold of its validation refits it."""

    names: tuple[str, ...]
    order, on_grid = 0, True

    @property
    def additions(self) -> tuple[str, ...]:
        return self.names

    @property
    def description(self) -> str:
        return ""


@dataclass(frozen=True)
class Plan:
    """What screening has found.

    Args:
        trials: The ``plain`` law, any better ``full`` one, and the best that all sites have ``shared``.
        noisy: Whether the readings are taken as noisy.
        part: Nonlinear: ``NETWORK``, or the family of the amplitudes.
    """

    screen: Screen
    trials: dict[str, Trial]
    noisy: bool
    part: str = ""

    @property
    def leading(self) -> Trial:
        return self.trials.get("full", self.trials["plain"])

    @property
    def plain(self) -> "Plan":
        return replace(self, trials={name: trial for name, trial in self.trials.items() if name != "full"})

    def __str__(self) -> str:
        part = (
            f"{NETWORK} on top of "
            if self.part == NETWORK
            else f"{self.part} amplitudes of " * bool(self.part)
        )
        return f"{part}{self.leading}" + ", noisy readings" * self.noisy


@register("family", "modes")
class Modes(FieldFamily):
    order = 20

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._plans: list[Plan] = []
        """By the number in a candidate's options."""

    def propose(self, transforms: Transforms) -> Rounds:
        if self.task.named:
            reason = f"it cannot take {field_obstacle(self.task.problem.data)}"
            self.task.omit(self, "a linear law of the anomalies", reason)
            return
        yield from self._linear()
        if self.task.options.name == "field":
            yield from self._nonlinear()
        best = self.task.leader(c for c in self.task.tried if c.family == self.name)
        if best is not None and best.additions:
            yield from self._try(self._plans[best.options[0]].plain, best)

    def extend(self, proposed: Iterator[RecordMap]) -> Rounds:
        """Its screening has tried all backgrounds."""
        yield from ()

    def complexity(self, candidate: Candidate) -> float:
        """Noise may hardly change a forecast, and should still be left out of the reconstruction."""
        _, part, evidently_noisy, _ = candidate.options
        return 2 * bool(part) + (not evidently_noisy)

    def fit(self, start: Candidate, rival: float) -> Candidate:
        """It is validated with a law that has not seen the last fold, and then, if it may win, fitted to all rows."""
        plan, options = self._plans[start.options[0]], self.task.options
        full = next(
            (c for c in self.task.tried if c.family == self.name and c.options[0] == start.options[3]), None
        )
        screen, trial, sample = plan.screen, plan.leading, plan.screen.sample
        amplitudes = (
            AmplitudeFit(plan.part, self.task.problem.requested) if plan.part not in ("", NETWORK) else None
        )
        upgrade, raw = (
            with_network if plan.part == NETWORK else amplitudes,
            plan.noisy and screen.states is sample.filled,
        )
        early, residuals = self._posed(plan, screen.folds[-1].stop, upgrade)
        sums, levels = calibrated(early, sample, residuals, plan.noisy, raw)
        errors = self.in_user_units(sums, sample)
        if plan.part and not (options.get("amplitudes") or full or self.may_win(errors)):
            return replace(self.tested(start, errors), score=-math.inf, ending="outrun")
        shared = None if start.additions else plan.trials.get("shared")
        problem, residuals = self._posed(plan, len(sample), upgrade, shared)
        model, notes, evident = problem.model, [], has_evident_noise(sample, sums)
        model.blueprint = replace(model.blueprint, error_persistence=early.model.blueprint.error_persistence)
        error_setter(model, sample, residuals, plan.noisy, raw)(*levels)
        if full:  # The readings are what they are, whichever law is asked.
            model.space.obs_error = self.model(full).space.obs_error
        if shared:
            self._scale_shared_errors(model, plan, shared, residuals)
            notes.append(f"model.on_grid takes the best law that all sites share: {shared.shape}.")
        if evident and not plan.noisy:
            notes.append(
                "The readings seem noisy, but taking them as exact forecasts better. So the observation error, and "
                "the spread where there is a reading, are too small."
            )
        results = self.results(model, sample, str(trial.removed), notes) | {"kept_linear": not plan.part}
        if amplitudes:
            results["kept_linear"] = amplitudes.results.get("kept_linear", plan.part == "linear")
            results["amplitude_equations"] = amplitudes.results.get("equations", {})
        stable = not plan.part or survives(model, sample, REACH if amplitudes else BOUNDED_REACH)
        law, left = model.dynamics.get_submodule("plain"), 1.0
        if plan.part != NETWORK and isinstance(
            law, LinearLaw
        ):  # That is one Euler step, which EM may improve on.
            left = residual_nonlinearity(
                sample, screen.anomalies(trial.removed, law)[sample.pairs(len(sample)) - 1], residuals
            )
        others = [
            (str(t), t.score - trial.score, t.seconds) for t in screen.trials if t not in plan.trials.values()
        ]
        kept = {"nonlinearity": left, "evident_noise": evident, "others": others * (start.options[0] == 0)}
        found = self.tested(start, errors, stable)
        if full:  # Screening has preferred that one in both folds, which counts for more than this last one.
            found = replace(found, score=min(found.score, full.score - POLICY.equal_skill))
        return self.keeping(found, model, results, **kept)

    def _try(self, plan: Plan, full: Candidate | None = None) -> Stage:
        """Its options are its plan's number, part and evident noise, and the number of any ``full`` counterpart's."""
        trial, evident = plan.leading, bool(plan.noisy and plan.screen.sample.levels_off.any())
        names = ("background",) * bool(trial.removed.background) + ("running mean",) * (
            trial.decay is not None
        )
        options = len(self._plans), plan.part, evident, full and full.options[0]
        self._plans.append(plan)
        [found] = yield Round([self.start((HeldByLaw(names),) if names else (), str(plan), options=options)])
        return found

    @property
    def _may_change_grid(self) -> bool:
        """Whether ``on_grid`` has to work: no family is named, and the sites' means do not stand apart."""
        offsets = self.task.problem.data.climate.scaling.offset.view(-1, self.sample(True).grid.sites)
        return self.task.options.name == "field" and not offsets.diff().any()

    def _linear(self) -> Rounds:
        """On the readings as they are; and on denoised ones, if the noise would bias a regression."""
        task, sample, choices = self.task, self.sample(True), self.removals
        changes = sample.by_field(np.diff(sample.values, axis=0)[sample.gaps[1:] > 0] ** 2)
        rough, wanted = (sample.noise > POLICY.noisy * changes).any(), task.problem.settings.data.remove
        for denoised in (False, True):
            if denoised and (not rough or sample.is_sparse or self.screen().hurry()):
                break
            screen, noisy = self.screen(denoised), denoised or sample.noise_is_known or sample.is_sparse
            if family := task.options.get("amplitudes"):
                yield from self._try(self._on_amplitudes(Plan(screen, {}, noisy, family), choices))
                continue
            trials = screen.laws(choices, wanted, task.options.get("memory") is not False)
            if self._may_change_grid and not trials["plain"].is_shared:
                trials["shared"] = screen.best_shared()
            found = yield from self._try(Plan(screen, trials, noisy))
            if not noisy and found.kept.get("evident_noise") and not screen.hurry():
                yield from self._try(Plan(screen, trials, True))
            choices = [trial.removed for name, trial in trials.items() if name != "shared"]

    def _nonlinear(self) -> Rounds:
        task = self.task
        linear, leader = task.leader(c for c in task.tried if c.family == self.name), task.leader()
        if linear is None or self.leaves_little(POLICY.settled if leader is linear else POLICY.good):
            return
        plan = self._plans[linear.options[0]]
        if not task.out_of_time() and amplitude_nonlinearity(self.sample(True)) > POLICY.nonlinear:
            choices = [
                Removed("site_mean"),
                *(t.removed for t in plan.trials.values() if t.removed.background),
            ]
            yield from self._try(self._on_amplitudes(replace(plan, part="library"), choices))
        # Means, memory and patterns may only stand in for the nonlinearity, so the barest law goes first.
        barest = {"plain": plan.trials.get("shared", plan.trials["plain"])}
        for trials in [barest] + [plan.trials] * (plan.trials != barest):
            if (
                task.leader() is leader
                and linear.kept["nonlinearity"] > POLICY.slightly_nonlinear
                and not task.out_of_time()
            ):
                yield from self._try(replace(plan, trials=trials, part=NETWORK))

    def _on_amplitudes(self, plan: Plan, choices: list[Removed]) -> Plan:
        """Leading patterns whose amplitudes follow the plan's family, beside the stencil that suits them."""
        screen, wanted = plan.screen, self.task.problem.settings.data.remove
        fixed = {
            "modes": leading_amplitudes(screen.sample).shape[1],
            "shrinkage": 0.0,
            "damping": 1.0,
        } | screen.fixed
        # About one mean for all sites, a pattern would be spent on their own means.
        choices = [one for one in choices if one.key != "mean" or wanted == "mean"] or [Removed("site_mean")]
        trials = replace(screen, fixed=fixed, trials=[]).laws(choices, wanted, memory=False)
        return replace(
            plan, trials=trials | ({"shared": screen.best_shared()} if self._may_change_grid else {})
        )

    def _posed(
        self, plan: Plan, stop: int, upgrade: Upgrade | None, shared: Trial | None = None
    ) -> tuple[Problem, Array]:
        """With the leading law as the rows before ``stop`` give it; and its residuals."""
        screen, trial = plan.screen, plan.leading
        law, residuals = screen.law(trial, stop, upgrade)
        laws = {"plain": law} | ({"shared": screen.law(shared, stop)[0]} if shared else {})
        keys = {
            "modes": trial.shape.modes,
            "radius": trial.shape.radius,
            "amplitudes": self.task.options.get("amplitudes"),
        }
        problem = self.posed(screen.sample, Part(keys, name="modes", law={"plain": {}}))
        own, background = problem.model.blueprint, trial.removed.background
        fields, inputs = own.state_layout.fields, background.names if background else []
        model = FittedModel.build(
            replace(
                own,
                dynamics=own.dynamics | {"law": {name: one.shape for name, one in laws.items()}},
                state_layout=replace(
                    own.state_layout, fields=(*fields, *[f"{f}_memory" for f in fields] * (law.parts - 1))
                ),
                state_scaling=Scaling.joined([own.state_scaling] * law.parts),
                noisy=(0, own.state_layout.size),
                input_names=inputs,
                input_scaling=Scaling.identity(len(inputs)),
                background=background,
            )
        )
        for name, one in laws.items():
            model.space.requires_grad_(False).dynamics.get_submodule(name).load_state_dict(one.state_dict())
        return replace(problem, model=model, record=model.record(screen.sample.data.observations)), residuals

    def _scale_shared_errors(self, model: FittedModel, plan: Plan, trial: Trial, residuals: Array) -> None:
        sample = plan.screen.sample
        shared, plain = (
            sample.by_field(one**2) + TINY for one in (plan.screen.law(trial, len(sample))[1], residuals)
        )
        if (
            plan.noisy
        ):  # Residuals then overstate Q, but all that the shared law misses besides is model error.
            own = sample.by_field(model.space.model_error.variances().numpy())
            shared, plain = own + (shared - plain).clip(0), own
        model.dynamics.get_buffer("shared_errors").copy_(torch.from_numpy(shared / plain))
