"""The forms that a candidate's state and inputs can take."""

from dataclasses import dataclass
from typing import Literal

from surrogate.data.inputs import TREND

MEMORY_COST = 0.5
"""In log-likelihood, for each delay or derivative: it tells against those that no term uses."""


@dataclass(frozen=True)
class Form:
    """By default the state is the observed variables, the inputs are the user's, and Q is constant.

    Args:
        memory: What the hidden variables are.
        order: How many entries the state has for each variable, itself included.
        input_lags: How many earlier values of each forcing are further inputs.
        calendar: The names of the further inputs that follow from the dates, and stand in terms.
        noise: Those that Q follows, each with its slopes in the log standard deviation of each variable's error.
        noise_cost: What a score loses for those slopes.
    """

    memory: Literal["", "delays", "derivatives"] = ""
    order: int = 1
    input_lags: int = 0
    calendar: tuple[str, ...] = ()
    noise: tuple[tuple[str, tuple[float, ...]], ...] = ()
    noise_cost: float = 0.0

    @property
    def dated_inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.calendar, *dict(self.noise)]))

    @property
    def cost(self) -> float:
        return MEMORY_COST * (self.order - 1 + self.input_lags) + self.noise_cost

    @property
    def additions(self) -> tuple[str, ...]:
        """As ``Blueprint`` names them."""
        present = {
            self.memory: self.memory,
            "seasons": set(self.dated_inputs) - {TREND},
            "trend": TREND in self.calendar,
        }
        return tuple(name for name, there in present.items() if there)

    @property
    def description(self) -> str:
        """Such as "3 delays, 2 of the inputs, seasons"."""
        count, lags = self.order - 1, self.input_lags
        parts = {
            f"{count} {self.memory[: -1 if count == 1 else None]}": count,
            f"{lags} {'' if count else 'delay ' if lags == 1 else 'delays '}of the inputs": lags,
            "inputs that act at once": self.memory and not (count or lags),
            "seasons": set(self.calendar) - {TREND},
            "trend": TREND in self.calendar,
            "seasons in Q": self.noise,
        }
        return ", ".join(part for part, there in parts.items() if there)


PLAIN = Form()
