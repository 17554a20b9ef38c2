"""A state-space model together with the user's units and names: what all of the package works with."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

from surrogate.assimilation.estep import End, EStep, Posterior
from surrogate.assimilation.filters.base import Filter
from surrogate.data.inputs import with_inputs
from surrogate.data.layout import Layout
from surrogate.data.observations import Observations
from surrogate.data.time.calendars import is_dated
from surrogate.data.time.zones import with_local_time
from surrogate.data.transforms import require_loggable
from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.systems.base import System
from surrogate.errors import InputError
from surrogate.model.blueprint import Blueprint
from surrogate.model.readings import law_of
from surrogate.registry import build
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.covariances.structures import padded, structured
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Function, Leading, Matrix
from surrogate.statespace.random_walk import RandomWalkModel
from surrogate.statespace.record import Record
from surrogate.usercode import Code, resolve

LARGE_STATE = 150
"""Past this many variables, warm-ups are shorter and nothing of size state × state is formed."""


@dataclass(eq=False)
class FittedModel:
    """A model, from its first guess on. Users get it inside a ``Surrogate``, whose members are promised.

    Args:
        space: The model in standardized units.
        system: The one that ``model`` names.
        weight_covariance: (weight, weight), where the method knows it.
        own_record: Whether series start where the training ones did, so that a learned first state holds.
        full: The model with what the search has added, whose state begins with this one's.
        end: Of the record that it was fitted to, the held-out rows included.
    """

    blueprint: Blueprint
    space: StateSpaceModel
    system: System | None = None
    weight_covariance: Tensor | None = None
    own_record: bool = True
    full: "FittedModel | None" = None
    end: End | None = None

    @classmethod
    def build(cls, plan: Blueprint, code: Code = (), seed: int = 0) -> "FittedModel":
        """With first weights drawn from ``seed``, and unit covariances."""
        system = build("model", plan.system, code=code) if plan.system else None
        grid, state, observed = plan.state_layout.grid, plan.state_scaling.scale, plan.observed_scaling.scale
        generator = torch.Generator(device="cpu").manual_seed(seed)
        dynamics: Dynamics = build(
            "dynamics", plan.dynamics, frame=plan.frame, system=system, generator=generator, code=code
        )
        own_errors = torch.ones_like(observed)
        if plan.stated_variances is not None and plan.adjustment is None:
            own_errors *= plan.stated_variances == 0
        noisy = slice(*plan.noisy or (0, len(state)))
        model_error = structured(plan.model_error, torch.ones_like(state[noisy]), state[noisy], grid)
        space = StateSpaceModel(
            dynamics,
            _operator(plan, code),
            padded(model_error, noisy.start, len(state)),
            structured(plan.obs_error, own_errors, observed, plan.observed_layout.grid, plan.stated_part),
            torch.zeros_like(state),
            structured("full" if plan.initial == "full" else "diagonal", torch.ones_like(state), state, grid),
            grid,
            plan.noise_seasons,
        )
        space.initial_mean.requires_grad_(plan.initial is not None)
        space.initial_error.requires_grad_(plan.initial in ("diagonal", "full"))
        return cls(
            plan, RandomWalkModel(space, dynamics.walk, dynamics.spread) if dynamics.walk else space, system
        )

    @classmethod
    def restore(
        cls, plan: Blueprint, weights: dict[str, Tensor], covariance: Tensor | None, code: Code = ()
    ) -> "FittedModel":
        """With this ``state_dict``, in float64 on the CPU, and no parameter asking for a gradient."""
        model = cls.build(plan, code)
        model.space.requires_grad_(False).load_state_dict(weights)
        model.weight_covariance = covariance
        return model

    @property
    def state_layout(self) -> Layout:
        return self.blueprint.state_layout

    @property
    def observed_layout(self) -> Layout:
        return self.blueprint.observed_layout

    @property
    def state_scaling(self) -> Scaling:
        return self.blueprint.state_scaling

    @property
    def observed_scaling(self) -> Scaling:
        return self.blueprint.observed_scaling

    @property
    def interval(self) -> float:
        return self.blueprint.interval

    @property
    def time_unit(self) -> str:
        return self.blueprint.time_unit

    @property
    def is_large(self) -> bool:
        return self.space.size > LARGE_STATE

    @property
    def like(self) -> Tensor:
        """Has the model's dtype and device."""
        return self.space.initial_mean.detach()

    @property
    def dynamics(self) -> Dynamics:
        """Of the variables alone."""
        return self.space.variable_dynamics

    @property
    def Q(self) -> Tensor:
        """(state, state) over one interval, in the user's units."""
        return self.state_scaling.restore_covariance(self.space.variable_error.dense().detach())

    @property
    def R(self) -> Tensor:
        """(observed, observed), likewise."""
        matrix = self.space.obs_error.dense().detach()
        if (weights := self.blueprint.dependence) is not None:
            sources = weights.to(matrix) + (~weights.any(1)).diag().to(matrix)
            matrix = (sources @ matrix @ sources.T).diagonal_scatter(matrix.diagonal())
        return self.observed_scaling.restore_covariance(matrix)

    def unmet_need(self, observations: Observations) -> str | None:
        """What its additions need and these observations lack, if anything."""
        additions = set(self.blueprint.additions)
        if additions & {"delays", "states"} and not np.isin(observations.gaps, (0, 1)).all():
            return "even steps"
        if (background := self.blueprint.background) and not (
            observations.timed and is_dated(observations.times) == background.dated
        ):
            return "dates" if background.dated else "times as numbers"
        return "dates" if additions & {"seasons", "trend"} and not is_dated(observations.times) else None

    def best_for(self, observations: Observations) -> tuple["FittedModel", list[str]]:
        """The full model; or else this one, with a note if the other cannot take these observations."""
        if self.full is None:
            return self, []
        if need := self.full.unmet_need(observations):
            return self, [
                f"model.full needs {need}, which these data lack, so the model without additions was used."
            ]
        return replace(self.full, own_record=self.own_record), []

    def seen_as(self, other: "FittedModel") -> "FittedModel":
        """For filters and forecasts that answer in the variables of ``other``, with which its state begins."""
        if other is self:
            return self
        own = {"state_layout": other.state_layout, "state_scaling": other.state_scaling}
        return replace(self, blueprint=replace(self.blueprint, **own))  # type: ignore[arg-type]

    def with_own_inputs(self, observations: Observations) -> Observations:
        """With those that its additions derive from the times and from the user's inputs."""
        plan = self.blueprint
        return (
            with_inputs(observations, plan.input_names)
            if plan.additions and not plan.background
            else observations
        )

    def noise_levels(self) -> dict[str, float]:
        """``sigma_q`` and ``sigma_r``: √(tr C / n) in the user's units (Bocquet et al. 2020, equation 30)."""

        def level(error: Covariance, scaling: Scaling) -> float:
            return float((error.variances().detach().cpu() * scaling.scale**2).mean().sqrt())

        return {
            "sigma_q": level(self.space.variable_error, self.state_scaling),
            "sigma_r": level(self.space.obs_error, self.observed_scaling),
        }

    def variables(self, states: Tensor) -> Tensor:
        """(..., state) without the random-walk parameters that may follow the variables."""
        return states[..., : self.state_layout.size]

    def step(self, x: Tensor, inputs: Any = None, next_inputs: Any = None) -> Tensor:
        """(..., state) one interval later, without noise, in the user's units."""
        moved = self.dynamics(self._standardized(x), self.ends(inputs, next_inputs))
        return self.state_scaling.in_range(self.state_scaling.restore(moved.to(x)))

    def flow_rate(self, x: Tensor, inputs: Any = None) -> Tensor:
        """dx/dt at (..., state), in the user's units."""
        rate = self.dynamics.rate(self._standardized(x), self.ends(inputs, None))
        return rate.to(x) * self.state_scaling.slope(x) / self.interval

    def ends(self, inputs: Any, next_inputs: Any) -> Tensor | None:
        """(..., 2 * input) as dynamics take them, from the user's (..., input) at the ends of an interval."""
        names = self.blueprint.input_names
        if inputs is None and not names:
            return None
        given = [] if inputs is None else [inputs, inputs if next_inputs is None else next_inputs]
        ends = [as_tensor(end, Layout(tuple(names))).double() for end in given]
        if not ends or any(end.shape[-1:] != (len(names),) for end in ends):
            raise InputError(f"This model takes {len(names)} inputs{': ' * bool(names)}{', '.join(names)}.")
        return torch.cat([self.blueprint.input_scaling.standardize(end) for end in ends], -1).to(self.like)

    def record(self, observations: Observations) -> Record:
        """Observations with the model's layout, as its filters take them."""
        require_loggable(observations, self.observed_scaling)
        observations = self.with_own_inputs(observations)
        inputs = self.standardized_inputs(observations.inputs, observations.times)
        details = law_of(self.blueprint, observations), observations.standard_errors, observations.censoring
        return Record(
            observations.values,
            observations.gaps,
            inputs,
            self.observed_scaling,
            *details,
            self.blueprint.dependence,
        )

    def standardized_inputs(self, given: Any, times: Any) -> Tensor | None:
        """(time, input): those that are ``given`` in the user's units, then any of a field's season and trend."""
        parts = [] if given is None else [given]
        if background := self.blueprint.background:
            parts.append(background.features(times, self.time_unit))
        return self.blueprint.input_scaling.standardize(torch.from_numpy(np.hstack(parts))) if parts else None

    @cached_property
    def filter(self) -> Filter:
        """The model's own. A copy made by ``dataclasses.replace`` gets a new one."""
        return self._new_filter(self.space)

    def estep(self, record: Record, space: StateSpaceModel | None = None) -> EStep:
        """A new filter and smoother of its own kind, on this record. They run ``space``, or else its own."""
        space = self.space if space is None else space
        filter = self._new_filter(space)
        kind = EStep
        if self.blueprint.compiled:
            from surrogate.assimilation.compiled.estep import (
                CompiledEStep as kind,  # Numba takes a while to import.
            )
        estep = kind(record, filter, build("smoother", self.blueprint.smoother, filter=filter, model=space))
        estep.overlap *= self.space.memory
        return estep

    def moments(self, posterior: Posterior, rows: slice) -> dict[str, tuple[Tensor, Tensor]]:
        """The (row, ...) mean and spread in the user's units: of the variables under "", then of each parameter."""
        mean, variance = (part[rows].double().cpu() for part in (posterior.mean, posterior.variance))
        return {
            "": self.state_scaling.restore_moments(self.variables(mean), self.variables(variance)),
            **{name: (m[rows], s[rows]) for name, (m, s) in getattr(posterior, "parameters", {}).items()},
            **self.space.parameter_moments(mean, variance),
        }

    def analysis(
        self, observations: Observations, posterior: Posterior, rows: slice = slice(None)
    ) -> xr.Dataset:
        """The mean and spread of the state at each time, in the user's units, names and coordinates.

        Parameters that vary in time have theirs too, as ``NAME_mean`` and ``NAME_spread``.
        """
        moments = self.moments(posterior, rows)
        mean, spread = (
            self.state_layout.label(part, time=observations.times[rows]) for part in moments.pop("")
        )
        analysis = xr.Dataset({"mean": mean, "spread": spread})
        for name, pair in moments.items():
            dims = ["time", *(f"{name}_{axis}" for axis in range(pair[0].ndim - 1))]
            analysis[f"{name}_mean"], analysis[f"{name}_spread"] = (
                (dims, part.cpu().numpy()) for part in pair
            )
        if (series := np.cumsum(observations.gaps == 0) - 1)[-1] > 0:
            named = len(observations.series_names) == series[-1] + 1
            labels = np.array(observations.series_names)[series] if named else series
            analysis.coords["series"] = "time", labels[rows]
        return with_local_time(analysis, observations.layout.timezone)

    def _standardized(self, x: Tensor) -> Tensor:
        return self.state_scaling.wrap(self.state_scaling.standardize(x)).to(self.like)

    def _new_filter(self, space: StateSpaceModel) -> Filter:
        return build("filter", self.blueprint.filter, size=space.size, grid=self.state_layout.grid)


