"""What to run next, for the faults of a verdict that another command can mend."""

import math
import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from surrogate.composition import invocation
from surrogate.evaluation.assessment import Results
from surrogate.evaluation.report.verdict import Finding
from surrogate.model.settings import Settings
from surrogate.runs.run import Run

Faults = set[tuple[str, str]]
"""The topic and the grade of each."""
Command = tuple[str, dict[str, Any]]
"""What it is for, and its keys."""


def advice(run: Run, training: Results, findings: list[Finding]) -> Iterator[Finding]:
    """Each ends in a command that can be pasted. A fit of data in memory has none to give."""
    faults: Faults = {(one.topic, one.grade) for one in findings if one.grade != "good"}
    for purpose, keys in (*_longer(run, training, faults), *_other_model(run, training, faults)):
        yield Finding("Advice", "fair", f"To {purpose}: {invocation('train')} {_arguments(keys)}")


def _longer(run: Run, training: Results, faults: Faults) -> Iterator[Command]:
    if run.folder is None or ("Fit", "fair") not in faults:
        return
    keys: dict[str, Any] = {}
    if (limit := run.settings.method.get("iterations")) == training["iterations"]:
        keys["method.iterations"] = max(4 * limit, 60)
    if (budget := run.settings.method.get("budget")) is not None:
        keys["method.budget"] = max(math.ceil(4 * budget), 60)
    if keys:
        yield "let the fit go on", {"out": str(run.folder.path), "resume": True} | keys


def _other_model(run: Run, training: Results, faults: Faults) -> Iterator[Command]:
    settings, layout = run.settings, run.model.observed_layout
    if settings.model or settings.state.operator is not None or not settings.data.path:
        return
    doubtful = faults & {("Innovations", "fair"), ("Simulation", "fair")}
    if not (doubtful or any(grade == "poor" for _, grade in faults)):
        return
    searched = "candidates" in training and "named" not in training
    if layout.grid:
        if not searched and not (run.model.blueprint.input_names or settings.data.angles):
            yield "search for a better model", _data_keys(settings)
    elif not (searched and settings.dynamics.get("memory")):
        yield "search for a better model, with memory and seasons", _data_keys(settings)
    elif ("Long run", "poor") in faults and not run.metrics().get("kept_linear", True):
        yield "have a linear model for long runs", _data_keys(settings) | {"dynamics": "linear"}


def _data_keys(settings: Settings) -> dict[str, Any]:
    """All that says how the run's data were read."""
    data, errors = settings.data, settings.obs_error
    own = {f.name: getattr(data, f.name) for f in fields(data) if getattr(data, f.name) != f.default}
    keys = {f"data.{key}": value for key, value in own.items() if key not in ("reading", "twin")}
    keys |= {f"data.{key}": value for key, value in data.reading.given.items()}
    kinds = {key: getattr(errors, key) for key in ("columns", "adjust", "spikes")}
    return keys | {f"obs_error.{key}": value for key, value in kinds.items() if value}


def _arguments(keys: Mapping[str, Any]) -> str:
    return shlex.join(f"{key}={_written(value)}" for key, value in keys.items())


def _written(value: Any) -> str:
    """In the grammar of the command line."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{_written(part)}" for key, part in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_written, value))}]"
    if isinstance(value, str):
        return (
            value
            if re.fullmatch(r"[A-Za-z_/][\w./-]*", value, re.ASCII)
            else '"' + value.replace('"', '\\"') + '"'
        )
    return str(value).lower()
