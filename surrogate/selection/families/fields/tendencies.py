"""How much of a field's changes each kind of law could explain: a regression of seconds, before a fit of minutes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from surrogate.dynamics.base import Dynamics
from surrogate.learning.newton.jacobians import by_differences
from surrogate.learning.shooting.scales import active_weights
from surrogate.registry import build
from surrogate.selection.families.fields.sample import Sample, evenly

VALUES, MIN_ROWS = 24_000, 8
"""Half of them are fitted, and the later half is scored."""
MOST_TERMS = 15
"""For each field. All terms together would mostly fit the noise of so few values."""
RIDGE = 1e-4
"""On the correlations of the terms."""


def unexplained(sample: Sample, section: Mapping[str, Any]) -> float:
    """The mean square that a flow rate, linear in its weights, leaves of the changes about their means at each site."""
    states = torch.from_numpy(sample.kriged if sample.is_sparse else sample.filled)
    rows = evenly(sample.pairs(len(sample)), max(VALUES // states.shape[1], MIN_ROWS))
    if len(rows) < 4:
        return 1.0
    dynamics: Dynamics = build(
        "dynamics", section, frame=sample.frame, generator=torch.Generator().manual_seed(0)
    )
    midpoints = (states[rows] + states[rows - 1])[:, None] / 2
    terms = by_differences(dynamics, lambda own: own.rate(midpoints), active_weights(dynamics)[0]).numpy()
    changes = (states[rows] - states[rows - 1]).numpy() / sample.gaps[rows, None]
    both = np.concatenate([terms, changes[:, None]], 1)
    halves = (
        part.swapaxes(0, 1).reshape(both.shape[1], -1) for part in np.array_split(both - both.mean(0), 2)
    )
    fitted, scored = halves
    gram, least, chosen = fitted @ fitted.T, float(np.square(scored[-1]).mean()), list[int]()
    gram += np.diag(RIDGE * gram.diagonal() + 1e-12 * gram.max() + 1e-300)
    left = gram.copy()
    for _ in range(min(MOST_TERMS * sample.fields, len(gram) - 1)):  # Forward selection.
        gains = left[-1, :-1] ** 2 / left.diagonal()[:-1].clip(1e-300)
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        left -= np.outer(left[best], left[best]) / left[best, best]
        weights = np.linalg.solve(gram[np.ix_(chosen, chosen)], gram[chosen, -1])
        least = min(least, float(np.square(scored[-1] - weights @ scored[chosen]).mean()))
    return least
