"""Whole models, with their Q and R, scored through their own filters on the last training rows."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy
import torch

from surrogate.dynamics.fields.laws import LinearLaw
from surrogate.dynamics.fields.pde import PDE
from surrogate.model.fitted import FittedModel
from surrogate.model.problem import Problem, formulate
from surrogate.model.settings import ErrorSettings, Part, Settings
from surrogate.selection.fields.calibration import TINY, calibrated, error_setter, validated
from surrogate.selection.fields.nonlinear import (
    SLACK,
    AmplitudeFit,
    leading_amplitudes,
    residual_nonlinearity,
    with_network,
)
from surrogate.selection.fields.sample import Rows, Sample, as_vectors, evenly
from surrogate.selection.fields.screening import Removed, Screen, Trial, Upgrade
from surrogate.selection.fields.trajectory import fit_solutions
from surrogate.selection.fields.validation import (
    survives,
)
from surrogate.selection.fields.weak_form import WeakForm, discover, library
from surrogate.statespace.spectra import Array

REACH, BOUNDED_REACH = 10.0, 3.0
"""A free run has blown up at so many times the data's largest anomaly; with a bounded part, it has drifted off."""
MIN_EXPLAINED, MAX_TERMS, MAX_SUBSTEPS = 0.6, 12, 32
PRECISE = 0.005
"""Coefficients with no larger relative standard error than this are not worth a fit of the solutions."""


@dataclass(eq=False)
class Finalist:
    description: str
    family: str
    problem: Problem
    errors: Array
    """``squared_errors`` on the last fold, in the units of its own ``Sample``."""
    units: Array
    """(field,) the scale of those units."""
    seconds: float
    stable: bool = True
    covariance: Array = field(default_factory=lambda: np.zeros((0, 0)))
    results: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    noisy: bool = False
    """Whether it is a law of ``Modes`` that takes the readings as noisy."""
    nonlinearity: float = 1.0
    """The share of its squared residuals that polynomials of neighbours explain, where that was measured."""


Contends = Callable[[Array], bool]
"""Whether a finalist with these errors could still be chosen."""


def linear_finalist(
    settings: Settings,
    screen: Screen,
    trials: dict[str, Trial],
    noisy: bool,
    upgrade: Upgrade | None = None,
    contends: Contends = lambda _: True,
) -> Finalist:
    """Validated with laws that have not seen the last fold, and then, if it ``contends``, fitted to all rows.

    Args:
        trials: By the names of the laws of ``Modes``.
        upgrade: For all of them but the shared one.
    """
    began, sample, leading = time.process_time(), screen.sample, "full" if "full" in trials else "plain"
    best = trials[leading]

    def posed(stop: int, names: list[str]) -> tuple[Problem, dict[str, Array]]:
        found = {
            name: screen.law(trials[name], stop, None if name == "shared" else upgrade) for name in names
        }
        shapes: dict[str, Any] = {"plain": {}} | {name: law.shape for name, (law, _) in found.items()}
        keys = {
            "modes": best.shape.modes,
            "radius": best.shape.radius,
            "amplitudes": settings.dynamics.get("amplitudes"),
        }
        problem = _posed(settings, sample, Part(keys, name="modes", law=shapes))
        for name, (law, _) in found.items():
            problem.model.dynamics.get_submodule(name).load_state_dict(law.state_dict())
        problem.model.blueprint = replace(problem.model.blueprint, background=best.removed.background)
        record = problem.model.record(sample.data.observations)
        return replace(problem, record=record), {name: own for name, (_, own) in found.items()}

    raw = noisy and screen.states is sample.filled
    early, residuals = posed(screen.folds[-1].stop, [leading])
    errors, levels = calibrated(early, sample, residuals[leading], noisy, raw)
    description = str(best) + ", noisy readings" * noisy
    if not contends(errors):
        return Finalist(description, "modes", early, errors, sample.units, time.process_time() - began)
    problem, residuals = posed(len(sample), list(trials))
    model, space, notes = problem.model, problem.model.space, []
    model.blueprint = replace(model.blueprint, error_persistence=early.model.blueprint.error_persistence)
    for name, error in {"plain": space.variable_error, leading: space.filtered_error}.items():
        error_setter(problem, error, sample, residuals[name], noisy, raw)(*levels)
    if "shared" in trials:
        shared, plain = (sample.by_field(residuals[name] ** 2) + TINY for name in ("shared", "plain"))
        if noisy:  # Residuals then overstate Q, but all that the shared law misses besides is model error.
            own = sample.by_field(space.variable_error.variances().numpy())
            shared, plain = own + (shared - plain).clip(0), own
        problem.model.dynamics.get_buffer("shared_errors").copy_(torch.from_numpy(shared / plain))
        notes.append(f"model.on_grid takes the best law that all sites share: {trials['shared'].shape}.")
    law = model.dynamics.get_submodule(leading)
    assert isinstance(law, LinearLaw)
    anomalies = screen.anomalies(best.removed, law)
    left = residual_nonlinearity(sample, anomalies[sample.pairs(len(sample)) - 1], residuals[leading])
    results = {"removed": str(best.removed), "kept_linear": upgrade is None}
    finalist = Finalist(description, "modes", problem, errors, sample.units, time.process_time() - began)
    return replace(finalist, results=results, notes=notes, noisy=noisy, nonlinearity=left)


