"""The likelihood of a record under a traced model, as a function of one vector of parameters."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import TypeVar
from weakref import WeakKeyDictionary, finalize

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor, nn

from surrogate.assimilation.compiled.derivatives import Adjoints, Sources, differentiate_rows, respond_rows
from surrogate.assimilation.compiled.graph import (
    Constants,
    Gradient,
    Graph,
    evaluate_into,
    iterate,
    workspace,
)
from surrogate.assimilation.compiled.kalman import (
    WIDTH,
    Ensemble,
    Linear,
    Rows,
    Tape,
    filter_rows,
    smooth_rows,
)
from surrogate.assimilation.compiled.lanes import LANES, Array
from surrogate.assimilation.compiled.tracing import trace
from surrogate.assimilation.compiled.vectors import WIDE_BYTES, padded, padded_copy
from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.scaling import wrapped
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.linalg import sigma_points
from surrogate.statespace.model import StateSpaceModel, noise_scales
from surrogate.statespace.readings import ErrorLaw
from surrogate.statespace.record import Record

DESIGN_VALUES = 120_000
"""The responses that are held at one time: few enough to stay in the processor's cache."""
SAMPLED_ROWS, SETTLING_ROWS = 400, 100
"""A sample of a record is made of runs of so many rows, whose responses have had so many more to build up."""

Module = TypeVar("Module", bound=nn.Module)
_graphs: WeakKeyDictionary[nn.Module, tuple[list[bytes | None], Graph]] = WeakKeyDictionary()


def learned(module: nn.Module) -> list[Tensor]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def parameters_of(model: StateSpaceModel) -> Array:
    """The vector that ``Likelihood`` takes."""
    parts = (
        part for module in (model.dynamics, model.model_error, model.obs_error) for part in learned(module)
    )
    return np.concatenate([[], *(_array(part).ravel() for part in parts)])


def trace_step(dynamics: Dynamics, size: int, inputs: int) -> Graph:
    """The graph from a state, the inputs at both ends of an interval, and its gap, to the next state."""

    def step(point: Tensor) -> Tensor:
        state, ends, gap = point.tensor_split([size, size + 2 * inputs], -1)
        return dynamics(state, ends if inputs else None, gap)

    return trace(step, size + 2 * inputs + 1, learned(dynamics), check=not dynamics.is_searched)


def step_of(dynamics: Dynamics, size: int, inputs: int) -> Graph:
    """The same, traced only once."""
    return _traced(dynamics, lambda module: trace_step(module, size, inputs))


def trace_covariance(error: Covariance) -> Graph:
    """The graph from no argument to the flattened matrix."""
    return trace(lambda _: error.dense(), 0, learned(error))


def _traced(module: Module, tracer: Callable[[Module], Graph]) -> Graph:
    """A graph holds for as long as the same parameters are learned, and the others keep their values."""
    tensors = *module.parameters(), *module.buffers()
    constants = [None if tensor.requires_grad else tensor.numpy().tobytes() for tensor in tensors]
    if module not in _graphs or _graphs[module][0] != constants:
        _graphs[module] = constants, tracer(module)
    return _graphs[module][1]


