# %% [markdown]
# # A pendulum from its angle
#
# Recover a variable that was never measured, together with the law that governs it.
#
# The state of a pendulum is its angle and its speed, but a camera sees only the angle. We release one from near
# the top, where it is far from linear, and read its angle twenty times a second with an error of 0.05 radians.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import surrogate


def pendulum(_, state):
    angle, speed = state
    return [speed, -9.81 * np.sin(angle) - 0.15 * speed]


random = np.random.default_rng(0)
times = pd.Index(np.arange(500) / 20, name="time")
angle, speed = solve_ivp(pendulum, (0, 25), [2.8, 0], t_eval=times, rtol=1e-9).y
readings = pd.DataFrame({"angle": angle + random.normal(0, 0.05, len(times))}, times)

# %% [markdown]
# ## Fit
#
# No equation in the angle alone can swing, since the same angle is passed in both directions. The search notices
# that earlier readings still predict its errors, and tries models with hidden variables. The one that wins here
# adds the angle's derivative, which it calls `angle'`.

# %%
model = surrogate.fit(readings, out=False, quiet=True)
print(model)

# %% [markdown]
# These are the pendulum's equations, with the sine, the 9.81 of gravity and the 0.15 of friction.
#
# The model with its hidden variables is `model.full`. Use it whenever you want to see them, or to step the whole
# state. `model` itself answers in the variables that you gave it.
#
# ## The hidden speed
#
# The reconstruction of `model.full` includes the speed. Compare it with the usual estimate, the difference of
# neighbouring readings, which magnifies their noise.

# %%
estimate = model.full.analysis["mean"].to_pandas()
differences = np.gradient(readings.angle, times)
print(f"Error of the speed from differences: {np.std(differences - speed):.3f}")
print(f"Error of the speed from the model: {np.std(estimate.iloc[:, 1] - speed):.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), sharex=True, sharey=True, layout="constrained")
left.plot(readings.angle, differences, "k.-", markersize=3, linewidth=0.4)
left.set(title="From differences", xlabel="angle", ylabel="speed")
right.plot(estimate["angle"], estimate["angle'"])
right.set(title="From the model", xlabel="angle")
plt.show()
