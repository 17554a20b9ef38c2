"""Memory: hidden variables that carry what earlier rows tell of later ones."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd
import torch

from surrogate.assimilation.compiled.lanes import Array
from surrogate.data.inputs import forcings_of, lagged_name
from surrogate.dynamics.library.expressions import hidden_in
from surrogate.dynamics.library.family import listed
from surrogate.dynamics.library.terms import Factor, Term
from surrogate.dynamics.scaling import Scaling
from surrogate.registry import register
from surrogate.selection.families.laws import LawFamily
from surrogate.selection.innovations import MAX_ROWS, least_squares, settled, shifted
from surrogate.selection.judge import highest
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate
from surrogate.selection.task import Family
from surrogate.selection.transforms.base import Transform
from surrogate.selection.view import Regression, View, find, without_law


@register("transform", "memory")
@dataclass(frozen=True)
class Memory(Transform):
    """The state is blocks of the observed variables: themselves, then each delay or derivative in turn.

    Args:
        blocks: How many, the first included.
        input_lags: How many earlier values of each forcing are further inputs.
    """

    kind: Literal["delays", "derivatives"]
    blocks: int
    input_lags: int = 0
    order = 30

    @classmethod
    def propose(cls, family: Family) -> Iterator[Self]:
        """Ever higher derivatives while the past still predicts the errors, and then delays."""
        task, best = family.task, family.best
        if not (isinstance(family, LawFamily) and family.finds_laws and best and task.options.get("memory")):
            return
        view = task.view(best.transforms)
        asked = _asked(view)
        if (
            view.size > view.variables
            or view.integrator
            or not (asked or family.innovations(best).show_memory())
        ):
            return
        wanted = max((mark.count("'") for _, mark in asked), default=0)
        flows = task.options["integrator"] != "euler" and task.problem.settings.model_error.learn
        for count, limit in enumerate(POLICY.smooth if flows else (), 1):
            if (view.data.climate.roughness.min() >= limit and count > wanted) or (
                count + 1
            ) * view.size > POLICY.unasked_size:
                break
            yield (new := cls("derivatives", count + 1))
            found = highest(*(c for c in task.tried if new in c.transforms))
            if count >= wanted and not family.innovations(found).show_memory():
                break
        if delays := delays_for(view):
            yield cls("delays", *delays)

    @property
    def additions(self) -> tuple[str, ...]:
        return (self.kind,)

    @property
    def description(self) -> str:
        """Such as "3 delays, 2 of the inputs"."""
        count, lags = self.blocks - 1, self.input_lags
        own = [f"{count} {self.kind[: -1 if count == 1 else None]}"] * bool(count)
        inputs = [f"{lags} {'' if count else 'delay ' if lags == 1 else 'delays '}of the inputs"] * bool(lags)
        return ", ".join(own + inputs) or "inputs that act at once"

    def cost(self, unit: float) -> float:
        """It tells against the delays and derivatives that no term uses."""
        return POLICY.margin * (self.blocks - 1 + self.input_lags)

    def apply(self, view: View) -> View:
        return self._with_delays(view) if self.kind == "delays" else self._with_derivatives(view)

    def pruned(self, view: View, used: set[str]) -> Self | None:
        if self.kind != "delays":
            return self
        given = view.problem.model.blueprint.input_names
        blocks = 1 + max((i // view.variables for i in range(view.size) if view.names[i] in used), default=0)
        lags = (k for k in range(1, self.input_lags + 1) for name in given if lagged_name(name, k) in used)
        lean = replace(self, blocks=blocks, input_lags=max(lags, default=0))
        direct = any(f"{name}[next]" in used for name in given)
        needed = (
            blocks > 1 or lean.input_lags or direct or view.problem.settings.dynamics["integrator"] == "rk4"
        )
        return lean if needed else None

    def _with_delays(self, view: View) -> View:
        count, fields, size = view.size, view.blueprint.state_layout.fields, view.size * self.blocks
        forcings, lags = forcings_of(view.problem.model.blueprint.input_names), range(1, self.blocks)
        names = [lagged_name(name, lag) for lag in lags for name in fields]
        scaling = Scaling.joined([Scaling.identity(0), *[view.blueprint.state_scaling] * len(lags)])
        view = view.with_hidden(names, scaling, shifted(view.states, lags))
        view = view.with_inputs(
            [lagged_name(u, lag) for lag in range(1, self.input_lags + 1) for u in forcings]
        )
        before = shifted(view.states, [1])
        return replace(
            view,
            known=tuple(
                p for i in range(count, size) for p in ((_term(i, i - count), 1.0), (_term(i, i), -1.0))
            ),
            nonlinear=min(max(POLICY.few_delayed // count, 1) * count, size),
            integrator="euler",
            regressions=(
                Regression(before, (view.states - before)[:, :count], settled(view.gaps, self.blocks)),
            ),
        )

    def _with_derivatives(self, view: View) -> View:
        count, plan, size = view.size, view.blueprint, view.size * self.blocks
        spreads = (
            pd.DataFrame(block).abs().quantile(0.9).to_numpy() / 1.5 for block in self._slopes(view, 1)[1:-1]
        )
        sizes, scaling = np.concatenate([np.ones(count), *spreads]).clip(min=1e-9), plan.state_scaling
        regressions = []
        for stride in _strides(view.states):
            *blocks, rates = self._slopes(view, stride)
            inside = settled(view.gaps, self.blocks * stride)
            usable = inside & np.roll(inside, -self.blocks * stride)
            regressions.append(Regression(np.hstack(blocks) / sizes, rates / sizes[-count:], usable))
        orders = np.arange(count, size) // count
        labels = [scaling.label(i, name) for i, name in enumerate(plan.state_layout.fields)]
        scales = scaling.scale.repeat(self.blocks - 1) * torch.from_numpy(
            sizes[count:] / plan.interval**orders
        )
        view = view.with_hidden(
            [label + "'" * order for order in range(1, self.blocks) for label in labels],
            replace(Scaling.identity(size - count), scale=scales),
            regressions[0].states[:, count:],
            noisy=True,
        )
        known = tuple((_term(i - count, i), float(sizes[i] / sizes[i - count])) for i in range(count, size))
        return replace(
            view, equations=tuple(view.noisy), known=known, integrator="rk4", regressions=tuple(regressions)
        )

    def _slopes(self, view: View, stride: int) -> list[Array]:
        """The readings, and their differences over ``stride`` rows to either side: one order more than the blocks."""
        blocks, rows = [view.states], np.arange(len(view.states))
        times = np.cumsum(np.where(view.gaps > 0, view.gaps, 1))[:, None]
        before, after = (rows - stride).clip(min=0), (rows + stride).clip(max=rows[-1])
        for _ in range(self.blocks):
            blocks.append((blocks[-1][after] - blocks[-1][before]) / (times[after] - times[before]))
        return blocks


@register("transform", "persistent errors")
@dataclass(frozen=True)
class PersistentErrors(Transform):
    """Red model error: a hidden forcing of each variable, of about these standardized ``sizes``, that decays.

    It suits any dynamics, any steps and many variables, where delays and derivatives do not.
    """

    sizes: tuple[float, ...]
    order = 40

    @classmethod
    def propose(cls, family: Family) -> Iterator[Self]:
        task, best = family.task, family.best
        if not (
            isinstance(family, LawFamily) and best and task.options.get("memory") and len(best.model_error)
        ):
            return
        view = task.view(best.transforms)
        remembers = any(
            task.view(c.transforms).size > view.variables for c in task.tried if c.family == family.name
        )
        if remembers or task.problem.settings.state.hidden or not family.innovations(best).show_memory():
            return
        if isinstance(view.blueprint.operator, str) or 2 * view.size > POLICY.max_size:
            reason = (
                "a function observes the state"
                if view.size <= POLICY.max_size / 2
                else "the state is too large"
            )
            task.omit(family, "errors that persist", reason)
        else:
            variances = family.model(best).space.model_error.variances().detach()
            yield cls(tuple(variances.sqrt().clamp(min=POLICY.precise).tolist()))

    def apply(self, view: View) -> View:
        count, plan = view.size, view.blueprint
        labels = [
            f"error({plan.state_scaling.label(i, name)})" for i, name in enumerate(plan.state_layout.fields)
        ]
        scales = plan.state_scaling.scale * plan.state_scaling.scale.new_tensor(self.sizes) / plan.interval
        view = view.with_hidden(
            labels, replace(Scaling.identity(count), scale=scales), 0 * view.states, noisy=True
        )
        return replace(view, known=tuple((_term(i, count + i), size) for i, size in enumerate(self.sizes)))

    def starts(self, family: Family, view: View, candidate: Candidate) -> list[Candidate]:
        """With forcings of unit size, which halve in a step."""
        values = candidate.values | {_term(i, i): -0.5 for i in view.noisy}
        start = candidate.with_terms(candidate.variant, values)
        return [replace(start, model_error=0 * start.model_error, perfect=False)]


def delays_for(view: View) -> tuple[int, int] | None:
    """The blocks and the lags of the inputs: as many as a linear regression wants, and as the user's terms do."""
    size, record = view.size, view.training
    if not np.isin(view.gaps, (0, 1)).all() or (record.law is not None and record.law.wraps):
        return None
    most = min(POLICY.max_order, max(POLICY.unasked_size // size, 1 + (2 * size <= POLICY.max_embedded)))
    names = view.problem.model.blueprint.input_names
    blocks, lags = _best_orders(view, most, [names.index(name) for name in forcings_of(names)])
    blocks = max(blocks, POLICY.unfolding // size, 1 + (size <= POLICY.few_delayed))
    for name, lag in ((name, int(mark[2:-1])) for name, mark in _asked(view) if mark[0] == "["):
        if name in names:
            lags = max(lags, lag)
        elif (lag + 1) * size <= POLICY.max_embedded:
            blocks = max(blocks, lag + 1)
    return (blocks, lags) if blocks > 1 or lags else None


def network_delays(family: Family, best: Candidate) -> Memory | None:
    """Those of a network, if smooth functions of the past explain much of what the family's ``best`` leaves."""
    task = family.task
    view = task.view(without_law(best.transforms))
    values = view.training.values_per_row() * len(view.gaps)
    if (
        not (task.options["memory"] and task.options["bumps"])
        or best.perfect
        or view.size > POLICY.few_delayed
    ):
        return None
    if values < POLICY.network_values or not (
        find(best.transforms, Memory) or family.innovations(best).show_memory()
    ):
        return None
    innovations = family.innovations(best)
    delays = (
        delays_for(view) if innovations.show_nonlinear_memory(max(POLICY.unfolding // view.size, 2)) else None
    )
    return Memory("delays", *delays) if delays else None


def _term(equation: int, variable: int) -> Term:
    return Term(equation, (Factor("power", variable),))


def _asked(view: View) -> list[tuple[str, str]]:
    """The derivatives and delays that the user's terms ask for."""
    terms = listed(view.problem.settings.dynamics.get("terms"))
    return [pair for text in terms for pair in hidden_in(text) if "".join(pair) not in view.names]


def _strides(values: Array) -> list[int]:
    """Differences between neighbours may be all noise, so also those over which the readings change by half."""
    stride = 1
    while (
        32 * stride < len(values)
        and ((values[2 * stride :] - values[: -2 * stride]) ** 2).mean(0).max() <= 0.25
    ):
        stride *= 2
    return sorted({1, stride})


def _best_orders(view: View, most: int, forcings: list[int]) -> tuple[int, int]:
    """The blocks, and the lags of the inputs at these places, with the least BIC as a regression."""
    record, values = view.training.head(MAX_ROWS), view.states[:MAX_ROWS]
    ends = values[:, :0] if record.inputs is None else shifted(record.inputs[: len(record)].numpy(), [1, 0])
    usable = settled(record.gaps, most) & record.read(0, len(record)).isfinite().any(1).numpy()
    count = int(usable.sum())

    def score(blocks: int, lags: int) -> float:
        design = np.hstack(
            [shifted(values, range(1, blocks + 1)), ends, shifted(ends[:, forcings], range(1, lags + 1))]
        )
        if count < 4 * design.shape[1]:
            return -math.inf
        variances = least_squares(design[usable], values[usable])[1]
        cost = design.shape[1] * math.log(count) / 2 + POLICY.delay_cost * count * (blocks + lags / 4)
        return float(-count / 2 * np.log(variances).sum() - view.size * cost)

    blocks = max(range(1, most + 1), key=lambda blocks: score(blocks, (blocks - 1) * bool(forcings)))
    return blocks, max(range(most if forcings else 1), key=lambda lags: score(blocks, lags))
