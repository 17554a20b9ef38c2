"""A trained model that goes on learning its errors, from one observation at a time."""

import copy
import hashlib
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor

from surrogate.assimilation.filters.spectral import spectral_part
from surrogate.data.inputs import next_inputs, one_time
from surrogate.data.io.tables.numbers import LIMIT
from surrogate.data.transforms import lacks_logarithm
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import DivergenceError, InputError
from surrogate.evaluation.forecast.ensembles import from_climate
from surrogate.learning.online.recursion import Recursion, Settings
from surrogate.learning.online.statistics import learned_errors
from surrogate.model.fitted import LARGE_STATE, FittedModel
from surrogate.model.readings import error_law
from surrogate.registry import Natural, call, checked, suggest, with_defaults
from surrogate.runs.folder import RunFolder
from surrogate.runs.run import Run
from surrogate.runs.storage import load_plain, refusing_damage, save_plain
from surrogate.statespace.covariances.base import Covariance, Diagonal
from surrogate.statespace.covariances.blocks import Blocks
from surrogate.statespace.covariances.spectral import Rescaled
from surrogate.statespace.covariances.structures import padded
from surrogate.statespace.record import Record, Row

Learned = Literal["Q", "R"]
Gap = Annotated[float, Field(ge=0, le=100_000)]

_SECTIONS = {"Q": "model_error", "R": "obs_error"}


