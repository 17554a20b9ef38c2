"""How well the Lyapunov spectrum of Lorenz-96 repeats."""

from itertools import combinations

import numpy as np
import torch

from benchmarks.common import print_table
from surrogate.data.twin.experiment import attractor_states
from surrogate.dynamics.systems.lorenz import Lorenz96
from surrogate.evaluation.scores.lyapunov import LyapunovSettings, lyapunov_spectrum
from surrogate.evaluation.scores.tangents import Flow


def main() -> None:
    system, settings, spectra = Lorenz96(), LyapunovSettings.affordable(40), []
    for seed in range(4):
        generator = torch.Generator().manual_seed(seed)
        starts = attractor_states(system, settings.runs, generator)
        found = lyapunov_spectrum(Flow.of_system(system, 0.05), starts, settings, 0.05, generator)
        assert found is not None
        spectra.append(found)
    gaps = [np.abs(one["exponents"] - other["exponents"]).max() for one, other in combinations(spectra, 2)]
    figures = {
        "Largest exponent": [one["exponents"][0] for one in spectra],
        "Kaplan-Yorke dimension": [one["kaplan_yorke"] for one in spectra],
        "Largest difference between two seeds, over all 40 exponents": gaps,
    }
    rows = [[name, *(f"{f(values):.3f}" for f in (min, np.median, max))] for name, values in figures.items()]
    print_table(["Lorenz-96, four seeds", "least", "median", "most"], rows)


if __name__ == "__main__":
    main()
