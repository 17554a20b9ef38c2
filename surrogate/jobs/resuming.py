"""Going on with a stored run: its settings, what may change, and what must not."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from surrogate.composition import GROUPS, Config, assign, flatten
from surrogate.errors import InputError
from surrogate.runs.config import portable, stored_config
from surrogate.runs.folder import RunFolder
from surrogate.usercode import is_reference, split_reference

FREE_KEYS = (
    *("out", "resume", "overwrite", "method.iterations", "method.budget"),
    *(f"trainer.{key}" for key in ("accelerator", "devices", "num_nodes", "threads", "compiled")),
    "data.path",  # Files may move: the checkpoint knows the data by their content.
)


def resumed_config(config: Config, given: dict[str, Any]) -> Config:
    """The settings stored in ``out``, with those of the ``given`` ones that may change."""
    if not config["out"]:
        raise InputError("resume=true needs the run to go on with. Name its folder with out=DIR.")
    if config["overwrite"]:
        raise InputError("resume=true goes on with a run, and overwrite=true replaces it. Drop one of them.")
    folder = RunFolder(config["out"])
    if not (folder / "config.yaml").is_file():
        return config
    stored, known = flatten(stored_config(folder)), flatten(config)
    for key in stored:
        if key not in known and key.partition(".")[0] not in GROUPS:
            raise InputError(
                f"{folder / 'config.yaml'} has {key}, which this release does not know. Upgrade surrogate."
            )
    for key, value in stored.items():
        if is_reference(value) and not is_reference(given.get(key)):
            raise InputError(
                f"This run uses the code {value}, and a stored run never runs code by itself. If you "
                f"trust it, name it again: {key.removesuffix('.source')}={value}."
            )
    # What was left open is as the run settled it.
    given = {key: value for key, value in given.items() if value not in (None, "auto")}
    require_unchanged(folder, stored, flatten(portable(_nested(given))), keys=given)
    resumed = {key: value for key, value in config.items() if key not in GROUPS}
    changes = {key: value for key, value in given.items() if key in FREE_KEYS or is_reference(value)}
    for key, value in (stored | changes).items():
        assign(resumed, key, value)
    return resumed


def require_unchanged(
    folder: RunFolder, stored: dict[str, Any], asked: dict[str, Any], keys: Iterable[str]
) -> None:
    """Compare two flat sets of settings on these ``keys``."""
    for key in keys:
        old, new = (_comparable(settings.get(key)) for settings in (stored, asked))
        if old != new and key not in FREE_KEYS:
            raise InputError(
                f"The run in {folder.path} has {key}={stored.get(key)}, not {asked.get(key)}. A run "
                "goes on with the settings that it began with: drop the change, or use another out=."
            )


def _nested(flat: dict[str, Any]) -> Config:
    config: Config = {}
    for key, value in flat.items():
        assign(config, key, value)
    return config


def _comparable(value: Any) -> Any:
    """Code may move too."""
    return (Path(split_reference(value)[0]).name, split_reference(value)[1]) if is_reference(value) else value
