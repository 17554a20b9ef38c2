"""The stored formats: ``model.pt`` and ``observations.nc``."""

import io
import json
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from surrogate.assimilation.estep import End
from surrogate.data.layout import Layout
from surrogate.data.observations import DETAILS, Observations
from surrogate.errors import DivergenceError, InputError, SurrogateError
from surrogate.model.blueprint import Blueprint
from surrogate.model.fitted import FittedModel
from surrogate.runs.migrations import migrate
from surrogate.usercode import Code

FORMAT_VERSION = 3


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Whatever goes wrong while a stored file is taken apart is the fault of that file."""
    try:
        yield
    except (SurrogateError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{path} is damaged, or was not written by surrogate. Copy it anew, or train the model again."
        ) from error


def save_model(model: FittedModel, path: Path) -> None:
    save_plain(model_content(model), path)


def model_content(model: FittedModel) -> dict[str, Any]:
    weights = {name: value.to("cpu", copy=True) for name, value in model.space.state_dict().items()}
    if holds_nan(weights):
        raise DivergenceError("The model's weights are no longer numbers, so it was not saved.")
    stored = {"blueprint": model.blueprint.to_plain(), "weights": weights}
    full = {} if model.full is None else {"full": model_content(model.full)}
    end = {} if model.end is None else {"end": vars(model.end)}
    return stored | {"weight_covariance": model.weight_covariance} | full | end


def load_model(path: Path, code: Code = ()) -> FittedModel:
    stored = load_plain(path)
    with refusing_damage(path):
        return model_from(stored, code)


def model_from(stored: dict[str, Any], code: Code) -> FittedModel:
    if holds_nan(stored["weights"]):
        raise ValueError("NaN among the weights")
    plan = Blueprint.from_plain(stored["blueprint"])
    model = FittedModel.restore(plan, stored["weights"], stored["weight_covariance"], code)
    model.full = model_from(stored["full"], code) if "full" in stored else None
    model.end = End(**stored["end"]) if "end" in stored else None
    return model


def save_plain(content: dict[str, Any], path: Path) -> None:
    buffer = io.BytesIO()  # Torch's own writer does not tell why a write failed.
    torch.save({"format_version": FORMAT_VERSION, **content}, buffer)
    path.write_bytes(buffer.getbuffer())


def load_plain(path: Path) -> dict[str, Any]:
    """A file of tensors and plain types, in a format that this release knows. No code in it is run."""
    with refusing_damage(path):
        with zipfile.ZipFile(path) as archive:  # Torch does not compare the checksums.
            if archive.testzip() is not None:
                raise ValueError("wrong checksum")
        stored = torch.load(path, map_location="cpu", weights_only=True)
        if (version := stored["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. "
                "Upgrade surrogate."
            )
        return migrate(stored)


def holds_nan(weights: dict[str, Any]) -> bool:
    return any(value.isnan().any() for value in weights.values())


def save_observations(observations: Observations, path: Path, as_read: Observations | None = None) -> None:
    """``as_read`` still holds the rejected outliers, which a resumed run needs to find the same limits."""
    arrays = {"values": (("time", "observed"), observations.values), "gaps": ("time", observations.gaps)}
    if observations.inputs is not None:
        arrays["inputs"] = (("time", "input"), observations.inputs)
    if observations.blank_inputs is not None:
        arrays["blank_inputs"] = ("time", observations.blank_inputs)
    for name in DETAILS:
        if getattr(observations, name) is not None:
            arrays[name] = (("time", "observed"), getattr(observations, name))
    names = ("step", "input_names", "series_names", "time_unit", "notes", "timed")
    described = {name: getattr(observations, name) for name in names}
    described |= {"layout": observations.layout.to_plain(), "time_kind": observations.times.dtype.kind}
    if as_read is not None and as_read is not observations:
        arrays["values_as_read"] = (("time", "observed"), as_read.values)
        described["notes_as_read"] = as_read.notes
    xr.Dataset(arrays, {"time": observations.times}, {"description": json.dumps(described)}).to_netcdf(path)


def load_observations(path: Path, as_read: bool = False) -> Observations:
    with refusing_damage(path), warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        stored = xr.load_dataset(path)
        described, times = json.loads(stored.attrs["description"]), stored["time"].to_numpy()
        if described.get("time_kind") == "M" and times.dtype.kind == "O":
            # Outside the years 1678 to 2262 xarray gives cftime dates, which no newer file would match.
            times = np.array([time.isoformat() for time in times], dtype="M8[us]")
        suffix = "_as_read" * (as_read and "values_as_read" in stored)
        return Observations(
            stored[f"values{suffix}"].to_numpy(),
            times,
            stored["gaps"].to_numpy().astype(np.float64),
            described["step"],
            Layout.from_plain(described["layout"]),
            stored["inputs"].to_numpy() if "inputs" in stored else None,
            tuple(described["input_names"]),
            tuple(described["series_names"]),
            described["time_unit"],
            tuple(described[f"notes{suffix}"]),
            described.get("timed", True),
            **{name: stored[name].to_numpy() for name in (*DETAILS, "blank_inputs") if name in stored},
        )
