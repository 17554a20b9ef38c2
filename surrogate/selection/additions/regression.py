"""Least squares that say which forms are worth fitting, and where those fits start."""

import math
from collections.abc import Iterable

import numpy as np

from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.likelihood import FilterPass
from surrogate.dynamics.library.terms import Factor, Law, Term
from surrogate.learning.compiled.newton import LOG_FLOOR, Mask
from surrogate.selection.additions.extension import Extension
from surrogate.selection.candidates import LINEAR, Candidate

MAX_ROWS = 10_000
LEAST_GAIN = 5.0
"""What any addition must promise in log-likelihood."""
FEW_VARIABLES = 3
"""With more, a variable's innovations are tested against its own past alone."""
TESTED_LAGS = (1, 2, 4, 8, 16)
FEATURES = 150
ORDER_TOLL = 0.003
"""For each row: what one more delay must gain, besides Schwarz's cost. The filter's work grows with their cube."""


def shifted(values: Array, lags: Iterable[int]) -> Array:
    """(row, lag · column): the values of so many rows before."""
    rows = np.arange(len(values))
    return np.hstack([values[:, :0], *(values[(rows - lag).clip(min=0)] for lag in lags)])


def least_squares(design: Array, targets: Array) -> tuple[Array, Array]:
    """The (1 + regressor, target) coefficients with the constant first, and the (target,) residual variances."""
    design = np.column_stack([np.ones(len(design)), design])
    coefficients = np.linalg.lstsq(design, targets, 1e-10)[0].astype(np.float64)
    return coefficients, ((targets - design @ coefficients) ** 2).mean(0).clip(min=math.exp(LOG_FLOOR))


def settled(gaps: Array, lags: int) -> Mask:
    """Marks the rows that so many others precede in their series."""
    rows = np.arange(len(gaps))
    return rows - np.maximum.accumulate(rows * (gaps == 0)) >= lags


