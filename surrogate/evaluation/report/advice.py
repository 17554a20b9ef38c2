"""What to run next, for the faults of a verdict that another command can mend."""

import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from surrogate.composition import invocation
from surrogate.evaluation.assessment import Results
from surrogate.evaluation.report.verdict import Finding
from surrogate.model.defaults import MAX_COMPILED_SIZE
from surrogate.model.settings import Settings
from surrogate.runs.run import Run


def advice(run: Run, training: Results, findings: list[Finding]) -> Iterator[Finding]:
    """Each ends in a command that can be pasted. A fit of data in memory has none to give."""
    settings, layout, train = run.settings, run.model.observed_layout, invocation("train")
    if run.folder is not None and any((one.topic, one.grade) == ("Fit", "fair") for one in findings):
        limit = settings.method.get("iterations")
        if limit == training["iterations"]:
            keys = {"out": str(run.folder.path), "resume": True, "method.iterations": max(4 * limit, 60)}
            yield Finding("Advice", "fair", f"To let the fit go on: {train} {_arguments(keys)}")
    searchable = not (settings.model or layout.grid or settings.state.operator is not None)
    doubtful = ("Innovations", "fair"), ("Simulation", "fair")
    faulty = any(one.grade == "poor" or (one.topic, one.grade) in doubtful for one in findings)
    untried = "candidates" not in training and layout.size <= MAX_COMPILED_SIZE and settings.data.path
    if searchable and faulty and untried:
        text = f"To search for a better model, with memory and seasons: {train} {_arguments(_data_keys(settings))}"
        yield Finding("Advice", "fair", text)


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
