"""Parameters as part of the state (Bocquet & Sakov 2013, section 2.2; Pulido et al. 2018, section 4.2)."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from surrogate.dynamics.base import Dynamics, Penalty
from surrogate.dynamics.integrators import Duration
from surrogate.dynamics.parameters import Estimate, shaped, slots_of, substituted
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError
from surrogate.statespace.covariances.base import Diagonal
from surrogate.statespace.covariances.blocks import Blocks
from surrogate.statespace.linalg import normal
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading, Matrix

Spread = float | Mapping[str, float | list[float]]
"""Standard deviations. A number: of every weight, so relative to each parameter's first guess. By name: in
the parameter's unit, or of its logarithm where it is positive."""

DEFAULT_SPREAD = 0.1


class Carrying(Dynamics):
    """[x, w] → [F(x; w), w], where each member has its own w. Weights that are not carried stay weights."""

    def __init__(self, inner: Dynamics, carried: list[nn.Parameter], size: int) -> None:
        super().__init__()
        self.inner, self.size, self.differentiable = inner, size, inner.differentiable
        self.shapes, self._slots = [weight.shape for weight in carried], slots_of(inner, carried)
        self.batching = "loop"

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        return torch.cat([self._each(self.inner, x, inputs, gap), x[..., self.size :]], -1)

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        return nn.functional.pad(self._each(self.inner.rate, x, inputs), (0, x.shape[-1] - self.size))

    def penalties(self) -> list[Penalty]:
        return [penalty for penalty in self.inner.penalties() if penalty.weight.requires_grad]

    def parameter_values(self) -> dict[str, Tensor]:
        return self.inner.parameter_values()

    @torch.no_grad()
    def choose_batching(self, members: Tensor, inputs: Tensor | None) -> None:
        """Take the fastest way that gives what a loop over these members gives.

        Code that indexes a parameter runs without complaint on a batch of them, and is then wrong.
        """
        self.batching = "loop"
        gap = torch.ones_like(members[:, :1, :1])
        expected = self(members, inputs, gap)
        tolerance = torch.finfo(members.dtype).eps ** 0.5
        for self.batching in ("broadcast", "vmap"):
            try:
                if torch.allclose(self(members, inputs, gap), expected, tolerance, tolerance, equal_nan=True):
                    return
            except Exception:  # The user's code may object in any way.
                continue
        self.batching = "loop"

    def _each(self, function: Callable[..., Tensor], x: Tensor, *others: Duration | None) -> Tensor:
        def run(rows: Any, *arguments: Duration | None) -> Tensor:
            state, *weights = rows.split([self.size, *(shape.numel() for shape in self.shapes)], -1)
            if self.batching != "broadcast":
                weights = [weight.reshape(shape) for weight, shape in zip(weights, self.shapes, strict=True)]
            with substituted(self._slots, weights):
                return function(state, *arguments)

        if self.batching == "broadcast":
            return run(x, *others)
        flat = [
            part.expand(*x.shape[:-1], -1).reshape(-1, 1, part.shape[-1])
            if isinstance(part, Tensor)
            else part
            for part in (x, *others)
        ]
        if self.batching == "vmap":
            moved = torch.vmap(run, tuple(0 if isinstance(part, Tensor) else None for part in flat))(*flat)
        else:
            rows = range(x.shape[:-1].numel())
            moved = torch.stack([run(*(p[i] if isinstance(p, Tensor) else p for p in flat)) for i in rows])
        return moved.reshape(*x.shape[:-1], self.size)