def _array(values: Tensor) -> Array:
    return np.array(values.detach().cpu().numpy(), np.float64, order="C")


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The parameters are the learned ones of the dynamics, then of Q, then of R, each in its module's order."""

    step: Graph
    model_error: Graph
    obs_variances: Graph
    forced: int
    """How many of the leading variables the weights act on."""
    rows: Rows
    operator: Array
    initial: tuple[Array, Array]
    members: int
    inflation: float
    law: ErrorLaw | None = None
    noise_seasons: Tensor | None = None
    """As ``StateSpaceModel`` has them."""

    @classmethod
    def of(cls, model: StateSpaceModel, record: Record, members: int, inflation: float = 1.0) -> "Likelihood":
        """For a float64 model on the CPU with a linear H and a diagonal R, and an even number of ``members``."""
        size, inputs = model.size, record.interval_inputs(torch.arange(len(record), device="cpu"))
        ends = np.empty((len(record), 0)) if inputs is None else _array(inputs)
        images = _array(model.observe(torch.eye(size + 1, size, dtype=torch.float64, device="cpu")))
        details = _array(record.details(0, len(record))) if record.law else np.empty((len(record), 0, 3))
        return cls(
            step_of(model.dynamics, size, ends.shape[1] // 2),
            _traced(model.model_error, trace_covariance),
            _traced(model.obs_error, lambda error: trace(lambda _: error.variances(), 0, learned(error))),
            model.dynamics.forced or size,
            Rows(
                _array(record.informative(0, len(record))) - images[-1],
                np.column_stack([ends, record.gaps]),
                details,
            ),
            np.ascontiguousarray((images[:-1] - images[-1]).T),
            (_array(model.initial_mean), _array(model.initial_error.dense())),
            members,
            float(inflation),
            record.law,
            model.noise_seasons,
        )

    def head(self, rows: int) -> "Likelihood":
        """On the first rows alone."""
        return replace(self, rows=Rows(*(part[:rows] for part in self.rows)))

    @property
    def size(self) -> int:
        return self.operator.shape[1]

    @property
    def weights(self) -> int:
        return self.step.leaves - 1 - self.step.arguments

    @cached_property
    def observations(self) -> int:
        return int(np.isfinite(self.rows.values).sum())

    @cached_property
    def noise_scales(self) -> Array:
        """Those of ``Tape``."""
        if self.noise_seasons is None:
            return np.empty((len(self.rows.values), 0))
        return _array(noise_scales(self.noise_seasons, torch.from_numpy(self.rows.forcing[:, :-1])))

    @cached_property
    def law_arrays(self) -> tuple[Array, Array, Array]:
        """The last three of ``Linear``."""
        if self.law is None:
            return np.empty((0, 0, 3)), np.empty(0), np.empty(0)
        state_periods = self.law.state_periods(torch.from_numpy(self.operator))
        return _array(self.law.mixture), _array(self.law.periods), _array(state_periods)

    def free_runs(self, weights: Array, start: Array, forcing: Array, noise: Array) -> Array:
        """What ``iterate`` gives for the step, with the angles wrapped after each."""
        if self.law is None or not self.law.wraps:
            return iterate(self.step, weights, start, forcing, noise)
        runs, periods = np.empty_like(noise), torch.from_numpy(self.law_arrays[2])
        for k in range(len(runs)):
            [moved] = iterate(self.step, weights, start, forcing[k : k + 1], noise[k : k + 1])
            start = runs[k] = wrapped(torch.from_numpy(moved.T), periods).numpy().T
        return runs

    def ensemble(self) -> Ensemble:
        pairs, like = self.members // 2, torch.empty(0, dtype=torch.float64, device="cpu")
        points, present = sigma_points(self.members, self.size, like).numpy()[:pairs].T, np.ones((1, pairs))
        scratch = *padded(3, self.size, pairs), padded(2 * pairs, self.size)
        return Ensemble(pairs, self.inflation, padded_copy(present), padded_copy(points), *scratch)

    @cached_property
    def _spare(self) -> list[Array]:
        return []

    def matrices(self) -> Array:
        """Room for a tape's roots and tangents, from a pass that is gone: fresh pages cost a third of a long one."""
        shape = 2, len(self.rows.values), self.size, self.size
        try:
            memory = self._spare.pop()
        except IndexError:
            memory = np.empty(math.prod(shape))
        lent = np.frombuffer(memory.data)  # Views of this keep it alive, and not only ``memory``.
        finalize(lent, self._spare.append, memory)
        return lent.reshape(shape)

    def __call__(self, parameters: Array) -> "FilterPass":
        return FilterPass(self, parameters)


class FilterPass:
    """The filter's pass over the record at some ``parameters``, and what can be derived from it."""

    def __init__(self, likelihood: Likelihood, parameters: Array) -> None:
        self.likelihood, self.parameters = likelihood, parameters
        size, (count, observed) = likelihood.size, likelihood.rows.values.shape
        self.weights, of_q, of_r = np.split(
            parameters, np.cumsum([likelihood.weights, likelihood.model_error.leaves - 1])
        )
        self._q, self._r = Constants(likelihood.model_error, of_q), Constants(likelihood.obs_variances, of_r)
        errors = self._q.values.reshape(size, size), self._r.values
        self.model = Linear(likelihood.operator, *errors, *likelihood.initial, *likelihood.law_arrays)
        shapes = (observed, size), (observed,), (observed,), (), (), (likelihood.rows.details.shape[1], 4)
        filled = np.empty((count, size)), *likelihood.matrices()
        zeros = (np.zeros((count, *shape)) for shape in shapes)
        self.tape = Tape._make([*filled, *zeros, likelihood.noise_scales])
        work, self._ensemble = workspace(likelihood.step, self.weights), likelihood.ensemble()
        scratch = padded(5, size, size)
        filter_rows(likelihood.step, work, likelihood.rows, self.model, self._ensemble, self.tape, scratch)
        total = float(self.tape.log_likelihood.sum())
        self.log_likelihood = total if math.isfinite(total) else -math.inf

    @property
    def restarts(self) -> int:
        """How often the members blew up, so that the filter started again."""
        return int(self.tape.fresh[self.likelihood.rows.forcing[:, -1] > 0].sum())

    @cached_property
    def smoothed(self) -> tuple[Array, Array]:
        """The (time, state) mean and variance, given all rows."""
        return self._smooth(len(self.tape.mean))

    @cached_property
    def smoothed_mean(self) -> Array:
        """That alone, which is far quicker."""
        return self._smooth(0)[0]

    def _smooth(self, variances: int) -> tuple[Array, Array]:
        own = self.likelihood
        mean, variance = np.empty(self.tape.mean.shape), np.empty((variances, own.size))
        smooth_rows(
            own.rows, padded_copy(own.operator), self.tape, mean, variance, padded(5, own.size, own.size)
        )
        return mean, variance.clip(min=0)

    @cached_property
    def _adjoints(self) -> Adjoints:
        own, tape, ensemble, size = self.likelihood, self.tape, self._ensemble, self.likelihood.size
        forecast, residual, scales = (
            np.zeros(part.shape) for part in (tape.mean, tape.innovation, tape.noise_scales)
        )
        of_errors = padded(size, size), np.zeros(len(own.operator))
        found = Adjoints(forecast, residual, scales, *of_errors, Gradient.of(own.step))
        work = workspace(own.step, self.weights, math.ceil(ensemble.pairs / WIDTH))
        scratch = padded(2, size, ensemble.pairs), padded(3, size, size)
        matrices = padded_copy(own.operator), self.model.model_error
        differentiate_rows(own.step, work, own.rows, *matrices, ensemble, tape, found, *scratch)
        return found

    @cached_property
    def score(self) -> Array:
        """The exact gradient of the log-likelihood."""
        found, of_q = self._adjoints, self._adjoints.model_error[:, : self.likelihood.size].ravel()
        of_weights = found.weights.total(len(self.weights))
        return np.concatenate([of_weights, self._q.gradient(of_q), self._r.gradient(found.obs_variances)])

    @property
    def forecast_scores(self) -> Array:
        """(time, state): the gradient in each forecast's mean."""
        return self._adjoints.forecast

    @property
    def noise_scores(self) -> Array:
        """(time, state or 0): the gradient in the logarithms of the likelihood's ``noise_scales``."""
        return self._adjoints.noise_scales

    def model_scatter(self) -> tuple[Array, int]:
        """Σ E[η ηᵀ] / gap, from which the M-step makes Q; and the number of transitions."""
        q, count = self.model.model_error, len(self.tape.fresh) - int(self.tape.fresh.sum())
        return count * q + 2 * q @ self._adjoints.model_error[:, : len(q)] @ q, count

    def information(
        self,
        values: float = math.inf,
        wider: tuple[Graph, Array] | None = None,
        spread: bool = False,
        dtype: DTypeLike = np.float64,
    ) -> tuple[Array, Array]:
        """The information matrix, and the score with the gains held, from about so many observed ``values``.

        For the covariances it is the average information (Gilmour, Thompson and Cullis 1995). ``wider`` is the
        graph and the weights of the same dynamics with further terms at zero, which then stand for all parameters.
        The weights also act through the state's covariance. ``spread`` allows roughly for that, by taking their
        effect at a random member instead of the mean; that suits the steering of steps, and nothing else.
        The products are taken in ``dtype``.
        """
        own, tape = self.likelihood, self.tape
        graph, weights = wider or (own.step, self.weights)
        count = len(weights if wider else self.parameters)
        matrix, score, used = np.zeros((count, count)), np.zeros(count), 0
        share = values / max(own.observations, 1)
        for rows, design in self._responses(graph, weights, count, share, spread) if count else ():
            seen, rounded = np.isfinite(own.rows.values[rows]), design.astype(dtype, copy=False)
            matrix += rounded.T @ rounded
            score += tape.innovation[rows][seen] / np.sqrt(tape.variance[rows][seen]) @ design
            used += len(design)
        matrix[len(weights) :, len(weights) :] /= 2
        return matrix * (own.observations / max(used, 1)), score * (own.observations / max(used, 1))

    def _responses(
        self, graph: Graph, weights: Array, count: int, share: float, spread: bool
    ) -> Iterator[tuple[slice, Array]]:
        """Blocks of about that ``share`` of the rows, each with the (value, parameter) design of ``respond_rows``.

        The ``count`` parameters are the weights alone, or those and the parameters of Q and R.
        """
        own, tape, wide = self.likelihood, self.tape, partial(padded, vector=WIDE_BYTES)
        (length, observed), errors = own.rows.values.shape, len(weights) + own.model_error.leaves - 1
        block = min(
            max(1, max(DESIGN_VALUES // max(count, 1), 2 * count) // (observed * LANES)) * LANES, length
        )
        of_q, of_r = wide(own.size**2, count), wide(observed, count)
        if count > len(weights):
            of_q[:, len(weights) : errors], of_r[:, errors:count] = self._q.slopes, self._r.slopes
        varied = np.abs(of_q).sum(-1).reshape(own.size, own.size)
        sources = Sources(len(weights), wide(own.forced, block, count), of_q, varied, of_r)
        work, design = workspace(graph, weights), wide(block * observed, count)
        random = np.random.default_rng(0)
        given = own.rows, own.operator, tape, self._adjoints, sources
        scratch = np.empty((2, own.size, own.size + 1), np.int64), wide(own.size, 1)
        for settle, first, last in _sample(length, share):
            carried = wide(own.size, count)
            for start, stop in pairwise([*range(settle, first, block), *range(first, last, block), last]):
                before = np.arange(start - 1, stop - 1).clip(min=0)
                states = tape.mean[before]
                if spread:
                    signs = random.integers(0, 2, states.shape) * 2.0 - 1
                    states += np.einsum("kij,kj->ki", tape.root[before], signs)
                evaluate_into(
                    graph, work, np.hstack([states, own.rows.forcing[start:stop]]), sources.forecast
                )
                filled = respond_rows(*given, start, stop, carried, *scratch, design)
                if start >= first:
                    yield slice(start, stop), design[:filled, :count]


def _sample(rows: int, share: float) -> list[tuple[int, int, int]]:
    """Runs that are spread over a record: where each begins to settle, its first row, and the row after its last."""
    if share > 0.5 or rows < 4 * SAMPLED_ROWS:
        return [(0, 0, rows)]
    firsts = np.linspace(0, rows - SAMPLED_ROWS, max(2, math.ceil(share * rows / SAMPLED_ROWS))).astype(int)
    return [(max(first - SETTLING_ROWS, 0), first, first + SAMPLED_ROWS) for first in firsts.tolist()]
