"""Parameters as one flat float64 vector, and optimization over it."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import scipy  # Its submodules load on first use, so evaluation does not wait for the optimizers.
import torch
from torch import Tensor, nn

from surrogate.assimilation.distributed import total
from surrogate.errors import DivergenceError

MODERATE_CHANGE = 0.1
"""Of a standardized weight or a logarithm: the unit of a search that knows no better one."""


class Coordinates:
    """The parameters of some modules that require a gradient, in order, as a (parameter,) vector."""

    def __init__(self, *modules: nn.Module) -> None:
        self.parameters = [p for module in modules for p in module.parameters() if p.requires_grad]

    def __len__(self) -> int:
        return sum(p.numel() for p in self.parameters)

    def get(self) -> Tensor:
        return flatten(p.detach() for p in self.parameters)

    @torch.no_grad()
    def set(self, vector: Tensor) -> None:
        for p, part in zip(self.parameters, vector.split([p.numel() for p in self.parameters]), strict=True):
            p.copy_(part.view(p.shape))

    @contextmanager
    def restored(self) -> Iterator[Tensor]:
        """Gives the present values, and puts them back afterwards."""
        before = self.get()
        try:
            yield before
        finally:
            self.set(before)

    def gradient(self, value: Tensor, retain_graph: bool = False) -> Tensor:
        if not (self.parameters and value.requires_grad):
            return torch.zeros_like(self.get())
        return flatten(
            torch.autograd.grad(value, self.parameters, retain_graph=retain_graph, materialize_grads=True)
        )

    def summed(self, parts: Iterable[Tensor], shared: bool = True) -> tuple[float, Tensor]:
        """The sum of some scalars, ``shared`` among all processes, and its gradient. NaN if one of them diverges."""
        sums = torch.zeros(1 + len(self), dtype=torch.float64, device="cpu")
        try:
            for part in parts:
                sums += flatten([part.detach(), self.gradient(part)])
        except DivergenceError:
            sums[0] = torch.nan  # Not raised, since the other processes wait for this one's sum.
        sums = total(sums) if shared else sums
        return float(sums[0]), sums[1:]

    def select(self, parameter: Tensor, mask: Tensor | None = None) -> Tensor:
        """Which coordinates belong to this parameter, or to the masked entries of it."""
        own = torch.ones_like(parameter) if mask is None else mask
        return flatten(own if p is parameter else torch.zeros_like(p) for p in self.parameters).bool()


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """Small vectors of parameters live on the CPU in float64, wherever the model is."""
    empty = torch.zeros(0, dtype=torch.float64, device="cpu")
    return torch.cat([empty, *(tensor.flatten().to(empty) for tensor in tensors)])


def minimize(
    objective: Callable[[Tensor], tuple[float, Tensor]], start: Tensor, scale: Tensor | float, steps: int
) -> tuple[Tensor, float]:
    """L-BFGS on a function that returns its value and gradient, with coordinates in units of ``scale``.

    Returns the best (parameter,) point that at most ``steps`` iterations met, and its value.
    """
    best, lowest = start, np.inf

    def scaled(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, lowest
        point = start + torch.from_numpy(step) * scale
        value, gradient = objective(point)
        if not (np.isfinite(value) and gradient.isfinite().all()):
            # A finite wall, from which the line search can back off.
            return 1 + 10 * abs(min(lowest, 1e300)), np.zeros_like(step)
        if value < lowest:
            best, lowest = point, value
        return value, (gradient * scale).numpy()

    options = {"maxiter": steps, "maxfun": 2 * steps + 10, "maxcor": 30, "ftol": 1e-12, "gtol": 1e-9}
    scipy.optimize.minimize(scaled, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return best, lowest
