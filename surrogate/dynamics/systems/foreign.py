"""The user's own code, whatever its style, as a function of batches of tensors."""

import copy
import inspect
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from surrogate.dynamics.parameters import shaped
from surrogate.dynamics.systems.base import parameter
from surrogate.errors import InputError
from surrogate.registry import Finite, checked, suggest

ENTRY_POINTS = ("step", "forward", "rate", "__call__")
CONTEXT = ("inputs", "dt")
"""The arguments, besides the state, that the user's function may ask for."""

Call = Callable[..., Tensor]


@dataclass(frozen=True)
class Convention:
    """How the user's code wants to be called."""

    arrays: str
    """What the code is given: "numpy", "torch", or "autograd" for tensors that record gradients."""
    batch: str
    """How it takes many states: "any" leading axes, "rows", "columns", by "vmap", or in a "loop"."""


class BlackBox(nn.Module):
    """A function or a plain object. Its parameters are the arguments or attributes that hold real numbers."""

    def __init__(self, source: Any, arguments: dict[str, Any]) -> None:
        super().__init__()
        self._source, self._arguments = source, arguments
        self._built: tuple[list[Any], Any] | None = None
        is_instance = not (inspect.isclass(source) or inspect.isroutine(source))
        for name, value in (getattr(source, "__dict__", {}) if is_instance else arguments).items():
            if name[0] != "_" and name not in ("start", "interval", "max_step") and _is_real(value):
                self.register_parameter(name, parameter(np.asarray(value, dtype=float).tolist()))

    def target(self, numpy: bool = True) -> Any:
        """The user's object with the parameters as they stand. A class is built anew when they change."""
        values = {name: getattr(self, name) for name, _ in self.named_parameters()}
        if numpy:
            values = {name: _to_numpy(value) for name, value in values.items()}
            if (built := self._built) and all(map(np.array_equal, built[0], values.values())):
                return built[1]
        if inspect.isclass(self._source):
            target = self._source(**self._arguments | values)
        elif inspect.isroutine(self._source):
            target = partial(self._source, **self._arguments | values)
        else:
            target = copy.copy(self._source)
            vars(target).update(values)
        self._built = (list(values.values()), target) if numpy else self._built
        return target

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": None}


def instantiate(source: Any, settings: Mapping[str, Any], offered: Mapping[str, Any]) -> nn.Module:
    """``settings`` are arguments of the class or function, or else parameters. It may use ``offered``."""
    accepted = _defaults(source)
    arguments = dict(accepted)
    for name, value in {**offered, **settings}.items():
        if name in accepted and value is not None:
            # 8 on the command line is meant as 8.0 where the default is a real number.
            whole = np.asarray(value).dtype.kind == "i" and _is_real(accepted[name])
            arguments[name] = np.asarray(value, dtype=float).tolist() if whole else value
    for name, value in arguments.items():
        if value is inspect.Parameter.empty:
            raise InputError(
                f"The model needs the argument {name}. Give model.{name}=..., or a default."
                + " A function takes the state first, and no time." * inspect.isroutine(source)
            )
    with blamed("as it was built"), _reproducibly():
        if inspect.isclass(source) and issubclass(source, nn.Module):
            module = source(**arguments)
        else:
            module = copy.deepcopy(source) if isinstance(source, nn.Module) else BlackBox(source, arguments)
    known = dict(module.double().requires_grad_(False).eval().named_parameters())
    for name in settings.keys() - accepted.keys():
        if name not in known:
            raise InputError(f"model.{name} is not a setting. {suggest(name, [*accepted, *known, *offered])}")
        value = checked(f"model.{name}", settings[name], Finite | list[Finite])
        known[name].copy_(shaped("model", {name: value}, known)[name])
    return module


