"""Time to π½ ≥ 5.5 on nominal Lorenz-96, beside a direct implementation of the paper's 25 EM iterations.

The direct one is what a careful script does: a sequential EnKS with SQRT-CORE, ``Conv1d`` layers in float64,
and 100 L-BFGS steps on the mean trajectory. A part of each of its two steps is timed, and scaled.
"""

import tempfile
import time

import torch
from torch import Tensor, nn

from benchmarks.common import command, horizon, prepare, print_table, seconds
from surrogate.dynamics.integrators import integrate

MEMBERS, LAG, ITERATIONS, LBFGS_STEPS, TARGET = 41, 4, 25, 100, 5.5
TIMED_CYCLES, TIMED_STEPS = 1000, 25


class DirectNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Conv1d(1, 6, 5, padding=2, padding_mode="circular", dtype=torch.float64)
        self.second = nn.Conv1d(12, 1, 1, dtype=torch.float64)
        nn.init.normal_(self.second.weight, std=0.01)

    def rate(self, x: Tensor) -> Tensor:
        z = self.first(x[:, None])
        return self.second(torch.cat([z, z * z], 1))[:, 0]

    def forward(self, x: Tensor) -> Tensor:
        return integrate(self.rate, x, 0.05)


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


@torch.no_grad()
def direct_smoother(network: DirectNetwork, values: Tensor) -> None:
    """With Q = R = I, as in the first iteration."""
    identity = torch.eye(MEMBERS, dtype=torch.float64)
    recent = values[0] + torch.randn(1, MEMBERS, 40, dtype=torch.float64)
    for y in values:
        forecast = network(recent[-1])
        mean = forecast.mean(0)
        inverse = torch.linalg.pinv(forecast - mean)
        anomalies = _power(identity + (MEMBERS - 1) * inverse.T @ inverse, 0.5) @ (forecast - mean)
        root = _power(identity + anomalies @ anomalies.T / (MEMBERS - 1), -0.5)
        transform = root + root @ root @ anomalies @ (y - mean) / (MEMBERS - 1)
        recent = torch.cat([recent[-LAG:], (mean + anomalies)[None]])
        centres = recent.mean(1, keepdim=True)
        recent = centres + transform @ (recent - centres)


def direct_fit(network: DirectNetwork, states: Tensor) -> None:
    optimizer = torch.optim.LBFGS(
        network.parameters(),
        max_iter=TIMED_STEPS,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = (network(states[:-1]) - states[1:]).square().mean()
        value.backward()
        return value

    optimizer.step(loss)


def direct_seconds(values: Tensor, threads: int) -> float:
    """Each of the two steps with the number of threads that suits it best."""
    torch.optim.LBFGS([nn.Parameter(torch.zeros(1))])  # Its first use imports much.
    smoothing, fitting = [], []
    for count in sorted({1, threads}):
        torch.set_num_threads(count)
        torch.manual_seed(0)
        smoothing.append(seconds(lambda: direct_smoother(DirectNetwork(), values[:TIMED_CYCLES])))
        fitting.append(seconds(lambda: direct_fit(DirectNetwork(), values)))
    return ITERATIONS * (
        min(smoothing) * len(values) / TIMED_CYCLES + min(fitting) * LBFGS_STEPS / TIMED_STEPS
    )


def main() -> None:
    threads, rows = torch.get_num_threads(), []
    torch.set_num_threads(1)
    for seed in range(3):
        problem, learner = prepare(["model=l96", f"seed={seed}"])
        elapsed, reached = 0.0, float("inf")
        while not learner.finished:
            start = time.perf_counter()
            learner.advance()
            elapsed += time.perf_counter() - start
            reached = min(reached, elapsed if horizon(problem) >= TARGET else reached)
        rows.append((seed, reached, elapsed, horizon(problem)))
    direct = direct_seconds(torch.from_numpy(problem.data.observations.values), threads)
    print(f"Direct implementation, {ITERATIONS} iterations: {direct:.0f} s\n")
    header = ["Seed", f"Seconds to π½ ≥ {TARGET}", "Seconds to convergence", "Final π½", "Times sooner"]
    print_table(header, [(*row, direct / row[1]) for row in rows])
    with tempfile.TemporaryDirectory() as folder:
        jobs = {"train": ["model=l96", f"out={folder}"], "evaluate": [f"run={folder}"]}
        costs = [(f"{name}.py", *command(name, *keys)) for name, keys in jobs.items()]
    print_table(["Command, imports included", "Seconds", "Processor seconds", "Peak GB"], costs)


if __name__ == "__main__":
    main()
