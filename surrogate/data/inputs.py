"""What a record's inputs can tell a model."""

from collections.abc import Sequence

from surrogate.data.observations import Observations
from surrogate.data.time.axis import season_of


def forcings_of(names: Sequence[str]) -> list[str]:
    """Those of a model's inputs that are no seasonal harmonics."""
    harmonics = {f"{wave}({period})" for period in season_of(names) for wave in ("sin", "cos")}
    return [name for name in names if name not in harmonics]


def unlearned_inputs(own: Observations, rows: int, used: Observations | None = None) -> list[str]:
    """A warning for each input that is constant in the first ``rows``; with ``used``, if it has other values there."""
    notes = []
    for name in forcings_of(own.input_names):
        assert own.inputs is not None
        level = (values := own.inputs[:rows, own.input_names.index(name)])[0]
        later = None if used is None or used.inputs is None else used.inputs[:, used.input_names.index(name)]
        if (values == level).all() and (later is None or (later != level).any()):
            notes.append(
                f"The input {name} is {level:g} in all training rows, so its effect was not learned, and results "
                "for other values cannot be trusted. Train on rows in which it varies, as with a lower data.holdout."
            )
    return notes
