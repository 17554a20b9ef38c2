"""Writing ``analysis.nc`` a few megabytes at a time."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from surrogate.assimilation.spill import release


def save_analysis(labelled: Callable[[slice], xr.Dataset], chunks: Sequence[slice], path: Path) -> None:
    """``labelled`` gives the arrays, time first, of a range of rows; ``chunks`` are the ranges in order."""
    first = labelled(chunks[0])
    if len(chunks) == 1:
        first.to_netcdf(path)
        return
    timed = [name for name, array in first.data_vars.items() if "time" in array.dims]
    labels = [part.drop_vars(timed) for part in _parts(labelled, chunks)]
    frame = xr.concat(labels, "time", data_vars="minimal", coords="minimal", compat="override", join="exact")
    frame.to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        for name in timed:
            array, dims = first[name], tuple(map(str, first[name].dims))
            file.createVariable(str(name), array.dtype, dims, fill_value=np.nan).setncatts(array.attrs)
        for rows, part in zip(chunks, _parts(labelled, chunks), strict=True):
            for name in timed:
                file[str(name)][rows] = part[name].to_numpy()


def _parts(labelled: Callable[[slice], xr.Dataset], chunks: Sequence[slice]) -> Iterator[xr.Dataset]:
    for rows in chunks:
        yield labelled(rows)
        release()
