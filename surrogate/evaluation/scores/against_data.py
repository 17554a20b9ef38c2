"""The surrogate beside observations, where there is no truth."""

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from surrogate.assimilation.kriging.checking import Reference
from surrogate.data.observations import Observations
from surrogate.errors import DivergenceError
from surrogate.evaluation.assessment import Assessment
from surrogate.evaluation.forecast.ensembles import Members, Tracker
from surrogate.evaluation.forecast.simulation import simulate
from surrogate.evaluation.scores.baselines import Baselines
from surrogate.evaluation.scores.free_runs import (
    SHOWN_STEPS,
    FreeRuns,
    portraits,
    run_count,
    sampled_entries,
    spectra,
)
from surrogate.evaluation.scores.hindcast import Hindcast
from surrogate.evaluation.scores.lyapunov import LyapunovSettings, lyapunov_spectrum
from surrogate.evaluation.scores.tangents import Flow
from surrogate.model.fitted import FittedModel
from surrogate.statespace.record import Record

MIN_STEPS, MAX_STEPS = 1000, 4096
SETTLING_ROWS = 50
"""The observations that set the state before a free run."""


def score_forecasts(
    fitted: FittedModel,
    training: Record,
    record: Record,
    first: int,
    leads: int,
    members: int,
    generator: torch.Generator,
    times: np.ndarray | None = None,
) -> Assessment:
    """Forecasts from the rows of ``record`` from ``first`` on, against baselines fitted to ``training``.

    The record's (row,) ``times`` name the origins of the examples. The rest is as for ``Hindcast``.
    """
    reference = Reference.of(fitted.space, fitted.blueprint.frame, training)
    baselines = Baselines(
        training, fitted.observed_scaling, fitted.observed_layout.grid is not None, reference
    )
    try:
        hindcast = Hindcast(fitted, record, baselines, first, leads, members, generator)
    except DivergenceError as error:
        return Assessment(notes=[f"No forecast could be scored, since the filter cannot start. {error}"])
    if (scores := hindcast.scores()) is None:
        return Assessment(notes=["No forecast could be scored: too few observations are held out."])
    found = Assessment({"forecasts": scores}, innovations=np.concatenate(hindcast.innovations))
    label, examples, origins = fitted.observed_layout.label, hindcast.examples, list(hindcast.examples)
    axes = {"origin": origins if times is None else times[origins], "lead": hindcast.example_leads}
    found.examples = xr.Dataset(
        {key: label([one[key] for one in examples.values()], **axes) for key in examples[origins[0]]}
    )
    if fitted.observed_layout.grid is not None:
        found.site_errors = {name: label(hindcast.site_rmse(name)) for name in ("surrogate", "persistence")}
    if scores["origins"] < scores["possible_origins"]:
        found.notes.append(
            f"Of {scores['possible_origins']} possible origins, {scores['origins']} in evenly spaced "
            "stretches were scored. Fewer steps or members allow more."
        )
    if not np.isin(record.gaps, (0, 1)).all():
        found.notes.append(
            "The times are uneven. Leads count rows, which the spectra and the linear baselines take as even."
        )
    return found


