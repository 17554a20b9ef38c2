"""The words that end a training job."""

import shlex
from pathlib import Path
from typing import Any

from surrogate.cli.problem import Problem, code_files
from surrogate.cli.usage import invocation
from surrogate.dynamics.physics import Physics
from surrogate.dynamics.systems.custom import Custom
from surrogate.dynamics.terms import Term, format_equation
from surrogate.runs.folder import is_twin


def closing_words(problem: Problem, metrics: dict[str, Any], folder: Path) -> str:
    count = metrics["iterations"]
    ending = "Converged" if metrics["converged"] else "Stopped at method.iterations, before convergence,"
    lines = [f"{ending} after {count} iteration{'s' * (count != 1)}.", *metrics["recoveries"]]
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
    if metrics.get("kept_linear"):
        lines.append(
            "The model is linear: validation on the training rows did not let its nonlinear layers in."
        )
    lines += _remarks(problem)
    lines.append(f"Model error σ_q {metrics['sigma_q']:.4g}, observation error {metrics['sigma_r']:.4g}.")
    if metrics.get("state_rmse") is not None:
        lines.append(f"RMSE of the reconstruction against the truth: {metrics['state_rmse']:.4g}.")
    for name, value in metrics["parameters"].items():
        error = metrics.get("parameter_errors", {}).get(name)
        lines.append(f"{name} = {_numbers(value, 5)}" + (f" ± {_numbers(error, 2)}" if error else ""))
        if name in metrics.get("walks", {}):
            lines[-1] += f" on average, and walks by σ = {_numbers(metrics['walks'][name], 3)} per √time"
    for left, terms in metrics.get("equations", {}).items():
        lines.append(format_equation(left, [Term(**term) for term in terms]))
    if "equations" in metrics and problem.config["dynamics"].get("integrator") == "euler":
        lines.append(
            "With dynamics.integrator=euler, d/dt is the change over one step, divided by its length."
        )
    evaluate, forecast = invocation("evaluate"), invocation("forecast")
    files = code_files(problem.config)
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


def _remarks(problem: Problem) -> list[str]:
    """What was assumed about the user's own equations."""
    dynamics, names = problem.model._dynamics, problem.model.names
    if is_twin(problem.config) or not isinstance(problem.model._system, Custom):
        return []
    if not isinstance(dynamics, Physics):
        return ["A network was fitted, not your equations. For those, add dynamics.learn=[...]."]
    remarks = (
        []
        if problem.observations.timed
        else ["The data have no times, so a row is one unit of time. data.dt changes that."]
    )
    if (
        problem.model._system.declared["fields"]
        or problem.model._blueprint.state_layout.grid
        or len(names) == 1
    ):
        return remarks
    order = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
    return [
        *remarks,
        f"Your equations name no variables, so x is ({order}). For another order, set model.fields.",
    ]


def _numbers(value: float | list[Any], digits: int) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_numbers(part, digits) for part in value[:8])}{', ...' * (len(value) > 8)}]"
    return f"{value:.{digits}g}"
