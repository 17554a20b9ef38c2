"""What is to be solved: the data, resolved settings, and a first guess of the model."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from surrogate.data.observations import Observations
from surrogate.data.scaling import input_scaling
from surrogate.model.blueprint import Blueprint
from surrogate.model.covariances import guess_errors
from surrogate.model.data import Data, as_twin, prepare
from surrogate.model.defaults import first_dynamics, resolve
from surrogate.model.fitted import FittedModel
from surrogate.model.readings import require_matching
from surrogate.model.settings import Settings
from surrogate.statespace.record import Record
from surrogate.usercode import Code


@dataclass(frozen=True, eq=False)
class Problem:
    """One model of one set of observations. A learner changes ``model`` in place."""

    requested: Settings
    """As they were given."""
    settings: Settings
    """With every open choice filled in."""
    data: Data
    model: FittedModel
    record: Record
    """All rows. Learners get only ``training``."""

    @property
    def training(self) -> Record:
        return self.record.head(self.data.training_rows)

    def varied(self, **sections: Any) -> "Problem":
        """Another model of the same data, such as ``varied(dynamics=Part(name="linear"))``. Nothing is read."""
        return formulate(replace(self.requested, **sections), self.data)

    def state_rmse(self, mean: Tensor) -> float | None:
        """The RMSE at each time of a (time, state) standardized estimate, averaged. None without a truth."""
        truth, scaling = self.data.truth, self.model.state_scaling
        if truth is None or mean.shape[-1] < truth.shape[-1]:
            return None
        states = scaling.restore(self.model.variables(mean).double().cpu())[:, : truth.shape[-1]]
        return float((states - truth[: len(states)]).square().mean(-1).sqrt().mean())


def pose(
    settings: Settings, source: Any = None, code: Code = (), stored: Observations | None = None
) -> Problem:
    """``formulate`` on what ``prepare`` gives for these arguments."""
    return formulate(settings, prepare(settings, source, code, stored))


def formulate(requested: Settings, data: Data) -> Problem:
    """Resolve the settings, and build the first guess in float64 on the CPU. Neither argument is changed."""
    settings, state = resolve(as_twin(requested, data.system) if data.is_twin else requested, data)
    observations = data.observations
    assert settings.model_error.structure and settings.obs_error.structure
    blueprint = Blueprint(
        system=dict(settings.model) if settings.model else None,
        dynamics=first_dynamics(settings),
        filter=dict(settings.filter),
        smoother=dict(settings.smoother),
        state_layout=state.layout,
        observed_layout=observations.layout,
        state_scaling=state.scaling,
        observed_scaling=data.climate.scaling,
        input_scaling=input_scaling(observations, data.training_rows),
        input_names=list(observations.input_names),
        interval=float(observations.step),
        time_unit=observations.time_unit,
        operator=state.operator,
        model_error=settings.model_error.structure,
        obs_error=settings.obs_error.structure,
        outliers=data.outlier_limits,
        initial=settings.state.initial,
        error_columns=data.error_columns,
        stated_variances=data.stated_variances,
        adjustment=settings.obs_error.adjust,
        spikes=settings.obs_error.spike_share,
    )
    if data.error_columns or blueprint.spikes:
        require_matching(blueprint)
    model = FittedModel.build(blueprint, data.code, settings.seed + 2**30)
    guess_errors(model, settings, data.climate.roughness)
    return Problem(requested, settings, data, model, model.record(observations))
