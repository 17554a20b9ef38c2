"""Fitting as a function: from a problem to a fitted model, in memory."""

import math
import time
from dataclasses import replace
from typing import Any

import torch

from surrogate.assimilation.coordinates import Coordinates
from surrogate.assimilation.distributed import from_all, processes
from surrogate.assimilation.estep import EStep, Posterior
from surrogate.assimilation.kriging.checking import Reference
from surrogate.assimilation.spill import release
from surrogate.data.inputs import unlearned_inputs
from surrogate.data.lazy import blocks
from surrogate.errors import DivergenceError, InputError
from surrogate.evaluation.assessment import plain
from surrogate.learning.identifiability import identify
from surrogate.learning.learner import Learner, Progress, snapshot
from surrogate.learning.metrics import metrics_of
from surrogate.learning.newton.quadratic import MAX_NEWTON_SIZE
from surrogate.learning.readings import suit_readings, unwrapped_angles
from surrogate.learning.uncertainty import with_fixed_basis
from surrogate.learning.verification import faults, lost_state
from surrogate.model.defaults import COMPILED_EM, MAX_COMPILED_SIZE
from surrogate.model.fitted import FittedModel
from surrogate.model.problem import Problem
from surrogate.model.settings import Part, Settings
from surrogate.model.uncertainty import widen
from surrogate.registry import build, call
from surrogate.runs.config import config_to_store
from surrogate.runs.run import Fit
from surrogate.runs.storage import holds_nan
from surrogate.statespace.model import StateSpaceModel

SINGLE_PRECISION_SIZE = 32
"""From this many variables on, learning is by default in float32."""
LINEAR = Part(name="linear")


def fit(problem: Problem) -> Fit:
    """Run the problem's method to its end. It prints nothing, and touches no folder."""
    fitter = Fitter(problem)
    while not fitter.finished:
        fitter.advance()
    return fitter.conclude()


def learner_for(problem: Problem) -> Learner:
    """The configured method, given the training rows and nothing else of the data."""
    settings = problem.settings

    def estep_for(space: StateSpaceModel | None = None) -> EStep:
        estep = problem.model.estep(problem.training, space)
        estep.smoother.fused = settings.trainer.compiled is not False
        return estep

    context = {
        "model": problem.model.space,
        "frame": problem.model.blueprint.frame,
        "estep": estep_for(),
        "estep_for": estep_for,
        "seed": settings.seed,
    }
    if not problem.model.blueprint.compiled:
        return build("method", settings.method, **context)
    from surrogate.learning.compiled.learner import CompiledEM

    return call(CompiledEM, "method", settings.method.options, **context)


def choose_path(problem: Problem) -> None:
    """Note in the blueprint whether the compiled kernels run this fit, as ``trainer.compiled`` asks."""
    wanted = problem.settings.trainer.compiled
    reason = "trainer.compiled=false" if wanted is False else obstacle_to_compiling(problem)
    if wanted and reason:
        raise InputError(f"This fit cannot be compiled, since {reason}. Drop trainer.compiled=true.")
    problem.model.blueprint = replace(problem.model.blueprint, compiled=not reason)


def obstacle_to_compiling(problem: Problem) -> str | None:
    trainer, method, space = problem.settings.trainer, problem.settings.method, problem.model.space
    if not trainer.suits_kernels:
        return "the kernels run in one process, on the CPU and in double precision"
    if method.name != "em" or any(method.get(key) not in usual for key, usual in COMPILED_EM.items()):
        return f"the kernels are for method=em, with the defaults of {', '.join(COMPILED_EM)}"
    if space.size > MAX_COMPILED_SIZE or len(Coordinates(space)) > MAX_NEWTON_SIZE:
        return f"the kernels are for at most {MAX_COMPILED_SIZE} variables and {MAX_NEWTON_SIZE} parameters"
    from surrogate.assimilation.compiled.estep import obstacle  # Numba takes a while to import.

    return obstacle(space, problem.model.estep(problem.record))


