"""Each site's season and trend, taken from a field so that any family can model what is left."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from surrogate.assimilation.compiled.lanes import Array
from surrogate.data.time.background import Background
from surrogate.dynamics.scaling import Scaling
from surrogate.model.fitted import FittedModel
from surrogate.registry import register
from surrogate.selection.families.fields.base import FieldFamily
from surrogate.selection.families.fields.sample import centred
from surrogate.selection.task import Family
from surrogate.selection.transforms.base import Transform
from surrogate.selection.view import View, find


@register("transform", "background")
@dataclass(frozen=True)
class WithoutBackground(Transform):
    """Its fields are those of a ``Background``, and its ``text`` says what that is."""

    dated: bool
    harmonics: tuple[tuple[str, int], ...]
    knots: tuple[float, ...]
    text: str
    order, on_grid = 20, True

    @classmethod
    def propose(cls, family: Family) -> Iterator[Self]:
        """The one about which linear laws forecast best, if that is clearly any."""
        if not isinstance(family, FieldFamily) or (family.best and find(family.best.transforms, cls)):
            return
        if (removed := family.leading_removal()) and (own := removed.background):
            yield cls(own.dated, tuple(own.harmonics.items()), own.knots, str(removed))

    @property
    def background(self) -> Background:
        return Background(self.dated, dict(self.harmonics), self.knots)

    @property
    def description(self) -> str:
        return f"about {self.text}"

    def apply(self, view: View) -> View:
        own, scaling = view.data.observations, view.data.climate.scaling
        levels = self.background.features(own.times, own.time_unit) @ self._weights(view)
        values = scaling.restore(view.problem.record.read(0, len(own)) - torch.from_numpy(levels)).numpy()
        data = centred(replace(view.data, observations=replace(own, values=values)), None)
        return replace(view, data=data, fitted_share=len(self.background.names) / data.training_rows)

    def restore(self, view: View, model: FittedModel) -> FittedModel:
        """In units of about the whole field's spread, by which filters start and runs are judged."""
        inner, names, scale = model.blueprint, self.background.names, view.data.climate.scaling.scale
        gain = (
            float((scale / inner.observed_scaling.scale).log().mean().exp())
            if not inner.error_columns
            else 1.0
        )
        state, observed = (
            replace(one, scale=gain * one.scale) for one in (inner.state_scaling, inner.observed_scaling)
        )
        plan = replace(
            inner,
            dynamics={"name": "anomalies", "base": inner.dynamics, "features": len(names), "gain": gain},
            state_scaling=state,
            observed_scaling=observed,
            input_names=[*inner.input_names, *names],
            input_scaling=Scaling.joined([inner.input_scaling, Scaling.identity(len(names))]),
            background=self.background,
        )
        whole = replace(FittedModel.build(plan, view.data.code), weight_covariance=model.weight_covariance)
        whole.space.dynamics.base = copy.deepcopy(model.dynamics)
        weights = torch.from_numpy(self._weights(view)) * scale / observed.scale
        whole.dynamics.get_buffer("background")[:, : len(scale)] = weights
        for name in ("model_error", "obs_error"):
            setattr(whole.space, name, error := copy.deepcopy(getattr(model.space, name)))
            error.log_variance.data -= 2 * math.log(gain)
        return whole

    def _weights(self, view: View) -> Array:
        """(feature, observed), by least squares on each site's standardized training values."""
        own, values = view.data.observations, view.training.read(0, len(view.gaps)).numpy()
        design = np.column_stack(
            [np.ones(len(values)), self.background.features(own.times[: len(values)], own.time_unit)]
        )
        grams = np.einsum("ts,ti,tj->sij", np.isfinite(values).astype(float), design, design, optimize=True)
        # A site with few values keeps near a constant.
        grams += np.eye(design.shape[1]) * (np.isfinite(values).mean(0) < 1)[:, None, None] * 0.1
        return np.linalg.solve(grams, (np.nan_to_num(values).T @ design)[..., None])[:, 1:, 0].T
