"""A few lines that say what was read."""

import numpy as np

from surrogate.data.io.series import listed
from surrogate.data.lazy import blocks
from surrogate.data.observations import Observations
from surrogate.data.time.zones import show_time

_SAMPLED_BLOCKS = 8


def describe(observations: Observations) -> str:
    """Variables, times, step, share missing, series, inputs and the reader's notes, a line each."""
    layout, times, unit = observations.layout, observations.times, observations.time_unit
    variables = f"Variables: {listed(layout.fields, 12)}"
    if grid := layout.grid:
        names = list(layout.axes) or ["sites"] * len(grid.shape)
        axes = zip(grid.shape, names, grid.periodic, strict=True)
        variables += ", on a grid of " + " by ".join(
            f"{size} ({name}, {'periodic' if periodic else 'bounded'})" for size, name, periodic in axes
        )
    elif len(layout.fields) > 1:
        variables += f" ({len(layout.fields)})"
    step = f"{observations.step:.6g} {unit}{'s' * (bool(unit) and observations.step != 1)}".strip()
    first, last = (show_time(time, layout.timezone) for time in (times.min(), times.max()))
    lines = [
        variables,
        f"Times: {len(observations)}, from {first} to {last}, step {step}",
        f"Missing: {_share_missing(observations)}",
    ]
    if (count := int((observations.gaps == 0).sum())) > 1:
        lines.append(
            f"Series: {count}"
            + f" ({listed(observations.series_names, 5)})" * bool(observations.series_names)
        )
    if observations.censoring is not None:
        counts = np.count_nonzero(observations.censoring, 0).reshape(len(layout.fields), -1).sum(1)
        lines.append(
            f"Censored: {listed(f'{n} of {name}' for name, n in zip(layout.fields, counts, strict=True) if n)}"
        )
    if observations.input_names:
        lines.append(f"Inputs: {listed(observations.input_names)}")
    return "\n".join([*lines, *(f"Note: {note}" for note in observations.notes)])


def _share_missing(observations: Observations) -> str:
    """Exact, except that a long record on disk is sampled."""
    values = observations.values
    every = list(blocks(*values.shape))
    chosen = every if isinstance(values, np.ndarray) else every[:: -(-len(every) // _SAMPLED_BLOCKS)]
    missing = sum(int(np.isnan(values[rows]).sum()) for rows in chosen)
    share = 100 * missing / (values.shape[1] * sum(rows.stop - rows.start for rows in chosen))
    text = f"{share:.1f} %" if share >= 0.1 or not missing else f"{share:.1g} %"
    return text if len(chosen) == len(every) else f"about {text}"
