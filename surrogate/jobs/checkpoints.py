"""Taking charge of a run folder, and keeping in it a state from which the run can go on."""

import math
from typing import Any

from surrogate.composition import flatten
from surrogate.errors import InputError
from surrogate.jobs.observer import Interval, Observer
from surrogate.jobs.resuming import require_unchanged
from surrogate.learning.fitting import Fitter
from surrogate.model.settings import Settings
from surrogate.runs.config import config_to_store, stored_config
from surrogate.runs.folder import RESULTS, RunFolder
from surrogate.runs.run import fingerprint, require_apart, write_checkpoint, write_observations
from surrogate.runs.storage import load_plain, refusing_damage


class Checkpoints(Observer):
    """Writes ``last.ckpt`` now and then. What the folder held stays until the first iteration succeeds."""

    def __init__(self, folder: RunFolder, fitter: Fitter) -> None:
        self.folder, self.data, self.interval = folder, fitter.problem.data, Interval()
        self.settings, self.config = fitter.settings, config_to_store(fitter.settings)
        self.fingerprint = fingerprint(self.data, fitter.problem.model)
        self.found, self.replaced = folder.files(), folder.replaced()
        self.resuming = self.settings.resume and (folder / "last.ckpt") in self.found
        self.begun = False
        self.unsaved: tuple[dict[str, Any], Settings] | None = None
        require_apart(folder, self.settings)
        if self.resuming:
            self._restore(fitter)

    def started(self, fitter: Fitter) -> None:
        if not self.replaced:
            self.advanced(fitter)

    def advanced(self, fitter: Fitter) -> None:
        # Taken every time, since an interruption finds the fitter in the middle of an iteration.
        self.unsaved = fitter.checkpoint(), fitter.settings
        if fitter.finished or not self.begun or self.interval.elapsed():
            self.flush()

    def flush(self) -> None:
        """Write the latest whole iteration, unless that is done."""
        if self.unsaved is None:
            return
        state, settings = self.unsaved
        self.begin()
        if changed := settings != self.settings:
            self.config = config_to_store(settings)
        write_checkpoint(self.folder, state, self.config, self.fingerprint)
        if changed:
            self.folder.write_config(self.config)
        self.settings, self.unsaved = settings, None
        self.interval.restart()

    def begin(self) -> None:
        """Clear away what is now out of date, and store the settings and the data."""
        if self.begun:
            return
        for path in self.folder.files(RESULTS) if self.resuming else self.replaced:
            if path.name != "config.yaml":
                path.unlink(missing_ok=True)
        self.folder.write_config(self.config)
        if not self.resuming:
            write_observations(self.folder, self.data)
        self.begun = True

    def withdraw(self) -> None:
        """Leave the folder as it was found, after a run that completed no iteration."""
        for path in self.folder.files():
            if path not in self.found:
                path.unlink()

    def nothing_left(self, fitter: Fitter) -> bool:
        """Whether a run that is to go on has all its results already."""
        if not self.folder.finished:
            return False
        if not self.resuming:
            stored = stored_config(self.folder)["method"]
            if any(self.config["method"].get(key) != value for key, value in stored.items()):
                raise InputError(
                    f"{self.folder.path} has no last.ckpt to go on from. Start anew in another out=."
                )
        return fitter.finished or not self.resuming

    def _restore(self, fitter: Fitter) -> None:
        path = self.folder / "last.ckpt"
        stored = load_plain(path)
        with refusing_damage(path):
            settings = flatten(stored["config"])
            require_unchanged(self.folder, settings, flatten(self.config), keys=settings)
            asked, before = self.config["method"]["iterations"], settings["method.iterations"]
            if (asked or math.inf) < (before or math.inf):
                raise InputError(
                    f"The run in {self.folder.path} has method.iterations={before}. "
                    "That can be raised as it goes on, but not lowered."
                )
            if stored["fingerprint"] != self.fingerprint:
                raise InputError(
                    f"The data are not those that the run in {self.folder.path} began with. Name those in "
                    "data.path, or start anew in another out=."
                )
            fitter.restore(stored)
