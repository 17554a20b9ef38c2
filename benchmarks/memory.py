"""What a hidden field gains on L05III, whose fast variables are not observed: ``python -m benchmarks.memory``.

Forecasts start from true slow variables. The model's filter finds the hidden field from their history without noise.
"""

import argparse
import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from benchmarks.common import learn, print_table
from surrogate.dynamics.systems.lorenz import TwoScaleLorenz
from surrogate.evaluation.scores.skill import ReferenceForecasts
from surrogate.model.fitted import FittedModel
from surrogate.statespace.covariances.base import Diagonal
from surrogate.statespace.record import Record

HISTORY, STATES, LEADS = 20, 300, 200
SETTINGS = "model=l05iii dynamics=conv dynamics.integrator=rk4 data.steps=800 method.iterations=25"


@torch.no_grad()
def spun_up(model: FittedModel, reference: ReferenceForecasts) -> torch.Tensor:
    """(run, state) at the end of the history, in the system's units."""
    history, space = torch.stack([reference.at(k) for k in range(HISTORY + 1)], 1), model.space
    runs, rows, size = history.shape
    gaps = np.tile(np.minimum(np.arange(rows), 1.0), runs)
    record = Record(history.flatten(0, 1).numpy(), gaps, scaling=model.observed_scaling)
    space.obs_error, generator = (
        Diagonal(model.like.new_full((size,), 1e-8)),
        torch.Generator().manual_seed(0),
    )
    window, first = record.window(record.series(), model.like), model.filter.start(space, runs, generator)
    for cycle in model.filter.run(space, window.rows(), first, generator):
        mean = cycle.ensemble.mean(1)
    return torch.cat([history[:, -1], model.state_scaling.restore(mean)[:, size:]], 1)


@torch.no_grad()
def errors(model: FittedModel, reference: ReferenceForecasts) -> Iterator[float]:
    """As ``ReferenceForecasts.errors`` gives them."""
    state = (
        spun_up(model, reference) if model.space.size > reference.system.resolved else reference.at(HISTORY)
    )
    for lead in range(LEADS):
        truth = reference.at(HISTORY + lead)
        squares = (state[:, : truth.shape[1]] - truth).square().mean(1) / reference.variance
        yield float(squares.nan_to_num(100).clamp(max=100).sqrt().mean())
        state = model.step(state)


def rows(noises: list[float], seed: int) -> Iterator[list[Any]]:
    system = TwoScaleLorenz()
    reference = ReferenceForecasts(system, system.interval, torch.Generator().manual_seed(2**31 - 1), STATES)
    for noise, hidden in itertools.product(noises, (0, 1)):
        start = time.process_time()
        problem, learner = learn(f"{SETTINGS} data.noise={noise} state.hidden={hidden} seed={seed}".split())
        seconds, model = time.process_time() - start, problem.model
        model.space.double()
        fit = learner.progress.history[-1]["log_likelihood"]
        yield [noise, hidden, reference.crossing(errors(model, reference)), fit, round(seconds)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("noises", nargs="*", type=float, default=[1.0, 0.05])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    header = ["Noise", "Hidden fields", "π½", "Log-likelihood for each value", "CPU s"]
    print_table(header, rows(options.noises, options.seed))
