"""Reconstruction on demand, and a run's full model as a run of its own."""

import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr

from surrogate.assimilation.kriging.checking import Reference
from surrogate.data.observations import Observations
from surrogate.errors import InputError
from surrogate.evaluation.forecast.ensembles import from_climate
from surrogate.evaluation.options import generator_of
from surrogate.model.fitted import FittedModel
from surrogate.model.uncertainty import widen
from surrogate.runs.folder import RunFolder
from surrogate.runs.run import Run


def full_metrics(metrics: dict[str, Any]) -> dict[str, Any]:
    """A run's, with its full model's in their place. Where that has no equations, the plain one's do not stand in."""
    own = metrics.get("full") or {
        "description": metrics["candidates"][0]["candidate"]
    }  # As a field's of format 2.
    return {key: value for key, value in metrics.items() if key != "equations"} | own


def reconstruct(model: FittedModel, observations: Observations, seed: int = 0) -> xr.Dataset:
    """The ``mean`` and ``spread`` of the state at each time, given all these observations."""
    estep, space = model.estep(model.record(observations)), from_climate(model)
    if reference := Reference.of(space, model.blueprint.frame, estep.record):
        reference.guide(estep, space)
    posterior = estep.run_seamless(space, generator_of(seed))
    posterior.end = None  # No forecast starts from it, so it is worth no further pass.
    widen(posterior, model, estep, space)
    if reference:
        check = reference.check(space, estep, estep.record, posterior, generator_of(seed))
        for note in check.notes(model.observed_layout.fields):
            warnings.warn(note, stacklevel=2)
    return model.analysis(observations, posterior)


class FullRun(Run):
    """The ``whole`` run, with a table's hidden variables in its results. It writes no report, and saves that run."""

    def __init__(self, whole: Run) -> None:
        assert whole.model.full is not None
        self.whole, self.model, self.settings, self.folder = whole, whole.model.full, whole.settings, None

    @property
    def shown(self) -> FittedModel:
        """A field's memory is a running mean of its own past, and tells nothing new."""
        return self.whole.model if self.model.state_layout.grid else self.model

    def observations(self) -> Observations:
        return self.whole.observations()

    def metrics(self) -> dict[str, Any]:
        metrics = self.whole.metrics()
        shared = {key: metrics[key] for key in ("candidates", "history", "score_meaning") if key in metrics}
        return (
            shared
            | (metrics.get("full") or full_metrics(metrics))
            | {"inputs": self.model.blueprint.input_names}
        )

    def analysis(self, rows: slice = slice(None)) -> xr.Dataset:
        if self.shown is not self.model:
            return self.whole.analysis(rows)
        return reconstruct(self.model, self.observations()).isel(time=rows)

    def read(self, source: Any, reading: Mapping[str, Any]) -> Observations | None:
        found = self.whole.read(source, reading)
        if found is not None and (need := self.model.unmet_need(found)):
            raise InputError(
                f"model.full needs {need}, which these data lack. Give them those, or drop .full."
            )
        return found

    def save(self, folder: RunFolder, overwrite: bool = False) -> None:
        self.whole.save(folder, overwrite)

    def _write(self, folder: RunFolder) -> None:
        self.whole._write(folder)
