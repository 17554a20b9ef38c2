"""The end of a run: the model, the reconstruction and the metrics."""

from dataclasses import replace
from functools import partial
from typing import Any

from surrogate.assimilation.estep import Posterior
from surrogate.cli.problem import Problem
from surrogate.cli.summary import metrics_of
from surrogate.data.lazy import blocks
from surrogate.errors import DivergenceError
from surrogate.evaluation.assessment import plain
from surrogate.learning.learner import Learner
from surrogate.runs.analysis import save_analysis
from surrogate.runs.folder import RunFolder
from surrogate.runs.storage import save_model
from surrogate.runs.surrogate import analysis_of, settle_walks


def final_passes(problem: Problem, learner: Learner) -> Posterior:
    """The uncertainty of the weights, and the states of the whole record. All processes take part."""
    learner.posterior = None  # It is as large as the one to come.
    covariance = learner.weight_covariance()
    if covariance is not None and covariance.isfinite().all():
        problem.model._weight_covariance = covariance.cpu()
    settle_walks(problem.model, learner.reconstruct, problem.training)
    posterior = learner.reconstruct(problem.record)
    learner.verify(posterior, problem.training)
    return posterior


def write_results(
    problem: Problem, learner: Learner, folder: RunFolder, outcome: Posterior | DivergenceError
) -> dict[str, Any]:
    """Returns the metrics. After a divergence they give its cause as ``failure``."""
    model = problem.model.cpu()
    plan = model._blueprint
    # A recovery may have raised it, and forecasts need that too.
    if plan.filter.get("inflation") is not None:
        model._blueprint = replace(plan, filter=plan.filter | {"inflation": learner.estep.filter.inflation})
    with folder.writing("model.pt") as path:
        save_model(model, path)
    if not isinstance(outcome, DivergenceError):
        labelled = partial(analysis_of, model, problem.observations, outcome)
        try:
            with folder.writing("analysis.nc") as path:
                save_analysis(labelled, list(blocks(*outcome.mean.shape)), path)
        except DivergenceError as error:
            outcome = error
    if isinstance(outcome, DivergenceError):
        metrics = {"failure": str(outcome)} | metrics_of(problem, learner, None)
    else:
        metrics = metrics_of(problem, learner, outcome)
    folder.write_json("metrics.json", plain(metrics))
    return metrics
