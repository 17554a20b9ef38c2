# %% [markdown]
# # Calibrating your own model
#
# Estimate the parameters of equations that you already have, with their standard errors.
#
# Our equations are those of Lotka and Volterra, for hares and the lynx that eat them. A plain function that
# returns the rates of change is all that is needed. Its keyword arguments are the parameters, and their defaults
# are the first guesses.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import surrogate


def hares_and_lynx(x, growth=1.0, predation=0.05, death=1.0, conversion=0.05):
    hare, lynx = x
    return np.array([hare * (growth - predation * lynx), lynx * (conversion * hare - death)])


# %% [markdown]
# We make a census twice a year for forty years. The true parameters are up to a factor of two from the guesses,
# and each count is off by about 20 %.

# %%
years = pd.Index(np.arange(80) / 2, name="time")


def solve(start, **parameters):
    path = solve_ivp(lambda _, x: hares_and_lynx(x, **parameters), (0, 40), start, t_eval=years, rtol=1e-9)
    return pd.DataFrame(path.y.T, years, ["hare", "lynx"])


true_values = {"growth": 0.55, "predation": 0.028, "death": 0.8, "conversion": 0.024}
census = solve([30, 4], **true_values) * np.random.default_rng(0).lognormal(0, 0.2, (80, 2))

# %% [markdown]
# ## Fit
#
# Fitting one long solution by least squares is fragile. With a wrong period it drifts out of step with the data,
# and the optimizer settles in a false minimum. A filter corrects the state at every count, so the equations only
# have to predict the next one.
#
# `learn` says which parameters to estimate, here all of them. `log` says that the errors are in proportion to
# the counts.

# %%
model = surrogate.fit(
    census, model=hares_and_lynx, dynamics={"learn": True}, data={"log": True}, out=False, quiet=True
)
estimates = pd.DataFrame(
    {
        "truth": true_values,
        "estimate": model.metrics["parameters"],
        "error": model.metrics["parameter_errors"],
    }
)
print(estimates.round(4))

# %% [markdown]
# Each estimate is within two standard errors of the truth. The fit has also estimated the size of the
# counting errors, and that of the model error. A large model error would be a sign that the equations lack
# something.

# %%
print("Observation error:", model.R.diagonal().sqrt().numpy().round(3))
print("Model error:", model.Q.diagonal().sqrt().numpy().round(3))

# %% [markdown]
# ## Before and after
#
# Both curves are plain solutions of the equations, from the reconstructed first state.

# %%
start = model.analysis["mean"][0].to_numpy()
guessed, calibrated = solve(start), solve(start, **model.metrics["parameters"])

_, panels = plt.subplots(2, figsize=(8, 3.8), sharex=True, layout="constrained")
for axes, name in zip(panels, census, strict=True):
    axes.plot(guessed[name], color="0.75", label="first guess")
    axes.plot(calibrated[name], label="calibrated")
    axes.plot(census[name], "k.", markersize=4, label="census")
    axes.set(ylabel=name)
panels[0].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
panels[1].set(xlabel="year")
plt.show()
