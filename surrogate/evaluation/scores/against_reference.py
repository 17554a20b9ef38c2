"""The surrogate beside a reference system (Bocquet et al. 2020, section 6.3)."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from surrogate.data.twin.experiment import layout_of
from surrogate.dynamics.systems.base import System
from surrogate.evaluation.assessment import Assessment, Results
from surrogate.evaluation.scores.free_runs import FreeRuns, portraits, run_count, spectra
from surrogate.evaluation.scores.lyapunov import LyapunovSettings, lyapunov_spectrum
from surrogate.evaluation.scores.skill import ReferenceForecasts
from surrogate.evaluation.scores.tangents import Flow
from surrogate.model.fitted import FittedModel
from surrogate.statespace.linalg import normal

LONG_RUN = 2048


def obstacle(fitted: FittedModel, system: System) -> str | None:
    """Why the surrogate cannot start from the system's states, if it cannot."""
    own, theirs = ([name.lower() for name in names] for names in (fitted.state_layout.fields, system.fields))
    if not system.size:
        return "it does not tell its size (model.size)"
    if fitted.state_layout.size != system.resolved:
        return f"the surrogate has {fitted.state_layout.size} variables and the model {system.resolved}"
    if own != theirs and set(own) & set(theirs) and fitted.state_layout.sites == layout_of(system).sites:
        return f"the variables are not in the model's order ({', '.join(system.fields)})"
    return None


def compare(
    fitted: FittedModel, system: System, truth_noise: float, generator: torch.Generator, effort: float = 1.0
) -> Assessment:
    """Forecast skill, Lyapunov spectra and long runs. ``truth_noise`` is the reference's own model error."""
    count = int(np.clip(200_000 * effort // system.size, 8, 500))
    reference = ReferenceForecasts(system, fitted.interval, generator, count)
    if not reference.variance > 1e-12 * reference.at(0).square().mean():
        return Assessment(notes=["The model is no reference: left to itself, it blows up or comes to rest."])
    skill, exponents = _skill(fitted, reference), _lyapunov(fitted, reference, effort, generator)
    found = _free_runs(fitted, reference, truth_noise, generator)
    found.results = {"skill": skill, "lyapunov": exponents} | found.results
    found.runs = _trajectories(fitted, reference, len(skill["nrmse"]))
    if system.size > system.resolved:
        found.notes.append(
            "The reference's Lyapunov exponents are set by its unobserved variables, which the "
            "surrogate does not model: they are no measure of it."
        )
    return found


def _skill(fitted: FittedModel, reference: ReferenceForecasts) -> Results:
    limit = int(np.clip(4e7 // reference.at(0).numel(), 50, 1000))
    errors: list[float] = []
    for lead, error in enumerate(reference.errors(fitted.step, limit)):
        errors.append(error)
        if lead >= 10 and max(errors[: int(lead / 1.7)]) >= 0.5:
            break
    unit = reference.system.lyapunov_time
    return {
        "horizon": reference.crossing(errors),
        "unit": "Lyapunov times" if unit else "time units",
        "states": len(reference.at(0)),
        "lead": np.arange(len(errors)) * fitted.interval / (unit or 1),
        "nrmse": errors,
    }


def _lyapunov(
    fitted: FittedModel, reference: ReferenceForecasts, effort: float, generator: torch.Generator
) -> Results:
    system, starts = reference.system, reference.starts
    alike, slowness = system.size == system.resolved, system.interval / fitted.interval
    substeps = system.substeps(fitted.interval) if alike else 1
    settings = LyapunovSettings.affordable(fitted.state_layout.size, substeps, effort, slowness)
    theirs = settings if alike else replace(settings, exponents=2, runs=4, steps=60, burn_in=20)
    own = fitted.state_scaling.standardize(starts[:, : system.resolved]).to(fitted.like)
    flows = Flow.of_dynamics(fitted.dynamics), Flow.of_system(system, fitted.interval)
    # The same first perturbations for both, since short runs do not quite forget them.
    same = generator.clone_state()
    ours = lyapunov_spectrum(flows[0], own, settings, fitted.interval, generator)
    wanted = lyapunov_spectrum(flows[1], starts, theirs, fitted.interval, same)
    gap = np.abs(ours["exponents"] - wanted["exponents"]).max() if alike and ours and wanted else None
    return {"surrogate": ours, "reference": wanted, "comparable": alike, "largest_difference": gap}


def _free_runs(
    fitted: FittedModel, reference: ReferenceForecasts, noise: float, generator: torch.Generator
) -> Assessment:
    system, layout, scaling = reference.system, fitted.state_layout, fitted.state_scaling
    size, substeps = system.resolved, system.substeps(fitted.interval)
    starts = reference.starts[: run_count(system.size)]

    def advance(x: Tensor, _: int) -> Tensor:
        x = system.sample(x, fitted.interval, substeps, generator)
        if noise:
            x[:, :size] += noise * normal((len(x), size), x, generator)
        return x

    def observe(x: Tensor) -> Tensor:
        return scaling.standardize(x[:, :size])

    steps = LONG_RUN // (1 if substeps <= 5 else 2)
    theirs = FreeRuns.simulate(advance, observe, starts, steps, layout)
    space, first = fitted.space, fitted.space.complete(observe(starts).to(fitted.like))
    own = FreeRuns.simulate(
        lambda x, _: space.sample_step(x, generator), fitted.variables, first, LONG_RUN, layout
    )
    runs = {"surrogate": own.samples, "reference": theirs.samples}
    psd = spectra(runs, layout, scaling.scale, fitted.interval, 512)
    results = {"stability": own.stability(theirs.samples), "psd": psd}
    first_runs = {"reference": theirs.samples[:, 0], "surrogate": own.samples[: steps + 1, 0]}
    return Assessment(results, portraits=portraits(first_runs, layout, scaling))


@torch.no_grad()
def _trajectories(fitted: FittedModel, reference: ReferenceForecasts, leads: int) -> Results:
    own = [reference.at(0)[0]]
    for _ in range(leads - 1):
        own.append(fitted.step(own[-1]))
    runs = {"reference": [reference.at(lead)[0] for lead in range(leads)], "surrogate": own}
    times = np.arange(leads) * fitted.interval
    return {name: fitted.state_layout.label(torch.stack(run).cpu(), time=times) for name, run in runs.items()}
