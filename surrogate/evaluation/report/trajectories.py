"""The figures that show values rather than scores: the reconstruction, forecasts, free runs, phase portraits."""

from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from surrogate.data.layout import fields_of
from surrogate.data.time.zones import show_time
from surrogate.evaluation.report.drawing import (
    BLUE,
    GREY,
    INK,
    LINES,
    WIDTH,
    error_limits,
    gallery,
    in_local_time,
    legend,
    limits,
    named_panels,
    note_omitted,
    numeric,
    text,
)
from surrogate.evaluation.scores.reconstruction import GAP_SHARE

FORECAST_VARIABLES = 4
PORTRAIT_POINTS = 30
"""Fewer points than this trace no shape."""
Fields = dict[str, xr.DataArray]
Plane = tuple[tuple[str, str], dict[str, Any]]
"""The labels of two axes, and (point, 2) values by whose they are."""


def draw_reconstruction(figure: Figure, excerpt: dict[str, xr.Dataset], zone: str) -> None:
    """Time series with their band; on a grid, the observations, the mean and the spread side by side."""
    if next(iter(excerpt.values()))["mean"].ndim > 1:
        rows = [row for name, field in excerpt.items() for row in _filled_field(text(name), field, zone)]
        # A spread that is the same everywhere makes no map.
        uniform = all(len(row) == 3 and row[2][1].min() > 0.99 * row[2][1].max() for row in rows)
        gallery(figure, [row[:2] for row in rows] if uniform else rows)
    else:
        _filled_series(figure, excerpt)
    in_local_time(figure, zone)


def _filled_series(figure: Figure, excerpt: dict[str, xr.Dataset]) -> None:
    for name, axes in named_panels(figure, excerpt, columns=1 if len(excerpt) < 5 else 2, height=1.7):
        series, times = excerpt[name], numeric(excerpt[name]["time"])
        axes.plot(times, series["observed"], ".", color=INK, markersize=3.5, zorder=3, label="observed")
        _band(axes, times, series, "reconstruction", "90 % of the true state")
        if len(held_out := times[series["held_out"].values]):
            axes.axvspan(held_out[0], held_out[-1], color=GREY, alpha=0.1, lw=0, zorder=0, label="held out")
        axes.margins(x=0.01)


def _filled_field(name: str, field: xr.Dataset, zone: str) -> list[list[Any]]:
    if field["mean"].ndim == 2:
        field, when = field.transpose(..., "time"), ""
    else:
        missing = field["observed"].isnull().values[:, field["mean"][0].notnull().values].mean(1)
        field = field.isel(time=-1 - int(np.abs(missing[::-1] - GAP_SHARE).argmin()))
        when = f"\nat {show_time(field['time'].values[()], zone)}"
    scale = limits(field["mean"])
    row = [
        (f"{name}, observed{when}", field["observed"], scale),
        (f"{name}, reconstruction{when}", field["mean"], scale),
        (f"{name}, its spread{when}", field["spread"], error_limits(field["spread"])),
    ]
    return [row] if when else [[item] for item in row]


def draw_forecasts(figure: Figure, examples: xr.Dataset, lead_label: str, zone: str) -> None:
    """A column for each origin; on a grid, the last origin's forecast beside what was observed."""
    arrays = {key: fields_of(array) for key, array in examples.data_vars.items()}
    fields = {name: {key: parts[name] for key, parts in arrays.items()} for name in arrays["mean"]}
    if next(iter(fields.values()))["mean"].ndim > 2:
        gallery(figure, [row for name, field in fields.items() for row in _forecast_field(text(name), field)])
        return
    names, leads = list(fields)[:FORECAST_VARIABLES], examples["lead"].values
    past = leads <= 0
    figure.set_size_inches(WIDTH, max(3.0, 1.6 * len(names) + 0.9))
    grid = figure.subplots(len(names), examples.sizes["origin"], sharex=True, sharey="row", squeeze=False)
    for row, name in zip(grid, names, strict=True):
        row[0].set_ylabel(text(name))
        for i, axes in enumerate(row):
            one = {key: array.values[i] for key, array in fields[name].items()}
            style: dict[str, Any] = {"color": INK, "markersize": 3, "markeredgewidth": 0.8, "zorder": 3}
            axes.plot(leads[past], one["observed"][past], "o", label="assimilated", **style)
            axes.plot(leads[~past], one["observed"][~past], "o", mfc="w", label="what happened", **style)
            _band(axes, leads, one, "forecast", "90 % of observations")
            axes.axvline(0, color=GREY, linewidth=0.6)
    for axes, origin in zip(grid[0], examples["origin"].values, strict=True):
        axes.set_title(f"from {show_time(origin, zone)}")
    grid[0, 0].xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    figure.supxlabel(lead_label)
    note_omitted(figure, len(names), len(fields))
    legend(figure, grid[0, 0])


def _forecast_field(name: str, field: dict[Any, xr.DataArray]) -> list[list[Any]]:
    observed, mean = (field[key][-1].sel(lead=slice(1, None)) for key in ("observed", "mean"))
    scale, error = limits(observed), limits(mean - observed, centred=True)
    parts = ("observed", observed, scale), ("forecast", mean, scale), ("error", mean - observed, error)
    if mean.ndim == 2:
        return [[(f"{name}, {label}", part, colours) for label, part, colours in parts]]
    seen = np.flatnonzero(observed.notnull().values.any((1, 2))).tolist() or [0]
    return [
        [(f"{name}, {label}, lead {k + 1}", part[k], colours) for label, part, colours in parts]
        for k in sorted({seen[0], seen[-1]})
    ]


