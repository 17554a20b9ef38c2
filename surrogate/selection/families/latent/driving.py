"""Whether inputs drive a record, so that a long simulation is the test of a model; and what its readings count for."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from surrogate.assimilation.compiled.kalman import Rows
from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.simulation import Simulation
from surrogate.data.inputs import TREND, forcings_of
from surrogate.selection.families.latent.identifier import Identifier, saturation_limits
from surrogate.selection.families.latent.networks import Network
from surrogate.selection.families.latent.orders import is_short, linear_networks
from surrogate.selection.objectives.likelihood import Estimator, part_length, part_of
from surrogate.selection.objectives.simulation import Refitter, early, simulated_rows
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate
from surrogate.selection.task import Family
from surrogate.selection.view import Transforms, without_law

FIRST_WORTH, BANDWIDTH = 0.1, 3.0
"""What a reading counts for at first. Then it is so many times what the linear models' errors say, since better
models leave errors that change faster. Their own would not do: a network that fits the noise whitens them."""


@dataclass(frozen=True, eq=False)
class Driving:
    """What all fits for simulation share.

    Args:
        transforms: Those that networks take, and under which the record has these ``rows``.
        part: Fits networks to a short record, or to a part of a long one's early rows.
        linear: Its linear ones, by their order.
        error: The relative one of the likelihood's choice.
    """

    transforms: Transforms
    rows: Rows
    part: Identifier
    linear: dict[int, Network]
    error: float

    @property
    def worth(self) -> Array:
        return self.part.worth

    def note(self, error: float) -> str:
        """On a model with this relative ``error``."""
        other = f"one of {100 * self.error:.2g} %" if self.error < 0.995 else "no skill"
        return (
            "model.full was fitted for long simulations. Through the training inputs its error is "
            f"{100 * error:.2g} % of the data's spread, where the best one-step forecaster has {other}."
        )


def driving_of(
    family: Family, best: Candidate, estimator: Callable[[Transforms], Estimator]
) -> Driving | None:
    """Where the family's ``best`` by the likelihood, or a linear model, explains half the variance in simulation."""
    task, own = family.task, estimator(best.transforms)
    forcings = forcings_of(task.problem.model.blueprint.input_names)
    if not any(own.view.names.index(name) in own.dictionary.linear for name in forcings):
        return None
    if own.view.blueprint.operator is not None or (own.likelihood.law and own.likelihood.law.wraps):
        task.omit(
            family, "fits for simulation", "they take neither an operator nor an angle that goes round", False
        )
        return None
    # A trend may stand for a slow state that the law lacks.
    used = set(own.view.names) - {TREND}
    transforms = tuple(filter(None, (t.pruned(own.view, used) for t in without_law(best.transforms))))
    rows, names = simulated_rows(estimator(transforms)), task.view(transforms).blueprint.input_names
    if len(rows.values) < POLICY.simulated_rows * len(Simulation.series_of(rows.forcing)):
        return None
    worth, dated = (
        np.full(rows.values.shape[1], FIRST_WORTH),
        [i for i, u in enumerate(names) if u not in forcings],
    )
    part = Identifier(
        rows
        if is_short(rows)
        else part_of(early(rows), part_length(early(rows), POLICY.simulated_values[0])),
        worth,
        None,
        task.out_of_time,
        dated,
    )
    even = np.isin(rows.forcing[:, -1], (0, 1)).all() and len(worth) <= POLICY.few_variables
    linear = linear_networks(part, task.parallel) if even else {}
    held = Refitter(own, simulated_rows(own), worth).as_it_is(best)
    estimates = [network.fitted for network in linear.values()] or ([held.estimate] if held else [])
    error = held.estimate.error if held else np.inf
    if not estimates or min(error, *(estimate.error for estimate in estimates)) > POLICY.unexplained:
        return None
    worth = (BANDWIDTH * np.median([one.shares for one in estimates], 0)).clip(max=1)
    return Driving(
        transforms,
        rows,
        replace(part, worth=worth, limits=saturation_limits(rows.values), _graphs={}),
        linear,
        error,
    )
