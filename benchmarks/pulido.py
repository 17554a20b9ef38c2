"""The tables and figures of docs/papers.md: python -m benchmarks.pulido [PART ...] [--seeds 5]."""

import argparse
import copy
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.common import horizon, learn, prepare, print_table
from surrogate.data.twin.experiment import attractor_states
from surrogate.dynamics.systems.lorenz import StochasticLorenz96, TwoScaleLorenz, powers
from surrogate.evaluation.profiles import draw_profile, profile, profiled_parameters
from surrogate.evaluation.report.drawing import INK, png
from surrogate.learning.learner import Learner
from surrogate.model.problem import Problem
from surrogate.statespace.random_walk import RandomWalkModel

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
PELTS = Path(__file__).parents[2] / "shared" / "data" / "hudson-bay-lynx-hare.csv"
CLOSURE = ("a₀", "a₁", "a₂", "σ₀", "σ₁", "σ₂")


def runs(keys: str, seeds: int) -> Iterator[tuple[Problem, Learner, float]]:
    """With the processor time of each, its twin included."""
    for seed in range(seeds):
        start = time.process_time()
        problem, learner = learn([*keys.split(), f"seed={seed}"])
        problem.model.space.calibrate_walks(learner.reconstruct(problem.training).mean.clone)
        yield problem, learner, time.process_time() - start


def summary(rows: Sequence[Sequence[float]]) -> list[str]:
    """The mean and standard deviation of each column."""
    return [
        f"{np.mean(column):.4g} ± {np.std(column, ddof=len(rows) > 1):.2g}" for column in np.transpose(rows)
    ]


def noise(seeds: int, methods: Sequence[str] = ("method=em", "method=likelihood")) -> None:
    def row(method: str) -> list[str]:
        found = []
        for problem, _, seconds in runs(f"experiment=pulido_noise {method}", seeds):
            q = problem.model.Q.numpy()
            found.append([q.diagonal().mean(), np.abs(q[~np.eye(len(q), dtype=bool)]).mean(), seconds])
        return [method, *summary(found)]

    print_table(["4.1", "mean diagonal", "mean absolute off-diagonal", "seconds"], map(row, methods))


def cobyqa(seeds: int) -> None:
    noise(seeds, ["method=likelihood method.optimizer=cobyqa"])


def surface(seeds: int) -> None:
    """Figure 2b: the likelihood of Q = α_Q I and R = α_R I. EM finds its peak for each seed."""
    keys = "experiment=pulido_noise model_error.structure=scalar obs_error.learn=true"
    found: list[list[float]] = []
    for problem, learner, _ in runs(keys, seeds):
        fixed = ["experiment=pulido_noise", "model_error.std=1", f"seed={len(found)}"]
        best, true = (one.reconstruct(problem.record).log_likelihood for one in (learner, prepare(fixed)[1]))
        found.append([problem.model.Q[0, 0].item(), problem.model.R[0, 0].item(), best - true])
        if len(found) == 1:
            ranges = {"sigma_q": (0.85, 1.15), "sigma_r": (0.6, 0.9)}
            values = profile(problem.model, learner.estep, ranges, 0)
            (FIGURES / "pulido_profile.png").write_bytes(png(draw_profile, values))
    print_table(["4.1", "α_Q", "α_R", "log-likelihood above the truth's"], [["peak", *summary(found)]])
    print("Each seed:", np.round(found, 3).tolist())


def closure_of(problem: Problem) -> list[float]:
    space = problem.model.space
    assert isinstance(space, RandomWalkModel)
    walks = [std / problem.model.interval**0.5 for std in space.walks().values()]
    return torch.cat(
        [part.flatten() for part in (*space.dynamics.parameter_values().values(), *walks)]
    ).tolist()


def stochastic(seeds: int) -> None:
    original, path, found, errors = StochasticLorenz96.sample, [], [], []

    def recorded(system: StochasticLorenz96, x: Tensor, *arguments: Any) -> Tensor:
        path.append(x[-3:].tolist())
        return original(system, x, *arguments)

    with mock.patch.object(StochasticLorenz96, "sample", recorded):
        for problem, _, seconds in runs("experiment=pulido_stochastic", seeds):
            found.append([*closure_of(problem), seconds])
            errors.append(100 * np.abs(found[-1][:3] / np.mean(path, 0) - 1))
            path.clear()
    print_table(["4.2", *CLOSURE, "seconds"], [["EM", *summary(found)]])
    print("Error against the truth's time mean, in %:", *summary(errors), "; at worst", np.max(errors, 0))