class Fitter:
    """A fit under way: what a job iterates, checkpoints and watches."""

    is_search = False
    """Whether it tries many models, so that ``problem`` holds none of interest."""

    def __init__(self, problem: Problem, learner: Learner | None = None) -> None:
        """With a ``learner``, the problem is taken as it is."""
        if learner is None:
            space, precision = problem.model.space, problem.settings.trainer.precision
            single = space.size >= SINGLE_PRECISION_SIZE and not (
                space.model_error.is_zero or problem.record.law
            )
            space.to(torch.float32 if precision == 32 or (single and not precision) else torch.float64)
            choose_path(problem)
            problem = suit_readings(problem)
        self.problem, self.learner = problem, learner or learner_for(problem)
        self.best: dict[str, Any] | None = None
        self._began, self._agreed_late = time.monotonic(), False

    @property
    def settings(self) -> Settings:
        """Those to store with ``checkpoint``: a fitter made from them has to take it up."""
        return self.problem.settings

    @property
    def progress(self) -> Progress:
        return self.learner.progress

    @property
    def iterations(self) -> int | None:
        """The most that it may take, if there is a limit."""
        return self.learner.iterations

    @property
    def finished(self) -> bool:
        return self.learner.finished or self.out_of_time

    @property
    def out_of_time(self) -> bool:
        """Whether ``method.budget`` is spent. The first iteration is always made."""
        return self._agreed_late if processes() > 1 else self._is_late()

    def _is_late(self) -> bool:
        budget = math.inf if self.learner.seconds is None else self.learner.seconds
        return self.progress.iteration > 0 and time.monotonic() >= self._began + budget

    @property
    def status(self) -> str:
        """What to show of its progress, in place of the figures of one model."""
        return ""

    def advance(self) -> None:
        """One iteration."""
        figures = self.learner.advance()
        self._agreed_late = any(
            from_all(self._is_late())
        )  # A process that went on alone would wait for ever.
        # Likelihoods compare only on the same rows. A method that logs none keeps its latest model.
        rank = [figures.get("rows", 0), figures.get("log_likelihood", -math.inf)]
        if self.best is None or rank >= self.best["rank"]:
            weights = {name: value.clone() for name, value in self.learner.model.state_dict().items()}
            self.best = {"rank": rank, "model": weights}

    def checkpoint(self) -> dict[str, Any]:
        """A copy of all that the next iteration depends on, in tensors and plain types."""
        return {"state_dict": snapshot(self.learner.state_dict()), "best": self.best}

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.learner.load_state_dict(checkpoint["state_dict"])
        self.best = checkpoint["best"]

    def conclude(self) -> Fit:
        """The final model, its uncertainty and the states of the whole record. All processes take part."""
        problem, learner, state = self.problem, self.learner, self.checkpoint()
        learner.complete()
        learner.posterior = None  # It is as large as the one to come.
        model, covariance = problem.model, learner.weight_covariance()
        if covariance is not None and covariance.isfinite().all():
            free_basis = problem.settings.state.hidden and not model.dynamics.delayed
            model.weight_covariance = with_fixed_basis(covariance.cpu()) if free_basis else covariance.cpu()
        model.space.calibrate_walks(lambda: learner.reconstruct(problem.training).mean)
        reference = (
            Reference.of(model.space, model.blueprint.frame, problem.training)
            if learner.stationary or model.filter.local
            else None
        )
        if reference:
            reference.guide(learner.estep, model.space)
        posterior = learner.reconstruct(problem.record)
        learner.verify(posterior, problem.training)
        lost = lost_state(model, posterior, problem.training)
        # A model that was cut short, or given as it is, is what the user asked to see.
        if lost and self.progress.ending != "out of budget" and model.dynamics.weights():
            return self._fall_back(lost, state)
        _require_finite(model, posterior)
        notes = [lost] if lost else faults(problem, learner, posterior)
        found = identify(problem, learner)
        model.blueprint = replace(model.blueprint, uncertainty=found.uncertainty)
        if model.weight_covariance is not None:
            model.weight_covariance = model.weight_covariance * found.uncertainty.variance_factor
        if learner.stationary:  # The other methods reconstruct with the weights in the state, or by windows.
            widen(posterior, model, learner.estep.on(problem.record, {}), model.space)
        extra: dict[str, Any] = {"obs_errors": found.obs_errors(problem)}
        if reference:
            check = reference.check(
                model.space, learner.estep, problem.record, posterior, learner.generator()
            )
            extra["reconstruction_check"], notes = (
                check.figures(model.observed_layout.fields),
                notes + check.notes(model.observed_layout.fields),
            )
        result = self._result(posterior, state, extra)
        result.model.end = posterior.end
        result.results["notes"] += [*notes, *found.notes(problem), *unwrapped_angles(problem)]
        result.results["notes"] += unlearned_inputs(problem.data.observations, problem.data.training_rows)
        return result

    def _fall_back(self, lost: str, state: dict[str, Any]) -> Fit:
        """The linear model in place of a network on a table. The stored settings and checkpoint stay as they are."""
        model, trainer, name = self.problem.model, self.settings.trainer, self.problem.settings.dynamics.name
        if model.dynamics.uses_equations:
            raise DivergenceError(
                f"{lost} Check the equations, their units and dynamics.guess; let Q be learned."
            )
        if model.state_layout.grid or name == LINEAR.name or trainer.devices * trainer.num_nodes > 1:
            raise DivergenceError(
                f"{lost} Let Q and R be learned, leave out variables that follow from others, or try more "
                "dynamics.substeps."
            )
        linear = fit(self.problem.varied(dynamics=LINEAR))
        note = f"dynamics={name} failed, so the results are those of dynamics={LINEAR.name}. {lost}"
        linear.results["notes"].insert(0, note)
        return replace(linear, config=config_to_store(self.settings), state=state)

    def salvage(self, failure: DivergenceError) -> Fit:
        """After a divergence: the best model so far, with no reconstruction."""
        if self.best is not None and not self.finished:
            self.learner.model.load_state_dict(self.best["model"])
        return self._result(None, {}, {"failure": str(failure)})

    def _result(self, posterior: Posterior | None, state: dict[str, Any], extra: dict[str, Any]) -> Fit:
        problem, plan = self.problem, self.problem.model.blueprint
        weights = problem.model.space.cpu().state_dict()
        if holds_nan(weights):
            raise DivergenceError("The model's weights are no longer numbers, so it was not saved.")
        if plan.filter.get("inflation") is not None:
            # A recovery may have raised it, and forecasts need that too.
            plan = replace(plan, filter=plan.filter | {"inflation": self.learner.estep.filter.inflation})
        # Built anew, so that it is the very model that a stored run gives, whatever the precision of learning.
        model = FittedModel.restore(plan, weights, problem.model.weight_covariance, problem.data.code)
        metrics = plain(extra | metrics_of(problem, self.learner, posterior))
        return Fit(
            model, problem.settings, config_to_store(self.settings), problem.data, posterior, metrics, state
        )


@torch.no_grad()
def _require_finite(model: FittedModel, posterior: Posterior) -> None:
    for rows in blocks(*posterior.mean.shape):
        for parameter, pair in model.moments(posterior, rows).items():
            for name, values in zip(("mean", "spread"), pair, strict=True):
                if not values.isfinite().all():
                    label = f"{parameter}_{name}".lstrip("_")
                    raise DivergenceError(f"The reconstruction's {label} is not finite.")
        release()
