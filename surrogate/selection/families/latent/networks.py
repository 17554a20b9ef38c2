"""The weights of one network of ``dynamics=latent``, and the starts that grow from them."""

from dataclasses import dataclass, replace

import numpy as np

from surrogate.assimilation.compiled.lanes import Array
from surrogate.dynamics.latent import Activation
from surrogate.learning.compiled.output_error import Estimate

Shape = tuple[int, int, Activation]


@dataclass(frozen=True, eq=False)
class Network:
    """The weights of a ``Member``, and the (series, observed + order) first states."""

    linear: Array
    inner: Array
    outer: Array
    firsts: Array
    inputs: int
    activation: Activation = "tanh"
    estimate: Estimate | None = None

    @property
    def shape(self) -> Shape:
        return self.order, len(self.inner), self.activation

    @property
    def order(self) -> int:
        return self.linear.shape[1] - self.inputs - 1

    @property
    def observed(self) -> int:
        return len(self.linear) - self.order

    @property
    def weights(self) -> Array:
        return self.parameters[: -self.firsts.size]

    @property
    def parameters(self) -> Array:
        return np.concatenate([part.ravel() for part in (self.linear, self.inner, self.outer, self.firsts)])

    @property
    def fitted(self) -> Estimate:
        assert self.estimate is not None
        return self.estimate

    @property
    def description(self) -> str:
        units = f"{len(self.inner)} {self.activation} units" if len(self.inner) else "linear"
        return f"{self.order} free state{'s' * (self.order > 1)}: {units}"

    def with_parameters(self, parameters: Array) -> "Network":
        shapes = [part.shape for part in (self.linear, self.inner, self.outer, self.firsts)]
        parts = np.split(parameters, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        linear, inner, outer, firsts = map(np.reshape, parts, shapes)
        return replace(self, linear=linear, inner=inner, outer=outer, firsts=firsts)

    def with_units(self, count: int, random: np.random.Generator) -> "Network":
        """With so many more, which have no effect yet."""
        width = self.linear.shape[1] - 1
        new = np.column_stack([random.normal(size=(count, width)) / width**0.5, random.uniform(-1, 1, count)])
        return replace(
            self, inner=np.vstack([self.inner, new]), outer=np.pad(self.outer, ((0, 0), (0, count)))
        )

    def with_inputs(self, places: list[int]) -> "Network":
        """With more, which have these places among all inputs, and no effect yet."""
        before = self.order + np.array(places) - np.arange(len(places))
        linear, inner = (np.insert(matrix, before, 0, 1) for matrix in (self.linear, self.inner))
        return replace(self, linear=linear, inner=inner, inputs=self.inputs + len(places))

    def with_state(self, random: np.random.Generator) -> "Network":
        """With one more: a random lag of the others and the inputs, which has no effect yet."""
        order, speed = self.order, random.uniform(0.1, 0.7)
        new = np.insert(random.normal(size=self.linear.shape[1]), order, -1) * speed
        return replace(
            self,
            linear=np.vstack([np.insert(self.linear, order, 0, 1), new]),
            inner=np.insert(self.inner, order, 0, 1),
            outer=np.pad(self.outer, ((0, 1), (0, 0))),
            firsts=np.pad(self.firsts, ((0, 0), (0, 1))),
        )

    def whitened(self, states: Array) -> tuple["Network", Array]:
        """In the basis in which these (row, order) ``states`` are white and their changes uncorrelated.

        Also returns the (order,) typical changes between rows in it.
        """
        mean, order, observed = states.mean(0), self.order, self.observed
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(states.T)))
        basis = axes * np.sqrt(sizes.clip(min=1e-10 * sizes.max() + 1e-30))
        changes = np.linalg.solve(basis, np.diff(states, axis=0).T)
        squares, rotation = np.linalg.eigh(changes @ changes.T / changes.shape[1])
        basis = basis @ rotation
        linear, inner, outer, firsts = (p.copy() for p in (self.linear, self.inner, self.outer, self.firsts))
        for matrix in (linear, inner):
            matrix[:, -1] += matrix[:, :order] @ mean
            matrix[:, :order] = matrix[:, :order] @ basis
        for matrix in (linear, outer):
            matrix[observed:] = np.linalg.solve(basis, matrix[observed:])
        firsts[:, observed:] = np.linalg.solve(basis, (firsts[:, observed:] - mean).T).T
        return replace(self, linear=linear, inner=inner, outer=outer, firsts=firsts), np.sqrt(
            squares.clip(min=1e-12)
        )
