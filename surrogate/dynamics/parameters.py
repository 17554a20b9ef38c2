"""Physical parameters as weights, and running a module with other values in their place."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from surrogate.dynamics.scaling import Scaling
from surrogate.errors import InputError
from surrogate.registry import Finite, suggest

Names = list[str] | str | bool | None
"""Some parameters by name; true for all."""
Values = dict[str, Finite | list[Finite]]
"""Numbers by the name of a parameter: one for all of its entries, or one for each."""


class Estimate(nn.Module):
    """A parameter that is learned: guess + scale · weight, or guess · exp(weight) where it is positive.

    The weight starts at zero, and a tenth is a moderate change of it whatever the parameter's unit.
    """

    offset: Tensor
    scale: Tensor

    def __init__(self, name: str, guess: Tensor, scale: Tensor, positive: bool) -> None:
        super().__init__()
        if positive and not (guess > 0).all():
            raise InputError(
                f"{name} is declared positive, and its first guess is not. Give one with dynamics.guess."
            )
        self.name, self.positive = name, positive
        self.weight = nn.Parameter(torch.zeros_like(guess))
        self.register_buffer("offset", guess.log() if positive else guess.clone())
        self.register_buffer("scale", torch.ones_like(guess) if positive else scale)

    def forward(self) -> Tensor:
        value = torch.addcmul(self.offset, self.weight, self.scale)
        return value.exp() if self.positive else value

    def scaling(self) -> Scaling:
        """From the flattened weight to the parameter."""
        offset, scale = (part.flatten().double().cpu() for part in (self.offset, self.scale))
        return Scaling(offset, scale, torch.full_like(offset, self.positive, dtype=torch.bool))


def chosen(key: str, names: Names, known: dict[str, nn.Parameter]) -> dict[str, nn.Parameter]:
    """The parameters that a setting names."""
    listed = list(known) if names is True else [names] if isinstance(names, str) else names or []
    for name in listed:
        if name not in known:
            raise InputError(f"{key}: the model has no parameter {name}. {suggest(name, known)}")
    return {name: known[name] for name in listed}


def shaped(
    key: str, given: Mapping[str, float | list[float]], like: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """The numbers of a setting, each in the shape of the parameter that it names."""
    result = {}
    for name, value in given.items():
        if name not in like:
            raise InputError(f"{key}: there is no parameter {name} here. {suggest(name, like)}")
        numbers, shape = like[name].new_tensor(value), like[name].shape
        if numbers.numel() not in (1, shape.numel()):
            raise InputError(
                f"{key}: {name} has {shape.numel()} entries, and {numbers.numel()} numbers are given. "
                "Give one, or one for each."
            )
        result[name] = numbers.flatten().expand(shape.numel()).reshape(shape).clone()
    return result


Slots = list[list[tuple[nn.Module, str]]]
"""For each of some parameters, every attribute under which a module holds it."""


def slots_of(module: nn.Module, parameters: list[nn.Parameter]) -> Slots:
    held = [
        (owner, name, value)
        for owner in module.modules()
        for name, value in owner.named_parameters(recurse=False, remove_duplicate=False)
    ]
    return [[(owner, name) for owner, name, value in held if value is wanted] for wanted in parameters]


@contextmanager
def substituted(slots: Slots, values: list[Tensor]) -> Iterator[None]:
    """Like ``torch.func.functional_call``, for any method and at a twentieth of its cost for each call."""
    for places, value in zip(slots, values, strict=True):
        for owner, name in places:
            vars(owner)[name] = value  # An instance attribute is found before the registered parameter.
    try:
        yield
    finally:
        for places in slots:
            for owner, name in places:
                del vars(owner)[name]
