"""What is checked before a result is given: the reconstruction, the likelihood, and free runs."""

import math

import numpy as np
import torch
from torch import Tensor

from surrogate.assimilation.estep import EStep, Posterior
from surrogate.assimilation.spill import release
from surrogate.data.lazy import blocks
from surrogate.evaluation.scores.baselines import Autoregression
from surrogate.learning.learner import Learner
from surrogate.model.fitted import FittedModel
from surrogate.model.problem import Problem
from surrogate.statespace.record import Record

LOST = 2.0
"""The mean squared miss of a reconstruction, over that of the training mean, past which the state is lost."""
FAR_OUT = 30.0
"""A state so many times further from the mean than the data go has blown up."""
BASELINE_ROWS, BASELINE_VALUES, JOINT_SIZE = 2000, 100_000, 12
WORSE = 0.05
"""The shortfall in log-likelihood, for each value, that is worth a word."""
RUNS, COMPILED_STEPS, TORCH_STEPS = 16, 500, 100


def faults(problem: Problem, learner: Learner, posterior: Posterior) -> list[str]:
    """What is amiss with a model that holds the state on the training rows, as sentences."""
    model, estep, notes = problem.model, learner.estep.on(problem.training, {}), []
    if lost := lost_state(model, posterior, problem.record, len(problem.training)):
        notes.append(
            f"{lost} That is in the held-out rows; with data.holdout=0 the model learns from them too."
        )
    # A localized filter's likelihood is a sum over patches, and no density of the whole row.
    # Nor does the probability of a censored reading compare with a density.
    comparable = not estep.filter.local and problem.record.censoring is None
    if comparable and (behind := shortfall(posterior, problem.training)) > WORSE:
        remedy = "Check the equations" if model.dynamics.uses_equations else "Try other dynamics"
        notes.append(
            "The model predicts the training rows worse than a linear regression on the row before does, by "
            f"{behind:.2g} in log-likelihood for each value. {remedy}, and let Q and R be learned."
        )
    # A search has tried longer free runs, and has its own note on them.
    if "description" in learner.results():
        return notes
    share, step = free_runs(model, estep, posterior, learner.generator())
    if share:
        notes.append(
            f"The model is unstable: {share:.0%} of its free runs blow up, the first at step {step}. Do not trust "
            "long forecasts. More dynamics.substeps or a simpler model may cure it."
        )
    return notes


@torch.no_grad()
def lost_state(model: FittedModel, posterior: Posterior, record: Record, start: int = 0) -> str | None:
    """A sentence on how the reconstruction of the rows from ``start`` on is worse than none, if it is."""
    layout = model.observed_layout
    sums, extremes = np.zeros((3, layout.size)), np.zeros((2, layout.size))
    for block in blocks(len(record) - start, layout.size):
        rows = slice(start + block.start, min(start + block.stop, len(record)))
        values = record.read(rows.start, rows.stop).numpy()
        predicted = model.space.observe(posterior.mean[rows]).double().cpu().clamp(-1e100, 1e100)
        misses, found = record.misses(rows.start, rows.stop, predicted).numpy(), predicted.numpy()
        values = np.where(seen := np.isfinite(misses), values, 0)
        sums += [np.nansum(misses**2, 0), (values**2).sum(0), seen.sum(0)]
        extremes = np.maximum(extremes, [np.abs(found).max(0), np.abs(values).max(0)])
        release()
    missed, spread, count = sums.reshape(3, -1, layout.sites).sum(-1)
    reached, reach = extremes.reshape(2, -1, layout.sites).max(-1)
    if (ratios := missed / np.maximum(np.maximum(spread, count), 1)).max() > LOST:
        worst = int(ratios.argmax())
        size = math.sqrt(missed[worst] / count[worst])
        how = f"it misses the readings of {layout.fields[worst]} by {size:.2g} of their standard deviations"
    elif (ratios := reached / np.maximum(reach, 3)).max() > FAR_OUT:
        worst = int(ratios.argmax())
        how = f"it takes {layout.fields[worst]} {reached[worst]:.2g} standard deviations from its mean"
    else:
        return None
    return f"The reconstruction has lost the state: {how}."


