# %% [markdown]
# # Online estimation
#
# Track a system one reading at a time, and notice when a sensor gets worse.
#
# A buoy measures the eastward and northward current, which turns in circles and is stirred by the wind. Both
# sensors have an error of 0.4, until at hour 900 the first one is fouled and its error triples.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import surrogate

random = np.random.default_rng(0)
turn, states = np.array([[0.9, 0.3], [-0.3, 0.9]]), [np.zeros(2)]
for _ in range(1499):
    states.append(turn @ states[-1] + random.normal(0, 0.3, 2))

truth = pd.DataFrame(states, columns=["east", "north"])
noise = pd.DataFrame(0.4, truth.index, truth.columns)
noise.loc[900:, "east"] = 1.2
readings = truth + random.normal(0, noise)

# %% [markdown]
# ## Fit the past
#
# The dynamics are learned once, from the first 500 hours.

# %%
model = surrogate.fit(readings[:500], out=False, quiet=True)
print(model)

# %% [markdown]
# ## Follow the stream
#
# `model.online()` gives a filter that takes one row at a time. With each row it updates the state, and also its
# estimates of the model error Q and the observation error R. `memory=100` makes those rest on about the last
# hundred rows, so that they can follow a change. For comparison, a second filter learns nothing.


# %%
def follow(online):
    rows = {}
    for hour, row in readings[500:].iterrows():
        online.update(row)
        rows[hour] = [float(online.mean[0]), float(online.spread[0]), *online.R.diagonal().sqrt().tolist()]
    return pd.DataFrame(rows, ["mean", "spread", "east", "north"]).T


adaptive, fixed = follow(model.online(memory=100)), follow(model.online(learn=[]))

_, axes = plt.subplots(figsize=(8, 2.8), layout="constrained")
axes.plot(noise[500:], color="0.8", linewidth=4)
adaptive[["east", "north"]].plot(ax=axes, xlabel="hour", ylabel="observation error", ylim=(0, 1.5))
plt.show()

# %% [markdown]
# The true errors are grey. The estimate for the fouled sensor rises to its new level, and that for the sound one
# stays where it was. The adaptive filter therefore trusts the fouled sensor less. The fixed one chases its
# noise, and is overconfident.

# %%
for name, track in {"adaptive": adaptive, "fixed": fixed}.items():
    errors = (track["mean"] - truth.east).loc[1100:]
    inside = (errors.abs() < 1.645 * track.spread.loc[1100:]).mean()
    print(f"{name}: error {errors.std():.2f}, with {inside:.0%} of the true values inside the 90 % interval")
