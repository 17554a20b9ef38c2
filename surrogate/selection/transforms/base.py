"""The interface of a transform."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

from surrogate.selection.spec import Candidate
from surrogate.selection.task import Family, Task
from surrogate.selection.view import RecordMap, View


@dataclass(frozen=True)
class Transform(RecordMap):
    """Another way to present the record. It joins every search by ``@register("transform", name)``."""

    on_grid: ClassVar[bool] = False
    """Whether it is for fields, and not for tables."""
    keeps_variables: ClassVar[bool] = False
    """Whether it has no additions. It may then be the plain model's, and a family's search starts anew if it gains."""

    @classmethod
    def required(cls, task: Task) -> Self | None:
        """The one that every candidate is to have, if any."""
        return None

    @classmethod
    def propose(cls, family: Family) -> Iterator[Self]:
        """Alternatives that may improve the family's best candidate. Each is fitted before the next is asked for."""
        yield from ()

    def starts(self, family: Family, view: View, candidate: Candidate) -> list[Candidate]:
        """From a ``candidate`` with a law, which has been carried over to this transform's ``view``."""
        return [candidate]
