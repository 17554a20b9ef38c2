"""The search as a fit: rounds of candidates on all cores, checkpoints, and the budget."""

import copy
import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import psutil

from surrogate.assimilation.compiled.kalman import Rows
from surrogate.assimilation.compiled.likelihood import Likelihood
from surrogate.dynamics.integrators import Integrator
from surrogate.dynamics.library.family import FUNCTION_NAMES, MAX_DEGREE, own_factors
from surrogate.dynamics.library.terms import Law
from surrogate.errors import DivergenceError
from surrogate.learning.coordinates import Coordinates
from surrogate.learning.fitting import Fitter
from surrogate.learning.learner import Learner, Progress
from surrogate.model.problem import Problem
from surrogate.model.settings import ObsErrorSettings, Settings
from surrogate.runs.run import Fit
from surrogate.selection.additions.network import challenge
from surrogate.selection.additions.outcome import adopt_full, joined
from surrogate.selection.additions.stages import Additions
from surrogate.selection.candidates import LINEAR, Candidate, choose
from surrogate.selection.columns import Columns, examine
from surrogate.selection.dictionary import Dictionary
from surrogate.selection.estimator import Estimator
from surrogate.selection.forms import PLAIN
from surrogate.selection.outcome import Chosen, adopt, candidate_table
from surrogate.selection.simulation.contest import Contest, Entrant
from surrogate.selection.simulation.outcome import adopt_simulator, with_entrants
from surrogate.selection.strategy import FEW_VARIABLES, MAX_SUBSTEPS, Round, Scope, Stage, Strategy
from surrogate.statespace.covariances.base import Diagonal, Full

PART_VALUES, PART_ROWS, PART_PIECES = 10_000, 2000, 4
"""A record over twice as long is searched on so many values, or rows if that is more, in pieces from all along it."""
CLOSE = 0.01
"""For each value: within this of the winner on a part, the best linear candidate is fitted to the whole too."""
USUAL_ITERATIONS = 60
"""``method.iterations`` limits the rounds only if it is below this default, which is meant for steps."""
JUMPY = 0.3
"""From this mean squared change between rows on, a map is tried beside a flow."""
TOLERANCE_VALUES = 3000
"""Scores are compared to within about ``method.tolerance`` times this."""


