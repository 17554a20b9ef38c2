"""Finding files, telling their format from their first bytes, and opening them without running their code."""

import bz2
import glob
import gzip
import lzma
import math
import os
import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from surrogate.data.io.formats.matlab import read_matlab
from surrogate.data.io.formats.netcdf import read_netcdf, read_zarr
from surrogate.data.io.formats.opening import Content, import_extra, opening
from surrogate.data.io.formats.text import read_text
from surrogate.data.io.objects import library_of
from surrogate.data.io.series import Options, Source, listed, pick
from surrogate.data.io.tables.cells import Rows
from surrogate.data.limits import MAX_TEXT_BYTES, USE_NETCDF, check_memory, check_size
from surrogate.errors import InputError
from surrogate.registry import suggest

_COMPRESSED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}
_REFUSED = {
    **{bytes([0x80, protocol]): "a pickle, which could run code" for protocol in range(2, 6)},
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"GRIB": "a GRIB file",
    b"ARROW1": "an Arrow or Feather file",
    b"\x0e\x03\x13\x01": "an HDF4 file",
}
_BINARY_SUFFIXES = (".nc", ".nc4", ".npy", ".npz", ".mat", ".xlsx", ".parquet")


def find_sources(given: Any, options: Options) -> list[tuple[Any, Source]]:
    """Each file or object of a path, a glob or a list."""
    is_list = isinstance(given, Sequence) and not isinstance(given, str | bytes)
    if is_list and not len(given):
        raise InputError("The list of observations is empty. Give a file in data.path, or an array.")
    several = is_list and all(map(_is_source, given))
    items = [
        found
        for item in (given if several else [given])
        for found in (find_files(item) if isinstance(item, str | os.PathLike) else [item])
    ]
    names = Counter(item.name for item in items if isinstance(item, Path))
    sources, notes = [], list[str]()
    for number, item in enumerate(items):
        name, short = f"Item {number} of the list" if several else "The data", f"series {number}"
        if isinstance(item, Path):
            name, short = str(item), str(item) if names[item.name] > 1 else item.name
        sources.append((item, Source(name, options, notes, short)))
    return sources


def _is_source(item: Any) -> bool:
    """Whether an item of a list is a series, and not a row or a number."""
    whole = isinstance(item, str | os.PathLike | xr.Dataset | xr.DataTree) or library_of(item) == "polars"
    return whole or getattr(item, "ndim", 0) > 0


def find_files(pattern: str | os.PathLike[str]) -> list[Path]:
    """The file of that name or, failing that, those that it matches as a glob, in natural order."""
    text = os.fspath(pattern)
    if re.match(r"\w{2,}(://|::)", text):
        raise InputError(f"{text} is a URL. Download it, and give the file's path in data.path.")
    path = Path(os.path.expanduser(text))  # noqa: PTH111  (Path.expanduser fails on an unknown user)
    if text and os.path.exists(path):  # noqa: PTH110  (Path.exists fails on an overlong name)
        return [path]
    for attempt in (str(path), str(path).replace("[", "[[]")):
        if text and (found := glob.glob(attempt, recursive=True)):  # noqa: PTH207
            return [
                Path(name)
                for name in sorted(found, key=lambda n: re.sub(r"\d+", lambda m: m[0].zfill(20), n))
            ]
    hint = suggest(path.name, [other.name for other in path.parent.glob("*")][:1000])
    raise InputError(f"{text} does not exist. {hint if hint.startswith('Did') else 'Check data.path.'}")


