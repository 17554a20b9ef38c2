"""A problem in another form: with more entries in its state, and more inputs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.likelihood import Likelihood
from surrogate.data.inputs import forcings_of, lagged_name, with_inputs
from surrogate.data.scaling import input_scaling
from surrogate.dynamics.library.expressions import renumbered, variables_in
from surrogate.dynamics.library.family import own_factors
from surrogate.dynamics.library.terms import OWN, Factor, Law, Product, Term
from surrogate.dynamics.scaling import Scaling
from surrogate.learning.coordinates import Coordinates
from surrogate.model.blueprint import Blueprint
from surrogate.model.data import Data
from surrogate.model.fitted import FittedModel
from surrogate.model.problem import Problem
from surrogate.selection.candidates import Candidate
from surrogate.selection.dictionary import Dictionary
from surrogate.selection.estimator import Estimator
from surrogate.selection.forms import Form
from surrogate.statespace.covariances.structures import padded, structured
from surrogate.statespace.model import noise_scales

NONLINEAR_DELAYS = 3
"""So many entries of a state of delays may stand in nonlinear terms, and at least the observed ones."""


@dataclass(frozen=True, eq=False)
class LeanDictionary(Dictionary):
    """The variables in ``linear`` may stand in linear terms, and its ``variables`` in any."""

    linear: list[int]
    dated: dict[int, str]
    """The inputs that follow from the dates, each with the name of its cycle."""

    def group_of(self, term: Term) -> str | None:
        """Each cycle has a prior for the means, and each equation one for the cycles in its coefficients."""
        last = term.factors[-1] if term.factors else None
        if last is None or last.kind != "power" or last.variable not in self.dated:
            return super().group_of(term)
        return self.dated[last.variable] if term.is_linear else f"{term.equation} seasonal"

    def monomials(self, degree: int, centred: bool = False) -> list[Product]:
        wide = replace(self, variables=self.linear) if degree == 1 else self
        return Dictionary.monomials(wide, degree, centred)


@dataclass(eq=False)
class Extension:
    """The ``problem`` of a search, whose estimator is ``plain``, in this ``form``.

    The state is blocks of the observed variables: themselves, then each delay or derivative in turn.
    """

    problem: Problem
    plain: Estimator
    form: Form

    @property
    def observed(self) -> int:
        return self.plain.frame.size

    @property
    def size(self) -> int:
        return self.observed * self.form.order

    @property
    def equations(self) -> list[int]:
        """The entries that have terms to find, and model error. The others follow from them."""
        first = self.size - self.observed if self.form.memory == "derivatives" else 0
        return list(range(first, first + self.observed))

    @cached_property
    def data(self) -> Data:
        data, names = self.problem.data, self.problem.data.observations.input_names
        lags = range(1, self.form.input_lags + 1)
        earlier = [lagged_name(name, lag) for lag in lags for name in forcings_of(names)]
        return replace(
            data, observations=with_inputs(data.observations, [*names, *self.form.dated_inputs, *earlier])
        )

    @cached_property
    def names(self) -> list[str]:
        """Of the variables of a law: the state, the inputs, and the inputs at the next row."""
        names = self._blueprint.frame.names
        return [*names, *(f"{name}[next]" for name in names[self.size :])]

    @cached_property
    def own(self) -> tuple[tuple[str, ...], list[Product]]:
        """The user's terms in these variables: as a law's expressions, and those that are offered."""
        expressions, factors = own_factors(self.problem.settings.dynamics["terms"], self._blueprint.frame)
        dated = {self.names.index(name) for name in self.form.dated_inputs}
        return expressions, [(f,) for f in factors if not variables_in(expressions[f.variable]) & dated]

    def leanest(self, law: Law) -> Form:
        """This form without the delays and the dates that the ``law`` makes no use of."""
        form, given = self.form, self.problem.data.observations.input_names
        places = {factor.variable for term in law.terms for factor in term.factors if factor.kind != OWN}
        places = places.union(
            *(variables_in(law.expressions[f.variable]) for f in law.factors if f.kind == OWN)
        )
        used = {self.names[place] for place in places}
        periods = {name[3:] for name in used}  # A sine and its cosine stay together.
        form = replace(form, calendar=tuple(name for name in form.calendar if name[3:] in periods))
        if form.memory != "delays":
            return form
        order = 1 + max((place // self.observed for place in places if place < self.size), default=0)
        lags = (k for k in range(1, form.input_lags + 1) for name in given if lagged_name(name, k) in used)
        form = replace(form, order=order, input_lags=max(lags, default=0))
        direct = any(f"{name}[next]" in used for name in given)
        needed = (
            order > 1 or form.input_lags or direct or self.problem.settings.dynamics["integrator"] == "rk4"
        )
        return form if needed else replace(form, memory="")

    def take_over(self, candidate: Candidate, source: "Extension") -> Candidate:
        """A start in this form with the same law. The ``source``'s variables that it uses must be here too."""
        law, expressions = candidate.law, self.own[0]
        places = {i: self.names.index(name) for i, name in enumerate(source.names) if name in self.names}

        def place(factor: Factor) -> int:
            if factor.kind != OWN:
                return places[factor.variable]
            return expressions.index(renumbered(law.expressions[factor.variable], places))

        moved = {f: f._replace(variable=place(f)) for term in law.terms for f in term.factors}
        own = replace(law.with_factors(moved), known=self.known, expressions=expressions)
        return replace(candidate, law=own, form=self.form)

    def blocks(self, stride: int = 1) -> list[Array]:
        """Rough (row, observed) values of each block, and of one more, in the units of the observed ones and steps.

        They are shifts of the readings, or their differences over ``stride`` rows to either side.
        """
        blocks, rows = (
            [self.plain.dictionary.samples[:, : self.observed]],
            np.arange(len(self.plain.base.rows.values)),
        )
        times = np.cumsum(np.where((gaps := self.plain.base.rows.forcing[:, -1]) > 0, gaps, 1))[:, None]
        before, after = (rows - stride).clip(min=0), (rows + stride).clip(max=rows[-1])
        for _ in range(self.form.order):
            last = blocks[-1]
            slope = (last[after] - last[before]) / (times[after] - times[before])
            blocks.append(slope if self.form.memory == "derivatives" else last[before])
        return blocks

    @cached_property
    def sizes(self) -> Array:
        """(state,) the standard deviation of each entry, in the units of ``blocks``."""
        if self.form.memory != "derivatives":
            return np.ones(self.size)
        spreads = (pd.DataFrame(block).abs().quantile(0.9).to_numpy() / 1.5 for block in self.blocks()[1:-1])
        return np.concatenate([np.ones(self.observed), *spreads]).clip(min=1e-9)

    @cached_property
    def known(self) -> tuple[tuple[Term, float], ...]:
        """The equations that define the hidden variables."""
        count, sizes = self.observed, self.sizes.tolist()

        def term(equation: int, variable: int) -> Term:
            return Term(equation, (Factor("power", variable),))

        if self.form.memory == "derivatives":
            return tuple((term(i - count, i), sizes[i] / sizes[i - count]) for i in range(count, self.size))
        return tuple(
            pair for i in range(count, self.size) for pair in ((term(i, i - count), 1.0), (term(i, i), -1.0))
        )

    def model(self, law: Law, structure: str) -> FittedModel:
        """With the weights at zero, unit Q, and the first guess of R."""
        plan, first = self._blueprint, self.problem.model.space
        dynamics = plan.dynamics | {
            "law": law.to_plain(),
            "integrator": law.integrator,
            "substeps": law.substeps,
        }
        model = FittedModel.build(
            replace(plan, dynamics=dynamics, model_error=structure, noise_seasons=self._noise_seasons())
        )
        model.space.obs_error.load_state_dict(first.obs_error.state_dict())
        model.space.obs_error.requires_grad_(first.obs_error.learned)
        return model

    def problem_with(self, model: FittedModel, parameters: Array) -> Problem:
        """With a ``model`` that takes this form's inputs, and is given these learned ``parameters``."""
        space = model.space
        Coordinates(space.dynamics, space.model_error, space.obs_error).set(torch.from_numpy(parameters))
        return replace(self.problem, data=self.data, model=model, record=model.record(self.data.observations))

    @cached_property
    def estimator(self) -> Estimator:
        """On all training rows."""
        model, count = self.model(Law(), "diagonal"), self.observed
        frame, record = model.blueprint.frame, model.record(self.data.observations)
        base = Likelihood.of(
            model.space, record.head(self.data.training_rows), model.filter.members, model.filter.inflation
        )
        ones = torch.ones(count, dtype=torch.float64, device="cpu")
        errors = {
            name: padded(structured(name, ones, ones, None), self.equations[0], self.size)
            for name in self.plain.errors
        }
        states = np.hstack(self.blocks()[:-1]) / self.sizes
        own = Dictionary.of(base.rows._replace(values=states), frame, self.equations, None)
        dictionary = self._lean(own, base.rows.forcing[:, :-1])
        return replace(self.plain, base=base, frame=frame, dictionary=dictionary, errors=errors, _graphs={})

    def _lean(self, own: Dictionary, ends: Array) -> LeanDictionary:
        """A map takes the inputs of both rows, so that they can act on the readings of their own."""
        size, inputs, given = self.size, ends.shape[1] // 2, self.plain.frame.inputs
        delays, names = self.form.memory == "delays", self.data.observations.input_names
        samples = np.hstack([own.samples[:, :size], ends])
        linear = [*own.variables, *(i + inputs for i in own.variables if delays and size <= i < size + given)]
        recent = max(NONLINEAR_DELAYS // self.observed, 1) * self.observed if delays else size
        forcings = [size + names.index(name) for name in forcings_of(names[:given])]
        offsets, scales = (np.append(part, part[size:]) for part in (own.offsets, own.scales))
        nonlinear = [i for i in own.variables if i < min(recent, size) or i in forcings]
        values = self.plain.dictionary.values
        dated = {size + names.index(name): name[3:] for name in self.form.calendar}
        return LeanDictionary(
            samples, offsets, scales, self.equations, nonlinear, values, self.own[1], linear, dated
        )

    def _noise_seasons(self) -> torch.Tensor | None:
        """With the constants that make Q the mean over the training rows."""
        if not self.form.noise:
            return None
        plan, inputs = self._blueprint, np.array(self.data.observations.inputs)[: self.data.training_rows]
        seasons = torch.zeros(1 + len(plan.input_names), self.size, dtype=torch.float64, device="cpu")
        for name, slopes in self.form.noise:
            seasons[1 + plan.input_names.index(name), self.equations] = seasons.new_tensor(slopes)
        scales = noise_scales(seasons, plan.input_scaling.standardize(torch.from_numpy(inputs)).tile(2))
        seasons[0] = -scales.square().mean(0).log() / 2
        return seasons

    @cached_property
    def _blueprint(self) -> Blueprint:
        plan, observations = self.problem.model.blueprint, self.data.observations
        scaling, count, fields = plan.state_scaling, self.observed, plan.state_layout.fields
        names, pieces = list(fields), [scaling]
        for k in range(1, self.form.order):
            if self.form.memory == "delays":
                names += [lagged_name(name, k) for name in fields]
                pieces.append(scaling)
            else:
                names += [scaling.label(i, name) + "'" * k for i, name in enumerate(fields)]
                sizes = torch.from_numpy(self.sizes[k * count : (k + 1) * count])
                pieces.append(
                    replace(Scaling.identity(count), scale=scaling.scale * sizes / plan.interval**k)
                )
        return replace(
            plan,
            state_layout=replace(plan.state_layout, fields=tuple(names)),
            state_scaling=Scaling.joined(pieces),
            input_scaling=input_scaling(observations, self.data.training_rows),
            input_names=list(observations.input_names),
            noisy=(self.equations[0], self.equations[-1] + 1),
            additions=self.form.additions,
            compiled=True,
        )
