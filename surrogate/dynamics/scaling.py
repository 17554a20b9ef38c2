"""Between the user's units and the standardized ones used inside."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor


def wrapped(x: Tensor, periods: Tensor) -> Tensor:
    """(..., entry) moved by whole periods to within half a period of zero. Entries without a period stay."""
    periods = torch.nn.functional.pad(periods.to(x), (0, x.shape[-1] - len(periods)))
    return torch.where(periods > 0, x - periods * (x / torch.where(periods > 0, periods, 1)).round(), x)


@dataclass(frozen=True, eq=False)
class Scaling:
    """z = (g(x) - offset) / scale, where g is log(x + shift) for entries marked ``log``, else the identity.

    Not a module, so that it stays float64 whatever the precision of the model. ``standardize`` and ``restore`` are
    smooth in an angle; the other methods deal with its turns.
    """

    offset: Tensor
    scale: Tensor
    log: Tensor
    shift: Tensor | None = None
    """Positive for a quantity that can be zero. What would be restored to less than zero is zero."""
    period: Tensor | None = None
    """A full turn of an angle, in the user's units; zero for other entries."""
    start: Tensor | None = None
    """Where the user's numbers for that turn begin, such as 0 or -180."""

    @classmethod
    def identity(cls, size: int) -> "Scaling":
        zeros = torch.zeros(size, dtype=torch.float64, device="cpu")
        return cls(zeros, zeros + 1, zeros.bool())

    @classmethod
    def joined(cls, pieces: Sequence["Scaling"]) -> "Scaling":
        """For their entries one after another."""
        names = {name for piece in pieces for name in piece.parts}
        return cls(
            **{name: torch.cat([one.parts.get(name, 0 * one.scale) for one in pieces]) for name in names}
        )

    @property
    def parts(self) -> dict[str, Tensor]:
        """Its (entry,) tensors by name."""
        return {f.name: part for f in fields(self) if (part := getattr(self, f.name)) is not None}

    def each(self, change: Callable[[Tensor], Tensor]) -> "Scaling":
        """With the same change of entries in all its tensors."""
        return Scaling(**{name: change(part).to(part.dtype) for name, part in self.parts.items()})

    @cached_property
    def has_log(self) -> bool:
        return bool(self.log.any())

    def standardize(self, x: Tensor) -> Tensor:
        if self.has_log:
            log = self.log.to(x.device)
            x = torch.where(log, torch.where(log, self._shifted(x), 1).log(), x)
        return (x - self.offset.to(x)) / self.scale.to(x)

    def restore(self, z: Tensor) -> Tensor:
        x = torch.addcmul(self.offset.to(z), z, self.scale.to(z))
        if self.has_log:
            log = self.log.to(x.device)
            grown = torch.where(log, x, 0).exp()
            x = torch.where(log, grown if self.shift is None else (grown - self.shift.to(x)).relu(), x)
        return x

    def slope(self, x: Tensor) -> Tensor:
        """dx/dz at ``x``, in the user's units: what converts flow rates."""
        scale = self.scale.to(x)
        return torch.where(self.log.to(x.device), self._shifted(x) * scale, scale) if self.has_log else scale

    def restore_moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation in the user's units of a Gaussian in standardized ones."""
        centre, spread = self.in_range(self.restore(mean)), variance.clamp(min=0).sqrt() * self.scale.to(mean)
        if not self.has_log:
            return centre, spread
        log, level = self.log.to(mean.device), self.offset.to(mean) + mean * self.scale.to(mean)
        centre = torch.where(log, (level + spread**2 / 2).exp(), centre)
        moments = centre, torch.where(log, centre * (spread**2).expm1().sqrt(), spread)
        if self.shift is None:
            return moments
        shift = self.shift.to(mean)
        cut = _cut_moments(centre, (level - shift.log()) / spread.clamp(min=1e-30), spread, shift)
        return torch.where(shift > 0, cut[0], moments[0]), torch.where(shift > 0, cut[1], moments[1])

    def restore_covariance(self, covariance: Tensor) -> Tensor:
        """A dense covariance in the user's units; of the logarithms where those are taken."""
        scale = self.scale.to(covariance)
        return scale[:, None] * covariance * scale

    @property
    def turn(self) -> Tensor:
        """The period in standardized units."""
        return torch.zeros_like(self.scale) if self.period is None else self.period / self.scale

    def wrap(self, z: Tensor) -> Tensor:
        """With each angle within half a turn of its mean, where the dynamics are defined."""
        return z if self.period is None else wrapped(z, self.turn)

    def gather(self, members: Tensor) -> Tensor:
        """Standardized (..., member, entry), with each angle within half a turn of the members' circular mean."""
        if self.period is None:
            return members
        turn = self.turn.to(members)
        phases = members * torch.where(turn > 0, 2 * math.pi / turn, 0)
        mean = torch.atan2(*(wave.mean(-2, keepdim=True) for wave in (phases.sin(), phases.cos())))
        mean = mean * turn / (2 * math.pi)
        return mean + wrapped(members - mean, turn)

    def nearest(self, x: Tensor, other: Tensor) -> Tensor:
        """``x`` with each angle on the turn that is nearest to ``other``, both in the user's units."""
        if self.period is None:
            return x
        return torch.where(self.period.to(x) > 0, other + wrapped(x - other, self.period), x)

    def in_range(self, x: Tensor) -> Tensor:
        """With each angle on the turn that the user's data are on."""
        if self.period is None or self.start is None:
            return x
        return self.nearest(x, (self.start + self.period / 2).to(x))

    def shift_of(self, entry: int) -> float:
        return 0 if self.shift is None else float(self.shift[entry])

    def label(self, entry: int, name: str) -> str:
        """g of an entry, as equations show it."""
        shift = self.shift_of(entry)
        return f"log({name}{f' + {shift:g}' * bool(shift)})" if self.log[entry] else name

    def formula(self, entry: int, symbol: Any) -> Any:
        """The same in SymPy."""
        import sympy  # It takes a while to import.

        return sympy.log(symbol + sympy.sympify(f"{self.shift_of(entry):g}")) if self.log[entry] else symbol

    def _shifted(self, x: Tensor) -> Tensor:
        return x if self.shift is None else x + self.shift.to(x)


def _cut_moments(mean: Tensor, above: Tensor, spread: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of max(x - shift, 0), for a lognormal x of this ``mean``.

    Its logarithm has this ``spread``, and lies so many of those ``above`` that of ``shift``.
    """
    mass, first, second = (torch.special.ndtr(above + power * spread) for power in range(3))
    centre = (mean * first - shift * mass).clamp(min=0)
    square = mean**2 * (spread**2).exp() * second - 2 * shift * mean * first + shift**2 * mass
    return centre, (square - centre**2).clamp(min=0).sqrt()