def open_file(path: Path, source: Source) -> Content:
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
            raise InputError(
                f"{source} is a folder. Name a file in data.path, or several: '{path / '*.csv'}'."
            )
        return read_zarr(path, source)
    if not path.is_file():
        raise InputError(f"{source} is a pipe or a device. Save the data to a file, and name that.")
    with opening(source, "file"), path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise InputError(f"{source} is empty: it has no bytes.")
    for mark, kind in _REFUSED.items():
        if head.startswith(mark):
            raise InputError(
                f"{source} is {kind}. That is not supported: save the data as CSV, xlsx, NetCDF or .npy."
            )
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return read_netcdf(path, source)
    if head.startswith(b"PAR1"):
        return _read_parquet(path, source)
    if head.startswith(b"\x93NUMPY"):
        with opening(source, ".npy file"):
            with path.open("rb") as file:
                _npy_bytes(file, source)
            return np.load(path, mmap_mode="r", allow_pickle=False)
    is_mat = path.suffix.lower() == ".mat"
    # Version 4 has no header, but starts with a small 32-bit number.
    if (head.startswith(b"MATLAB") and b"MAT-file" in head) or (is_mat and 0 in head[:4]):
        return read_matlab(path, source)
    if is_mat and head.startswith((b"# Created by Octave", b"Octave-1")):
        raise InputError(
            f"{source} is in Octave's own format, which is not supported. Write it with save -v7."
        )
    if head.startswith(b"PK\x03\x04"):
        return _read_zip(path, source)
    ascii_mat = is_mat and re.fullmatch(rb"[-+.\de\sNanIf]+", head)
    if path.suffix.lower() in _BINARY_SUFFIXES and not ascii_mat:
        raise InputError(f"{source} is truncated, or is not the {path.suffix} file that its name says it is.")
    check_size(source, path.stat().st_size, MAX_TEXT_BYTES, "bytes of text", USE_NETCDF)
    opener = next((opener for mark, opener in _COMPRESSED.items() if head.startswith(mark)), None)
    with opening(source, "file"), (opener or open)(path, "rb") as file:
        content = file.read(MAX_TEXT_BYTES + 1 if opener else -1)
    return read_text(content, source)


def _npy_bytes(file: Any, source: Source) -> int:
    """The size that a .npy header announces."""
    format = np.lib.format
    reader = (
        format.read_array_header_1_0 if format.read_magic(file) == (1, 0) else format.read_array_header_2_0
    )
    shape, _, dtype = reader(file)
    if dtype.hasobject:
        raise InputError(f"{source} holds pickled objects, which could run code. Save arrays of numbers.")
    return math.prod(shape) * dtype.itemsize


def _read_parquet(path: Path, source: Source) -> Content:
    parquet = import_extra("pyarrow.parquet", "parquet", f"{path} is a Parquet file")
    with opening(source, "Parquet file"), parquet.ParquetFile(path) as file:
        check_memory(source, 8 * file.metadata.num_rows * file.metadata.num_columns)
        return file.read().to_pandas()


def _read_zip(path: Path, source: Source) -> Content:
    with opening(source, f"{path.suffix or 'zip'} file"), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if names and all(name.endswith(".npy") for name in names):
            check_memory(source, sum(_npy_bytes(archive.open(name), source) for name in names))
            return {
                name[:-4]: np.lib.format.read_array(archive.open(name), allow_pickle=False) for name in names
            }
        size = sum(member.file_size for member in archive.infolist())
        check_size(source, size, MAX_TEXT_BYTES, "bytes when unpacked", USE_NETCDF)
        content = archive.read(names[0]) if len(names) == 1 else b""
    if "xl/workbook.xml" in names:
        return _read_workbook(path, source)
    if len(names) == 1:
        return read_text(content, source)
    raise InputError(
        f"{source} is an archive of {listed(names, 4)}. Unpack it, or save it as CSV, xlsx or .npz."
    )


def _read_workbook(path: Path, source: Source) -> Content:
    import openpyxl

    wanted, sheets = source.options.sheet, {}
    with opening(source, "workbook"), path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        shown = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for name in shown if wanted is None else pick([wanted], book.sheetnames, "sheet", source):
            book[name].reset_dimensions()
            rows = enumerate(book[name].iter_rows(values_only=True), 1)
            sheets[name] = [(number, cells) for number, cells in rows if any(c is not None for c in cells)]
    counts = {
        name: sum(
            any(not isinstance(c, str | None) or re.match(r"\s*-?\d", c or "") for c in cells)
            for _, cells in rows
        )
        for name, rows in sheets.items()
    }
    tables = [name for name, count in counts.items() if count >= max(1, min(5, max(counts.values())))]
    if not tables:
        raise InputError(f"{source} is empty: it has no rows of data.")
    if len(tables) > 1:
        raise InputError(f"{source} has data on the sheets {listed(tables)}. Choose one with data.sheet=...")
    source.notes.extend([f"Sheet {tables[0]} was read."] * (len(sheets) > 1))
    filled = sheets[tables[0]]
    used = sorted({i for _, cells in filled for i, cell in enumerate(cells) if cell is not None})
    source.noun = "row"
    return Rows(
        (number, [_cell(cells[i]) if i < len(cells) else "" for i in used]) for number, cells in filled
    )


def _cell(value: Any) -> Any:
    return "" if value is None else value.strip() if isinstance(value, str) else value
