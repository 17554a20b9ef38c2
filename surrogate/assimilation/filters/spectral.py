"""An ensemble filter whose forecast covariance is diagonal in the grid's waves, and its smoother."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from surrogate.assimilation.filters.base import Cycle, Filter
from surrogate.assimilation.filters.symmetric import Members
from surrogate.assimilation.kalman import LOG_TWO_PI, KalmanStep
from surrogate.assimilation.localization.local_step import Derivative
from surrogate.assimilation.smoothers.base import Request, Smoothed, Smoother
from surrogate.errors import DivergenceError, InputError
from surrogate.registry import register
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.covariances.spectral import Spectral
from surrogate.statespace.linalg import split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row, Window
from surrogate.statespace.spectra import DEPTH, Array, Mask, on_cells, on_sites

NEGLIGIBLE = 0.01
"""An error with less than this share of Q's variance is not worth an analysis."""
ONLY_SEARCHED = (
    "filter=spectral and smoother=spectral run the models that the search has fitted, and learn nothing. "
    "Drop them, or use filter=letkf."
)


def spectral_part(model: StateSpaceModel) -> Spectral:
    """Q of the observed fields. Hidden values after them have none, and are not analysed."""
    if model.noise_seasons is not None:
        raise InputError(
            "filter=spectral holds one spectrum of Q for all times, and this model's Q follows the seasons. "
            "Use filter=letkf or filter=symmetric."
        )
    for part in model.model_error.modules():
        if isinstance(part, Spectral):
            return part
    raise InputError(ONLY_SEARCHED)


@dataclass(frozen=True)
class Gain:
    """K = B Hᵀ Σ⁻¹ of one row, on (batch, row, state) vectors. Spectra are of fields over Q's pattern."""

    error: Spectral
    forecast: Array
    """(batch, 1, field, *shape), the spectrum of B."""
    noise: Array
    """(field, 1, ...), that of R."""
    seen: Mask

    def apply(self, innovations: Tensor) -> tuple[Tensor, Tensor]:
        """K d and Hᵀ Σ⁻¹ d."""
        waves, total = self.error.waves, self.total
        whole = waves.complete(self._cells(innovations / self.error.pattern), self.seen, total)
        weighted = waves.filter(whole, 1 / total) * self.seen
        increments = self._sites(whole - self.noise * weighted)
        return increments * self.error.pattern, self._sites(weighted) / self.error.pattern

    def covariance(self, rows: Tensor) -> Tensor:
        """B rows."""
        pattern = self.error.pattern
        return self._sites(self.error.waves.filter(self._cells(rows * pattern), self.forecast)) * pattern

    @property
    def total(self) -> Array:
        total = self.forecast + self.noise
        return np.maximum(total, DEPTH * total.max(self.error.waves.axes, keepdims=True))

    def log_likelihood(self, innovation: Tensor, weighted: Tensor, mask: Tensor) -> Tensor:
        """(batch,). With gaps, the determinant is the whole row's in proportion, which is too small."""
        mean_log = np.log(self.total).mean(self.error.waves.axes).repeat(self.error.grid.sites, -1)
        logs = torch.from_numpy(mean_log).to(innovation) + 2 * self.error.pattern.log() + LOG_TWO_PI
        return -((innovation * weighted + logs) * mask).sum((-2, -1)) / 2

    def _cells(self, rows: Tensor) -> Array:
        return on_cells(rows.double().cpu().numpy(), self.error.grid)

    def _sites(self, cells: Array) -> Tensor:
        return torch.from_numpy(on_sites(cells, self.error.grid)).to(self.error.pattern)


@dataclass
class SpectralCycle(Cycle):
    gain: Gain
    weighted: Tensor | None
    """(batch, 1 + member, state) Hᵀ Σ⁻¹ d of the mean and the anomalies. None if the row before was known."""

    def linearize(self) -> KalmanStep:
        raise InputError(ONLY_SEARCHED)


