"""How near the default settings come to the information limit.

``python -m benchmarks.accuracy [--seeds 5] [--spectra] [CASE ...]``; each seed's row goes to standard error.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Iterator

import torch

from benchmarks.common import horizon, learn, print_table
from surrogate.evaluation.scores.against_reference import compare

CASES = {
    "conv": "model=l96",
    "sleek": "model=l96 dynamics=sleek",
    "density-0.5": "model=l96 data.density=0.5",
    "density-0.3": "model=l96 data.density=0.3",
    "unknown-r": "model=l96 obs_error.learn=true",
    "q-0.01": "model=l96 data.model_noise=0.1",
    "q-0.1": "model=l96 data.model_noise=0.31622777",
    "l05iii": "experiment=bocquet_l05iii",
    "l63": "model=l63",
}
MANY_WEIGHTS = {
    "local": "model=l96 dynamics=local",
    "dense": "model=l96 dynamics=dense dynamics.filters=100",
}
"""For the quasi-Newton route; run only when named."""
COLUMNS = ["π½", "RMSE", "q", "σ of R", "λ₁", "Reference λ₁", "Largest gap in λ", "Iterations", "CPU s"]


def measure(case: str, seed: int, spectrum: bool) -> list[float]:
    start = time.process_time()
    problem, learner = learn([*(CASES | MANY_WEIGHTS)[case].split(), f"seed={seed}"])
    elapsed = time.process_time() - start
    rmse = problem.state_rmse(learner.reconstruct(problem.record).mean)
    assert rmse is not None and problem.model.system is not None
    if learner.progress.recoveries or not learner.progress.converged:
        print(f"{case}, seed {seed}: {learner.progress.recoveries or 'did not converge'}", file=sys.stderr)
    exponents = [float("nan")] * 3
    if spectrum:
        found = compare(problem.model, problem.model.system, 0.0, torch.Generator().manual_seed(seed))
        both = found.results["lyapunov"]
        exponents = [both[who]["exponents"][0] for who in ("surrogate", "reference")] + [
            both["largest_difference"]
        ]
    q = problem.model.noise_levels()["sigma_q"] ** 2
    sigma_r = problem.model.noise_levels()["sigma_r"]
    return [horizon(problem), rmse, q, sigma_r, *exponents, learner.progress.iteration, elapsed]


def rows(cases: list[str], seeds: range, spectra: bool) -> Iterator[list[str]]:
    for case in cases:
        runs = []
        for seed in seeds:
            runs.append(measure(case, seed, spectra))
            print(case, seed, *(f"{value:.4g}" for value in runs[-1]), file=sys.stderr, flush=True)
        horizons = [run[0] for run in runs]
        medians = [f"{statistics.median(column):.4g}" for column in zip(*runs, strict=True)]
        yield [case, f"{min(horizons):.2f} to {max(horizons):.2f}", *medians]


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--spectra", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(options.first, options.first + options.seeds)
    print_table(["Case", "Range of π½", *COLUMNS], rows(options.cases, seeds, options.spectra))


if __name__ == "__main__":
    main()