def as_tensor(values: Any, layout: Layout) -> Tensor:
    """By way of NumPy, since torch would round a list of floats to single precision."""
    values = layout.unlabel(values)
    if isinstance(values, list | tuple) and not any(isinstance(item, Tensor) for item in values):
        values = np.array(values)
    if isinstance(values, np.ndarray):  # Torch takes no reversed, read-only or byte-swapped array.
        values = values.astype(values.dtype.newbyteorder("="), order="C")
    return torch.as_tensor(values)


def _operator(plan: Blueprint, code: Code) -> nn.Module:
    state, observed = plan.state_scaling, plan.observed_scaling
    if plan.operator is None:
        return Leading(plan.observed_layout.size, plan.state_layout.size)
    if isinstance(plan.operator, str):
        return Function(resolve(plan.operator, code), state, observed)
    matrix = plan.operator
    picks = ((matrix != 0).sum(1) == 1).all() and (matrix.sum(1) == 1).all()
    if (state.has_log or observed.has_log or observed.period is not None) and not (
        picks and (state.log[matrix.argmax(1)] == observed.log).all()
    ):
        return Function(lambda x: x @ matrix.to(x).T, state, observed)
    offset = observed.wrap((matrix @ state.offset - observed.offset) / observed.scale)
    return Matrix(matrix * state.scale / observed.scale[:, None], offset)
