"""``method=online_em``: one pass of online EM through a record."""

from dataclasses import asdict, replace
from typing import Any

from surrogate.assimilation.estep import EStep
from surrogate.errors import InputError
from surrogate.learning.learner import Learner
from surrogate.learning.online import recursion as online
from surrogate.learning.online.statistics import learned_errors
from surrogate.registry import Count, register
from surrogate.statespace.model import StateSpaceModel

BLOCK_VALUES = 4096
"""How much of a record is in memory at a time."""


@register("method", "online_em")
class OnlineEM(Learner):
    """Estimates Q and R, and nothing else (Cocucci et al. 2021).

    An iteration is a block of rows. ``iterations`` says how often to log and to checkpoint during the one
    pass, and has no bearing on its result.

    Args:
        decay: The k-th row enters the averages with the step size k^-decay.
        expectation: How a row's statistics are found. By default by a smoother, if the filter has one.
        lag: The later rows that the smoother waits for.
        samples: Draws of model error for each member, in importance sampling.
        memory: Keeps the step size above 1 / memory, so that changing errors are followed.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        estep: EStep,
        seed: int,
        iterations: Count = 20,
        decay: online.Decay = 0.6,
        expectation: online.Kind | None = None,
        lag: online.Lag | None = None,
        samples: online.Samples | None = None,
        memory: online.Memory | None = None,
    ) -> None:
        super().__init__(model, estep, seed, min(iterations, len(estep.record)))
        if model.dynamics.weights() or model.initial_mean.requires_grad or model.initial_error.learned:
            raise InputError(
                "method=online_em learns only Q and R, and would leave the dynamics and the initial state at "
                "their first guess. Give equations (model=... dynamics=physics, with nothing in "
                "dynamics.learn) or dynamics=persistence; or fit with method=em, and go on from Python with "
                "model.online()."
            )
        if not learned_errors(model):
            raise InputError(
                "method=online_em has nothing to learn, since Q and R are both fixed. Set "
                "model_error.learn=true or obs_error.learn=true, and the std becomes the first guess."
            )
        self.ensure_precision()
        settings = online.Settings(decay, expectation, lag, samples, memory)
        self.recursion, self.rows = online.Recursion(model, estep.filter, self.generator(1), settings), 0

    def iterate(self) -> dict[str, float]:
        record, blocks_left = self.estep.record, self.iterations - self.progress.iteration
        stop = self.rows + -((self.rows - len(record)) // blocks_left)
        log_likelihood, observations = 0.0, 0
        for rows in record.blocks(
            self.rows, stop, self.model.initial_mean.detach(), BLOCK_VALUES // self.model.size
        ):
            for cycle in self.recursion.run(rows):
                log_likelihood += cycle.log_likelihood.item()
            observations += int(sum(row.mask.sum() for row in rows))
        self.rows, self.progress.converged = stop, stop == len(record)
        if self.progress.converged:
            self.recursion.settle()
        return {"rows": stop} | ({"log_likelihood": log_likelihood / observations} if observations else {})

    def results(self) -> dict[str, Any]:
        recursion = self.recursion
        settings = replace(recursion.settings, expectation=recursion.kind, lag=recursion.lag)
        return {"online": {"rows": self.rows, **asdict(settings)}}

    def make_safer(self) -> str:
        change = super().make_safer()
        self.recursion.restart()
        return f"{change}, with the filter started afresh at row {self.rows + 1}"

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"rows": self.rows, "recursion": self.recursion.state_dict()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.rows = state["rows"]
        self.recursion.load_state_dict(state["recursion"])
        if self.rows < len(self.estep.record):  # However few iterations a resumed run asks for.
            self.iterations = max(self.iterations, self.progress.iteration + 1)
