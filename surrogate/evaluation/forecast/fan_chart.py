"""The picture of a forecast: a fan chart, or maps of the mean and the spread."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from surrogate.data.layout import fields_of
from surrogate.data.time.zones import show_time, zone_of
from surrogate.evaluation.report.drawing import (
    BLUE,
    INK,
    gallery,
    in_local_time,
    limits,
    named_panels,
    numeric,
    text,
)


def draw_forecast(figure: Figure, forecast: xr.Dataset, past: xr.DataArray) -> None:
    """``past`` holds the observations that lead up to the forecast, and the ``periods`` of angles as an attribute."""
    if next(iter(fields_of(past).values())).ndim == 1:
        _fans(figure, forecast, past)
    else:
        _maps(figure, forecast)
    in_local_time(figure, zone_of(forecast))


def _fans(figure: Figure, forecast: xr.Dataset, past: xr.DataArray) -> None:
    seen, ahead = fields_of(past), numeric(forecast["time"])
    means, bands, states = (
        fields_of(forecast[name]) for name in ("observed_mean", "observed_quantiles", "quantiles")
    )
    for name, axes in named_panels(figure, seen, columns=1 if len(seen) < 4 else 2, height=1.7):
        before, band = numeric(past["time"]), bands[name].values
        values, mean = seen[name].values.copy(), means[name].values
        if period := past.attrs.get("periods", {}).get(name):
            # Drawn without jumps, so past the range's ends.
            known = np.isfinite(values)
            values[known] = np.unwrap(np.append(values[known], mean[0])[::-1], period=period)[:0:-1]
        turns = (np.unwrap(mean, period=period) - mean if period else 0 * mean)[:, None]
        mean, band = mean + turns[:, 0], band + turns
        axes.plot(before, values, ".", color=INK, markersize=3.5, label="observed")
        axes.plot(before, values, color=INK, linewidth=0.5, alpha=0.4)
        axes.plot(ahead, mean, color=BLUE, marker="." if len(ahead) < 4 else "", label="mean")
        for i, alpha, label in ((1, 0.3, "50 %"), (0, 0.15, "90 % of observations")):
            width = 6 * (len(ahead) == 1)  # One step has no area to fill.
            axes.fill_between(
                ahead, band[:, i], band[:, -1 - i], color=BLUE, alpha=alpha, lw=width, label=label
            )
        if name in states:
            ends = states[name].values[:, [0, -1]]
            ends = ends + period * np.round((mean - ends.mean(1)) / period)[:, None] if period else ends
            edges = axes.plot(ahead, ends, ":", color=BLUE, linewidth=1)
            edges[0].set_label("90 % of the true state")


def _maps(figure: Figure, forecast: xr.Dataset) -> None:
    rows, spreads = [], fields_of(forecast["observed_spread"])
    for name, mean in fields_of(forecast["observed_mean"]).items():
        row = []
        for label, array in (("mean", mean), ("spread of observations", spreads[name])):
            title = f"{text(name)}, {label}"
            if array.ndim == 2:
                row.append((title, array.T, limits(array)))
                continue
            for k in sorted({0, len(array) - 1}):
                when = show_time(forecast["time"].values[k], zone_of(forecast))
                row.append((f"{title}\n{when}", array[k], limits(array)))
        rows += [row] if len(row) == 2 else [row[:2], row[2:]]
    gallery(figure, rows)
