"""Ensemble-variational estimation of the state and the parameters together (Yang & Mémin 2019, section 7)."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.tapered import MAX_SIZE, Innovations, taper_of, tapered_covariance
from surrogate.assimilation.smoothers.members import summarize_pairs
from surrogate.assimilation.variational.strong_constraint import trajectory
from surrogate.errors import DivergenceError, InputError
from surrogate.learning.windowed.windows import Schedule, Windowed
from surrogate.statespace.augmented import Augmented, Spread
from surrogate.statespace.linalg import split_mean, symmetric_root
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record, Row
from surrogate.statespace.taper import dense_taper

MAX_HALVINGS = 8
"""The last is under a hundredth of the step, and as good as none."""


class AugmentedEnVar(Windowed):
    """Each iteration is a Gauss-Newton step on ½ |s - s_b|²_B + ½ Σ |y[k] - H(F^k(s))|²_R (eq. 53).

    s = [x, w] is at the window's first row. The members give B and the tangents, tapered as the filter
    tapers. Their analyses are the next iteration's s_b and B, which is the M-step; so their spread ends too
    small, unless the filter's inflation, applied once in each iteration, makes up for it. With one row to a
    window it is the augmented EnKF. Model error enters between windows only.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        estep: EStep,
        seed: int,
        schedule: Schedule,
        spread: Spread,
        walk: Spread,
        correlation: float,
    ) -> None:
        super().__init__(model, estep, seed, schedule)
        if model.model_error.learned:
            raise InputError(
                "EnVar cannot learn Q. Give model_error.std: zero, or the error to add between windows."
            )
        if (rows := max(span.stop - span.start for span in schedule.spans)) * model.size > MAX_SIZE:
            raise InputError(
                f"A window of {rows} rows of {model.size} variables is past EnVar's limit of {MAX_SIZE} "
                "values. Lower method.length, or use method=augmented."
            )
        if correlation and model.grid is None:
            raise InputError("method.correlation is for fields on a grid. Drop it, or set data.grid.")
        self.joint, self.correlation = Augmented(model.double(), spread, walk), correlation
        self.radius = getattr(estep.filter, "radius", None)

    def improve(self, record: Record, generator: torch.Generator) -> tuple[Tensor, Tensor, float]:
        model, ensemble, start = self.model, self.progress.ensemble, self.spans[self.progress.window].start
        opens_series = not (self.progress.loops or self.estep.record.gaps[start])
        window = record.window([(0, len(record))], model.initial_mean)
        rows, size = window.rows(), model.size
        if ensemble is None or opens_series:
            # A climate's spread would drown what the parameters do, so the first row is taken in beforehand.
            ensemble, rows[0] = self._start(rows[0], generator), replace(rows[0], mask=rows[0].mask & False)
        else:
            ensemble = self.estep.filter.inflate(ensemble, replace(rows[0], gap=1.0))
        before = self._trajectory(ensemble.to(model.initial_mean), rows)
        if not before[-1].isfinite().all():
            raise DivergenceError("EnVar's members are no longer finite; method.spread may be too large.")
        change, log_likelihood = self._analyse(before, rows, generator)
        after = self._descend(before, change, rows)
        self.progress.ensemble, states = after[0], [members[..., :size] for members in after]
        self.joint.assign(model.dynamics, after[0][0].mean(0))
        smoothed = summarize_pairs(model, window, zip(states, states, strict=True), 0)
        if smoothed.obs_scatter is not None:
            model.obs_error.maximize(smoothed.obs_scatter[0], len(record))
        return smoothed.mean[:, 0], smoothed.variance[:, 0], log_likelihood

    def hand_over(self, record: Record, generator: torch.Generator) -> Tensor:
        assert self.progress.ensemble is not None
        ensemble = self.progress.ensemble.to(self.model.initial_mean)
        rows = record.window([(0, len(record))], ensemble).rows()
        noise = split_mean(self.joint.model_error.sample(ensemble.shape, generator))[1]
        elapsed = sum(self.joint.in_season(row.gap, row.inputs, 2) for row in rows)
        return self._trajectory(ensemble, rows)[-1] + elapsed**0.5 * self._correlate(noise)

    def leave_series(self) -> Tensor | None:
        """Only the members' parameters will be used."""
        return self.progress.ensemble

    def make_safer(self) -> str:
        """Members blow up when their parameters are far apart, so more inflation would only do harm."""
        for covariance in (self.joint.initial_error, self.joint.model_error):
            covariance.get_parameter("second.log_variance").data -= math.log(4)
        self.estep.filter.inflation **= 0.5
        inflation = self.estep.filter.inflation
        return f"halved method.spread and method.walk, with the inflation at {inflation:.3g}"

    def _analyse(
        self, joint: list[Tensor], rows: list[Row], generator: torch.Generator
    ) -> tuple[Tensor, float]:
        """How the tapered EnKF, given the whole trajectory at once, changes its start; and the likelihood."""
        size = self.model.size
        states = [members[..., :size] for members in joint]
        each = [Innovations.of(self.model, x, row, generator) for x, row in zip(states, rows, strict=True)]
        together = Innovations(
            torch.cat([part.members for part in each], -1),
            torch.block_diag(*(part.operator[0] for part in each))[None],
            torch.stack([part.constant for part in each]).sum(0),
        )
        stacked = torch.cat(states, -1)
        taper = taper_of(self.joint, self.radius)[:size].repeat(len(rows), 1)
        covariance = tapered_covariance(stacked, stacked, taper[:, :size].repeat(1, len(rows)))
        weights, log_likelihood = together.solve(covariance)
        return weights @ tapered_covariance(stacked, joint[0], taper), float(log_likelihood)

    def _descend(self, before: list[Tensor], change: Tensor, rows: list[Row]) -> list[Tensor]:
        """The trajectory after the change, with the mean's step shortened until it nears the observations."""
        misfit, (step, narrowing) = self._misfit(before, rows), split_mean(change)
        for halvings in range(MAX_HALVINGS):
            after = self._trajectory(before[0] + narrowing + step / 2**halvings, rows)
            if after[-1].isfinite().all() and self._misfit(after, rows) <= misfit:
                return after
        return before

    def _misfit(self, joint: list[Tensor], rows: list[Row]) -> float:
        total = 0.0
        for members, row in zip(joint, rows, strict=True):
            errors = row.values - self.model.observe(members[..., : self.model.size]).mean(-2, keepdim=True)
            total += float(self.model.obs_error.precision(row.mask).whiten(errors).square().sum())
        return total

    def _trajectory(self, ensemble: Tensor, rows: list[Row]) -> list[Tensor]:
        return [ensemble, *trajectory(self.joint, rows[1:], ensemble)]

    def _start(self, row: Row, generator: torch.Generator) -> Tensor:
        filter, size = self.estep.filter, self.model.size
        mean, anomalies = split_mean(filter.start(self.joint, 1, generator))
        ensemble = mean + self._correlate(anomalies)
        if (earlier := self.progress.ensemble) is not None:
            # Shuffled, since they were fitted along the same pattern of members that the new state has.
            order = torch.randperm(filter.members, generator=generator, device=generator.device)
            ensemble[..., size:] = earlier[:, order.to(earlier.device), size:].to(ensemble)
        elif filter.members > self.joint.size:
            return filter.cycle(self.joint, ensemble, row, generator).ensemble
        # These members correlate the state with the parameters by chance, which must not move those.
        state = filter.cycle(self.model, ensemble[..., :size], row, generator).ensemble
        return torch.cat([state, ensemble[..., size:]], -1)

    def _correlate(self, anomalies: Tensor) -> Tensor:
        """Mix the independent entries of each parameter field, keeping their variance."""
        if not (self.correlation and (grid := self.model.grid)):
            return anomalies
        root = symmetric_root(dense_taper(grid, self.correlation)).to(anomalies)
        sizes = [self.model.size, *(w.numel() for w in self.joint.carried.values())]
        state, *weights = anomalies.split(sizes, -1)
        mixed = [
            w if w.shape[-1] % grid.sites else (w.unflatten(-1, (-1, grid.sites)) @ root).flatten(-2)
            for w in weights
        ]
        return torch.cat([state, *mixed], -1)
