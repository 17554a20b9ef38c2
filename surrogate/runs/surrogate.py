"""A state-space model together with the user's units and names."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

from surrogate.assimilation.estep import EStep, Posterior
from surrogate.assimilation.filters.base import Filter
from surrogate.data.observations import Observations
from surrogate.data.scaling import require_positive
from surrogate.dynamics.base import Dynamics, Frame
from surrogate.dynamics.physics import Physics
from surrogate.dynamics.systems.base import System
from surrogate.errors import InputError
from surrogate.registry import build
from surrogate.runs.blueprint import Blueprint
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.covariances.blocks import Blocks
from surrogate.statespace.covariances.structures import structured
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Function, Leading, Matrix
from surrogate.statespace.random_walk import RandomWalkModel
from surrogate.statespace.record import Record
from surrogate.usercode import Code, resolve


class Surrogate(nn.Module):
    """A stochastic model: x ← step(x) + N(0, Q), observed with the error N(0, R)."""

    def __init__(self, blueprint: Blueprint, code: Code = (), seed: int = 0) -> None:
        super().__init__()
        self._blueprint = plan = blueprint
        self._system: System | None = plan.system and build("model", plan.system, code=code)  # type: ignore[assignment]
        self._weight_covariance: Tensor | None = None
        grid, state, observed = plan.state_layout.grid, plan.state_scaling.scale, plan.observed_scaling.scale
        frame = Frame(plan.state_scaling, grid, plan.interval, plan.input_scaling)
        generator = torch.Generator(device="cpu").manual_seed(seed)
        self._space = space = StateSpaceModel(
            build("dynamics", plan.dynamics, frame=frame, system=self._system, generator=generator),
            _operator(plan, code),
            structured(plan.model_error, torch.ones_like(state), state, grid),
            structured(plan.obs_error, torch.ones_like(observed), observed, plan.observed_layout.grid),
            torch.zeros_like(state),
            structured("full" if plan.initial == "full" else "diagonal", torch.ones_like(state), state, grid),
            grid,
        )
        space.initial_mean.requires_grad_(plan.initial is not None)
        space.initial_error.requires_grad_(plan.initial in ("diagonal", "full"))
        if isinstance(space.dynamics, Physics) and space.dynamics.walk:
            self._space = RandomWalkModel(space, space.dynamics.walk, space.dynamics.spread)

    @property
    def names(self) -> list[str]:
        """What each entry of the state is."""
        return self._blueprint.state_layout.names

    @property
    def interval(self) -> float:
        """The time that ``step`` covers, in the units of the data."""
        return self._blueprint.interval

    @property
    def Q(self) -> Tensor:
        """The covariance of the model error over one interval, in the user's units (or their logarithms)."""
        size = self._blueprint.state_layout.size
        matrix = self._space.model_error.dense().detach()[:size, :size]
        return self._blueprint.state_scaling.restore_covariance(matrix)

    @property
    def R(self) -> Tensor:
        """The covariance of the observation error, likewise."""
        return self._blueprint.observed_scaling.restore_covariance(self._space.obs_error.dense().detach())

    def step(self, x: Tensor, inputs: Tensor | None = None, next_inputs: Tensor | None = None) -> Tensor:
        """(..., state) one interval later, without noise.

        A model trained with known inputs takes them as (..., input) at the start of the interval and, if they
        change, as ``next_inputs`` at its end.
        """
        state, scaling = self._checked(x), self._blueprint.state_scaling
        moved = self._dynamics(self._inside(scaling.standardize(state)), self._ends(inputs, next_inputs))
        return scaling.restore(moved.to(state)).to(self._result_type(x))

    def forward(self, x: Tensor, inputs: Tensor | None = None, next_inputs: Tensor | None = None) -> Tensor:
        return self.step(x, inputs, next_inputs)

    def flow_rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        """dx/dt at (..., state), per unit of the data's time."""
        state, scaling = self._checked(x), self._blueprint.state_scaling
        rate = self._dynamics.rate(self._inside(scaling.standardize(state)), self._ends(inputs, None))
        return (rate.to(state) * scaling.slope(state) / self.interval).to(self._result_type(x))

    @property
    def _dynamics(self) -> Dynamics:
        """Of the variables alone, with any walking parameters at their usual values."""
        return (
            self._space.dynamics.inner if isinstance(self._space, RandomWalkModel) else self._space.dynamics
        )

    def _set_model_error(self, covariance: Covariance) -> None:
        if isinstance(self._space, RandomWalkModel):
            covariance = Blocks(covariance, self._space.model_error.second)
        self._space.model_error = covariance

    def _checked(self, x: Any) -> Tensor:
        x, size = _tensor(x), self._blueprint.state_layout.size
        if x.ndim == 0 or x.shape[-1] != size:
            raise InputError(f"A state has shape (..., {size}), and this one has {tuple(x.shape)}.")
        return x.double()

    def _result_type(self, x: Any) -> torch.dtype:
        x = _tensor(x)
        return x.dtype if x.is_floating_point() else torch.float64

    def _inside(self, values: Tensor) -> Tensor:
        return values.to(self._space.initial_mean)

    def _ends(self, inputs: Tensor | None, next_inputs: Tensor | None) -> Tensor | None:
        names = self._blueprint.input_names
        if inputs is None and not names:
            return None
        given = [] if inputs is None else [inputs, inputs if next_inputs is None else next_inputs]
        ends = [_tensor(end).double() for end in given]
        if not ends or any(end.shape[-1:] != (len(names),) for end in ends):
            raise InputError(f"This model takes {len(names)} inputs{': ' * bool(names)}{', '.join(names)}.")
        return self._inside(torch.cat([self._blueprint.input_scaling.standardize(end) for end in ends], -1))


