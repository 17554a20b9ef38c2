"""A stationary Gaussian process, which needs no complete row and so suits sparse readings."""

from dataclasses import replace

import numpy as np
import torch

from surrogate.assimilation.filters.spectral import spectral_part
from surrogate.model.settings import Part
from surrogate.registry import register
from surrogate.selection.families.fields.base import FieldFamily
from surrogate.selection.families.fields.calibration import validated
from surrogate.selection.families.fields.validation import error_persistence
from surrogate.selection.spec import Candidate, Round, Rounds
from surrogate.selection.view import Transforms


@register("family", "gaussian_process")
class Process(FieldFamily):
    order = 15

    def propose(self, transforms: Transforms) -> Rounds:
        """Where rows are nearly complete, the linear laws have all that it has."""
        if not self.task.named and (self.task.options.name == self.name or self.sample(False).is_sparse):
            yield Round([self.start(transforms, "a Gaussian process")])

    def fit(self, start: Candidate, rival: float) -> Candidate:
        sample = self.sample(False, start.transforms)
        problem, kriging = self.posed(sample, Part(name=self.name, law={"fitted": True})), sample.kriging
        model, process = problem.model, kriging.process
        model.dynamics.load_state_dict(process.state_dict())
        # What a step leaves of each wave's variance, in the waves of the filter.
        axes = (
            np.fft.fftfreq(n) if wraps else np.arange(n) / (2 * n)
            for n, wraps in zip(sample.grid.shape, sample.grid.periodic, strict=True)
        )
        wavenumbers = torch.from_numpy(2 * np.pi * np.array(np.meshgrid(*axes, indexing="ij")))
        kept = process.correlations(wavenumbers, wavenumbers.new_ones(1))[0].abs() ** 2
        spectrum = (process.spectrum(wavenumbers) * (1 - kept)).numpy() + 1e-20
        spectral_part(model.space).assign(
            spectrum, spectrum.mean(sample.waves.axes).repeat(sample.grid.sites)
        )
        model.space.obs_error.log_variance.copy_(torch.from_numpy(np.log(kriging.noise)))
        found = validated(problem, sample)
        persistence = error_persistence(model, problem.training, replace(found, factor=1.0), sample.seed)
        model.blueprint = replace(model.blueprint, error_persistence=persistence)
        results = self.results(model, sample, self.removed(start, "the lasting part of each site's mean"), [])
        errors = self.in_user_units(found.errors, sample, start.transforms)
        return self.keeping(self.tested(start, errors), model, results)
