"""Parameters of a twin's truth that change in time (Bocquet & Sakov 2013, section 5)."""

import math
from contextlib import AbstractContextManager
from typing import Literal

from pydantic import BaseModel, ConfigDict

from surrogate.dynamics.parameters import chosen, slots_of, substituted
from surrogate.dynamics.systems.base import System
from surrogate.registry import Finite, Positive


class Wave(BaseModel):
    """What is added to a parameter. ``period`` is in steps; a step wave is high for the first half of it."""

    model_config = ConfigDict(extra="forbid")
    shape: Literal["sinusoid", "step"] = "sinusoid"
    amplitude: Finite
    period: Positive

    def at(self, step: float) -> float:
        phase = step / self.period % 1
        unit = math.sin(2 * math.pi * phase) if self.shape == "sinusoid" else 1 if phase < 0.5 else -1
        return self.amplitude * unit


class Varying:
    """A system's parameters by name, each with its wave."""

    def __init__(self, system: System, waves: dict[str, Wave] | None) -> None:
        self.waves = waves or {}
        self.usual = list(chosen("data.varying", list(self.waves), system.physical_parameters()).values())
        self.slots = slots_of(system, self.usual)

    def after(self, row: int) -> AbstractContextManager[None]:
        """Within it, the system has the values of the middle of the interval that follows ``row``."""
        waves = zip(self.usual, self.waves.values(), strict=True)
        return substituted(self.slots, [value + wave.at(row + 0.5) for value, wave in waves])