class Innovations:
    """Of a fitted candidate. If it is the whole truth, nothing that was known before predicts them."""

    def __init__(self, found: FilterPass, most: int = MAX_ROWS) -> None:
        tape, rows = found.tape, found.likelihood.rows
        values, self.inputs = rows.values[:most], rows.forcing[:most, :-1]
        self.usable = np.isfinite(values) & (tape.fresh[:most, None] == 0)
        ratios = tape.innovation[:most] / np.sqrt(tape.variance[:most] + 1e-300)
        self.ratios = np.nan_to_num(np.where(self.usable, ratios, 0)).clip(-5, 5)
        self.states = np.nan_to_num(tape.mean[:most]).clip(-30, 30)
        self.count, self.size = int(self.usable.sum()), values.shape[1]

    def gain(self, variable: int, design: Array, cost: float, power: int = 1, given: int = 0) -> float:
        """In log-likelihood, of regressing their ``power`` on (row, regressor) values that each ``cost`` so much.

        The first regressors may be ``given``, and are then there before too.
        """
        usable = self.usable[:, variable]
        if (count := int(usable.sum())) < 4 * design.shape[1] + 8:
            return 0.0
        targets = self.ratios[usable, variable, None] ** power
        before, after = (least_squares(part[usable], targets)[1][0] for part in (design[:, :given], design))
        return max(count / 2 * math.log(before / after) - cost * (design.shape[1] - given), 0.0)

    def memory_gain(self) -> float:
        """From earlier innovations, states and their squares, and inputs."""
        cost, total = math.log(len(self.ratios)) / 2, 0.0
        for i in range(self.size):
            own = slice(None) if self.size <= FEW_VARIABLES else slice(i, i + 1)
            ratios, states = self.ratios[:, own], self.states[:, own]
            inputs = self.inputs[:, self.inputs.shape[1] // 2 :]
            designs = [shifted(ratios, range(1, lags + 1)) for lags in TESTED_LAGS]
            designs += [
                shifted(np.hstack([states, states**2]), range(1, lags + 2)) for lags in TESTED_LAGS[:2]
            ]
            designs += [shifted(inputs, range(lags + 2)) for lags in TESTED_LAGS[: 3 * bool(inputs.size)]]
            total += max(self.gain(i, design, cost) for design in designs)
        return total

    def nonlinear_gain(self, values: Array, lags: int) -> float:
        """From random tanh features of so many earlier (row, observed) ``values``, and of the inputs."""
        past = np.hstack([shifted(values[:MAX_ROWS], range(1, lags + 1)), self.inputs])
        axes, sizes, _ = np.linalg.svd(past - past.mean(0), full_matrices=False)
        past, random = (
            np.hstack([past, axes[:, sizes > 1e-6 * sizes[0]] * len(past) ** 0.5]),
            np.random.default_rng(0),
        )
        weights = random.normal(size=(past.shape[1], FEATURES)) * 2 / past.shape[1] ** 0.5
        features = np.tanh(past @ weights + random.normal(size=FEATURES))
        return sum(self.gain(i, features, 1.0) for i in range(self.size))

    def calendar_gains(self, columns: Array, cost: float) -> tuple[float, float, float]:
        """From these (row, column) functions of time: in the mean, in each variable's decay, and in the variance."""
        in_mean = in_decay = in_variance = 0.0
        for i, last in enumerate(shifted(self.states[:, : self.size], [1]).T[..., None]):
            # A decay that is too slow stands in for a slow cycle or a trend, so it and the inputs are refitted.
            given = np.hstack([last, self.inputs[:, self.inputs.shape[1] // 2 :]])
            in_mean += self.gain(i, np.hstack([given, columns]), cost, given=given.shape[1])
            in_decay += self.gain(i, columns * last, cost)
            in_variance += self.gain(i, columns, cost, power=2)
        return in_mean, in_decay, in_variance


def best_orders(plain: Extension, most: int, forcings: list[int]) -> tuple[int, int]:
    """The order of the delays, and the lags of the inputs at these places, with the least BIC as a regression."""
    rows = plain.estimator.base.rows
    values, ends = plain.blocks()[0][:MAX_ROWS], rows.forcing[:MAX_ROWS, :-1]
    usable = settled(rows.forcing[:MAX_ROWS, -1], most) & np.isfinite(rows.values[:MAX_ROWS]).any(1)
    count, size = int(usable.sum()), values.shape[1]

    def score(orders: tuple[int, int]) -> float:
        order, lags = orders
        design = np.hstack(
            [shifted(values, range(1, order + 1)), ends, shifted(ends[:, forcings], range(1, lags + 1))]
        )
        if count < 4 * design.shape[1]:
            return -math.inf
        variances = least_squares(design[usable], values[usable])[1]
        cost = design.shape[1] * math.log(count) / 2 + ORDER_TOLL * count * (order + lags / 4)
        return float(-count / 2 * np.log(variances).sum() - size * cost)

    order = max(range(1, most + 1), key=lambda order: score((order, (order - 1) * bool(forcings))))
    return order, max(range(most if forcings else 1), key=lambda lags: score((order, lags)))


def linear_start(extension: Extension, first: Candidate, stride: int = 1) -> Candidate:
    """All linear terms as a regression on rough states gives them, with ``first``'s law and errors as a pattern."""
    estimator, count, delays = extension.estimator, extension.observed, extension.form.memory != "derivatives"
    rows, blocks, variables = estimator.base.rows, extension.blocks(stride), estimator.dictionary.monomials(1)
    columns = [factor.variable for (factor,) in variables]
    states, gaps = np.hstack(blocks[:-1]) / extension.sizes, rows.forcing[:, -1]
    reach = extension.form.order * stride
    usable = settled(gaps, reach) & np.roll(settled(gaps, reach), -reach * (not delays))
    if delays:
        states, targets = shifted(states, [1]), blocks[0] - blocks[1]
    else:
        targets = blocks[-1] / extension.sizes[-count:]
    usable = usable if usable.any() else gaps > 0
    design = np.hstack([states, rows.forcing[:, :-1]])[:, columns]
    coefficients, variances = least_squares(design[usable], targets[usable])
    products = [(), *((Factor("power", i),) for i in columns)]
    values = {
        Term(equation, factors): float(coefficients[k, j])
        for k, factors in enumerate(products)
        for j, equation in enumerate(extension.equations)
    }
    # Fourth differences of a smooth signal are its noise, whose variance they multiply by 70.
    noise = (np.diff(blocks[0], 4, axis=0) ** 2).mean(0) / 70
    noise = np.log((np.minimum(noise, variances / 10) if delays else noise).clip(min=math.exp(LOG_FLOOR + 2)))
    own = noise if len(first.obs_error) == count else np.full(len(first.obs_error), noise.mean())
    law = Law(
        known=extension.known,
        expressions=extension.own[0],
        integrator="euler" if delays else "rk4",
        substeps=1 if delays else first.law.substeps,
    )
    start = Candidate(
        LINEAR,
        law,
        np.zeros(0),
        "diagonal",
        np.log(variances),
        np.minimum(own, first.obs_error),
        form=extension.form,
    )
    return start.with_terms(LINEAR, values)
