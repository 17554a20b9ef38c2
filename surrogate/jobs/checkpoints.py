"""Taking charge of a run folder, and keeping in it a state from which the run can go on."""

import copy
import hashlib
import json
import math
from pathlib import Path
from typing import Any

import lightning
import numpy as np

from surrogate.cli.config import flatten
from surrogate.cli.problem import Problem
from surrogate.data.io.files import find_files
from surrogate.data.lazy import blocks
from surrogate.errors import InputError
from surrogate.jobs.resuming import portable, require_unchanged
from surrogate.learning.learner import Learner
from surrogate.runs.folder import RESULTS, STATE, RunFolder
from surrogate.runs.storage import load_plain, refusing_damage, save_observations, save_plain


def require_free(folder: RunFolder, overwrite: bool, resume: bool) -> None:
    """Refuse to replace anything unasked."""
    present = [path.name for path in folder.files((*RESULTS, *STATE))]
    if overwrite or not present or (resume and "config.yaml" in present):
        return
    if "model.pt" in present and "metrics.json" in present:
        found = "a finished run. Choose another out=, or set overwrite=true"
    elif "last.ckpt" in present:
        found = "an unfinished run. Go on with resume=true, replace it with overwrite=true, or change out="
    else:
        found = f"{', '.join(present)}, which a run would replace. Choose another out=, or set overwrite=true"
    raise InputError(f"{folder.path} holds {found}.")


def fingerprint(problem: Problem) -> str:
    """A digest of all that learning takes from data files."""
    data, operator = problem.observations, problem.model._blueprint.operator
    digest = hashlib.sha256(json.dumps([data.layout.fields, float(data.step)]).encode())
    for array in (data.values, data.gaps[:, None], data.inputs, operator):
        if array is None or isinstance(array, str):
            continue
        for rows in blocks(*array.shape):
            values = np.asarray(array[rows]).astype(np.float64)
            digest.update(np.where(np.isnan(values), np.inf, values).tobytes())  # NaN has many bit patterns.
    return digest.hexdigest()


class Checkpoints(lightning.Callback):
    """Writes ``last.ckpt`` after each iteration. What the folder held stays until the first one succeeds."""

    def __init__(self, folder: RunFolder, problem: Problem, learner: Learner) -> None:
        self.folder, self.problem, self.learner = folder, problem, learner
        self.config: dict[str, Any] = portable(problem.config) | {"resume": False, "overwrite": False}
        self.fingerprint = fingerprint(problem)
        self.best: dict[str, Any] | None = None
        self.found = folder.files()
        # Without a config.yaml beside them, TensorBoard's files are some other program's.
        self.replaced = self.found if (folder / "config.yaml").exists() else folder.files((*RESULTS, *STATE))
        self.resuming = problem.config["resume"] and (folder / "last.ckpt") in self.found
        self.begun = False
        self._protect_data()
        if self.resuming:
            self._restore()

    def on_train_start(self, *_: Any) -> None:
        if not self.replaced:
            self.save()

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.save()

    def save(self) -> None:
        self.begin()
        history = self.learner.progress.history
        if history:
            # Likelihoods compare only on the same rows. A method that logs none keeps its latest model.
            rank = [history[-1].get("rows", 0), history[-1].get("log_likelihood", -math.inf)]
            if self.best is None or rank >= self.best["rank"]:
                self.best = {"rank": rank, "model": copy.deepcopy(self.learner.model.state_dict())}
        content = {"state_dict": self.learner.state_dict(), "best": self.best}
        with self.folder.writing("last.ckpt") as path:
            save_plain(content | {"config": self.config, "fingerprint": self.fingerprint}, path)

    def withdraw(self) -> None:
        """Leave the folder as it was found, after a run that completed no iteration."""
        for path in self.folder.files():
            if path not in self.found:
                path.unlink()

    def nothing_left(self) -> bool:
        """Whether a run that is to go on has all its results already."""
        if not self.folder.finished:
            return False
        if not self.resuming and self.config["method"] != self.folder.config()["method"]:
            raise InputError(
                f"{self.folder.path} has no last.ckpt to go on from. Start anew in another out=."
            )
        return self.learner.finished or not self.resuming

    def fall_back(self) -> bool:
        """After a divergence, put the best model so far in place, if there is one that is worth saving."""
        if self.best is None or (not self.begun and self.folder.finished):
            return False
        self.begin()
        if not self.learner.finished:
            self.learner.model.load_state_dict(self.best["model"])
        return True

    def begin(self) -> None:
        """Clear away what is now out of date, and store the settings and the data."""
        if self.begun:
            return
        for path in self.folder.files(RESULTS) if self.resuming else self.replaced:
            if path.name != "config.yaml":
                path.unlink(missing_ok=True)
        self.folder.write_config(self.config)
        if isinstance(self.problem.observations.values, np.ndarray) and not self.resuming:
            with self.folder.writing("observations.nc") as path:
                save_observations(self.problem.observations, path, self.problem.as_read)
        self.begun = True

    def _restore(self) -> None:
        path = self.folder / "last.ckpt"
        stored = load_plain(path)
        with refusing_damage(path):
            settings = flatten(stored["config"])
            require_unchanged(self.folder, settings, flatten(self.config), keys=settings)
            if self.config["method"]["iterations"] < settings["method.iterations"]:
                raise InputError(
                    f"The run in {self.folder.path} has method.iterations={settings['method.iterations']}. "
                    "That can be raised as it goes on, but not lowered."
                )
            if stored["fingerprint"] != self.fingerprint:
                raise InputError(
                    f"The data are not those that the run in {self.folder.path} began with. Name those in "
                    "data.path, or start anew in another out=."
                )
            self.learner.load_state_dict(stored["state_dict"])
            self.best = stored["best"]

    def _protect_data(self) -> None:
        named = self.problem.config["data"]["path"] or []
        found = {path.resolve() for path in self.found}
        for pattern in named if isinstance(named, list) else [named]:
            for path in find_files(pattern) if isinstance(pattern, str | Path) and found else []:
                if path.resolve() in found:
                    raise InputError(f"The run would replace {path}, which is its data. Choose another out=.")
