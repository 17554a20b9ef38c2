"""From the winner in simulation to a stochastic model, whose Q and R the likelihood gives."""

from dataclasses import replace

import numpy as np
import scipy.linalg
import torch

from surrogate.assimilation.compiled.lanes import Array
from surrogate.dynamics.library.terms import Factor, Law, Term
from surrogate.dynamics.scaling import Scaling
from surrogate.learning.compiled.output_error import variances_of
from surrogate.learning.learner import Learner, Progress
from surrogate.model.fitted import FittedModel
from surrogate.model.problem import Problem
from surrogate.selection.additions.network import NETWORK_ROW
from surrogate.selection.additions.outcome import Row, entered
from surrogate.selection.candidates import SPARSE, Candidate
from surrogate.selection.estimator import MAX_STEPS, Estimator
from surrogate.selection.forms import Form
from surrogate.selection.outcome import Chosen, settings_of
from surrogate.selection.simulation.contest import PART_VALUES, Contest, Entrant
from surrogate.selection.simulation.identifier import saturation_limits
from surrogate.selection.simulation.laws import Refit
from surrogate.selection.simulation.networks import Network

MAX_POLE = 0.999
"""Of the disturbance, which has to be stationary."""
SECOND_ORDER = 0.1
"""The largest variance of a direction of the weights, relative to the prior's, as a share of the network's error."""


def with_entrants(table: list[Row], entrants: list[tuple[float, Entrant]]) -> list[Row]:
    """The ``table`` of candidates with these, which ``Contest.run`` has given."""
    lead = 0.0
    for gain, entrant in entrants:
        own = settings_of(entrant.refit.candidate) if entrant.refit else NETWORK_ROW
        own = own | {"candidate": entrant.description, "seconds": entrant.seconds}
        table, lead = entered(table, own, gain - lead, "no better in simulation"), max(lead, gain)
    return table


def adopt_simulator(
    contest: Contest, winner: Entrant, error: float, progress: Progress
) -> tuple[Problem, Learner]:
    """The problem with the ``winner`` as its model, and a learner that is done with it.

    ``error`` is the relative one of the likelihood's choice.
    """
    model, parameters, covariance = (
        _law(contest, winner.refit) if winner.refit else _networks(contest, winner)
    )
    problem = contest.additions.extension(winner.form).problem_with(model, parameters)
    other = f"one of {100 * error:.2g} %" if error < 0.995 else "no skill"
    note = (
        f"model.full was fitted for long simulations. Through the training inputs its error is "
        f"{100 * winner.estimate.error:.2g} % of the data's spread, where the best one-step forecaster has {other}."
    )
    return problem, Chosen(
        problem, progress, covariance, None, {"description": winner.description, "notes": [note]}
    )


def _law(contest: Contest, refit: Refit) -> tuple[FittedModel, Array, Array]:
    candidate, count = replace(refit.candidate, relative=0.0, perfect=False), len(refit.candidate.weights)
    extension = contest.additions.extension(candidate.form)
    with np.errstate(all="ignore"):
        newton = _on_part(contest, extension.estimator).newton(candidate)
        newton.free[:count] = False
        newton.find_model_error(may_shrink=False)
        for _ in range(MAX_STEPS):
            if not newton.state.ending:
                newton.step()
    model = extension.model(candidate.law, candidate.structure)
    model.blueprint = replace(model.blueprint, additions=(*model.blueprint.additions, "simulation"))
    return model, newton.current.parameters, refit.estimate.covariance[:count, :count]


