"""What a job says: the choices that it has made, and what came of them."""

import shlex
from typing import Any

from surrogate.composition import invocation
from surrogate.data.time.zones import show_time
from surrogate.dynamics.terms import Term, format_equation
from surrogate.jobs.processes import Team
from surrogate.learning.checks import cautions
from surrogate.learning.fitting import Fitter
from surrogate.model.data import code_files
from surrogate.model.settings import AUTO
from surrogate.runs.run import Fit

SHOWN_CANDIDATES = 5
ENDINGS = {
    "converged": "Converged",
    "stalled": "Stalled short of the optimum, since no step gains what it predicts,",
    "out of budget": "Stopped at method.iterations, before convergence,",
}


def describe_choices(fitter: Fitter, team: Team) -> str:
    problem, learner = fitter.problem, fitter.learner
    settings, space, filter, data = problem.settings, learner.model, learner.estep.filter, problem.data
    weights = sum(weight.numel() for weight in space.dynamics.weights().values())
    errors = (
        f"{name} {section.structure}, {'learned' if section.learn else 'fixed'}"
        for name, section in (("Q", settings.model_error), ("R", settings.obs_error))
    )
    lines = [
        f"Dynamics: {settings.dynamics.name}, with {weights or 'no'} weight{'s' * (weights != 1)} to learn",
        f"Errors: {'; '.join(errors)}",
        f"Method: {settings.method.name}, with the {settings.filter.name} filter ({filter.members} members) and "
        f"the {settings.smoother.name} smoother" + ", compiled" * problem.model.blueprint.compiled,
    ]
    if fitter.is_search:
        limit = "" if learner.seconds is None else f", for up to {learner.seconds:g} s"
        lines = [f"Dynamics: the best that a search finds, with its errors{limit}"]
        if settings.trainer.compiled is False or not settings.trainer.suits_kernels:
            lines.append(
                "Candidates are compared in one process, on the CPU and in double precision, whatever the trainer."
            )
    elif space.dynamics.is_searched:
        lines.append("All its terms are kept, since the keys of state or method say what is to be fitted.")
    elif learner.validating:
        lines[0] += ", and more if validation lets its nonlinear layers in"
    if (problem.requested.filter.name, settings.filter.name) == (AUTO, "letkf") and not fitter.is_search:
        lines.append(f"The filter is localized, because the state is a grid of {space.size} variables.")
    if (grid := data.observations.layout.grid) and not (fitter.is_search or data.is_twin):
        by_site = data.climate.scaling.offset.view(-1, grid.sites).diff().any()
        removed, other = ("each site's mean", "mean") if by_site else ("one mean for all sites", "site_mean")
        lines.append(f"Removed first: {removed}. data.remove={other} changes that.")
    if settings.data.holdout and (held_out := len(data.observations) - data.training_rows):
        one_series = data.observations.gaps[1:].all()
        first = show_time(data.observations.times[data.training_rows], data.observations.layout.timezone)
        since = f", from {first}" if one_series else ""
        lines.append(f"Held out: the last {held_out} rows{since}")
    if team.size > 1:
        lines.append(f"Processes: {team.size}")
    return "\n".join([*lines, *cautions(space, filter)])