class Augmented(StateSpaceModel):
    """The model whose state is [x, w]: x is the first ``state_size`` entries, and w the flattened weights.

    w[0] ~ N(the weights as they stand, spread²),    w[k] = w[k-1] + N(0, gap · walk²)

    ``names`` are the physical parameters to carry; by default all weights are, a network's too. The walk is
    fixed, unless ``model_error.second.requires_grad_()``. Q of x and R are shared with ``model``, which is
    otherwise left alone. A parameter that does not walk is never forgotten: filter a record in one segment.
    """

    dynamics: Carrying
    model_error: Blocks

    def __init__(
        self,
        model: StateSpaceModel,
        spread: Spread = DEFAULT_SPREAD,
        walk: Spread = 0.0,
        names: Sequence[str] | None = None,
        key: str = "method",
    ) -> None:
        inner, mean, seasons = copy.deepcopy(model.dynamics), model.initial_mean.detach(), model.noise_seasons
        carried, scalings = _describe(inner, names)
        weights = torch.cat([weight.detach().flatten() for weight in carried.values()])
        for weight in carried.values():
            weight.requires_grad_(False)
        spreads = _standardized(f"{key}.spread", spread, DEFAULT_SPREAD, carried, scalings).to(mean)
        walks = _standardized(f"{key}.walk", walk, 0.0, carried, scalings).to(mean)
        if not spreads.all():
            raise InputError(
                f"{key}.spread is zero, which leaves a parameter no room to move. Make it positive."
            )
        super().__init__(
            Carrying(inner, list(carried.values()), model.size),
            _widened(model.observe, model.size, len(weights)),
            Blocks(model.model_error, Diagonal(walks**2).requires_grad_(False)),
            model.obs_error,
            torch.cat([mean, weights]),
            Blocks(copy.deepcopy(model.initial_error), Diagonal(spreads**2)),
            model.grid,
            None if seasons is None else nn.functional.pad(seasons, (0, len(weights))),
        )
        self.state_size, self.carried, self.scalings = model.size, carried, scalings
        noise = normal((2, 3, self.size), mean, torch.Generator().manual_seed(0))
        members = self.initial_mean.detach() + 0.05 * noise
        inputs = max(getattr(getattr(part, "frame", None), "inputs", 0) for part in inner.modules())
        forcing = getattr(inner, "input_forcing", None)
        width = 2 * inputs if forcing is None else forcing.shape[-1]
        self.dynamics.choose_batching(members, mean.new_zeros(2, 1, width) if width else None)

    def parameters_of(self, states: Tensor) -> dict[str, Tensor]:
        """The carried parameters of (..., size) states, each (..., *its shape) in the user's units."""
        parts = self._split(states).items()
        return {name: self._shaped(name, self.scalings[name].restore(part)) for name, part in parts}

    def parameter_moments(self, mean: Tensor, variance: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        """Likewise their means and standard deviations, from a posterior's (..., size) moments."""
        means, variances, moments = self._split(mean), self._split(variance), {}
        for name, scaling in self.scalings.items():
            centre, spread = scaling.restore_moments(means[name], variances[name])
            moments[name] = self._shaped(name, centre), self._shaped(name, spread)
        return moments

    def walks(self) -> dict[str, Tensor]:
        """The standard deviation of each parameter's change in one reference step, as ``walk`` takes it."""
        stds = self._split(self.model_error.variances().sqrt()).items()
        return {name: self._shaped(name, std * self.scalings[name].scale.to(std)) for name, std in stds}

    @torch.no_grad()
    def assign(self, dynamics: Dynamics, state: Tensor) -> None:
        """Give the weights in one (size,) state to the original model's dynamics, or to their copy here."""
        paths = {id(weight): path for path, weight in self.dynamics.inner.named_parameters()}
        for name, part in self._split(state).items():
            dynamics.get_parameter(paths[id(self.carried[name])]).copy_(self._shaped(name, part))

    def _split(self, states: Tensor) -> dict[str, Tensor]:
        parts = states[..., self.state_size :].split([weight.numel() for weight in self.carried.values()], -1)
        return dict(zip(self.carried, parts, strict=True))

    def _shaped(self, name: str, flat: Tensor) -> Tensor:
        return flat.reshape((*flat.shape[:-1], *self.carried[name].shape))


def _describe(
    dynamics: Dynamics, names: Sequence[str] | None
) -> tuple[dict[str, nn.Parameter], dict[str, Scaling]]:
    """The weights to carry and their units, by the user's names where they are physical parameters."""
    estimates = {id(part.weight): part for part in dynamics.modules() if isinstance(part, Estimate)}
    carried, scalings = {}, {}
    for path, weight in dynamics.weights().items():
        estimate = estimates.get(id(weight))
        name = estimate.name if estimate else path
        if names is None or name in names:
            carried[name] = weight
            scalings[name] = estimate.scaling() if estimate else Scaling.identity(weight.numel())
    if not carried or set(names or ()) - set(carried):
        raise InputError(
            "The state can only carry parameters that are learned. Name them with dynamics.learn=[...]."
        )
    return carried, scalings


def _standardized(
    key: str, given: Spread, default: float, weights: dict[str, nn.Parameter], scalings: dict[str, Scaling]
) -> Tensor:
    named, rest = (shaped(key, given, weights), default) if isinstance(given, Mapping) else ({}, given)
    parts = [
        named[name].flatten().to(s.scale) / s.scale if name in named else torch.full_like(s.scale, rest)
        for name, s in scalings.items()
    ]
    return torch.cat(parts)


def _widened(observe: nn.Module, size: int, extra: int) -> nn.Module:
    """The same operator, blind to the weights; a linear one stays of its kind, which filters make use of."""
    if isinstance(observe, Leading):
        return Leading(observe.observed, size + extra)
    if isinstance(observe, Matrix):
        return Matrix(nn.functional.pad(observe.matrix, (0, extra)), observe.offset)
    return nn.Sequential(Leading(size, size + extra), observe)
