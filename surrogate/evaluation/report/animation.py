"""A forecast of a map beside what was observed, as a small animated GIF."""

import io

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from surrogate.data.layout import fields_of
from surrogate.evaluation.report.drawing import WIDTH, image, limits, styled, text

MAX_FRAMES, MILLISECONDS = 12, 600


def animate_forecast(examples: xr.Dataset) -> bytes | None:
    """Of the first field, from the last origin. None unless it lies on a plane and has several leads."""
    (name, observed), (_, mean) = (
        next(iter(fields_of(examples[key]).items())) for key in ("observed", "mean")
    )
    observed, mean = (part[-1].sel(lead=slice(1, None)) for part in (observed, mean))
    if mean.ndim != 3 or len(mean) < 2 or 1 in mean.shape:
        return None
    parts, label = {"observed": observed, "forecast": mean}, text(name)
    if float(mean.mean("lead").std()) > 3 * float(observed.std("lead").mean()):
        # The geography would hide all that moves.
        start = next(iter(fields_of(examples["observed"]).values()))[-1].sel(lead=slice(None, 0)).mean("lead")
        parts, label = {who: part - start for who, part in parts.items()}, f"change of {label}"
    scale, frames, wide = (
        limits(parts["observed"], centred=label != text(name)),
        [],
        mean.shape[2] > 3 * mean.shape[1],
    )
    with styled():
        canvas = FigureCanvasAgg(figure := Figure((WIDTH, 3.4), dpi=90, layout="constrained"))
        panels = figure.subplots(*((2, 1) if wide else (1, 2)), sharex=True, sharey=True)
        meshes = [
            image(axes, part[0], who, scale) for axes, (who, part) in zip(panels, parts.items(), strict=True)
        ]
        figure.colorbar(meshes[0], ax=panels, pad=0.015, label=label)
        for k in np.unique(np.linspace(0, len(mean) - 1, MAX_FRAMES).round().astype(int)):
            for axes, mesh, (who, part) in zip(panels, meshes, parts.items(), strict=True):
                mesh.set_array(np.ma.masked_invalid(part.values[k]))
                axes.set_title(f"{who}, lead {k + 1}")
                axes.label_outer()
            canvas.draw()
            figure.set_layout_engine("none")  # The panels stay where the first frame has them.
            frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    buffer = io.BytesIO()
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=MILLISECONDS, loop=0)
    return buffer.getvalue()
