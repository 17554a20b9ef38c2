"""What shooting starts from: a first reconstruction, its spectrum, and the error of a reading."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate.assimilation.estep import EStep
from surrogate.assimilation.kriging.fitting import fit_process
from surrogate.dynamics.base import Frame
from surrogate.learning.shooting.scales import Waves
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading

FAINTEST = 1e-8
"""The least power of a wave, in standardized units. Single precision holds no fainter one."""
FIRST_MISS, LEAST_MISS = 0.2, 1e-4
"""As a share of kriging's own error variance, and of the data's variance."""


@dataclass(frozen=True)
class Start:
    """On the CPU."""

    states: Tensor
    """(row, state)."""
    spectrum: Tensor
    """(field, *wave), of the true states."""
    noise: Tensor
    """(observed,), the variance of a reading's error."""
    least_miss: Tensor
    """(observed,): however precise the readings, the first runs will miss them by this variance."""
    is_kriged: bool = False


@torch.no_grad()
def first_reconstruction(
    model: StateSpaceModel, frame: Frame, estep: EStep, values: Tensor, generator: torch.Generator
) -> Start:
    """Kriging from the (row, observed) ``values`` where they show the state; else the first guess's smoother."""
    noise, waves = model.obs_error.variances().double().cpu(), Waves(frame.grid)
    if not (isinstance(model.observe, Leading) and not model.observe.hidden):
        posterior = estep.on(estep.record, {}).run(model, generator)
        states = posterior.mean.double().cpu()
        unknown = posterior.variance.view(len(states), frame.fields, -1).mean((0, 2)).double().cpu()
        power = waves.power(states[:: 1 + len(states) // 100] - states.mean(0)).mean(0)
        return Start(
            states,
            (power + unknown.view(-1, *[1] * (power.ndim - 1))).clamp(min=FAINTEST),
            noise,
            torch.full_like(noise, LEAST_MISS),
        )
    known = None if model.obs_error.learned else noise.view(frame.fields, -1).mean(1).numpy()
    kriging = fit_process(frame, values.numpy(), estep.record.gaps, known)
    spectrum = kriging.process.spectrum(waves.fourier.wavenumbers()).clamp(min=FAINTEST)
    noise = torch.from_numpy(kriging.noise).repeat_interleave(frame.sites) if known is None else noise
    states, unknown = map(torch.from_numpy, kriging.fill(values.numpy(), estep.record.gaps))
    unknown = unknown.view(len(states), frame.fields, -1).mean((0, 2)).repeat_interleave(frame.sites)
    return Start(states, spectrum, noise, (FIRST_MISS * unknown).clamp(min=LEAST_MISS), True)
