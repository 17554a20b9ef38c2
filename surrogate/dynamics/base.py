"""The interface of a family of dynamics: all that the rest of the package asks of one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor, nn

from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import Duration
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.systems.base import System
from surrogate.dynamics.terms import Expansion, Polynomial, QuadraticStencil
from surrogate.registry import defaults_of

Options = Mapping[str, Any]
"""The keys of a family's section, without its name."""


@dataclass(frozen=True, eq=False)
class Frame:
    """The state that dynamics act on: ``fields`` values at each site of a grid, or at one site."""

    scaling: Scaling
    grid: Grid | None = None
    step: float = 1.0
    """The reference step, in the user's unit of time."""
    input_scaling: Scaling = field(default_factory=lambda: Scaling.identity(0))
    names: tuple[str, ...] = ()
    """Of the fields, then of the inputs."""

    @property
    def size(self) -> int:
        return len(self.scaling.scale)

    @property
    def sites(self) -> int:
        return self.grid.sites if self.grid else 1

    @property
    def fields(self) -> int:
        return self.size // self.sites

    @property
    def inputs(self) -> int:
        return len(self.input_scaling.scale)

    @property
    def origin(self) -> Tensor:
        """(state,) what standardized states lack of being about one mean for each field."""
        levels = (self.scaling.offset / self.scaling.scale).view(self.fields, -1)
        return (levels - levels.mean(-1, keepdim=True)).flatten()

    def part(self, entries: Sequence[int], inputs: int) -> "Frame":
        """Of these entries of the state, which on a grid are all, and of the first so many inputs."""
        fields = self.names[: self.fields] if self.grid else tuple(self.names[i] for i in entries)
        return replace(
            self,
            scaling=self.scaling.each(lambda part: part[list(entries)]),
            input_scaling=self.input_scaling.each(lambda part: part[:inputs]),
            names=(*fields, *self.names[self.fields :][:inputs]),
        )

    def restore(self, values: Tensor) -> Tensor:
        """A standardized (..., state + input) in the user's units."""
        state, inputs = values.split([self.size, self.inputs], -1)
        return torch.cat([self.scaling.restore(state), self.input_scaling.restore(inputs)], -1)


@dataclass(frozen=True)
class DataTraits:
    """What a family may base its defaults on."""

    observed: int
    """The length of a row of observations."""
    hidden: int
    """The hidden variables (on a grid, fields) that ``state.hidden`` asks for."""
    direct: bool
    """Whether the state is observed with no ``state.operator``."""
    even_steps: bool
    step: float
    """The reference step, in the user's unit of time."""
    roughness: float
    """The largest mean squared change of a standardized variable between training rows: 2 for white noise."""
    twin: System | None = None
    """The system that made the data, in a twin experiment."""
    spacings: Mapping[str, float] | None = None
    """Of a grid's cells along each axis, by its name."""


@dataclass(frozen=True, eq=False)
class Penalty:
    """A Gaussian prior on the entries of ``weight`` that ``mask`` selects."""

    weight: Tensor
    precision: float | None = None
    """Given: the prior is centred on the first guess. None: on zero, with a strength that is learned."""
    mask: Tensor | None = None
    gate: bool = False
    """Whether these are the output weights of a nonlinear layer, which switch it off at zero."""


@dataclass(frozen=True, eq=False)
class SharedLaw:
    """A law that all sites share, as it is built on a grid of another shape."""

    weights: Mapping[str, Tensor]
    """Those that are left out stay as they are built."""
    options: Options = field(default_factory=dict)
    """The keys of the family's section that change."""
    origin: Tensor | float = 0.0
    """The standardized (state,) that becomes zero."""
    error_factor: Tensor | float = 1.0
    """(field,) the variance of its errors, over that of the model's."""
    levels: Mapping[str, Tensor] = field(default_factory=dict)
    """The (field,) values of weights that each site has for itself."""