def two_scale(seeds: int) -> None:
    found = list(runs("experiment=pulido_two_scale", seeds))
    rows = [[*closure_of(problem), _lead(problem, learner), seconds] for problem, learner, seconds in found]
    print_table(["4.3", *CLOSURE, "log-likelihood above the paper's σ", "seconds"], [["EM", *summary(rows)]])
    (FIGURES / "pulido_closure.png").write_bytes(png(draw_closure, found[0][0]))


def other_spread(seeds: int) -> None:
    """What else moves σ₀ of section 4.3, on one seed."""
    plain = "method.refine=false method.iterations=20 dynamics.walk.forcing=0.5"
    for keys in ("", "model_error.std=0.05", plain):
        problem = next(runs(f"experiment=pulido_two_scale {keys}", 1))[0]
        print(f"σ₀ with {keys or 'the defaults'}: {closure_of(problem)[3]:.2g}")


def _lead(problem: Problem, learner: Learner) -> float:
    """The log-likelihood that the model loses with the published σ in place of its own."""
    space = copy.deepcopy(problem.model.space)
    known = profiled_parameters(space, problem.model)
    for name, value in zip(("forcing", "closure_0", "closure_1"), (0.60, 0.094, 0.0096), strict=True):
        known[f"walk_{name}"].entries.add_(known[f"walk_{name}"].change(value))
    own, other = (learner.estep.run_seamless(model, learner.generator()) for model in (learner.model, space))
    return own.log_likelihood - other.log_likelihood


@torch.no_grad()
def draw_closure(figure: Figure, problem: Problem) -> None:
    """Figure 9: the forcing against x, in the two-scale system and in free runs of the stochastic closure."""
    system, space, scaling = (
        problem.model.system,
        problem.model.space,
        problem.model.blueprint.state_scaling,
    )
    assert isinstance(system, TwoScaleLorenz)
    assert isinstance(space, RandomWalkModel)
    generator, size = torch.Generator().manual_seed(0), system.resolved
    truth, true = attractor_states(system, 40, generator), []
    members, own = space.complete(scaling.standardize(truth[:, :size])), []
    for _ in range(100):
        truth = system.advance(truth, 0.05, system.substeps(0.05))
        true.append(torch.stack([truth[:, :size], system.forcing + system.subgrid(truth)]))
    for _ in range(2000):
        members = space.sample_step(members, generator)
        x, a = scaling.restore(members[:, :size]), space.parameters_of(members)
        own.append(torch.stack([x, a["forcing"][:, None] + powers(a["closure"], x)]))
    print(f"Free runs: {int(members.isfinite().all(-1).sum())} of {len(members)} last {len(own)} steps")
    figure.set_size_inches(8, 3.2)
    line, usual = torch.linspace(-10, 16, 50).double(), space.dynamics.parameter_values()
    titles = "Two-scale truth", "Stochastic closure, free runs"
    for axes, title, pairs in zip(figure.subplots(1, 2, sharey=True), titles, (true, own), strict=True):
        x, forcing = torch.cat(pairs, 1).flatten(1).numpy()
        axes.hist2d(
            x,
            forcing,
            bins=70,
            range=[(-12, 18), (0, 36)],
            density=True,
            norm=LogNorm(1e-4, 0.1),
            cmap="Blues",
        )
        axes.plot(line, usual["forcing"] + powers(usual["closure"], line), color=INK, label="mean closure")
        axes.set(title=title, xlabel="x", ylabel="forcing")
        axes.label_outer()
    axes.legend()


def hybrid(seeds: int) -> None:
    rows = [[horizon(problem), seconds] for problem, _, seconds in runs("experiment=hybrid_l05iii", seeds)]
    print_table(["L05III", "π½", "seconds"], [["hybrid, 1000 steps", *summary(rows)]])


def pelts(seeds: int) -> None:
    """The data are given and the fit draws no random numbers, so one seed is all."""
    if not PELTS.exists():
        print(f"Skipped the pelts: there is no {PELTS}.")
        return

    def row(method: str) -> list[Any]:
        problem, learner = learn(["experiment=lynx_hare", f"data.path={PELTS}", *method.split()])
        rates = [value.item() for value in learner.model.dynamics.parameter_values().values()]
        return [method, *rates, *problem.model.R.diag().sqrt().tolist()]

    header = ["pelts", "growth", "predation", "death", "conversion", "lynx error", "hare error"]
    print_table(header, map(row, ["method=em", "model_error.std=0"]))


PARTS = {
    part.__name__: part
    for part in (noise, cobyqa, surface, stochastic, two_scale, other_spread, hybrid, pelts)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name in options.parts or PARTS:
        PARTS[name](options.seeds)
