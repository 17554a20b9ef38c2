"""A PDE's coefficients by fitting its solutions to the readings: strong-constraint 4D-Var in short windows.

The weak form tapers the ends of a record away, and its terms hold noise. Solutions have neither fault.
"""

import numpy as np
import scipy
import torch
from torch import Tensor

from surrogate.dynamics.fields.pde import PDE
from surrogate.selection.families.fields.sample import Sample
from surrogate.statespace.spectra import Array, on_cells

WINDOW = 20
"""Rows. Longer windows tell more, but chaos gives their cost several minima."""
WORK, ITERATIONS = 1_500_000, 40
"""The most values times substeps that are fitted, and the most steps of L-BFGS."""
FAINT = 0.01
"""A wave of a start is fitted if its power is this share of the noise's."""
COHERENT, HOPELESS, PATIENCE = 0.05, 0.5, 12
"""Misfits that are correlated from row to row by more than the first are not noise: the law lacks something, such as
a forcing. If they are by more than the second after so many trials, the fit is given up."""


class Windows:
    """Stretches of the stretches, each of which starts from a state of its own.

    Attributes:
        values: (time, window, state), zero where missing.
        weights: Like those, one over the noise's standard deviation; zero where missing.
        first: (window, field, *grid.shape) a guess of the starts' amplitudes in the grid's waves.
        free: Like those, the waves that are fitted. They have no prior: one would favour laws under which the starts
            last, and so too little diffusion.
    """

    def __init__(self, sample: Sample, substeps: int) -> None:
        self.sample, size = sample, sample.values.shape[1]
        pieces = [
            (stretch, rows)
            for stretch in sample.stretches
            for rows in np.array_split(np.arange(len(stretch.rows)), -(-len(stretch.rows) // WINDOW))
        ][: max(WORK // (WINDOW * size * substeps), 1)]
        values = np.full((max(len(rows) for _, rows in pieces), len(pieces), size), np.nan)
        for i, (stretch, rows) in enumerate(pieces):
            values[: len(rows), i] = sample.values[stretch.rows[rows]]
        self.values = torch.from_numpy(np.nan_to_num(values))
        self.weights = torch.from_numpy(np.isfinite(values) / np.sqrt(sample.noise).repeat(sample.grid.sites))
        self.first = sample.waves.analyse(np.array([stretch.smooth[:, rows[0]] for stretch, rows in pieces]))
        power = sample.waves.smoothed(self.first**2, 5)
        self.free = power > FAINT * sample.noise.reshape(-1, *[1] * len(sample.grid.shape))

    def starts(self, amplitudes: Array) -> Tensor:
        return torch.from_numpy(self.sample.waves.synthesize(amplitudes)).flatten(1)

    def misfits(self, pde: PDE, starts: Tensor) -> Tensor:
        """(time, window, state) of the solutions from (window, state) starts, in units of the noise."""
        states = [starts]
        for _ in self.values[1:]:
            states.append(pde(states[-1]))
        return (torch.stack(states) - self.values) * self.weights

    def coherence(self, misfits: Tensor) -> float:
        """Their correlation from one row to the next."""
        pairs = (self.weights[1:] * self.weights[:-1]).count_nonzero().clamp(min=1)
        return float((misfits[1:] * misfits[:-1]).sum() / pairs / misfits[self.weights > 0].square().mean())

    @torch.no_grad()
    def scales(self, pde: PDE) -> tuple[Array, Array]:
        """Roots of the inverse Hessian's blocks: diagonal for the starts, and whole for the coefficients."""
        sample, starts = self.sample, self.starts(self.first)
        base, responses = self.misfits(pde, starts), []
        for coefficient in pde.coefficients:
            step = 1e-6 * float(coefficient)
            coefficient += step
            responses.append(((self.misfits(pde, starts) - base) / step).flatten().numpy())
            coefficient -= step
        # How long each wave lasts shows in the spectrum of a white disturbance.
        white = torch.from_numpy(np.random.default_rng(sample.seed).standard_normal(starts.shape))
        moved = on_cells(((self.misfits(pde, starts + 1e-6 * white) - base) / 1e-6).numpy(), sample.grid)
        seen = sample.waves.smoothed((sample.waves.analyse(moved) ** 2).sum(0).mean(0), 5)
        hessian = np.array(responses) @ np.array(responses).T
        return seen**-0.5 * self.free, np.linalg.inv(np.linalg.cholesky(hessian)).T


def fit_solutions(pde: PDE, sample: Sample) -> bool:
    """Improve the coefficients in place. Returns whether solutions follow the readings; if not, nothing changes."""
    windows, guess = Windows(sample, pde.substeps), pde.coefficients.numpy().copy()
    try:
        start_scales, root = windows.scales(pde)
    except np.linalg.LinAlgError:
        return False
    count, best, trials = len(guess), (np.inf, 1.0, guess), 0

    def cost(controls: Array) -> tuple[float, Array]:
        nonlocal best, trials
        trials += 1
        coefficients = guess + root @ controls[:count]
        amplitudes = windows.first + start_scales * controls[count:].reshape(start_scales.shape)
        pde.coefficients.data.copy_(torch.from_numpy(coefficients))
        starts = windows.starts(amplitudes).requires_grad_()
        squares = (misfits := windows.misfits(pde, starts)).square().sum()
        total = squares.item() / 2
        if not np.isfinite(total):
            return 1e30, 0 * controls
        best = min(
            best, (total, windows.coherence(misfits.detach()), coefficients), key=lambda found: found[0]
        )
        by_coefficient, by_start = (
            g.numpy() for g in torch.autograd.grad(squares / 2, [pde.coefficients, starts])
        )
        by_amplitude = sample.waves.analyse(by_start.reshape(amplitudes.shape))
        return total, np.append(root.T @ by_coefficient, start_scales * by_amplitude)

    def give_up(_: Array) -> None:
        if trials >= PATIENCE and best[1] > HOPELESS:
            raise StopIteration

    pde.requires_grad_(True)
    with torch.enable_grad():
        options = {
            "maxiter": ITERATIONS,
            "maxfun": ITERATIONS + 10,
            "maxcor": 20,
            "ftol": 0.02 / windows.weights.numel(),
        }
        scipy.optimize.minimize(
            cost,
            np.zeros(count + start_scales.size),
            jac=True,
            method="L-BFGS-B",
            options=options,
            callback=give_up,
        )
    follows = best[1] < COHERENT
    pde.requires_grad_(False).coefficients.copy_(torch.from_numpy(best[2] if follows else guess))
    return bool(follows)
