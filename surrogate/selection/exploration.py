"""The order in which a search tries things: each family, then each transform on its best, then the other objective."""

from surrogate.registry import all_of
from surrogate.selection.spec import Rounds
from surrogate.selection.task import Family, Task
from surrogate.selection.transforms.base import Transform


def explore(task: Task) -> Rounds:
    kinds = [kind for kind in all_of("transform") if kind.on_grid == task.on_grid]
    kinds.sort(key=lambda kind: kind.order)
    # A model that the user has named stays the plain one.
    plain = [kind for kind in kinds if kind.keeps_variables and not task.named]
    required = tuple(filter(None, (kind.required(task) for kind in plain)))
    for family in task.families.values():
        yield from family.propose(required)
        yield from _transform(family, plain)
        yield from family.complete()
        yield from _transform(family, [kind for kind in kinds if not kind.keeps_variables])
    # The most flexible go first, since their errors tell which simpler fits are hopeless.
    for family in reversed(task.families.values()):
        yield from family.refit()


def _transform(family: Family, kinds: list[type[Transform]]) -> Rounds:
    """Each kind for as long as it gains, since a strong cycle hides a weak one. A larger state gets all anew."""
    task, waiting = family.task, list(kinds)
    while waiting:
        before = family.best
        yield from family.extend(waiting[0].propose(family))
        after = family.best
        if after is None or before is None or after.transforms == before.transforms:
            waiting.pop(0)
        elif waiting[0].keeps_variables:
            yield from family.propose(after.transforms)
            waiting.pop(0)
        elif task.view(after.transforms).size > task.view(before.transforms).size:
            waiting = [kind for kind in kinds if kind is not waiting[0]]
