"""What each entry of a state or observation vector stands for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from surrogate.dynamics.grid import Grid


@dataclass(frozen=True, eq=False)
class Layout:
    """A vector holds its fields one after another, each over all sites. Without a grid there is one site."""

    fields: tuple[str, ...]
    grid: Grid | None = None
    axes: dict[str, list[Any]] = field(default_factory=dict)
    """The name and the coordinate values of each axis of the grid, in order."""
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)
    """Units and long names, by field or axis."""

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

    def to_plain(self) -> dict[str, Any]:
        """The layout as lists, strings and numbers, for storage."""
        grid = self.grid and {
            "shape": list(self.grid.shape),
            "periodic": list(self.grid.periodic),
            "active": None if self.grid.active is None else self.grid.active.tolist(),
        }
        return {"fields": list(self.fields), "grid": grid, "axes": self.axes, "attributes": self.attributes}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Layout":
        grid = plain["grid"]
        if grid is not None:
            active = None if grid["active"] is None else np.array(grid["active"], dtype=bool)
            grid = Grid(tuple(grid["shape"]), tuple(grid["periodic"]), active)
        return cls(tuple(plain["fields"]), grid, plain["axes"], plain["attributes"])


def fields_of(array: xr.DataArray) -> dict[str, xr.DataArray]:
    """A labelled array by the name of each variable."""
    dim = next(name for name in ("observed_variable", "variable") if name in array.coords)
    if dim not in array.dims:
        return {str(array[dim].item()): array}
    return {str(name): array.isel({dim: i}) for i, name in enumerate(array[dim].values)}
