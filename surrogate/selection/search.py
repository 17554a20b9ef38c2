"""The search as a fit: its one loop, its checkpoint, and its budget."""

import copy
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import Any

import psutil

from surrogate.errors import DivergenceError
from surrogate.learning.fitting import Fitter, choose_path, learner_for
from surrogate.learning.learner import Progress
from surrogate.model.defaults import MAX_COMPILED_SIZE, chooses_model
from surrogate.model.problem import Problem
from surrogate.model.settings import Settings
from surrogate.runs.config import config_to_store
from surrogate.runs.run import Fit
from surrogate.selection.conclusion import conclude
from surrogate.selection.engine import for_comparison
from surrogate.selection.exploration import explore
from surrogate.selection.judge import by_evidence
from surrogate.selection.spec import Candidate, Round, Rounds
from surrogate.selection.task import Omission, Task

USUAL_ITERATIONS = 60
"""``method.iterations`` limits the rounds only if it is below this default, which is meant for steps."""
CUT_SHORT = (
    "The search stopped at method.iterations or method.budget. Seasons and memory come last, so they may not have "
    "been tried. Raise that limit to complete it."
)


class Search(Fitter):
    """Each iteration fits one round of candidates. Where the user has named the model, its own iterations come first.

    The checkpoint holds the finished fits by the ``Spec`` that each started from. A resumed search proposes as it did
    before, and finds those there.
    """

    _fits: dict[str, Candidate]
    _cut_short: list[Candidate]
    """Those that the budget has interrupted."""
    _stored_omissions: list[Omission]
    _rounds: Rounds | None
    _proposals: Counter[str]
    _next: Round | None
    _keys: list[str]
    """Of the next round's starts."""

    def __init__(self, problem: Problem) -> None:
        self.is_search = chooses_model(problem.settings, problem.model.dynamics)
        small = problem.model.space.size <= MAX_COMPILED_SIZE
        if self.is_search and small and problem.settings.trainer.compiled:
            # It says now, and not after the search, if the settings rule the kernels out.
            choose_path(problem)
        super().__init__(problem, learner_for(problem) if self.is_search else None)
        self._asked, self._progress, self._stopping = problem, Progress(), False
        self._forget()

    @cached_property
    def task(self) -> Task:
        named = None if self.is_search else self
        problem = for_comparison(self._asked, self.is_search)
        return Task(self._asked, problem, named, self._parallel, lambda: self._stopping or self.out_of_time)

    @property
    def settings(self) -> Settings:
        """With all that the search chooses left as open as it was given."""
        settings, given = self._asked.settings, self._asked.requested
        if not self.is_search:
            return settings
        errors: dict[str, Any] = {
            key: replace(getattr(settings, key), structure=getattr(given, key).structure)
            for key in ("model_error", "obs_error")
        }
        return replace(settings, filter=given.filter, **errors)

    @property
    def progress(self) -> Progress:
        return self._progress if self.is_search else self.learner.progress

    @property
    def iterations(self) -> int | None:
        limit = self.learner.iterations
        return limit if not self.is_search or (limit < USUAL_ITERATIONS and not self.task.on_grid) else None

    @property
    def finished(self) -> bool:
        exhausted = self._progress.converged or (self._rounds is not None and self._next is None)
        if not self.is_search:
            return self.out_of_time or (self.learner.finished and (exhausted or not self._may_add))
        if exhausted or not any(math.isfinite(c.score) and not c.additions for c in self._candidates):
            return exhausted  # However short the budget, there is to be a model.
        return self.out_of_time or self._progress.iteration >= (self.iterations or math.inf)

    @property
    def status(self) -> str:
        if not (tried := self._candidates):
            return ""
        latest = by_evidence(
            c for c in tried if (c.family, c.objective) == (tried[-1].family, tried[-1].objective)
        )
        return f"{len(tried)} tried; now: {self.task.families[latest.family].describe(latest)}"

    def advance(self) -> None:
        if not (self.is_search or self.learner.finished):
            self._forget()
            super().advance()
            return
        if self._rounds is None:
            self._rounds, self._proposals, self._cut_short = explore(self.task), Counter(), []
            self.task.tried.clear()
            self._propose(None)
        while self._next is not None:
            fitted = self._fit(self._next)
            if self.out_of_time:
                self._cut_short += fitted  # A longer budget is to fit them to the end.
            else:
                self._fits |= zip(self._keys, fitted, strict=True)
            self.task.tried += fitted
            if not self.finished:
                self._propose(fitted)
            if any(math.isfinite(candidate.score) for candidate in self._candidates):
                break
        self._record()

    def checkpoint(self) -> dict[str, Any]:
        own = {
            "fits": {key: candidate.plain for key, candidate in self._fits.items()},
            "cut_short": [candidate.plain for candidate in self._cut_short],
            "omitted": [tuple(omission) for omission in self._omitted],
            "progress": copy.deepcopy(vars(self._progress)),
        }
        return ({} if self.is_search else super().checkpoint()) | {"search": own}

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self._forget()
        if not self.is_search:
            super().restore(checkpoint)
        own = checkpoint["search"]
        self._fits = {key: Candidate.from_plain(plain) for key, plain in own["fits"].items()}
        self._cut_short = [Candidate.from_plain(plain) for plain in own["cut_short"]]
        self._progress = Progress(**own["progress"])
        self._stored_omissions = [Omission(*omission) for omission in own["omitted"]]

    def conclude(self) -> Fit:
        if self.is_search or self._candidates:
            task, state = self.task, self.checkpoint()
            task.tried, task.omitted = self._candidates, self._omitted
            fit = conclude(task, self.progress, super().conclude)
            fit = replace(
                fit, settings=self._asked.settings, config=config_to_store(self.settings), state=state
            )
        else:
            fit = super().conclude()
        if not self._progress.converged:
            fit.results["notes"].append(CUT_SHORT)
        return fit

    @property
    def _may_add(self) -> bool:
        """To a named model. If the user has cut its fit short, only what they have asked for."""
        given, options = self._asked.settings, self._asked.requested.dynamics
        asked = (
            options.get("seasons") or options.get("memory") or given.corrects or given.data.removes_background
        )
        return bool(
            asked or self.progress.ending != "out of budget" or self.learner.iterations >= USUAL_ITERATIONS
        )

    @property
    def _candidates(self) -> list[Candidate]:
        return [*self._fits.values(), *self._cut_short]

    @property
    def _omitted(self) -> list[Omission]:
        return list(dict.fromkeys([*self._stored_omissions, *(self.task.omitted if self._rounds else ())]))

    def _forget(self) -> None:
        self._fits, self._cut_short, self._stored_omissions = {}, [], []
        self._rounds = self._next = None
        self._progress.converged = False

    def _propose(self, fitted: list[Candidate] | None) -> None:
        """Go on to the next round that holds anything new."""
        assert self._rounds is not None
        try:
            while True:
                self._next = self._rounds.send(fitted)  # type: ignore[arg-type]
                self._keys = [self._key(start) for start in self._next.starts]
                if any(key not in self._fits for key in self._keys):
                    return
                fitted = [self._fits[key] for key in self._keys]
                self.task.tried += fitted
        except StopIteration:
            self._next = None

    def _key(self, start: Candidate) -> str:
        """The same ``Spec`` may be proposed again, from other numbers."""
        self._proposals[digest := start.digest] += 1
        return f"{digest}/{self._proposals[digest]}"

    def _fit(self, round: Round) -> list[Candidate]:
        def fit(start: Candidate) -> Candidate:
            began, fresh = time.perf_counter(), replace(start, errors=None, blown_up=0.0, ending="", kept={})
            try:
                found = families[start.family].fit(fresh, round.rival)
            except DivergenceError as error:
                found = replace(fresh, score=-math.inf, ending="diverged", kept={"failure": str(error)})
            return replace(found, seconds=time.perf_counter() - began)

        families = self.task.families
        if all(families[start.family].fits_side_by_side(start) for start in round.starts):
            return self._parallel(fit, round.starts)
        return list(map(fit, round.starts))

    def _record(self) -> None:
        """The history has the best likelihood so far on the most rows, for each value."""
        progress, training = self._progress, self._asked.training
        scored = (c for c in self._candidates if math.isfinite(c.log_likelihood))
        best = max(scored, key=lambda c: (c.rows, c.log_likelihood), default=None)
        rows = best.rows if best else len(training)
        level = float(best.log_likelihood) / max(training.values_per_row() * rows, 1) if best else -math.inf
        progress.history.append({"log_likelihood": level, "loss": -level, "rows": rows})
        progress.iteration += 1
        progress.converged = self._next is None and not self._cut_short

    def _parallel(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """The kernels and LAPACK let go of the interpreter's lock, so threads use all cores."""
        process = psutil.Process()
        cores = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count()
        pool = ThreadPoolExecutor(self._asked.settings.trainer.threads or cores)
        try:
            return list(pool.map(function, items))
        except BaseException:
            self._stopping = True
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
