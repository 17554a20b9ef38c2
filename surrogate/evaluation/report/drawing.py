"""What all figures share: one style, names that stay text, panels and maps."""

import io
import math
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import DateLocator
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

MAX_PANELS = 12
BLUE, INK, GREY = "#1f6fb4", "#22282e", "#8b949e"
WIDTH = 10.0
LINES: dict[str, dict[str, Any]] = {
    "surrogate": {"color": BLUE, "linewidth": 1.8, "zorder": 3},
    "reference": {"color": INK, "linewidth": 1.0, "zorder": 4},
    "data": {"color": INK, "linewidth": 1.0},
    "persistence": {"color": GREY, "linestyle": "--"},
    "climatology": {"color": GREY, "linestyle": ":"},
    "linear": {"color": "#d9822b"},
    "autoregression": {"color": "#2f9e6e"},
    "eof": {"color": "#c2476b"},
    "gaussian_process": {"color": "#8c6d31"},
    "linear_with_inputs": {"color": "#9b59b6"},
}
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.formatter.limits": (-4, 6),
    "figure.labelsize": 9,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "date.converter": "concise",
    "image.interpolation": "nearest",
    "text.usetex": False,
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def png(draw: Callable[..., None], *arguments: Any) -> bytes:
    """The picture that ``draw(figure, *arguments)`` makes."""
    with styled():
        figure, buffer = Figure(layout="constrained"), io.BytesIO()
        draw(figure, *arguments)
        figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()


def in_local_time(figure: Figure, zone: str) -> None:
    """Mark all axes of dates, which are drawn in UTC, by the clocks of the user's zone if there is one."""
    dated = []
    for axes in figure.axes if zone else []:
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(axis.get_major_locator(), DateLocator):
                axis.set_units(pd.Timestamp(0, tz=zone).tzinfo)
                dated.append(axis)
    if dated:
        dated[-1].set_label_text(f"time in {zone}")


def text(name: Any) -> str:
    """A name from the user's file, which matplotlib must not read as mathematics."""
    name = " ".join(str(name).split())
    return (name if len(name) <= 40 else f"{name[:39]}…").replace("$", r"\$")


def panels(figure: Figure, count: int, columns: int = 4, height: float = 2.0) -> list[Axes]:
    """Up to MAX_PANELS axes in rows that are about equally full."""
    note_omitted(figure, MAX_PANELS, count)
    count = min(count, MAX_PANELS)
    rows = math.ceil(count / columns)
    figure.set_size_inches(WIDTH, max(3.2, height * rows + 0.6))
    return [figure.add_subplot(rows, math.ceil(count / rows), i + 1) for i in range(count)]


def named_panels(figure: Figure, names: Collection[str], **layout: Any) -> Iterator[tuple[str, Axes]]:
    """A titled panel for each variable. When all are drawn, the first one's legend is put above them."""
    all_axes = panels(figure, len(names), **layout)
    for name, axes in zip(names, all_axes, strict=False):
        axes.set_title(text(name))
        yield name, axes
    legend(figure, all_axes[0])


def note_omitted(figure: Figure, shown: int, count: int) -> None:
    if count > shown:
        figure.suptitle(f"The first {shown} of {count} variables", x=0.99, ha="right", color=GREY)


def log_scale(axis: Axis) -> None:
    """With labels in plain text, since matplotlib's own take a second to typeset."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    low, high = axis.get_view_interval()
    subs = (1, 2, 5) if high < 20 * low else (1, 3) if high < 200 * low else (1,)
    axis.set_major_locator(LogLocator(subs=subs, numticks=12 if len(subs) > 1 else 6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper left", ncols=6)


def numeric(coordinate: xr.DataArray) -> Any:
    """Values that can stand on an axis: decimal years for other calendars, positions for labels."""
    values = coordinate.values
    if values.dtype.kind == "O" and hasattr(values[0], "calendar"):
        return coordinate.dt.decimal_year.values
    steps = np.diff(values).astype(float) if values.dtype.kind in "iufM" else np.zeros(1)
    return values if (steps > 0).all() or (steps < 0).all() else np.arange(len(values))


def limits(values: Any, centred: bool = False) -> dict[str, Any]:
    """A colour scale that a few wild values do not stretch."""
    finite = np.asarray(values)[np.isfinite(np.asarray(values))]
    low, high = np.quantile(finite, [0.002, 0.998]) if finite.size else (0, 1)
    if centred:
        bound = max(abs(low), abs(high)) or 1
        return {"vmin": -bound, "vmax": bound, "cmap": "RdBu_r"}
    return {"vmin": low, "vmax": high, "cmap": "viridis"}


def error_limits(values: Any) -> dict[str, Any]:
    """The same for sizes of errors, which start at zero."""
    return limits(values) | {"vmin": 0, "cmap": "magma_r"}


def image(axes: Axes, array: xr.DataArray, title: str, scale: dict[str, Any]) -> Any:
    """A 2-D array, its first dimension upwards. Missing cells are grey."""
    up, across = array.dims
    values = np.ma.masked_invalid(array.values.clip(-1e30, 1e30))
    axes.set(title=title, xlabel=text(across), ylabel=text(up), facecolor="#e3e6e9")
    if up == "lead":
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if 1 in values.shape:  # One cell has no neighbour to tell its width.
        return axes.imshow(values, origin="lower", aspect="auto", **scale)
    return axes.pcolormesh(numeric(array[across]), numeric(array[up]), values, shading="nearest", **scale)


def gallery(figure: Figure, rows: list[list[tuple[str, xr.DataArray, dict[str, Any]]]]) -> None:
    """Rows of titled images, with one bar for neighbours of the same colour scale. Wide ones are stacked instead."""
    first = rows[0][0][1]
    if not {"time", "lead"} & set(first.dims) and first.shape[1] > 3 * first.shape[0]:
        rows = [[item] for row in rows for item in row]
    rows = rows[: 9 if len(rows[0]) == 1 else 4]
    figure.set_size_inches(WIDTH, (1.6 if len(rows[0]) == 1 and len(rows) > 1 else 3.0) * len(rows))
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    for line, row in zip(grid, rows, strict=True):
        following = [scale for *_, scale in row[1:]] + [None]
        for axes, (title, array, scale), next_scale in zip(line, row, following, strict=True):
            mesh = image(axes, array, title, scale)
            if scale != next_scale:
                figure.colorbar(mesh, pad=0.015, aspect=10 if len(row) == 1 else 20)
            axes.label_outer()
