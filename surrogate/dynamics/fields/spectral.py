"""``dynamics=spectral``: laws in which each cell feels the whole field, as velocity does vorticity."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple

import torch
from pydantic import Field
from torch import Tensor, nn

from surrogate.dynamics.base import DataTraits, Dynamics, Frame, Options, SharedLaw, midpoint
from surrogate.dynamics.fields.derivatives import Derivatives, Hartley
from surrogate.dynamics.integrators import Duration, integrate_driven
from surrogate.dynamics.networks import require_grid
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.stencil import zeros
from surrogate.dynamics.terms import MAX_SHOWN, Expansion
from surrogate.errors import InputError
from surrogate.registry import Count, Positive, register

STABLE_RATE = 2.5
"""In one substep. RK4 is stable up to 2.6 in any direction of decay."""
MAX_FIELDS = 6
"""Their products then have 9,000 coefficients, and a step holds some sixty fields for each member."""
POWERS = {0: "", -1: "|∇|⁻¹", -2: "|∇|⁻²", 2: "|∇|²", 4: "|∇|⁴"}


class Copy(NamedTuple):
    """A ``field`` with each wave times |k| to a ``power``, and differentiated along an ``axis`` or none."""

    field: int
    axis: int | None
    power: int


@register("dynamics", "spectral")
class Spectral(Dynamics):
    """φ = a linear filter + products of two filtered copies + cubes of the fields + a forcing at each site.

    The copies are each field and its slopes, times |k| to the power 0, -1 or -2, so they hold the stream function
    and the velocities of a vorticity. Fields count from their means. A bounded axis is mirrored, and a masked cell
    takes the value of the nearest site. The linear rate of the shortest waves is held to what RK4 can follow.

    Args:
        degree: The most factors in a term.
        substeps: Steps of RK4 in one interval.
        spacings: Of the cells along each axis, by its name. By default those of the data's coordinates.
        bound: Each step ends with the standardized state clipped to this size.
    """

    kept: Tensor
    """(field, term): which ``coefficients`` count."""
    added_substeps: Tensor
    """Those that free runs have needed."""

    def __init__(
        self,
        frame: Frame,
        degree: Annotated[int, Field(ge=1, le=3)] = 3,
        substeps: Count = 2,
        spacings: Mapping[str, Positive] | None = None,
        bound: Positive | None = None,
    ) -> None:
        super().__init__()
        self.frame, self.grid, self.substeps = frame, require_grid(frame), substeps
        fields, axes = range(frame.fields), (None, *range(len(self.grid.shape)))
        self.spacings = dict(spacings or dict.fromkeys("yx"[1 - len(axes) :], 1.0))
        if len(self.spacings) != len(self.grid.shape):
            raise InputError(f"dynamics.spacings needs one length for each of the {len(axes) - 1} axes.")
        if frame.fields > MAX_FIELDS:
            raise InputError(
                f"dynamics=spectral takes at most {MAX_FIELDS} fields, and there are {frame.fields}. Choose some "
                "with data.variables, or use dynamics=unet."
            )
        self.unit = math.prod(self.spacings.values()) ** (1 / len(self.spacings))
        factors = [Copy(i, axis, power) for power in (0, -1, -2) for axis in axes for i in fields]
        steep = [Copy(i, axis, power) for axis, power in [*((a, 2) for a in axes), (None, 4)] for i in fields]
        self.copies = factors + steep
        self.pairs = list(itertools.combinations_with_replacement(range(len(factors)), 2)) * (degree > 1)
        self.triples = list(itertools.combinations_with_replacement(fields, 3)) * (degree > 2)
        self.counts = [len(self.copies), len(self.pairs), len(self.triples), frame.inputs]
        self.coefficients, self.forcing = zeros(frame.fields, sum(self.counts)), zeros(frame.size)
        self.register_buffer("kept", torch.ones_like(self.coefficients, dtype=torch.bool))
        self.bound, self._steps = bound, substeps
        self.register_buffer("added_substeps", torch.zeros((), dtype=torch.long, device="cpu"))
        self.fourier, self.origin = Derivatives(self.grid), frame.origin
        self.symbols = self._symbols(self.fourier)
        self._real: tuple[Any, Any] | None = None
        self.keep(self.kept)

    @classmethod
    def resolve(cls, given: Options, data: DataTraits) -> dict[str, Any]:
        return super().resolve(given, data) | {"spacings": given.get("spacings") or data.spacings}

    @classmethod
    def needs_shooting(cls, options: Options) -> bool:
        return True

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        flow = self._flow(x)
        moved = integrate_driven(flow, x, gap, self._steps, inputs if self.frame.inputs else None)
        if not self.bound:
            return moved
        bound = x.new_tensor(self.bound)
        return torch.where(moved.isnan(), x, moved).clamp(-bound, bound)

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        return self._flow(x)(x, None if inputs is None else midpoint(inputs))

    def free_forcing(self) -> nn.Parameter:
        return self.forcing

    def optional_terms(self) -> tuple[nn.Parameter, Tensor]:
        return self.coefficients, self.kept

    def keep(self, kept: Tensor) -> None:
        """Copies that no product needs are no longer formed."""
        self.kept = kept.to(self.kept)
        _, pairs, triples, _ = self.kept.any(0).split(self.counts)
        needed = {i for pair, is_in in zip(self.pairs, pairs.tolist(), strict=True) for i in pair if is_in}
        self._factors = sorted(needed | set(range(self.frame.fields)))
        self._has_pairs, self._has_triples = bool(needed), bool(triples.any())

    def add_substeps(self, count: int) -> bool:
        self.added_substeps.fill_(count)
        self._steps = self.substeps + count
        return True

    def shared_law(self) -> SharedLaw:
        """With the mean of each field's forcing."""
        return SharedLaw(
            self.state_dict(), levels={"forcing": self.forcing.detach().view(self.frame.fields, -1).mean(1)}
        )

    def in_real_numbers(self) -> Dynamics:
        real = copy.deepcopy(self).requires_grad_(False)
        real.fourier = hartley = Hartley(self.grid)
        real.symbols = real._symbols(hartley)
        growth, gains = real._filters(real.forcing)
        real._real = hartley.multiplier(growth), hartley.multiplier(gains)
        return real

    def terms(self, fields: tuple[str, ...], scaling: Scaling, interval: float) -> Expansion:
        if self.kept.sum(1).max() > MAX_SHOWN:
            return Expansion()
        sites, axes, frame = self.grid.sites, list(self.spacings), self.frame
        scales, means = scaling.scale[::sites], scaling.offset.view(len(fields), -1).mean(1).tolist()
        labels = [scaling.label(i * sites, name) for i, name in enumerate(fields)]

        def factor(own: Copy) -> tuple[str, float]:
            """Its name, and its size in the model's units over that in the user's."""
            filters = ("" if own.axis is None else f"∂{axes[own.axis]} ") + POWERS[own.power]
            label, order = labels[own.field], own.power + (own.axis is not None)
            name = f"({filters}{label})" if filters else _centred(label, means[own.field])
            return name, self.unit**order / float(scales[own.field])

        named = [factor(own) for own in self.copies]
        inputs = zip(
            frame.names[len(fields) :], frame.input_scaling.offset, frame.input_scaling.scale, strict=True
        )
        products = [
            [named[i] for i in term] for term in (*zip(range(len(named))), *self.pairs, *self.triples)
        ]
        products += [[(_centred(name, float(mean)), 1 / float(scale))] for name, mean, scale in inputs]
        names = [
            " ".join(one[0] + ("", "", "²", "³")[term.count(one)] for one in dict.fromkeys(term))
            for term in products
        ]
        sizes = scales.new_tensor([math.prod(size for _, size in term) for term in products])
        values = (self.coefficients * self.kept).double().cpu() * sizes * scales[:, None] / interval

        forced = self.forcing.detach().view(len(fields), -1).any(1, keepdim=True).to(values)

        def formulas() -> list[Any]:
            import sympy

            return [
                *(sympy.Mul(*(sympy.Symbol(name) for name, _ in term)) for term in products),
                sympy.Symbol("forcing"),
            ]

        sides = (f"d{label}/dt" for label in labels)
        return Expansion(
            [*names, "forcing"], dict(zip(sides, torch.cat([values, forced], 1), strict=True)), None, formulas
        )

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self.keep(self.kept)
        self.add_substeps(int(self.added_substeps))

    def _flow(self, like: Tensor) -> Callable[[Tensor, Tensor | None], Tensor]:
        """With all that depends on the weights alone worked out once."""
        fourier, fields, origin = self.fourier, self.frame.fields, self.origin.to(like)
        _, quadratic, cubic, driving = (self.coefficients * self.kept).split(self.counts, 1)
        growth, gains = self._real or self._filters(like)
        sources = [self.copies[i].field for i in self._factors[fields:]]
        if self._has_pairs:
            count = self.pairs[-1][0] + 1
            places = torch.tensor([i * count + j for i, j in self.pairs], device=like.device)
            form = (
                quadratic.new_zeros(fields, count**2).index_copy(1, places, quadratic).view(-1, count, count)
            )
            form = form[:, self._factors][:, :, self._factors].flatten(0, 1)

        def rate(x: Tensor, level: Tensor | None) -> Tensor:
            state = (x + origin).reshape(-1, x.shape[-1])
            waves, own = fourier.waves(fourier.boxed(state)), state.unflatten(1, (fields, -1))
            linear = growth * waves[:, None]
            result = fourier.at_sites(fourier.values(linear.sum(2) if fields > 1 else linear.squeeze(2)))
            if self._has_pairs:
                copies = own
                if sources:
                    filtered = fourier.values(gains * (waves[:, sources] if fields > 1 else waves))
                    copies = torch.cat([own, fourier.at_sites(filtered)], 1)
                halves = torch.bmm(form.expand(own.shape[0], -1, -1), copies).unflatten(1, (fields, -1))
                result = result + (halves * copies[:, None]).sum(2)
            if self._has_triples:
                each = own.unbind(1)
                cubes = torch.stack([each[i] * each[j] * each[k] for i, j, k in self.triples], 1)
                result = torch.baddbmm(result, cubic.expand(own.shape[0], -1, -1), cubes)
            result = result.reshape(x.shape) + self.forcing
            return (
                result if level is None else result + (level @ driving.T).repeat_interleave(own.shape[-1], -1)
            )

        return rate

    def _filters(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The (field, field, *wave) linear rates, and the (copy, *wave) gains of the products' filtered factors."""
        fields, symbols = self.frame.fields, self.symbols.to(like.device, like.dtype.to_complex())
        linear = (self.coefficients * self.kept)[:, : len(self.copies)].unflatten(1, (-1, fields)).mT
        growth = torch.tensordot(linear.to(symbols), symbols[::fields], 1)
        size = (
            torch.view_as_real(growth).square().sum((0, 1, -1)) / fields / (STABLE_RATE * self.substeps) ** 2
        )
        return growth * (1 + size**4) ** -0.125, symbols[self._factors[fields:]]

    def _symbols(self, fourier: Derivatives) -> Tensor:
        """(copy, *wave), with lengths in the ``unit``."""
        sides = torch.tensor(list(self.spacings.values()), dtype=torch.float64, device="cpu") / self.unit
        wavenumbers = fourier.wavenumbers()
        scaled = wavenumbers / sides.view(-1, *[1] * len(sides))
        size, slopes = scaled.norm(dim=0), 1j * scaled * (wavenumbers.abs() < math.pi)
        return torch.stack(
            [
                torch.where(size > 0, size**power, power == 0) * (1 + 0j if axis is None else slopes[axis])
                for _, axis, power in self.copies
            ]
        )


def _centred(name: str, mean: float) -> str:
    return f"({name} {'-+'[mean < 0]} {abs(mean):.4g})" if mean else name
