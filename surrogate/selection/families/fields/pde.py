"""A partial differential equation, found by regression on its weak form."""

from dataclasses import replace

import numpy as np
import scipy
import torch

from surrogate.dynamics.fields.pde import PDE
from surrogate.errors import InputError
from surrogate.model.defaults import field_obstacle
from surrogate.model.problem import Problem
from surrogate.model.settings import Part
from surrogate.registry import register
from surrogate.selection.families.fields.base import FieldFamily
from surrogate.selection.families.fields.calibration import calibrated
from surrogate.selection.families.fields.sample import Rows, Sample, as_vectors, evenly
from surrogate.selection.families.fields.trajectory import fit_solutions
from surrogate.selection.families.fields.validation import REACH, survives
from surrogate.selection.families.fields.weak_form import WeakForm, discover, library
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate, Round, Rounds
from surrogate.selection.view import Transforms
from surrogate.statespace.spectra import Array

MAX_SUBSTEPS = 32
"""Rows that need more are too far apart for the weak form to have found the law."""


@register("family", "pde")
class Equations(FieldFamily):
    order = 10

    @property
    def is_named(self) -> bool:
        """If not, its equations have to be short and explain most of the change."""
        return self.task.options.name == self.name

    def propose(self, transforms: Transforms) -> Rounds:
        if self.task.named:
            self.task.omit(self, "a PDE", f"it cannot take {field_obstacle(self.task.problem.data)}", False)
        elif isinstance(reason := _spacings(self.sample(False, transforms)), str):
            self.task.omit(self, "a PDE", self._refused(reason), False)
        else:
            yield Round([self.start(transforms, "a PDE")])

    def fit(self, start: Candidate, rival: float) -> Candidate:
        sample, options = (
            self.sample(False, start.transforms),
            {"degree": 3, "order": 4} | self.task.options.given,
        )
        scaling, grid, (explained, most) = sample.data.climate.scaling, sample.grid, POLICY.short_equation
        terms = library(sample.fields, len(grid.shape), options["degree"], options["order"])
        origin = (scaling.offset / scaling.scale).numpy()[:: grid.sites]
        forms = [WeakForm(stretch, grid, origin, terms, sample.seed) for stretch in sample.stretches]
        equations = [discover(forms, terms, i) for i in range(sample.fields)]
        law = [
            [i, [list(f) for f in term]] for i, equation in enumerate(equations) for term in equation.terms
        ]
        short = law and all(e.explained > explained and len(e.terms) <= most for e in equations)
        # Under a season that is to be removed there may be no equation, and the plain model then has none.
        hidden = self.task.problem.settings.data.removes_background and not start.transforms
        if not (short or (self.is_named and (law or hidden))):
            return replace(start, ending=self._refused("no short equation explains the changes"))

        states = np.full_like(sample.values, np.nan)
        for stretch in sample.stretches:
            states[stretch.rows] = as_vectors(stretch.smooth, grid)
        known = np.isfinite(states[:, 0])
        pairs = 1 + np.flatnonzero(known[1:] & known[:-1] & (sample.gaps[1:] > 0))
        pairs = evenly(pairs, max(200_000 // states.shape[1], 10))
        coefficients = np.concatenate([equation.coefficients for equation in equations])
        covariance = scipy.linalg.block_diag(np.zeros((0, 0)), *(e.covariance for e in equations if e.terms))

        def posed(substeps: int, rows: Rows = pairs) -> tuple[Problem, Array]:
            part = {key: options[key] for key in ("degree", "order")} | {
                "law": {"terms": law, "axes": _spacings(sample)}
            }
            problem = self.posed(sample, Part(part, name="pde", substeps=substeps))
            dynamics = problem.model.dynamics
            dynamics.get_parameter("coefficients").copy_(torch.from_numpy(coefficients))
            left = states[rows] - dynamics(torch.from_numpy(states[rows - 1])).numpy()
            return problem, np.nan_to_num(left, nan=1e3).clip(-1e3, 1e3)

        def tested() -> tuple[Problem, Array, bool]:
            problem, left = posed(substeps)
            errors = calibrated(problem, sample, left, noisy=True)[0]
            return problem, errors, survives(problem.model, sample, REACH, states[pairs[-1]])

        few = evenly(pairs, max(len(pairs) // 8, 10))
        left = posed(substeps := options.get("substeps", 1), few)[1]
        while "substeps" not in options and substeps < MAX_SUBSTEPS:
            finer = posed(2 * substeps, few)[1]
            if np.abs(left).max() < REACH and np.std(finer - left) < max(0.2 * np.std(finer), 1e-6):
                break
            left, substeps = finer, 2 * substeps
        if not self.is_named and np.std(left) > np.std(states[few] - states[few - 1]):
            return replace(start, ending="its steps miss by more than the field changes")
        problem, errors, stable = tested()
        pde, imprecise = (
            problem.model.dynamics,
            (covariance.diagonal() > (POLICY.precise_coefficient * coefficients) ** 2).any(),
        )
        assert isinstance(pde, PDE)
        if (
            imprecise
            and (stable or self.is_named)
            and not self.task.out_of_time()
            and fit_solutions(pde, sample)
        ):
            coefficients = pde.coefficients.numpy()
            problem, errors, stable = tested()
        model = replace(problem.model, weight_covariance=torch.from_numpy(covariance) if law else None)
        notes = ["Beyond a bounded edge, the PDE takes the field for its own mirror image."] * (
            not all(grid.periodic)
        )
        results = self.results(model, sample, self.removed(start, "nothing"), notes)
        model.dynamics.requires_grad_(True)
        found = self.tested(start, self.in_user_units(errors, sample, start.transforms), stable)
        description = f"a PDE of {len(law)} term{'s' * (len(law) > 1)}"
        return self.keeping(
            found, model, results, description=description, noise=(sample.noise * sample.units**2).tolist()
        )

    def _refused(self, reason: str) -> str:
        if self.is_named:
            raise InputError(
                f"dynamics=pde finds no equation, since {reason}. Drop it, or use dynamics=modes."
            )
        return reason


def _spacings(sample: Sample) -> dict[str, float] | str:
    """Of each axis by its name, or why the field can have no PDE."""
    if sample.data.climate.scaling.has_log:
        return "data.log is set"
    if not sample.stretches or min(sample.grid.shape) < 8:
        return "it needs a grid of 8 cells or more each way with none masked, and a dozen rows at even steps"
    found = {}
    for name, values in sample.data.observations.layout.axes.items():
        steps = np.diff(values) if np.asarray(values).dtype.kind in "fiu" else np.ones(1)
        if np.ptp(steps) > 0.01 * abs(steps.mean()):
            return f"the cells are not evenly spaced along {name}"
        found[name] = float(steps.mean())
    return found
