"""The README's figure: from noisy readings of Lorenz-63 to a reconstruction, equations and a forecast.

python -m examples.readme_figure
"""

import numpy as np
import pandas as pd
import sympy
from matplotlib import pyplot
from scipy.integrate import solve_ivp

import surrogate
from examples.make_gallery import ROOT, save_small
from surrogate.evaluation.report.drawing import BLUE, GREY, INK, styled

ROWS, SHOWN, AHEAD = 1000, 260, 110


def lorenz(_, state):
    x, y, z = state
    return [10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z]


def make_record():
    """The truth, which goes on past the readings, and those."""
    random, times = np.random.default_rng(0), pd.Index(np.arange(ROWS + AHEAD) / 40, name="time")
    states = solve_ivp(lorenz, (0, times[-1]), [-5, -7, 20], t_eval=times, rtol=1e-9).y.T
    truth = pd.DataFrame(states, times, ["x", "y", "z"])
    readings = (truth + random.normal(0, 2, truth.shape)).mask(random.random(truth.shape) < 0.3).iloc[:ROWS]
    readings.iloc[ROWS - 150 : ROWS - 115] = np.nan
    return truth, readings


def typeset(name, terms):
    parts = (f"{one.coefficient:+.2f}\\,{sympy.latex(sympy.sympify(one.term))}" for one in terms.itertuples())
    return f"$\\mathrm{{d}}{name}/\\mathrm{{d}}t = {''.join(parts).removeprefix('+')}$"


def draw(truth, readings, model):
    figure, panels = pyplot.subplot_mosaic(
        [["given", "call"], ["found", "equations"]],
        figsize=(9, 3.6),
        width_ratios=[2.5, 1],
        layout="constrained",
    )
    figure.get_layout_engine().set(wspace=0.04, hspace=0.06)
    given, found, shown = panels["given"], panels["found"], readings.x.iloc[-SHOWN:]
    given.plot(shown, ".", color=INK, markersize=4)
    given.set_title("You bring noisy readings with gaps, …", weight="bold")

    forecast = model.forecast(AHEAD).sel(variable="x")
    estimate = model.analysis["mean"].to_pandas().x.iloc[-SHOWN:]
    found.plot(shown, ".", color=GREY, markersize=3, alpha=0.6)
    found.plot(estimate, color=BLUE, linewidth=1.8)
    low, *_, high = forecast["quantiles"].T
    found.fill_between(forecast.time, low, high, color="#d9822b", alpha=0.25, lw=0)
    found.plot(forecast.time, forecast["mean"], color="#d9822b", linewidth=1.8)
    found.plot(truth.x.iloc[ROWS - SHOWN :], "--", color=INK, linewidth=0.7)
    found.set_title("You get a reconstruction, a forecast with its 90 % band, …", weight="bold")
    found.set_xlabel("time (the truth is dashed)")
    for axes in (given, found):
        axes.set(xlim=(shown.index[0], truth.index[-1]), ylim=(-23, 23), yticks=[-20, 0, 20], ylabel="x")
    given.tick_params(labelbottom=False)

    call, equations = panels["call"], panels["equations"]
    call.set_title("… and no settings", weight="bold")
    box = {"boxstyle": "round,pad=0.7", "facecolor": "#f0f3f6", "linewidth": 0}
    call.text(0.04, 0.5, "surrogate.fit(readings)", family="monospace", size=11, va="center", bbox=box)
    equations.set_title("… and the equations", weight="bold")
    for row, (name, terms) in enumerate(model.terms.groupby("variable")):
        equations.text(0, 0.76 - 0.28 * row, typeset(name, terms), size=10.5, color=BLUE)
    for axes in (call, equations):
        axes.set_axis_off()
    return figure


if __name__ == "__main__":
    truth, readings = make_record()
    with styled():
        figure = draw(truth, readings, surrogate.fit(readings, out=False))
        save_small(figure, ROOT / "docs" / "figures" / "overview.png", width=1350)
