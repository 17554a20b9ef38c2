"""The search for a field's model as a fit: a PDE, then linear laws, then nonlinear ones if there is cause."""

import copy
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import nn

from surrogate.errors import DivergenceError, InputError
from surrogate.learning.fitting import Fitter
from surrogate.learning.learner import Progress
from surrogate.learning.verification import lost_state
from surrogate.model.fitted import LARGE_STATE
from surrogate.model.problem import Problem, formulate
from surrogate.model.settings import Part, Settings
from surrogate.runs.config import config_to_store
from surrogate.runs.run import Fit
from surrogate.selection.fields.calibration import has_evident_noise
from surrogate.selection.fields.finalists import (
    Finalist,
    amplitude_finalist,
    corrected_finalist,
    linear_finalist,
    network_finalist,
    pde_finalist,
)
from surrogate.selection.fields.nonlinear import amplitude_nonlinearity, nonlinearity
from surrogate.selection.fields.sample import Sample, centred
from surrogate.selection.fields.screening import MARGIN, Removed, Screen, Trial, removals
from surrogate.selection.fields.validation import folds_of, persistence_errors, skill
from surrogate.selection.outcome import Chosen
from surrogate.statespace.model import StateSpaceModel

NOISY = 0.04
"""Laws are also fitted to denoised states if the noise has this share of the variance of the changes between rows."""
PDE_BONUS, NOISY_BONUS = 2.0, 1.0
"""In ``skill``: a few terms, and noisy readings, are preferred to a linear law that is only so much better."""
SETTLED, GOOD, NOISE_MARGIN = 1e-5, 1e-2, 0.1
"""After a model that leaves these shares, linear laws get only a glance, and no network is tried."""
SLIGHTLY_NONLINEAR = 0.03
"""If polynomials of neighbours explain this share of what the best linear law leaves, a network is tried on top."""
NONLINEAR, TRACE = 0.1, 0.01
"""EM fits one if they explain these shares of what a stencil leaves, and of what the best model does."""
NONLINEAR_AMPLITUDES = 0.15
"""And the library on the amplitudes of the EOFs, if products of those explain this share."""
NETWORK_VALUES = {1: 600_000, 2: 150_000}
"""By the number of axes: the most values of a large state on which EM is run unasked."""
MEANING = "Gain in per cent of RMSE on the later training rows"


