"""The run folder: who may write into it, and how a file gets there whole or not at all."""

import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from surrogate.data.io.reading import read
from surrogate.data.observations import Observations
from surrogate.errors import InputError, SurrogateError
from surrogate.model.settings import READING_KEYS
from surrogate.runs.storage import load_observations, refusing_damage

FIGURES = (
    *("skill", "forecast_error", "site_error", "calibration", "lyapunov", "psd", "hovmoller"),
    *("model_error", "learning", "reconstruction", "forecast_examples", "phase_portrait"),
)
DERIVED = (
    *("evaluation.json", "report.html", "forecast.nc", "forecast.csv", "model.pt2", "model.onnx"),
    *("profile.nc", "comparison.json"),
    *(f"{name}.png" for name in (*FIGURES, "forecast", "profile")),
)
"""What other commands make of a model."""
RESULTS = ("metrics.json", *DERIVED, "analysis.nc", "model.pt")
"""In an order of removal that leaves a consistent folder at every moment, as is ``STATE``."""
STATE = ("last.ckpt", "observations.nc", "config.yaml")
EVENTS = "events.out.tfevents.*"
_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


class RunFolder:
    """The files of one run, at ``path``. Nothing is read or made until it is asked for."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.expanduser(path))  # noqa: PTH111  (Path.expanduser fails on an unknown user)

    @classmethod
    def new(cls, label: str) -> "RunFolder":
        """An empty folder under ``runs/``, named after the data and the time."""
        stem, number = f"{label}-{datetime.now():%Y%m%d-%H%M%S}", 1
        cls("runs").create()
        while True:
            path = Path("runs", stem + f"-{number}" * (number > 1))
            try:
                path.mkdir()
                return cls(path)
            except FileExistsError:
                number += 1

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> "RunFolder":
        """The folder of a run that has a model; ``path`` may also be that of its ``model.pt``."""
        folder = cls(path)
        folder = cls(folder.path.parent) if folder.path.name == "model.pt" else folder
        if (folder / "model.pt").is_file():
            return folder
        problem = "holds no model.pt" if folder.path.exists() else "does not exist"
        if (folder / "last.ckpt").exists():
            raise InputError(f"{path} {problem}. Finish it with out={path} resume=true.")
        raise InputError(f"{path} {problem}. Name a folder that training wrote.")

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    @property
    def finished(self) -> bool:
        """``metrics.json`` is written last."""
        return (self / "metrics.json").exists() and "failure" not in self.read_json("metrics.json")

    def files(self, names: Iterable[str] = (*RESULTS, EVENTS, *STATE)) -> list[Path]:
        """Those of a run's files that are there. Anything else in the folder is the user's."""
        return [path for name in names for path in self.path.glob(name)]

    def replaced(self) -> list[Path]:
        """What a new run removes. Without a config.yaml beside them, TensorBoard's files are another program's."""
        return self.files() if (self / "config.yaml").exists() else self.files((*RESULTS, *STATE))

    def require_free(self, overwrite: bool, resume: bool = False) -> None:
        """Refuse to replace anything unasked."""
        present = [path.name for path in self.files((*RESULTS, *STATE))]
        if overwrite or not present or (resume and "config.yaml" in present):
            return
        remedy = "Choose another out=, or set overwrite=true"
        if "model.pt" in present and "metrics.json" in present:
            found = "a finished run"
        elif "last.ckpt" in present:
            found = "an unfinished run"
            remedy = "Go on with resume=true, replace it with overwrite=true, or change out="
        else:
            found = f"{', '.join(present)}, which a run would replace"
        raise InputError(f"{self.path} holds {found}. {remedy}.")

    def create(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"Cannot make the folder {self.path}: {cause}. Choose another out=.") from None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system frees the lock when its process ends, however that happens."""
        self.create()
        try:
            lock = FileLock(self / ".lock").acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another job is writing into {self.path}. Wait for it, or use another folder."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write into {self.path}: {error.strerror}. Use a folder that you can write to."
            ) from None
        with lock:
            for leftover in self.path.glob(".partial-*"):
                leftover.unlink()
            yield

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """A path to write to, which takes the file's name once it is complete."""
        target = self / name
        partial = target.with_name(f".partial-{target.name}")
        try:
            partial.unlink(missing_ok=True)  # It might be a link to some other file.
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            partial.replace(target)
        except (OSError, RuntimeError) as error:
            # These libraries report a failed write in their own ways.
            if isinstance(error, RuntimeError) and not re.search("NetCDF|inline_container", str(error)):
                raise
            raise SurrogateError(_failed_write(target, error)) from error
        finally:
            with suppress(OSError):
                partial.unlink()

    def write_text(self, name: str, text: str) -> None:
        with self.writing(name) as path:
            path.write_text(text, encoding="utf-8")

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        self.write_text(name, json.dumps(content, indent=2, allow_nan=False, ensure_ascii=False) + "\n")

    def read_json(self, name: str) -> dict[str, Any]:
        return self._read(name, json.loads)

    def metrics(self) -> dict[str, Any]:
        """Of a run that has ended, be it with a ``failure``."""
        if not (self / "metrics.json").exists():
            raise InputError(
                f"{self.path} holds no finished run. Finish it with out={self.path} resume=true."
            )
        return self.read_json("metrics.json")

    def write_config(self, config: dict[str, Any]) -> None:
        unshared = json.loads(json.dumps(config))
        text = yaml.dump(unshared, Dumper=_DUMPER, sort_keys=False, allow_unicode=True)
        self.write_text("config.yaml", text)

    def config(self) -> dict[str, Any]:
        return self._read("config.yaml", _plain_yaml)

    def observations(self, as_read: bool = False) -> Observations:
        """All that the run read, the held-out part included. A record too long to copy is read again.

        Rejected outliers are missing, unless it is asked for ``as_read``.
        """
        if (self / "observations.nc").exists():
            return load_observations(self / "observations.nc", as_read)
        data = self.config().get("data")
        if not (isinstance(data, dict) and data.get("path")):
            raise InputError(
                f"{self.path} holds no copy of its observations, as after a fit to a large xarray object. "
                "Train the model again, from the path of a file."
            )
        return read(data["path"], **{key: data.get(key) for key in READING_KEYS})

    def _read(self, name: str, parse: Callable[[str], Any]) -> dict[str, Any]:
        if not (self / name).is_file():
            raise InputError(f"{self.path} holds no {name}. Name the folder of a finished run.")
        with refusing_damage(self / name):
            content = parse((self / name).read_text(encoding="utf-8"))
            if not isinstance(content, dict):
                raise TypeError("no mapping")
            return content


def _plain_yaml(text: str) -> Any:
    # A few nested aliases can stand for more entries than any memory holds.
    if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)):
        raise ValueError("aliases")
    return yaml.safe_load(text)


def _failed_write(target: Path, error: Exception) -> str:
    cause = getattr(error, "strerror", None) or "the write failed"
    if not target.parent.is_dir():
        return f"Cannot write {target}: there is no folder {target.parent}."
    free = shutil.disk_usage(target.parent).free
    if free < 2**20:
        return f"Cannot write {target}: the disk is full. Make room on it."
    return f"Cannot write {target}: {cause}. Check the quota and the disk ({free / 1e6:,.0f} MB free)."
