"""The figures of an evaluation. Each draws on a figure that it is given."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from scipy.stats import norm

from surrogate.evaluation.assessment import Results
from surrogate.evaluation.report.drawing import (
    BLUE,
    GREY,
    INK,
    WIDTH,
    fields_of,
    gallery,
    legend,
    limits,
    numeric,
    panels,
    text,
)
from surrogate.model.fitted import FittedModel

ORANGE = "#d9822b"
LINES: dict[str, dict[str, Any]] = {
    "surrogate": {"color": BLUE, "linewidth": 1.8, "zorder": 3},
    "reference": {"color": INK, "linewidth": 1.0, "zorder": 4},
    "data": {"color": INK, "linewidth": 1.0},
    "persistence": {"color": GREY, "linestyle": "--"},
    "climatology": {"color": GREY, "linestyle": ":"},
    "linear": {"color": ORANGE},
    "autoregression": {"color": "#2f9e6e"},
    "linear_with_inputs": {"color": "#9b59b6"},
}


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
    logarithmic.set(yscale="log", title="Its growth")
    if (horizon := skill["horizon"]) is not None:
        linear.plot(horizon, 0.5, "o", color=BLUE)
        linear.annotate(f"π½ = {horizon:.2f}", (horizon, 0.5), (8, -14), textcoords="offset points")


def draw_errors(figure: Figure, scores: Results, lead_label: str) -> None:
    names = list(scores["cases"])
    all_axes = panels(figure, len(names))
    for axes, name in zip(all_axes, names, strict=False):
        curves = {who: _array(scores["rmse"][who][name]) for who in scores["labels"]}
        for who, curve in curves.items():
            marker = "." if np.isfinite(curve).sum() < 8 else ""
            axes.plot(scores["leads"], curve, marker=marker, label=scores["labels"][who], **LINES[who])
        ceiling = 3 * np.nan_to_num([curves["climatology"], curves["persistence"]]).max()
        axes.set(title=text(name), ylim=(0, min(axes.get_ylim()[1], ceiling or np.inf)))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    figure.supxlabel(lead_label)
    figure.supylabel("RMSE")
    legend(figure, all_axes[0])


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
    histogram.plot(grid, norm.pdf(grid), label="as predicted", **LINES["data"])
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
    names = list(next(iter(curves.values())))
    all_axes = panels(figure, len(names))
    for axes, name in zip(all_axes, names, strict=False):
        for who, densities in curves.items():
            density = _array(densities[name])
            axes.plot(psd["frequency"], np.where(density > 0, density, np.nan), label=who, **LINES[who])
        if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
            axes.set(xscale="log", yscale="log")
        axes.set_title(text(name))
        axes.minorticks_off()
        if len(psd["frequency"]) < 40 or len(names) < 3:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=12))
            axes.xaxis.set_major_formatter("{x:g}")
    figure.supxlabel(f"frequency (cycles per {time_unit or 'unit of time'})")
    figure.supylabel("power spectral density")
    legend(figure, all_axes[0])


def draw_runs(figure: Figure, runs: dict[str, xr.DataArray]) -> None:
    """Time series, Hovmöller diagrams or maps, as the variables lie on no grid, a line or a plane."""
    (other, theirs), (_, own) = ((who, fields_of(run)) for who, run in runs.items())
    first = next(iter(theirs.values()))
    if first.ndim == 1:
        all_axes = panels(figure, len(theirs), columns=1 if len(theirs) < 4 else 2, height=1.5)
        for axes, name in zip(all_axes, theirs, strict=False):
            times, marker = numeric(first["time"]), "." if theirs[name].isnull().any() else ""
            axes.plot(times, theirs[name], label=other, marker=marker, markersize=2, **LINES[other])
            low, high = axes.get_ylim()
            shown = own[name].where(abs(own[name] - (low + high) / 2) < 3 * (high - low))
            axes.plot(times, shown, label="surrogate", color=BLUE, linewidth=1.1)
            axes.set_title(text(name))
        legend(figure, all_axes[0])
        return
    rows = []
    for name, wanted in theirs.items():
        parts = {other: wanted, "surrogate": own[name]}
        scales = dict.fromkeys(parts, limits(wanted))
        if other == "reference":
            parts["difference"] = own[name] - wanted
            scales["difference"] = limits(wanted - wanted.mean(), centred=True)
        if first.ndim == 2:
            rows += [[(f"{text(name)}, {who}", part.T, scales[who])] for who, part in parts.items()]
            continue
        for k in sorted({len(first) // 4, len(first) - 1}):
            rows.append(
                [(f"{text(name)}, {who}, step {k}", part[k], scales[who]) for who, part in parts.items()]
            )
    gallery(figure, rows)


def draw_site_errors(figure: Figure, errors: dict[str, xr.DataArray]) -> None:
    by_field = {who: fields_of(array) for who, array in errors.items()}
    names = list(by_field["surrogate"])
    if by_field["surrogate"][names[0]].ndim == 2:
        rows = []
        for name in names:
            scale = limits(by_field["persistence"][name]) | {"vmin": 0, "cmap": "magma_r"}
            rows.append([(f"{text(name)}, {who}", fields[name], scale) for who, fields in by_field.items()])
        gallery(figure, rows)
        return
    all_axes = panels(figure, len(names), columns=2)
    for axes, name in zip(all_axes, names, strict=False):
        for who, fields in by_field.items():
            (dim,) = fields[name].dims
            axes.plot(numeric(fields[name][dim]), fields[name], label=who, **LINES[who])
        axes.set(title=text(name), xlabel=text(dim), ylabel="RMSE", ylim=(0, None))
    legend(figure, all_axes[0])


def draw_model_error(figure: Figure, fitted: FittedModel) -> None:
    layout, error = fitted.state_layout, fitted.space.variable_error
    std = error.variances().detach().cpu().sqrt().numpy()
    if layout.grid is not None and len(layout.grid.shape) == 2:
        scale = {"vmin": 0, "vmax": 1.5 * std.max(), "cmap": "magma_r"}
        gallery(
            figure,
            [
                [
                    (f"{text(name)}, √Q / std", part, scale)
                    for name, part in fields_of(layout.label(std)).items()
                ][:3]
            ],
        )
        return
    sizes, *rest = panels(figure, 1 if fitted.is_large or layout.size == 1 else 2)
    names = [text(name) for name in layout.fields] if layout.grid is None and layout.size <= 25 else None
    index = np.arange(layout.size)
    if names:
        sizes.bar(index, std, 0.6, color=BLUE)
        sizes.set_xticks(
            index, names, rotation=45 * (len(names) > 5), ha="right" if len(names) > 5 else "center"
        )
    else:
        sizes.plot(index, std, **LINES["surrogate"])
        sizes.set(xlabel="entry of the state", ylim=(0, 1.2 * std.max()))
    sizes.set_title("√Q, in standard deviations of the data")
    for axes in rest:
        positive = np.where(std > 0, std, 1)
        correlation = error.dense().detach().cpu().numpy() / positive / positive[:, None]
        figure.colorbar(axes.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1))
        axes.set_title("Correlations of Q")
        if names:
            axes.set_xticks(index, names, rotation=90 * (len(names) > 5))
            axes.set_yticks(index, names)


def draw_learning(figure: Figure, history: list[dict[str, float]]) -> None:
    titles = {
        "log_likelihood": "Log-likelihood per observation",
        "loss": "Loss: of the M-step, then of any Newton steps",
    }
    keys = [key for key in titles if any(key in entry for entry in history)] or list(history[-1])[:2]
    for axes, key in zip(panels(figure, len(keys)), keys, strict=True):
        values = _array([entry.get(key) for entry in history])
        axes.plot(np.arange(1, len(values) + 1), values, ".-", markersize=4, color=BLUE)
        axes.set(title=titles.get(key, text(key)), xlabel="iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.set_size_inches(WIDTH, 2.6)
