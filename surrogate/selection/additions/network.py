"""Networks as the last candidate, for laws of delays that no few terms describe.

A precise record gets a committee. Any other gets ``dynamics=delay``, whose fit through the filter allows for noise.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import torch

from surrogate.data.inputs import forcings_of, lagged_name, with_inputs
from surrogate.errors import DivergenceError
from surrogate.evaluation.assessment import Results
from surrogate.learning.coordinates import Coordinates
from surrogate.learning.fitting import Fitter
from surrogate.model.problem import Problem, formulate
from surrogate.model.settings import Part
from surrogate.runs.run import Fit
from surrogate.selection.additions.committee import MEMBERS, STATE_SIZE, fit_committee, robust_likelihood
from surrogate.selection.additions.outcome import Row, entered
from surrogate.selection.additions.stages import Additions
from surrogate.selection.candidates import Candidate
from surrogate.selection.forms import Form

NETWORK_ROW = {
    "family": "network",
    "terms": 0,
    "integrator": "euler",
    "substeps": 1,
    "model_error": "diagonal",
}


def challenge(
    additions: Additions,
    best: Candidate,
    table: list[Row],
    conclude: Callable[[Problem, Results], Fit | None],
) -> tuple[Fit | None, list[Row]]:
    """The networks' fit if it beats the ``best`` candidate, and the ``table`` of candidates with a row for it.

    Every weight of a network pays Schwarz's cost, which is more than the evidence would ask. ``conclude`` makes a
    fit of a finished model, with these results of its own.
    """
    if (form := additions.network_form(best)) is None:
        return None, table
    began, problem, size = time.perf_counter(), additions.problem, additions.plain.frame.size
    wide = replace(form, order=max(form.order, STATE_SIZE // size))
    plain_errors = len(additions.first.obs_error) == size and not problem.training.law
    if plain_errors and (committee := fit_committee(additions.extension(wide), additions.parallel)):
        description = f"{wide.description}: mean of {MEMBERS} tanh networks"
        level = robust_likelihood(additions.estimator(best.form).filtered(best))
        gain = committee[1] - level + best.log_likelihood - best.score
        count = sum(parameter.numel() for parameter in committee[0].model.dynamics.parameters()) + 2 * size
        fit = (
            conclude(committee[0], {"description": description, "parameter_count": count})
            if gain > 0
            else None
        )
    elif (fit := _fit(problem, form, additions.plain.out_of_time)) and fit.posterior is not None:
        rows, description = problem.data.training_rows, fit.results["description"]
        cost = fit.results["parameter_count"] * math.log(rows) / 2
        gain = float(fit.posterior.log_likelihoods[:rows].sum()) - cost - best.score
    else:
        return None, table
    if gain > 0 and fit is None:
        return None, table
    own = NETWORK_ROW | {"candidate": description, "seconds": time.perf_counter() - began}
    return fit if gain > 0 else None, entered(table, own, gain, "lower score")


def _fit(problem: Problem, form: Form, out_of_time: Callable[[], bool]) -> Fit | None:
    """With the delays and inputs of this ``form``. None if it fails, or cannot be compiled or finished."""
    observations = problem.data.observations
    # A network sees its inputs at both ends of a step, so every other lag gives it all.
    lags, names = range(2, form.input_lags + 2, 2), observations.input_names
    earlier = [lagged_name(name, lag) for lag in lags for name in forcings_of(names)]
    data = replace(problem.data, observations=with_inputs(observations, [*names, *form.calendar, *earlier]))
    trainer = replace(problem.requested.trainer, compiled=None)
    settings = replace(problem.requested, dynamics=Part(name="delay", lags=form.order), trainer=trainer)
    fitter = Fitter(formulate(replace(settings, dynamics_open=False), data))
    model = fitter.problem.model
    fields = model.observed_layout.fields
    delays = (lagged_name(name, lag) for lag in range(1, form.order) for name in fields)
    layout = replace(model.state_layout, fields=(*fields, *delays))
    model.blueprint = replace(model.blueprint, additions=form.additions, state_layout=layout)
    try:
        while model.blueprint.compiled and not (fitter.finished or out_of_time()):
            fitter.advance()
        _allow_for_weights(fitter.problem)
        fit = fitter.conclude() if fitter.finished else None
    except DivergenceError:
        return None
    if fit is None or not fit.model.blueprint.additions:
        return None
    fit.results["description"] = f"{form.description}: tanh network"
    return fit


@torch.no_grad()
def _allow_for_weights(problem: Problem) -> None:
    """Raise Q to the variance that a regression's fitted values have: R times the weights for each value.

    A network can follow its training rows with next to no Q, and its filter then loses the state on new ones.
    """
    space, training = problem.model.space, problem.training
    share = len(Coordinates(space.dynamics)) / (training.values_per_row() * len(training))
    variances, floor = space.model_error.variances(), share * space.obs_error.variances()
    variances[: len(floor)] = variances[: len(floor)].maximum(floor)
    space.model_error.maximize(variances, 1)
