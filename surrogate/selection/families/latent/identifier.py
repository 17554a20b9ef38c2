"""Fitting one network of ``dynamics=latent`` for simulation: its linear start, its prior and its checks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from surrogate.assimilation.compiled.graph import Graph, iterate
from surrogate.assimilation.compiled.kalman import Rows
from surrogate.assimilation.compiled.lanes import LANES, Array
from surrogate.assimilation.compiled.likelihood import trace_step
from surrogate.assimilation.compiled.simulation import Simulation
from surrogate.dynamics.base import Frame
from surrogate.dynamics.latent import Latent
from surrogate.dynamics.scaling import Scaling
from surrogate.learning.compiled.newton import Prior
from surrogate.learning.compiled.output_error import OutputError
from surrogate.selection.families.latent.networks import Network, Shape
from surrogate.selection.families.latent.subspace import observability, realization
from surrogate.selection.objectives.simulation import share_blown_up, trial_forcing
from surrogate.selection.policy import POLICY

HORIZONS = (10, 30)
"""Of the subspace method, in rows."""
LINEAR_PRECISION = 1e-6
"""Of the prior of a linear model, which only fixes the free choice of its coordinates."""
SATURATED = 0.01
"""A sensor saturates if this share of its readings have its extreme value, and few the next."""
FIRST_STEPS, FIRST_WEIGHT = 16, 4.0
"""New units start at zero. For so many steps the data count so many times more, lest the prior remove them."""


@dataclass(frozen=True, eq=False)
class Identifier:
    """Fits networks to some ``rows``. Several threads may use it at once.

    Args:
        worth: (observed,) what one reading counts for, as a share of an independent value.
        limits: As ``Latent`` takes them.
        dated: The inputs that follow from the dates.
    """

    rows: Rows
    worth: Array
    limits: list[tuple[float, float]] | None
    out_of_time: Callable[[], bool]
    dated: list[int]
    _graphs: dict[Shape, Graph] = field(default_factory=dict)

    @property
    def observed(self) -> int:
        return self.rows.values.shape[1]

    @property
    def inputs(self) -> int:
        return self.rows.forcing.shape[1] // 2

    def simulation(self, network: Network) -> Simulation:
        if (shape := network.shape) not in self._graphs:
            size = self.observed + network.order
            frame = Frame(Scaling.identity(size), input_scaling=Scaling.identity(self.inputs))
            dynamics = Latent(frame, [shape], 0, self.limits if len(network.inner) else None)
            self._graphs[shape] = trace_step(dynamics, size, self.inputs)
        return Simulation(self._graphs[shape], self.rows.forcing, self.observed)

    def linear(self, order: int) -> Network | None:
        """The best linear one of this order from the subspace starts, if any holds.

        It makes no use of the dates. A state could else follow a season, and cancel it with huge weights.
        """
        if self.dated:
            forcing = np.delete(self.rows.forcing, [*self.dated, *np.add(self.dated, self.inputs)], 1)
            plain = replace(self, rows=self.rows._replace(forcing=forcing), dated=[], _graphs={}).linear(
                order
            )
            return plain and plain.with_inputs(self.dated)
        found = []
        for directions in self._observability:
            if order < len(directions) - self.observed:
                start = self._driven(*realization(directions[:, :order], self.observed))
                size = len(start.parameters)
                found.append(
                    self._fitted(start, Prior(np.zeros(size), np.full(size, LINEAR_PRECISION)), 30, 1e-3)
                )
        return min(
            (one for one in found if one and one.fitted.stable),
            key=lambda one: one.fitted.error,
            default=None,
        )

    @np.errstate(all="ignore")
    def fit(self, start: Network, steps: int, tolerance: float) -> Network | None:
        """None if it is unstable.

        The prior has unit size for white states. It is about the linear part as it is, and about zero for the rest.
        """
        states = self.simulation(start).run(start.parameters)[:, self.observed :]
        if not np.abs(states).max() < 1e50:
            return None
        start, changes = start.whitened(states)
        sizes, ones = np.append(np.ones(self.observed), changes)[:, None], np.ones(len(start.parameters))
        spread = start.with_parameters(ones)
        spread = replace(spread, linear=sizes * spread.linear, outer=sizes * spread.outer)
        prior = Prior(
            replace(start, inner=0 * start.inner, outer=0 * start.outer).parameters, spread.parameters**-2
        )
        if len(start.inner) and not start.outer[:, -1].any():
            eager = replace(self, worth=FIRST_WEIGHT * self.worth)._misfit(start)
            start = start.with_parameters(eager.descend(start.parameters, prior, FIRST_STEPS, tolerance)[0])
        found = self._fitted(start, prior, steps, tolerance)
        if found is None or not found.fitted.stable:
            return None
        return None if share_blown_up(self.trial_runs(found), found.fitted.states) else found

    def trial_runs(self, network: Network) -> Array:
        """(step, state, LANES), under new inputs with the spectrum and the distribution of the record's."""
        start = network.fitted.states[:1].T.repeat(LANES, 1)
        return iterate(self.simulation(network).step, network.weights, start, self._trial_forcing)

    def adopted(self, network: Network) -> Network:
        """From another part of the record, which begins where this one does, or has all its series."""
        firsts = np.zeros((len(self.simulation(network).series), network.firsts.shape[1]))
        shared = len(firsts) if len(firsts) == len(network.firsts) else 1
        firsts[:shared] = network.firsts[:shared]
        return replace(network, firsts=firsts)

    def _misfit(self, network: Network) -> OutputError:
        counts = self.worth * np.isfinite(self.rows.values).sum(0)
        return OutputError(self.simulation(network), self.rows.values, counts, self.out_of_time)

    def _fitted(self, start: Network, prior: Prior, steps: int, tolerance: float) -> Network | None:
        estimate = self._misfit(start).fit(start.parameters, prior, steps, tolerance)
        return replace(start.with_parameters(estimate.parameters), estimate=estimate) if estimate else None

    @cached_property
    def _observability(self) -> list[Array]:
        inputs, series = self.rows.forcing[:, self.inputs : -1], Simulation.series_of(self.rows.forcing)
        found = (observability(inputs, self.rows.values, series, horizon) for horizon in HORIZONS)
        return [directions for directions in found if directions is not None]

    @np.errstate(all="ignore")
    def _driven(self, transition: Array, output: Array) -> Network:
        """With these matrices, the run is linear in the rest, which least squares therefore give."""
        order, size = len(transition), self.observed + len(transition)
        linear = np.pad(np.vstack([output, transition - np.eye(order)]), ((0, 0), (0, self.inputs + 1)))
        firsts = np.zeros((len(Simulation.series_of(self.rows.forcing)), size))
        start = Network(linear, linear[:0], linear[:, :0], firsts, self.inputs)
        free = np.append(np.tile(np.arange(linear.shape[1]) >= order, size), np.ones(firsts.size, bool))
        simulation, parameters, seen = self.simulation(start), start.parameters, np.isfinite(self.rows.values)
        design = np.nan_to_num(simulation.jacobian(parameters, simulation.run(parameters))[seen][:, free])
        norms = np.linalg.norm(design, axis=0) + 1e-30
        parameters[free] = np.linalg.lstsq(design / norms, self.rows.values[seen], 1e-8)[0] / norms
        return start.with_parameters(parameters)

    @cached_property
    def _trial_forcing(self) -> Array:
        return trial_forcing(self.rows, self.dated)


def saturation_limits(values: Array) -> list[tuple[float, float]] | None:
    """For each column of (row, observed) ``values``, the ends at which its readings pile up. None if none do."""

    def limit(readings: Array) -> float:
        levels, counts = np.unique(readings[np.isfinite(readings)], return_counts=True)
        piled = len(levels) > 20 and counts[-1] >= max(SATURATED * counts.sum(), 5 * counts[-4:-1].max())
        return float(levels[-1]) if piled else POLICY.far_out * 1e3

    limits = [(-limit(-column), limit(column)) for column in values.T]
    return limits if np.abs(limits).min() < POLICY.far_out * 1e3 else None
