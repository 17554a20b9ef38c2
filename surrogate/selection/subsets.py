"""The best subsets of terms under a quadratic approximation of the log-likelihood."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

RIDGE = 1e-11
"""Keeps columns that are equal from making the matrix singular."""
NEW_SHARE = 1e-9
"""A column counts as new only if so much of its variance is not explained by those that are in."""
MAX_MOVES = 150
"""Or half the columns. Moves that gain nothing but rounding could else go round for ever."""


@dataclass(frozen=True)
class Subset:
    """Some columns, with their best weights."""

    columns: tuple[int, ...]
    weights: Array
    score: float
    """The log-likelihood that it should gain over the point of expansion, less the costs of its columns."""


class Subsets:
    """The log-likelihood is taken as score · δ - δ · information · δ / 2, where δ = weights - ``origin``."""

    def __init__(self, information: Array, score: Array, origin: Array, costs: Array) -> None:
        self.scale = 1 / np.sqrt(information.diagonal() + 1e-200)
        self.matrix = information * self.scale * self.scale[:, None]
        self.matrix.flat[:: len(score) + 1] = 1 + RIDGE
        self.target, self.costs = (score + information @ origin) * self.scale, costs
        self.level = score @ origin + origin @ information @ origin / 2

    def solve(self, columns: Iterable[int]) -> Subset:
        chosen = sorted(columns)
        weights = np.linalg.solve(self.matrix[np.ix_(chosen, chosen)], self.target[chosen])
        gain = weights @ self.target[chosen] / 2 - self.level
        return Subset(tuple(chosen), weights * self.scale[chosen], float(gain - self.costs[chosen].sum()))

    def eliminate(self, start: Iterable[int], strictness: float = 1.0) -> list[int]:
        """Drop the weakest column for as long as it gains less than ``strictness`` times its cost."""
        columns = np.array(sorted(start), int)
        inverse, costs = (
            np.linalg.inv(self.matrix[np.ix_(columns, columns)]),
            strictness * self.costs[columns],
        )
        weights, kept = inverse @ self.target[columns], np.ones(len(columns), bool)
        while kept.any():
            ratios = np.where(
                kept & (costs > 0), weights**2 / (2 * np.abs(inverse.diagonal() * costs) + 1e-100), np.inf
            )
            if ratios[weakest := int(ratios.argmin())] >= 1:
                break
            lever, kept[weakest] = inverse[weakest] / inverse[weakest, weakest], False
            weights, inverse = weights - lever * weights[weakest], inverse - np.outer(lever, inverse[weakest])
        return columns[kept].tolist()

    def improve(
        self,
        start: Iterable[int],
        allowed: Mask,
        strictness: float = 1.0,
        limited: Mask | None = None,
        limit: int = 1,
    ) -> Subset:
        """Drop, swap and add ``allowed`` columns until no such move gains. Columns without a cost stay.

        No more than ``limit`` of the ``limited`` ones are in at a time.
        """
        chosen, costs = list(start), strictness * self.costs
        for _ in range(max(MAX_MOVES, len(allowed) // 2)):
            loss, gains = self._moves(chosen)
            outside = allowed.copy()
            outside[chosen] = False
            gains = np.where(outside, gains - costs, -np.inf)
            if limited is not None and limited[chosen].sum() >= limit:
                gains[np.ix_(np.append(~limited[chosen], True), limited)] = -np.inf
            saved = np.where(costs[chosen] > 0, costs[chosen] - loss, -np.inf)
            swaps = gains[:-1] + saved[:, None]
            if saved.max(initial=0) > 0:
                chosen.pop(int(saved.argmax()))
            elif swaps.max(initial=0) > max(1e-3, gains[-1].max() / 2):
                out, new = np.unravel_index(swaps.argmax(), swaps.shape)
                chosen[out] = int(new)
            elif gains[-1].max() > 1e-3:
                chosen.append(int(gains[-1].argmax()))
            else:
                break
        return self.solve(chosen)

    def neighbours(self, chosen: list[int], allowed: Mask, count: int) -> list[Subset]:
        """The best subsets that are one drop, swap or addition away."""
        loss, gains = self._moves(chosen)
        outside = allowed.copy()
        outside[chosen] = False
        saved = np.append(np.where(self.costs[chosen] > 0, self.costs[chosen] - loss, -np.inf), 0)
        table = np.column_stack(
            [np.where(outside, gains - self.costs, -np.inf), np.append(np.zeros(len(chosen)), -np.inf)]
        )
        table += saved[:, None]
        moves = (
            divmod(int(i), table.shape[1])
            for i in np.argsort(-table, None)[:count]
            if table.flat[i] > -np.inf
        )
        return [
            self.solve([*chosen[:out], *chosen[out + 1 :], *[new] * (new < len(allowed))])
            for out, new in moves
        ]

    def _moves(self, chosen: list[int]) -> tuple[Array, Array]:
        """What each chosen column's drop loses; and what each column gains after that drop, or (last row) none."""
        rows = self.matrix[chosen]
        inverse = np.linalg.inv(rows[:, chosen])
        weights, overlap, variances = (
            inverse @ self.target[chosen],
            inverse @ rows,
            np.abs(inverse.diagonal()),
        )
        slope, new = self.target - weights @ rows, 1 - (rows * overlap).sum(0)
        slope = np.vstack([slope + overlap * (weights / variances)[:, None], slope])
        new = np.vstack([new + overlap**2 / variances[:, None], new])
        return weights**2 / (2 * variances), np.where(
            new > NEW_SHARE, slope**2 / (2 * np.maximum(new, NEW_SHARE)), 0
        )