class Dynamics(nn.Module, ABC):
    """The deterministic step F, in standardized units and with the reference step as the unit of time.

    The parameters that require a gradient are its *weights*: what a learner may change. A subclass is a
    *family*. It has to write ``forward`` and ``rate``; the other members have answers that suit a network.
    """

    uses_equations = False
    """Whether it runs the system that ``model`` names, whose variables are then the state."""
    delayed = False
    """Whether its hidden variables are past values of the observed ones: in their units, with no model error."""
    is_searched = False
    """Whether the search finds its law."""
    weight_decay = 0.06
    """Under Adam. Small weights make a smooth law, which holds better beyond the states that it has seen."""
    flow_substeps: int | None = None
    """Given where its step is so many of RK4 on ``rate``, so that another flow rate can be added to that."""
    needs_even_steps = False
    runs_on_any_grid = False
    """Whether its weights hold one law for all sites, so that they fit a grid of another shape."""
    products = 0
    """How many products ``polynomial`` would have, so that a caller can spare itself a large one."""
    walk: Mapping[str, Any] = MappingProxyType({})
    """The parameters that follow a random walk, with its standard deviation over one reference step."""
    spread: Any = None
    """Their uncertainty at the start."""
    differentiable = True
    forced: int | None = None
    """How many of the leading variables the weights act on; None for all."""

    @classmethod
    def resolve(cls, given: Options, data: DataTraits) -> dict[str, Any]:
        """All its options: those ``given``, and for the rest the defaults that suit these data."""
        return {**defaults_of(cls), **given}

    @classmethod
    def hidden_variables(cls, options: Options, data: DataTraits) -> int:
        """How many variables (on a grid, fields) its state holds after the observed ones."""
        return data.hidden

    @classmethod
    def needs_shooting(cls, options: Options) -> bool:
        """Whether its weights are beyond EM alone, which would learn the blur of its own first reconstructions."""
        return False

    @abstractmethod
    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        """Advance (..., state) by ``gap`` reference steps, a number or (..., 1).

        ``inputs`` is (..., 2 * input): the known inputs at the start of the interval, then at its end.
        """

    @abstractmethod
    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        """The flow rate φ at (..., state), per reference step."""

    def weights(self) -> dict[str, nn.Parameter]:
        return {name: weight for name, weight in self.named_parameters() if weight.requires_grad}

    def penalties(self) -> list[Penalty]:
        """The priors on the weights."""
        return []

    def free_forcing(self) -> nn.Parameter | None:
        """The (state,) weights that are added to the flow rate as they are, if it has such."""
        return None

    def optional_terms(self) -> tuple[nn.Parameter, Tensor] | None:
        """The coefficients of terms that can be left out, and a mask of those that are in."""
        return None

    def keep(self, kept: Tensor) -> None:
        """Make this that mask."""

    def add_substeps(self, count: int) -> bool:
        """Integrate the same flow rate in so many more steps than it was built with. False if it cannot."""
        return False

    def scale_to(self, states: Tensor, inputs: Tensor | None, restart: bool) -> None:
        """Give a network's weights units that suit these (row, state) states. To ``restart`` is to begin at rest."""

    def parameter_values(self) -> dict[str, Tensor]:
        """The estimated physical parameters in the user's units, as differentiable functions of the weights."""
        return {}

    def physical_parameters(self) -> dict[str, nn.Parameter]:
        """All of them by the user's names, learned or not. Those that are learned hold the first guess."""
        return {}

    def first_model_error(self, changes: Tensor) -> Tensor:
        """The (state,) variances of a first Q, from the mean squared changes between rows.

        Those hold both errors and the motion itself, so half of them is a large guess.
        """
        return changes / 2

    def shared_law(self) -> SharedLaw | None:
        """What runs in its place on a grid of another shape, if anything does."""
        return SharedLaw(self.state_dict()) if self.runs_on_any_grid else None

    def in_real_numbers(self) -> "Dynamics":
        """The same step over one interval, with no complex number."""
        return self

    def confine(self, states: Tensor) -> None:
        """Take note of the range of these (row, state) training states, if free runs are to keep to it."""

    def polynomial(self) -> Polynomial | None:
        """The part of the flow rate that needs no input, where it is one quadratic at all sites."""
        return None

    def quadratic_stencil(self) -> QuadraticStencil | None:
        """The whole step in a form that a kernel can run, if it has that form."""
        return None

    def terms(self, fields: tuple[str, ...], scaling: Scaling, interval: float) -> Expansion:
        """The flow rate as a formula in these fields, per unit of the user's time. Empty if it has none."""
        return Expansion()


def midpoint(inputs: Tensor, dim: int = -1) -> Tensor:
    """The inputs halfway through an interval, from those at its two ends."""
    start, end = inputs.chunk(2, dim)
    return (start + end) / 2
