# %% [markdown]
# # A driven system
#
# Learn how a system responds to a known input, and simulate its response to a new one.
#
# A mass hangs on a spring that stiffens as it stretches, which is called a Duffing oscillator. We shake it with
# a random force. The force is recorded exactly, and the position with an error of 0.05.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import surrogate


def respond(force, times):
    def rate(time, state):
        position, speed = state
        return [speed, force(time) - position - 0.5 * position**3 - 0.3 * speed]

    position = solve_ivp(rate, times[[0, -1]], [0, 0], t_eval=times, rtol=1e-8).y[0]
    return pd.DataFrame({"force": force(times), "position": position}, pd.Index(times, name="time"))


random = np.random.default_rng(0)
shaking = CubicSpline(np.arange(101), random.normal(0, 1, 101))
readings = respond(shaking, np.arange(1000) / 10)
readings["position"] += random.normal(0, 0.05, len(readings))

# %% [markdown]
# ## Fit
#
# Name the columns that are inputs. An input acts on the system, but the model does not try to predict it. As for
# the [pendulum](pendulum_from_its_angle.md), the search adds the speed, `position'`, by itself.

# %%
model = surrogate.fit(readings, data={"inputs": "force"}, out=False, quiet=True)
print(model)

# %% [markdown]
# ## Simulate
#
# A hard test is a long run under another kind of input, with no readings to correct it. We use a sine wave whose
# frequency rises through the resonance. `simulate` takes a table in which the first rows have readings, which set
# the state, and the later rows have only the input.

# %%
sweep = respond(lambda time: 0.6 * np.sin(0.012 * time**2), np.arange(1200) / 10)
plan = sweep.assign(position=sweep.position.loc[:3])
simulated = model.simulate(plan).to_pandas()
print(f"Error of the simulation: {(simulated.position - sweep.position).std():.3f}")
print(f"Size of the response: {sweep.position.std():.3f}")

_, (top, bottom) = plt.subplots(2, figsize=(8, 3.8), sharex=True, height_ratios=[1, 3], layout="constrained")
top.plot(sweep.force, "k", linewidth=1)
top.set(ylabel="force")
bottom.plot(sweep.position, color="0.8", linewidth=4, label="truth")
bottom.plot(simulated.position, linewidth=1.2, label="simulation")
bottom.set(xlabel="time", ylabel="position")
bottom.legend(loc="upper left", ncols=2)
plt.show()

# %% [markdown]
# The model follows the resonance and its collapse, because the true terms are among those that the search tries.
# On a real machine they may not be, and small errors can add up over a long run. So check the simulation of the
# held-out rows, which `model.evaluate()` scores, before you rely on one.
