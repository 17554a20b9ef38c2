"""Yang & Mémin 2019: ``python -m benchmarks.yang_memin [case1] [long] [case2]`` prints the tables of
docs/papers.md and draws their figures. Settings were chosen on seeds from 100 up."""

import sys
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.common import learn, prepare, print_table
from surrogate.dynamics.systems.shallow_water import LENGTH, ShallowWater
from surrogate.learning.learner import Learner
from surrogate.model.problem import Problem

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
SEEDS = range(8)
PARTS = 5
"""The error is taken at this many times in each interval, 30 s apart."""

EM, ENVAR = "experiment=yang_memin_case1", "experiment=yang_memin_case1_envar"
UNTAPERED = [
    "filter.members=128",
    "filter.radius=null",
    "filter.inflation=2.5",
    "method.spread=0.7",
    "method.correlation=4",
]
CASE_1 = {
    "EM": [EM],
    "EnVar": [ENVAR],
    "EnVar, 128 members, no taper": [ENVAR, *UNTAPERED],
}
RANDOM_TRUTH = {
    "EM, random truth": [EM, "model.stochastic=true"],
    "EnVar, random truth": [ENVAR, "model.stochastic=true", "obs_error.learn=true"],
}
PAIRS = ["method.length=2", "method.shift=1"]
CASE_2 = {
    "EM": ["experiment=yang_memin_case2"],
    "EnVar": ["experiment=yang_memin_case2_envar"],
    "EnKF": ["experiment=yang_memin_case2_enkf"],
}
OVERLAPPING = {f"{name}, a window for each interval": [*CASE_2[name], *PAIRS] for name in ("EM", "EnVar")}


def field_of(learner: Learner) -> Tensor:
    return learner.model.dynamics.parameter_values()["variance"].detach().double()


def field_errors(problem: Problem, learner: Learner) -> Tensor:
    """Learn to the end. The field's RMSE before each iteration and after the last, over the first guess's."""
    system, fields = problem.model.system, [field_of(learner)]
    assert isinstance(system, ShallowWater)
    while not learner.finished:
        learner.advance()
        fields.append(field_of(learner))
    errors = (torch.stack(fields) - system.variance).norm(dim=1)
    return errors / errors[0]


def trajectory_errors(problem: Problem, learner: Learner) -> Tensor:
    """(time, 2) RMSE of h and u, from each row's estimate run on under the parameters of its window.

    It is measured from the nearest that the model's grid can come to the truth, which no method can beat.
    """
    plan, system, truth = problem.model.blueprint, problem.model.system, problem.data.truth
    assert isinstance(system, ShallowWater) and truth is not None and isinstance(plan.operator, Tensor)
    states = plan.state_scaling.restore(learner.reconstruct(problem.record).mean.double())[:-1]
    windows, fields = learner.results()["windows"], []
    for row in range(len(states)):
        fields.append([w for w in windows if w["rows"][0] <= row][-1]["parameters"]["variance"])
    coarse, nearest, truth = system.truncated(), torch.linalg.pinv(plan.operator), truth[:-1]
    coarse.variance.data = states.new_tensor(fields)
    step, errors = plan.interval / PARTS, []
    for _ in range(PARTS):
        misfit = (states - truth @ nearest.T) @ plan.operator.T
        errors.append(misfit.unflatten(-1, (2, -1)).square().mean(-1).sqrt())
        states, truth = coarse.advance(states, step, 1), system.advance(truth, step, system.substeps(step))
    return torch.stack(errors, 1).flatten(0, 1)


def median_and_range(values: Tensor) -> str:
    return f"{values.quantile(0.5):.2f} ({values.min():.2f} to {values.max():.2f})"


def case_1() -> None:
    figure, rows = Figure((9, 3.2), layout="constrained"), []
    progress, profile = figure.subplots(1, 2)
    places = np.linspace(0, LENGTH / 1e3, 26)
    for name, keys in (CASE_1 | RANDOM_TRUTH).items():
        runs = [prepare([*keys, f"seed={seed}"]) for seed in SEEDS]
        errors = torch.stack([field_errors(*run) for run in runs])
        medians = errors.quantile(0.5, 0)
        rows.append([name, *(f"{e:.2f}" for e in medians[1:-1]), median_and_range(errors[:, -1])])
        if name in CASE_1:
            progress.plot(medians, "o-", label=name)
            progress.fill_between(range(len(medians)), *errors.aminmax(dim=0), alpha=0.12)
            profile.plot(places, field_of(runs[0][1]) / 1e6)
    problem, learner = prepare([EM])
    profile.plot(places, problem.model.system.get_parameter("variance") / 1e6, "k--", label="truth")  # type: ignore[union-attr]
    profile.plot(places, field_of(learner) / 1e6, "k:", label="first guess")
    progress.set(xlabel="iteration", ylabel="error over the first guess's", ylim=(0, None))
    profile.set(xlabel="x (km)", ylabel="a (km²/s), seed 0", ylim=(0, None))
    progress.legend(), profile.legend()
    figure.savefig(FIGURES / "yang_memin_case1.png", dpi=80)
    print_table(["Method", "Iteration 1", "2", "3", "4", "5"], rows)


def long_record() -> None:
    """Case I with the random transport in the truth, and a hundred times the record."""
    keys = [EM, "model.stochastic=true", "data.steps=400", "method=em", "method.parameter_members=32"]
    runs = (prepare([*keys, "method.iterations=5", f"seed={seed}"]) for seed in SEEDS[:3])
    errors = [f"{field_errors(*run)[-1]:.3f}" for run in runs]
    print("EM, random truth, 401 times, after 5 iterations:", *errors)


def case_2() -> None:
    figure, rows = Figure((9, 3.2), layout="constrained"), []
    panels = figure.subplots(1, 2)
    for name, keys in (CASE_2 | OVERLAPPING).items():
        errors = torch.stack([trajectory_errors(*learn([*keys, f"seed={seed}"])) for seed in SEEDS[:4]])
        overall, observed = (part.square().mean(1).sqrt() for part in (errors, errors[:, ::PARTS]))
        rows.append(
            [name, *map(median_and_range, overall.T), *(f"{e:.2f}" for e in observed.quantile(0.5, 0))]
        )
        colour = f"C{list(CASE_2).index(name.split(',')[0])}"
        for panel, curve in zip(panels, errors.quantile(0.5, 0).T, strict=True):
            times = 2400 + 150 / PARTS * np.arange(len(curve))
            panel.plot(times, curve, "-" if name in CASE_2 else ":", color=colour, label=name)
    for panel, label in zip(panels, ["h (m)", "u (m/s)"], strict=True):
        panel.set(xlabel="time (s)", ylabel=f"RMSE of {label}", ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, fontsize=9)
    figure.savefig(FIGURES / "yang_memin_case2.png", dpi=80)
    print_table(["Method", "h (m)", "u (m/s)", "h at observation times", "u at those"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    cases = {"case1": case_1, "long": long_record, "case2": case_2}
    for case in sys.argv[1:] or cases:
        cases[case]()
