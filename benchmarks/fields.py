"""The figures of the field search: ``python -m benchmarks.fields [files burgers flame spiral gaps growth]``.

``burgers``, ``flame`` and ``spiral`` find equations, beside PySINDy's weak form if that is installed. ``gaps`` fills
a sea-surface temperature beside DINEOF's method. It, ``files`` and ``burgers`` need the real data.
"""

import importlib.util
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy
import sympy
import xarray as xr

import surrogate
from benchmarks.common import DATA, print_table

Law = dict[str, dict[str, float]]
Rows = Iterator[list[Any]]

BURGERS: Law = {"u": {"u*u_x": -1, "u_xx": 0.1}}
FLAME: Law = {"u": {"u*u_x": -1, "u_xx": -1, "u_xxxx": -1}}
SPIRAL: Law = {
    "u": {"u": 1, "u**3": -1, "u*v**2": -1, "u**2*v": 1, "v**3": 1, "u_xx": 0.1, "u_yy": 0.1},
    "v": {"v": 1, "u**3": -1, "u*v**2": -1, "u**2*v": -1, "v**3": -1, "v_xx": 0.1, "v_yy": 0.1},
}


def _integrated(
    growth: Any, rest: Callable[[Any], Any], waves: Any, step: float, substeps: int, rows: int
) -> Any:
    """By RK4 with an integrating factor, which shares no code with the product."""
    dt, found = step / substeps, [waves]
    half = np.exp(dt * growth / 2)
    for k in range(1, 1 + (rows - 1) * substeps):
        a = rest(waves)
        b = rest(half * (waves + dt * a / 2))
        c = rest(half * waves + dt * b / 2)
        d = rest(half * (half * waves + dt * c))
        waves = half * (half * (waves + dt * a / 6) + dt * (b + c) / 3) + dt * d / 6
        found += [waves] * (k % substeps == 0)
    return np.array(found)


def flame(points: int = 1024, length: float = 100.0, rows: int = 251, seed: int = 0) -> xr.Dataset:
    """Kuramoto-Sivashinsky, with rows 0.4 apart after a spin-up."""
    k = 2 * np.pi * np.fft.rfftfreq(points, length / points)
    start = np.fft.rfft(np.random.default_rng(seed).normal(size=points)) * (k < 1.5) * (k > 0)
    waves = _integrated(
        k**2 - k**4, lambda w: -0.5j * k * np.fft.rfft(np.fft.irfft(w) ** 2), start, 0.4, 20, rows + 100
    )
    axes = {"time": 0.4 * np.arange(rows), "x": length / points * np.arange(points)}
    return xr.DataArray(np.fft.irfft(waves[100:]), axes, list(axes)).to_dataset(name="u")


def spiral(side: int = 64, rows: int = 101, seed: int = 0) -> xr.Dataset:
    """The λ-ω system on a square of side 20, from smooth random fields, with rows 0.1 apart."""
    k = 2 * np.pi * np.fft.fftfreq(side, 20 / side)
    squares, random = k**2 + k[:, None] ** 2, np.random.default_rng(seed)
    start = (random.normal(size=squares.shape) + 1j * random.normal(size=squares.shape)) * np.exp(-squares)

    def reaction(waves: Any) -> Any:
        w = np.fft.ifft2(waves)
        return np.fft.fft2(-(1 + 1j) * np.abs(w) ** 2 * w)

    w = np.fft.ifft2(
        _integrated(1 - 0.1 * squares, reaction, start / np.fft.ifft2(start).std(), 0.1, 4, rows)
    )
    axes = {"time": 0.1 * np.arange(rows), "y": 20 / side * np.arange(side), "x": 20 / side * np.arange(side)}
    return xr.Dataset({"u": (list(axes), w.real), "v": (list(axes), w.imag)}, axes)


def burgers() -> xr.Dataset:
    file = scipy.io.loadmat(DATA / "fields" / "burgers.mat")
    axes = {"time": file["t"].ravel(), "x": file["x"].ravel()}
    return xr.DataArray(file["usol"].real.T, axes, list(axes)).to_dataset(name="u")