class FieldSearch(Fitter):
    """The first iterations are its stages, which take seconds and are replayed on resuming. The rest are EM's."""

    is_search = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._first, self._progress = problem, Progress()
        self._families = problem.model.dynamics.searches_fields
        self._wanted = problem.settings.data.remove
        if self._wanted not in (None, "mean"):
            self._families = ("modes",)
        stages = {
            "modes": [self._fit_linear],
            "pde": [self._fit_pde],
            "conv": [self._fit_nonlinear, self._consider_network],
        }
        self._stages: list[Callable[[], None]] = [stage for name in self._families for stage in stages[name]]
        self._linear: dict[Finalist, tuple[Screen, dict[str, Trial], bool]] = {}
        self._done, self._finalists, self._others, self._notes = (
            0,
            list[Finalist](),
            list[dict[str, Any]](),
            list[str](),
        )
        self._network: Fitter | None = None
        self._network_seconds, self._network_failed = 0.0, False

    @property
    def settings(self) -> Settings:
        """With the filter and the structures of the errors left as open as they were given."""
        settings, given = self._first.settings, self._first.requested
        errors: dict[str, Any] = {
            key: replace(getattr(given, key), learn=True) for key in ("model_error", "obs_error")
        }
        return replace(settings, filter=given.filter, **errors)

    @property
    def progress(self) -> Progress:
        return self._progress

    @property
    def iterations(self) -> int | None:
        return None

    @property
    def finished(self) -> bool:
        staged = self._progress.iteration >= len(self._stages)
        return self.out_of_time or (staged and (self._network is None or self._network.finished))

    @property
    def status(self) -> str:
        if self._network is not None:
            return "fitting a convolutional network"
        return f"best: {self._best().description}" if self._finalists else ""

    def advance(self) -> None:
        progress, figures = self._progress, dict[str, float]()
        if progress.iteration < len(self._stages):
            self._run_stages(progress.iteration + 1)
            figures = self._figures()
        elif self._network is not None:
            began = time.process_time()
            try:
                self._network.advance()
                figures = self._network.progress.history[-1]
            except DivergenceError:
                self._network, self._network_failed, figures = None, True, progress.history[-1]
            self._network_seconds += time.process_time() - began
        progress.history.append(figures)
        progress.iteration += 1
        progress.converged = progress.iteration >= len(self._stages) and (
            self._network is None or self._network.progress.converged or self._network.progress.stalled
        )

    def checkpoint(self) -> dict[str, Any]:
        network = None if self._network is None else self._network.checkpoint()
        return {"network": network, "progress": copy.deepcopy(vars(self._progress))}

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self._progress = Progress(**checkpoint["progress"])
        if checkpoint["network"] is not None:
            self._network = self._new_network()
            self._network.restore(checkpoint["network"])

    def conclude(self) -> Fit:
        # However short the budget, there is a linear law to fall back on.
        self._run_stages(min(max(self._progress.iteration, 2), len(self._stages)))
        if self._network is not None and self._network.progress.iteration:
            self._finalists.append(
                network_finalist(self._network.problem, self._shared, self._network_seconds)
            )
        best, state = self._best(), self.checkpoint()
        results = best.results | {"candidates": self._table(best), "score_meaning": MEANING}
        if self._network is not None and best.family == "conv":
            fit = self._network.conclude()
            fit.results["notes"] += best.notes
            fit.results.update(results, iterations=self._progress.iteration)
            return replace(fit, config=config_to_store(self.settings), state=state)
        model, notes = best.problem.model, self._notes + self._notes_on(best)
        count = sum(int(weights.count_nonzero()) for weights in _filtered_parameters(model.space))
        results |= {"notes": notes, "parameter_count": count}
        if self._own.grid.active is not None or not self._own.seen.all():
            results["rough_likelihood"] = True
        self.problem, self.learner = (
            best.problem,
            Chosen(best.problem, self._progress, best.covariance, 0 * best.covariance, results),
        )
        posterior = self.learner.reconstruct(best.problem.record)
        if lost := lost_state(model, posterior, best.problem.training):
            raise DivergenceError(
                f"{lost} Try dynamics=modes, or data.outliers=5 if the record has wild values."
            )
        model.weight_covariance = self.learner.weight_covariance()
        model.dynamics.requires_grad_(model.weight_covariance is not None)
        return self._result(posterior, state, {})

    @cached_property
    def _own(self) -> Sample:
        """About each site's mean."""
        return Sample(centred(self._first.data, by_site=True), self._first.settings.seed)

    @cached_property
    def _shared(self) -> Sample:
        """About one mean for all sites."""
        return Sample(centred(self._first.data, by_site=False), self._first.settings.seed)

    @cached_property
    def _persistence(self) -> np.ndarray:
        return persistence_errors(self._own, folds_of(self._own)[-1:])

    @property
    def _may_change_grid(self) -> bool:
        """Whether ``on_grid`` has to work: no family is named, and the sites' means do not stand apart."""
        offsets = self._first.data.climate.scaling.offset.view(-1, self._own.grid.sites)
        return len(self._families) > 1 and not offsets.diff().any()

    def _figures(self) -> dict[str, float]:
        """The log-likelihood of each value in the best one-step forecasts so far, as if their errors were white."""
        squares, count = (self._errors(self._best()) if self._finalists else self._persistence)[:, 0]
        loss = float(np.log(2 * np.pi * np.e * (squares + 1e-30) / max(count, 1)) / 2)
        return {"log_likelihood": -loss, "loss": loss, "rows": len(self._own)}

    def _run_stages(self, count: int) -> None:
        while self._done < count:
            self._stages[self._done]()
            self._done += 1

    def _fit_linear(self) -> None:
        sample, given = self._own, self._first.requested.dynamics.given
        scaling, choices = sample.data.climate.scaling, removals(sample, self._wanted)
        shared = ((self._shared.data.climate.scaling.offset - scaling.offset) / scaling.scale).numpy()
        fixed = {key: value for key, value in given.items() if key in ("modes", "radius")}
        changes = sample.by_field(np.diff(sample.values, axis=0)[sample.gaps[1:] > 0] ** 2)
        rough = (sample.noise > NOISY * changes).any()
        settled = any(
            finalist.stable and self._leaves_little(finalist, SETTLED) for finalist in self._finalists
        )
        for noisy in (False, True):
            if noisy and (settled or self.out_of_time or not rough):
                break
            states = sample.denoised(sample.noise) if noisy else sample.filled
            screen = Screen(sample, states, shared, fixed, lambda: settled or self.out_of_time)
            if family := given.get("amplitudes"):
                self._finalists.append(
                    amplitude_finalist(self._first.requested, screen, choices, family, noisy)
                )
                continue
            trials = screen.laws(choices, self._wanted)
            if self._may_change_grid and not trials["plain"].is_shared:
                trials["shared"] = screen.best_shared()
            self._finalists.append(finalist := linear_finalist(self._first.requested, screen, trials, noisy))
            self._linear[finalist] = screen, trials, noisy
            if not noisy and not settled and has_evident_noise(sample, finalist.errors):
                self._finalists.append(twin := linear_finalist(self._first.requested, screen, trials, True))
                self._linear[twin] = screen, trials, True
            best = trials.get("full", trials["plain"])
            choices = [trial.removed for name, trial in trials.items() if name != "shared"]
            self._others += [
                _row(str(t), self._skill(finalist) + t.score - best.score, t.seconds, "modes")
                | {"outcome": "no better than a simpler one" if t.score > best.score else "lower score"}
                for t in screen.trials
                if t is not best and not noisy
            ]

    def _fit_nonlinear(self) -> None:
        """Bounded parts on top of the best linear law, where a regression shows cause."""
        settings, linear = self._first.requested, max(self._linear, key=self._standing)
        screen, trials, noisy = self._linear[linear]
        best = self._best()
        if best.stable and self._leaves_little(best, GOOD if best.family == "pde" else SETTLED):
            return

        def contends(errors: np.ndarray) -> bool:
            return skill(errors.sum(0), self._persistence) > self._skill(linear)

        if not self.out_of_time and amplitude_nonlinearity(self._own) > NONLINEAR_AMPLITUDES:
            choices = [Removed("site_mean"), *(t.removed for t in trials.values() if t.removed.background)]
            with suppress(DivergenceError):
                shared = self._may_change_grid
                self._finalists.append(
                    amplitude_finalist(settings, screen, choices, "library", noisy, shared, contends)
                )
        # Means, memory and patterns may only stand in for the nonlinearity, so the barest law goes first.
        barest = {"plain": trials.get("shared", trials["plain"])}
        for laws in [barest] + [trials] * (trials != barest):
            if self._best() is best and linear.nonlinearity > SLIGHTLY_NONLINEAR and not self.out_of_time:
                self._finalists.append(corrected_finalist(settings, screen, laws, noisy, contends))

    def _fit_pde(self) -> None:
        alone = len(self._families) == 1
        found = pde_finalist(self._first.requested, self._shared, alone, lambda: self.out_of_time)
        if not isinstance(found, str):
            self._finalists.append(found)
        elif alone:
            raise InputError(
                f"dynamics=pde finds no equation, since {found}. Drop it, or use dynamics=modes."
            )
        else:
            self._others.append(_row("a PDE", None, 0.0, "pde") | {"outcome": f"not run, since {found}"})

    def _consider_network(self) -> None:
        if self._network is not None or self._progress.iteration > len(self._stages):
            return  # A checkpoint has settled it.
        sample, best = self._shared, self._best()
        share = SETTLED if best.family == "modes" and best not in self._linear else GOOD
        if self._leaves_little(best, share) or best.nonlinearity < TRACE or nonlinearity(sample) < NONLINEAR:
            return
        size = sample.values.shape[1]
        if size <= LARGE_STATE or size * sample.data.training_rows <= NETWORK_VALUES[len(sample.grid.shape)]:
            self._network = self._new_network()
        elif best.family == "modes":
            self._notes.append(
                "The field seems to obey a nonlinear local law. dynamics=conv may learn it better, in some minutes."
            )

    def _leaves_little(self, finalist: Finalist, share: float) -> bool:
        """Whether its squared errors are so small a share of persistence's. A PDE is not blamed for the noise."""
        errors, counts = self._errors(finalist).sum(1)
        noise = (
            np.mean(self._shared.noise * (finalist.units / self._own.units) ** 2)
            if finalist.family == "pde"
            else 0
        )
        return bool(errors - (1 + NOISE_MARGIN) * counts * noise <= share * self._persistence[0].sum())

    def _new_network(self) -> Fitter:
        given = replace(self._first.requested, dynamics=Part(name="conv"), dynamics_open=False)
        return Fitter(formulate(given, self._shared.data))

    def _errors(self, finalist: Finalist) -> np.ndarray:
        """In the units of ``_own``."""
        return (
            finalist.errors * np.square(finalist.units / self._own.units)[:, None, None] ** [[1], [0]]
        ).sum(0)

    def _skill(self, finalist: Finalist) -> float:
        return skill(self._errors(finalist), self._persistence)

    def _standing(self, finalist: Finalist) -> tuple[bool, float]:
        # Noise may hardly change a forecast, and should still be left out of the reconstruction.
        bonus = PDE_BONUS if finalist.family == "pde" else NOISY_BONUS * finalist.noisy
        return finalist.stable, self._skill(finalist) + bonus - MARGIN * self._finalists.index(finalist)

    def _best(self) -> Finalist:
        return max(self._finalists, key=self._standing)

    def _table(self, best: Finalist) -> list[dict[str, Any]]:
        def outcome(finalist: Finalist) -> str:
            if finalist is best:
                return "chosen"
            if not finalist.stable:
                return "its free run blew up"
            if best.noisy and finalist.description in best.description:
                return "keeps the noise"
            return (
                "no better than a simpler one"
                if self._skill(finalist) >= self._skill(best)
                else "lower score"
            )

        rows = [
            _row(f.description, self._skill(f), f.seconds, f.family) | {"outcome": outcome(f)}
            for f in self._finalists
        ]
        if self._network_failed:
            rows.append(
                _row("a convolutional network", None, self._network_seconds, "conv") | {"outcome": "diverged"}
            )
        rows = [
            row | {"score": None if row["score"] is None else row["score"] - self._skill(best)}
            for row in rows + self._others
        ]
        return sorted(
            rows, key=lambda row: (row["outcome"] != "chosen", row["score"] is None, -(row["score"] or 0))
        )

    def _notes_on(self, best: Finalist) -> list[str]:
        notes = [*best.notes]
        if not best.stable:
            notes.append(
                "The model is unstable: its free run blows up. Trust short forecasts only, or use dynamics=modes."
            )
        if best.family == "pde" and not all(self._own.grid.periodic):
            notes.append("Beyond a bounded edge, the PDE takes the field for its own mirror image.")
        if best in self._linear and not best.noisy and has_evident_noise(self._own, best.errors):
            notes.append(
                "The readings seem noisy, but taking them as exact forecasts better. So the observation error, and "
                "the spread where there is a reading, are too small."
            )
        if best.problem.model.dynamics.extension():
            notes.append(
                "Reconstructions, forecasts and scores use the chosen model. model.step, Q and exports get neither the "
                "time nor earlier rows, and are those of the best law without a season, a trend or a memory. "
                "model.full has those."
            )
        return notes


def _filtered_parameters(space: StateSpaceModel) -> list[nn.Parameter]:
    """Those on which the likelihood depends, and none of the laws that are kept for ``step`` or ``on_grid``."""
    spare = ("plain_", "dynamics.shared.")
    return [weights for name, weights in space.named_parameters() if not name.startswith(spare)]


def _row(candidate: str, score: float | None, seconds: float, family: str) -> dict[str, Any]:
    return {
        "candidate": candidate,
        "score": score,
        "seconds": round(seconds, 3),
        "outcome": "",
        "family": family,
    }
