# %% [markdown]
# # A partial differential equation
#
# Find the equation of a field from a noisy film of it, even though it holds a fourth derivative.
#
# The Kuramoto-Sivashinsky equation, `u_t = -u u_x - u_xx - u_xxxx`, describes the wrinkles of a flame front, and
# is chaotic. We solve it on a ring of 96 points, and add noise of about 15 % of the signal.

# %%
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

import surrogate

x, times = np.arange(96) / 2, np.arange(260) / 2
k = 2 * np.pi * np.fft.rfftfreq(96, 0.5)


def flame(_, u):
    return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))


random = np.random.default_rng(0)
start = np.cos(k[1] * x) + np.sin(k[4] * x) + np.sin(k[5] * x)
states = solve_ivp(flame, (0, 130), start, "LSODA", t_eval=times, rtol=1e-7, atol=1e-8).y.T
truth = xr.DataArray(states, {"time": times, "x": x}, name="u")
film = truth[:200] + random.normal(0, 0.2, (200, 96))

# %% [markdown]
# ## Fit
#
# We say only that the ends of the grid are joined. A fourth difference of this film would be all noise, so the
# search uses the equation's *weak form*: it integrates the film against smooth waves, and moves the derivatives
# onto those.

# %%
model = surrogate.fit(film, data={"grid": "periodic"}, out=False, quiet=True)
print(model)

# %% [markdown]
# Of all products of the field and its derivatives, the three true terms are left. The equation had to earn its
# place, by forecasting better than the linear laws. Their scores say by about how many per cent they lost.

# %%
print(model.candidates[["score", "candidate"]].head(3).round(1).to_string(index=False))

# %% [markdown]
# ## Forecast
#
# The forecast starts where the film ends. It is the mean of an ensemble, so its pattern fades where the members
# come to disagree.

# %%
forecast = model.forecast(60)["mean"]

figure, (top, bottom) = plt.subplots(2, figsize=(8, 3.8), sharex=True, layout="constrained")
style = {"x": "time", "vmin": -3, "vmax": 3, "cmap": "RdBu_r", "add_colorbar": False, "add_labels": False}
film.plot(ax=top, **style)
forecast.plot(ax=top, **style)
truth.plot(ax=bottom, **style)
top.axvline(100, color="k")
top.set(title="The film, and from time 100 the forecast", ylabel="x")
bottom.set(title="Truth", xlabel="time", ylabel="x")
plt.show()
