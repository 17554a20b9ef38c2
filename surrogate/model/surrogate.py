"""A fitted model as a torch module in the user's units. Its public members are promised."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from surrogate.errors import InputError
from surrogate.model.fitted import FittedModel, as_tensor

MUCH_WORSE = 1.5
"""From this ratio of their errors on, whoever takes the plain model is warned of the full one."""
_warned: dict[Any, Any] = {}


class Surrogate(nn.Module):
    """A stochastic model: x ← step(x) + N(0, Q), observed with the error N(0, R)."""

    def __init__(self, fitted: FittedModel) -> None:
        super().__init__()
        # As submodules, they follow ``to`` and appear in ``state_dict``.
        self._fitted, self._system, self._space = fitted, fitted.system, fitted.space
        self.register_buffer("_standardization", _standardization(fitted))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Weights act on standardized values, so in a model of other data they would be another model."""
        own = _standardization(self._fitted)
        given = state_dict.setdefault(f"{prefix}_standardization", own)  # The first release stored none.
        if given.shape != own.shape or not torch.allclose(given, own.to(given), rtol=2e-7, atol=0):
            raise InputError(
                "These weights belong to a model of other data, with other means, scales or step. Keep a "
                "model with model.save(path), and open it with surrogate.load(path)."
            )
        self._fitted.end = None  # It was filtered with the weights that these replace.
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @property
    def names(self) -> list[str]:
        """The name of each entry of the state."""
        return self._fitted.state_layout.names

    @property
    def interval(self) -> float:
        """The time that ``step`` covers, in the units of the data."""
        return self._fitted.interval

    @property
    def Q(self) -> Tensor:
        """The (state, state) covariance of one interval's model error, in the data's units or their logarithms."""
        return self._fitted.Q

    @property
    def R(self) -> Tensor:
        """The (observed, observed) covariance of the observation error, in the data's units or their logarithms."""
        return self._fitted.R

    def step(self, x: Tensor, inputs: Tensor | None = None, next_inputs: Tensor | None = None) -> Tensor:
        """The state one interval later, without noise.

        Args:
            x: (..., state). A pandas or xarray object is taken by its labels.
            inputs: (..., input) at the start of the interval, for a model that was trained with known inputs.
            next_inputs: Those at its end, if they change.
        """
        return self._in_double(self._fitted.step, x, inputs, next_inputs)

    def forward(self, x: Tensor, inputs: Tensor | None = None, next_inputs: Tensor | None = None) -> Tensor:
        """The same as ``step``, so that the model can be called."""
        return self.step(x, inputs, next_inputs)

    def flow_rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        """The time derivative dx/dt at (..., state) and (..., input), per unit of the data's time."""
        return self._in_double(self._fitted.flow_rate, x, inputs)

    def _warn_of_full(self, callers: int) -> None:
        """The warning is laid at the door of the code that is so many ``callers`` out."""
        if (full := self._fitted.full) is not None and (ratio := full.blueprint.advantage) > MUCH_WORSE:
            text = (
                f"This is the model without {' and '.join(full.blueprint.additions)}, whose forecasts miss by "
                f"{ratio:.2g} times as much as those of model.full. Take that one's instead."
            )
            # ``warn`` would add a name to the caller's module, which may be going through its own names just now.
            caller = sys._getframe(callers)
            place = caller.f_code.co_filename, caller.f_lineno, caller.f_globals.get("__name__")
            warnings.warn_explicit(text, UserWarning, *place, registry=_warned)

    def _in_double(self, function: Callable[..., Tensor], x: Any, *inputs: Any) -> Tensor:
        self._warn_of_full(3)
        x, size = as_tensor(x, self._fitted.state_layout), self._fitted.state_layout.size
        if x.ndim == 0 or x.shape[-1] != size:
            raise InputError(f"A state has shape (..., {size}), and this one has {tuple(x.shape)}.")
        result = function(x.double(), *inputs)
        return result.to(x.dtype) if x.is_floating_point() else result


def _standardization(fitted: FittedModel) -> Tensor:
    scalings = (fitted.state_scaling, fitted.observed_scaling, fitted.blueprint.input_scaling)
    parts = [part.double().cpu() for scaling in scalings for part in scaling.parts.values()]
    return torch.cat([*parts, parts[0].new_tensor([fitted.interval])])