def _band(axes: Axes, times: Any, series: Any, mean_label: str, band_label: str) -> None:
    mean, low, high = series["mean"], series["low"], series["high"]
    single = np.isfinite(np.asarray(mean)).sum() == 1  # One time has no line, and no area to fill.
    axes.plot(times, mean, color=BLUE, linewidth=1.2, marker="_" if single else "", label=mean_label)
    axes.fill_between(times, low, high, color=BLUE, alpha=0.2, lw=6 * single, label=band_label)


def draw_runs(figure: Figure, runs: dict[str, xr.DataArray], zone: str) -> None:
    """Time series, Hovmöller diagrams or maps, as the variables lie on no grid, a line or a plane."""
    (other, theirs), (_, own) = ((who, fields_of(run)) for who, run in runs.items())
    draw = _run_series if next(iter(theirs.values())).ndim == 1 else _run_fields
    draw(figure, other, theirs, own)
    in_local_time(figure, zone)


def _run_series(figure: Figure, other: str, theirs: Fields, own: Fields) -> None:
    for name, axes in named_panels(figure, theirs, columns=1 if len(theirs) < 4 else 2, height=1.5):
        times, marker = numeric(theirs[name]["time"]), "." if theirs[name].isnull().any() else ""
        axes.plot(times, theirs[name], label=other, marker=marker, markersize=2, **LINES[other])
        low, high = axes.get_ylim()
        shown = own[name].where(abs(own[name] - (low + high) / 2) < 3 * (high - low))
        axes.plot(times, shown, label="surrogate", color=BLUE, linewidth=1.1)
        axes.margins(x=0.01)


def _run_fields(figure: Figure, other: str, theirs: Fields, own: Fields) -> None:
    rows = []
    for name, wanted in theirs.items():
        parts = {other: wanted, "surrogate": own[name]}
        scales = dict.fromkeys(parts, limits(wanted))
        if other == "reference":
            parts["difference"] = own[name] - wanted
            scales["difference"] = limits(wanted - wanted.mean(), centred=True)
        if wanted.ndim == 2:
            rows += [[(f"{text(name)}, {who}", part.T, scales[who])] for who, part in parts.items()]
            continue
        for k in sorted({len(wanted) // 4, len(wanted) - 1}):
            row = [(f"{text(name)}, {who}, step {k}", part[k], scales[who]) for who, part in parts.items()]
            rows.append(row)
    gallery(figure, rows)


def phase_planes(runs: dict[str, xr.DataArray]) -> list[Plane]:
    """Up to three pairs of variables, or one variable against its own past, where there are points enough."""
    fields = {who: {name: part.values for name, part in fields_of(run).items()} for who, run in runs.items()}
    theirs = next(iter(fields.values()), {})
    pairs = [(a, b, 0) for a, b in combinations(theirs, 2)]
    if len(theirs) == 1:
        pairs = [(name, name, _delay(values)) for name, values in theirs.items()]
    planes = []
    for a, b, delay in pairs:
        points = {who: np.c_[run[a][: len(run[a]) - delay], run[b][delay:]] for who, run in fields.items()}
        if len(data := points.get("data", ())) == len(points["surrogate"]):  # Gaps thin both out alike.
            points["surrogate"] = np.where(np.isnan(data), np.nan, points["surrogate"])
        known = [part[np.isfinite(part).all(1)] for part in points.values()]
        if min(map(len, known)) >= PORTRAIT_POINTS and np.ptp(known[0], axis=0).all():
            later = f", {delay} row{'s' * (delay > 1)} later" * (delay > 0)
            planes.append(((text(a), text(b) + later), points))
    return planes[:3]


def _delay(values: Any) -> int:
    """The first lag at which the autocorrelation is below one half, which unfolds an oscillation."""
    anomalies = np.ma.masked_invalid(values).anom()
    lags = range(1, len(values) // 10)
    return next((k for k in lags if (anomalies[k:] * anomalies[:-k]).mean() < anomalies.var() / 2), 1)


def draw_portraits(figure: Figure, planes: list[Plane]) -> None:
    """The data or the reference, then the surrogate, on the same scales."""
    single = len(planes) == 1
    figure.set_size_inches(WIDTH, 4.0 if single else 5.6)
    grid = figure.subplots(1, 2)[None] if single else figure.subplots(2, len(planes)).T
    # Lines help only where successive points lie close together.
    first = np.ma.masked_invalid(np.hstack([next(iter(points.values())) for _, points in planes]))
    smooth = bool(np.ma.filled((abs(first[1:] - first[:-1]) / first.ptp(0)).mean(), 1) < 0.06)
    for pair, ((across, up), points) in zip(grid, planes, strict=True):
        theirs, own = (part[np.isfinite(part).all(1)] for part in points.values())
        low, high, span = theirs.min(0), theirs.max(0), np.ptp(theirs, axis=0)
        low = np.clip(own.min(0), low - span, low) - span / 20
        high = np.clip(own.max(0), high, high + span) + span / 20
        for axes, (who, part) in zip(pair, points.items(), strict=True):
            colour = LINES[who]["color"]
            axes.plot(*part.T, color=colour, linewidth=0.4, alpha=0.4 * smooth)
            axes.plot(*part.T, ".", color=colour, markersize=np.clip(60 / len(theirs) ** 0.5, 1.5, 5), mew=0)
            axes.set(title=who, xlabel=across, ylabel=up, xlim=(low[0], high[0]), ylim=(low[1], high[1]))
