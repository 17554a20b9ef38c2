"""The run without noise through a record's inputs, and its derivatives in the weights and the first states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrogate.assimilation.compiled.cache import kernel
from surrogate.assimilation.compiled.graph import Graph, Workspace, differentiate, forward, iterate, workspace
from surrogate.assimilation.compiled.lanes import LANES, Array
from surrogate.assimilation.compiled.matrices import transpose


@kernel
def _respond(
    graph: Graph, work: Workspace, points: Array, carried: Array, slopes: Array, design: Array
) -> None:
    """Fill the (step, observed, parameter) ``design``, for a run through the (step, argument) ``points``.

    ``carried[0]`` is the (state, parameter) response of the first state, with the weights as the first parameters.
    ``carried[1]`` is scratch, as is the (state, LANES, leaf) ``slopes``.
    """
    before, after, size = carried[0], carried[1], carried.shape[1]
    for first in range(0, len(points), LANES):
        count = min(LANES, len(points) - first)
        transpose(points[first:], work.values[1:], count, graph.arguments)
        forward(graph, work)
        for i in range(size):
            differentiate(graph, work, i)
            transpose(work.adjoints[1:], slopes[i], graph.leaves - 1, count)
        for k in range(first, first + count):
            for i in range(size):
                row, target = slopes[i, k - first], after[i]
                direct = row[graph.arguments :]
                for p in range(len(direct)):
                    target[p] = direct[p]
                for p in range(len(direct), len(target)):
                    target[p] = 0.0
                for j in range(size):
                    slope, source = row[j], before[j]
                    if slope != 0:
                        for p in range(len(target)):
                            target[p] += slope * source[p]
                if i < design.shape[1]:
                    result = design[k, i]
                    for p in range(len(target)):
                        result[p] = target[p]
            before, after = after, before
        for i in range(size):  # What has decayed would go on as denormal numbers, which are slow.
            for p in range(before.shape[1]):
                before[i, p] = before[i, p] if abs(before[i, p]) > 1e-30 else 0.0


@dataclass(frozen=True, eq=False)
class Simulation:
    """Of a ``step`` whose leading variables are observed. The parameters are its weights, then the first states.

    Args:
        forcing: As ``Rows`` has it. A gap of zero begins a series.
    """

    step: Graph
    forcing: Array
    observed: int

    @property
    def size(self) -> int:
        return len(self.step.outputs)

    @property
    def weights(self) -> int:
        return self.step.leaves - 1 - self.step.arguments

    @staticmethod
    def series_of(forcing: Array) -> list[slice]:
        firsts = np.flatnonzero(forcing[:, -1] == 0).tolist()
        return [slice(*bounds) for bounds in zip(firsts, [*firsts[1:], len(forcing)], strict=True)]

    @cached_property
    def series(self) -> list[slice]:
        return self.series_of(self.forcing)

    @cached_property
    def _lanes(self) -> Array:
        return self.forcing[..., None].repeat(LANES, -1)

    def runs(self, parameters: Array) -> Array:
        """The (row, state, LANES) states under (parameter, LANES) ``parameters``."""
        weights, starts = parameters[: self.weights], parameters[self.weights :].reshape(-1, self.size, LANES)
        states = np.empty((len(self.forcing), self.size, LANES))
        for rows, start in zip(self.series, starts, strict=True):
            states[rows][0] = start
            states[rows][1:] = iterate(self.step, weights, start, self._lanes[rows][1:])
        return states

    def run(self, parameters: Array) -> Array:
        """The (row, state) states."""
        return self.runs(parameters[:, None].repeat(LANES, 1))[..., 0].copy()

    def jacobian(self, parameters: Array, states: Array) -> Array:
        """The (row, observed, parameter) derivatives of the run whose (row, state) ``states`` these are."""
        design = np.empty((len(states), self.observed, len(parameters)))
        work, slopes = (
            workspace(self.step, parameters[: self.weights]),
            np.empty((self.size, LANES, self.step.leaves - 1)),
        )
        for number, rows in enumerate(self.series):
            carried = np.zeros((2, self.size, len(parameters)))
            carried[0] = np.eye(self.size, len(parameters), self.weights + number * self.size)
            design[rows][0] = carried[0, : self.observed]
            points = np.hstack([states[rows][:-1], self.forcing[rows][1:]])
            _respond(self.step, work, points, carried, slopes, design[rows][1:])
        return design
