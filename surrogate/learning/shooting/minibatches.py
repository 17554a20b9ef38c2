"""Shooting on minibatches of windows, for large networks: Adam for the weights, and scaled steps for the states."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice, repeat
from typing import Any

import torch
from torch import Tensor, nn

from surrogate.assimilation.distributed import my_share, total
from surrogate.learning.shooting.adam import adam_step
from surrogate.learning.shooting.objective import JUMP, Objective

LEARNING_RATE = 0.02
"""For weights of about unit size."""
CLIP = 2.0
"""A gradient is cut to so many times the usual norm, since a run that blows up has an enormous one."""
AVERAGED_SHARE = 0.15
"""The model is the running mean of about this share of Adam's steps so far, which has less of their noise."""
FIELD_STEP, LONGEST_STEP = 0.3, 0.3
"""A first state or a forcing moves by at most this share of Newton's step, and the state by that of its error."""
REGRESSION_STEPS, REGRESSION_VALUES = 500, 4000
NEAR = 5
"""The factor on those steps, and the divisor of the later ones, where the first states are good."""


@dataclass
class AdamState:
    """What the steps remember. The model holds the running mean of these ``weights``."""

    weights: list[Tensor] | None = None
    memories: list[dict[str, Any]] | None = None
    learning_rate: float = LEARNING_RATE
    usual_norm: float = math.inf
    steps: int = 0
    is_near: bool = False
    """Whether the first states are those of a good law. They are then worth a longer regression, and shorter steps."""


class Descent:
    """Steps on the weights other than a free forcing, whose units are those of a field."""

    def __init__(self, objective: Objective, state: AdamState) -> None:
        self.objective, self.state, self.forcing = objective, state, objective.dynamics.free_forcing()
        self.weights = [weight for weight in objective.weights.parameters if weight is not self.forcing]
        self.means = [weight.detach().clone() for weight in self.weights]

    def regress(self, stop: int, generator: torch.Generator) -> None:
        """Fit the flow rate to the changes of the states before the row ``stop``."""
        objective, rows = self.objective, self.objective.transitions.rows
        rows, factor = rows[rows < stop], NEAR if self.state.is_near else 1
        size = math.ceil(REGRESSION_VALUES / objective.states.shape[1])
        with self._stepping():
            for _ in range(factor * REGRESSION_STEPS):
                drawn = rows[torch.randint(len(rows), (max(size, 2),), generator=generator, device="cpu")]
                mine = drawn[list(my_share(range(len(drawn))))]
                if len(mine):
                    objective.of_changes(mine).backward()
                self._step(len(drawn) / len(rows))
        self.state.weights, self.state.memories, self.state.usual_norm, self.state.steps = (
            None,
            None,
            math.inf,
            0,
        )

        self.state.learning_rate /= factor

    def shoot(self, steps: int, batch: int, generator: torch.Generator) -> Tensor:
        """Improve the weights in place, and return the (window, state) first states that go with them."""
        objective, windows = self.objective, self.objective.windows
        firsts, std = objective.firsts(), objective.precision.state_variance.sqrt()
        arrivals = firsts.clone()  # Where the window before each has ended.
        # The cost curves so much more along the fastest error. A step that overshoots there teaches the law to damp.
        share = min(FIELD_STEP, 1.2 / (1 + (JUMP + 1 / 3) * objective.amplification()))
        passes = chain.from_iterable(windows.minibatches(batch, generator) for _ in repeat(None))
        with self._stepping():
            for drawn in islice(passes, steps):
                slopes, ends = firsts.new_zeros(2, len(drawn), firsts.shape[1])
                for members in windows.batches(drawn):
                    own, following = (
                        firsts[members].requires_grad_(),
                        (members + 1).clamp(max=len(windows) - 1),
                    )
                    cost, reached = objective.of_windows(members, own, firsts[following])
                    jumps = (own - arrivals[members])[windows.continued.roll(1)[members]]
                    (cost + objective.of_jumps(jumps)).backward()
                    places = torch.isin(drawn, members)
                    slopes[places], ends[places] = own.grad, reached.detach()
                step = share * objective.waves.filtered(total(slopes).nan_to_num(0, 0, 0), std)
                step = step / (step.square().mean(1, keepdim=True).sqrt() / LONGEST_STEP).clamp(min=1)
                firsts[drawn] -= objective.waves.filtered(step, std)
                arrivals[(drawn + 1) % len(windows)] = total(ends).nan_to_num()
                self._step(len(drawn) / len(windows))
        return firsts

    @contextmanager
    def _stepping(self) -> Iterator[None]:
        """Within it, the model has Adam's own weights."""
        state = self.state
        _copy(self.weights, state.weights or self.means)
        state.memories = [_moved(own, self.means[0]) for own in state.memories or [{} for _ in self.weights]]
        try:
            with torch.enable_grad():
                yield
        finally:
            state.weights = [weight.detach().clone() for weight in self.weights]
            _copy(self.weights, self.means)

    def _step(self, share: float) -> None:
        """On the gradients that the weights hold, which are those of this ``share`` of all windows."""
        objective, state, every = self.objective, self.state, self.objective.weights.parameters
        found = [torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in every]
        gradient = total(nn.utils.parameters_to_vector(found))
        if objective.prior.penalties:
            gradient += share * objective.prior.slope(objective.weights.get()).to(gradient)
        if math.isfinite(norm := float(gradient.norm())) and norm:
            kept = min(norm, CLIP * state.usual_norm)
            state.usual_norm = kept if state.usual_norm == math.inf else 0.9 * state.usual_norm + 0.1 * kept
            for weight, part in zip(
                every, (gradient * (kept / norm)).split([w.numel() for w in every]), strict=True
            ):
                weight.grad = part.view(weight.shape)
            for weight, memory in zip(self.weights, state.memories or (), strict=True):
                assert weight.grad is not None
                decay = objective.dynamics.weight_decay * weight.data * (weight.ndim > 1)
                weight.data -= state.learning_rate * (adam_step(weight.grad, memory) + decay)
            if self.forcing is not None:
                (share * objective.of_forcing()).backward()
                assert self.forcing.grad is not None
                self.forcing.data -= FIELD_STEP * objective.waves.filtered(
                    self.forcing.grad, objective.forcing_variance
                )
        objective.dynamics.zero_grad()
        state.steps += 1
        for mean, weight in zip(self.means, self.weights, strict=True):
            mean.lerp_(weight.detach(), 1 / (1 + AVERAGED_SHARE * state.steps))


def _moved(memory: Any, like: Tensor) -> Any:
    """To the device and precision of ``like``, since a checkpoint is read onto the CPU."""
    if isinstance(memory, dict):
        return {name: _moved(part, like) for name, part in memory.items()}
    if isinstance(memory, list):
        return [_moved(part, like) for part in memory]
    return memory.to(like) if isinstance(memory, Tensor) else memory


@torch.no_grad()
def _copy(targets: Iterable[Tensor], sources: Iterable[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)
