"""What a finished run says about itself in ``metrics.json``."""

from dataclasses import asdict
from typing import Any

from surrogate.assimilation.estep import Posterior
from surrogate.cli.problem import Problem
from surrogate.evaluation.evidence import likelihood_metrics
from surrogate.jobs.monitor import noise_level, state_rmse
from surrogate.learning.coordinates import Coordinates
from surrogate.learning.learner import Learner
from surrogate.learning.uncertainty import learned_equations, standard_errors
from surrogate.statespace.random_walk import RandomWalkModel


def metrics_of(problem: Problem, learner: Learner, posterior: Posterior | None) -> dict[str, Any]:
    """``posterior`` is that of the whole record under the final model, if there could be one."""
    plan, space, covariance = problem.model._blueprint, learner.model, problem.model._weight_covariance
    values = space.dynamics.parameter_values()
    equations = learned_equations(
        problem.model._dynamics, plan.state_layout.fields, plan.state_scaling, plan.interval, covariance
    )
    metrics = {
        "iterations": learner.progress.iteration,
        "converged": learner.progress.converged,
        "recoveries": learner.progress.recoveries,
        "training_rows": problem.training_rows,
        "parameter_count": len(Coordinates(space)),
        "sigma_q": noise_level(space.model_error, plan.state_scaling.scale),
        "sigma_r": noise_level(space.obs_error, plan.observed_scaling.scale),
        "parameters": {name: value.tolist() for name, value in values.items()},
    }
    if covariance is not None:
        errors = {
            name: standard_errors(space.dynamics, value, covariance)
            for name, value in values.items()
            if value.requires_grad
        }
        metrics["parameter_errors"] = {name: error.tolist() for name, error in errors.items()}
        metrics["weight_errors"] = covariance.diagonal().sqrt().tolist()
    if isinstance(space, RandomWalkModel):
        metrics["walks"] = {name: (std / plan.interval**0.5).tolist() for name, std in space.walks().items()}
    if space.initial_mean.requires_grad:
        size = plan.state_layout.size
        start = space.initial_mean[:size], space.initial_error.variances()[:size]
        mean, spread = plan.state_scaling.restore_moments(*(part.double().cpu() for part in start))
        metrics["initial"] = {"mean": mean.tolist(), "spread": spread.tolist()}
    if equations:
        metrics["equations"] = {left: [asdict(term) for term in terms] for left, terms in equations.items()}
    if posterior is not None:
        metrics |= likelihood_metrics(
            posterior.log_likelihoods,
            problem.observations.values,
            plan.observed_scaling,
            problem.training_rows,
        )
        if problem.truth is not None:
            metrics["state_rmse"] = state_rmse(problem, posterior.mean)
            metrics["filter_rmse"] = state_rmse(problem, posterior.filter_mean)
    return metrics | learner.results() | {"history": learner.progress.history}
