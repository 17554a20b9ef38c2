"""The lines that say what a job is about to do."""

from surrogate.cli.problem import Problem
from surrogate.data.time.calendars import show
from surrogate.jobs.processes import Team
from surrogate.learning.learner import Learner


def describe_choices(problem: Problem, learner: Learner, team: Team, filter_asked: str) -> str:
    config, space, times = problem.config, learner.model, problem.observations.times
    weights = sum(weight.numel() for weight in space.dynamics.weights().values())
    filter, smoother = config["filter"]["name"], config["smoother"]["name"]
    errors = (
        f"{name} {config[key]['structure']}, {'learned' if config[key]['learn'] else 'fixed'}"
        for name, key in (("Q", "model_error"), ("R", "obs_error"))
    )
    dynamics, method, members = (
        config["dynamics"]["name"],
        config["method"]["name"],
        learner.estep.filter.members,
    )
    lines = [
        f"Dynamics: {dynamics}, with {weights or 'no'} weight{'s' * (weights != 1)} to learn",
        f"Errors: {'; '.join(errors)}",
        f"Method: {method}, with the {filter} filter ({members} members) and the {smoother} smoother",
    ]
    if learner.validating:
        lines[0] += ", and more if validation lets its nonlinear layers in"
    if filter_asked == "auto" and filter == "letkf":
        lines.append(f"The filter is localized, because the state is a grid of {space.size} variables.")
    if held_out := len(times) - problem.training_rows:
        one_series = problem.observations.gaps[1:].all()
        since = f", from {show(times[problem.training_rows])}" if one_series else ""
        lines.append(f"Held out: the last {held_out} rows{since}")
    if team.size > 1:
        lines.append(f"Processes: {team.size}")
    return "\n".join(lines)
