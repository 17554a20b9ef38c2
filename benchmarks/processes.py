"""The E-step of Lorenz-96 in one single-threaded process and in two. It needs two idle cores."""

import argparse
import multiprocessing
import tempfile
from pathlib import Path
from threading import Barrier

import numpy as np
import torch

from benchmarks.common import prepare, print_table, seconds
from surrogate.assimilation.estep import Posterior
from surrogate.jobs.processes import Team
from surrogate.learning.learner import Learner

ROUNDS = 7


def after_two_iterations(steps: int) -> tuple[Learner, Posterior]:
    """So that the differences include those of the M-step."""
    problem, learner = prepare(["model=l96", "trainer.compiled=false", f"data.steps={steps}"])
    for _ in range(2):
        learner.advance()
    learner.estep.record, learner.estep.starts = problem.training, {}
    return learner, learner.estep.run(learner.model, learner.generator())


def measure(rank: int, steps: int, scratch: Path, barrier: Barrier) -> list[object]:
    torch.set_num_threads(1)
    team = Team(2, 2, rank)
    with team.joined(scratch / "meeting"):
        shared = after_two_iterations(steps)[1]
    learner, single = after_two_iterations(steps)

    def one_pass(idle: bool = False) -> float:
        barrier.wait()
        return 0.0 if idle else seconds(lambda: learner.estep.run(learner.model, learner.generator()))

    # In turns, so that a slow spell of the machine meets all three. Two unrelated passes side by side show
    # how much of a second core it really has.
    rounds = []
    for turn in range(ROUNDS):
        alone, crowded = one_pass(idle=rank > 0), one_pass()
        with team.joined(scratch / f"meeting-{turn}"):
            rounds.append((alone, crowded, one_pass()))
    alone, crowded, together = map(float, np.median(rounds, 0))
    differences = (
        (single.mean - shared.mean).abs().max().item(),
        abs(shared.log_likelihood / single.log_likelihood - 1),
    )
    return [steps, alone, together, alone / together, 2 * alone / crowded, *differences]


def compare(steps: int) -> list[object]:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch, context.Manager() as manager, context.Pool(2) as pool:
        barrier = manager.Barrier(2)
        return pool.starmap(measure, [(rank, steps, Path(scratch), barrier) for rank in (0, 1)], 1)[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, nargs="+", default=[5000, 20_000])
    header = ["Steps", "One process, s", "Two, s", "Ratio", "Ratio of two unrelated jobs"]
    header += ["Largest difference of states", "Relative difference of log-likelihoods"]
    print_table(header, map(compare, parser.parse_args().steps))