@register("filter", "spectral")
class SpectralFilter(Filter):
    """B is Q plus the periodogram of the forecast anomalies, so few members do and no taper is needed.

    The anomalies get perturbed observations, so their spread is the error of this gain, optimal or not. A step
    costs a few dozen fast transforms, and one where nothing is missing. Fields are analysed one by one.

    Args:
        members: The size of the ensemble.
    """

    deterministic, local, inflation = False, True, 1.0

    def __init__(self, members: Members = 20) -> None:
        self.members = members

    def require_learnable(self, model: StateSpaceModel) -> None:
        if spectral_part(model).learned:
            raise InputError(ONLY_SEARCHED)

    def values_kept(self, size: int) -> int:
        return (self.members + 8) * size

    @torch.no_grad()
    def start(self, model: StateSpaceModel, batch: int, generator: torch.Generator) -> Tensor:
        """The first guess's errors are as smooth as the model's, so that neighbours fill its gaps."""
        error = spectral_part(model)
        draws = error.sample((batch, self.members, len(error.pattern)), generator) / error.variances().sqrt()
        draws = draws.repeat(1, 1, model.size // draws.shape[-1])
        return model.initial_mean + model.initial_error.colour(split_mean(draws)[1])

    def cycle(
        self, model: StateSpaceModel, ensemble: Tensor, row: Row, generator: torch.Generator
    ) -> SpectralCycle:
        error, size = spectral_part(model), row.values.shape[-1]
        shape = (*ensemble.shape[:-1], size)
        gap = torch.as_tensor(row.gap).to(ensemble).expand(len(ensemble), 1, 1)
        slight = NEGLIGIBLE * gap.min() * error.variances().mean()
        known = bool(ensemble.var(-2).mean() < slight)
        exact = known and bool(row.mask.all() and model.obs_error.variances().mean() < slight)
        previous = ensemble.mean(-2, keepdim=True) if known else ensemble
        moved, hidden = model.dynamics(previous, row.inputs, row.gap).tensor_split([size], -1)
        forecast, anomalies = split_mean(moved)
        if not forecast.isfinite().all():
            raise DivergenceError("The ensemble is no longer finite.")
        gain = self._gain(model, error, anomalies, gap, row.mask)
        innovation, noise = (row.values - forecast) * row.mask, self._draws(model.obs_error, shape, generator)
        if exact:
            weighted, members = gain.apply(innovation)[1], row.values + noise
        else:
            anomalies = anomalies + gap.sqrt() * self._draws(error, shape, generator)
            increments, weighted = gain.apply(torch.cat([innovation, noise - anomalies], -2))
            members = forecast + increments[:, :1] + split_mean(anomalies + increments[:, 1:])[1]
        members = torch.cat([members, hidden.expand(*shape[:-1], -1)], -1)
        log_likelihood = gain.log_likelihood(innovation, weighted[:, :1], row.mask)
        return SpectralCycle(members, log_likelihood, gain, None if known else weighted.float())

    @staticmethod
    def _draws(error: Covariance, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """With mean zero; and if they are independent, with exactly their variances, or maps would be speckled."""
        draws = split_mean(error.sample(shape, generator))[1]
        return (
            draws * (error.variances() / draws.var(-2, keepdim=True)).sqrt() if error.is_diagonal else draws
        )

    def _gain(
        self, model: StateSpaceModel, error: Spectral, anomalies: Tensor, gap: Tensor, mask: Tensor
    ) -> Gain:
        grid, waves, each = error.grid, error.waves, (-1, *[1] * len(error.grid.shape))
        own = (error.log_variance.exp().view(each) * error.spectrum).detach().cpu().numpy()
        forecast = gap.cpu().numpy().reshape(-1, 1, 1, *each[1:]) * own
        if anomalies.shape[-2] > 1:
            scaled = (anomalies / error.pattern).cpu().numpy()
            # A jump to zero at a coast would pass for short waves.
            cells = scaled.reshape(*scaled.shape[:-1], -1, grid.sites)[..., grid.nearest_sites]
            power = (waves.analyse(cells) ** 2).sum(1, keepdims=True) / (self.members - 1)
            forecast = forecast + waves.smoothed(power, 3)
        noise = (model.obs_error.variances() / error.pattern**2).view(-1, grid.sites).mean(-1).view(each)
        return Gain(error, forecast, noise.detach().cpu().numpy(), on_cells(mask.cpu().numpy(), grid, False))


@register("smoother", "spectral")
class SpectralSmoother(Smoother):
    """The adjoint of ``SpectralFilter``, for its mean and its anomalies.

    B is approximate, so each row's correction is scaled by the factor that leaves the anomalies smallest.
    """

    def smooth(
        self,
        model: StateSpaceModel,
        filter: Filter,
        window: Window,
        ensemble: Tensor,
        generator: torch.Generator,
        request: Request,
    ) -> Smoothed:
        if not isinstance(filter, SpectralFilter):
            raise InputError(ONLY_SEARCHED)
        rows, size, tape, scores = window.rows(), window.values.shape[-1], [], []
        handover = end = None
        filtered, variance = ensemble.new_empty(2, len(rows), len(ensemble), model.size)
        for k, cycle in enumerate(filter.run(model, rows, ensemble, generator)):
            assert isinstance(cycle, SpectralCycle)
            centre, anomalies = split_mean(cycle.ensemble)
            filtered[k], variance[k] = centre[:, 0], cycle.ensemble.var(-2)
            tape.append((cycle.gain, cycle.weighted, anomalies[..., :size].float()))
            scores.append(cycle.log_likelihood)
            handover = cycle.ensemble if k == request.handover else handover
            end = cycle.ensemble if k == request.end else end

        mean, adjoint = filtered.clone(), None
        for k in reversed(range(len(rows))):
            gain, weighted, anomalies = tape.pop()
            if adjoint is not None:
                shifts = gain.covariance(adjoint[..., :size])
                explained, spent = gain.apply(shifts)
                shifts, adjoint = shifts - explained, adjoint - pad(spent, (0, model.size - size))
                product, square = (
                    (other * shifts[:, 1:]).sum((-2, -1), True) for other in (anomalies, shifts[:, 1:])
                )
                shifts = shifts * (-product / square).nan_to_num().clamp(0, 2)
                mean[k, :, :size] += shifts[:, 0]
                variance[k, :, :size] = (anomalies + shifts[:, 1:]).var(-2)
            if weighted is None or not k:
                adjoint = None
            else:
                total = pad(weighted.to(mean), (0, model.size - size)) + (0 if adjoint is None else adjoint)
                step = partial(model.dynamics, inputs=rows[k].inputs, gap=rows[k].gap)
                adjoint = Derivative(step, filtered[k - 1, :, None]).lift(total)
        return Smoothed(mean, variance, filtered, torch.stack(scores), handover=handover, end=end)
