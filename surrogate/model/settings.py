"""The settings of a fit, typed and frozen. ``conf/train.yaml`` says what each means; None leaves a choice open."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Annotated, Any, Literal

from pydantic import Field

from surrogate.composition import PARTS, Config
from surrogate.data.io.reading import read
from surrogate.data.time.background import Removal
from surrogate.errors import InputError
from surrogate.registry import Count, Finite, Natural, NonNegative, Positive, call, checked
from surrogate.statespace.covariances.structures import Structure

READING_KEYS = tuple(key for key in read.__annotations__ if key not in ("source", "return"))
TWIN_KEYS = ("steps", "noise", "density", "model_noise", "final_model_noise", "model_correlation", "varying")
AUTO = "auto"
USUAL_SPIKES = 0.05

Seed = Annotated[int, Field(ge=0, lt=2**32)]
Deviations = NonNegative | list[NonNegative] | dict[str, NonNegative]
Adjustment = Literal["floor", "scale"]
Initial = Literal["mean", "diagonal", "full"]


class Section(Mapping[str, Any]):
    """Keys that cannot be changed. The constructor or function that takes them gives their types."""

    def __init__(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> None:
        self._values = copy.deepcopy({**(values or {}), **more})

    def __getitem__(self, key: str) -> Any:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._values})"

    @property
    def given(self) -> dict[str, Any]:
        """Those that are not None."""
        return {key: value for key, value in self.items() if value is not None}


class Part(Section):
    """A registered part and its options, such as ``Part(name="dense", substeps=2)``."""

    @property
    def name(self) -> str:
        return self["name"]

    @property
    def options(self) -> dict[str, Any]:
        return {key: value for key, value in self.items() if key != "name"}


@dataclass(frozen=True)
class DataSettings:
    """The keys ``data.*``."""

    path: Any = None
    reading: Section = field(default_factory=Section)
    """The keywords of ``read``."""
    holdout: Annotated[float, Field(ge=0, lt=1)] = 0.2
    log: bool | str | list[str] | None = False
    angles: bool | str | list[str] | dict[str, Positive] | None = None
    outliers: Annotated[float, Field(ge=2)] | None = None
    remove: Removal | None = None
    twin: Section = field(default_factory=Section)
    """The keywords of ``make_twin``."""

    @property
    def removes_background(self) -> bool:
        """Whether a season or a trend is to be taken from a field."""
        return self.remove not in (None, "mean", "site_mean")


@dataclass(frozen=True)
class StateSettings:
    """The keys ``state.*``."""

    hidden: Natural = 0
    operator: Any = None
    size: Count | None = None
    names: list[str] | None = None
    mean: Finite | list[Finite] | None = None
    std: Positive | list[Positive] | None = None
    initial: Initial | None = None


@dataclass(frozen=True)
class ErrorSettings:
    """Of Q or R."""

    structure: Structure | None = None
    std: Deviations | None = None
    learn: bool | None = None


@dataclass(frozen=True)
class ObsErrorSettings(ErrorSettings):
    """The keys ``obs_error.*``."""

    columns: dict[str, str] | None = None
    adjust: Adjustment | None = None
    spikes: bool | Annotated[float, Field(ge=0, lt=0.5)] | None = None

    @property
    def spike_share(self) -> float:
        return USUAL_SPIKES if self.spikes is True else float(self.spikes or 0)


@dataclass(frozen=True)
class TrainerSettings:
    """The keys ``trainer.*``."""

    accelerator: Literal["cpu", "gpu"] = "cpu"
    devices: Count = 1
    num_nodes: Count = 1
    precision: Literal[32, 64] | None = None
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None
    compiled: bool | None = None

    @property
    def suits_kernels(self) -> bool:
        return self.accelerator == "cpu" and self.devices * self.num_nodes == 1 and self.precision != 32


_SECTIONS = {
    "data": DataSettings,
    "state": StateSettings,
    "model_error": ErrorSettings,
    "obs_error": ObsErrorSettings,
    "trainer": TrainerSettings,
}


@dataclass(frozen=True)
class Settings:
    """All that a fit depends on, besides the observations. Vary it with ``dataclasses.replace``."""

    seed: int
    out: str | Literal[False] | None
    """The run folder. None makes a new one, and False does without."""
    resume: bool
    overwrite: bool
    data: DataSettings
    state: StateSettings
    model_error: ErrorSettings
    obs_error: ObsErrorSettings
    trainer: TrainerSettings
    model: Part | None
    dynamics: Part
    method: Part
    filter: Part
    smoother: Part

    @property
    def corrects(self) -> bool:
        """Whether the search is to find the terms that the user's equations lack."""
        return self.dynamics.get("correction") == "library"

    @property
    def is_twin(self) -> bool:
        """Of resolved or stored settings: only a twin has ``data.noise``, and it always has."""
        return self.data.twin.get("noise") is not None

    @classmethod
    def from_config(cls, config: Config) -> "Settings":
        """From the shape of ``config.yaml``. Values are checked here, and the options of a part as it is built."""
        if config.get("model") and "name" not in config["model"]:
            raise InputError(
                f"model.{next(iter(config['model']))} needs a model. Name one, such as model=l96."
            )
        data = config["data"]
        grouped = {
            name: Section({key: data.get(key) for key in keys})
            for name, keys in (("reading", READING_KEYS), ("twin", TWIN_KEYS))
        }
        sections = {}
        for name, kind in _SECTIONS.items():
            known = {entry.name for entry in fields(kind)}
            values = {key: value for key, value in config[name].items() if key in known}
            sections[name] = call(kind, name, values, **grouped)
        parts: dict[str, Any] = {group: Part(config[group]) if config.get(group) else None for group in PARTS}
        return cls(
            seed=checked("seed", config["seed"], Seed),
            **{key: config[key] for key in ("out", "resume", "overwrite")},
            **sections,
            **parts,
        )

    def to_config(self) -> Config:
        """In the shape of ``config.yaml``."""
        config: Config = {key: getattr(self, key) for key in ("seed", "out", "resume", "overwrite")}
        for name, kind in _SECTIONS.items():
            config[name] = {}
            for key in (entry.name for entry in fields(kind)):
                value = getattr(getattr(self, name), key)
                config[name] |= value if isinstance(value, Section) else {key: value}
        return copy.deepcopy(
            config | {group: (part := getattr(self, group)) and dict(part) for group in PARTS}
        )
