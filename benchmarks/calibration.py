"""How often bands and intervals hold the truth after a short record: python -m benchmarks.calibration

Each record is fitted with no settings but ``out=False`` and ``data.holdout=0``.
"""

import argparse
import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import sympy
from numpy.typing import NDArray

import surrogate
from benchmarks.common import print_table

Array = NDArray[np.float64]
Monomial = tuple[int, ...]

NAMES = ("x", "y", "z")
KINDS = ("linear", "nonlinear", "linear", "nonlinear", "white noise")
LEADS, FUTURES, SUBSTEPS = 5, 50, 4


@dataclass(frozen=True)
class Case:
    """dx/dt = Σ coefficients · monomial, with model error added after each unit of time."""

    kind: str
    law: dict[Monomial, Array]
    model_error: float
    states: Array
    values: Array
    futures: Array
    """(future, lead, variable): observations that could follow the last true state."""


def step(law: dict[Monomial, Array], x: Array) -> Array:
    def rate(x: Array) -> Array:
        return sum(x[..., list(m)].prod(-1, keepdims=True) * c for m, c in law.items())  # type: ignore[return-value]

    for _ in range(SUBSTEPS):
        a = rate(x) / SUBSTEPS
        b = rate(x + a / 2) / SUBSTEPS
        c = rate(x + b / 2) / SUBSTEPS
        x = x + (a + 2 * b + 2 * c + rate(x + c) / SUBSTEPS) / 6
    return x


def draw_law(random: np.random.Generator, size: int, noisy: bool, nonlinear: bool) -> dict[Monomial, Array]:
    """Damped, with rotations between neighbours. Without model error the damping is weak, so the motion lasts."""
    matrix = np.diag(-random.uniform(*((0.05, 0.5) if noisy else (0.005, 0.05)), size))
    for i in range(size - 1):
        if not noisy or random.random() < 0.7:
            matrix[i, i + 1] = random.uniform(0.15, 0.5)
            matrix[i + 1, i] = -random.uniform(0.15, 0.5)
    law: dict[Monomial, Array] = {(i,): matrix[:, i] for i in range(size)}
    law[()] = -matrix @ random.normal(size=size) * (random.random() < 0.5)
    if nonlinear and size > 1 and random.random() < 0.5:
        strength, (first, second) = random.uniform(0.03, 0.12), np.eye(size)[:2]
        law |= {(0, 1): strength * first, (0, 0): -strength * second}
    elif nonlinear:
        law[0, 0, 0] = -random.uniform(0.02, 0.1) * (1 if noisy else 0.2) * np.eye(size)[0]
    return law


def simulate(seed: int) -> Case:
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    size, rows = int(random.integers(1, 4)), int(random.integers(30, 101))
    noisy, white = random.random() < 0.7, kind == "white noise"
    law = {} if white else draw_law(random, size, noisy, kind == "nonlinear")
    model_error = 1.0 if white else 0.5 * noisy

    def run(x: Array, steps: int) -> Array:
        states = []
        for _ in range(steps):
            x = (0 if white else step(law, x)) + model_error * random.normal(size=x.shape)
            states.append(x)
        return np.stack(states, -2)

    states = run(random.choice([-1, 1], size) * random.uniform(1, 2.5, size), rows + 20 * noisy)[-rows:]
    obs_error = random.uniform(0.1, 0.5) * states.std(0)
    values = states + obs_error * random.normal(size=states.shape)
    values[1:-1][random.random((rows - 2, size)) < random.choice([0, 0.2])] = np.nan
    futures = run(np.tile(states[-1], (FUTURES, 1)), LEADS)
    return Case(
        kind, law, model_error, states, values, futures + obs_error * random.normal(size=futures.shape)
    )


def true_terms(case: Case, is_map: bool) -> dict[tuple[str, str], float]:
    """By variable and term. For a map, those of the true step: exact if it is linear, and else by least squares."""
    law, size = case.law, case.states.shape[1]
    if is_map:
        degrees = range(max(map(len, law), default=1) + 1)
        monomials = [m for d in degrees for m in combinations_with_replacement(range(size), d)]
        x = np.tile(case.states, (5, 1))
        x = x + 0.1 * np.random.default_rng(0).normal(size=x.shape)
        design = np.column_stack([x[:, list(m)].prod(1) for m in monomials])
        change = (step(law, x) if law else 0) - x
        law = dict(zip(monomials, np.linalg.lstsq(design, change)[0], strict=True))
    symbols = sympy.symbols(NAMES)
    return {
        (NAMES[i], str(math.prod(symbols[j] for j in monomial))): float(value)
        for monomial, values in law.items()
        for i, value in enumerate(values)
    }


def score(case: Case) -> dict[str, list[float]]:
    """For each figure, the outcomes that it is the mean of."""
    frame = pd.DataFrame(case.values, columns=NAMES[: case.values.shape[1]])
    model = surrogate.fit(frame, out=False, quiet=True, data={"holdout": 0})
    bands = model.forecast(LEADS)["observed_quantiles"]
    low, high = (bands.sel(quantile=level).values for level in (0.05, 0.95))
    held = ((low <= case.futures) & (case.futures <= high)).mean((0, 2))
    is_map, terms = model.candidates["integrator"][0] == "euler", model.terms
    truth = true_terms(case, is_map)
    misses = terms["coefficient"] - [
        truth.get(key, 0.0) for key in zip(terms["variable"], terms["term"], strict=True)
    ]
    return {
        **{f"lead {lead}": [share] for lead, share in enumerate(held.tolist(), 1)},
        # White noise is a map, and has no flow rate for a flow's coefficients to estimate.
        "coefficients": (misses.abs() <= 1.96 * terms["error"]).tolist() if case.law or is_map else [],
        "nonlinear term": [not set(terms["term"]) <= {"1", *NAMES}],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    options, outcomes = (
        parser.parse_args(),
        defaultdict[str, dict[str, list[float]]](lambda: defaultdict(list)),
    )
    for seed in range(options.first_seed, options.first_seed + options.records):
        case = simulate(seed)
        errors = "with model error" if case.model_error else "without model error"
        groups = ["all", case.kind, *([errors] if case.law else [])]
        for figure, values in score(case).items():
            for group in groups:
                outcomes[group][figure] += values
    print_table(
        ["Records", "Count", *outcomes["all"]],
        (
            [
                group,
                len(figures["lead 1"]),
                *(float(np.mean(values or np.nan)) for values in figures.values()),
            ]
            for group, figures in sorted(outcomes.items())
        ),
    )


if __name__ == "__main__":
    main()