def score_simulation(
    fitted: FittedModel, record: Record, first: int, generator: torch.Generator, times: np.ndarray
) -> Assessment:
    """The run without noise through the inputs of the longest stretch from row ``first`` on, against its readings.

    Its last rows are kept for a figure, with the record's (row,) ``times``.
    """
    start, stop = max(record.series(), key=lambda span: span[1] - max(span[0], first))
    origin = max(first - 1, start + min(SETTLING_ROWS, (stop - start) // 5))
    stop = stop if fitted.blueprint.compiled else min(stop, origin + 1 + MAX_STEPS)
    layout, scaling = fitted.observed_layout, fitted.observed_scaling
    observed = torch.from_numpy(np.array(record.values[origin + 1 : stop], np.float64))
    if not (seen := observed.isfinite()).any():
        return Assessment()
    try:
        simulated = simulate(fitted, record, start, origin, stop, generator)
    except DivergenceError as error:
        return Assessment(notes=[f"No simulation could be made, since the filter cannot start. {error}"])

    def rmse(values: Tensor) -> dict[str, float]:
        squares = torch.where(seen, scaling.nearest(values, observed) - observed, 0) ** 2
        total, count = (part.view(len(seen), -1, layout.sites).sum((0, 2)) for part in (squares, seen))
        return dict(zip(layout.fields, (total / count).sqrt().tolist(), strict=True))

    errors = {"rmse": rmse(simulated), "rmse_of_mean": rmse(scaling.restore(torch.zeros_like(observed)))}
    found = Assessment(
        {"simulation": {"steps": len(seen), "stable": bool(simulated.isfinite().all()), **errors}}
    )
    shown = slice(-min(len(seen), SHOWN_STEPS), None)
    for name, values in (("data", observed), ("surrogate", simulated)):
        found.simulation[name] = layout.label(values[shown], time=times[origin + 1 : stop][shown])
    return found


def run_freely(
    fitted: FittedModel, observations: Observations, record: Record, generator: torch.Generator
) -> Assessment:
    """Simulate the longest series, with its gaps, inputs and missing values, and then again and again."""
    space, layout, like = fitted.space, fitted.observed_layout, fitted.like
    begin, end = max(record.series(), key=lambda span: span[1] - span[0])
    origin = begin + min(SETTLING_ROWS, (end - begin - 1) // 5)
    end = min(end, origin + 1 + int(np.clip(8_000_000 // space.size, 50, MAX_STEPS)))
    if end - origin < 2:
        return Assessment()
    try:
        analysis = Tracker(fitted, record, generator).at(begin, origin)
    except DivergenceError as error:
        return Assessment(notes=[f"No free run could be made, since the filter cannot start. {error}"])
    starts = Members(fitted, analysis, run_count(space.size), generator).states[0]
    inputs = record.interval_inputs(torch.arange(origin + 1, end, device="cpu"))
    gaps = record.gaps[origin + 1 : end].tolist()

    def advance(x: Tensor, step: int) -> Tensor:
        k = (step - 1) % len(gaps)
        moved = space.sample_step(x, generator, None if inputs is None else inputs[k].to(like), gaps[k])
        return fitted.state_scaling.wrap(moved)

    def observe(x: Tensor) -> Tensor:
        return record.within_limits(
            space.observe(x) + space.obs_error.sample((len(x), layout.size), generator)
        )

    run = FreeRuns.simulate(advance, observe, starts, max(MIN_STEPS, len(gaps)), layout)
    data = record.within_limits(record.without_spikes(origin, end)).numpy()
    sampled = data[:, sampled_entries(layout)]
    segment = int(min(512, max(len(data) // 4, min(len(data), 32))))
    runs = {"surrogate": run.samples[: len(data)], "data": sampled[:, None]}
    interval, scale = fitted.interval * float(np.mean(gaps)), fitted.observed_scaling.scale
    psd = spectra(runs, layout, scale, interval, segment, np.isnan(sampled))
    found = Assessment({"stability": run.stability(sampled), "psd": psd})
    shown = min(len(data), len(run.first_run))
    for name, values in (("data", data), ("surrogate", run.first_run)):
        restored = fitted.observed_scaling.restore(torch.from_numpy(values[:shown]))
        found.runs[name] = layout.label(restored, time=observations.times[origin : origin + shown])
    simulated = run.samples[: len(data), 0]
    found.portraits = portraits({"data": sampled, "surrogate": simulated}, layout, fitted.observed_scaling)
    if inputs is None:
        flow = Flow.of_dynamics(fitted.dynamics)
        settings = LyapunovSettings.affordable(fitted.state_layout.size, flow.substeps, effort=0.03)
        spectrum = lyapunov_spectrum(flow, fitted.variables(starts), settings, fitted.interval, generator)
        found.results["lyapunov"] = {"surrogate": spectrum}
    return found
