"""The figures that show scores and the fit. Each draws on a figure that it is given."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from surrogate.data.layout import Layout, fields_of
from surrogate.evaluation.assessment import Results
from surrogate.evaluation.report.drawing import (
    BLUE,
    GREY,
    LINES,
    WIDTH,
    error_limits,
    gallery,
    log_scale,
    named_panels,
    numeric,
    panels,
    text,
)
from surrogate.model.fitted import FittedModel

MIN_CASES = 20
"""Fewer one-step errors than this tell nothing of their distribution."""
NEGLIGIBLE_ERROR = 1e-3
"""A model error below this many standard deviations of the data has no structure worth showing."""
NAMED_VARIABLES = 25


def _array(values: Any) -> Any:
    return np.array(values, dtype=float)


def draw_skill(figure: Figure, skill: Results) -> None:
    linear, logarithmic = panels(figure, 2)
    for axes in (linear, logarithmic):
        first = int(axes is logarithmic)
        axes.plot(skill["lead"][first:], np.maximum(skill["nrmse"][first:], 1e-17), **LINES["surrogate"])
        axes.axhline(0.5, color=GREY, linestyle=":")
        axes.set(xlabel=f"lead ({skill['unit']})", ylabel="NRMSE", xlim=(0, None))
    linear.set(ylim=(0, min(2, max(1, 1.05 * max(skill["nrmse"])))), title="Forecast error")
    logarithmic.set_title("Its growth")
    log_scale(logarithmic.yaxis)
    if (horizon := skill["horizon"]) is not None:
        linear.plot(horizon, 0.5, "o", color=BLUE)
        linear.annotate(f"π½ = {horizon:.2f}", (horizon, 0.5), (8, -14), textcoords="offset points")


def draw_errors(figure: Figure, scores: Results, lead_label: str) -> None:
    for name, axes in named_panels(figure, scores["cases"]):
        curves = {who: _array(scores["rmse"][who][name]) for who in scores["labels"]}
        for who, curve in curves.items():
            marker = "." if np.isfinite(curve).sum() < 8 else ""
            axes.plot(scores["leads"], curve, marker=marker, label=scores["labels"][who], **LINES[who])
        ceiling = 3 * np.nan_to_num([curves["climatology"], curves["persistence"]]).max()
        axes.set_ylim(0, min(axes.get_ylim()[1], ceiling or np.inf))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    figure.supxlabel(lead_label)
    figure.supylabel("RMSE")


def draw_calibration(figure: Figure, scores: Results, innovations: Any, lead_label: str) -> None:
    coverage, histogram = panels(figure, 2)
    coverage.axhspan(80, 97, color=BLUE, alpha=0.07, linewidth=0)
    coverage.axhline(90, color=GREY, linestyle=":")
    for shares in list(scores["coverage"].values())[:40]:
        coverage.plot(scores["leads"], 100 * _array(shares), color=GREY, linewidth=0.6, alpha=0.6)
    coverage.plot(scores["leads"], 100 * _array(scores["pooled_coverage"]), ".-", **LINES["surrogate"])
    coverage.set(title="Observations inside the 90 % interval", xlabel=lead_label, ylabel="%")
    coverage.set_ylim(min(60, coverage.get_ylim()[0]), 101)
    coverage.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if len(values := innovations[np.isfinite(innovations)].clip(-5, 5)):
        edges = np.linspace(-5, 5, int(np.clip(2 * len(values) ** 0.5, 15, 61)))
        histogram.hist(values, edges.tolist(), density=True, color=BLUE, alpha=0.5)
    grid = np.linspace(-5, 5, 200)
    histogram.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), label="as predicted", **LINES["data"])
    histogram.set(title="One-step errors", xlabel="error / predicted standard deviation", ylabel="density")
    histogram.legend()


def draw_lyapunov(figure: Figure, spectra: Results, time_unit: str) -> None:
    own, theirs = spectra["surrogate"], spectra["reference"] if spectra.get("comparable") else None
    axes, *rest = panels(figure, 1 + bool(theirs))
    index = np.arange(1, len(own["exponents"]) + 1)
    axes.plot(index, own["exponents"], "o", markersize=5, label="surrogate", **LINES["surrogate"])
    axes.set(title="Lyapunov exponents", ylabel=f"per {time_unit or 'unit of time'}")
    if theirs:
        axes.plot(index, theirs["exponents"], "+-", label="reference", **LINES["reference"])
        axes.legend()
        errors = 2 * np.hypot(*(_array(part["errors"] or 0) for part in (own, theirs)))
        difference = _array(own["exponents"]) - theirs["exponents"]
        rest[0].errorbar(index, difference, errors, fmt="o", color=BLUE, markersize=3, linewidth=0.8)
        rest[0].set_title("Surrogate − reference, with two standard errors")
    for one in (axes, *rest):
        one.axhline(0, color=GREY, linewidth=0.6)
        one.set_xlabel("index")
        one.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def draw_psd(figure: Figure, psd: Results, time_unit: str) -> None:
    curves = {who: densities for who, densities in psd.items() if who != "frequency" and densities}
    for name, axes in named_panels(figure, next(iter(curves.values()))):
        for who, densities in curves.items():
            density = _array(densities[name])
            axes.plot(psd["frequency"], np.where(density > 0, density, np.nan), label=who, **LINES[who])
        if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
            log_scale(axes.xaxis)
            log_scale(axes.yaxis)
    figure.supxlabel(f"frequency (cycles per {time_unit or 'unit of time'})")
    figure.supylabel("power spectral density")


def draw_site_errors(figure: Figure, errors: dict[str, xr.DataArray]) -> None:
    by_field = {who: fields_of(array) for who, array in errors.items()}
    names = list(by_field["surrogate"])
    if by_field["surrogate"][names[0]].ndim == 2:
        rows = []
        for name in names:
            scale = error_limits(by_field["persistence"][name])
            rows.append([(f"{text(name)}, {who}", fields[name], scale) for who, fields in by_field.items()])
        gallery(figure, rows)
        return
    for name, axes in named_panels(figure, names, columns=2):
        for who, fields in by_field.items():
            (dim,) = fields[name].dims
            axes.plot(numeric(fields[name][dim]), fields[name], label=who, **LINES[who])
        axes.set(xlabel=text(dim), ylabel="RMSE", ylim=(0, None))


def model_error_structure(fitted: FittedModel) -> tuple[Any, Any]:
    """Of Q, the (state,) standard deviations and the (state, state) correlations; None for what needs no picture."""
    error = fitted.space.variable_error
    std, correlation = error.variances().detach().cpu().sqrt().numpy(), None
    if error.is_zero or std.max() < NEGLIGIBLE_ERROR:
        return None, None
    if not fitted.is_large:
        positive = np.where(std > 0, std, 1)
        correlation = error.dense().detach().cpu().numpy() / positive / positive[:, None]
        correlation = correlation if np.abs(np.triu(correlation, 1)).max() > 0.01 else None
    tabulated = fitted.state_layout.grid is None and len(std) <= NAMED_VARIABLES
    return None if tabulated or np.ptp(std) <= 0.01 * std.max() else std, correlation


def draw_model_error(figure: Figure, layout: Layout, std: Any, correlation: Any) -> None:
    if std is not None and layout.grid is not None and len(layout.grid.shape) == 2:
        maps = [(name, part) for name, part in fields_of(layout.label(std)).items() if part.max() > 0][:3]
        title = "√Q, in standard deviations of the data"
        gallery(figure, [[(f"{text(name)}\n{title}", part, error_limits(std)) for name, part in maps]])
        if len(maps) == 1:  # Across the whole page, a map would be stretched.
            rows, columns = maps[0][1].shape
            figure.set_layout_engine("constrained", rect=(0, 0, np.clip(0.3 * columns / rows, 0.4, 1), 1))
        return
    all_axes, index = panels(figure, 1 if correlation is None else 2), np.arange(layout.size)
    if std is None:
        all_axes.pop().set_axis_off()  # A square picture would lie at the far end of a whole row.
    else:
        axes = all_axes[0]
        axes.set_title("√Q, in standard deviations of the data")
        axes.plot(index, std, **LINES["surrogate"])
        axes.set(xlabel="entry of the state", ylim=(0, 1.2 * std.max()))
    if correlation is not None:
        axes = all_axes[-1]
        figure.colorbar(axes.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1))
        axes.set_title("Correlations of Q")
        if layout.grid is None and layout.size <= NAMED_VARIABLES:
            names = [text(name) for name in layout.fields]
            axes.set_xticks(index, names, rotation=90 * (len(names) > 5))
            axes.set_yticks(index, names)


def draw_learning(figure: Figure, history: list[dict[str, float]]) -> None:
    titles = {"log_likelihood": "Log-likelihood per observation", "loss": "Loss"}
    keys = [key for key in titles if any(key in entry for entry in history)][:1] or list(history[-1])[:2]
    for axes, key in zip(panels(figure, len(keys)), keys, strict=True):
        values = _array([entry.get(key) for entry in history])
        axes.plot(np.arange(1, len(values) + 1), values, ".-", markersize=4, color=BLUE)
        axes.set(title=titles.get(key, text(key)), xlabel="iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.set_size_inches(WIDTH, 2.4)
