"""Everything needed to build a model again, short of its weights. This is what ``model.pt`` stores."""

import math
from dataclasses import asdict, dataclass, fields
from typing import Any

from torch import Tensor

from surrogate.data.layout import Layout
from surrogate.data.time.background import Background
from surrogate.dynamics.base import Frame
from surrogate.dynamics.scaling import Scaling
from surrogate.model.settings import Adjustment, Initial
from surrogate.statespace.covariances.structures import Structure

Section = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What the bands allow for, besides the errors that Q and R describe."""

    learned: list[str]
    """The parameters of the dynamics, of Q and of R that were estimated."""
    of_weights: bool = False
    """Whether the weights' covariance counts."""
    values: float = math.inf
    freedom: float = math.inf
    """Q and R are too small by a common factor, which is distributed as ``values`` / χ²(``freedom``)."""
    other_errors: Tensor | None = None
    """Where R is undetermined, the change of the learned parameters that leads to its posterior mean."""

    @property
    def variance_factor(self) -> float:
        """The mean of that factor."""
        return self.values / (self.freedom - 2) if math.isfinite(self.freedom) else 1.0


@dataclass(frozen=True, eq=False)
class Blueprint:
    """Parts by name, with every option spelt out, and the layouts and units of the state and the data."""

    system: Section | None
    dynamics: Section
    filter: Section
    smoother: Section
    state_layout: Layout
    observed_layout: Layout
    state_scaling: Scaling
    observed_scaling: Scaling
    input_scaling: Scaling
    input_names: list[str]
    interval: float
    """The reference step, in ``time_unit``."""
    time_unit: str
    operator: Tensor | str | None
    """A matrix in the user's units; ``file.py:function``; or None for the leading variables."""
    model_error: Structure
    obs_error: Structure
    outliers: list[float] | None
    """For each observed field, how far from its neighbours a value is wild."""
    initial: Initial | None = None
    """What is learned of the first state: its mean alone, or also a covariance of this structure."""

    error_columns: dict[str, str] | None = None
    """For each observed field whose readings have their own standard errors, the column of those."""
    stated_variances: Tensor | None = None
    """(observed,) their mean square over the training rows, standardized; zero for other fields."""
    adjustment: Adjustment | None = None
    """What R adds to those errors."""
    spikes: float = 0.0
    """The share of readings that may be wild."""
    dependence: Tensor | None = None
    """(observed, observed): in its row, the standardized weights by which a column follows from others.

    Its readings repeat their errors, so filters take one only where a part is missing.
    """

    additions: tuple[str, ...] = ()
    """What the search has added: such as delays, derivatives, states, seasons, trend, or a fit for simulation.

    Further inputs are derived, not read.
    """
    noisy: tuple[int, int] | None = None
    """The range of the state's entries that have model error, at its start or its end. None is all."""
    noise_seasons: Tensor | None = None
    """As ``StateSpaceModel`` has them."""

    compiled: bool = False
    """Whether its filter and smoother run in compiled kernels."""
    uncertainty: Uncertainty | None = None
    """None takes the parameters as exact."""
    background: Background | None = None
    """The functions of the time that its dynamics get as their last inputs."""
    error_persistence: float = 0.0
    """The correlation of the model error from one step of a forecast to the next."""
    advantage: float = 1.0
    """Of a full model: the RMSE of the plain one's forecasts over its own."""

    @property
    def frame(self) -> Frame:
        """What its dynamics act on."""
        names = *self.state_layout.fields, *self.input_names
        return Frame(self.state_scaling, self.state_layout.grid, self.interval, self.input_scaling, names)

    @property
    def stated_part(self) -> Tensor | None:
        """Of R."""
        return None if self.adjustment == "scale" else self.stated_variances

    def to_plain(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, Scaling):
                return value.parts
            if isinstance(value, Uncertainty | Background):
                return asdict(value)
            return value.to_plain() if isinstance(value, Layout) else value

        return {field.name: plain(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Blueprint":
        def rebuilt(name: str, value: Any) -> Any:
            if name == "background" and value:
                return Background(**value)
            if name.endswith("_scaling"):
                return Scaling(**value)
            if name == "uncertainty" and value:
                return Uncertainty(**value)
            return Layout.from_plain(value) if name.endswith("_layout") else value

        return cls(**{name: rebuilt(name, value) for name, value in plain.items()})
