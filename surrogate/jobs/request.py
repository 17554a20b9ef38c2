"""Whether a composed configuration starts a run or resumes one. Only resuming imports anything heavy."""

from collections.abc import Iterable, Mapping
from typing import Any

from surrogate.composition import Config, compose, flatten
from surrogate.registry import checked


def with_stored(config: Config, chosen: Mapping[str, str], keys: Iterable[str]) -> Config:
    """``config`` or, with ``resume=true``, that of the run in ``out``.

    Args:
        chosen: The user's choice in each group.
        keys: The other keys that the user gave. They and the choices must agree with the stored ones.
    """
    kinds = {"out": Any if config["out"] is False else str | None, "resume": bool, "overwrite": bool}
    config = config | {key: checked(key, config[key], kind) for key, kind in kinds.items()}
    if not config["resume"]:
        return config
    from surrogate.jobs.resuming import resumed_config

    typed = {*keys, *(f"{group}.name" for group in chosen)}
    if "experiment" in chosen:
        usual = flatten(compose({group: name for group, name in chosen.items() if group != "experiment"}))
        typed |= {key for key, value in flatten(compose(chosen)).items() if usual.get(key) != value}
    typed = {".".join(key.split(".")[:2]) for key in typed}
    return resumed_config(config, {key: value for key, value in flatten(config).items() if key in typed})
