from pathlib import Path

from surrogate.learning.fitting import learner_for
from surrogate.learning.metrics import metrics_of
from surrogate.model.problem import pose
from tests.settings import train_settings

EXAMPLES = Path(__file__).parents[2] / "examples"


def posed(*overrides, source=None):
    return pose(train_settings([part for text in overrides for part in text.split()]), source)


def fitted(*overrides, source=None):
    """The problem, with its model trained, and the metrics."""
    problem = posed(*overrides, source=source)
    learner = learner_for(problem)
    while not learner.finished:
        learner.advance()
    problem.model.weight_covariance = learner.weight_covariance()
    problem.model.space.calibrate_walks(lambda: learner.reconstruct(problem.training).mean)
    return problem, metrics_of(problem, learner, learner.reconstruct(problem.record))
