"""A law as torch dynamics."""

from collections.abc import Callable
from itertools import groupby

import torch
from torch import Tensor, nn

from surrogate.dynamics.base import Dynamics, Frame
from surrogate.dynamics.integrators import Duration, integrate, integrate_driven
from surrogate.dynamics.library.expressions import interpret
from surrogate.dynamics.library.terms import FUNCTIONS, OWN, Law
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.terms import Expansion
from surrogate.errors import InputError


class SumOfTerms(Dynamics):
    """φ = Σ coefficient · term, for the terms of a ``law``.

    The weights are the coefficients, and then the changes of the inner log-rates and shifts from the law's own.
    """

    is_searched = True
    variables: Tensor
    rates: Tensor
    shifts: Tensor
    inner_places: Tensor
    factor_places: Tensor
    """(factor, product): where each product finds its factors. Place zero holds the number one."""
    places: Tensor
    """Of each term in the flattened (product, equation) matrix of coefficients."""
    known: Tensor

    def __init__(self, frame: Frame, law: Law) -> None:
        super().__init__()
        self.frame, self.law = frame, law
        self.forced = max((term.equation + 1 for term in law.terms), default=1)
        terms, place = (
            [*law.terms, *(term for term, _ in law.known)],
            {f: i for i, f in enumerate(law.factors)},
        )
        products = {
            factors: i for i, factors in enumerate(dict.fromkeys([(), *(term.factors for term in terms)]))
        }
        width = max(1, *map(len, products))
        self.kinds = [(kind, len(list(same))) for kind, same in groupby(f.kind for f in law.factors)]
        indices = {
            "variables": [0 if f.kind == OWN else f.variable for f in law.factors],
            "inner_places": [place[f] + len(place) * (name == "shift") for f, name in law.inner],
            "factor_places": [[1 + place[p[i]] if i < len(p) else 0 for p in products] for i in range(width)],
            "places": [products[term.factors] * frame.size + term.equation for term in terms],
        }
        numbers = {
            "rates": [f.rate for f in law.factors],
            "shifts": [f.shift for f in law.factors],
            "known": [value for _, value in law.known],
        }
        for dtype, buffers in ((torch.long, indices), (torch.float64, numbers)):
            for name, values in buffers.items():
                self.register_buffer(name, torch.tensor(values, dtype=dtype, device="cpu"), persistent=False)
        self.coefficients = nn.Parameter(self.known.new_zeros(len(law.terms)))
        self.inner = nn.Parameter(self.known.new_zeros(len(law.inner)))

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        law, rate = self.law, self._rate(inputs)
        if inputs is not None and law.integrator == "rk4" and law.inputs == "interpolated":
            return integrate_driven(
                lambda state, u: rate(state, None if u is None else u.tile(2)), x, gap, law.substeps, inputs
            )
        return integrate(lambda state: rate(state, inputs), x, gap, law.substeps, law.integrator)

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        return self._rate(inputs)(x, inputs)

    def terms(self, fields: tuple[str, ...], scaling: Scaling, interval: float) -> Expansion:
        from surrogate.dynamics.library.formulas import expand  # SymPy takes a while to import.

        return expand(self.frame, self.law, self.coefficients, self.inner, self.inner_values()[0])

    def inner_values(self) -> tuple[Tensor, Tensor]:
        """The (factor,) rates and shifts."""
        if not self.law.inner:
            return self.rates, self.shifts
        changes = (
            self.rates.new_zeros(2 * len(self.rates)).index_copy(0, self.inner_places, self.inner).view(2, -1)
        )
        return self.rates * changes[0].exp(), self.shifts + changes[1]

    def _rate(self, inputs: Tensor | None) -> Callable[[Tensor, Tensor | None], Tensor]:
        """With all that does not depend on the state worked out once."""
        if self.frame.inputs and inputs is None:
            raise InputError("This model was trained with known inputs. Pass them as inputs=...")
        rates, shifts = self.inner_values()
        offsets, count = -rates * shifts, len(self.coefficients)
        empty = rates.new_zeros(self.factor_places.shape[1] * self.frame.size)
        matrix = empty.index_copy(0, self.places[:count], self.coefficients)
        if self.law.known:
            matrix = matrix + empty.index_copy(0, self.places[count:], self.known)
        matrix = matrix.view(-1, self.frame.size)

        def rate(x: Tensor, ends: Tensor | None) -> Tensor:
            z = x if ends is None else torch.cat([x, ends.expand(*x.shape[:-1], -1)], -1)
            arguments = torch.addcmul(offsets, z.index_select(-1, self.variables), rates)
            parts = zip(
                self.kinds, arguments.split([count for _, count in self.kinds] or [0], -1), strict=False
            )
            groups = [self._own(z) if kind == OWN else FUNCTIONS[kind](t, torch) for (kind, _), t in parts]
            factors = torch.cat([torch.ones_like(x[..., :1]), *groups], -1)
            terms = factors.index_select(-1, self.factor_places[0])
            for i in range(1, len(self.factor_places)):
                terms = terms * factors.index_select(-1, self.factor_places[i])
            return terms @ matrix

        return rate

    def _own(self, z: Tensor) -> Tensor:
        values = self.frame.restore(z[..., : self.frame.size + self.frame.inputs])
        own = (factor for factor in self.law.factors if factor.kind == OWN)
        return torch.stack(
            [
                f.rate
                * interpret(self.law.expressions[f.variable], lambda i: values[..., i], z.new_tensor, torch)
                for f in own
            ],
            -1,
        )
