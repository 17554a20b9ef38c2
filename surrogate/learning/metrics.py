"""What a finished run says about itself in ``metrics.json``."""

from dataclasses import asdict
from typing import Any

from surrogate.assimilation.coordinates import Coordinates
from surrogate.assimilation.estep import Posterior
from surrogate.evaluation.evidence import likelihood_metrics
from surrogate.learning.learner import Learner
from surrogate.learning.uncertainty import learned_equations, standard_errors
from surrogate.model.problem import Problem


def metrics_of(problem: Problem, learner: Learner, posterior: Posterior | None) -> dict[str, Any]:
    """``posterior`` is that of the whole record under the final model, if there could be one."""
    model, data, space = problem.model, problem.data, problem.model.space
    values, covariance = space.dynamics.parameter_values(), model.weight_covariance
    metrics = {
        "iterations": learner.progress.iteration,
        "converged": learner.progress.converged,
        "ending": learner.progress.ending,
        "recoveries": learner.progress.recoveries,
        "notes": [],
        "training_rows": data.training_rows,
        "parameter_count": len(Coordinates(space)),
        **model.noise_levels(),
        "parameters": {name: value.tolist() for name, value in values.items()},
    }
    if covariance is not None:
        metrics["parameter_errors"] = {
            name: standard_errors(space.dynamics, value, covariance).tolist()
            for name, value in values.items()
            if value.requires_grad
        }
        metrics["weight_errors"] = covariance.diagonal().sqrt().tolist()
    if walks := space.walks():
        metrics["walks"] = {name: (std / model.interval**0.5).tolist() for name, std in walks.items()}
    if space.initial_mean.requires_grad:
        start = (
            model.variables(part).double().cpu()
            for part in (space.initial_mean, space.initial_error.variances())
        )
        mean, spread = model.state_scaling.restore_moments(*start)
        metrics["initial"] = {"mean": mean.tolist(), "spread": spread.tolist()}
    units = model.state_layout.fields, model.state_scaling, model.interval
    omitted, uncertainty = learner.omission_covariance(), model.blueprint.uncertainty
    if omitted is not None and uncertainty is not None:
        omitted = omitted * uncertainty.variance_factor
    if equations := learned_equations(model.dynamics, *units, covariance, omitted):
        metrics["equations"] = {left: [asdict(term) for term in terms] for left, terms in equations.items()}
    if posterior is not None:
        metrics |= likelihood_metrics(
            posterior.log_likelihoods,
            data.observations.values,
            model.observed_scaling,
            data.training_rows,
            data.observations.censoring,
        )
        if data.truth is not None:
            metrics["state_rmse"] = problem.state_rmse(posterior.mean)
            metrics["filter_rmse"] = problem.state_rmse(posterior.filter_mean)
    return metrics | learner.results() | {"history": learner.progress.history}
