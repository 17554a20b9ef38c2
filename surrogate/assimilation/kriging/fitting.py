"""The parameters of a Gaussian process, by the likelihood of blocks of neighbouring readings (Stein et al. 2004)."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from surrogate.assimilation.coordinates import Coordinates, minimize
from surrogate.assimilation.kriging.neighbourhoods import Clock, Neighbourhoods
from surrogate.assimilation.kriging.prediction import Kriging
from surrogate.dynamics.base import Frame
from surrogate.dynamics.fields.process import GaussianProcess
from surrogate.dynamics.grid import Grid
from surrogate.statespace.linalg import eye
from surrogate.statespace.spectra import Array, Waves, on_sites

BLOCKS, BLOCK = 120, 64
"""So many blocks of so many readings tell the error of a reading to a few per cent."""
STEPS = (20, 40)
"""Of L-BFGS. The neighbours are found anew in between, since drift and lengths say who they are."""
FIRST_SLOPE, FIRST_TIME, FIRST_NOISE = 6.0, 5.0, 0.1
"""A red field that lasts a few steps, in standardized units."""
LEAST_NOISE = 1e-7
"""Of the variance, so that a smooth field's covariances can be factored."""
PRIOR_SPREAD = 3.0
"""Of a logarithm about its first guess, and of a curve's bends. Where readings say nothing, the curve runs on."""


def fit_process(frame: Frame, values: Array, gaps: Array, noise: Array | None = None) -> Kriging:
    """From (row, state) standardized readings with NaN. ``noise`` is their (field,) variance, where it is known."""
    process, clock = GaussianProcess(frame), Clock.of(gaps)
    origin = frame.origin.numpy()
    process.mean.copy_(torch.from_numpy(_lasting_part(values + origin, process.grid) - origin))
    anomalies = (values - process.mean.numpy()).reshape(len(values), frame.fields, -1).swapaxes(0, 1)
    seen = np.isfinite(anomalies).sum((1, 2))
    variances = np.where(seen > 1, np.nansum(anomalies**2, (1, 2)) / seen.clip(1), 1).clip(1e-12)
    with torch.no_grad():
        process.log_variance.data += torch.from_numpy(np.log(variances))
        process.log_power.data -= torch.linspace(0, FIRST_SLOPE, process.log_power.shape[1], device="cpu")
        process.log_time.data += math.log(FIRST_TIME)
    known = noise is not None
    log_noise = nn.Parameter(
        torch.from_numpy(np.log(FIRST_NOISE * variances if noise is None else noise)), not known
    )
    floor = torch.from_numpy(LEAST_NOISE * variances)
    weights = Coordinates(process, nn.ParameterList([log_noise]))
    first = weights.get()

    def improve(steps: int) -> None:
        fields = [Neighbourhoods(process, i, clock, own) for i, own in enumerate(anomalies) if seen[i]]
        blocks = [_Blocks(field) for field in fields]

        def cost(point: Tensor) -> tuple[float, Tensor]:
            weights.set(point)
            bends = process.log_power.diff(2).square().sum() + process.log_time.diff(2).square().sum()
            misfits = (own.cost((log_noise.exp() + floor)[own.field.field]) for own in blocks)
            value, slope = weights.summed([bends / 2, *misfits], shared=False)
            shift = (point - first) / PRIOR_SPREAD**2 / len(point)
            return value + float(shift @ (point - first)) / 2, slope + shift

        scale = torch.where(weights.select(process.drift), 0.1, 1.0)
        weights.set(minimize(cost, weights.get(), scale, steps)[0])

    with torch.enable_grad():
        for steps in STEPS:
            improve(steps)
    return Kriging(process.requires_grad_(False), (log_noise.detach().exp() + floor).numpy())


class _Blocks:
    """Around readings that are spread through the record."""

    def __init__(self, field: Neighbourhoods) -> None:
        count = len(field.values)
        centres = np.random.default_rng(0).permutation(count)[: min(BLOCKS, math.ceil(3 * count / BLOCK))]
        members = field.nearest(field.readings[centres], BLOCK)
        self.field, self.points = field, field.readings[members]
        self.values, self.reach = torch.from_numpy(field.values[members])[..., None], field.reach(self.points)
        self.weight = min(1.0, count / members.size)  # A reading counts once, however many blocks hold it.

    def cost(self, noise: Tensor) -> Tensor:
        """Minus their log-likelihood. Its gradient is written out, which is thrice as fast as that of the factors."""
        total = self.field.covariances(self.field.table(self.reach), self.points, self.points)
        total = total + noise * eye(total.shape[-1], total)
        root, failed = torch.linalg.cholesky_ex(total.detach())
        if failed.any():
            return total.sum() * math.nan
        weighted = torch.cholesky_solve(self.values, root)
        value = (weighted * self.values).sum() / 2 + root.diagonal(0, -2, -1).log().sum()
        linear = (total * (torch.cholesky_inverse(root) - weighted @ weighted.mT)).sum() / 2
        return self.weight * (value + linear - linear.detach())


def _lasting_part(values: Array, grid: Grid) -> Array:
    """(state,) the sites' means, less the waves in them that the scatter of their few readings explains."""
    values = values.reshape(len(values), -1, grid.sites)
    counts = np.isfinite(values).sum(0)
    level = np.nansum(values, (0, 2))[:, None] / counts.sum(1, keepdims=True).clip(1)
    means = np.nansum(values - level, 0) / counts.clip(1)
    scatter = np.nansum((values - level - means) ** 2, (0, 2)) / (counts - 1).clip(0).sum(1).clip(1)
    scatter = np.where((counts > 1).any(1), scatter, np.inf)
    waves, each = Waves(grid.periodic), (-1, *[1] * len(grid.shape))
    amplitudes = waves.analyse(waves.nearest(np.where(counts, means, np.nan)[:, grid.nearest_sites]))
    # The non-negative garrote, at the largest that chance would give (Gao 1998).
    chance = (
        2
        * math.log(grid.sites + 1)
        * scatter
        * (1 / counts.clip(1) * (counts > 0)).sum(1)
        / (counts > 0).sum(1).clip(1)
    )
    gains = np.nan_to_num(1 - chance.reshape(each) / (amplitudes**2 + 1e-30)).clip(0)
    return on_sites(waves.synthesize(amplitudes * gains), grid) + level.repeat(grid.sites)
