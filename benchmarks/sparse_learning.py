"""What the IEnKS gains as EM's E-step: a surrogate of Lorenz-96 from a short record at an interval of 0.2."""

import time
from collections.abc import Iterator
from typing import Any

import torch

from benchmarks.common import horizon, learn, print_table

SMOOTHERS = {
    "EnRTS": ["smoother=enrts"],
    "IEnKS": ["smoother=ienks", "smoother.lag=2", "smoother.shift=2", "smoother.iterations=3"],
}
SETUP = ["model=l96", "dynamics=sleek", "data.dt=0.2", "data.steps=200", "method.iterations=15"]


def rows(density: float, seed: int) -> Iterator[list[Any]]:
    for name, smoother in SMOOTHERS.items():
        start = time.process_time()
        problem, learner = learn([*SETUP, *smoother, f"data.density={density}", f"seed={seed}"])
        seconds = time.process_time() - start
        assert learner.posterior is not None
        scores = horizon(problem), problem.state_rmse(learner.posterior.mean)
        yield [density, seed, name, *scores, problem.model.noise_levels()["sigma_q"], round(seconds)]


def main() -> None:
    torch.set_num_threads(1)
    print_table(
        ["Density", "Seed", "E-step", "π½", "State RMSE", "σ_q", "CPU seconds"],
        (row for seed in (0, 1) for density in (1.0, 0.5) for row in rows(density, seed)),
    )


if __name__ == "__main__":
    main()
