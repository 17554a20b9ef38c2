"""Finding files, telling their format from their first bytes, and opening them without running their code."""

import bz2
import glob
import gzip
import json
import lzma
import math
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from surrogate.data.io.arrays import read_array, read_named
from surrogate.data.io.labelled import read_dataset
from surrogate.data.io.limits import MAX_LOADED_BYTES, MAX_TEXT_BYTES, check_size
from surrogate.data.io.series import Options, RawSeries, listed, pick
from surrogate.data.io.tables.columns import read_table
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
    b"PAR1": "a Parquet file",
    b"GRIB": "a GRIB file",
    b"MATLAB 7.3": "a version 7.3 MATLAB file (save -v7 writes one that can be read)",
}
_BINARY_SUFFIXES = (".nc", ".nc4", ".npy", ".npz", ".mat", ".xlsx")
_USE_NETCDF = "Save it as NetCDF, Zarr or .npy, which are read piece by piece."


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
        return _read_zarr(path, options, notes)
    if not path.is_file():
        raise InputError(f"{source} is a pipe or a device. Save the data to a file, and name that.")
    with _opening(source, "file"), path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise InputError(f"{source} is empty: it has no bytes.")
    for mark, kind in _REFUSED.items():
        if head.startswith(mark):
            raise InputError(f"{source} is {kind}. Save the data as CSV, xlsx, NetCDF or .npy.")
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return read_dataset(_open_netcdf(path, head), source, options, notes)
    if head.startswith(b"\x93NUMPY"):
        with _opening(source, ".npy file"):
            with path.open("rb") as file:
                _npy_bytes(file, source)
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        return read_array(array, source, options, notes)
    if head.startswith(b"MATLAB") and b"MAT-file" in head:
        return read_named(_open_mat(path), source, options, notes)
    if head.startswith(b"PK\x03\x04"):
        return _read_zip(path, options, notes)
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise InputError(f"{source} is truncated, or is not the {path.suffix} file that its name says it is.")
    check_size(source, path.stat().st_size, MAX_TEXT_BYTES, "bytes of text", _USE_NETCDF)
    opener = next((opener for mark, opener in _COMPRESSED.items() if head.startswith(mark)), None)
    with _opening(source, "file"), (opener or open)(path, "rb") as file:
        content = file.read(MAX_TEXT_BYTES + 1 if opener else -1)
    return _read_bytes(content, source, options, notes)


def _read_bytes(content: bytes, source: str, options: Options, notes: list[str]) -> list[RawSeries]:
    check_size(source, len(content), MAX_TEXT_BYTES, "bytes of text", _USE_NETCDF)
    return read_table(read_text(content, source, options, notes), options, notes)


@contextmanager
def _opening(source: str, kind: str) -> Iterator[None]:
    """Libraries fail on a damaged file with every sort of exception, and warn about what does not matter."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{source} may not be read. Check its permissions.") from None
    except Exception as error:
        raise InputError(
            f"{source} is a truncated or damaged {kind} ({error}). Fetch or save it again."
        ) from None


def _open_netcdf(path: Path, head: bytes) -> xr.Dataset:
    import netCDF4

    with _opening(str(path), "NetCDF file"):
        with netCDF4.Dataset(path.resolve()) as file:
            # The library reads the lost end of a classic file as zeros.
            if head.startswith(b"CDF") and path.stat().st_size < _classic_size(file):
                raise OSError("it is shorter than its header says")
            for name, dimension in file.dimensions.items():
                check_size(str(path), len(dimension), 10**8, f"entries along {name}", "Use a part of it.")
            group = next(iter(file.groups)) if not file.variables and len(file.groups) == 1 else None
        return xr.open_dataset(
            path.resolve(),
            engine="netcdf4",
            group=group,
            decode_times=False,
            decode_timedelta=False,
            cache=False,
        )


def _classic_size(file: Any) -> int:
    """The least size of a NetCDF-3 file: its header, laid out as the format specifies, and its values."""

    def text(name: str | bytes) -> int:
        return 4 + -(-len(name.encode() if isinstance(name, str) else name) // 4) * 4

    def attributes(owner: Any) -> int:
        values = {name: owner.getncattr(name, encoding="latin-1") for name in owner.ncattrs()}
        raw = {
            n: v.encode("latin-1") if isinstance(v, str) else np.asarray(v).tobytes()
            for n, v in values.items()
        }
        return 8 + sum(text(name) + 4 + text(value) for name, value in raw.items())

    size = 24 + sum(text(name) + 4 for name in file.dimensions) + attributes(file)
    for name, variable in file.variables.items():
        size += text(name) + 16 + 4 * variable.ndim + attributes(variable)
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size


def _read_zarr(path: Path, options: Options, notes: list[str]) -> list[RawSeries]:
    import zarr

    source = str(path)
    with _opening(source, "Zarr store"):
        for name in (".zarray", ".zmetadata", "zarr.json"):
            for description in path.rglob(name):
                if re.search(r'"(numcodecs\.)?pickle"', json.dumps(json.loads(description.read_bytes()))):
                    raise InputError(f"{source} holds pickles, which could run code. Save numbers only.")
        node = zarr.open(path, mode="r")
        if isinstance(node, zarr.Array):
            check_size(source, node.nbytes, MAX_LOADED_BYTES, "bytes", "Save it with xarray's to_zarr.")
            return read_array(np.asarray(node[...]), source, options, notes)
        dataset = xr.open_dataset(
            path.resolve(),
            engine="zarr",
            decode_times=False,
            decode_timedelta=False,
            cache=False,
            consolidated=False,
        )
    return read_dataset(dataset, source, options, notes)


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


def _open_mat(path: Path) -> dict[str, Any]:
    import scipy.io

    def flattened(items: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
        for name, value in items.items():
            if isinstance(value, dict):
                yield from flattened(value, f"{prefix}{name}." if len(items) > 1 else prefix)
            elif isinstance(value, np.ndarray):
                yield prefix + name, value

    with _opening(str(path), "MATLAB file"):
        size = sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(path))
        check_size(str(path), size, MAX_LOADED_BYTES, "bytes", _USE_NETCDF)
        found = scipy.io.loadmat(path, simplify_cells=True)
    return dict(flattened({name: value for name, value in found.items() if not name.startswith("__")}))


def _read_zip(path: Path, options: Options, notes: list[str]) -> list[RawSeries]:
    source = str(path)
    with _opening(source, f"{path.suffix or 'zip'} file"), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        size = sum(member.file_size for member in archive.infolist())
        if all(name.endswith(".npy") for name in names):
            size = sum(_npy_bytes(archive.open(name), source) for name in names)
            check_size(source, size, MAX_LOADED_BYTES, "bytes", _USE_NETCDF)
            arrays = {
                name[:-4]: np.lib.format.read_array(archive.open(name), allow_pickle=False) for name in names
            }
        else:
            check_size(source, size, MAX_TEXT_BYTES, "bytes when unpacked", _USE_NETCDF)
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
    with _opening(source, "workbook"), path.open("rb") as file:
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
