"""A run's ``config.yaml``: how it is written, and what it means to a later release."""

import glob
import json
import os
from pathlib import Path
from typing import Any

from surrogate.composition import PARTS, Config
from surrogate.model.settings import Settings
from surrogate.runs.folder import RunFolder
from surrogate.runs.storage import refusing_damage
from surrogate.usercode import is_reference

AS_RELEASED: dict[str, dict[str, Any]] = {"data": {"angles": False}, "trainer": {"compiled": False}}
"""For keys whose default is not what runs did before the key existed: the value that does so.

By section, as ``{"data": {"key": value}}``, or by part, as ``{"method=em": {"key": value}}``.
"""


def stored_config(folder: RunFolder) -> Config:
    """The folder's, with the keys that it is too old to have."""
    stored = folder.config()
    with refusing_damage(folder / "config.yaml"):
        json.dumps(stored)
        for group in PARTS:
            if not (
                (group == "model" and stored.get(group) is None) or isinstance(stored[group]["name"], str)
            ):
                raise TypeError(group)
        for place, missing in AS_RELEASED.items():
            head, _, name = place.partition("=")
            section = stored.get(head) or {}
            if not name or section.get("name") == name:
                stored[head] = section | {key: value for key, value in missing.items() if key not in section}
    return stored


def config_to_store(settings: Settings) -> Config:
    return portable(settings.to_config()) | {"resume": False, "overwrite": False}


def portable(config: Config) -> Config:
    """A copy whose data files are found from any working folder."""
    config = json.loads(json.dumps(config))
    for section, key in (("data", "path"), ("state", "operator")):
        value = config.get(section, {}).get(key)
        if isinstance(value, str) and not is_reference(value):
            config[section][key] = _absolute(value)
        elif isinstance(value, list) and all(isinstance(item, str) for item in value):
            config[section][key] = [_absolute(item) for item in value]
    return config


def _absolute(pattern: str) -> str:
    path = RunFolder(pattern).path
    return str(Path.cwd() / path if os.path.lexists(path) else glob.escape(str(Path.cwd())) / path)
