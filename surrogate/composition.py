"""The configuration as nested dictionaries, composed from the files in ``conf/``. It imports nothing heavy.

Hydra composes the same files for the command line, where it also parses values and resolves interpolations.
"""

import copy
import os
import sys
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml

from surrogate.errors import InputError
from surrogate.registry import registered, suggest
from surrogate.usercode import is_reference

Config = dict[str, Any]

_PACKAGE = Path(__file__).parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
PARTS = ("model", "dynamics", "method", "filter", "smoother")
GROUPS = (*PARTS, "experiment")


def compose(values: Mapping[str, Any]) -> Config:
    """The configuration of a fit, with these ``values`` by the command line's keys."""
    chosen, literal = split_choices(values)
    config = known_keys("train", groups=False)
    experiment, overridden = _experiment(chosen.get("experiment"))
    usual = {
        k: v for entry in _load("train")["defaults"] if isinstance(entry, dict) for k, v in entry.items()
    }
    for group in PARTS:
        if name := (usual | overridden | chosen)[group]:
            config[group] = _load(f"{group}/{name}") if has_file(group, name) else {"name": name}
    config = copy.deepcopy(_merged(config, experiment))
    for key, value in literal.items():
        assign(config, key, value)
    return config


def split_choices(values: Mapping[str, Any], command: str = "train") -> tuple[dict[str, str], dict[str, Any]]:
    """The choice in each group that ``values`` name, and their other keys. All are checked."""
    known, chosen, others = known_keys(command), {}, {}
    for key, value in values.items():
        check_key(key, known)
        if key == "model" and is_reference(value):
            chosen[key], others["model.source"] = "custom", value
        elif key not in GROUPS:
            others[key] = value
        elif value in choices(key):
            chosen[key] = value
        else:
            raise InputError(f"{key}={value} is unknown. {suggest(str(value), choices(key))}")
    return chosen, others


def choices(group: str) -> list[str]:
    """The files of a group, and the parts that were registered without one."""
    files = (name.removesuffix(".yaml") for name in os.listdir(CONF / group) if name.endswith(".yaml"))  # noqa: PTH208
    return sorted({*files, *registered(group)})


def has_file(group: str, name: str) -> bool:
    return (CONF / group / f"{name}.yaml").is_file()


def known_keys(command: str, groups: bool = True) -> Config:
    """``conf/<command>.yaml``, and None for each of its ``groups``. The sections are shared: do not change them."""
    known = dict(_load(command))
    return known | dict.fromkeys(GROUPS) if known.pop("defaults", None) and groups else known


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


def check_key(key: str, known: Config) -> None:
    head, *rest = key.split(".")
    if head == "hydra":
        raise InputError(f"{key} is for sweeps. Add -m, or drop it; the run folder is out=DIR.")
    if head not in known:
        raise InputError(f"{key} is not a setting. {suggest(key, dict.fromkeys([*known, *flatten(known)]))}")
    if isinstance(known[head], dict) and not (rest and rest[0] in known[head]):
        raise InputError(f"{key} is not a setting. {suggest(key, flatten({head: known[head]}))}")
    if rest and not isinstance(known[head], dict) and head not in PARTS:
        raise InputError(f"{key} is not a setting. Did you mean {head}?")


def _experiment(name: str | None) -> tuple[Config, dict[str, str]]:
    """Its values and its choice of parts, over those of the experiments that it builds on."""
    own = dict(_load(f"experiment/{name}")) if name else {}
    values: Config = {}
    chosen: dict[str, str] = {}
    for entry in own.pop("defaults", []):
        if isinstance(entry, dict):
            chosen |= {key.removeprefix("override /"): part for key, part in entry.items()}
        elif entry != "_self_":
            inherited, parts = _experiment(entry)
            values, chosen = _merged(values, inherited), parts | chosen
    return _merged(values, own), chosen


def _merged(under: Any, over: Any) -> Any:
    if not (isinstance(under, dict) and isinstance(over, dict)):
        return over
    return under | {key: _merged(under.get(key), value) for key, value in over.items()}


def _load(name: str) -> Config:
    path = CONF / f"{name}.yaml"
    return _parse(path, path.stat().st_mtime_ns)


@lru_cache(maxsize=256)
def _parse(path: Path, modified: int) -> Config:
    return yaml.safe_load(path.read_text(encoding="utf-8"))


def invocation(command: str) -> str:
    """How to start a command, in the way that this one was started."""
    from_checkout = Path(sys.argv[0]).stem in ("train", "evaluate", "forecast")
    return f"python {command}.py" if from_checkout else f"surrogate-{command}"