def _tensor(values: Any) -> Tensor:
    """By way of NumPy, since torch would round a list of floats to single precision."""
    if isinstance(values, list | tuple) and not any(isinstance(item, Tensor) for item in values):
        values = np.array(values)
    return torch.as_tensor(values)


def record_of(model: Surrogate, observations: Observations) -> Record:
    """Observations with the model's layout, as its filters take them."""
    plan = model._blueprint
    require_positive(observations, plan.observed_scaling.log.numpy())
    inputs = None if observations.inputs is None else torch.from_numpy(np.array(observations.inputs))
    inputs = None if inputs is None else plan.input_scaling.standardize(inputs)
    return Record(observations.values, observations.gaps, inputs, plan.observed_scaling)


def filter_of(model: Surrogate, space: StateSpaceModel) -> Filter:
    plan = model._blueprint
    return build("filter", plan.filter, size=space.size, grid=plan.state_layout.grid)


def estep_of(model: Surrogate, record: Record, space: StateSpaceModel | None = None) -> EStep:
    """The model's own filter and smoother, on this record. ``space`` is what they run, if not its own."""
    plan, space = model._blueprint, model._space if space is None else space
    filter = filter_of(model, space)
    estep = EStep(record, filter, build("smoother", plan.smoother, filter=filter, model=space))
    if isinstance(model._space, RandomWalkModel):
        estep.overlap *= 4  # Parameters are forgotten more slowly than states.
    return estep


def settle_walks(model: Surrogate, reconstruct: Callable[[Record], Posterior], training: Record) -> None:
    """Once learning is over, keep with the model where its walking parameters have been."""
    if isinstance(model._space, RandomWalkModel):
        model._space.calibrate_walks(lambda: reconstruct(training).mean)


def analysis_of(
    model: Surrogate, observations: Observations, posterior: Posterior, rows: slice = slice(None)
) -> xr.Dataset:
    """The mean and spread of the state at each time, in the user's units, names and coordinates.

    Parameters that vary in time have theirs too, as ``NAME_mean`` and ``NAME_spread``.
    """
    plan, size = model._blueprint, model._blueprint.state_layout.size
    centre, variance = (part[rows].double().cpu() for part in (posterior.mean, posterior.variance))
    moments = plan.state_scaling.restore_moments(centre[:, :size], variance[:, :size])
    mean, spread = (plan.state_layout.label(part, time=observations.times[rows]) for part in moments)
    analysis = xr.Dataset({"mean": mean, "spread": spread})
    varying = {name: (m[rows], s[rows]) for name, (m, s) in getattr(posterior, "parameters", {}).items()}
    if isinstance(model._space, RandomWalkModel):
        varying |= model._space.parameter_moments(centre, variance)
    for name, pair in varying.items():
        dims = ["time", *(f"{name}_{axis}" for axis in range(pair[0].ndim - 1))]
        analysis[f"{name}_mean"], analysis[f"{name}_spread"] = ((dims, part.cpu().numpy()) for part in pair)
    if (series := np.cumsum(observations.gaps == 0) - 1)[-1] > 0:
        named = len(observations.series_names) == series[-1] + 1
        analysis.coords["series"] = (
            "time",
            (np.array(observations.series_names)[series] if named else series)[rows],
        )
    return analysis


def _operator(plan: Blueprint, code: Code) -> nn.Module:
    state, observed = plan.state_scaling, plan.observed_scaling
    if plan.operator is None:
        return Leading(plan.observed_layout.size, plan.state_layout.size)
    if isinstance(plan.operator, str):
        return Function(resolve(plan.operator, code), state, observed)
    matrix = plan.operator
    picks = ((matrix != 0).sum(1) == 1).all() and (matrix.sum(1) == 1).all()
    if (state.has_log or observed.has_log) and not (
        picks and (state.log[matrix.argmax(1)] == observed.log).all()
    ):
        return Function(lambda x: x @ matrix.to(x).T, state, observed)
    offset = (matrix @ state.offset - observed.offset) / observed.scale
    return Matrix(matrix * state.scale / observed.scale[:, None], offset)
