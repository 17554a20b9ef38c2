"""A linear state-space model from inputs and outputs, without iterations (PO-MOESP; Verhaegen 1994)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from surrogate.assimilation.compiled.lanes import Array
from surrogate.data.scaling import gaps_filled


def observability(inputs: Array, outputs: Array, series: list[slice], horizon: int) -> Array | None:
    """The (horizon · output, direction) ways in which the past shapes the future outputs, the strongest first.

    ``inputs`` and ``outputs`` are (row, variable), and gaps are interpolated. None if the series are too short.
    """
    count = inputs.shape[1]
    values = np.hstack([inputs, gaps_filled(outputs)])
    long = [values[rows] for rows in series if rows.stop - rows.start >= 2 * horizon]
    if sum(len(one) - 2 * horizon for one in long) < 2 * horizon * values.shape[1] + 10:
        return None
    windows = np.concatenate([sliding_window_view(one, 2 * horizon, 0) for one in long]).swapaxes(1, 2)
    parts = windows[:, horizon:, :count], windows[:, :horizon], windows[:, horizon:, count:]
    columns = np.hstack([np.ones((len(windows), 1)), *(part.reshape(len(part), -1) for part in parts)])
    root = np.asarray(np.linalg.qr(columns, "r"))
    past = slice(1 + horizon * count, 1 + horizon * (count + values.shape[1]))
    axes, sizes, _ = np.linalg.svd(root[past, past.stop :].T, full_matrices=False)
    return axes * np.sqrt(sizes)


def realization(directions: Array, outputs: int) -> tuple[Array, Array]:
    """The stable transition matrix and the output matrix, for a state of these ``directions`` of observability."""
    transition = np.linalg.lstsq(directions[:-outputs], directions[outputs:], None)[0]
    poles, modes = np.linalg.eig(transition)
    # The mirror image in the unit circle has the same spectrum.
    poles = poles / np.maximum(np.abs(poles), 1) ** 2
    return (modes * poles @ np.linalg.pinv(modes)).real, directions[:outputs]
