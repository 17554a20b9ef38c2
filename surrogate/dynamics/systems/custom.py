"""The user's own equations as a system: ``model=file.py``."""

import copy
from collections.abc import Callable
from operator import attrgetter
from typing import Any, Literal

import torch
from torch import Tensor

from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import Duration, integrate_driven
from surrogate.dynamics.systems import foreign
from surrogate.dynamics.systems.base import System
from surrogate.dynamics.systems.foreign import Convention
from surrogate.dynamics.systems.introspection import best_convention, only_size
from surrogate.errors import InputError
from surrogate.registry import Count, Finite, Positive, checked, register
from surrogate.usercode import Code, is_reference, resolve

DECLARATIONS: dict[str, Any] = {
    "size": Count,
    "fields": list[str],
    "grid": Literal["periodic", "bounded"],
    "start": Finite | list[Finite],
    "interval": Positive,
    "max_step": Positive,
}
"""What the user may tell, by an attribute or by a key."""
MAX_SUBSTEPS = 1024
TOLERANCE = 1e-4
"""Of the integration over one interval, relative to the spread of the states."""


@register("model", "custom")
class Custom(System):
    """A torch module, a plain class or a function, giving dx/dt or a whole step, in torch or in NumPy.

    What it does not declare is found by trying it: its size, whether it has gradients, how it takes a batch
    of states, and how short a step it needs. Until then, a size of zero means that any will do.

    Args:
        code: The files and objects that the user has vouched for.
        source: Which of them, as ``file.py`` or ``file.py:Name``.
        settings: The ``DECLARATIONS``, and the arguments and parameters of the user's code.
    """

    built_in = False
    parameter_dtype: torch.dtype | None = torch.float64

    def __init__(self, code: Code, source: str | None = None, **settings: Any) -> None:
        super().__init__()
        if not is_reference(source):
            raise InputError("Name the file of your equations, as model=file.py or model=file.py:Name.")
        given = {key: settings.pop(key, None) for key in DECLARATIONS}
        self.own = foreign.instantiate(resolve(str(source), code), settings, given)
        self.method, self.stepwise, self.context = foreign.entry_point(self.own)
        self.driven, self.differentiable = "inputs" in self.context, False
        self.convention: Convention | None = None
        owner = foreign.declarer(self.own)
        self.declared = told = {key: _declared(key, value, owner) for key, value in given.items()}
        self.names_variables = bool(told["fields"] or told["grid"])
        self.positive = getattr(owner, "positive", None)
        self.interval = told["interval"] or (1.0 if self.stepwise and "dt" not in self.context else 0.05)
        self.max_step, self.spinup = told["max_step"] or self.interval, 200 * self.interval
        listed = [told["start"], *([] if told["grid"] else [told["fields"]])]
        size = told["size"] or max((len(part) for part in listed if isinstance(part, list)), default=0)
        self.resize(size or (0 if self.driven or told["grid"] else only_size(self.own, self._evaluate)))

    @property
    def resolved(self) -> int:
        if not self.size:
            raise InputError("A twin experiment needs the number of the model's variables. Give model.size.")
        return self.size

    def sized(self, size: int) -> System:
        sized = copy.copy(self)
        sized.resize(self.size or size)
        return sized

    def prepare(self, states: Tensor, inputs: Tensor | None, interval: float) -> None:
        if self.driven and inputs is None:
            raise InputError(
                "The model asks for inputs. Name their columns in a file with data.inputs=[...]."
            )
        self.interval = self.declared["interval"] or interval
        self.resize(self.size or states.shape[-1])
        if self.size != states.shape[-1]:
            return
        inputs = inputs if self.driven else None
        level = None if inputs is None else inputs.chunk(2, -1)[0]
        self.convention = best_convention(self.own, self._evaluate, states, level)
        self.differentiable = self.convention.arrays == "autograd"
        if not self.declared["max_step"]:
            substeps = 1 if self.stepwise else self._enough_substeps(states, inputs, interval)
            self.max_step = interval / substeps
        if self.stepwise:
            self._step(states, level, interval)  # It fails now if its step does not fit the data's.

    def forward(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        """For a model that gives whole steps, the mean flow rate over one."""
        result = self._evaluate(self.convention, x, inputs)
        return (result - x) / self.interval if self.stepwise else result

    def advance(self, x: Tensor, duration: Duration, substeps: int, inputs: Tensor | None = None) -> Tensor:
        if not self.stepwise:
            return integrate_driven(self.forward, x, duration, substeps, inputs)
        level = None if inputs is None else inputs.chunk(2, -1)[0]
        if not isinstance(duration, Tensor):
            return self._step(x, level, duration)
        lengths, moved = [length for length in duration.unique().tolist() if length], x.clone()
        # Members that have parameters of their own must stay in their places.
        whole = any(attrgetter(name)(self.own).shape != p.shape for name, p in self.own.named_parameters())
        for length in lengths:
            if whole:
                moved = torch.where(duration == length, self._step(x, level, length), moved)
            else:
                rows = (duration == length).expand_as(x)[..., 0]
                own = None if level is None else level.expand(*x.shape[:-1], -1)[rows]
                moved[rows] = self._step(x[rows], own, length)
        return moved

    def substeps(self, duration: float) -> int:
        return 1 if self.stepwise else super().substeps(duration)

    def first_guess(self, noise: Tensor) -> Tensor:
        """Near ``start``. A twin begins here, so this is where the model is first tried."""
        states = self._near_start(noise)
        if self.convention is None:
            self.prepare(self._near_start(_noise(self.resolved)), None, self.interval)
        return states

    def _near_start(self, noise: Tensor) -> Tensor:
        start = noise.new_tensor(1.0 if self.declared["start"] is None else self.declared["start"])
        return start + 0.05 * noise * torch.where(start == 0, 1, start)

    def resize(self, size: int) -> None:
        told, self.size = self.declared, size
        numbered = ["x"] if told["grid"] else [f"x{i}" for i in range(size)]
        self.fields = tuple(told["fields"] or numbered)
        sites = size // len(self.fields) if told["grid"] else 1
        self.grid = Grid((sites,), (told["grid"] == "periodic",)) if told["grid"] and size else None
        starts = len(told["start"]) if isinstance(told["start"], list) else size
        if size and not size == sites * len(self.fields) == starts:
            raise InputError(
                f"The model's size is {size}, which does not fit its fields ({', '.join(self.fields[:8])}) "
                "or its start. Make them agree; fields that have many sites need model.grid."
            )

    def _evaluate(
        self, convention: Convention | None, x: Tensor, inputs: Tensor | None, dt: float | None = None
    ) -> Tensor:
        assert convention is not None, "prepare comes first"
        if torch.compiler.is_exporting() and not self.differentiable:
            raise InputError("its equations are a black box; write them in torch")

        def call(states: Tensor, level: Tensor | None = None) -> Tensor:
            context = {name: level if name == "inputs" else dt or self.interval for name in self.context}
            return foreign.invoke(self.own, self.method, convention.arrays, states, context)

        with foreign.blamed(f"on states of {x.shape[-1]} variables"):
            dtype = self.parameter_dtype or x.dtype
            precise = x.to(dtype), None if inputs is None else inputs.to(dtype)
            return foreign.arranged(convention.batch, call, *precise).to(x)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Custom":
        """The user's code stays in float64, like any constants that it holds out of sight."""
        return super()._apply(lambda values: values.to(fn(values).device), recurse)

    def _step(self, x: Tensor, inputs: Tensor | None, duration: float) -> Tensor:
        if "dt" in self.context:
            count = super().substeps(duration * (1 - 1e-6))  # It may have passed through single precision.
        elif abs((count := round(duration / self.interval)) - duration / self.interval) > 1e-3:
            raise InputError(
                f"The model steps by {self.interval:g} at a time, and two rows are {duration:g} apart. Write "
                "it as step(x, dt), or set model.interval."
            )
        for _ in range(count if duration else 0):
            x = self._evaluate(self.convention, x, inputs, duration / count)
        return x

    def _enough_substeps(self, states: Tensor, inputs: Tensor | None, interval: float) -> int:
        count, coarse = 1, self.advance(states, interval, 1, inputs)
        while count < MAX_SUBSTEPS:
            fine = self.advance(states, interval, 2 * count, inputs)
            errors = ((fine - coarse) / (states.std(0) + fine.abs().nanmedian(0).values / 10)).abs().amax(-1)
            if errors.nan_to_num(torch.inf).median() < TOLERANCE:
                return max(count, 2)  # Learning may well make the system faster than its first guess.
            count, coarse = 2 * count, fine
        raise InputError(
            f"The equations cannot be followed over one interval of {interval:g}, even in {MAX_SUBSTEPS} "
            "steps. Check that their unit of time is the data's, set model.max_step, or write step(x, dt)."
        )


def _declared(key: str, given: Any, owner: Any) -> Any:
    value: Any = getattr(owner, key, None) if given is None else given
    value = value.tolist() if hasattr(value, "tolist") else value
    return checked(f"model.{key}", value, DECLARATIONS[key] | None)


def _noise(size: int) -> Tensor:
    generator = torch.Generator(device="cpu").manual_seed(0)
    return torch.randn(6, size, generator=generator, dtype=torch.float64, device="cpu")
