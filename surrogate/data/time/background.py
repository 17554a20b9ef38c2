"""The season and the trend that are taken from a field before its law acts, as functions of the time."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from surrogate.data.time.axis import seasonal_inputs
from surrogate.data.time.calendars import clock, is_dated
from surrogate.errors import InputError

Removal = Literal["mean", "site_mean", "season", "trend", "season_and_trend"]


@dataclass(frozen=True)
class Background:
    """Each site has its own weights on these features.

    Args:
        dated: Whether the times are dates.
        harmonics: How many each period has, by its name in ``data.season``.
        knots: Of the trend, a natural cubic spline that goes on straight. Two make a line.
    """

    dated: bool
    harmonics: dict[str, int] = field(default_factory=dict)
    knots: tuple[float, ...] = ()

    @property
    def names(self) -> list[str]:
        """Of the features. The trend runs from 0 at the first knot to 1 at the last."""
        waves = [
            f"{wave}({period}{f'/{k}' * (k > 1)})"
            for period, count in self.harmonics.items()
            for k in range(1, count + 1)
            for wave in ("sin", "cos")
        ]
        return waves + ["trend", *(f"curve{i}" for i in range(1, len(self.knots) - 1))] * bool(self.knots)

    def features(self, times: NDArray[Any], unit: str) -> NDArray[np.float64]:
        """(time, feature)."""
        if is_dated(times) != self.dated:
            kind = "dates" if self.dated else "numbers"
            raise InputError(
                f"This model has a season or a trend, so it needs times like its own, which were {kind}."
            )
        columns = []
        for period, count in self.harmonics.items():
            angle = np.arctan2(*seasonal_inputs(times, unit, period)[0].T)
            columns += [wave(k * angle) for k in range(1, count + 1) for wave in (np.sin, np.cos)]
        if self.knots:
            first, span = self.knots[0], self.knots[-1] - self.knots[0]
            t, knots = (clock(times, unit) - first) / span, (np.array(self.knots) - first) / span
            cubes = [((t - knot).clip(0) ** 3 - (t - 1).clip(0) ** 3) / (1 - knot) for knot in knots[:-1]]
            columns += [t, *(cube - cubes[-1] for cube in cubes[:-1])]
        return np.array(columns).reshape(len(columns), len(times)).T
