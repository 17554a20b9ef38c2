"""``dynamics=gaussian_process``: stationary random fields in space and time that drift."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from surrogate.dynamics.base import Dynamics, Frame, SharedLaw
from surrogate.dynamics.fields.derivatives import Derivatives, Hartley
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import Duration
from surrogate.dynamics.stencil import zeros
from surrogate.registry import register

POWER_KNOTS, TIME_KNOTS = 12, 4
"""Of the curves over the wavenumber: enough for a spectral peak, and for short waves to fade sooner."""
POINT = Grid((1,), (True,))
"""Where the variables of a table lie, each as a field of its own."""


@register("dynamics", "gaussian_process")
class GaussianProcess(Dynamics):
    """Each field is its own ``mean`` plus independent waves, whose covariance after a time τ is

        S(|k|) exp(s - √(s² + τ² / T(|k|)²)) exp(-i k·c τ).

    The logarithms of S and T are piecewise linear, c is the drift, and s runs from red noise at zero to smooth
    changes. The step is the mean of the next state given the present one alone.

    Args:
        law: Marks one that the search has fitted.
    """

    is_searched = True

    def __init__(self, frame: Frame, law: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        self.grid, self.fields = frame.grid or POINT, frame.fields
        self.fourier, axes = Derivatives(self.grid), len(self.grid.shape)
        self.log_variance, self.log_smoothness = zeros(self.fields), zeros(self.fields)
        self.log_power, self.log_time = zeros(self.fields, POWER_KNOTS), zeros(self.fields, TIME_KNOTS)
        self.log_stretch, self.drift = zeros(self.fields, axes - 1), zeros(self.fields, axes)
        self.mean = nn.Buffer(zeros(frame.size).data)
        self._real_step: Any = None

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        fourier, step = self.fourier, self._real_step
        if step is None:
            step = self.correlations(fourier.wavenumbers().to(x), torch.as_tensor(gap).to(x).reshape(-1))
            step = step.view(*torch.as_tensor(gap).shape[:-1], *step.shape[1:])
        moved = fourier.values(step * fourier.waves(fourier.boxed(x - self.mean)))
        return self.mean + fourier.at_sites(moved).flatten(-2)

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        """The mean over one step."""
        return self(x) - x

    def shared_law(self) -> SharedLaw:
        return SharedLaw(self.state_dict(), levels={"mean": self.mean.view(self.fields, -1).mean(1)})

    def in_real_numbers(self) -> Dynamics:
        real = copy.deepcopy(self).requires_grad_(False)
        real.fourier = Hartley(self.grid)
        step = real.correlations(real.fourier.wavenumbers(), self.mean.new_ones(1))[0]
        real._real_step = real.fourier.multiplier(step)
        return real

    def spectrum(self, wavenumbers: Tensor) -> Tensor:
        """(field, *wave) S at (axis, *wave) wavenumbers that cover the grid's. Its mean is the variance."""
        power = self._curve(self.log_power, wavenumbers).flatten(1).softmax(-1)
        return (power * power.shape[1] * self.log_variance.exp()[:, None]).view(-1, *wavenumbers.shape[1:])

    def correlations(self, wavenumbers: Tensor, lags: Tensor) -> Tensor:
        """(lag, field, *wave) complex, of each wave with what it was so many steps before."""
        each = (-1, *[1] * len(wavenumbers))
        lags, smoothness = lags.view(-1, 1, *each[1:]), self.log_smoothness.exp().view(each)
        decay = smoothness - torch.hypot(smoothness, lags / self._curve(self.log_time, wavenumbers).exp())
        # The shortest wave of an axis cannot show which way it moves.
        turn = torch.tensordot(self.drift, wavenumbers * (wavenumbers.abs() < math.pi), 1)
        return torch.polar(decay.exp(), -lags * turn)

    def covariances(self, lags: Tensor) -> Tensor:
        """(field, lag, *box) between a cell and the one at that offset from it, so many steps later."""
        wavenumbers = Hartley(self.grid).wavenumbers().to(lags)
        half = self.fourier.box[-1] // 2 + 1
        waves = self.spectrum(wavenumbers)[..., :half] * self.correlations(wavenumbers[..., :half], lags)
        return self.fourier.values(waves).transpose(0, 1)

    def _curve(self, knots: Tensor, wavenumbers: Tensor) -> Tensor:
        """(field, *wave). The knots are even in the square root of the wavenumber, so long waves get more."""
        stretch = torch.cat([self.log_stretch, -self.log_stretch.sum(-1, keepdim=True)], -1).exp()
        squares = stretch**2 @ wavenumbers.flatten(1) ** 2 / (math.pi**2 * len(wavenumbers))
        position = (squares + 1e-12) ** 0.25 * (knots.shape[1] - 1)
        left = position.long().clamp(max=knots.shape[1] - 2)
        values = knots.gather(1, left).lerp(knots.gather(1, left + 1), position - left)
        return values.view(-1, *wavenumbers.shape[1:])
