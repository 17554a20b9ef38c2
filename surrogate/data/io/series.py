"""What the stages share: the user's description of the data, a source, one series as found, and matching names."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.layout import Layout
from surrogate.data.time.calendars import SECONDS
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
    unit: str | None = None
    """That model's unit of time, which is then the unit of ``dt``."""

    @property
    def subdaily(self) -> bool:
        """Whether a trained model steps by less than a day, which one row cannot show."""
        return float(self.dt or 0) * SECONDS[self.unit] < 0.9 * SECONDS["day"] if self.unit else False

    @property
    def known_names(self) -> set[str]:
        """The names that a trained model's variables, or its sites, have as columns of a table."""
        if self.known is None:
            return set()
        return {folded(name) for name in (*self.known.fields, *self.known.axes.get("site", ()))}

    @cached_property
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


@dataclass
class Source:
    """A file or an object that is being read, or a part of one. It prints as its name."""

    name: str
    options: Options = Options()
    notes: list[str] = field(default_factory=list)
    """For the user. All the sources of one record share the list."""
    item: str = ""
    """What a list of sources calls it."""
    label: str = ""
    """What a series column or dimension calls it."""
    unnamed: bool = False
    """Whether its variables were only numbered, for want of names."""
    lines: NDArray[np.intp] | None = None
    """Where each row lies, counted in ``noun``."""
    noun: str = "line"

    def __str__(self) -> str:
        return self.name

    def at(self, row: int) -> str:
        if self.lines is None:
            return f"{self.name}, time index {row}"
        return f"{self.name}, {self.noun} {self.lines[row]}"

    def take(self, rows: Any) -> "Source":
        return self if self.lines is None else replace(self, lines=self.lines[rows])

    def part(self, label: object, kind: str = "") -> "Source":
        """One of its series. With a ``kind``, such as "station", messages name it."""
        name = f"{self.name}, {kind} {label}" if kind else self.name
        return replace(self, name=name, label=f"{self.label} {label}".strip())

    def settle(self, **options: Any) -> None:
        """Pass on to the later stages what this one has found, as if the user had said it."""
        self.options = replace(self.options, **options)

    def note(self, text: str) -> None:
        self.notes.append(text)

    def left_out(self, reason: str, names: Sequence[object], remedy: str = "") -> None:
        """Note these names, if there are any."""
        if names:
            self.note(f"Left out, as {reason}: {listed(names)}{remedy and f' ({remedy})'}.")


@dataclass
class Times:
    """The times of a source, as numbers or dates."""

    values: NDArray[Any]
    unit: str = ""
    """Of numbers."""
    zone: str = ""
    """The user's, where the values are in UTC. Empty where they are as the user wrote them."""

    def take(self, rows: Any) -> "Times":
        return replace(self, values=self.values[rows])


@dataclass
class RawSeries:
    """One series in the order of its source, not yet checked, masked or put on a time axis."""

    source: Source
    values: Any
    layout: Layout
    times: Times | None
    inputs: dict[str, NDArray[np.float64]]
    censoring: NDArray[np.int8] | None = None
    """In the shape of ``values``, as ``Observations`` has it."""
    on_disk: bool = False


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


def matches(wanted: Iterable[object], names: Sequence[str]) -> list[str]:
    """The names that the wanted ones stand for. Those that stand for none are passed over."""
    return [names[i] for name in wanted if (i := position(name, names)) is not None]


def field_position(layout: Layout, name: str, key: str) -> int:
    """Which field the setting ``key`` means by a name."""
    if (index := position(name, layout.fields)) is None:
        raise InputError(f"{key}: there is no variable {name}. {suggest(name, layout.fields)}")
    return index


def pick(wanted: Iterable[str | int], names: Sequence[str], key: str, source: object) -> list[str]:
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


def periodic_axes(axes: Sequence[str], source: Source) -> tuple[bool, ...]:
    """Which axes ``data.grid`` calls periodic."""
    grid = source.options.grid
    if len(grid) not in (1, len(axes)):
        raise InputError(
            f"data.grid has {len(grid)} entries, but the grid of {source} has the axes "
            f"{listed(axes)}. Give one entry, or one for each axis."
        )
    return tuple(kind == "periodic" for kind in grid) * (len(axes) // len(grid))
