"""Columns that get no equation of their own: those that others determine, and those with too few values."""

from dataclasses import dataclass, field

import numpy as np

from surrogate.assimilation.compiled.lanes import Array

FEW_VALUES = 8
"""A variable with fewer, beside others with far more, cannot show its own law and errors."""
MAX_RESIDUAL, MAX_RESIDUAL_SHARE = 1e-3, 0.01
"""The variance that a dependent column keeps, standardized and as a share of its mean squared change."""


@dataclass(frozen=True)
class Dependence:
    """A standardized column as ``weights`` · (all columns) + a constant, to within a ``variance`` of rounding."""

    weights: Array
    constant: float
    variance: float


@dataclass(frozen=True)
class Columns:
    """Which of so many columns get no law of their own, by their number."""

    size: int
    scarce: dict[int, int] = field(default_factory=dict)
    """With their numbers of values."""
    dependent: dict[int, Dependence] = field(default_factory=dict)

    @property
    def modelled(self) -> list[int]:
        return [i for i in range(self.size) if i not in self.scarce and i not in self.dependent]


def examine(values: Array, roughness: Array) -> Columns:
    """Of (row, column) standardized training values, whose mean squared changes are ``roughness``.

    A total beside its parts repeats their errors, so no model with independent errors has a finite best likelihood.
    """
    counts = np.isfinite(values).sum(0)
    found = Columns(
        len(counts), {i: int(n) for i, n in enumerate(counts) if n < min(FEW_VALUES, counts.max() / 4)}
    )
    while len(columns := [i for i in found.modelled if np.nanstd(values[:, i]) > 1e-9]) > 1:
        complete = values[np.isfinite(values[:, columns]).all(1)][:, columns]
        if len(complete) < 2 * len(columns) + FEW_VALUES:
            break
        relation = np.linalg.svd(complete - complete.mean(0), full_matrices=False)[2][-1]
        # A total is noisier than its parts, whose errors are the independent ones. Of equals, the last one goes.
        noise = np.abs(relation) * np.sqrt(roughness[columns]) * (1 + 0.01 * np.arange(len(columns)))
        parts = np.abs(relation) > 0.01 * np.abs(relation).max()
        parts[last := int(noise.argmax())] = False
        design = np.column_stack([complete[:, parts], np.ones(len(complete))])
        solution = np.linalg.lstsq(design, complete[:, last])[0]
        residual = complete[:, last] - design @ solution
        variance, limit = residual.var(), min(MAX_RESIDUAL, MAX_RESIDUAL_SHARE * roughness[columns[last]])
        white = np.diff(residual).var() > variance
        if not (variance < 1e-12 or (variance < limit and white)):
            break
        weights = np.zeros(found.size)
        weights[np.array(columns)[parts]] = solution[:-1]
        for other, known in found.dependent.items():
            share = known.weights[columns[last]]
            through = known.weights + share * (weights - (np.arange(found.size) == columns[last]))
            found.dependent[other] = Dependence(
                through, known.constant + share * solution[-1], known.variance + share**2 * variance
            )
        found.dependent[columns[last]] = Dependence(weights, float(solution[-1]), float(variance))
    return found