class Online:
    """Online EM in the user's units, as ``Model.online`` returns it. The model itself is left as it is."""

    def __init__(
        self, model: FittedModel, learn: list[Learned], weight: Natural, seed: Natural, settings: Settings
    ) -> None:
        self._model, self._origin = copy.deepcopy(_learnable(model, learn)), _fingerprint(model)
        self._model.space.requires_grad_(False)
        self._options = {"learn": learn, "weight": weight, "seed": seed, **asdict(settings)}
        # A learned first state is that of the training record. New data may begin anywhere in the climate.
        space = from_climate(self._model)
        if "R" in learn and not _learns_r(model):
            raise InputError(
                "Online, R cannot be learned for this model: its errors are as stated, or scaled. Leave R out of "
                "learn, or train with obs_error.adjust=floor."
            )
        for name in learn:
            error = getattr(space, _SECTIONS[name])
            for part in (error.first, error.second) if isinstance(error, Blocks) else (error,):
                part.requires_grad_(part is error or not part.is_zero)
        if "Q" in learn and space.model_error.is_zero:
            raise InputError("This model has Q = 0, from where EM cannot move. Leave Q out of learn.")
        generator = torch.Generator(device="cpu").manual_seed(seed)
        self._recursion = Recursion(space, self._model.filter, generator, settings)
        self._recursion.counts = dict.fromkeys(learned_errors(space), max(weight, 1))
        self._inputs: Tensor | None = None

    @property
    def Q(self) -> Tensor:
        """The present estimate of the model error's covariance, in the units of the model's ``Q``."""
        return self._latest("model_error", self._model.state_scaling)

    @property
    def R(self) -> Tensor:
        """The present estimate of the observation error's covariance, in the units of the model's ``R``."""
        return self._latest("obs_error", self._model.observed_scaling)

    @property
    def mean(self) -> Tensor:
        """The (state,) mean at the latest observation, given all observations so far."""
        return self._moments()[0]

    @property
    def spread(self) -> Tensor:
        """The (state,) standard deviation that goes with ``mean``."""
        return self._moments()[1]

    @torch.inference_mode(False)
    def update(self, values: Any, inputs: Any = None, gap: float = 1.0, time: Any = None) -> Tensor:
        """Assimilate the observations of one time, and return ``mean``. An error leaves everything as it was.

        Args:
            values: A number for each observed variable, NaN where it is missing; or a dictionary or a DataFrame's
                row, which may also hold the ``obs_error.columns``. A text such as ``"<0.12"`` is a censored reading.
            inputs: The known inputs at that time, as ``Model.step`` takes them.
            gap: The time since the last update, in units of the model's ``interval``. Zero starts a new series,
                as the first update does.
            time: Of these observations, for a ``model.full`` with seasons or a trend. The inputs that the search has
                added need not be given: they follow from this, and from the earlier updates.
        """
        gap = checked("gap", gap, Gap) if gap != 1 else 1.0
        before, begun = self._state(), self._recursion.ensemble is not None
        inputs = self._with_added(inputs, time, self._inputs if gap else None)
        rows = self._rows(self._record(values), inputs, gap if begun else 0.0)
        try:
            for _ in self._recursion.run(rows):
                pass
        except BaseException as error:
            self._load_state(before)
            if isinstance(error, DivergenceError):
                raise DivergenceError(
                    f"{error} The observation was not used. Pass NaN for a wild value, or gap=0 to start the "
                    "filter afresh."
                ) from error
            raise
        self._inputs = None if inputs is None else torch.tensor(np.array(inputs, dtype=np.float64, ndmin=1))
        return self.mean

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that ``model.online(path)`` needs to go on exactly, as tensors and plain types."""
        path = Path(path).expanduser()
        path.parent.mkdir(parents=True, exist_ok=True)
        with RunFolder(path.parent).writing(path.name) as partial:
            save_plain({"origin": self._origin, "options": self._options, "state": self._state()}, partial)

    def _state(self) -> dict[str, Any]:
        errors = {
            name: {key: value.clone() for key, value in error.state_dict().items()}
            for name, error in self._recursion.errors.items()
        }
        return {"errors": errors, "recursion": self._recursion.state_dict(), "inputs": self._inputs}

    def _load_state(self, state: dict[str, Any]) -> None:
        for name, error in self._recursion.errors.items():
            error.load_state_dict(state["errors"][name])
        self._recursion.load_state_dict(state["recursion"])
        self._inputs = state["inputs"]

    def _latest(self, name: str, scaling: Scaling) -> Tensor:
        """The filter's own covariance is renewed only every few rows, and looking must not change when."""
        error, size = copy.deepcopy(getattr(self._model.space, name)), len(scaling.scale)
        if name in self._recursion.errors:
            self._recursion.maximize(name, error)
        return scaling.restore_covariance(error.dense().detach()[:size, :size])

    def _moments(self) -> tuple[Tensor, Tensor]:
        if self._recursion.ensemble is None:
            raise InputError("There is no estimate of the state yet. Give an observation to update() first.")
        scaling = self._model.state_scaling
        members = self._recursion.ensemble[0, :, : len(scaling.scale)].double()
        return scaling.restore_moments(members.mean(0), members.var(0))

    def _record(self, values: Any) -> Record:
        """Of one row."""
        plan, layout, scaling = (
            self._model.blueprint,
            self._model.observed_layout,
            self._model.observed_scaling,
        )
        columns, errors = plan.error_columns or {}, None
        if hasattr(values, "keys"):
            named, values = values, _in_order(values, layout.names, list(columns.values()))
            if columns and not layout.grid:
                errors = _numbers([named.get(columns.get(name)) for name in layout.names])[None].numpy()
        if errors is not None and ((errors < 0) | np.isinf(errors)).any():
            raise InputError("A standard error is negative or infinite. Pass NaN for the typical one.")
        values, sides = _without_limits(values)
        vector = _numbers(values)
        if vector.shape != (layout.size,):
            raise InputError(
                f"An observation has shape ({layout.size},), and this one has {tuple(vector.shape)}. Give one "
                "time at a time, with NaN for what is missing."
            )
        for entry in np.flatnonzero(vector.isinf().numpy() | lacks_logarithm(vector.numpy(), scaling))[:1]:
            problem = "is not finite" if vector[entry].isinf() else "has no logarithm"
            raise InputError(f"{layout.names[entry]} = {vector[entry]:g} {problem}. Pass NaN if missing.")
        law = error_law(plan, censored=sides is not None, wraps=not self._model.dynamics.delayed)
        return Record(vector[None].numpy(), np.zeros(1), None, scaling, law, errors, sides, plan.dependence)

    def _rows(self, record: Record, inputs: Any, gap: float) -> list[Row]:
        """Empty rows lead up to the observation, so that no step is much longer than the model's interval."""
        values = record.informative(0, 1).to(self._model.like)[None]
        details = None if record.law is None else record.details(0, 1).to(values)[None]
        count, mask = max(1, math.ceil(gap - 0.25)), ~values.isnan()
        return [
            Row(
                values.nan_to_num() * (k == count),
                mask & (k == count),
                gap / count,
                ends,
                details,
                record.law,
            )
            for k, ends in enumerate(self._inputs_of_steps(inputs, count), 1)
        ]

    def _with_added(self, inputs: Any, time: Any, last: Tensor | None) -> Any:
        """The user's ``inputs``, and then those that follow from the ``time`` and from the ``last`` update's."""
        plan, given = self._model.blueprint, [] if inputs is None else _numbers(inputs).tolist()
        if not plan.additions or len(given) >= len(plan.input_names):
            return inputs
        times = None if time is None else one_time(time)
        before = {} if last is None else dict(zip(plan.input_names, last.tolist(), strict=True))
        return next_inputs(plan.input_names, given, before, times, plan.time_unit, plan.background)

    def _inputs_of_steps(self, inputs: Any, count: int) -> list[Tensor | None]:
        """Those at both ends of each step, on a straight line from the last update's to these."""
        if inputs is None:
            return [self._model.ends(None, None)] * count
        now = _numbers(inputs)
        if not now.isfinite().all():
            raise InputError("Known inputs cannot be missing or infinite. Give a number for each.")
        self._model.ends(now, None)  # Checks their number.
        start = now if self._inputs is None else self._inputs
        path = [start.lerp(now, k / count)[None, None] for k in range(count + 1)]
        return [self._model.ends(*pair) for pair in pairwise(path)]


