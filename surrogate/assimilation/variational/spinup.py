"""A cold start for an ensemble that has fewer members than variables."""

from dataclasses import replace

import torch
from torch import Tensor

from surrogate.assimilation.filters.base import Filter
from surrogate.assimilation.filters.ensemble import ETKF, EnKF
from surrogate.assimilation.filters.finite_size import EnKFN
from surrogate.assimilation.smoothers.base import Request, Smoothed, Smoother
from surrogate.assimilation.smoothers.rts import EnKS
from surrogate.assimilation.variational.strong_constraint import lay_out
from surrogate.statespace.linalg import split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Window

ROWS = 200
MAX_SIZE = 300


class SpunUp(Smoother):
    """Few members can hold a perfect model's state, but can correct only a part of a first guess.

    So an EnKS-N of full rank takes the first rows, and hands its leading modes to ``smoother``.
    """

    def __init__(self, smoother: Smoother) -> None:
        self.smoother = smoother

    def smooth(
        self,
        model: StateSpaceModel,
        filter: Filter,
        window: Window,
        ensemble: Tensor,
        generator: torch.Generator,
        request: Request,
    ) -> Smoothed:
        few = type(filter) in (ETKF, EnKF, EnKFN) and filter.members <= model.size <= MAX_SIZE
        if not (few and model.model_error.is_zero and len(window) > 2 * ROWS):
            return self.smoother.smooth(model, filter, window, ensemble, generator, request)
        full = EnKFN(model.size, model.size + 1, filter.inflation, "sampled")
        start = lay_out(split_mean(ensemble)[0], ensemble.std(-2).diag_embed(), full.members, generator)
        head = EnKS().smooth(model, full, _cut(window, slice(ROWS + 1)), start, generator, Request(0, ROWS))
        assert head.handover is not None
        mean, anomalies = split_mean(head.handover)
        _, values, modes = torch.linalg.svd(anomalies / model.size**0.5, full_matrices=False)
        root = (values[..., None] * modes)[:, : filter.members - 1]
        ensemble = lay_out(mean, root, filter.members, generator)

        rest = _cut(window, slice(ROWS, None))
        rest.gaps[0], rest.mask[0], rest.scored[0] = 0, False, False
        request = replace(request, handover=request.handover and request.handover - ROWS, end=None)
        result = self.smoother.smooth(model, filter, rest, ensemble, generator, request)
        for name in ("mean", "variance", "filter_mean", "log_likelihood"):
            setattr(result, name, torch.cat([getattr(head, name), getattr(result, name)[1:]]))
        if result.obs_scatter is not None and head.obs_scatter is not None:
            result.obs_scatter += head.obs_scatter
        return result


def _cut(window: Window, rows: slice) -> Window:
    parts = {name: part[rows].clone() for name, part in vars(window).items() if torch.is_tensor(part)}
    return replace(window, law=window.law, **parts)
