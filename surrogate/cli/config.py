"""From overrides, as typed, to a complete configuration."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

import surrogate.composition as composition
from surrogate.composition import Config, assign, has_file, split_choices
from surrogate.errors import InputError
from surrogate.jobs.request import with_stored
from surrogate.usercode import is_reference

PATH_KEYS = ("data.path", "out", "run", "code", "compare", "state.operator")


def configure(command: str, overrides: Iterable[str] = (), values: Mapping[str, Any] | None = None) -> Config:
    """Compose ``conf/<command>.yaml`` with ``key=value`` overrides, then with Python values by dotted key.

    The keys of a group's section are those of the part that it names, and are checked when that is built.
    With ``resume=true`` the settings are those stored in ``out``.
    """
    texts = dict(map(split_override, overrides))
    chosen, others = split_choices(texts | dict(values or {}), command)
    passed, literal = [f"{group}={name}" for group, name in chosen.items()], {}
    for group, name in chosen.items():
        if not has_file(group, name):
            ConfigStore.instance().store(name, {"name": name}, group)
    for key, value in others.items():
        if key in (values or {}) or key not in texts or is_bare_path(key, value):
            literal[key] = value
        elif (parsed := parse_override(key, value)) is None:
            literal[key] = _free_text(key, value)
        elif parsed.is_sweep_override():
            raise InputError(
                f"{key}={value} is several values. Write a list as {key}=[a,b], or sweep with -m."
            )
        else:
            passed.append(f"++{key}={value}")
    config = _compose(command, passed)
    for key, value in literal.items():
        assign(config, key, value)
    return with_stored(config, chosen, others) if command == "train" else config


def split_override(override: str) -> tuple[str, str]:
    key, equals, value = override.lstrip("+").partition("=")
    if not equals or not re.fullmatch(r"[\w.]+", key):
        if key.startswith("hydra"):
            raise InputError(f"{key} is for sweeps. Add -m, or drop it.")
        raise InputError(
            f"{override} is not of the form key=value. A file goes in data.path=, a run in run=. See --help."
        )
    return key, value


def parse_override(key: str, text: str) -> Override | None:
    """None for text outside Hydra's grammar, which has no room for accents, brackets or = in a name."""
    try:
        return OverridesParser.create().parse_override(f"{key}={text}")
    except HydraException:
        return None


def is_bare_path(key: str, text: str) -> bool:
    if text in ("", "null") or not (key in PATH_KEYS or is_reference(text)):
        return False
    return text[0] not in "['\"" or os.path.lexists(text)


@contextmanager
def own_hydra() -> Iterator[None]:
    """Set aside the Hydra of a sweep, or that of the user's own program."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        yield
    finally:
        GlobalHydra.instance().hydra = outer


def _compose(command: str, overrides: list[str]) -> Any:
    try:
        with own_hydra(), initialize_config_dir(str(composition.CONF), version_base="1.3"):
            return OmegaConf.to_container(compose(command, overrides), resolve=True)
    except (HydraException, OmegaConfBaseException) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"Cannot read the settings: {cause}. Check how that value is written.") from None


def _free_text(key: str, text: str) -> Any:
    """YAML finds the structure, and Hydra the types: YAML itself takes NO for false, and 1e-3 for a word."""
    if text[0] not in "[{":
        return text
    # Outside quotes, YAML needs a space after the colon of {name:value}.
    spaced = re.sub(r"""("[^"]*"|'[^']*')|:""", lambda found: found[1] or ": ", text)
    try:
        return _typed(yaml.compose(spaced if text[0] == "{" else text, yaml.BaseLoader))
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{key}={text} is not a whole list. Write one as {key}=[a,b].") from None


def _typed(node: Any) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_typed(item) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        return {str(name.value): _typed(item) for name, item in node.value}
    parsed = None if node.style else parse_override("key", node.value)
    value = node.value if parsed is None else parsed.value()
    return value if isinstance(value, int | float | None) else node.value
