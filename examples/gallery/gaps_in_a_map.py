# %% [markdown]
# # Filling the gaps of a map
#
# Estimate the temperature of the sea under clouds, and how uncertain that estimate is.
#
# We invent eighty daily satellite images. Warm and cold eddies drift eastwards, and slowly change their shape.
# Clouds hide about two fifths of each image, and one corner is land.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import surrogate

random = np.random.default_rng(0)


def patches():
    smooth = gaussian_filter(random.normal(size=(16, 48)), 2, mode="wrap")
    return smooth / smooth.std()


eddies = [patches()]
for _ in range(79):
    eddies.append(0.95 * np.roll(eddies[-1], 1, axis=1) + 0.3 * patches())

axes = {"time": pd.date_range("2024-06-01", periods=80), "lat": np.arange(30, 46), "lon": np.arange(-70, -22)}
truth = xr.DataArray(18 + np.array(eddies), axes, name="temperature")
cloudy = truth.copy(data=[patches() > 0.25 for _ in eddies])
truth = truth.where(np.hypot(truth.lat - 45, truth.lon + 70) > 5).sel(lon=slice(-70, -47))
images = (truth + random.normal(0, 0.1, truth.shape)).where(~cloudy)

# %% [markdown]
# ## Fit
#
# `fit` finds the grid from the coordinates, and takes cells that are never seen for land. A path to a NetCDF file
# would do as well as this array. For a map, the search tries partial differential equations, leading patterns and
# *stencils*, which predict each cell from its neighbours on the day before.

# %%
model = surrogate.fit(images, out=False, quiet=True)
print(model)

# %% [markdown]
# The images' true error is 0.1. As the note warns, the model takes them as nearly exact, so it fills the clouds but
# does not clean the clear cells.
#
# ## Fill the gaps
#
# The reconstruction of a hidden cell draws on the clear cells around it, and on the days before and after, when
# the same water was elsewhere. Its `spread` is a standard deviation, and grows towards the inside of a
# cloud. Grey cells have no value.

# %%
filled, spread = model.analysis["mean"], model.analysis["spread"]

figure, panels = plt.subplots(2, 2, figsize=(8, 5), sharex=True, sharey=True, layout="constrained")
maps = {"Image": images, "Reconstruction": filled, "Truth": truth, "Spread": spread}
for panel, (title, array) in zip(panels.flat, maps.items(), strict=True):
    scale = {"cmap": "Purples", "vmin": 0} if title == "Spread" else {"vmin": 15, "vmax": 21}
    array.sel(time="2024-07-10").plot(ax=panel, add_labels=False, **scale)
    panel.set(title=title, facecolor="0.75")
plt.show()

# %% [markdown]
# Since we know the truth, we can score the cells under the clouds, beside a straight line between each cell's
# clear days. With real data, hide some further values before the fit and score those.

# %%
errors = (filled - truth).where(cloudy)
interpolated = (images.interpolate_na("time") - truth).where(cloudy)
inside = (abs(errors) < 1.645 * spread).sum() / errors.count()
print(f"Error of interpolation in time: {interpolated.std():.2f}")
print(f"Error of the reconstruction: {errors.std():.2f}")
print(f"True values inside its 90 % interval: {inside:.0%}")