def spoiled(clean: xr.Dataset, noise: float, missing: float, seed: int) -> xr.Dataset:
    """With noise of this share of each field's standard deviation, and this share of the values hidden."""
    random = np.random.default_rng(seed)
    return clean.map(
        lambda a: (a + noise * float(a.std()) * random.normal(size=a.shape)).where(
            random.random(a.shape) >= missing
        )
    )


def law_of(model: Any) -> Law:
    return {
        name: {str(term): float(value) for term, value in rate.as_coefficients_dict().items()}
        for name, rate in model.equations.items()
    }


def verdict(found: Law, truth: Law) -> str:
    """The largest relative error of a coefficient, if the terms are right."""
    own, true = ({(name, term) for name in law for term in law[name]} for law in (found, truth))
    if own != true:
        return f"{len(true - own)} missed, {len(own - true)} false"
    return f"{100 * max(abs(found[name][term] / truth[name][term] - 1) for name, term in true):.2g} %"


def weak_sindy(data: xr.Dataset, truth: Law) -> str:
    """On the training rows, with gaps interpolated in time. Of several thresholds, the truth picks the best."""
    if importlib.util.find_spec("pysindy") is None:
        return "not installed"
    import pysindy

    data = data.isel(time=slice(int(0.8 * data.sizes["time"]))).interpolate_na(
        "time", fill_value="extrapolate"
    )
    axes, names = [*sorted(set(map(str, data.dims)) - {"time"}), "time"], list(truth)
    values = data.to_dataarray().transpose(*axes, "variable").values
    grid = np.stack(np.meshgrid(*(data[axis].values for axis in axes), indexing="ij"), -1)
    np.random.seed(0)
    library = pysindy.WeakPDELibrary(
        function_library=pysindy.PolynomialLibrary(len(axes), include_bias=False),
        derivative_order=4 if len(axes) == 2 else 2,
        spatiotemporal_grid=grid,
        include_interaction=len(axes) == 2,
        K=500,
    )
    design = np.asarray(library.fit_transform(values)).reshape(500, -1)
    rates, along = library.convert_u_dot_integral(values), str.maketrans("12", "".join(axes[:-1]).ljust(2))
    terms = [_sympy_name(name, along) for name in library.get_feature_names(names)]
    laws = []
    for normalized in (False, True):
        for threshold in np.geomspace(0.003, 1, 12) * (np.linalg.norm(rates) if normalized else 1):
            rows = (
                pysindy.STLSQ(threshold, alpha=1e-12, normalize_columns=normalized).fit(design, rates).coef_
            )
            laws.append(
                {
                    n: {t: c for t, c in zip(terms, row, strict=True) if c}
                    for n, row in zip(names, rows, strict=True)
                }
            )
    return verdict(min(laws, key=lambda law: sum(len(law[n].keys() ^ truth[n].keys()) for n in names)), truth)


def _sympy_name(name: str, along: dict[int, int]) -> str:
    """PySINDy writes u u_x as ``uu_1``."""
    powers, derivative = (
        (name[: name.index("_") - 1], name[name.index("_") - 1 :]) if "_" in name else (name, "")
    )
    return str(sympy.sympify("*".join([*powers.split(), *derivative.translate(along).split()])))


def equations(name: str, clean: xr.Dataset, truth: Law, missing: float = 0.0, seeds: int = 3) -> Rows:
    for noise, seed in [(0.0, 0), *((0.2, seed) for seed in range(seeds))]:
        data, start = spoiled(clean, noise, missing * bool(noise), seed), time.process_time()
        model = surrogate.fit(data, out=False, quiet=True, data={"grid": "periodic"})
        seconds, case = (
            time.process_time() - start,
            f"{name}, noise {noise:.0%}, missing {missing * bool(noise):.0%}",
        )
        yield [case, verdict(law_of(model), truth), seconds, weak_sindy(data, truth)]


