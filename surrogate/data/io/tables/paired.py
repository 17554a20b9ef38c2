"""Tables in which each variable has its own column of times."""

import numpy as np

from surrogate.data.io.series import Options, Origin, folded, listed, stem
from surrogate.data.io.tables.numbers import Column
from surrogate.data.time.columns import is_time_name
from surrogate.data.time.timestamps import holds_times


def stack_pairs(
    columns: list[Column], origin: Origin, options: Options, notes: list[str]
) -> tuple[list[Column], Origin] | None:
    """A table whose variables each follow their own time column, as a long one: time, label and value."""
    keys = [  # Date, Date.1 and date_a before a are all "date".
        _time_word(stem(column.name), stem(after.name))
        for column, after in zip(columns, columns[1:], strict=False)
    ]
    starts = [i for i, key in enumerate(keys) if key == keys[0] and _is_own_time(columns[i], key)]
    names = [columns[i].name for i in starts]
    chosen = options.time is not None and (not options.time or names.count(str(options.time[0])) < 2)
    if (
        len(starts) < 2
        or starts[0]
        or 1 in np.diff(starts)
        or chosen
        or options.long
        or options.series is not None
    ):
        return None
    if any(folded(name) in options.requested for name in names):
        return None
    pairs = [
        (columns[start], column)
        for start, stop in zip(starts, [*starts[1:], len(columns)], strict=True)
        for column in columns[start + 1 : stop]
    ]
    if texts := [column.name for _, column in pairs if column.is_text]:
        notes.append(f"Left out, as text: {listed(texts)}.")
    if not (pairs := [pair for pair in pairs if not pair[1].is_text]):
        return None
    notes.append(f"Each variable has its own {names[0]} column, and they were merged on those times.")
    rows = len(columns[0].cells)
    cells, numbers, unparsed = (
        np.concatenate([getattr(time, part) for time, _ in pairs])
        for part in ("cells", "numbers", "unparsed")
    )
    labels = np.repeat(np.array([column.name for _, column in pairs], dtype=object), rows)
    values = np.concatenate([column.checked(origin) for _, column in pairs])
    sides = np.concatenate([column.censoring for _, column in pairs])
    long = [
        Column(names[0], cells, numbers, unparsed, units=columns[0].units, zone=columns[0].zone),
        Column("variable", labels, np.full(len(labels), np.nan), np.ones(len(labels), dtype=bool)),
        Column("value", values, values, np.zeros(len(labels), dtype=bool), sides=sides),
    ]
    return long, origin.take(np.tile(np.arange(rows), len(pairs)))


def _time_word(name: str, variable: str) -> str:
    bare = name.rstrip("0123456789")
    return bare if is_time_name(bare) or bare == "t" else name.removeprefix(variable).removesuffix(variable)


def _is_own_time(column: Column, key: str) -> bool:
    if not (is_time_name(key) or key == "t"):
        return False
    steps = np.diff(column.numbers[~column.empty])
    return holds_times(column) or bool(len(steps) and (steps > 0).all())
