"""A first model for hidden variables, from delays of the observed ones.

With no weight to or from them, hidden variables are a stationary point of the likelihood, which EM never leaves.
This start is the package's own.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from surrogate.learning.coordinates import Coordinates, flatten
from surrogate.learning.damping import backtrack, damped
from surrogate.learning.em.mstep import Transitions, fit_weights
from surrogate.learning.em.validation import FITTED_SHARE
from surrogate.learning.newton.jacobians import weight_jacobian
from surrogate.learning.newton.quadratic import MAX_NEWTON_SIZE
from surrogate.learning.prior import CLOSED, WEAK, WeightPrior
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record

MAX_VALUES = 20_000
MAX_JACOBIAN = 12_000_000
MAX_DELAYS = 50
MIN_DAMPING, MAX_DAMPING = 1e-7, 1e6

Regression = Callable[[StateSpaceModel, Transitions, WeightPrior, int], None]


def start_from_delays(
    model: StateSpaceModel, record: Record, prior: WeightPrior, undecided: bool, regress: Regression
) -> bool:
    """Fit the weights, and then Q and R where learned, to the trajectory of delay coordinates.

    If the prior's strength is ``undecided``, a weak one is tried beside the linear model. Returns whether that
    settled it, by halving the squared errors on rows that neither was fitted to.
    """
    dynamics, sites = model.dynamics, model.grid.sites if model.grid else 1
    everything, record = record, record.head(max(50, MAX_VALUES // (dynamics.forced or model.size)))
    trajectory = delay_coordinates(record, sites, model.size // sites, dynamics.delayed)
    whole = Transitions.along(trajectory.to(model.initial_mean), record)
    settled = False
    if undecided:
        part = replace(whole, record=record.head(int(FITTED_SHARE * len(record))))
        first_guess, misses = copy.deepcopy(model.state_dict()), []
        for strength, steps in ((CLOSED, 3), (WEAK, 20)):
            model.load_state_dict(first_guess)
            prior.gate(strength)
            regress(model, part, prior, steps)
            left = whole.scatter(model) - part.scatter(model)
            misses.append(model.observe(left if left.ndim == 1 else left.diagonal()).log().mean())
        settled = bool(misses[1] < misses[0] - math.log(2))
        if not settled:
            model.load_state_dict(first_guess)
            prior.gate(CLOSED)
    nonlinear = prior.gate_strength < CLOSED and any(penalty.gate for penalty in dynamics.penalties())
    regress(model, whole, prior, 100 if nonlinear else 3)
    if nonlinear and dynamics.delayed:
        values = everything.read(0, len(everything)).numpy()
        dynamics.confine(whole.after.new_tensor(np.stack([np.nanmin(values, 0), np.nanmax(values, 0)])))
    if model.obs_error.learned:
        variances = model.observe(model.model_error.variances().detach()).double() / 4
        model.obs_error.maximize(variances if model.obs_error.is_diagonal else variances.diag(), 1)
    return settled


def regress(
    model: StateSpaceModel,
    transitions: Transitions,
    prior: WeightPrior,
    steps: int,
    jacobian: Callable[..., Tensor] = weight_jacobian,
) -> None:
    """Alternate the weights and Q. Levenberg-Marquardt, where it is affordable, gets much further than L-BFGS."""
    count = len(Coordinates(model.dynamics))
    values = len(transitions.record) * (model.dynamics.forced or model.size)
    damping = 1e-2
    for step in range(steps):
        if values * count <= MAX_JACOBIAN and count <= MAX_NEWTON_SIZE:
            damping = _marquardt(model, transitions, prior, damping, jacobian)
        elif step % 25 == 0:
            fit_weights(model, transitions, prior, 100)
        if model.model_error.learned:
            scatter = transitions.scatter(model)
            variances = scatter if model.model_error.is_diagonal else scatter.diagonal()
            # Delays predict each other exactly, which the real state's variables do not.
            variances += 0.1 * variances.mean()
            model.model_error.maximize(scatter, len(transitions.rows))


@torch.no_grad()
def _marquardt(
    model: StateSpaceModel,
    transitions: Transitions,
    prior: WeightPrior,
    damping: float,
    jacobian: Callable[..., Tensor],
) -> float:
    """One step on the errors weighted by Q's diagonal. Returns the damping for the next."""
    weights, rows = Coordinates(model.dynamics), transitions.rows
    (x, inputs, gap), forced = transitions.starts(rows), model.dynamics.forced or model.size
    whitening = (gap * model.model_error.variances()[:forced].clamp(min=1e-10)).rsqrt()

    def errors(point: Tensor) -> Tensor:
        weights.set(point)
        return flatten([(transitions.after[rows] - model.dynamics(x, inputs, gap))[..., :forced] * whitening])

    def cost(point: Tensor, known: Tensor | None = None) -> float:
        return float((errors(point) if known is None else known).square().sum()) / 2 + prior.cost(point)

    origin = weights.get()
    before = errors(origin)
    slopes = (jacobian(model.dynamics, x, inputs, gap) * whitening).mT.flatten(0, 1)
    slope = before @ slopes.double().cpu() - prior.slope(origin)
    rough = slopes.float()  # Twice as fast, and the curvature only steers.
    curvature = (rough.T @ rough).double().cpu() + (prior.precision + 1e-9).diag()
    trials, scale = range(math.ceil(math.log(MAX_DAMPING / damping, 4))), curvature.diagonal()
    steps = (torch.linalg.solve(damped(curvature, ridge=damping * 4**k * scale), slope) for k in trials)
    if found := backtrack(cost, origin, cost(origin, before), steps):
        return max(damping * 4 ** found[0] / 3, MIN_DAMPING)
    weights.set(origin)
    return 1.0


def delay_coordinates(record: Record, sites: int, fields: int, plain: bool) -> Tensor:
    """(time, fields * sites): the observed fields, then their ``plain`` past or its main new patterns."""
    values = record.read(0, len(record)).numpy()
    rows, first = np.arange(len(record)), np.zeros(len(record), dtype=int)
    for start, stop in record.series():
        first[start:stop] = start
        for column in values[start:stop].T:
            seen = np.flatnonzero(np.isfinite(column))
            column[:] = np.interp(np.arange(stop - start), seen, column[seen]) if len(seen) else 0
    present = torch.from_numpy(values).unflatten(1, (-1, sites)).mT
    hidden = fields - present.shape[-1]
    delays = [present[np.maximum(rows - lag, first)] for lag in range(1, max(MAX_DELAYS, hidden) + 1)]
    if plain:
        return torch.cat([present, *delays], -1)[:, 0, :fields]
    # As far back as the record takes to change: closer delays of an oversampled one differ by noise alone.
    alike = (float((present * past).sum()) > 0.7 * float((present * delays[0]).sum()) > 0 for past in delays)
    span = next((lag for lag, still in enumerate(alike) if not still), MAX_DELAYS)
    now = present.flatten(0, 1)
    past = torch.cat(delays[: max(span, math.ceil(hidden / present.shape[-1]))], -1).flatten(0, 1)
    patterns = torch.linalg.svd(past - now @ (torch.linalg.pinv(now) @ past), full_matrices=False).U
    patterns = torch.nn.functional.pad(patterns[:, :hidden], (0, max(0, hidden - patterns.shape[1])))
    return torch.cat([now, patterns * len(now) ** 0.5], -1).unflatten(0, (-1, sites)).mT.flatten(1)
