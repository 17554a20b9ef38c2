"""What the readers share: the user's description of the data, one series as found, and matching names."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.layout import Layout
from surrogate.errors import InputError
from surrogate.registry import suggest

UNNAMED_FIELD = "value"

SERIES_NAMES = {
    *("series", "seriesid", "trajectory", "traj", "trajectoryid", "run", "runid", "member", "ensemble"),
    *("ens", "realization", "realisation", "replicate", "trial", "episode", "experiment"),
}


@dataclass(frozen=True)
class Options:
    """The keywords of `read`, with tuples wherever one value or several may be given."""

    variables: tuple[str | int, ...] = ()
    time: tuple[str | int, ...] | None = None
    """None: find the time. Empty: there is none."""
    dt: float | str | None = None
    season: tuple[str, ...] = ()
    missing: tuple[float | str, ...] = ()
    trust_codes: bool = False
    grid: tuple[str, ...] = ()
    series: str | int | None = None
    inputs: tuple[str | int, ...] = ()
    long: tuple[str | int, ...] = ()
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    timezone: str | None = None
    errors: tuple[str, ...] = ()
    """The columns or variables that hold standard errors. They are read as variables are."""
    known: Layout | None = None
    """A trained model's layout, which settles what a short file leaves open."""
    subdaily: bool = False
    """Whether that model steps by less than a day, which one row cannot show."""

    @property
    def known_names(self) -> set[str]:
        """The names that a trained model's variables, or its sites, have as columns of a table."""
        if self.known is None:
            return set()
        return {folded(name) for name in (*self.known.fields, *self.known.axes.get("site", ()))}

    @property
    def requested(self) -> set[str]:
        """The names that the user or a trained model calls variables or inputs."""
        return {folded(name) for name in (*self.variables, *self.inputs, *self.errors)} | self.known_names

    @property
    def by_position(self) -> bool:
        """Whether a trained model's variables were only numbered, so that names would not match them."""
        return self.known is not None and all(re.fullmatch(r"x\d+", name) for name in self.known.fields)

    @property
    def gridded(self) -> bool:
        return bool(self.grid) and "none" not in self.grid


@dataclass(frozen=True)
class Origin:
    """A source, and where in it each row lies."""

    name: str
    lines: NDArray[np.intp] | None = None
    noun: str = "line"

    def at(self, row: int) -> str:
        if self.lines is None:
            return f"{self.name}, time index {row}"
        return f"{self.name}, {self.noun} {self.lines[row]}"

    def take(self, rows: Any) -> "Origin":
        return self if self.lines is None else Origin(self.name, self.lines[rows], self.noun)


@dataclass
class RawSeries:
    """One series in the order of its source, not yet checked, masked or put on a time axis."""

    origin: Origin
    values: Any
    layout: Layout
    times: NDArray[Any] | None = None
    unit: str = ""
    """Of times that are numbers."""
    inputs: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    label: str = ""
    """What a series column or dimension calls it."""
    source: str = ""
    """What a list of sources calls it."""
    unnamed: bool = False
    """Whether the fields were only numbered, for want of names."""
    on_disk: bool = False
    zone: str = ""
    """The user's time zone, where the times are in UTC."""
    censoring: NDArray[np.int8] | None = None
    """In the shape of ``values``, as ``Observations`` has it."""


def folded(name: object) -> str:
    """A name without regard to letter case, stray spaces and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def stem(name: object) -> str:
    """The letters and digits of a name, without a unit in brackets: ``Time (s)`` gives ``time``."""
    return re.sub(r"[(\[].*|[\W_]", "", folded(name))


def position(wanted: object, names: Sequence[str]) -> int | None:
    """Where a name stands among others: as spelt, or else as the only one that is nearly so."""
    for form in (str, folded):
        found = [i for i, name in enumerate(names) if form(name) == form(wanted)]
        if len(found) == 1:
            return found[0]
    return None


def field_position(layout: Layout, name: str, key: str) -> int:
    """Which field the setting ``key`` means by a name."""
    if (index := position(name, layout.fields)) is None:
        raise InputError(f"{key}: there is no variable {name}. {suggest(name, layout.fields)}")
    return index


def pick(wanted: Iterable[str | int], names: Sequence[str], key: str, source: str) -> list[str]:
    """The names that the setting ``data.<key>`` means. A number that is no name counts from 0."""
    chosen = []
    for one in wanted:
        index = position(one, names)
        if index is None and isinstance(one, int) and -len(names) <= one < len(names):
            index = one
        if index is None:
            index = position(stem(one), [stem(name) for name in names]) if folded(one) == stem(one) else None
        if index is None:
            raise InputError(
                f"{source} has no {one}, which data.{key} names. {suggest(str(one), names[:50])}"
            )
        chosen.append(names[index])
    return list(dict.fromkeys(chosen))


def listed(names: Iterable[object], most: int = 8) -> str:
    words = [str(name) for name in names]
    return ", ".join(words if len(words) <= most else [*words[: most - 2], "...", words[-1]])


def periodic_axes(options: Options, axes: Sequence[str], source: str) -> tuple[bool, ...]:
    """Which axes ``data.grid`` calls periodic."""
    if len(options.grid) not in (1, len(axes)):
        raise InputError(
            f"data.grid has {len(options.grid)} entries, but the grid of {source} has the axes "
            f"{listed(axes)}. Give one entry, or one for each axis."
        )
    return tuple(kind == "periodic" for kind in options.grid) * (len(axes) // len(options.grid))
