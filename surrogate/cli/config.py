"""From overrides, as typed, to a complete configuration."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from surrogate.cli.usage import CONF, GROUPS, choices
from surrogate.errors import InputError
from surrogate.registry import checked, suggest
from surrogate.usercode import is_reference

Config = dict[str, Any]

PATH_KEYS = ("data.path", "out", "run", "code", "compare", "state.operator")


def configure(command: str, overrides: Iterable[str] = (), values: Mapping[str, Any] | None = None) -> Config:
    """Compose ``conf/<command>.yaml`` with ``key=value`` overrides, then with Python values by dotted key.

    The keys of a group's section are those of the part that it names, and are checked when that is built.
    With ``resume=true`` the settings are those stored in ``out``.
    """
    known = _known(command)
    passed, literal, typed = [], {}, set()
    texts = [(*split_override(override), True) for override in overrides]
    for key, value, is_text in [*texts, *((key, value, False) for key, value in (values or {}).items())]:
        _check_key(key, known)
        if key == "model" and is_reference(value):
            passed.append("model=custom")
            literal["model.source"] = value
        elif key in GROUPS:
            if value not in choices(key):
                raise InputError(f"{key}={value} is unknown. {suggest(str(value), choices(key))}")
            passed.append(f"{key}={value}")
        elif not is_text or is_bare_path(key, value):
            literal[key] = value
        elif (parsed := parse_override(key, value)) is None:
            literal[key] = _free_text(key, value)
        elif parsed.is_sweep_override():
            raise InputError(
                f"{key}={value} is several values. Write a list as {key}=[a,b], or sweep with -m."
            )
        else:
            passed.append(f"++{key}={value}")
        typed.add(f"{key}.name" if key in GROUPS else key)
    config = _compose(command, passed)
    for key, value in literal.items():
        assign(config, key, value)
    return _settle_folder(config, typed | set(literal), passed) if command == "train" else config


def flatten(config: Config) -> dict[str, Any]:
    """The settings by ``key`` or ``section.key``."""
    flat: dict[str, Any] = {}
    for head, value in config.items():
        flat |= (
            {f"{head}.{key}": part for key, part in value.items()}
            if isinstance(value, dict)
            else {head: value}
        )
    return flat


def assign(config: Config, key: str, value: Any) -> None:
    *sections, last = key.split(".")
    for section in sections:
        if not isinstance(config.get(section), dict):
            config[section] = {}
        config = config[section]
    config[last] = value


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


def _settle_folder(config: Config, typed: set[str], passed: list[str]) -> Config:
    for key, kind in (("out", str | None), ("resume", bool), ("overwrite", bool)):
        config[key] = checked(key, config[key], kind)
    if not config["resume"]:
        return config
    from surrogate.jobs.resuming import resumed_config

    asked = flatten(config)
    if "experiment.name" in typed:
        plain = flatten(_compose("train", [item for item in passed if not item.startswith("experiment=")]))
        typed |= {key for key, value in asked.items() if plain.get(key) != value}
    return resumed_config(config, {key: asked[key] for key in asked if _is_among(key, typed)})


def _is_among(key: str, typed: set[str]) -> bool:
    return key in typed or any(other.startswith(f"{key}.") for other in typed)


def default_of(key: str) -> Any:
    """Of a key in ``conf/train.yaml``."""
    return flatten(_known("train"))[key]


def _known(command: str) -> Config:
    known = yaml.safe_load((CONF / f"{command}.yaml").read_text(encoding="utf-8"))
    return known | dict.fromkeys(GROUPS) if known.pop("defaults", None) else known


def _compose(command: str, overrides: list[str]) -> Any:
    try:
        with own_hydra(), initialize_config_dir(str(CONF), version_base="1.3"):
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


def _check_key(key: str, known: Config) -> None:
    head, *rest = key.split(".")
    if head == "hydra":
        raise InputError(f"{key} is for sweeps. Add -m, or drop it; the run folder is out=DIR.")
    if head not in known:
        raise InputError(f"{key} is not a setting. {suggest(key, dict.fromkeys([*known, *flatten(known)]))}")
    if isinstance(known[head], dict) and not (rest and rest[0] in known[head]):
        raise InputError(f"{key} is not a setting. {suggest(key, flatten({head: known[head]}))}")
    if rest and not isinstance(known[head], dict) and head not in GROUPS[:-1]:
        raise InputError(f"{key} is not a setting. Did you mean {head}?")
