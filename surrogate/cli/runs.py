"""The run that the keys ``run`` and ``code`` name."""

from surrogate.composition import Config
from surrogate.errors import InputError
from surrogate.registry import checked
from surrogate.runs.folder import RunFolder
from surrogate.runs.run import StoredRun


def named_folder(config: Config) -> RunFolder:
    if config["run"] is None:
        raise InputError("Name the folder that training wrote, as run=DIR.")
    return RunFolder.existing(str(config["run"]))


def open_run(config: Config) -> StoredRun:
    folder, code = named_folder(config), checked("code", config["code"], str | list[str] | None) or []
    return StoredRun(folder, [code] if isinstance(code, str) else code)