def shortfall(posterior: Posterior, training: Record) -> float:
    """By how much, for each value, a regression on the row before has the higher log-likelihood. Often negative.

    It is fitted to the last training rows, and pays Schwarz's cost for its weights, while the model pays nothing.
    """
    size = training.values.shape[1]
    start = max(0, len(training) - min(BASELINE_ROWS, max(BASELINE_VALUES // size, 20)))
    values, follows = training.informative(start, len(training)).numpy(), training.gaps[start:] > 0
    seen, follows[0] = np.isfinite(values), False
    latest = np.maximum.accumulate(np.arange(len(values))[:, None] * (seen | ~follows[:, None]))
    filled, groups = np.nan_to_num(np.take_along_axis(values, latest, 0)), 1 if size <= JOINT_SIZE else size
    if not (count := (seen := seen[follows]).sum(0)).any():
        return -math.inf
    regression = Autoregression.fit(values, filled, follows.astype(np.intp), 1, groups)
    [predicted] = regression.forecasts(filled[np.flatnonzero(follows) - 1, None], [None])
    variances = (np.where(seen, values[follows] - predicted, 0) ** 2).sum(0) / np.maximum(count, 1)
    baseline = -count @ (np.log(2 * math.pi * variances.clip(min=1e-6)) + 1) / 2
    cost = (size // groups + 2) * np.log(count.clip(min=8)).sum() / 2
    own = posterior.log_likelihoods[start : len(training)].cpu().numpy()[follows].sum()
    return float(baseline - cost - own) / count.sum()


@torch.no_grad()
def free_runs(
    model: FittedModel, estep: EStep, posterior: Posterior, generator: torch.Generator
) -> tuple[float, int]:
    """The share of free runs that blow up, and the step by which the first has.

    They start all along the record of ``estep``, take its inputs and end within it, so growth is no blow-up.
    """
    record, compiled = estep.record, model.blueprint.compiled
    moving = np.flatnonzero(record.gaps > 0)
    steps = min(len(moving) // 2, COMPILED_STEPS if compiled else TORCH_STEPS)
    count = RUNS if compiled else int(np.clip(2000 // model.space.size, 2, RUNS))
    rows = moving[np.linspace(0, len(moving) - steps, count).astype(int) + np.arange(steps)[:, None]]
    starts = posterior.mean[rows[0] - 1]
    sample = model.variables(
        posterior.mean[np.append(rows[:: 1 + rows.size * starts.shape[1] // 10**6], moving[-1])]
    )
    bound = FAR_OUT * max(float(sample.abs().max()), 3.0)
    reach = (_compiled_runs if compiled else _torch_runs)(model, estep, starts, rows, bound, generator)
    lost = ~(reach < bound)
    return float(lost.any(0).mean()), int(lost.any(1).argmax()) + 1


def _compiled_runs(
    model: FittedModel, estep: EStep, starts: Tensor, rows: np.ndarray, _: float, generator: torch.Generator
) -> np.ndarray:
    """(step, run): how far from the mean each run is, in the steps that lead to the (step, run) ``rows``."""
    from surrogate.assimilation.compiled.likelihood import parameters_of  # Numba is slow to import.

    likelihood = estep.likelihood(model.space)  # type: ignore[attr-defined]
    forcing, weights = likelihood.rows.forcing[rows].swapaxes(1, 2), parameters_of(model.space)
    noise = model.space.model_error.sample((*rows.shape, starts.shape[1]), generator).numpy().swapaxes(1, 2)
    noise = noise * np.sqrt(forcing[:, -1:])
    return np.abs(likelihood.free_runs(weights[: likelihood.weights], starts.numpy().T, forcing, noise)).max(
        1
    )


def _torch_runs(
    model: FittedModel,
    estep: EStep,
    starts: Tensor,
    rows: np.ndarray,
    bound: float,
    generator: torch.Generator,
) -> np.ndarray:
    record, states, reach = estep.record, starts[:, None], np.zeros(rows.shape)
    for k, row in enumerate(rows):
        inputs, gaps = record.interval_inputs(torch.from_numpy(row)), record.gaps[row]
        gap = 1.0 if (gaps == 1).all() else starts.new_tensor(gaps)[:, None, None]
        states = model.space.sample_step(
            states, generator, None if inputs is None else inputs[:, None].to(starts), gap
        )
        far = model.variables(states).abs().amax(-1, keepdim=True)
        reach[k] = far.flatten().cpu().numpy()
        states = torch.where(far < bound, states, starts[:, None])  # The user's code is spared wild states.
    return reach
