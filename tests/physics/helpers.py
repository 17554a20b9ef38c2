from pathlib import Path

from surrogate.cli.config import configure
from surrogate.cli.problem import pose
from surrogate.cli.summary import metrics_of
from surrogate.jobs.training import learner_for
from surrogate.runs.surrogate import settle_walks

EXAMPLES = Path(__file__).parents[2] / "examples"


def posed(*overrides, source=None):
    return pose(configure("train", [part for text in overrides for part in text.split()]), source)


def fitted(*overrides, source=None):
    """The problem, with its model trained, and the metrics."""
    problem = posed(*overrides, source=source)
    learner = learner_for(problem)
    while not learner.finished:
        learner.advance()
    problem.model._weight_covariance = learner.weight_covariance()
    settle_walks(problem.model, learner.reconstruct, problem.training)
    return problem, metrics_of(problem, learner, learner.reconstruct(problem.record))
