"""Grids on latitude and longitude."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.layout import Layout

_GEOGRAPHIC = re.compile(r"\b(?:nav|geo|grid|[cgnrtuvx])?(lon|lat)(g?itude|g|s|rho|[ctuv])?\b")


def geographic(name: object, attributes: Mapping[Any, Any]) -> str:
    """Whether a coordinate is a "longitude", a "latitude", or neither."""
    units = re.match(r"degrees?_?([en])", str(attributes.get("units", "")).lower())
    named = _GEOGRAPHIC.search(re.sub(r"[\d_]", " ", str(name).lower()))
    mark = units[1] if units else named[1] if named else ""
    return {"e": "longitude", "lon": "longitude", "n": "latitude", "lat": "latitude"}.get(mark, "")


def cell_areas(layout: Layout) -> NDArray[np.float64] | None:
    """(site,) on the sphere, with mean one. None unless an axis is a latitude in degrees."""
    kinds = [geographic(name, layout.attributes.get(name, {})) for name in layout.axes]
    if layout.grid is None or "latitude" not in kinds:
        return None
    areas = np.ones(layout.sites)
    for kind, values, index in zip(kinds, layout.axes.values(), layout.grid.positions.T, strict=True):
        centres = np.asarray(values)
        if centres.dtype.kind not in "fiu" or (kind == "latitude" and np.abs(centres).max() > 90):
            return None
        if kind and len(centres) > 1:
            centres = np.pad(np.unwrap(np.radians(centres)), 1, "reflect", reflect_type="odd")
            edges = (centres[1:] + centres[:-1]) / 2
            edges = np.sin(edges.clip(-np.pi / 2, np.pi / 2)) if kind == "latitude" else edges
            areas *= np.abs(np.diff(edges))[index]
    return areas / areas.mean()