def _learnable(model: FittedModel, learn: list[Learned]) -> FittedModel:
    """A field's model that has the spectral filter, with a filter that can learn its errors.

    On a large grid that filter takes Q as white, so the model's own stays if nothing is to be learned.
    """
    if model.blueprint.model_error != "spectral":
        return replace(model)
    space, layout, filter = copy.deepcopy(model.space), model.observed_layout, model.blueprint.filter
    error: Covariance = spectral_part(space)
    if layout.size <= LARGE_STATE:
        error = Rescaled(error.dense().detach(), len(layout.fields))
        filter = with_defaults("filter", {"name": "symmetric"})
    elif learn:
        error = Diagonal(
            error.variances(), torch.arange(layout.size, device=model.like.device) // layout.sites
        )
        filter = with_defaults("filter", {"name": "letkf"})
    space.model_error = padded(error, 0, space.size)
    return replace(model, blueprint=replace(model.blueprint, filter=filter), space=space)


def online_of(run: Run, saved: str | os.PathLike[str] | None, given: Mapping[str, Any]) -> Online:
    """With the run's own settings, or those of a saved state, except for the ``given`` ones."""
    if saved is not None:
        return _restored(run.model, Path(saved).expanduser(), given)
    settings, own = run.settings, asdict(Settings())
    if settings.method.name == "online_em":
        own = {key: settings.method.get(key, value) for key, value in own.items()}
    learn = [name for name, section in _SECTIONS.items() if getattr(settings, section).learn]
    learn = [name for name in learn if name != "R" or _learns_r(run.model)]
    if run.model.blueprint.model_error == "spectral" and run.model.observed_layout.size > LARGE_STATE:
        learn = ["Q"]  # The local filter cannot tell Q from R.
    weight = run.metrics()["training_rows"]
    return _built(run.model, {"learn": learn, "weight": weight, "seed": settings.seed, **own}, given)


def _built(model: FittedModel, defaults: dict[str, Any], given: Mapping[str, Any]) -> Online:
    for key in given.keys() - defaults.keys():
        raise InputError(f"online() has no setting {key}. {suggest(key, defaults)}")
    options = {**defaults, **given}
    settings = call(Settings, "online", {key: options.pop(key) for key in asdict(Settings())})
    options["learn"] = [options["learn"]] if isinstance(options["learn"], str) else options["learn"]
    return call(Online, "online", options, model=model, settings=settings)


def _restored(model: FittedModel, path: Path, given: Mapping[str, Any]) -> Online:
    if not path.is_file():
        raise InputError(f"{path} is not a file. Name one that save() wrote, or none to begin afresh.")
    for key in given.keys() - {"decay", "memory"}:
        raise InputError(f"A saved state keeps its settings, but for decay and memory. Drop {key}.")
    stored = load_plain(path)
    if "origin" not in stored:
        raise InputError(f"{path} is no online state. Name a file that save() wrote.")
    with refusing_damage(path):
        # Format 2 knew a field's plain and full model as one, by a digest that can no longer be made.
        was_joined = stored.get("before_split") and model.full is not None and model.state_layout.grid
        if stored["origin"] != _fingerprint(model) and not was_joined:
            raise InputError(f"{path} was saved from another model. Load the run that it came from.")
        online = _built(model, stored["options"], given)
        online._load_state(stored["state"])
    return online


def _learns_r(model: FittedModel) -> bool:
    return model.blueprint.adjustment != "scale" and bool(model.space.obs_error.entries().any())


def _without_limits(values: Any) -> tuple[Any, NDArray[np.int8] | None]:
    """With numbers for texts such as ``<0.12``, and the (1, observed) censoring if there is any."""
    cells = [values] if isinstance(values, str) else values if isinstance(values, list | tuple) else []
    limits = [LIMIT.match(cell) if isinstance(cell, str) else None for cell in cells]
    if not any(limits):
        return values, None
    sides = [0 if limit is None else -1 if limit["below"] else 1 for limit in limits]
    numbers = [cell if limit is None else limit["number"] for cell, limit in zip(cells, limits, strict=True)]
    return numbers, np.array([sides], np.int8)


def _in_order(values: Any, names: list[str], others: list[str]) -> list[Any]:
    """Names that are left out are missing."""
    for name in set(values.keys()) - {*names, *others}:
        raise InputError(f"The model observes no variable {name}. {suggest(str(name), names[:20])}")
    return [values.get(name) for name in names]


def _numbers(values: Any) -> Tensor:
    try:
        values = values.detach().cpu().numpy() if isinstance(values, Tensor) else values
        return torch.from_numpy(np.array(np.ma.asarray(values, dtype=np.float64).filled(np.nan), ndmin=1))
    except (TypeError, ValueError) as error:
        raise InputError(f"update() takes numbers, with NaN for what is missing ({error}).") from None


def _fingerprint(model: FittedModel) -> str:
    scaling, digest = model.state_scaling, hashlib.sha256()
    for part in [*model.space.state_dict().values(), scaling.offset, scaling.scale]:
        digest.update(part.detach().cpu().double().numpy().tobytes())
    return digest.hexdigest()
