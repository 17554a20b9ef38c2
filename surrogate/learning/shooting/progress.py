"""How far shooting has come: all that a checkpoint holds of it."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from surrogate.learning.learner import Progress
from surrogate.learning.shooting.minibatches import AdamState


@dataclass
class Solution:
    """The reconstruction so far, and what follows from it. Tensors are on the CPU."""

    states: Tensor | None = None
    variances: Tensor | None = None
    """(observed,) of a miss."""
    forcing_power: Tensor | None = None
    weights: Tensor | None = None
    miss: float = math.inf
    """The mean cost of a reading that is held out."""
    length: int = 0
    jumps: Tensor | None = None
    """(field,) their mean square."""
    kept: Tensor | None = None
    """The mask of optional terms."""


@dataclass
class ShootingProgress(Progress):
    spectrum: Tensor | None = None
    noise: Tensor | None = None
    """With ``spectrum``, as ``Start`` has it."""
    unit: Tensor | None = None
    """(observed,) the variances in which all iterations' losses are given."""
    level: int = 0
    """Which of the lengths is in use."""
    lowest: float = math.inf
    """The least ``miss`` so far."""
    smoothed: float | None = None
    """The running mean of Adam's."""
    readmitted: bool = False
    """Whether the terms that were pruned have had their second chance."""
    stale: int = 0
    """The iterations in a row that have gained nothing."""
    latest: Solution = field(default_factory=Solution)
    best: Solution = field(default_factory=Solution)
    adam: AdamState = field(default_factory=AdamState)
    opening: tuple[Tensor, Tensor] | None = None
    """The first state and the standard deviation of its error, for a filter to start from."""
    shot: bool = False
    """Whether shooting is over."""
    em: dict[str, Any] | None = None
    """The state of EM, once that has begun."""
