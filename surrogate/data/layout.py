"""What each entry of a state or observation vector stands for."""

import re
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from surrogate.dynamics.grid import Grid, Sphere
from surrogate.errors import InputError

_OPTIONAL = ("coordinates", "timezone")


@dataclass(frozen=True, eq=False)
class Layout:
    """A vector holds its fields one after another, each over all sites. Without a grid there is one site."""

    fields: tuple[str, ...]
    grid: Grid | None = None
    axes: dict[str, list[Any]] = field(default_factory=dict)
    """The name and the coordinate values of each axis of the grid, in order."""
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)
    """Units and long names, by field, axis or input. A numbered station also has its ``identity``."""
    coordinates: dict[str, list[Any]] = field(default_factory=dict)
    """Where the axes only count the cells: each cell's latitude, longitude or label, in C order."""
    timezone: str = ""
    """The user's, where the times of these vectors are in UTC."""

    @property
    def sites(self) -> int:
        return self.grid.sites if self.grid else 1

    @property
    def size(self) -> int:
        return len(self.fields) * self.sites

    @property
    def names(self) -> list[str]:
        """A label for each entry of the vector."""
        if self.grid is None:
            return list(self.fields)
        places = [
            ", ".join(str(values[i]) for values, i in zip(self.axes.values(), position, strict=True))
            for position in self.grid.positions
        ]
        return [f"{name}[{place}]" for name in self.fields for place in places]

    def label(self, vectors: ArrayLike, **leading: Any) -> xr.DataArray:
        """(*leading, size) vectors with their names and coordinates; masked cells are NaN.

        The dimensions are the leading ones, ``variable`` (unless it is one field on a grid), then the axes.
        """
        values = np.asarray(vectors)
        coordinates = {**leading, "variable": list(self.fields), **self.axes}
        if self.grid is not None:
            head = (*values.shape[:-1], len(self.fields))
            cells = np.full((*head, int(np.prod(self.grid.shape))), np.nan, dtype=values.dtype)
            cells[..., self.grid.cells] = values.reshape(*head, self.sites)
            values = cells.reshape(*head, *self.grid.shape)
        array = xr.DataArray(values, coords=coordinates, dims=list(coordinates))
        for axis in self.axes:
            array[axis].attrs.update(self.attributes.get(axis, {}))
        if len(self.fields) == 1:
            array.attrs.update(self.attributes.get(self.fields[0], {}))
            return array.squeeze("variable") if self.grid else array
        return array

    def unlabel(self, values: Any) -> Any:
        """The inverse of `label`: (..., size) vectors, in this order, from a pandas or xarray object.

        Values that have no labels are returned as they are.
        """
        if isinstance(values, xr.Dataset):
            values = values.to_dataarray()
        try:
            if isinstance(values, pd.Series | pd.DataFrame):
                return self._from_pandas(values)
            return self._from_xarray(values) if isinstance(values, xr.DataArray) else values
        except (KeyError, ValueError, TypeError) as error:
            shown = ", ".join(self.names[:6]) + ", ..." * (self.size > 6)
            raise InputError(
                f"These values do not have the model's labels, {shown} ({error}). Give them those, or pass "
                "a bare array in that order."
            ) from None

    def _from_pandas(self, values: pd.Series | pd.DataFrame) -> Any:
        labels = [str(label) for label in values.axes[-1]]
        names = self.axes["site"] if set(self.axes.get("site", [None])) <= set(labels) else self.names
        numbered = all(map(str.isdigit, labels)) or all(re.fullmatch(r"x\d+", name) for name in names)
        if set(names) <= set(labels) or not numbered:
            values = values.set_axis(labels, axis=values.ndim - 1)[names]
        return values.to_numpy(dtype=None if np.all(values.dtypes == np.float32) else float)

    def _from_xarray(self, array: xr.DataArray) -> Any:
        labels = {"variable": list(self.fields), **self.axes}
        if "variable" not in array.dims and len(self.fields) == 1 and self.grid:
            array = array.drop_vars("variable", errors="ignore").expand_dims("variable")
        if not set(labels) <= set(array.dims):
            return self._from_pandas(array.to_series()) if array.ndim == 1 else array.values
        for dim in set(labels) & set(array.indexes):
            wanted = labels[dim]
            array = array.sel(
                {dim: np.array(wanted, array[dim].dtype) if array[dim].dtype.kind == "f" else wanted}
            )
        cells = array.transpose(..., *labels).values
        if self.grid is None:
            return cells
        head = cells.shape[: -len(labels)]
        cells = cells.reshape(*head, len(self.fields), int(np.prod(self.grid.shape)))
        return cells[..., self.grid.cells].reshape(*head, self.size)

    def to_plain(self) -> dict[str, Any]:
        """The layout as lists, strings and numbers, for storage."""
        grid = self.grid and {
            "shape": list(self.grid.shape),
            "periodic": list(self.grid.periodic),
            "active": None if self.grid.active is None else self.grid.active.tolist(),
            **(
                {"sphere": asdict(sphere) | {"latitudes": list(sphere.latitudes)}}
                if (sphere := self.grid.sphere)
                else {}
            ),
        }
        plain = {"fields": list(self.fields), "grid": grid, "axes": self.axes, "attributes": self.attributes}
        return plain | {key: getattr(self, key) for key in _OPTIONAL if getattr(self, key)}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Layout":
        grid = plain["grid"]
        if grid is not None:
            active = None if grid["active"] is None else np.array(grid["active"], dtype=bool)
            sphere = grid.get("sphere") and Sphere(
                **grid["sphere"] | {"latitudes": tuple(grid["sphere"]["latitudes"])}
            )
            grid = Grid(tuple(grid["shape"]), tuple(grid["periodic"]), active, sphere)
        optional = {key: plain[key] for key in _OPTIONAL if key in plain}
        return cls(tuple(plain["fields"]), grid, plain["axes"], plain["attributes"], **optional)


def fields_of(array: xr.DataArray) -> dict[str, xr.DataArray]:
    """A labelled array by the name of each variable."""
    dim = next(name for name in ("observed_variable", "variable") if name in array.coords)
    if dim not in array.dims:
        return {str(array[dim].item()): array}
    return {str(name): array.isel({dim: i}) for i, name in enumerate(array[dim].values)}
