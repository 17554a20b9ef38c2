"""Finding files, telling their format from their first bytes, and opening them without running their code."""

import bz2
import glob
import gzip
import lzma
import math
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from surrogate.data.io.arrays import read_array
from surrogate.data.io.formats.matlab import read_matlab
from surrogate.data.io.formats.netcdf import read_netcdf, read_zarr
from surrogate.data.io.formats.opening import import_extra, opening
from surrogate.data.io.limits import MAX_LOADED_BYTES, MAX_TEXT_BYTES, USE_NETCDF, check_size
from surrogate.data.io.named import read_named
from surrogate.data.io.series import Options, RawSeries, listed, pick
from surrogate.data.io.tables.columns import read_table
from surrogate.data.io.tables.frames import read_frame
from surrogate.data.io.tables.headers import find_table
from surrogate.data.io.tables.text import read_text
from surrogate.errors import InputError
from surrogate.registry import suggest

_COMPRESSED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}
_REFUSED = {
    b"\x80\x02": "a pickle, which could run code",
    b"\x80\x03": "a pickle, which could run code",
    b"\x80\x04": "a pickle, which could run code",
    b"\x80\x05": "a pickle, which could run code",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"GRIB": "a GRIB file",
    b"ARROW1": "an Arrow or Feather file",
    b"\x0e\x03\x13\x01": "an HDF4 file",
}
_BINARY_SUFFIXES = (".nc", ".nc4", ".npy", ".npz", ".mat", ".xlsx", ".parquet")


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


def read_file(path: Path, options: Options, notes: list[str]) -> list[RawSeries]:
    source = str(path)
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
            raise InputError(
                f"{source} is a folder. Name a file in data.path, or several: '{path / '*.csv'}'."
            )
        return read_zarr(path, options, notes)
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
        return read_netcdf(path, options, notes)
    if head.startswith(b"PAR1"):
        return _read_parquet(path, options, notes)
    if head.startswith(b"\x93NUMPY"):
        with opening(source, ".npy file"):
            with path.open("rb") as file:
                _npy_bytes(file, source)
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        return read_array(array, source, options, notes)
    is_mat = path.suffix.lower() == ".mat"
    # Version 4 has no header, but starts with a small 32-bit number.
    if (head.startswith(b"MATLAB") and b"MAT-file" in head) or (is_mat and 0 in head[:4]):
        return read_matlab(path, options, notes)
    if is_mat and head.startswith((b"# Created by Octave", b"Octave-1")):
        raise InputError(
            f"{source} is in Octave's own format, which is not supported. Write it with save -v7."
        )
    if head.startswith(b"PK\x03\x04"):
        return _read_zip(path, options, notes)
    ascii_mat = is_mat and re.fullmatch(rb"[-+.\de\sNanIf]+", head)
    if path.suffix.lower() in _BINARY_SUFFIXES and not ascii_mat:
        raise InputError(f"{source} is truncated, or is not the {path.suffix} file that its name says it is.")
    check_size(source, path.stat().st_size, MAX_TEXT_BYTES, "bytes of text", USE_NETCDF)
    opener = next((opener for mark, opener in _COMPRESSED.items() if head.startswith(mark)), None)
    with opening(source, "file"), (opener or open)(path, "rb") as file:
        content = file.read(MAX_TEXT_BYTES + 1 if opener else -1)
    return _read_bytes(content, source, options, notes)


def _read_bytes(content: bytes, source: str, options: Options, notes: list[str]) -> list[RawSeries]:
    check_size(source, len(content), MAX_TEXT_BYTES, "bytes of text", USE_NETCDF)
    return read_table(read_text(content, source, options, notes), options, notes)


def _npy_bytes(file: Any, source: str) -> int:
    """The size that a .npy header announces."""
    format = np.lib.format
    reader = (
        format.read_array_header_1_0 if format.read_magic(file) == (1, 0) else format.read_array_header_2_0
    )
    shape, _, dtype = reader(file)
    if dtype.hasobject:
        raise InputError(f"{source} holds pickled objects, which could run code. Save arrays of numbers.")
    return math.prod(shape) * dtype.itemsize


def _read_parquet(path: Path, options: Options, notes: list[str]) -> list[RawSeries]:
    parquet = import_extra("pyarrow.parquet", "parquet", f"{path} is a Parquet file")
    with opening(str(path), "Parquet file"), parquet.ParquetFile(path) as file:
        size = 8 * file.metadata.num_rows * file.metadata.num_columns
        check_size(str(path), size, MAX_LOADED_BYTES, "bytes", USE_NETCDF)
        frame = file.read().to_pandas()
    return read_frame(frame, str(path), options, notes)


def _read_zip(path: Path, options: Options, notes: list[str]) -> list[RawSeries]:
    source = str(path)
    with opening(source, f"{path.suffix or 'zip'} file"), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        size = sum(member.file_size for member in archive.infolist())
        if all(name.endswith(".npy") for name in names):
            size = sum(_npy_bytes(archive.open(name), source) for name in names)
            check_size(source, size, MAX_LOADED_BYTES, "bytes", USE_NETCDF)
            arrays = {
                name[:-4]: np.lib.format.read_array(archive.open(name), allow_pickle=False) for name in names
            }
        else:
            check_size(source, size, MAX_TEXT_BYTES, "bytes when unpacked", USE_NETCDF)
            arrays, content = {}, archive.read(names[0]) if len(names) == 1 else b""
    if arrays:
        return read_named(arrays, source, options, notes)
    if "xl/workbook.xml" in names:
        return _read_workbook(path, options, notes)
    if len(names) == 1:
        return _read_bytes(content, source, options, notes)
    raise InputError(
        f"{source} is an archive of {listed(names, 4)}. Unpack it, or save it as CSV, xlsx or .npz."
    )


def _read_workbook(path: Path, options: Options, notes: list[str]) -> list[RawSeries]:
    import openpyxl

    source, sheets = str(path), {}
    with opening(source, "workbook"), path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        shown = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for name in (
            shown if options.sheet is None else pick([options.sheet], book.sheetnames, "sheet", source)
        ):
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
    notes.extend([f"Sheet {tables[0]} was read."] * (len(sheets) > 1))
    filled = sheets[tables[0]]
    used = sorted({i for _, cells in filled for i, cell in enumerate(cells) if cell is not None})
    cells_by_row = (
        (number, [_cell(cells[i]) if i < len(cells) else "" for i in used]) for number, cells in filled
    )
    return read_table(find_table(cells_by_row, source, options, notes, noun="row"), options, notes)


def _cell(value: Any) -> Any:
    return "" if value is None else value.strip() if isinstance(value, str) else value
