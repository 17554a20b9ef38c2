"""MATLAB files of any version, as arrays with dotted names."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.io.formats.opening import import_extra, opening
from surrogate.data.io.series import Source, folded
from surrogate.data.limits import check_memory
from surrogate.errors import InputError

_OBJECTS = (
    "MATLAB objects such as tables, timeseries and datetimes, which are not supported. "
    "Save plain arrays, or use writetable."
)


def read_matlab(path: Path, source: Source) -> dict[str, NDArray[Any]]:
    import scipy.io

    with opening(source, "MATLAB file"):
        hdf5 = scipy.io.matlab.matfile_version(str(path))[0] == 2  # Version 7.3, which SciPy does not read.
    library = (
        import_extra("pymatreader", "matlab", f"{path} is a version 7.3 MATLAB file") if hdf5 else scipy.io
    )
    with opening(source, "MATLAB file"):
        with suppress(TypeError):  # SciPy cannot list a file that holds an object.
            check_memory(source, sum(8 * math.prod(shape) for _, shape, _ in library.whosmat(str(path))))
        found = _load_hdf5(str(path), library) if hdf5 else scipy.io.loadmat(path, simplify_cells=True)
    objects = "__function_workspace__" in found or "#subsystem#" in found
    variables = {name: value for name, value in found.items() if not name.startswith(("__", "#"))}
    arrays = dict(_flattened({n: v for n, v in variables.items() if n != "None"}, "", source))
    if objects and not any(array.size > 1 for array in arrays.values()):
        raise InputError(f"{source} holds only {_OBJECTS}")
    source.notes.extend([f"Left out: {_OBJECTS}"] * objects)
    return arrays


def _load_hdf5(path: str, pymatreader: Any) -> dict[str, Any]:
    """Without the objects, which would come as vectors of their ids."""
    import h5py

    objects = {"#subsystem#"}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, item: (
                objects.add(name.split("/")[-1]) if "MATLAB_object_decode" in item.attrs else None
            )
        )
        marker = {"#subsystem#": None} if "#subsystem#" in file else {}
    return _sorted(pymatreader.read_mat(path, ignore_fields=objects)) | marker


def _sorted(value: Any) -> Any:
    """The library gives a struct's fields in another order each time."""
    if isinstance(value, dict):
        return {name: _sorted(value[name]) for name in sorted(value)}
    return [_sorted(item) for item in value] if isinstance(value, list) else value


def _flattened(struct: Mapping[str, Any], prefix: str, source: Source) -> Iterator[tuple[str, NDArray[Any]]]:
    for name, value in struct.items():
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            value = {key: [item.get(key) for item in value] for key in value[0]}  # A struct array.
        inner = f"{prefix}{name}." if len(struct) > 1 else prefix
        if name == "signals" and isinstance(value, dict) and "values" in value:
            yield from _signals(value, prefix, source)
        elif isinstance(value, dict):
            yield from _flattened(value, inner, source)
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind == "O"):
            yield prefix + name, _cell(value if isinstance(value, list) else list(value.ravel()))
        elif isinstance(value, np.ndarray):
            yield prefix + name, value


def _signals(signals: Mapping[str, Any], prefix: str, source: Source) -> Iterator[tuple[str, NDArray[Any]]]:
    """Simulink's "structure with time": its signals are variables, where another struct array holds series."""
    if isinstance(values := signals["values"], list):
        labels = [label if isinstance(label, str) else "" for label in signals.get("label", ())]
        named = all(labels) and len(set(labels)) == len(values)
        for i, array in enumerate(values):
            yield prefix + (labels[i] if named else f"signal{i + 1}"), np.asarray(array)
    else:
        full = f"{prefix}signals.values"
        kept = not prefix or any(name.startswith(folded(full)) for name in source.options.requested)
        yield full if kept else prefix[:-1], np.asarray(values)


def _cell(items: list[Any]) -> NDArray[Any]:
    """A vector, if the items are single numbers; else an array of them."""
    if all(isinstance(item, int | float | np.number) for item in items):
        return np.array(items)
    cell = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        cell[i] = item
    return cell
