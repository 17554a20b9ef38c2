"""The forms that a candidate's state and inputs can take."""

from dataclasses import dataclass
from typing import Literal

from surrogate.data.inputs import TREND


@dataclass(frozen=True)
class Form:
    """By default the state is the observed variables, and the inputs are the user's.

    Args:
        memory: What the hidden variables are.
        order: How many entries the state has for each variable, itself included.
        input_lags: How many earlier values of each forcing are further inputs.
        calendar: The names of the further inputs that follow from the dates.
    """

    memory: Literal["", "delays", "derivatives"] = ""
    order: int = 1
    input_lags: int = 0
    calendar: tuple[str, ...] = ()

    @property
    def additions(self) -> tuple[str, ...]:
        """As ``Blueprint`` names them."""
        present = {
            self.memory: self.memory,
            "seasons": set(self.calendar) - {TREND},
            "trend": TREND in self.calendar,
        }
        return tuple(name for name, there in present.items() if there)

    @property
    def description(self) -> str:
        """Such as "3 delays, 2 of the inputs, seasons"."""
        count = self.order - 1
        memory = f"{count} {self.memory[: -1 if count == 1 else None]}"
        memory += f", {self.input_lags} of the inputs" * bool(self.input_lags)
        return ", ".join(memory if name == self.memory else name for name in self.additions)


PLAIN = Form()