def dineof(values: Any, seed: int = 0) -> Any:
    """(time, site) gaps by a truncated SVD, iterated; its rank is the best on 3 % more that are hidden."""
    seen = np.isfinite(values)
    check = seen & (np.random.default_rng(seed).random(values.shape) < 0.03)
    mean = np.nanmean(values, 0)

    def iterated(filled: Any, gaps: Any, rank: int) -> Any:
        for _ in range(100):
            basis = np.linalg.eigh(filled @ filled.T)[1][:, -rank:]
            before, filled = filled, np.where(gaps, basis @ (basis.T @ filled), filled)
            if (filled - before)[gaps].std() < 1e-3 * filled.std():
                break
        return filled

    trials, filled = [], np.where(seen & ~check, values - mean, 0)
    for rank in range(1, len(values) // 2):
        filled = iterated(filled, ~seen | check, rank)
        trials.append((np.square(filled + mean - values)[check].mean(), rank, filled))
        if rank > min(trials)[1] + 3:
            break
    _, rank, filled = min(trials)
    return mean + iterated(np.where(seen, values - mean, filled), ~seen, rank)


def gaps() -> Rows:
    """A fifth of the values are hidden, and scored where interpolation in time reaches them."""
    whole = xr.load_dataset(DATA / "ostia_monthly.nc")["surface_temperature"]
    shown, start = whole.where(np.random.default_rng(0).random(whole.shape) > 0.2), time.process_time()
    found = surrogate.fit(shown, out=False, quiet=True).analysis
    seconds, in_time = time.process_time() - start, shown.interpolate_na("time").values
    hidden, sea, other = (
        np.isnan(shown.values) & np.isfinite(in_time),
        shown.notnull().any("time").values,
        in_time.copy(),
    )
    other[:, sea] = dineof(shown.values[:, sea].astype(float))

    def rms(errors: Any) -> str:
        return f"{np.sqrt(np.mean(errors[hidden] ** 2)):.3f} K"

    ours = f"{rms(found['mean'].values - whole.values)}, stated {rms(found['spread'].values)}"
    yield ["Sea-surface temperature, RMSE in gaps", ours, seconds, f"DINEOF {rms(other - whole.values)}"]


def files() -> Rows:
    """With no settings, scored on the last fifth at leads 1, 3 and 6."""
    for path in [*sorted(DATA.glob("fields/*")), DATA / "ostia_monthly.nc"]:
        start = time.process_time()
        model = surrogate.fit(path, out=False, quiet=True)
        seconds, report = time.process_time() - start, model.evaluate(steps=6)
        scores = report["forecasts"]
        own, *others = (np.array(errors)[[0, 2, 5]] for errors in scores["pooled_rmse"].values())
        rmse, ratios = (", ".join(f"{x:.3g}" for x in part) for part in (own, own / np.min(others, 0)))
        checks = f"coverage {scores['pooled_coverage'][0]:.2f}; stable: {report['stability']['stable']}"
        yield [
            f"{path.name}: {model.candidates.candidate[0]}",
            f"{rmse}; {checks}",
            seconds,
            f"over the best: {ratios}",
        ]


def growth() -> Rows:
    """Red noise that drifts over a square."""
    for side in (32, 64, 128):
        random, rows = np.random.default_rng(0), [np.zeros((side, side))]
        for _ in range(60):
            rows.append(
                0.9 * np.roll(rows[-1], 1, 1)
                + scipy.ndimage.gaussian_filter(random.normal(size=(side, side)), 1)
            )
        data, start = xr.DataArray(np.array(rows[1:]), dims=["time", "y", "x"], name="u"), time.process_time()
        chosen = surrogate.fit(data, out=False, quiet=True).candidates.candidate[0]
        yield [f"60 rows of {side}² sites", chosen, time.process_time() - start, ""]


PARTS: dict[str, Callable[[], Rows]] = {
    "files": files,
    "burgers": lambda: equations("Burgers", burgers(), BURGERS, missing=0.5),
    "flame": lambda: equations("Kuramoto-Sivashinsky", flame(), FLAME),
    "spiral": lambda: equations("Reaction-diffusion", spiral(), SPIRAL, seeds=2),
    "gaps": gaps,
    "growth": growth,
}

if __name__ == "__main__":
    rows = (row for name in sys.argv[1:] or PARTS for row in PARTS[name]())
    print_table(["Case", "Result", "Seconds", "Beside it"], rows)
