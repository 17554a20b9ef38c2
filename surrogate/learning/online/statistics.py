"""The E-step of online EM: E[η ηᵀ] / gap and E[ε εᵀ] of a row (Cocucci et al. 2021, eq. 16)."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import pad

from surrogate.assimilation.filters.base import Cycle
from surrogate.assimilation.filters.ensemble import EnsembleCycle
from surrogate.assimilation.filters.letkf import LocalCycle
from surrogate.assimilation.filters.mixture import Misfits, linear_operator
from surrogate.assimilation.kalman import KalmanStep
from surrogate.errors import InputError
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.linalg import diagonal, eye, normal, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row

Scatters = dict[str, Tensor]
"""For ``model_error`` and ``obs_error``, where learned: (batch, ...) in the form that ``maximize`` takes."""

DEFAULT_SAMPLES, PROBES = 20, 4
"""Draws for each member, and vectors of signs. Few do, since their noise averages out over the rows."""


def learned_errors(model: StateSpaceModel) -> dict[str, Covariance]:
    errors = {"model_error": model.model_error, "obs_error": model.obs_error}
    return {name: error for name, error in errors.items() if error.learned}


def as_scatter(error: Covariance, matrix: Tensor) -> Tensor:
    return diagonal(matrix) if error.is_diagonal else matrix


class Expectation(ABC):
    """A queue of rows whose errors are conditioned on each later row, until they are taken out."""

    default_lag = 0

    def __init__(self) -> None:
        self.pending: dict[str, Tensor] = {}
        """Tensors with a leading axis of rows, oldest first. Empty when no row waits."""

    def prepare(self, model: StateSpaceModel) -> None:
        """Take the model as it stands. Due before the first row, and whenever Q or R has changed."""
        self.model, self.errors = model, learned_errors(model)

    @abstractmethod
    def push(self, cycle: Cycle, row: Row, generator: torch.Generator) -> None:
        """Add the row that the filter has just assimilated."""

    def pop(self) -> Scatters:
        """The statistics of the oldest row, given all rows so far."""
        oldest = {name: part[0] for name, part in self.pending.items()}
        self.pending = {name: part[1:] for name, part in self.pending.items() if part.shape[0] > 1}
        return oldest

    def _with(self, name: str, newest: Tensor) -> Tensor:
        return torch.cat([self.pending[name], newest[None]]) if self.pending else newest[None]


class MomentSmoother(Expectation):
    """The smoother of section 2.3.2 by moments, which have none of the sampling error of differences between members.

    The errors w = (η / √gap, ε) of each waiting row ride along with the linearized filter. With C their
    covariance with the state, and D = C Hᵀ that with the innovation d (plus R for the row's own ε):

        mean ← mean + D Σ⁻¹ d,    covariance ← covariance - D Σ⁻¹ Dᵀ,    C ← (C - D Kᵀ) Mᵀ
    """

    default_lag = 4

    def prepare(self, model: StateSpaceModel) -> None:
        super().prepare(model)
        self.Q, R = model.model_error.dense(), model.obs_error.entries()
        R = R if model.obs_error.is_matrix else R.diag_embed()
        n, p = self.Q.shape[-1], R.shape[-1]
        joint = pad(self.Q, (0, p, 0, p)) + pad(R, (n, 0, n, 0))
        first, last = (0 if model.model_error.learned else n), (n + p if model.obs_error.learned else n)
        self.places = {"model_error": slice(0, n), "obs_error": slice(n - first, None)}
        self.with_state, self.with_obs = joint[..., first:last, :n], joint[..., first:last, n:]
        # A last row holds the mean, so that one product updates it together with the covariance.
        self.moments = pad(joint[..., first:last, first:last], (0, 0, 0, 1))

    def push(self, cycle: Cycle, row: Row, generator: torch.Generator) -> None:
        step, batch = self._linearized(cycle), row.values.shape[0]
        if self.pending:
            self.pending["cross"] = step.advance(self.pending["cross"])
        cross = self._with(
            "cross", (self.model.noise_scale(row.inputs, row.gap) * self.with_state).expand(batch, -1, -1)
        )
        seen = step.observe(cross)
        if "obs_error" in self.errors:
            seen = seen.clone()
            seen[-1] += self.with_obs
        increments, weighted = step.apply_gain(seen)
        surprise = torch.cat([-seen, step.innovation.expand(seen.shape[0], -1, -1, -1)], -2)
        moments = self._with("moments", self.moments.expand(batch, -1, -1)) + surprise @ weighted.mT
        self.pending = {"moments": moments, "cross": cross - increments}

    def pop(self) -> Scatters:
        moments = super().pop()["moments"]
        covariance, mean = moments[:, :-1], moments[:, -1:]
        second = torch.baddbmm(covariance, mean.mT, mean)
        blocks = {name: second[:, place, place] for name, place in self.places.items()}
        return {name: as_scatter(error, blocks[name]) for name, error in self.errors.items()}

    def _linearized(self, cycle: Cycle) -> KalmanStep:
        """With Q itself in the forecast covariance. Draws of it would bias its estimate low."""
        if not isinstance(cycle, EnsembleCycle):
            return cycle.linearize()
        forecast, anomalies = split_mean(cycle.propagated)
        noise = cycle.row.gap * self.model.matrix_in_season(self.Q, cycle.row.inputs)
        identity = eye(forecast.shape[-1], forecast)
        prior = torch.baddbmm(noise, anomalies.mT, anomalies, alpha=1 / (anomalies.shape[-2] - 1))
        tangent = _tangent(split_mean(cycle.previous)[1], anomalies) if self.pending else identity
        return cycle.kalman_step(tangent, forecast, prior)


class LocalSmoother(Expectation):
    """The one-step smoother over the LETKF, for diagonal Q and R, with no matrix of the state's size.

    With u = Hᵀ Σ⁻¹ d and G = Hᵀ Σ⁻¹ H, E[η²] / gap = q + gap · q² (u² - diag G), and likewise for ε with
    H = I. The diagonal is the mean of z ∘ G z over a few vectors z of random signs.
    """

    def push(self, cycle: Cycle, row: Row, generator: torch.Generator) -> None:
        assert isinstance(cycle, LocalCycle)
        step, found = cycle.step, {}
        for name, error in self.errors.items():
            variances, of_state = error.entries(), name == "model_error"
            signs = normal((len(row.values), PROBES, variances.shape[-1]), variances, generator).sign()
            seen = step.operator.project(signs) if of_state else signs
            weighted = step.apply_gain(torch.cat([step.innovation, seen], -2))[1]
            adjoints = step.operator.lift(weighted) if of_state else weighted
            excess = adjoints[:, 0] ** 2 - (signs * adjoints[:, 1:]).mean(-2)
            if of_state:
                excess = self.model.in_season(excess[:, None], row.inputs, 2)[:, 0]
            found[name] = variances + (row.gap if of_state else 1) * variances**2 * excess
        self.pending = {name: self._with(name, scatter) for name, scatter in found.items()}


class ImportanceSampling(Expectation):
    """Forecasts with ``samples`` fresh draws of η for each member, weighted by p(y | x) (eq. 18).

    Without ``samples``, and where H is linear, the sum over draws is replaced by its limit. With d_j the
    members' misfits and S their covariance (see ``Misfits``), and X = Σ_j w_j S⁻¹ d_j d_jᵀ S⁻¹ - S⁻¹:

        E[η ηᵀ] / gap = Q + gap · Q Hᵀ X H Q,    E[ε εᵀ] = R + R X R
    """

    def __init__(self, samples: int | None = None) -> None:
        super().__init__()
        self.samples = samples

    def prepare(self, model: StateSpaceModel) -> None:
        super().prepare(model)
        self.Q, self.R = model.model_error.dense(), model.obs_error.dense()
        self.operator = None if self.samples else linear_operator(model)

    def push(self, cycle: Cycle, row: Row, generator: torch.Generator) -> None:
        assert isinstance(cycle, EnsembleCycle)
        if row.law is not None:
            raise InputError(
                "expectation=importance takes every observation error as N(0, R), and these are not. Use "
                "expectation=smoother."
            )
        model, found = self.model, {}
        if self.operator is not None:
            cross = row.gap**0.5 * self.operator.project(model.in_season(self.Q, row.inputs))
            errors = row.gap**0.5 * self.operator.project(model.in_season(cross.mT, row.inputs)) + self.R
            misfits = Misfits.of_forecasts(model.observe(cycle.propagated), errors, row)
            weights = misfits.weights()
            if error := self.errors.get("model_error"):
                found["model_error"] = as_scatter(error, _second(self.Q, cross, misfits, weights))
        else:
            forecasts = cycle.propagated.repeat(1, self.samples or DEFAULT_SAMPLES, 1)
            noise = model.model_error.sample(forecasts.shape, generator)
            misfits = Misfits.of_points(
                model, forecasts + model.noise_scale(row.inputs, row.gap) * noise, row
            )
            weights = misfits.weights()
            if error := self.errors.get("model_error"):
                found["model_error"] = error.scatter(noise * weights.sqrt())
        if error := self.errors.get("obs_error"):
            found["obs_error"] = as_scatter(error, _second(self.R, self.R, misfits, weights))
        self.pending = {name: self._with(name, scatter) for name, scatter in found.items()}


def _tangent(before: Tensor, after: Tensor) -> Tensor:
    """M by regression over more members than variables. A pseudo-inverse costs as much as the analysis."""
    gram, limits = before.mT @ before, torch.finfo(before.dtype)
    diagonal(gram).add_(limits.eps * diagonal(gram).sum(-1, keepdim=True) + limits.tiny)
    return torch.linalg.solve_ex(gram, before.mT @ after).result.mT


def _second(covariance: Tensor, cross: Tensor, misfits: Misfits, weights: Tensor) -> Tensor:
    """E[w wᵀ] for an error w of this covariance, and this ``cross`` covariance with the misfits."""
    gain = misfits.precision.weigh(cross)
    means = (misfits.innovations * weights.sqrt()) @ gain.mT
    return covariance - gain @ cross.mT + means.mT @ means
