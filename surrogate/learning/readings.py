"""Which learners can take readings whose errors are not all N(0, R). The compiled one takes all."""

from dataclasses import replace

import numpy as np

from surrogate.data.angles import crossings
from surrogate.data.io.series import listed
from surrogate.errors import InputError
from surrogate.model.problem import Problem
from surrogate.model.readings import error_law

_KERNELS = "the compiled kernels; trainer.compiled=true says what stands in their way"
_KINDS = "obs_error.columns, obs_error.spikes or censored readings"


def suit_readings(problem: Problem) -> Problem:
    """The problem as its learner can take it, once its path is chosen; or a refusal.

    The M-steps of the torch path would take the turns of an angle for jumps. An angle that nobody asked for is then
    left to jump, opposite its mean and with a note, so that the fit of the other variables goes ahead.
    """
    model, settings, record = problem.model, problem.settings, problem.record
    if not (model.blueprint.compiled and not model.dynamics.delayed):
        record = replace(record, law=error_law(model.blueprint, record.censoring is not None, wraps=False))
        problem = replace(problem, record=record)
    if settings.data.angles and (notes := unwrapped_angles(problem)):
        raise InputError(notes[0])
    if record.law is None or model.blueprint.compiled:
        return problem
    if settings.method.name == "windowed" or settings.trainer.precision == 32:
        key = "method=windowed" if settings.method.name == "windowed" else "trainer.precision=32"
        raise InputError(f"{key} cannot take {_KINDS}. Drop it.")
    if model.space.obs_error.learned and record.law.scaled:
        raise InputError(f"Use obs_error.adjust=floor, since learning a scale needs {_KERNELS}.")
    if (
        model.space.obs_error.learned
        and model.filter.sampled
        and not model.filter.local
        and settings.method.name == "em"
    ):
        raise InputError(
            f"A filter that draws its model error cannot learn R with {_KINDS}. Use filter=symmetric, or fix "
            "R with obs_error.std."
        )
    return problem


def unwrapped_angles(problem: Problem) -> list[str]:
    """A note, if some angles go all the way round and the filter does not follow them."""
    if problem.record.law is not None and problem.record.law.wraps:
        return []
    layout = problem.model.observed_layout
    counts = crossings(problem.data.observations, problem.model.observed_scaling)
    names = dict.fromkeys(layout.fields[i // layout.sites] for i in np.flatnonzero(counts))
    return [
        f"The angle {listed(names)} goes all the way round, and this fit would take that for {counts.sum()} jump(s). "
        f"Following it needs a state that holds the angle, without delays, and {_KERNELS}. Or give its sine and "
        "cosine as two variables."
    ] * bool(names)
