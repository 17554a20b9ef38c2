"""Long free runs with the noise on: whether they stay bounded, their climate, and their power spectrum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from torch import Tensor

from surrogate.data.layout import Layout
from surrogate.dynamics.scaling import Scaling

Array = NDArray[np.float64]
Mask = NDArray[np.bool_] | None
Spectrum = tuple[Array, Array]
BOUND = 1e3
"""A run this many of the data's standard deviations from their mean has blown up."""
SAMPLED = 128
SHOWN_STEPS = 240
PORTRAIT_VARIABLES = 6


def run_count(size: int) -> int:
    return int(np.clip(8000 // size, 2, 16))


def sampled_entries(layout: Layout) -> NDArray[np.intp]:
    """(field, site) entries that stand for a grid in statistics over time."""
    count = min(layout.sites, max(1, SAMPLED // len(layout.fields)))
    sites = np.linspace(0, layout.sites - 1, count).astype(int)
    return np.arange(len(layout.fields))[:, None] * layout.sites + sites


@dataclass(frozen=True)
class FreeRuns:
    """Trajectories with model error that no observation corrects."""

    samples: Array
    """(time, run, field, site) in standardized units; NaN once a run has blown up."""
    first_run: Array
    """(time, entry) of the first run's first steps."""

    @classmethod
    @torch.no_grad()
    def simulate(
        cls,
        advance: Callable[[Tensor, int], Tensor],
        observe: Callable[[Tensor], Tensor],
        x: Tensor,
        steps: int,
        layout: Layout,
    ) -> "FreeRuns":
        """Run until the last step, or until all have blown up.

        Args:
            advance: ``advance(x, k)`` makes step k of (run, state) states.
            observe: From those to standardized (run, entry) values.
            x: (run, state) initial states.
            steps: How many to make.
            layout: Of the entries.
        """
        entries, start = sampled_entries(layout), x
        samples, first_run = np.full((steps + 1, len(x), *entries.shape), np.nan), []
        alive = np.ones(len(x), dtype=bool)
        for k in range(steps + 1):
            x = advance(x, k) if k else x
            seen = observe(x).double().cpu().numpy()
            alive &= (np.abs(seen) < BOUND).all(-1) & x.isfinite().all(-1).cpu().numpy()
            if not alive.all():
                seen = np.where(alive[:, None], seen, np.nan)
                x = torch.where(torch.from_numpy(alive).to(x.device)[:, None], x, start)
            samples[k] = seen[:, entries]
            first_run += [seen[0].copy()] * (k <= min(SHOWN_STEPS, 4_000_000 // layout.size))
            if not alive.any():
                break
        return cls(samples, np.stack(first_run))

    def stability(self, climate: Array) -> dict[str, Any]:
        """Against (time, ..., field, site) samples of the data or of the reference, standardized alike."""
        lasted = np.isfinite(self.samples[:, :, 0, 0]).sum(0)
        survivors = lasted == len(self.samples)
        result: dict[str, Any] = {
            "steps": len(self.samples) - 1,
            "runs": len(lasted),
            "runs_lost": int((~survivors).sum()),
            "first_loss": None if survivors.all() else int(lasted.min()),
            "stable": bool(survivors.all()),
            "std_ratio": None,
            "mean_shift": None,
        }
        (mean, variance), late = _moments(climate), self.samples[len(self.samples) // 2 :, survivors]
        if survivors.any() and (known := np.isfinite(variance)).any() and variance[known].sum() > 0:
            own_mean, own_variance = _moments(late)
            result["std_ratio"] = np.sqrt(own_variance[known].sum() / variance[known].sum())
            result["mean_shift"] = np.sqrt(((own_mean - mean)[known] ** 2).sum() / variance[known].sum())
        return result


@np.errstate(invalid="ignore")
def _moments(samples: Array) -> tuple[Array, Array]:
    samples = samples.reshape(-1, samples.shape[-2] * samples.shape[-1])
    count = np.isfinite(samples).sum(0)
    mean = np.nansum(samples, 0) / count
    return mean, np.nansum((samples - mean) ** 2, 0) / count


def portraits(runs: dict[str, Array], layout: Layout, scaling: Scaling) -> dict[str, xr.DataArray]:
    """Standardized (time, field, site) runs in the user's units, if a plane can show much of their state."""
    if layout.grid is not None or layout.size > PORTRAIT_VARIABLES:
        return {}
    return {
        who: layout.label(scaling.restore(torch.tensor(run[..., 0])), row=np.arange(len(run)))
        for who, run in runs.items()
    }


def power_spectrum(samples: Array, interval: float, segment: int, missing: Mask = None) -> Spectrum | None:
    """Welch's (frequency,) and (field, frequency) of (time, run, field, site), averaged over sites and runs.

    Values that are ``missing``, (time, field, site), are interpolated. Runs that blew up are left out.
    """
    missing = np.zeros_like(samples[:, 0], dtype=bool) if missing is None else missing
    samples = samples[:, (np.isfinite(samples) | missing[:, None]).all((0, 2, 3))]
    if not samples.size or segment < 8:
        return None
    seen, times = (~missing).sum(0) >= 2, np.arange(len(samples))
    for field, site in np.argwhere(missing.any(0)):
        known = ~missing[:, field, site]
        for series in samples[:, :, field, site].T:
            series[:] = np.interp(times, times[known], series[known]) if seen[field, site] else 0
    frequency, density = welch(samples, interval, segment)
    return frequency, density.mean(0).sum(1) / np.maximum(seen.sum(-1), 1)[:, None]


def welch(samples: Array, interval: float, segment: int) -> Spectrum:
    """(frequency,) and the one-sided (..., frequency) density of (time, ...), from half-overlapping Hann windows.

    It is ``scipy.signal.welch``, which takes a second to import, without the two narrower bins at the ends.
    """
    segment = min(segment, len(samples))
    window = np.hanning(segment + 1)[:-1]
    pieces = sliding_window_view(samples, segment, axis=0)[:: segment - segment // 2]
    tapered = (window * (piece - piece.mean(-1, keepdims=True)) for piece in pieces)
    power = sum(np.abs(np.fft.rfft(piece)) ** 2 for piece in tapered)
    density = 2 * interval / (window @ window) / len(pieces) * np.asarray(power)
    return np.fft.rfftfreq(segment, interval)[1:-1].astype(np.float64), density[..., 1:-1]


def spectra(
    runs: dict[str, Array], layout: Layout, scale: Tensor, interval: float, segment: int, missing: Mask = None
) -> dict[str, Any] | None:
    """The ``power_spectrum`` of each of some standardized runs, in the user's units (or their logarithms)."""
    squares = scale.numpy()[:: layout.sites, None] ** 2
    section: dict[str, Any] = dict.fromkeys(runs)
    for name, samples in runs.items():
        if spectrum := power_spectrum(samples, interval, segment, missing):
            section["frequency"] = spectrum[0]
            section[name] = dict(zip(layout.fields, spectrum[1] * squares, strict=True))
    return section if "frequency" in section else None
