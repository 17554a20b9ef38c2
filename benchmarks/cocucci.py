"""The experiments of Cocucci et al. 2021, and what online EM costs beside its filter.

python -m benchmarks.cocucci [accuracy] [speed] [--seeds 5]
"""

import argparse
import copy
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from benchmarks.common import train_settings
from surrogate.cli.config import configure
from surrogate.data.twin.experiment import attractor_states
from surrogate.data.twin.noise import TruthNoise
from surrogate.learning.online.recursion import Recursion, Settings
from surrogate.model.problem import Problem, pose
from surrogate.registry import build
from surrogate.statespace.linalg import normal
from surrogate.statespace.record import Row

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "cocucci.png"
EVERY = 20
VARIANTS = {
    "OSS-EnKF": [],
    "IS-EnKF": ["method.expectation=importance"],
    "IS-VMPF": ["filter=vmpf"],
}


@dataclass(frozen=True)
class Estimates:
    """(time, seed, size, size) in the system's units, after every ``EVERY`` rows."""

    Q: Tensor
    R: Tensor


def band(matrices: Tensor, *distances: int) -> Tensor:
    """The mean of the entries that are this far apart on a ring."""
    return torch.stack([matrices.roll(-d, -1).diagonal(dim1=-2, dim2=-1).mean(-1) for d in distances]).mean(0)


def posed(*overrides: str) -> Problem:
    """The experiment's first guess. Its own twin is cut short, and only sets the standardization."""
    return pose(train_settings([*overrides, "data.steps=100"]))


@cache
@torch.inference_mode()
def twins(experiment: str, seeds: int, steps: int | None = None) -> tuple[Tensor, Tensor]:
    """(time, seed, size) independent records of the experiment, made as one batch, and the true variance."""
    config = configure("train", [f"experiment=cocucci_{experiment}"])
    data, system = config["data"], build("model", config["model"])
    steps, generator = steps or data["steps"], torch.Generator().manual_seed(0)
    noise = TruthNoise(
        system, steps, data["model_noise"] or 0.0, data["final_model_noise"], data["model_correlation"]
    )
    state, rows = attractor_states(system, seeds, generator), []
    for k in range(steps + 1):
        rows.append(state[:, : system.resolved])
        state = system.advance(state, system.interval, system.substeps(system.interval))
        noise.add(state, k, generator)
    truth = torch.stack(rows)
    return truth + data["noise"] * normal(truth.shape, truth, generator), torch.from_numpy(noise.variances)


def replicated(problem: Problem, values: Tensor) -> tuple[Recursion, list[Row]]:
    """Online EM with a Q and an R for each of the records, in the precision that training would choose."""
    space, scaling = copy.deepcopy(problem.model.space), problem.model.blueprint.observed_scaling
    space.to(torch.float32 if space.size >= 32 else torch.float64)
    for weight in [*space.model_error.parameters(), *space.obs_error.parameters()]:
        if weight.requires_grad:
            weight.data = weight.data.repeat(values.shape[1], 1)
    keys = {key: value for key, value in problem.settings.method.items() if key not in ("name", "iterations")}
    filter = problem.model.estep(problem.record).filter
    values = scaling.standardize(values)[:, :, None].to(space.initial_mean)
    rows = [Row(row, row.isfinite(), min(k, 1.0)) for k, row in enumerate(values)]
    return Recursion(space, filter, torch.Generator().manual_seed(1), Settings(**keys)), rows


def estimate(experiment: str, overrides: Sequence[str], seeds: int, steps: int | None = None) -> Estimates:
    problem = posed(f"experiment=cocucci_{experiment}", *overrides)
    recursion, rows = replicated(problem, twins(experiment, seeds, steps)[0])
    space, scaling = recursion.model, problem.model.blueprint.state_scaling

    def both() -> Tensor:
        return torch.stack(
            torch.broadcast_tensors(space.model_error.dense(), space.obs_error.dense())
        ).detach()

    path = [both() for k, _ in enumerate(recursion.run(rows)) if k % EVERY == 0]
    recursion.settle()
    path[-1] = both()
    return Estimates(*scaling.restore_covariance(torch.stack(path, 1).double()))


def spread(values: Tensor) -> str:
    return f"{values.mean():.3f} ± {values.std():.3f}"


def report(label: str, **figures: Tensor) -> None:
    print(
        f"| {label} | {', '.join(f'{name} {spread(value)}' for name, value in figures.items())} |", flush=True
    )


