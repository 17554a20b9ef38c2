"""The stages from a file or an object to `Observations`, in their order. `read` and `conform` both run them.

    find → open ─┬→ table:   cells → columns → roles → times → pivot ─┬→ series → match → merge → pool
                 └→ dataset: dimensions → selection → layout → times ─┘

Each gets what the one before gave, and a `Source` with the options and the notes. None calls an earlier one.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from surrogate.data.io.arrays.bare import label_array, label_arrays, split_cells
from surrogate.data.io.arrays.cf import read_groups, split_ragged
from surrogate.data.io.arrays.labelled import find_layout, select_arrays, split_dataset
from surrogate.data.io.files import find_sources, open_file
from surrogate.data.io.formats.opening import Content, Groups
from surrogate.data.io.matching import match_model, match_series
from surrogate.data.io.merging import merge_simultaneous
from surrogate.data.io.objects import frame_cells, open_object
from surrogate.data.io.pooling import pool
from surrogate.data.io.series import Options, RawSeries, Source
from surrogate.data.io.tables.cells import Cells, Rows
from surrogate.data.io.tables.columns import assign_roles, split_table
from surrogate.data.io.tables.headers import find_table
from surrogate.data.io.tables.numbers import parse_columns
from surrogate.data.io.tables.reshaping import pivot_long, stack_pairs, times_as_rows
from surrogate.data.io.times.dimensions import decode_times
from surrogate.data.io.times.timestamps import read_times
from surrogate.data.lazy import LazyValues
from surrogate.data.observations import Observations


def read_series(given: Any, options: Options) -> list[RawSeries]:
    """Every series of a path, a glob, an object, or a list of these."""
    if options.variables:
        options = replace(options, variables=(*options.variables, *options.errors))
    raw = []
    for item, source in find_sources(given, options):
        content = open_file(item, source) if isinstance(item, Path) else open_object(item, source)
        stored = isinstance(item, Path | xr.Dataset | xr.DataArray | xr.DataTree | np.memmap)
        for one in _content_series(content, source):
            raw.append(replace(one, on_disk=stored and isinstance(one.values, LazyValues)))
    return raw


def pool_series(raw: list[RawSeries]) -> Observations:
    """One checked record, in the terms of the trained model if the options name one."""
    known = raw[0].source.options.known
    layout, columns = match_series(raw) if known is None else match_model(raw, known)
    return pool([merge_simultaneous(one) for one in raw], layout, columns)


def _content_series(content: Content, source: Source) -> list[RawSeries]:
    """Whatever a source holds becomes a table or a dataset."""
    if isinstance(content, Rows):
        return _table_series(find_table(content, source))
    if isinstance(content, Groups):
        return read_groups(content, source, lambda dataset: _cf_series(dataset, source))
    if isinstance(content, xr.Dataset):
        return _cf_series(content, source)
    if isinstance(content, dict):
        parts = split_cells(content, source)
        return [one for arrays, part in parts for one in _array_series(label_arrays(arrays, part), part)]
    return _array_series(content, source)


def _array_series(content: np.ndarray | pd.DataFrame | xr.Dataset, source: Source) -> list[RawSeries]:
    content = label_array(content, source) if isinstance(content, np.ndarray) else content
    if isinstance(content, pd.DataFrame):
        return _table_series(frame_cells(content, source))
    return _dataset_series(content, source)


@np.errstate(invalid="ignore", over="ignore")  # Infinite cells are refused later, with their line.
def _table_series(cells: Cells) -> list[RawSeries]:
    cells = times_as_rows(cells)
    table = parse_columns(cells)
    table = stack_pairs(table)
    table = assign_roles(table)
    table.times = read_times(table.clock, table.source) if table.clock else None
    table = pivot_long(table)
    return split_table(table)


def _cf_series(dataset: xr.Dataset, source: Source) -> list[RawSeries]:
    return [one for part in split_ragged(dataset, source) for one in _dataset_series(*part)]


def _dataset_series(dataset: xr.Dataset, source: Source) -> list[RawSeries]:
    selection = select_arrays(dataset, source)
    layout = find_layout(selection, source)
    return [
        one if stamps is None else replace(one, times=decode_times(stamps, one.source))
        for one, stamps in split_dataset(selection, layout, source)
    ]
