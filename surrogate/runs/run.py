"""A fitted model with all that came of its fit, be that in memory or in a folder."""

import copy
import hashlib
import json
import shutil
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from surrogate.assimilation.estep import Posterior
from surrogate.composition import Config
from surrogate.data.io.conforming import conform
from surrogate.data.io.files import find_files
from surrogate.data.lazy import blocks
from surrogate.data.observations import Observations
from surrogate.data.outliers import reject_outliers
from surrogate.data.transforms import require_loggable
from surrogate.errors import InputError
from surrogate.model.data import Data
from surrogate.model.fitted import FittedModel
from surrogate.model.settings import Settings
from surrogate.runs.analysis import save_analysis
from surrogate.runs.config import stored_config
from surrogate.runs.folder import STATE, RunFolder
from surrogate.runs.storage import load_model, refusing_damage, save_model, save_observations, save_plain
from surrogate.usercode import Code


class Run(ABC):
    """What evaluation, forecasting and ``Model`` need. They write files only where there is a ``folder``."""

    model: FittedModel
    settings: Settings
    folder: RunFolder | None

    @property
    def shown(self) -> FittedModel:
        """The model in whose variables the results are."""
        return self.model

    @abstractmethod
    def observations(self) -> Observations:
        """All that the fit read, the held-out rows included."""

    @abstractmethod
    def metrics(self) -> dict[str, Any]:
        """What ``metrics.json`` holds."""

    @abstractmethod
    def analysis(self, rows: slice = slice(None)) -> xr.Dataset:
        """What ``analysis.nc`` holds at these rows."""

    @abstractmethod
    def _write(self, folder: RunFolder) -> None: ...

    def save(self, folder: RunFolder, overwrite: bool = False) -> None:
        """Write a whole run folder, which loads and resumes."""
        if self.folder is not None and self.folder.path.resolve() == folder.path.resolve():
            raise InputError(f"The run is in {folder.path} already. To copy it, name another folder.")
        with folder.locked():
            folder.require_free(overwrite)
            require_apart(folder, self.settings)
            for path in folder.replaced():
                path.unlink()
            self._write(folder)
        self.folder = self.folder or RunFolder(folder.path.absolute())

    def read(self, source: Any, reading: Mapping[str, Any]) -> Observations | None:
        """``source``, read as the run's own file was unless ``reading`` says otherwise. None without a source."""
        given = {key: value for key, value in reading.items() if value is not None and key != "path"}
        if source is None:
            for key in given:
                raise InputError(f"data.{key} describes a file. Give data.path, or drop it.")
            return None
        plan, keys = self.model.blueprint, {**self.settings.data.reading, **given}
        found = conform(
            source,
            plan.observed_layout,
            plan.interval,
            plan.time_unit,
            plan.input_names,
            plan.error_columns,
            **keys,
        )
        if self.model.dynamics.needs_even_steps and not np.isin(found.gaps, (0, 1)).all():
            raise InputError(
                f"A model with dynamics={plan.dynamics['name']} needs even steps, and these data have others. "
                "Resample them."
            )
        require_loggable(found, plan.observed_scaling)
        return reject_outliers(found, plan.outliers, plan.observed_scaling)


class StoredRun(Run):
    """The run in a folder. ``code`` holds the user's objects and files that its model may need.

    ``model`` saves reading ``model.pt``, where that has just been written.
    """

    folder: RunFolder

    def __init__(self, folder: RunFolder, code: Code = (), model: FittedModel | None = None) -> None:
        self.folder, self.model = folder, model or load_model(folder / "model.pt", code)

    @cached_property
    def settings(self) -> Settings:  # type: ignore[override]
        with refusing_damage(self.folder / "config.yaml"):
            return Settings.from_config(stored_config(self.folder))

    def observations(self) -> Observations:
        found, plan = self.folder.observations(), self.model.blueprint
        if (found.layout.fields, found.time_unit) == (plan.observed_layout.fields, plan.time_unit):
            return found
        # A record too long to copy was read again, and an earlier release read it otherwise.
        return self.read(self.settings.data.path, {}) or found

    def metrics(self) -> dict[str, Any]:
        return self.folder.metrics()

    def analysis(self, rows: slice = slice(None)) -> xr.Dataset:
        if not (self.folder / "analysis.nc").exists():
            raise InputError(
                f"{self.folder.path} holds no analysis.nc, since its fit did not finish. Train it again."
            )
        with xr.open_dataset(self.folder / "analysis.nc") as file:
            return file.isel(time=rows).load()

    def _write(self, folder: RunFolder) -> None:
        for source in reversed(self.folder.files(("metrics.json", "analysis.nc", "model.pt", *STATE))):
            with folder.writing(source.name) as path:
                shutil.copyfile(source, path)


