"""Finding out how the user's code wants to be called, by calling it."""

import itertools
import warnings
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor, nn

from surrogate.dynamics.systems.foreign import BlackBox, Convention
from surrogate.errors import InputError

Evaluate = Callable[[Convention, Tensor, Tensor | None], Tensor]
"""The code's result for (..., size) states and (..., input) inputs."""


def only_size(own: nn.Module, evaluate: Evaluate) -> int:
    """The number of variables that the code insists on; zero if it does not."""
    working = []
    for size in range(1, 33):
        with suppress(InputError):
            _plainest(own, evaluate, torch.ones(1, size, dtype=torch.float64, device="cpu"), None)
            working.append(size)
        if len(working) > 1:
            return 0
    return working[0] if working else 0


def best_convention(own: nn.Module, evaluate: Evaluate, states: Tensor, inputs: Tensor | None) -> Convention:
    """The fastest that gives, for these six states, what the code gives for each of them alone."""
    plain, expected = _plainest(own, evaluate, states, inputs)
    if not _agree(_alone(evaluate, plain, states, inputs), expected):
        raise InputError(
            "The model gives two answers for one state. It must draw no random numbers and keep no state of "
            "its own: noise belongs in model_error or dynamics.walk."
        )
    if not expected.isfinite().all(-1).any():
        raise InputError(
            "The model gives no finite numbers on typical states. Check its parameters and model.start, and "
            "use data.log for variables that must stay positive."
        )
    if _has_gradient(own, evaluate, Convention("autograd", plain.batch), states, inputs):
        plain = Convention("autograd", plain.batch)
    batch = states.unflatten(0, (2, 3)), None if inputs is None else inputs.unflatten(0, (2, 3))
    for style in ("any", "rows", "columns", *(["vmap"] if plain.arrays == "autograd" else [])):
        with suppress(InputError):
            result = evaluate(Convention(plain.arrays, style), *batch)
            if result.shape == batch[0].shape and _agree(result.flatten(0, 1), expected):
                return Convention(plain.arrays, style)
    return plain


def _plainest(
    own: nn.Module, evaluate: Evaluate, states: Tensor, inputs: Tensor | None
) -> tuple[Convention, Tensor]:
    """A way to get the result of one state at a time, where no axes can be mixed up, and those results."""
    kinds = ("numpy", "torch") if isinstance(own, BlackBox) else ("torch",)
    failures = []
    for convention in itertools.starmap(Convention, itertools.product(kinds, ("loop", "rows"))):
        try:
            return convention, _alone(evaluate, convention, states, inputs)
        except InputError as error:
            failures.append(error)
    raise failures[0]


def _alone(evaluate: Evaluate, convention: Convention, states: Tensor, inputs: Tensor | None) -> Tensor:
    levels = [None] * len(states) if inputs is None else inputs.split(1)
    results = [evaluate(convention, x, level) for x, level in zip(states.split(1), levels, strict=True)]
    if results[0].shape != states[:1].shape:
        raise InputError(
            f"For a state of {states.shape[-1]} variables the model gives the shape "
            f"{tuple(results[0].shape[1:])}. It must give one number for each variable. If the data lack "
            "some of its variables, or have others, name its own with model.fields."
        )
    return torch.cat(results)


def _has_gradient(
    own: nn.Module, evaluate: Evaluate, convention: Convention, states: Tensor, inputs: Tensor | None
) -> bool:
    """Whether autograd sees all of it. Code that leaves torch halfway has a gradient, and a wrong one."""
    x = states.clone().requires_grad_()
    leaves = [x, *own.requires_grad_().parameters()]
    try:
        with torch.enable_grad(), warnings.catch_warnings(action="ignore"):
            result = _alone(evaluate, convention, x, inputs)
            weights = torch.arange(result.numel()).to(result).view_as(result).sin() + 2
            slopes = torch.autograd.grad((result * weights).nansum(), leaves, materialize_grads=True)
    except (InputError, RuntimeError):
        return False
    finally:
        own.requires_grad_(False)
    result = result.detach()
    for leaf, slope in zip(leaves, slopes, strict=True):
        before = leaf.data.clone()
        size = before.abs() + 1e-3 * before.abs().max() + (before == 0).all()
        change = 1e-7 * size * (slope.sign() + 0.3)
        leaf.data += change
        moved = float(((_alone(evaluate, convention, x.detach(), inputs) - result) * weights).nansum())
        leaf.data.copy_(before)
        if abs(moved - (slope * change).nansum()) > 1e-3 * abs(moved) + 1e-13 * result.abs().nansum():
            return False
    return True


def _agree(one: Tensor, other: Tensor) -> bool:
    rounding = 1e-9 * float(other.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(one, other, 1e-6, rounding, equal_nan=True)