def accuracy(seeds: int) -> None:
    """Mean ± standard deviation over the seeds, at the end of the record."""
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for experiment, axis, title in [("l63", left, "Lorenz-63"), ("l96", middle, "Lorenz-96, 40 variables")]:
        for name, overrides in VARIANTS.items():
            q = band(estimate(experiment, overrides, seeds).Q, 0)
            report(f"{experiment}, {name}", q=q[-1])
            axis.plot(EVERY * torch.arange(len(q)), q.mean(1), label=name)
        axis.axhline(0.3, color="black", linestyle=":", label="truth")
        axis.set(title=title, xlabel="cycle", ylabel="mean variance in Q", ylim=(0, 1))
    left.legend(frameon=False)
    for name in ("OSS-EnKF", "IS-VMPF"):
        Q = estimate("banded", VARIANTS[name], seeds).Q[-1]
        report(f"banded, {name}", diagonal=band(Q, 0), first=band(Q, 1), rest=band(Q, 2, 3, 4))
    Q = estimate("imperfect", [], seeds).Q[-1]
    report("imperfect", diagonal=band(Q, 0), first=band(Q, 1), second=band(Q, 2), rest=band(Q, 3, 4))
    Q = estimate("banded", ["model_error.structure=banded"], seeds).Q[-1]
    report("banded, OSS-EnKF, structure=banded", diagonal=band(Q, 0), first=band(Q, 1))
    for overrides in (["method.lag=0"], ["method.lag=4"], ["method.lag=4", "filter.noise=sqrt_core"]):
        found = estimate("joint", overrides, seeds)
        report(f"joint, {' '.join(overrides)}", q=band(found.Q[-1], 0), r=band(found.R[-1], 0))
    Q, truth = estimate("varying", [], seeds).Q, twins("varying", seeds, None)[1][::EVERY]
    for k in (len(Q) // 4, len(Q) // 2, -1):
        report(f"varying, where the variance is {truth[k]:.2f}", diagonal=band(Q[k], 0), first=band(Q[k], 1))
    cycles = EVERY * torch.arange(len(Q))
    for name, distances, share in [
        ("variance", (0,), 1),
        ("neighbours", (1,), 0.3),
        ("others", (2, 3, 4), 0),
    ]:
        right.plot(cycles, band(Q, *distances).mean(1), label=name)
        right.plot(cycles, share * truth, color="black", linestyle=":")
    right.set(title="A Q that doubles (OSS-EnKF)", xlabel="cycle", ylabel="mean entry of Q", ylim=(-0.05, 1))
    right.legend(frameon=False)
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=90)


def speed() -> None:
    """Process time on 8 variables. The two take turns, block by block, so that both meet the same machine."""
    values = twins("banded", 1, None)[0]
    plain = ["model=l96", "model.size=8", "method=online_em", "data.noise=0.7071"]
    cases = {name: ["experiment=cocucci_banded", *keys] for name, keys in VARIANTS.items()} | {
        "OSS-EnKF, banded Q": ["experiment=cocucci_banded", "model_error.structure=banded"],
        "EnKF, lag 4, full Q and R": ["experiment=cocucci_joint"],
        "The defaults": plain,
        "The defaults, with R": [*plain, "obs_error.learn=true"],
    }
    for name, overrides in cases.items():
        recursion, rows = replicated(posed(*overrides), values)
        model, filter, generator = recursion.model, recursion.filter, torch.Generator().manual_seed(0)
        ensemble, alone, online = filter.start(model, 1, generator), 0.0, 0.0
        for start in range(0, len(rows), 50):
            began = time.process_time()
            for _ in recursion.run(rows[start : start + 50]):
                pass
            turned = time.process_time()
            with torch.no_grad():
                for cycle in filter.run(model, rows[start : start + 50], ensemble, generator):
                    ensemble = cycle.ensemble
            online, alone = online + turned - began, alone + time.process_time() - turned
        micro = 1e6 / len(rows)
        print(f"| {name} | {micro * alone:.0f} | {micro * online:.0f} | {online / alone:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "speed"])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"accuracy", "speed"}:
        parser.error(f"{', '.join(unknown)} is no part. Choose accuracy or speed.")
    torch.set_num_threads(1)
    if "accuracy" in arguments.parts:
        accuracy(arguments.seeds)
    if "speed" in arguments.parts:
        speed()


if __name__ == "__main__":
    main()
