"""Columns that get no equation of their own: those that others determine, and those with too few values."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from surrogate.assimilation.compiled.lanes import Array
from surrogate.data.observations import DETAILS
from surrogate.data.scaling import Climate
from surrogate.dynamics.scaling import Scaling
from surrogate.learning.compiled.newton import LOG_FLOOR
from surrogate.model.fitted import FittedModel
from surrogate.model.problem import formulate
from surrogate.registry import register
from surrogate.selection.forecasts import sound_readings
from surrogate.selection.policy import POLICY
from surrogate.selection.task import Task
from surrogate.selection.transforms.base import Transform
from surrogate.selection.view import View
from surrogate.statespace.covariances.base import Covariance

SCARCE_STEP, SCARCE_ERROR = 2.0, 0.25
"""For a variable with few values: the variances of its random walk and its readings, in units of their own."""

Dependence = tuple[int, tuple[float, ...], float, float]
"""A standardized column as weights · (all columns) + a constant, to within a variance of rounding."""


@register("transform", "columns")
@dataclass(frozen=True)
class Columns(Transform):
    """Models are found without them, and given them back.

    A total beside its parts repeats their errors, so no model with independent errors has a finite best likelihood.

    Args:
        scarce: Each with its number of values.
    """

    scarce: tuple[tuple[int, int], ...]
    dependent: tuple[Dependence, ...]
    order, keeps_variables, needs_law = 0, True, False

    @classmethod
    def required(cls, task: Task) -> Self | None:
        """Errors of a size that the user has given are taken as given."""
        problem, errors = task.problem, task.asked.settings.obs_error
        if not errors.learn or errors.structure not in ("diagonal", "scalar", "field"):
            return None
        values = sound_readings(problem.training)
        counts = np.isfinite(values).sum(0).tolist()
        scarce = tuple((i, n) for i, n in enumerate(counts) if n < min(POLICY.few_values, max(counts) / 4))
        varying = [
            i for i, column in enumerate(values.T) if i not in dict(scarce) and np.nanstd(column) > 1e-9
        ]
        dependent = _dependences(values, varying, problem.data.climate.roughness.numpy())
        return cls(scarce, dependent) if scarce or dependent else None

    @property
    def additions(self) -> tuple[str, ...]:
        return ()

    def apply(self, view: View) -> View:
        kept, data, given = self._modelled(view), view.data, view.problem.requested
        own, names = data.observations, [view.names[i] for i in kept]

        def picked(values: Any) -> Any:
            if isinstance(values, dict):
                return {
                    name: value for name, value in values.items() if name in names or name not in view.names
                } or None
            return (
                [values[i] for i in kept] if isinstance(values, list) and len(values) == view.size else values
            )

        arrays = {
            name: a[:][:, kept] for name in ("values", *DETAILS) if (a := getattr(own, name)) is not None
        }
        columns = picked(data.error_columns)
        data = replace(
            data,
            observations=replace(own, layout=replace(own.layout, fields=tuple(names)), **arrays),
            climate=Climate(data.climate.scaling.each(lambda part: part[kept]), data.climate.roughness[kept]),
            outlier_limits=picked(data.outlier_limits),
            error_columns=columns,
            stated_variances=data.stated_variances[kept]
            if columns and data.stated_variances is not None
            else None,
        )
        q = replace(given.model_error, std=picked(given.model_error.std))
        r = replace(given.obs_error, std=picked(given.obs_error.std))
        return View.of(formulate(replace(given, model_error=q, obs_error=r), data), view.states[:, kept])

    def restore(self, view: View, model: FittedModel) -> FittedModel:
        """A dependent column has the errors of its parts. A scarce one gets wide ones, as nothing tells otherwise."""
        inner, outer, kept = model.blueprint, view.blueprint, self._modelled(view)
        hidden = model.space.size - len(kept)
        modelled, scarce = [*kept, *range(view.size, view.size + hidden)], [i for i, _ in self.scarce]
        mixing, constants = np.eye(view.size + hidden)[:, modelled], np.zeros(view.size + hidden)
        own = np.zeros((2, len(mixing))) + np.exp(LOG_FLOOR)
        own[:, scarce] = [[SCARCE_STEP], [SCARCE_ERROR]]
        dependence = np.zeros((view.size, view.size))
        for i, weights, constant, variance in self.dependent:
            dependence[i] = weights
            mixing[i, : len(kept)], constants[i], own[1, i] = (
                np.array(weights)[kept],
                constant,
                max(variance, 1e-8),
            )
        seasons = inner.noise_seasons
        plan = replace(
            outer,
            dynamics={"name": "dependent", "base": inner.dynamics, "modelled": modelled},
            state_layout=replace(
                outer.state_layout, fields=(*view.names[: view.size], *inner.state_layout.fields[len(kept) :])
            ),
            state_scaling=Scaling.joined(
                [outer.state_scaling, inner.state_scaling.each(lambda part: part[len(kept) :])]
            ),
            input_names=inner.input_names,
            input_scaling=inner.input_scaling,
            model_error="full",
            obs_error="diagonal",
            dependence=torch.from_numpy(dependence) if self.dependent else None,
            additions=inner.additions,
            noise_seasons=None if seasons is None else seasons[:, np.abs(mixing).argmax(1)],
            compiled=inner.compiled,
        )
        whole, space = FittedModel.build(plan), model.space
        whole.space.dynamics.base, whole.weight_covariance = (
            copy.deepcopy(model.dynamics),
            model.weight_covariance,
        )
        buffers = {"mixing": mixing, "constants": constants, "still": np.isin(range(len(mixing)), scarce)}
        whole.dynamics.load_state_dict({k: torch.from_numpy(v) for k, v in buffers.items()}, strict=False)
        _assign(whole.space.model_error, space.model_error, mixing, own[0])
        _assign(whole.space.obs_error, space.obs_error, mixing[: view.size, : len(kept)], own[1, : view.size])
        return whole

    def notes(self, view: View) -> list[str]:
        names = view.names
        return [
            *(
                f"{names[i]} follows from {' and '.join(names[j] for j in np.flatnonzero(weights))}, so it holds no "
                "information of its own. Its equation and its errors are theirs, combined."
                for i, weights, *_ in self.dependent
            ),
            *(
                f"{names[i]} is poorly known: it has {count} value{'s' * (count != 1)} in the training rows. It is "
                "taken as a random walk with wide errors. For a law of its own, lower data.holdout or give more values."
                for i, count in self.scarce
            ),
        ]

    def _modelled(self, view: View) -> list[int]:
        return sorted({*range(view.size)} - {i for i, *_ in (*self.scarce, *self.dependent)})


def _assign(error: Covariance, source: Covariance, mixing: Array, own: Array) -> None:
    matrix = torch.from_numpy(mixing @ source.dense().detach().numpy() @ mixing.T + np.diag(own))
    error.maximize(matrix if error.is_matrix else matrix.diagonal(), 1)
    error.requires_grad_(source.learned)


def _dependences(values: Array, columns: Sequence[int], roughness: Array) -> tuple[Dependence, ...]:
    """Among these ``columns`` of (row, column) standardized values, whose mean squared changes are ``roughness``."""
    found: dict[int, tuple[Array, float, float]] = {}
    while len(columns := [i for i in columns if i not in found]) > 1:
        complete = values[np.isfinite(values[:, columns]).all(1)][:, columns]
        if len(complete) < 2 * len(columns) + POLICY.few_values:
            break
        relation = np.linalg.svd(complete - complete.mean(0), full_matrices=False)[2][-1]
        # A total is noisier than its parts, whose errors are the independent ones. Of equals, the last one goes.
        noise = np.abs(relation) * np.sqrt(roughness[columns]) * (1 + 0.01 * np.arange(len(columns)))
        parts = np.abs(relation) > 0.01 * np.abs(relation).max()
        parts[last := int(noise.argmax())] = False
        design = np.column_stack([complete[:, parts], np.ones(len(complete))])
        solution = np.linalg.lstsq(design, complete[:, last])[0]
        residual = complete[:, last] - design @ solution
        # Rounding is white, and far below what the column changes by.
        variance, limit = residual.var(), POLICY.rounding * min(1, 10 * roughness[columns[last]])
        if not (variance < 1e-12 or np.diff(residual).var() > variance < limit):
            break
        weights, unit = np.zeros(values.shape[1]), np.arange(values.shape[1]) == columns[last]
        weights[np.array(columns)[parts]] = solution[:-1]
        for other, (known, constant, own) in found.items():
            share = known[columns[last]]
            found[other] = (
                known + share * (weights - unit),
                constant + share * solution[-1],
                own + share**2 * variance,
            )
        found[columns[last]] = weights, solution[-1], variance
    return tuple(
        (i, tuple(w.tolist()), float(constant), float(own)) for i, (w, constant, own) in found.items()
    )