class Search(Fitter):
    """Each iteration fits one round of candidates.

    What is tried next follows from the rounds before, so a checkpoint holds those, and resuming replays them.
    """

    is_search = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._first, self._progress = problem, Progress()
        self._rounds: list[list[Candidate]] = []
        self._cut_short: list[Candidate] = []
        self._stages: Stage | None = None
        self._next: Round | None = None
        self._replayed = 0
        """How many of the rounds the stages have been sent."""
        self._stopping = False
        self._columns = _columns_of(problem)
        self._whole = self._estimator()
        self._additions = Additions(
            problem, self._whole, self._start(), _scope(problem), self._parallel, _part
        )

    @property
    def settings(self) -> Settings:
        """With the structure of Q left as open as it was given."""
        settings, structure = self._first.settings, self._first.requested.model_error.structure
        return replace(settings, model_error=replace(settings.model_error, structure=structure))

    @property
    def progress(self) -> Progress:
        return self._progress

    @property
    def iterations(self) -> int | None:
        return self.learner.iterations if self.learner.iterations < USUAL_ITERATIONS else None

    @property
    def finished(self) -> bool:
        progress = self._progress
        return progress.converged or progress.iteration >= (self.iterations or math.inf) or self.out_of_time

    @property
    def candidates(self) -> list[Candidate]:
        return [candidate for fitted in (*self._rounds, self._cut_short) for candidate in fitted]

    @property
    def status(self) -> str:
        return f"{len(self.candidates)} tried; best: {choose(self.candidates).description}"

    @property
    def last_work(self) -> str:
        return "Fitting further candidates for long simulations." if self._contest() else ""

    def advance(self) -> None:
        if self._stages is None:
            self._stages, self._replayed = self._run(), 0
            self._next = next(self._stages)
            for fitted in self._rounds:
                self._proceed(fitted)
        if self._next is not None:
            estimator, starts, rival = self._next
            fitted = self._parallel(lambda start: estimator.fit(start, rival), starts)
            if self.out_of_time:
                self._cut_short = (
                    fitted  # Not among the rounds, so that a longer budget fits them to the end.
                )
            else:
                self._rounds.append(fitted)
                self._proceed(fitted)
        best, progress = choose(self.candidates), self._progress
        count = max(self._whole.base.observations * best.rows / len(self._whole.base.rows.values), 1)
        progress.history.append(
            {"log_likelihood": best.log_likelihood / count, "loss": -best.score / count, "rows": best.rows}
        )
        progress.iteration, progress.converged = progress.iteration + 1, self._next is None

    def checkpoint(self) -> dict[str, Any]:
        rounds = [*self._rounds, self._cut_short]
        return {
            "search": [[c.to_plain() for c in fitted] for fitted in rounds],
            "progress": copy.deepcopy(vars(self._progress)),
        }

    def restore(self, checkpoint: dict[str, Any]) -> None:
        *self._rounds, self._cut_short = (
            [Candidate.from_plain(c) for c in fitted] for fitted in checkpoint["search"]
        )
        self._progress, self._stages = Progress(**checkpoint["progress"]), None

    def conclude(self) -> Fit:
        plain = [candidate for candidate in self.candidates if candidate.form == PLAIN]
        if not math.isfinite(choose(plain).score):
            raise DivergenceError(
                "No candidate has a finite likelihood. If the record has wild values, try data.outliers=5."
            )
        self.problem, self.learner = adopt(self._first, self._whole, self._columns, plain, self._progress)
        fit, best = super().conclude(), choose(self.candidates)
        fit.results["notes"] += self._additions.unused_terms(self.candidates)
        table, full, notes = candidate_table(self.candidates, best), None, fit.results["notes"]
        entrants: list[tuple[float, Entrant]] = []
        if contest := self._contest():
            error, entrants = contest.run()
            if entrants and entrants[0][0] > 0:
                full = self._conclude_full(
                    *adopt_simulator(contest, entrants[0][1], error, self._progress), notes
                )
            table = with_entrants(table, [(gain, one) for gain, one in entrants if full or gain <= 0])

        def conclude(problem: Problem, results: dict[str, Any]) -> Fit | None:
            return self._conclude_full(
                problem, Chosen(problem, self._progress, np.zeros(0), None, results), notes
            )

        # Where simulation is the test, networks of delays are no match: they are fitted for one step.
        if self._may_go_on and full is None and not entrants:
            full, table = challenge(self._additions, best, table, conclude)
        if full is None and best.form != PLAIN:
            extension = self._additions.extension(best.form)
            full = self._conclude_full(*adopt_full(extension, self.candidates, self._progress), notes)
        return joined(fit, full, table)

    def _conclude_full(self, problem: Problem, learner: Learner, notes: list[str]) -> Fit | None:
        self.problem, self.learner = problem, learner
        with suppress(DivergenceError):
            if (full := super().conclude()).model.blueprint.additions:
                return full
        notes.append(
            f"The candidate '{learner.results()['description']}' scored better, but its filter lost the state."
        )
        return None

    @property
    def _may_add(self) -> bool:
        """Additions bring their own Q and ensemble, and need a law for every column."""
        usual = _is_open(self._first) and not self._first.requested.filter.get("members")
        return usual and len(self._columns.modelled) == self._columns.size

    @property
    def _may_go_on(self) -> bool:
        return self._progress.converged and self._may_add

    def _contest(self) -> Contest | None:
        contest = Contest(self._additions, self.candidates)
        return contest if self._may_go_on and contest.applies else None

    def _proceed(self, fitted: list[Candidate]) -> None:
        assert self._stages is not None
        self._replayed += 1
        try:
            self._next, self._cut_short = self._stages.send(fitted), []
        except StopIteration:
            self._next = None

    def _run(self) -> Stage:
        whole, problem = self._whole, self._first
        part = replace(whole, base=replace(whole.base, rows=_part(whole.base.rows, PART_VALUES)))
        part.dictionary = replace(
            whole.dictionary, values=part.base.observations / len(whole.dictionary.equations)
        )
        best = yield from Strategy(part, self._start(), _scope(problem), self._parallel).run()
        if part.base.rows is not whole.base.rows:
            tried = self._tried_so_far()
            winner, linear = choose(tried), choose([c for c in tried if c.law.is_linear])
            close = linear is not winner and linear.score > winner.score - CLOSE * part.base.observations
            yield Round(whole, [winner, linear][: 1 + close])
        if self._may_add:
            best = yield from self._additions.run(self._tried_so_far)
        return best

    def _tried_so_far(self) -> list[Candidate]:
        """Without those of later rounds, which a resumed search holds already."""
        return [candidate for fitted in self._rounds[: self._replayed] for candidate in fitted]

    def _start(self) -> Candidate:
        """With no terms, and the first guesses of the errors."""
        whole, options = self._whole, self._first.settings.dynamics
        structure, obs_error = next(iter(whole.errors)), self._first.model.space.obs_error
        law = Law(
            expressions=own_factors(options["terms"], whole.frame)[0], substeps=options["substeps"] or 1
        )
        q, r = (Coordinates(error).get().numpy() for error in (whole.errors[structure], obs_error))
        return Candidate(LINEAR, law, np.zeros(0), structure, q, r)

    def _parallel(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """The kernels and LAPACK let go of the interpreter's lock, so threads use all cores."""
        process = psutil.Process()
        cores = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count()
        pool = ThreadPoolExecutor(self._first.settings.trainer.threads or cores)
        try:
            return list(pool.map(function, items))
        except BaseException:
            self._stopping = True
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _estimator(self) -> Estimator:
        problem, modelled = self._first, self._columns.modelled
        model, space, filter = problem.model, problem.model.space, self.learner.estep.filter
        base = Likelihood.of(space, problem.training, filter.members, filter.inflation)
        base.rows.values[:, np.setdiff1d(range(space.size), modelled)] = np.nan
        frame, errors = model.blueprint.frame, {model.blueprint.model_error: space.model_error}
        if _is_open(problem):
            variances = space.model_error.variances().detach()
            errors = {"diagonal": Diagonal(variances)} | (
                {"full": Full(variances.diag())} if len(modelled) > 1 else {}
            )
        wild = problem.training.without_spikes(0, len(problem.training)).isnan().numpy()
        sound = base.rows._replace(values=np.where(wild, np.nan, base.rows.values))
        dictionary = Dictionary.of(sound, frame, modelled, problem.settings.dynamics["terms"])
        tolerance = problem.settings.method["tolerance"] * TOLERANCE_VALUES
        return Estimator(
            base,
            frame,
            dictionary,
            errors,
            problem.settings.seed,
            tolerance,
            lambda: self._stopping or self.out_of_time,
        )


def _is_open(problem: Problem) -> bool:
    """Whether all about Q is left to the search."""
    return problem.requested.model_error.structure is None and problem.requested.model_error.std is None


def _columns_of(problem: Problem) -> Columns:
    """Errors that the user has described are taken as described."""
    record, obs_error = problem.training, problem.settings.obs_error
    if not _is_open(problem) or obs_error.structure != "diagonal" or obs_error.std is not None or record.law:
        return Columns(problem.model.space.size)
    return examine(record.read(0, len(record)).numpy(), problem.data.climate.roughness.numpy())


def _scope(problem: Problem) -> Scope:
    options, roughness = problem.settings.dynamics, problem.data.climate.roughness
    few = len(roughness) <= FEW_VARIABLES
    integrators: tuple[Integrator, ...] = (options["integrator"] or "rk4",)
    if not options["integrator"] and np.isin(problem.training.gaps, (0, 1)).all() and roughness.max() > JUMPY:
        # Many variables that all jump make a flow slow to fit, and tell nothing of what lies between the rows.
        integrators = (*integrators * bool(few or roughness.min() < JUMPY), "euler")
    # By the resolved settings, since a resumed search is given those.
    usual = ObsErrorSettings(structure="diagonal", learn=True)
    plain_errors = problem.settings.obs_error == usual and not problem.training.law
    return Scope(
        degree=options["degree"] or MAX_DEGREE,
        functions=FUNCTION_NAMES if options["functions"] is None else tuple(options["functions"]),
        smooth=options["bumps"],
        integrators=integrators,
        substeps=options["substeps"] or MAX_SUBSTEPS,
        perfect=_is_open(problem),
        relative=few and plain_errors and not problem.model.observed_scaling.has_log,
    )


def _part(rows: Rows, values: int) -> Rows:
    """Each piece is a series of its own."""
    count, observed = len(rows.values), np.isfinite(rows.values).sum()
    length = max(PART_ROWS, round(values * count / observed))
    if count <= 2 * length:
        return rows
    firsts = np.linspace(0, count - length // PART_PIECES, PART_PIECES).astype(int)
    picked = firsts[:, None] + np.arange(length // PART_PIECES)
    forcing = rows.forcing[picked]
    forcing[:, 0, -1] = 0
    return Rows(rows.values[picked.ravel()], forcing.reshape(picked.size, -1), rows.details[picked.ravel()])
