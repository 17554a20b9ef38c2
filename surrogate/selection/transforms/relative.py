"""A change of scale: errors in proportion to the readings, which else pass for model error or for further terms."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from surrogate.assimilation.coordinates import Coordinates
from surrogate.registry import register
from surrogate.selection.families.laws import LawFamily
from surrogate.selection.families.library.stages import refreshed
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate
from surrogate.selection.task import Family
from surrogate.selection.transforms.base import Transform
from surrogate.selection.view import View


@register("transform", "relative errors")
@dataclass(frozen=True)
class RelativeErrors(Transform):
    """The variance of each reading's error follows its square, plus a ``floor`` as a share of the mean square.

    R is then the mean variance. To first order it is the likelihood of constant errors in asinh(reading).
    """

    floor: float
    order, keeps_variables = 10, True

    @classmethod
    def propose(cls, family: Family) -> Iterator[Self]:
        """Unless the user has described the errors."""
        problem = family.task.problem
        errors, scaling = problem.settings.obs_error, problem.model.observed_scaling
        described = (
            errors.std is not None
            or errors.structure != "diagonal"
            or problem.training.law
            or scaling.has_log
        )
        if not described and isinstance(family, LawFamily) and family.best and not family.obstacle:
            yield from map(cls, (1e-2, 1e-4) if len(scaling.scale) <= POLICY.few_variables else ())

    @property
    def additions(self) -> tuple[str, ...]:
        return ()

    @property
    def description(self) -> str:
        return self.name

    def cost(self, unit: float) -> float:
        return 2 * unit

    def apply(self, view: View) -> View:
        scaling = view.blueprint.observed_scaling
        means = (scaling.offset / scaling.scale).numpy()
        squares = (view.training.read(0, len(view.gaps)).numpy() + means) ** 2
        usual = np.nansum(squares, 0) / np.isfinite(squares).sum(0).clip(min=1) + 1e-300
        factors = (np.nan_to_num(squares / usual) + self.floor) / (1 + self.floor)
        return replace(view, error_factors=factors, max_obs_variances=POLICY.max_relative**2 * (1 + means**2))

    def starts(self, family: Family, view: View, candidate: Candidate) -> list[Candidate]:
        assert isinstance(family, LawFamily)
        first = Coordinates(view.problem.model.space.obs_error).get().numpy()
        return [refreshed(family.estimator(candidate.transforms), candidate, first)]

    def notes(self, view: View) -> list[str]:
        return [
            "The observation errors grow with the readings. The equations were fitted accordingly, but R is their "
            "mean, so bands are too wide for small values and too narrow for large. If all are positive, try "
            "data.log=true."
        ]
