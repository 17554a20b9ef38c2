"""A first model for hidden variables, from delays of the observed ones.

With no weight to or from them, hidden variables are a stationary point of the likelihood, which EM never leaves.
This start is the package's own.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates
from surrogate.data.scaling import gaps_filled
from surrogate.learning.em.mstep import Transitions, fit_weights
from surrogate.learning.em.validation import FITTED_SHARE
from surrogate.learning.newton.corrections import GEODESIC_ACCURACY, Array, Factor, Forecasts, bend
from surrogate.learning.newton.jacobians import TorchForecasts
from surrogate.learning.newton.quadratic import MAX_NEWTON_SIZE
from surrogate.learning.prior import CLOSED, WEAK, WeightPrior
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record

MAX_VALUES = 20_000
"""Of the record's first rows. A start needs no more, since the likelihood's steps follow on all of them."""
MAX_JACOBIAN = 12_000_000
"""The entries that Levenberg-Marquardt may hold: some 50 MB."""
MAX_DELAYS = 50
"""It bounds the size of the SVD for a record that hardly changes."""
MIN_DAMPING, FIRST_DAMPING, MAX_DAMPING = 1e-7, 1e-2, 1e6
"""The least is the rounding error of the float32 slopes. At the most a step is too short to matter."""
TOLERANCE, PATIENCE = 0.05, 5
"""A regression ends once so many steps in a row have gained, on average, less than so much for each weight."""

Regression = Callable[[StateSpaceModel, Transitions, WeightPrior, int, float | None], float]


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
    settled, damping = False, None
    if undecided:
        part = replace(whole, record=record.head(int(FITTED_SHARE * len(record))))
        first_guess, misses = copy.deepcopy(model.state_dict()), []
        for strength, steps in ((CLOSED, 3), (WEAK, 20)):
            model.load_state_dict(first_guess)
            prior.gate(strength)
            damping = regress(model, part, prior, steps, None)
            left = whole.scatter(model) - part.scatter(model)
            misses.append(model.observe(left if left.ndim == 1 else left.diagonal()).log().mean())
        settled = bool(misses[1] < misses[0] - math.log(2))
        if not settled:
            model.load_state_dict(first_guess)
            prior.gate(CLOSED)
    nonlinear = prior.gate_strength < CLOSED and any(penalty.gate for penalty in dynamics.penalties())
    regress(model, whole, prior, 100 if nonlinear else 3, damping if settled else None)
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
    damping: float | None = None,
    forecasts_of: Callable[..., Forecasts] = TorchForecasts,
    tolerance: float = TOLERANCE,
) -> float:
    """Alternate the weights and Q, until ``steps`` are made or they gain less than ``tolerance`` for each weight.

    Levenberg-Marquardt, where it is affordable, gets much further than L-BFGS. It goes on from the ``damping`` that
    an earlier regression of these weights has returned, if there was one.
    """
    weights, rows, forced = Coordinates(model.dynamics), transitions.rows, model.dynamics.forced or model.size
    affordable = (
        len(transitions.record) * forced * len(weights) <= MAX_JACOBIAN and len(weights) <= MAX_NEWTON_SIZE
    )
    (x, inputs, gap), damping, gains = transitions.starts(rows), min(damping or 1, FIRST_DAMPING), []
    forecasts, targets = (
        forecasts_of(model.dynamics, x, inputs, gap),
        _by_variable(transitions.after[rows])[:forced],
    )
    for step in range(steps):
        if affordable:
            variances = gap * model.model_error.variances().detach()[:forced].clamp(min=1e-10)
            errors = _Errors(forecasts, targets, _by_variable(variances.rsqrt()))
            found, gain, damping = _marquardt(errors, weights.get().numpy(), prior, damping)
            weights.set(torch.from_numpy(found))
            gains.append(gain)
        elif step % 25 == 0:
            fit_weights(model, transitions, prior, 100)
        if model.model_error.learned:
            scatter = transitions.scatter(model)
            variances = scatter if model.model_error.is_diagonal else scatter.diagonal()
            # Delays predict each other exactly, which the real state's variables do not.
            variances += 0.1 * variances.mean()
            model.model_error.maximize(scatter, len(transitions.rows))
        if len(gains) >= PATIENCE and np.mean(gains[-PATIENCE:]) < tolerance * len(weights):
            break
    return damping


def _single(values: Array) -> NDArray[np.float32]:
    return values.astype(np.float32)


def _by_variable(values: Tensor) -> Array:
    return values[:, 0].T.double().cpu().numpy()


@dataclass(frozen=True)
class _Errors:
    """Of forecasts, weighted by Q's diagonal. The arrays are (forced, row)."""

    forecasts: Forecasts
    targets: Array
    whitening: Array

    def at(self, weights: Array) -> Array:
        return ((self.targets - self.forecasts.values(weights)) * self.whitening).ravel()

    def slopes(self, weights: Array) -> NDArray[np.float32]:
        """Of the whitened forecasts: (value, weight). Float32 is twice as fast, and enough for a start."""
        slopes = self.forecasts.slopes(weights, np.float32)
        slopes *= _single(self.whitening[..., None])
        return slopes.reshape(-1, len(weights))


@np.errstate(all="ignore")
def _marquardt(
    errors: _Errors, origin: Array, prior: WeightPrior, damping: float
) -> tuple[Array, float, float]:
    """One step with geodesic acceleration. Returns the weights, their gain, and the damping for the next."""

    def cost(weights: Array, known: Array) -> float:
        return float(known @ known) / 2 + prior.cost(torch.from_numpy(weights))

    def straightened(factor: Factor) -> Array:
        change = slopes @ _single(step := factor.solve(slope))
        return bend(
            step,
            lambda bent: errors.at(origin + bent) - before + change,
            lambda miss: factor.solve(_single(miss) @ slopes),
            change,
            GEODESIC_ACCURACY,
        )[0]

    before, slopes = errors.at(origin), errors.slopes(origin)
    slope, level = (
        _single(before) @ slopes - prior.slope(torch.from_numpy(origin)).numpy(),
        cost(origin, before),
    )
    curvature = slopes.T @ slopes + np.diag(prior.precision.numpy() + 1e-9)
    while damping < MAX_DAMPING:
        weights = origin + straightened(Factor(curvature, damping))
        if (gain := level - cost(weights, errors.at(weights))) > 0:
            return weights, gain, max(damping / 3, MIN_DAMPING)
        damping *= 4
    return origin, 0.0, 1.0


def delay_coordinates(record: Record, sites: int, fields: int, plain: bool) -> Tensor:
    """(time, fields * sites): the observed fields, then their ``plain`` past or its main new patterns."""
    values = record.read(0, len(record)).numpy()
    rows, first = np.arange(len(record)), np.zeros(len(record), dtype=int)
    for start, stop in record.series():
        first[start:stop] = start
        values[start:stop] = gaps_filled(values[start:stop])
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
