# %% [markdown]
# # Equations from a noisy chaotic record
#
# Find the equations of a chaotic system from noisy readings with gaps, with no settings.
#
# We first make a record whose law we know. It follows the three equations of Lorenz (1963). Each reading
# gets an error with a standard deviation of 2, a quarter of the signal's, and three readings in ten are lost.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import surrogate


def lorenz(_, state):
    x, y, z = state
    return [10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z]


random = np.random.default_rng(0)
times = pd.Index(np.arange(1000) / 40, name="time")
states = solve_ivp(lorenz, (0, 25), [-5, -7, 20], t_eval=times, rtol=1e-9).y.T
truth = pd.DataFrame(states, times, ["x", "y", "z"])
readings = (truth + random.normal(0, 2, truth.shape)).mask(random.random(truth.shape) < 0.3)
readings.loc[2:2.6] = np.nan  # For a while, all three sensors fail.

# %% [markdown]
# ## Fit
#
# Pass the table as it is, and do not smooth or fill it. Differences of such noisy readings would be useless as
# derivatives, so `fit` takes none. It runs a Kalman filter for each candidate model, and asks how likely the
# readings are under that model. With `out=False` it works in memory and writes no files.

# %%
model = surrogate.fit(readings, out=False)

# %% [markdown]
# The search has kept the seven true terms, each with its standard error. It has also told two kinds of error
# apart. The *observation error* is the noise of the sensors. The *model error*, whose covariance is called Q, is
# what the equations fail to predict in one step, and here there is next to none.
#
# `model.terms` holds the coefficients as a table, and `model.equations` holds SymPy expressions.

# %%
print(model.terms.round(2))

# %% [markdown]
# ## Reconstruct
#
# `model.analysis` is the estimate of the true state at each time, given the readings before and after it. The
# equations carry it through the gap.

# %%
estimate = model.analysis["mean"].to_pandas()
print(f"Error of the readings: {(readings - truth).std().mean():.2f}")
print(f"Error of the reconstruction: {(estimate - truth).std().mean():.2f}")

_, axes = plt.subplots(figsize=(8, 2.8), layout="constrained")
axes.plot(truth.x.loc[:5], color="0.8", linewidth=5, label="truth")
axes.plot(estimate.x.loc[:5], label="reconstruction")
axes.plot(readings.x.loc[:5], "k.", markersize=4, label="readings")
axes.set(xlabel="time", ylabel="x")
axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
plt.show()

# %% [markdown]
# ## Forecast
#
# A forecast is an ensemble of runs, which differ in their first state and in their coefficients. Chaos drives
# them apart, so the bands show how far ahead the system can be predicted. `model.forecast` gives the numbers
# behind this picture.

# %%
model.plot(steps=160)
plt.show()
