# %% [markdown]
# # A seasonal forecast
#
# Forecast a real record with seasons and a trend, and check the forecasts on years that the fit never saw.
#
# The data are the carbon dioxide in the air at Mauna Loa from 1958 to 2001, as measured by Keeling and Whorf of the
# Scripps Institution. They come with the statsmodels package. We take monthly means, of which a few are missing.

# %%
import matplotlib.pyplot as plt
import pandas as pd
from statsmodels.datasets import co2

import surrogate

monthly = co2.load_pandas().data.resample("MS").mean()

# %% [markdown]
# ## Fit
#
# Leave the seasons and the trend in the data. Since the rows have dates, the search tries terms that follow the
# calendar, such as `sin(year)`, and keeps them if they help. It sets the last fifth of the record aside for testing.

# %%
model = surrogate.fit(monthly, out=False, quiet=True)
print(model)

# %% [markdown]
# The sines and cosines are the yearly breathing of the northern forests. The other three terms make the
# steady rise. The model error stands for all that this one series cannot tell, such as the weather. Unlike the
# observation error, it adds up from month to month, so the bands of a forecast keep widening.
#
# ## Forecast
#
# Any stretch of the record can start a forecast. This one starts at the end of 1998, among the held-out years.
# The circles show what happened.

# %%
figure = model.plot(steps=36, observations=monthly[:"1998"])
figure.axes[0].plot(monthly["1999":], "o", color="k", fillstyle="none", markersize=4)
figure.axes[0].set(ylabel="parts per million")
plt.show()

# %% [markdown]
# ## Check
#
# One forecast proves little. `evaluate` starts one from every held-out month, and scores them by their *lead*,
# the time since the start. It scores some baselines on the same months. *Persistence* repeats the latest value,
# and an *autoregression* is a linear regression on the months before.

# %%
scores = model.evaluate(steps=24)["forecasts"]
rivals = ["surrogate", "persistence", "autoregression"]
rmse = pd.DataFrame({name: scores["rmse"][name]["co2"] for name in rivals}, scores["leads"])
coverage = pd.Series(scores["coverage"]["co2"], scores["leads"])
print(rmse.assign(coverage=coverage).loc[[1, 6, 12, 24]].round(2))

_, axes = plt.subplots(figsize=(8, 2.8), layout="constrained")
rmse.plot(ax=axes, xlabel="lead (months)", ylabel="RMSE (parts per million)", ylim=(0, None), marker=".")
axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
plt.show()

# %% [markdown]
# One month ahead the model is about level with the autoregression, and further ahead it is better. The coverage is
# the share of the outcomes that fell inside the 90 % interval. At long leads it is a rough figure, since nine years
# hold few independent cases.