def describe_result(fit: Fit) -> str:
    metrics = fit.results
    count = metrics["iterations"]
    status = ENDINGS[metrics["ending"]]
    if metrics["ending"] == "out of budget" and count != fit.settings.method.get("iterations", count):
        status = status.replace("method.iterations", "method.budget")
    lines = [f"{status} after {count} iteration{'s' * (count != 1)}.", *metrics["recoveries"]]
    if "candidates" in metrics:
        lines[: "named" not in metrics] = _search_summary(metrics)
    if "online" in metrics:
        lines[0] = (
            f"One pass through {metrics['online']['rows']} rows. It estimated the error covariances only: "
            "the dynamics are as given."
        )
    if "windows" in metrics:
        first, last = metrics["windows"][-1]["rows"]
        lines[0] = (
            f"Fitted {len(metrics['windows'])} window(s), with {metrics['windows_left']} left. The saved model, "
            f"its Q and its R are those of rows {first + 1} to {last}; metrics.json has each window's parameters."
        )
    if metrics.get("kept_linear") and "candidates" not in metrics:
        lines.append(
            "The model is linear: validation on the training rows did not let its nonlinear layers in."
        )
    if "removed" in metrics:
        lines.append(f"Removed first: {metrics['removed']}. data.remove sets that.")
    lines += _assumptions(fit)
    lines.append(f"Model error σ_q {metrics['sigma_q']:.4g}, observation error {metrics['sigma_r']:.4g}.")
    if len(errors := metrics.get("obs_errors", {})) > 1:
        listed = [f"{name} {error['std']:.3g}" for name, error in errors.items()]
        lines.append(f"Observation errors: {', '.join(listed[:12])}{', ...' * (len(listed) > 12)}.")
    if metrics.get("state_rmse") is not None:
        lines.append(f"RMSE of the reconstruction against the truth: {metrics['state_rmse']:.4g}.")
    lines += _parameters(metrics) + _equations(metrics)
    if "equations" in metrics and fit.model.blueprint.dynamics.get("integrator") == "euler":
        lines.append(
            "With dynamics.integrator=euler, d/dt is the change over one step, divided by its length."
        )
    lines += metrics["notes"]
    if full := metrics.get("full"):
        lines += [
            "",
            f"That is the model of step, Q and exports. model.full fits better ({full['description']}), and makes "
            "the reconstruction, forecasts, simulations and scores.",
            *_parameters(full),
            *_equations(full),
            *(note for note in full["notes"] if note not in metrics["notes"]),
        ]
    if fit.folder is None:
        return "\n".join(lines)
    evaluate, forecast = invocation("evaluate"), invocation("forecast")
    folder, files = fit.folder.path, code_files(fit.settings)
    keys = [f"run={folder}", *([f"code={files[0] if len(files) == 1 else files}"] if files else [])]
    return "\n".join(
        [
            *lines,
            "",
            f"Results are in {folder}: model.pt, analysis.nc, metrics.json. Next:",
            f"  {evaluate} {shlex.join(keys)}",
            f"  {forecast} {shlex.join(keys)} steps=20",
            f"  tensorboard --logdir {shlex.quote(str(folder))}",
        ]
    )


def _parameters(metrics: dict[str, Any]) -> list[str]:
    lines = []
    for name, value in metrics.get("parameters", {}).items():
        error = metrics.get("parameter_errors", {}).get(name)
        lines.append(f"{name} = {_numbers(value, 5)}" + (f" ± {_numbers(error, 2)}" if error else ""))
        if name in metrics.get("walks", {}):
            lines[-1] += (
                f" on average, with a random walk of σ = {_numbers(metrics['walks'][name], 3)} per √time"
            )
    return lines


def _equations(metrics: dict[str, Any]) -> list[str]:
    equations = metrics.get("equations", {})
    return [format_equation(left, [Term(**term) for term in terms]) for left, terms in equations.items()]


def _search_summary(metrics: dict[str, Any]) -> list[str]:
    """The best few, and the best linear one for comparison."""
    tried, count = metrics["candidates"], len(metrics["candidates"])
    ending = (
        "Converged: the search is complete" if metrics["converged"] else "The search stopped at its budget"
    )
    shown = (
        tried[:SHOWN_CANDIDATES] + [row for row in tried[SHOWN_CANDIDATES:] if row["family"] == "linear"][:1]
    )
    meaning = metrics.get("score_meaning", "Log-evidence")
    width = max(len(row["candidate"]) for row in shown)
    lines = [f"{ending}, with {count} candidate{'s' * (count != 1)} tried. {meaning}, less the best:"]
    for row in shown:
        score = "" if row["score"] is None else f"{row['score']:z.1f}"
        lines.append(f"  {score:>9}  {row['candidate']:<{width}}  {row['outcome']}")
    return lines


def _assumptions(fit: Fit) -> list[str]:
    """What was assumed about the user's own equations."""
    system, layout = fit.model.system, fit.model.state_layout
    if fit.data.is_twin or system is None or system.built_in:
        return []
    if not fit.model.dynamics.uses_equations:
        return ["A network was fitted, not your equations. For those, add dynamics.learn=[...]."]
    lines = []
    if not fit.data.observations.timed:
        lines.append("The data have no times, so a row is one unit of time. data.dt changes that.")
    if not (system.names_variables or layout.grid or layout.size == 1):
        order = ", ".join(layout.names[:8]) + ", ..." * (layout.size > 8)
        lines.append(
            f"Your equations name no variables, so x is ({order}). For another order, set model.fields."
        )
    return lines


def _numbers(value: float | list[Any], digits: int) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_numbers(part, digits) for part in value[:8])}{', ...' * (len(value) > 8)}]"
    return f"{value:.{digits}g}"
