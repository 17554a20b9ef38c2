"""A better first guess for dynamics that are declared perfect."""

import copy
import math
from collections.abc import Callable

import torch

from surrogate.assimilation.coordinates import Coordinates
from surrogate.errors import DivergenceError
from surrogate.learning.learner import Learner
from surrogate.statespace.covariances.base import Diagonal
from surrogate.statespace.model import StateSpaceModel

ITERATIONS, FIRST_VARIANCE = 5, 0.1
"""A tenth of the data's variance lets the filter follow them, and a few iterations then find the basin."""


def start_with_model_error(learner: Learner, em: Callable[..., Learner]) -> None:
    """Where Q = 0, fit the weights with a model error first, and keep them if they do better without it too.

    A perfect model has to match the whole record with one trajectory, and its likelihood has a local maximum
    for each way of slipping a cycle. With model error the filter follows the data, and those vanish.
    This start is the package's own. ``em`` makes the learner for it.
    """
    model, weights = learner.model, Coordinates(learner.model.dynamics)
    if not (model.model_error.is_zero and len(weights)):
        return
    if not learner.estep.filter.spans_model_error(model.size):
        return

    def log_likelihood() -> float:
        try:
            return copy.copy(learner.estep).run(model, learner.generator()).log_likelihood
        except DivergenceError:
            return -math.inf

    mean, groups = model.initial_mean.detach(), torch.zeros_like(model.initial_mean, dtype=torch.long)
    error = Diagonal(torch.full_like(mean, FIRST_VARIANCE), groups)
    copies = copy.deepcopy((model.dynamics, model.observe, error, model.obs_error, mean, model.initial_error))
    imperfect = em(StateSpaceModel(*copies, model.grid), copy.copy(learner.estep), learner.seed, ITERATIONS)
    while not imperfect.finished:
        imperfect.advance()
    first, before = weights.get(), log_likelihood()
    weights.set(Coordinates(imperfect.model.dynamics).get())
    if log_likelihood() < before:
        weights.set(first)