def _networks(contest: Contest, winner: Entrant) -> tuple[FittedModel, Array, Array]:
    networks, first = winner.networks, contest.additions.extension(winner.form).model(Law(), "diagonal")
    plan, count = first.blueprint, networks[0].observed
    errors = np.mean([network.fitted.errors for network in networks], 0) * winner.estimate.optimism
    transition, readout, noise, obs_error = _disturbance(contest, errors)
    hidden = sum(network.order for network in networks)
    names = [
        *(f"hidden[{i + 1}]" for i in range(hidden)),
        *(f"disturbance[{i + 1}]" for i in range(2 * count)),
    ]
    limits = saturation_limits(contest.rows(winner.form).values) if len(networks[0].inner) else None
    members = [list(network.shape) for network in networks]
    model = FittedModel.build(
        replace(
            plan,
            dynamics={"name": "latent", "members": members, "disturbance": 2 * count, "limits": limits},
            state_layout=replace(plan.state_layout, fields=(*plan.state_layout.fields, *names)),
            state_scaling=Scaling.joined([plan.state_scaling, Scaling.identity(len(names))]),
            noisy=(len(names), count + len(names)),
            additions=("states", *plan.additions),
        )
    )
    model.space.obs_error.load_state_dict(first.space.obs_error.state_dict())
    model.space.obs_error.requires_grad_(first.space.obs_error.learned)
    buffers = {"transition": torch.from_numpy(transition), "readout": torch.from_numpy(readout)}
    model.dynamics.load_state_dict(buffers, strict=False)
    # The members have seen the same data, so their mean is no surer than each is.
    blocks = [_covariance(network, len(networks)) for network in networks]
    parameters = np.concatenate([*(network.weights for network in networks), np.log(noise), obs_error])
    return model, parameters, scipy.linalg.block_diag(*blocks)


def _covariance(network: Network, factor: int) -> Array:
    """So many times that of its weights, in the directions that the data pin down.

    The others mostly change the basis of the hidden state. That cancels in the output to first order only, and what
    is left would be larger than the network's error.
    """
    estimate, count = network.fitted, len(network.weights)
    scale = estimate.prior.precision**-0.5
    precisions, axes = np.linalg.eigh(estimate.curvature * scale * scale[:, None] / factor)
    kept = precisions * SECOND_ORDER * estimate.error > 1
    root = (scale[:, None] * axes[:, kept] / np.sqrt(precisions[kept]))[:count]
    return root @ root.T


def _disturbance(contest: Contest, errors: Array) -> tuple[Array, Array, Array, Array]:
    """An autoregression of order two for each column of the simulation's (row, observed) ``errors``, beside R.

    Returns its transition and readout for a state of unit covariance, the variances of the noise on the latter half
    of that state, and the parameters of R.
    """
    extension, count = contest.additions.extension(Form("delays", 2)), errors.shape[1]
    rows = contest.rows(extension.form)._replace(values=errors)
    estimator = _on_part(
        contest, replace(extension.estimator, base=replace(extension.estimator.base, rows=rows))
    )
    terms = tuple(Term(i, (Factor("power", i + lag * count),)) for lag in range(2) for i in range(count))
    levels, learned = np.log(variances_of(errors) / 5), len(contest.incumbent.obs_error)
    law = Law(terms, extension.known, integrator="euler")
    start = Candidate(SPARSE, law, np.repeat([-0.1, 0.0], count), "diagonal", levels, levels[:learned])
    fitted = estimator.fit(start)
    newest, older = np.split(fitted.coefficients, 2)
    # With the older values first, a lower triangular change of basis leaves the noise on the newer alone.
    transition = np.block([[np.zeros((count, count)), np.eye(count)], [np.diag(older), np.diag(1 + newest)]])
    transition *= min(1, MAX_POLE / (np.abs(np.linalg.eigvals(transition)).max() + 1e-12))
    noise = np.exp(fitted.model_error)
    basis = np.linalg.cholesky(
        scipy.linalg.solve_discrete_lyapunov(transition, np.diag(np.pad(noise, (count, 0))))
    )
    whitened = np.linalg.solve(basis, transition @ basis)
    return whitened, basis[count:], noise / basis.diagonal()[count:] ** 2, fitted.obs_error


def _on_part(contest: Contest, estimator: Estimator) -> Estimator:
    return replace(
        estimator, base=replace(estimator.base, rows=contest.additions.part(estimator.base.rows, PART_VALUES))
    )
