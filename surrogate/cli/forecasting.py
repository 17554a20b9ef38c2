"""``forecast.py``."""

import xarray as xr
from rich.console import Console
from rich.table import Table
from rich.text import Text

from surrogate.cli.runs import open_run
from surrogate.composition import Config
from surrogate.data.time.zones import show_time, zone_of
from surrogate.evaluation.forecast.dataset import forecast_table
from surrogate.evaluation.forecast.fan_chart import draw_forecast
from surrogate.evaluation.forecast.run import forecast_run
from surrogate.evaluation.report.drawing import png
from surrogate.runs.folder import RunFolder


def forecast(config: Config, console: Console) -> None:
    run = open_run(config)
    newer = run.read(config["data"]["path"], config["data"])
    result, past = forecast_run(run, newer, *(config[key] for key in ("steps", "members", "series", "seed")))
    out = RunFolder(str(config["out"])) if config["out"] else run.folder
    written = ["forecast.nc", "forecast.png"]
    with out.locked():
        with out.writing("forecast.nc") as path:
            result.to_netcdf(path)
        with out.writing("forecast.png") as path:
            path.write_bytes(png(draw_forecast, result, past))
        if run.model.state_layout.grid is None and run.model.observed_layout.grid is None:
            written.insert(1, "forecast.csv")
            out.write_text("forecast.csv", forecast_table(result).to_csv(index=False, lineterminator="\n"))
    if "notes" in result.attrs:
        console.print(result.attrs["notes"])
    times = result["time"].values
    console.print(
        f"Forecast from the observations up to {result.attrs['origin']}: {len(times)} steps, to "
        f"{show_time(times[-1], zone_of(result))}, with {result.attrs['members']} members."
    )
    if "forecast.csv" in written:
        console.print("Mean and 90 % interval of future observations:", _preview(result), sep="\n")
    console.print(
        "mean, spread and quantiles are of the true state; the observed_ ones add the observation error.\n"
        f"Results are in {out.path}: {', '.join(written)}."
    )


def _preview(result: xr.Dataset) -> Table:
    mean, bands = result["observed_mean"], result["observed_quantiles"].values
    leads = sorted({0, len(mean) - 1})
    table = Table("", *(show_time(result["time"].values[k], zone_of(result)) for k in leads), box=None)
    for i, name in enumerate(mean[mean.dims[1]].values[:12]):
        cells = (f"{mean.values[k, i]:.4g} [{bands[k, 0, i]:.4g}, {bands[k, -1, i]:.4g}]" for k in leads)
        table.add_row(Text(str(name)), *map(Text, cells))
    return table
