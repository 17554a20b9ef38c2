"""Columns that hold the standard errors of other columns: ``obs_error.columns``."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from surrogate.data.io.series import field_position, listed, position, stem
from surrogate.data.limits import check_memory
from surrogate.data.observations import Observations
from surrogate.data.units import same_units
from surrogate.errors import InputError

KEY = "obs_error.columns"
_WORD = "se|sem|sd|std|stdev|stddev|stderr|stderror|standarderror|err|error|sigma|unc|uncertainty"
_AFFIXES = re.compile(rf"(.+?)(?:{_WORD})"), re.compile(rf"(?:{_WORD}|e)(.+)")


def error_columns(observations: Observations, named: Mapping[str, str]) -> dict[str, str] | None:
    """``named``, spelt as the record does, and for each station or label where a name stands for several."""
    layout, is_split = observations.layout, observations.standard_errors is not None

    def spelt(name: str) -> str:
        return layout.fields[field_position(layout, name, KEY)]

    pairs = (pair for name, column in named.items() for pair in _by_label(observations, name, column).items())
    columns = {spelt(name): column if is_split else spelt(column) for name, column in pairs}
    for name in columns.keys() & columns.values():
        raise InputError(
            f"{KEY} has {name} both as a variable and as a standard error. Write {{variable: column}}."
        )
    return columns or None


def _by_label(observations: Observations, name: str, column: str) -> dict[str, str]:
    """Stations are read as ``level[A]`` and ``se[A]``, and the labels of a long table as ``A`` and ``se[A]``."""
    fields, errors = observations.layout.fields, observations.standard_errors
    if position(name, fields) is not None:
        return {name: column}
    labels = {field: re.fullmatch(rf"{re.escape(name)}(\[.*\]|\d+)", field) for field in fields}
    pairs = {field: column + label[1] for field, label in labels.items() if label}
    pairs = pairs or {field: f"{column}[{field}]" for field in fields}
    if errors is None:
        return {field: own for field, own in pairs.items() if own in fields} or {name: column}
    by_field = errors.reshape(len(errors), len(fields), -1)
    return {field: own for field, own in pairs.items() if np.isfinite(by_field[:, fields.index(field)]).any()}


def split_errors(observations: Observations, columns: Mapping[str, str] | None) -> Observations:
    """With these columns as the ``standard_errors`` of their variables, and no longer as variables."""
    if not columns or observations.standard_errors is not None:
        return observations
    layout, notes = observations.layout, list(observations.notes)
    check_memory(
        "A record with standard errors", 8 * len(observations) * layout.size, f"Use a part, or drop {KEY}."
    )
    shape = len(observations), len(layout.fields), layout.sites
    values, errors = observations.values[:].reshape(shape), np.full(shape, np.nan)
    for name, column in columns.items():
        i, j = layout.fields.index(name), layout.fields.index(column)
        errors[:, i] = np.where(np.isnan(values[:, i]), np.nan, values[:, j])
        units = [layout.attributes.get(one, {}).get("units", "") for one in (name, column)]
        if not same_units(*units):
            raise InputError(
                f"{name} is in {units[0]}, but its error {column} in {units[1]}. Convert the errors."
            )
        for row in np.flatnonzero((errors[:, i] < 0).any(1))[:1]:
            raise InputError(
                f"The standard error {column} is negative at time {observations.times[row]}. Correct it, or "
                "declare that number with data.missing=[...]."
            )
        if count := (np.isnan(errors[:, i]) & ~np.isnan(values[:, i])).sum():
            notes.append(f"{count} value(s) of {name} have no {column}, and get the typical error.")
    kept = [i for i, name in enumerate(layout.fields) if name not in columns.values()]
    censoring = None if observations.censoring is None else observations.censoring.reshape(shape)[:, kept]
    attributes = {name: found for name, found in layout.attributes.items() if name not in columns.values()}
    return replace(
        observations,
        values=values[:, kept].reshape(len(values), -1),
        standard_errors=errors[:, kept].reshape(len(values), -1),
        censoring=censoring.reshape(len(values), -1) if censoring is not None and censoring.any() else None,
        layout=replace(layout, fields=tuple(layout.fields[i] for i in kept), attributes=attributes),
        notes=tuple(notes),
    )


def suggestions(observations: Observations) -> list[str]:
    """A note, if some columns are named like the standard errors of others."""
    layout = observations.layout
    known, pairs = {stem(name): name for name in layout.fields}, {}
    for i, name in enumerate(layout.fields):
        owners = [
            known[found[1]]
            for form in _AFFIXES
            if (found := form.fullmatch(stem(name))) and found[1] in known
        ]
        if owners and not (observations.values[:100][:, i * layout.sites : (i + 1) * layout.sites] < 0).any():
            pairs[owners[0]] = name
    given = ",".join(f"{name}:{column}" for name, column in pairs.items())
    return [
        f"{listed(pairs.values())} may hold the standard errors of {listed(pairs)}, but is modelled as a variable. "
        f"To weigh each reading by its error, add '{KEY}={{{given}}}'."
    ] * bool(pairs)
