"""From a section of the configuration to the object it describes.

A section names its part (``name: l96``) and never a module, so stored runs survive a reorganization and
cannot make this package import anything. Settings are checked against the constructor's annotations.
"""

import difflib
import importlib
import inspect
import pkgutil
from collections.abc import Callable, Iterable, Mapping
from functools import cache, lru_cache
from typing import Annotated, Any, TypeVar, get_type_hints

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from surrogate.errors import InputError

Count = Annotated[int, Field(ge=1)]
Natural = Annotated[int, Field(ge=0)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Fraction = Annotated[float, Field(gt=0, le=1)]

Factory = TypeVar("Factory", bound=Callable[..., Any])

_PACKAGES = {
    "model": "dynamics",
    "dynamics": "dynamics",
    "filter": "assimilation",
    "smoother": "assimilation",
    "method": "learning",
    "family": "selection",
    "transform": "selection",
}
_parts: dict[tuple[str, str], Callable[..., Any]] = {}


def register(group: str, name: str) -> Callable[[Factory], Factory]:
    """Make a class or function the meaning of ``group=name``."""

    def record(factory: Factory) -> Factory:
        _parts[group, name] = factory
        if group in ("family", "transform"):
            factory.name = name  # type: ignore[attr-defined]
        return factory

    return record


def registered(group: str) -> list[str]:
    """The names in a group whose modules have been imported."""
    return sorted(name for kind, name in _parts if kind == group)


def lookup(group: str, name: str) -> Any:
    """The class or function registered as ``group=name``."""
    if (group, name) not in _parts:
        _import_all(_PACKAGES[group])
    if (group, name) not in _parts:
        raise InputError(f"{group}={name} is unknown. {suggest(name, registered(group))}")
    return _parts[group, name]


def all_of(group: str) -> list[Any]:
    """Every class or function in a group."""
    _import_all(_PACKAGES[group])
    return [_parts[group, name] for name in registered(group)]


@cache
def _import_all(name: str) -> None:
    package = importlib.import_module(f"surrogate.{name}")
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        # Kernels register nothing, and would import Numba.
        if ".compiled." not in module.name and ".fused." not in module.name:
            importlib.import_module(module.name)


def build(group: str, section: Mapping[str, Any], **context: Any) -> Any:
    """Build the part that a section names."""
    settings = dict(section)
    return call(lookup(group, settings.pop("name")), group, settings, **context)


def call(factory: Callable[..., Any], prefix: str, settings: Mapping[str, Any], /, **context: Any) -> Any:
    """Call with checked ``settings``, and with those of the ``context`` objects that the factory asks for."""
    accepted, hints = _signature(factory)
    arguments = {key: value for key, value in context.items() if key in accepted}
    open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    for key, value in settings.items():
        if (key not in accepted and not open_ended) or key in context:
            known = [name for name in accepted if name not in context]
            raise InputError(f"{prefix}.{key} is not a setting. {suggest(key, known)}")
        arguments[key] = checked(f"{prefix}.{key}".lstrip("."), value, hints.get(key, Any))
    return factory(**arguments)


def checked(key: str, value: Any, annotation: Any) -> Any:
    """The value of a setting as the annotated type, or an error that names the key."""
    try:
        return _validator(annotation).validate_python((value,))[0]
    except ValidationError as error:
        wishes = dict.fromkeys(problem["msg"].removeprefix("Input should be ") for problem in error.errors())
        raise InputError(f"{key}={value} is not possible. It should be {', or '.join(wishes)}.") from None


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    choices = list(known)
    if close := difflib.get_close_matches(word, choices, n=1):
        return f"Did you mean {close[0]}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There are none to choose from."


def defaults_of(factory: Callable[..., Any]) -> dict[str, Any]:
    """The default of each of its settings. Stored runs spell them out, so as not to depend on later ones."""
    accepted = _signature(factory)[0].values()
    return {p.name: p.default for p in accepted if p.default is not p.empty and p.name != "code"}


def with_defaults(group: str, section: Mapping[str, Any]) -> dict[str, Any]:
    return {"name": section["name"], **defaults_of(lookup(group, section["name"])), **section}


@cache
def _signature(factory: Any) -> tuple[Mapping[str, inspect.Parameter], dict[str, Any]]:
    hints = get_type_hints(factory.__init__ if inspect.isclass(factory) else factory, include_extras=True)
    return inspect.signature(factory).parameters, hints


@lru_cache(maxsize=1024)
def _validator(annotation: Any) -> TypeAdapter[Any]:
    return TypeAdapter(tuple[annotation], config=ConfigDict(arbitrary_types_allowed=True))
