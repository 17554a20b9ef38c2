"""The Lyapunov spectrum, by the QR method on several trajectories at once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from surrogate.evaluation.scores.tangents import Flow, tangent_maps
from surrogate.statespace.linalg import diagonal, normal

FULL_SIZE = 64
"""Past this many variables only the leading exponents are found."""
LEADING = 8
SMALL_SIZE, LONG_RUN = 16, 1000
TRANSIENT_GROWTH = 3.0
"""The e-folds that a perturbation may gain in a run without chaos, as when a period depends on the amplitude."""
CLEAR_GROWTH = 10.0


@dataclass(frozen=True)
class LyapunovSettings:
    """The size of the computation.

    Attributes:
        exponents: How many of the leading ones are found.
        runs: Trajectories that are averaged over.
        steps: Of each, after the burn-in.
        burn_in: Steps in which the perturbations align, and which do not count.
        longer: The steps of a second try, if the first is too short to tell the sign of the largest exponent.
    """

    exponents: int
    runs: int
    steps: int
    burn_in: int
    longer: int = 0

    @classmethod
    def affordable(
        cls, size: int, substeps: int = 1, effort: float = 1.0, slowness: float = 1.0
    ) -> "LyapunovSettings":
        """A few seconds at an ``effort`` of one. ``slowness`` lengthens the runs where steps are short."""
        exponents = size if size <= FULL_SIZE else LEADING
        runs = int(np.clip(100_000 * min(effort, 1) // (exponents * size), 2, 128 if size < 16 else 64))
        work = effort * (1.3e8 if size <= FULL_SIZE else 3e7) / (runs * exponents * size * substeps)
        most = max(250, 1300 * (effort / substeps) ** 0.5)
        steps = int(np.clip(work, 250, most) * np.clip(slowness, 1, 10))
        longer = LONG_RUN if size < SMALL_SIZE and 2 * steps <= LONG_RUN else 0
        return cls(exponents, runs, steps, int(min(200 * max(slowness, 1), steps // 3)), longer)


@torch.no_grad()
def lyapunov_spectrum(
    flow: Flow, starts: Tensor, settings: LyapunovSettings, interval: float, generator: torch.Generator
) -> dict[str, Any] | None:
    """Exponents per unit of time, with the standard errors of their means over runs. None if all blow up.

    With M_k Q_{k-1} = Q_k R_k for the Jacobians M_k, λ_i = Σ_k log |R_k[i, i]| / (steps · interval).
    Runs that start together share their transient, so the errors miss it. ``resolution`` allows for that.

    Args:
        flow: The map whose exponents are found.
        starts: (run, state) on its attractor.
        settings: How many exponents, runs and steps.
        interval: The duration of one step.
        generator: Of the first perturbations.
    """
    x = starts[: settings.runs]
    tangents, method = tangent_maps(flow, x, settings.exponents, settings.burn_in + settings.steps)
    vectors = _orthonormal(normal((len(x), settings.exponents, x.shape[-1]), x, generator))[0]
    sums, period, since = x.new_zeros(len(x), settings.exponents), 1, 0
    for k, tangent in enumerate(tangents, 1 - settings.burn_in):
        vectors, since = tangent(vectors), since + 1
        if since >= period or k in (0, settings.steps):
            vectors, growth = _orthonormal(vectors)
            # A run that has left the finite numbers stays marked, during the burn-in too.
            sums += growth * (k > 0)
            if not (finite := growth.isfinite().all(-1)).any():
                return None
            # Factorize again before the vectors' lengths differ by more than e⁵.
            spread = max(float(growth[finite].amax(-1).mean()), 0) - float(growth[finite].amin(-1).mean())
            period, since = int(np.clip(5 * since / max(spread, 1e-9), 1, 12)), 0
    rates = (sums[sums.isfinite().all(-1)] / (settings.steps * interval)).cpu().numpy()
    order = np.argsort(-rates.mean(0))
    exponents, duration = rates.mean(0)[order], settings.steps * interval
    if settings.longer and exponents.any() and -TRANSIENT_GROWTH < exponents[0] * duration < CLEAR_GROWTH:
        again = replace(settings, steps=settings.longer, burn_in=settings.longer // 3, longer=0)
        return lyapunov_spectrum(flow, starts, again, interval, generator)
    return {
        "exponents": exponents,
        "errors": rates.std(0)[order] / np.sqrt(len(rates) - 1) if len(rates) > 1 else None,
        "resolution": TRANSIENT_GROWTH / duration,
        "kaplan_yorke": kaplan_yorke(exponents, complete=settings.exponents == x.shape[-1]),
        "complete": settings.exponents == x.shape[-1],
        "jacobians": method,
        "runs": len(rates),
        "runs_lost": len(x) - len(rates),
        "steps": settings.steps,
    }


def is_chaotic(spectrum: dict[str, Any]) -> bool:
    """Whether the largest exponent is positive by more than two standard errors and the resolution."""
    error = 0 if spectrum["errors"] is None else spectrum["errors"][0]
    return bool(spectrum["exponents"][0] > 2 * error + spectrum["resolution"])


def kaplan_yorke(exponents: ArrayLike, complete: bool = True) -> float | None:
    """j + (λ₁ + ... + λ_j) / |λ_{j+1}|, for the last j whose sum is not negative; None if unknown."""
    ordered = -np.sort(-np.asarray(exponents, dtype=float))
    j = int((np.cumsum(ordered) >= 0).sum())
    if j == len(ordered):
        return float(j) if complete else None
    return float(j + ordered[:j].sum() / -ordered[j])


def _orthonormal(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal rows, and the logarithm of the length that each had beyond those before it."""
    basis, triangle = torch.linalg.qr(vectors.mT)
    return basis.mT, diagonal(triangle).abs().clamp(min=torch.finfo(vectors.dtype).tiny).log()