def corrected_finalist(
    settings: Settings, screen: Screen, trials: dict[str, Trial], noisy: bool, contends: Contends
) -> Finalist:
    """These linear laws, with a bounded network on top."""
    finalist = linear_finalist(settings, screen, trials, noisy, with_network, contends)
    finalist.description = f"a bounded network on top of {finalist.description}"
    finalist.stable = not contends(finalist.errors) or _holds(
        finalist.problem.model, screen.sample, BOUNDED_REACH
    )
    finalist.nonlinearity = 1.0  # It is a single Euler step, which EM may well improve on.
    return finalist


def amplitude_finalist(
    settings: Settings,
    screen: Screen,
    choices: list[Removed],
    family: str,
    noisy: bool,
    shared: bool = False,
    contends: Contends = lambda _: True,
) -> Finalist:
    """Leading patterns whose amplitudes follow a law of this ``family``, beside the stencil that suits them.

    Args:
        choices: What may be removed first.
        shared: Whether a law for ``on_grid`` is kept too.
    """
    wanted, upgrade = settings.data.remove, AmplitudeFit(family, settings)
    fixed = {
        "modes": leading_amplitudes(screen.sample).shape[1],
        "shrinkage": 0.0,
        "damping": 1.0,
    } | screen.fixed
    # About one mean for all sites, a pattern would be spent on their own means.
    choices = [removed for removed in choices if removed.key != "mean" or wanted == "mean"] or [
        Removed("site_mean")
    ]
    trials = replace(screen, fixed=fixed, trials=[]).laws(choices, wanted, memory=False)
    finalist = linear_finalist(
        settings,
        screen,
        trials | ({"shared": screen.best_shared()} if shared else {}),
        noisy,
        upgrade,
        contends,
    )
    finalist.description = f"{family} amplitudes of {finalist.description}"
    finalist.stable = not contends(finalist.errors) or _holds(finalist.problem.model, screen.sample)
    finalist.results["kept_linear"] = upgrade.results.get("kept_linear", family == "linear")
    finalist.results["amplitude_equations"] = upgrade.results.get("equations", {})
    return finalist


