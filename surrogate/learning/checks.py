"""What every method requires of its filter: that it can learn Q, and that it has not lost the state."""

import torch

from surrogate.assimilation.estep import Posterior
from surrogate.assimilation.filters.base import Filter
from surrogate.assimilation.filters.ensemble import ETKF, EnKF
from surrogate.errors import DivergenceError, InputError
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record

LOST = 4.0
"""The mean square of the analyses' misfits, in units of R, past which a filter has lost the state."""


def require_smoothable_error(model: StateSpaceModel, filter: Filter) -> None:
    """For the methods that take Q from a smoother's statistics."""
    filter.require_learnable(model)
    if model.model_error.learned and not filter.linear_update:
        raise InputError(
            "Smoothing the particles of filter=vmpf overstates Q. Use method=online_em, another filter, "
            "or fix Q with model_error.std."
        )


def cautions(model: StateSpaceModel, filter: Filter) -> list[str]:
    """What the user should know of a pairing that works, but with a bias."""
    if model.model_error.learned and isinstance(filter, ETKF | EnKF) and filter.members <= model.size:
        return [
            f"With {filter.members} members for {model.size} variables, Q also makes up for the ensemble's "
            f"sampling error, and comes out too large. For its true size, use filter.members={2 * model.size}."
        ]
    return []


@torch.no_grad()
def require_tracking(model: StateSpaceModel, posterior: Posterior, record: Record) -> None:
    """With Q fixed, an ensemble can shrink around a wrong state, and leave confident nonsense."""
    if model.model_error.learned:
        return
    rows = slice(max(len(record) // 2, len(record) - 200), len(record))
    predicted = model.observe(posterior.filter_mean[rows])
    misfits = record.misses(rows.start, rows.stop, predicted.double().cpu()).to(predicted).square()
    if (misfit := (misfits / model.obs_error.variances()).nanmean()) > LOST:
        raise DivergenceError(
            f"The analyses miss the last observations by {misfit.sqrt():.1f} times their error, so the "
            "state is lost; a larger model_error.std, filter.members or filter.inflation may hold it."
        )