@dataclass(eq=False)
class Fit(Run):
    """A run in memory.

    Args:
        config: The settings as they are stored.
        posterior: Of the whole record under the final model, the full one if any. None after a divergence.
        results: The metrics. After a divergence they give its cause as ``failure``.
        state: The fitter's ``checkpoint`` after its last iteration.
    """

    model: FittedModel
    settings: Settings
    config: Config
    data: Data
    posterior: Posterior | None
    results: dict[str, Any]
    state: dict[str, Any]
    folder: RunFolder | None = None

    def observations(self) -> Observations:
        return self.data.observations

    def metrics(self) -> dict[str, Any]:
        return copy.deepcopy(self.results)

    def analysis(self, rows: slice = slice(None)) -> xr.Dataset:
        assert self.posterior is not None, "A fit that diverged is not handed on."
        model = (self.model.full or self.model).seen_as(self.model)
        return model.analysis(self.data.observations, self.posterior, rows)

    def write_results(self, folder: RunFolder) -> None:
        """The model, the analysis and, last of all, the metrics."""
        with folder.writing("model.pt") as path:
            save_model(self.model, path)
        if self.posterior is not None:
            with folder.writing("analysis.nc") as path:
                save_analysis(self.analysis, list(blocks(*self.posterior.mean.shape)), path)
        folder.write_json("metrics.json", self.results)

    def _write(self, folder: RunFolder) -> None:
        config = self.config | {"out": str(folder.path)}
        folder.write_config(config)
        write_observations(folder, self.data)
        write_checkpoint(folder, self.state, config, fingerprint(self.data, self.model))
        self.write_results(folder)


def write_observations(folder: RunFolder, data: Data) -> None:
    """A record that stays in its files is not copied."""
    if isinstance(data.observations.values, np.ndarray):
        with folder.writing("observations.nc") as path:
            save_observations(data.observations, path, data.as_read)


def write_checkpoint(folder: RunFolder, state: dict[str, Any], config: Config, fingerprint: str) -> None:
    with folder.writing("last.ckpt") as path:
        save_plain(state | {"config": config, "fingerprint": fingerprint}, path)


def fingerprint(data: Data, model: FittedModel) -> str:
    """A digest of all that learning takes from data files."""
    found = data.observations
    digest = hashlib.sha256(json.dumps([found.layout.fields, float(found.step)]).encode())
    details = found.censoring, found.standard_errors
    for array in (found.values, found.gaps[:, None], found.inputs, model.blueprint.operator, *details):
        if array is None or isinstance(array, str):
            continue
        for rows in blocks(*array.shape):
            values = np.asarray(array[rows]).astype(np.float64)
            digest.update(np.where(np.isnan(values), np.inf, values).tobytes())  # NaN has many bit patterns.
    return digest.hexdigest()


def require_apart(folder: RunFolder, settings: Settings) -> None:
    """Refuse a folder in which the run would replace its own data."""
    named, found = settings.data.path or [], {path.resolve() for path in folder.files()}
    for pattern in named if isinstance(named, list) else [named]:
        paths: list[Path] = []
        with suppress(InputError):  # Files that are gone cannot be replaced.
            paths = find_files(pattern) if isinstance(pattern, str) and found else []
        for path in paths:
            if path.resolve() in found:
                raise InputError(f"The run would replace {path}, which is its data. Choose another out=.")
