"""Reading the observations that users have, from files or from memory."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from surrogate.data.io.pipeline import pool_series, read_series
from surrogate.data.io.series import Options
from surrogate.data.observations import Observations
from surrogate.data.time.axis import periods
from surrogate.data.time.calendars import split_duration
from surrogate.data.time.zones import is_zone
from surrogate.errors import InputError
from surrogate.registry import Positive, checked, suggest

Name = str | int
Boundary = Literal["periodic", "bounded"]


def read(
    source: Any,
    *,
    variables: Name | Sequence[Name] | None = None,
    time: bool | Name | Sequence[Name] | None = None,
    dt: Positive | str | None = None,
    missing: bool | float | str | Sequence[float | str] | None = (),
    grid: Literal["none"] | Boundary | Sequence[Boundary] | None = None,
    series: Name | None = None,
    inputs: Name | Sequence[Name] | None = None,
    season: bool | Positive | str | Sequence[bool | Positive | str] | None = None,
    long: Name | Sequence[Name] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal["point", "comma", ".", ","] | None = None,
    encoding: str | None = None,
    sheet: Name | None = None,
    timezone: str | None = None,
) -> Observations:
    """Read observations. Each keyword is also the key ``data.<keyword>``, and is needed only if asked for.

    Args:
        source: A path, a glob, an array or tensor, a pandas or polars frame or an xarray object; or a list of these,
            each a series of its own. An array is (time,), (time, variable) or (time, y, x).
        variables: The columns or variables to learn from. By default, all that hold observations.
        time: The time's column, columns or dimension; the number of an array's axis; or False for none.
        dt: The reference step. Without times, it is the spacing of the rows (default 1). With times, it
            replaces their usual gap, and is in their own numbers or, for dates, a text such as "6h".
        missing: Numbers or words that mean "missing". False: values such as -999 are measurements.
        grid: Whether neighbouring columns or cells are sites of a periodic or bounded grid, axis by axis.
        series: The column or dimension that tells trajectories apart.
        inputs: The columns or variables that are known forcings.
        season: Periods whose sine and cosine join the inputs. True is the calendar year.
        long: The columns of a long table whose labels name the variables.
        date_order: The order of day, month and year in dates such as 01/02/03.
        decimal: The decimal mark.
        encoding: The encoding of a text file that has no byte-order mark and is not UTF-8.
        sheet: The sheet of a workbook.
        timezone: The zone of times that state none, and of the results, such as "Europe/Berlin".
    """
    settings = {key: value for key, value in locals().items() if key != "source"}
    return read_as(source, checked_options(settings))


def read_as(source: Any, options: Options) -> Observations:
    """`read`, with its keywords checked."""
    if isinstance(source, Observations):
        if options != Options(errors=options.errors):
            raise InputError("These observations are already read. Give the keywords with their source.")
        return source
    raw = read_series(source, options)
    observations = pool_series(raw)
    if not observations.gaps.any():
        raise InputError(
            f"{raw[0].source} has only one row{' in each series' * (len(observations) > 1)}, and "
            "learning needs a sequence of times. If time runs along another axis, name it with data.time=..."
        )
    return observations


def checked_options(settings: Mapping[str, Any]) -> Options:
    """The keywords of `read`, checked against its annotations."""
    hints = {key: hint for key, hint in read.__annotations__.items() if key not in ("source", "return")}
    given: dict[str, Any] = dict.fromkeys(hints)
    for key, value in settings.items():
        if key not in hints:
            raise InputError(f"data.{key} is not a setting. {suggest(key, hints)}")
        given[key] = checked(f"data.{key}", value.tolist() if hasattr(value, "tolist") else value, hints[key])
    time, missing = given.pop("time"), given.pop("missing")
    for key in ("variables", "grid", "inputs", "long"):
        given[key] = _several(given[key])
    given["decimal"] = {"point": ".", "comma": ","}.get(str(given["decimal"]), given["decimal"])
    given["season"] = tuple(periods(given["season"]))
    if given["timezone"] is not None and not is_zone(given["timezone"]):
        raise InputError(
            f"data.timezone={given['timezone']} is unknown. Write it like Europe/Berlin or UTC+01:00."
        )
    if isinstance(given["dt"], str):
        split_duration(given["dt"], "dt")
    time_names = None if time is None or time is True else () if time == "none" else _several(time)
    codes = tuple(map(_code, _several(missing)))
    return Options(time=time_names, missing=codes, trust_codes=missing is False, **given)


def _several(value: Any) -> tuple[Any, ...]:
    if value is None or isinstance(value, bool):
        return ()
    return (value,) if isinstance(value, str | int | float) else tuple(value)


def _code(code: float | str) -> float | str:
    try:
        return float(code)
    except ValueError:
        return code
