# %% [markdown]
# # Turbulence from a tenth of its cells
#
# Learn a turbulent flow from noisy readings at a few random cells, and fill in all the others.
#
# A steady shear drives a fluid on a periodic square: this is Kolmogorov flow. We solve for the vorticity on a finer
# grid, and read a tenth of 32 × 32 cells at each time, with a noise of a fifth of the signal.
# `python train.py model=kolmogorov` makes and fits such a record in one command. Either takes a few minutes.

# %%
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

import surrogate

side, rows = 32, 400
fine = 2 * side
axis, times = 2 * np.pi * np.arange(fine) / fine, 0.2 * np.arange(rows)
ky, kx = np.meshgrid(*[np.fft.fftfreq(fine, 1 / fine)] * 2, indexing="ij")
squares = kx**2 + ky**2
slopes = 1j * np.array([kx, ky]) * (squares < (fine / 3) ** 2)


def flow(_, vorticity):
    waves = np.fft.fft2(vorticity.reshape(fine, fine))
    (w_x, w_y), (v, minus_u) = np.fft.ifft2([slopes * waves, -slopes * waves / squares.clip(1)]).real
    friction = np.fft.ifft2((0.1 + 0.02 * squares) * waves).real
    return (minus_u * w_x - v * w_y - friction - 4 * np.cos(4 * axis)[:, None]).ravel()


random = np.random.default_rng(0)
states = solve_ivp(flow, (-30, times[-1]), random.normal(size=fine**2), t_eval=times, rtol=1e-4).y.T
truth = xr.DataArray(states.reshape(rows, fine, fine), {"time": times, "y": axis, "x": axis}, name="w")
truth = truth[:, ::2, ::2]
readings = (truth + random.normal(0, 0.5, truth.shape)).where(random.random(truth.shape) < 0.1)

# %% [markdown]
# ## Fit
#
# We say only that the edges are joined. The velocity at a cell depends on the vorticity everywhere, so no stencil
# holds this law. The search notices that, and fits [a spectral law by shooting](../networks.md).

# %%
model = surrogate.fit(readings, data={"grid": "periodic"}, out=False, quiet=True)
print(model)

# %% [markdown]
# `|∇|⁻²w` is the stream function, so the products of its slopes with those of `w` are the advection. The true
# coefficients are ±1 for those, 0.1 for the drag and 0.02 for the viscosity.
#
# ## Reconstruction

# %%
estimate, spread = model.analysis["mean"], model.analysis["spread"]
errors, inside = estimate - truth, float((abs(estimate - truth) < 1.645 * spread).mean())
print(
    f"The error is {float(errors.std() / truth.std()):.0%} of the signal; the 90 % bands hold {inside:.0%}."
)

figure, (*maps, spectra) = plt.subplots(1, 4, figsize=(10, 2.7), layout="constrained")
for axes, (title, field) in zip(
    maps, {"Truth": truth, "Readings": readings, "Reconstruction": estimate}.items(), strict=True
):
    axes.imshow(field[rows // 2], vmin=-8, vmax=8, cmap="RdBu_r", origin="lower")
    axes.set(title=title, xticks=[], yticks=[], facecolor="0.8")
rings = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side, 1 / side)] * 2)).round().astype(int).ravel()
for label, field, style in [
    ("truth", truth, "k-"),
    ("reconstruction", estimate, "C1--"),
    ("error", errors, "C0:"),
]:
    power = (abs(np.fft.fft2(field, norm="forward")) ** 2).mean(0).ravel()
    spectra.semilogy(range(1, side // 2), np.bincount(rings, power)[1 : side // 2], style, label=label)
spectra.set(title="Spectra", xlabel="wavenumber", ylabel="variance")
spectra.legend(frameon=False, fontsize="small")
plt.show()