def pde_finalist(
    settings: Settings, sample: Sample, insist: bool, hurry: Callable[[], bool]
) -> Finalist | str:
    """Or why there is none. Unless one is to ``insist``, its equations have to be short and explain most change."""
    began, options = time.process_time(), {"degree": 3, "order": 4} | settings.dynamics.given
    if isinstance(axes := _spacings(sample), str):
        return axes
    scaling, grid = sample.data.climate.scaling, sample.grid
    terms = library(sample.fields, len(grid.shape), options["degree"], options["order"])
    origin = (scaling.offset / scaling.scale).numpy()[:: grid.sites]
    forms = [WeakForm(movie, grid, origin, terms, sample.seed) for movie in sample.movies]
    equations = [discover(forms, terms, i) for i in range(sample.fields)]
    law = [[i, [list(f) for f in term]] for i, equation in enumerate(equations) for term in equation.terms]
    if not law or not (
        insist or all(e.explained > MIN_EXPLAINED and len(e.terms) <= MAX_TERMS for e in equations)
    ):
        return "no short equation explains the changes"

    states = np.full_like(sample.values, np.nan)
    for movie in sample.movies:
        states[movie.rows] = as_vectors(movie.smooth, grid)
    known = np.isfinite(states[:, 0])
    pairs = 1 + np.flatnonzero(known[1:] & known[:-1] & (sample.gaps[1:] > 0))
    pairs = evenly(pairs, max(200_000 // states.shape[1], 10))

    coefficients = np.concatenate([equation.coefficients for equation in equations])
    covariance = scipy.linalg.block_diag(*(e.covariance for e in equations if e.terms))

    def posed(substeps: int, rows: Rows = pairs) -> tuple[Problem, Array]:
        part = {key: options[key] for key in ("degree", "order")} | {"law": {"terms": law, "axes": axes}}
        problem = _posed(settings, sample, Part(part, name="pde", substeps=substeps))
        dynamics = problem.model.dynamics
        dynamics.coefficients.copy_(torch.from_numpy(coefficients))  # type: ignore[operator]
        left = states[rows] - dynamics(torch.from_numpy(states[rows - 1])).numpy()
        return problem, np.nan_to_num(left, nan=1e3).clip(-1e3, 1e3)

    few = evenly(pairs, max(len(pairs) // 8, 10))
    left = posed(substeps := options.get("substeps", 1), few)[1]
    while "substeps" not in options and substeps < MAX_SUBSTEPS:
        finer = posed(2 * substeps, few)[1]
        if np.abs(left).max() < REACH and np.std(finer - left) < max(0.2 * np.std(finer), 1e-6):
            break
        left, substeps = finer, 2 * substeps
    if not insist and np.std(left) > np.std(states[few] - states[few - 1]):
        return "its steps miss by more than the field changes"
    problem, left = posed(substeps)
    pde, reach = problem.model.dynamics, REACH * np.nanmax(np.abs(sample.values))
    assert isinstance(pde, PDE)
    errors, _ = calibrated(problem, sample, left, noisy=True)
    stable = survives(problem.model, states[pairs[-1]], reach, sample.seed)
    imprecise = (covariance.diagonal() > (PRECISE * coefficients) ** 2).any()
    if imprecise and (stable or insist) and not hurry() and fit_solutions(pde, sample):
        coefficients = pde.coefficients.numpy()
        problem, left = posed(substeps)
        errors, _ = calibrated(problem, sample, left, noisy=True)
        stable = survives(problem.model, states[pairs[-1]], reach, sample.seed)
    description, seconds = f"a PDE of {len(law)} term{'s' * (len(law) > 1)}", time.process_time() - began
    return Finalist(
        description, "pde", problem, errors, sample.units, seconds, stable, covariance, {"removed": "nothing"}
    )


def network_finalist(problem: Problem, sample: Sample, seconds: float) -> Finalist:
    """Of a network that EM has fitted. If its free run blows up, it is held to the range of the data."""
    model, description, notes = problem.model, "a convolutional network", []
    if not (stable := _holds(model, sample)):
        bound = model.dynamics.bound = (1 + SLACK) * float(np.nanmax(np.abs(sample.values)))  # type: ignore[assignment]
        model.blueprint = replace(model.blueprint, dynamics=model.blueprint.dynamics | {"bound": bound})
        stable, description = _holds(model, sample, BOUNDED_REACH), f"{description}, held bounded"
        notes.append(
            "The network's free run blew up, so its state is clipped to a little over the range of the data."
        )
    errors = validated(problem, sample).errors
    results = {"removed": "one mean for all sites"}
    return Finalist(
        description, "conv", problem, errors, sample.units, seconds, stable, results=results, notes=notes
    )


def _holds(model: FittedModel, sample: Sample, reach: float = REACH) -> bool:
    start = sample.filled[np.flatnonzero(sample.usable)[-1]]
    return survives(model, start, reach * np.nanmax(np.abs(sample.values)), sample.seed)


def _posed(settings: Settings, sample: Sample, dynamics: Part) -> Problem:
    spectral = Part(name="spectral")
    own: dict[str, Any] = {"filter": spectral, "smoother": spectral, "model_error": ErrorSettings("spectral")}
    problem = formulate(replace(settings, dynamics=dynamics, dynamics_open=False, **own), sample.data)
    problem.model.space.requires_grad_(False)
    return problem


def _spacings(sample: Sample) -> dict[str, float] | str:
    """Of each axis by its name, or why the field can have no PDE."""
    if sample.data.climate.scaling.has_log:
        return "data.log is set"
    if not sample.movies or min(sample.grid.shape) < 8:
        return "it needs a grid of 8 cells or more each way with none masked, and a dozen rows at even steps"
    found = {}
    for name, values in sample.data.observations.layout.axes.items():
        steps = np.diff(values) if np.asarray(values).dtype.kind in "fiu" else np.ones(1)
        if np.ptp(steps) > 0.01 * abs(steps.mean()):
            return f"the cells are not evenly spaced along {name}"
        found[name] = float(steps.mean())
    return found
