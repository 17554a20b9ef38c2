"""The figures of docs/results.md: ``python -m benchmarks.scale [PART ...]``.

The parts are l96, l96_4000, growth, dapper, ks and plane.
"""

import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import torch

from benchmarks.common import horizon, learn, prepare, print_table
from surrogate.data.twin.experiment import attractor_states
from surrogate.evaluation.scores.skill import ReferenceForecasts
from surrogate.learning.em.learner import EM

Rows = Iterator[tuple[str, Any]]


def _peak() -> float:
    """Gigabytes that this process has held at most."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def lorenz(sites: int = 400, seeds: int = 3) -> Rows:
    for seed in range(seeds):
        start = time.process_time()
        problem, _ = learn(["experiment=l96_large", f"model.size={sites}", f"seed={seed}"])
        cost = f"{time.process_time() - start:.0f} s, {_peak():.1f} GB"
        yield f"Lorenz-96, {sites} sites, seed {seed}: π½", f"{horizon(problem):.2f} ({cost})"


def _one_pass(sites: int, steps: int) -> tuple[float, float]:
    """The seconds and the added gigabytes of an iteration of the refinement."""
    torch.set_num_threads(1)
    settings = [f"model.size={sites}", f"data.steps={steps}", "method.warm_up=0", "method.prior=0"]
    _, learner = prepare(["model=l96", *settings])
    assert isinstance(learner, EM)
    learner.progress.rows = steps + 1  # It would begin on a part of the record.
    start, before = time.process_time(), _peak()
    learner.advance()
    return time.process_time() - start, _peak() - before


def growth() -> Rows:
    cases = {
        "4000 sites over 400": ((400, 4000), (100, 100)),
        "50,000 steps over 5000": ((40, 40), (5000, 50_000)),
    }
    for name, sizes in cases.items():
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            small, large = pool.map(_one_pass, *sizes)
        yield f"{name}: time of an iteration", large[0] / small[0]
        yield f"{name}: its memory", large[1] / small[1]


def dapper(sites: int = 400, steps: int = 400, burn_in: int = 100) -> Rows:
    """Both filters with the true model and DAPPER's tuning, on the same observations."""
    import dapper.mods as modelling
    from dapper.da_methods import LETKF
    from dapper.mods.Lorenz96 import step
    from dapper.tools.localization import nd_Id_localization

    tuning = ["filter.members=7", "filter.inflation=1.04", f"filter.radius={4 * 1.82}", "filter.patch=2"]
    twin = [
        "model=l96",
        f"model.size={sites}",
        f"data.steps={steps}",
        "dynamics=physics",
        "model_error.std=0",
    ]
    problem, learner = prepare([*twin, "filter=letkf", *tuning])
    assert problem.data.truth is not None
    space, scaling, truth = learner.model, problem.model.blueprint.state_scaling, problem.data.truth.numpy()
    generator, filter = learner.generator(), learner.estep.filter
    first = problem.data.truth[0] + 0.3 * torch.randn(1, 7, sites, generator=generator, dtype=torch.float64)
    rows = problem.record.window([(0, steps + 1)], space.initial_mean).rows()[1:]
    start = time.process_time()
    with torch.no_grad():
        means = [c.ensemble.mean(-2) for c in filter.run(space, rows, scaling.standardize(first), generator)]
    ours = time.process_time() - start

    observe = modelling.partial_Id_Obs(sites, np.arange(sites))
    observe |= {"noise": 1, "localizer": nd_Id_localization((sites,), (2,))}
    system = modelling.HiddenMarkovModel(
        {"M": sites, "model": step, "noise": 0},
        observe,
        modelling.Chronology(0.05, dko=1, Ko=steps - 1, BurnIn=0),
        modelling.GaussRV(mu=truth[0], C=0.09),
    )
    method = LETKF(N=7, rot=True, infl=1.04, loc_rad=4)
    start = time.process_time()
    method.assimilate(system, truth, np.asarray(problem.data.observations.values)[1:], liveplots=False)
    theirs = time.process_time() - start
    for name, seconds, mean in [
        ("this package", ours, scaling.restore(torch.cat(means)).numpy()),
        ("DAPPER", theirs, method.stats.mu.a),
    ]:
        rmse = np.sqrt(((mean - truth[1:])[burn_in:] ** 2).mean(1)).mean()
        yield f"LETKF of {name}, {sites} sites: RMSE", f"{rmse:.3f} ({1e3 * seconds / steps:.1f} ms a cycle)"


def _largest_exponent(step: Callable[[torch.Tensor], torch.Tensor], x: torch.Tensor, steps: int) -> float:
    """For each step, from pairs of runs that are drawn together every 50 steps. NaN if any run blows up."""
    y, total = x + 1e-3 * (x.roll(1, -1) - x), 0.0
    for _ in range(steps // 50):
        pair, before = torch.stack([x, y]), (y - x).norm(dim=-1, keepdim=True)
        for _ in range(50):
            pair = step(pair)
        x, y = pair
        after = (y - x).norm(dim=-1, keepdim=True)
        y, total = x + (y - x) * 1e-2 / after, total + float((after / before).log().mean())
    return total / steps


@torch.no_grad()
def flame(steps: int = 100_000) -> Rows:
    with torch.enable_grad():
        problem, _ = learn(["experiment=ks"])
    model, system = problem.model, problem.model.system
    assert system is not None
    states, dt = attractor_states(system, 32, torch.Generator().manual_seed(1)), model.interval
    reference = _largest_exponent(lambda x: system.advance(x, dt, 1), states, steps // 8) / dt
    yield "Kuramoto-Sivashinsky: largest exponent", reference
    yield (
        f"its surrogate's, over 4 runs of {steps} steps",
        _largest_exponent(model.step, states[:4], steps) / dt,
    )


def plane() -> Rows:
    """Persistence has lost half its skill at half its final error, which is √2 standard deviations."""
    problem, _ = learn(["experiment=plane"])
    model = problem.model
    assert model.system is not None
    reference = ReferenceForecasts(model.system, model.interval, torch.Generator().manual_seed(1), 20)
    pairs = zip(reference.errors(lambda x: x, 100), reference.errors(model.step, 100), strict=True)
    lead, (still, ours) = next((k, pair) for k, pair in enumerate(pairs) if pair[0] >= 2**-0.5)
    yield f"Two fields on 32 × 32: RMSE over persistence's at lead {lead}", ours / still


PARTS: dict[str, Callable[[], Rows]] = {
    "l96": lorenz,
    "l96_4000": lambda: lorenz(4000, 1),
    "growth": growth,
    "dapper": dapper,
    "ks": flame,
    "plane": plane,
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = (PARTS[name]() for name in sys.argv[1:] or PARTS)
    print_table(["Figure", "Value"], (row for part in parts for row in part))