def _defaults(source: Any) -> dict[str, Any]:
    """The arguments of a class, or those of a function besides the state and the ``CONTEXT``."""
    if inspect.isclass(source):
        listed = list(inspect.signature(source).parameters.values())
    elif inspect.isroutine(source):
        listed = [p for p in list(inspect.signature(source).parameters.values())[1:] if p.name not in CONTEXT]
    else:
        return {}
    return {p.name: p.default for p in listed if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def entry_point(module: nn.Module) -> tuple[str, bool, list[str]]:
    """The method to call, whether it makes a whole step, and what it asks for besides the state."""
    if isinstance(module, BlackBox) and inspect.isroutine(module._source):
        asked = inspect.signature(module._source).parameters
        stepwise = "dt" in asked or module._source.__name__ == "step"
        return "__call__", stepwise, [name for name in CONTEXT if name in asked]
    target = declarer(module)
    name = next((name for name in ENTRY_POINTS if callable(getattr(target, name, None))), None)
    if name is None or (name == "forward" and type(target).forward is nn.Module.forward):
        raise InputError("The model has no equations. Give it forward(x), for dx/dt, or step(x, dt).")
    others = list(inspect.signature(getattr(target, name)).parameters.values())[1:]
    for argument in others:
        if argument.name not in CONTEXT and argument.default is argument.empty and argument.kind < 2:
            raise InputError(
                f"The model's {name} asks for {argument.name}. It takes the state first, and then only "
                "`inputs` or `dt`. What depends on time comes in through data.inputs."
            )
    context = [argument.name for argument in others if argument.name in CONTEXT]
    return name, name == "step" or "dt" in context, context


def declarer(module: nn.Module) -> Any:
    """What holds the user's optional attributes."""
    if not isinstance(module, BlackBox):
        return module
    with blamed("as it was built"):
        return module._source if inspect.isroutine(module._source) else module.target()


def invoke(module: nn.Module, method: str, arrays: str, x: Tensor, context: dict[str, Any]) -> Tensor:
    function = getattr(module.target(arrays == "numpy") if isinstance(module, BlackBox) else module, method)
    if arrays == "numpy":
        context = {name: _to_numpy(v) if isinstance(v, Tensor) else v for name, v in context.items()}
        with np.errstate(all="ignore"):  # The filter reports members that blow up.
            return x.new_tensor(np.asarray(function(_to_numpy(x), **context), dtype=np.float64))
    with torch.set_grad_enabled(torch.is_grad_enabled() and arrays == "autograd"):
        result = function(x.clone(), **context)  # The user's code may write into its argument.
    if isinstance(result, list | tuple):
        result = torch.stack([torch.as_tensor(part).to(x) for part in result])
    return torch.as_tensor(result).to(x)


def arranged(style: str, call: Call, x: Tensor, inputs: Tensor | None) -> Tensor:
    """``call(x, inputs)`` on (..., size), for code that takes its states in this style."""
    parts = [x] if inputs is None else [x, inputs.expand(*x.shape[:-1], -1)]
    if style == "any":
        return call(*parts)
    rows = [part.reshape(-1, part.shape[-1]) for part in parts]
    if style == "rows":
        result = call(*rows)
    elif style == "columns":
        result = call(*(part.T for part in rows)).transpose(0, -1)
    elif style == "vmap":
        result = torch.vmap(call)(*rows)
    else:
        result = torch.stack([call(*one) for one in zip(*rows, strict=True)])
    return result.view(x.shape) if result.shape == rows[0].shape else result


@contextmanager
def blamed(when: str) -> Iterator[None]:
    """Report a failure of the user's code as theirs, with its line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        libraries = (torch.__path__[0], np.__path__[0], __file__)
        stack = traceback.extract_tb(error.__traceback__)
        frames = [frame for frame in stack if not frame.filename.startswith(libraries)]
        place = "".join(f" ({frame.filename}, line {frame.lineno})" for frame in frames[-1:])
        raise InputError(f"The model failed {when}{place}: {type(error).__name__}: {error}") from error


@contextmanager
def _reproducibly() -> Iterator[None]:
    """torch.tensor(0.55) should be 0.55, and layers should start the same each time."""
    before = torch.get_default_dtype()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        torch.set_default_dtype(torch.float64)
        try:
            yield
        finally:
            torch.set_default_dtype(before)


def _to_numpy(values: Tensor) -> Any:
    return values.item() if values.ndim == 0 else values.detach().cpu().numpy().astype(np.float64)


def _is_real(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(part, int | float) for part in value) and any(map(_is_real, value))
    return isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")
