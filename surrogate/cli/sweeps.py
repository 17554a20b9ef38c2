"""Hydra's multirun: one training job for each combination of values, each in its own folder."""

import itertools
import os
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hydra import initialize
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException
from rich.console import Console

from surrogate.cli.config import configure, is_bare_path, own_hydra, parse_override, split_override
from surrogate.cli.exits import explain
from surrogate.composition import Config
from surrogate.errors import InputError, SurrogateError
from surrogate.jobs.terminal import console as new_console
from surrogate.runs.folder import RunFolder

MAX_JOBS = 10_000
_LAUNCHER_KEYS = ("hydra/launcher", "hydra.launcher.")


def sweep(arguments: Sequence[str], console: Console) -> None:
    """All jobs are composed here, so that a wrong key stops the sweep before it starts."""
    for_hydra = [argument for argument in arguments if argument.lstrip("+").startswith(_LAUNCHER_KEYS)]
    settings = dict(split_override(argument) for argument in arguments if argument not in for_hydra)
    out = settings.pop("out", None)
    if out is None and settings.get("resume", "false").lower() != "false":
        raise InputError("resume=true needs the sweep to go on with. Name its folder with out=DIR.")
    values = {key: _values(key, text) for key, text in settings.items()}
    jobs = list(itertools.islice(itertools.product(*values.values()), MAX_JOBS + 1))
    if len(jobs) > MAX_JOBS:
        raise InputError(f"This sweep is past the limit of {MAX_JOBS:,} jobs. Give fewer values.")
    configs = [configure("train", job, {"out": out and str(Path(out, str(i)))}) for i, job in enumerate(jobs)]
    folder = RunFolder(out) if out else RunFolder.new("sweep")
    varied = [[item for item, key in zip(job, values, strict=True) if len(values[key]) > 1] for job in jobs]
    with folder.locked():
        _write_index(folder, varied, replace=configs[0]["overwrite"])
        console.print(f"Sweeping {len(jobs)} jobs into {folder.path}")
        for number, config in enumerate(configs):
            config["out"] = str(folder / str(number))
        outcomes = _launch(configs, folder.path, for_hydra)
    for config, overrides, outcome in zip(configs, varied, outcomes, strict=True):
        console.print(f"{config['out']}  {' '.join(overrides)}  {outcome or 'done'}")
    if failed := sum(map(bool, outcomes)):
        raise SurrogateError(f"{failed} of the {len(jobs)} jobs failed, for the reasons above.")


def _values(key: str, text: str) -> list[str]:
    """The overrides that one key takes in turn."""
    if is_bare_path(key, text):
        return [f"{key}={part}" for part in ([text] if os.path.lexists(text) else text.split(","))]
    parsed = parse_override(key, text)
    if parsed is None:
        return [f"{key}={part}" for part in ([text] if text[0] in "[{" else text.split(","))]
    if not parsed.is_sweep_override():
        return [f"{key}={text}"]
    if not (parsed.is_choice_sweep() or parsed.is_range_sweep()) or text.startswith("glob("):
        raise InputError(f"{key}={text} cannot be swept. List the values, as a,b,c or range(0,5).")
    return [f"{key}={value}" for value in itertools.islice(parsed.sweep_string_iterator(), MAX_JOBS + 1)]


def _write_index(folder: RunFolder, varied: list[list[str]], replace: bool) -> None:
    index = {str(number): overrides for number, overrides in enumerate(varied)}
    if (folder / "sweep.json").exists() and not replace and folder.read_json("sweep.json") != index:
        raise InputError(
            f"{folder.path} holds another sweep. To go on with that one, give its values again. Otherwise "
            "choose another out=, or set overwrite=true."
        )
    folder.write_json("sweep.json", index)


def _launch(configs: list[Config], folder: Path, for_hydra: list[str]) -> list[str | None]:
    """Hydra sweeps over the jobs' numbers, so that its grammar never meets the user's paths and names."""
    overrides = [
        f"+job=range(0,{len(configs)})",
        f"hydra.sweep.dir={QuotedString(str(folder), Quote.single).with_quotes()}",
        "hydra.output_subdir=null",
        "hydra/job_logging=none",
        "hydra/hydra_logging=none",
        *for_hydra,
    ]
    side_by_side = "hydra/launcher=joblib" in for_hydra
    try:
        with own_hydra(), initialize(version_base="1.3"):
            hydra = GlobalHydra.instance().hydra
            assert hydra is not None
            batches = hydra.multirun(None, partial(_run, configs, side_by_side), overrides, False)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(
            f"Cannot start the sweep: {str(error).splitlines()[0]} The launchers are basic and, with the "
            "extra `sweeps` installed, joblib, submitit_local and submitit_slurm."
        ) from None
    except RuntimeError as error:
        if not any(library in repr(type(error)) + str(error) for library in ("submitit", "joblib", "srun")):
            raise
        raise SurrogateError(
            f"The launcher failed: {' '.join(str(error).split())[:400]} To go on, repeat the command "
            f"with out={folder} resume=true."
        ) from None
    return [job.return_value for batch in batches for job in batch]


def _run(configs: list[Config], quiet: bool, task: Any) -> str | None:
    """One job. Returns why it failed, if it did, so that the others go on."""
    from surrogate.cli.training import train

    config = configs[task.job]
    try:
        with warnings.catch_warnings(action="ignore"):
            train(config, new_console(quiet))
    except Exception as error:
        if (message := explain(error)) is None:
            raise
        return f"failed: {message}"
    new_console(not quiet).print(f"Finished {config['out']}")
    return None
