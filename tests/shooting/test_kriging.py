"""The Gaussian process against the dense formulas and known fields, and as the check on a reconstruction."""

import numpy as np
import pytest
import torch
import xarray as xr

import surrogate
from surrogate.assimilation.kriging.fitting import fit_process
from surrogate.assimilation.kriging.prediction import Kriging
from surrogate.dynamics.fields.process import GaussianProcess
from surrogate.dynamics.grid import Grid
from tests.selection.test_exports import assert_exports
from tests.shooting.test_families import frame_of

FIT = {"out": False, "quiet": True, "data.holdout": 0, "data.grid": "periodic"}


def drifting(random, rows, shape, memory=0.9, length=2.0):
    """A smooth field of unit variance that moves a cell along its last axis in each step."""
    squares = sum(k**2 for k in np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij"))
    gains, axes = np.exp(-squares * length**2 / 2), tuple(range(1, len(shape) + 1))
    fields = np.fft.ifftn(np.fft.fftn(random.normal(size=(rows, *shape)), axes=axes) * gains, axes=axes).real
    fields /= np.sqrt(np.mean(gains**2))
    for k in range(1, rows):
        fields[k] = memory * np.roll(fields[k - 1], 1, -1) + (1 - memory**2) ** 0.5 * fields[k]
    return fields


def steps(rows):
    return np.minimum(np.arange(rows), 1.0)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def test_kriging_is_the_dense_posterior():
    random, rows, sites, noise = np.random.default_rng(0), 9, 10, 0.1
    process = GaussianProcess(frame_of(Grid((sites,), (True,)))).requires_grad_(False)
    process.log_power -= torch.linspace(0, 5, process.log_power.shape[1])
    process.log_time += 1.0
    process.drift += 0.7
    values = np.where(random.random((rows, sites)) < 0.6, random.normal(size=(rows, sites)), np.nan)
    # As a sum over the waves, with no table and no transform.
    k = 2 * np.pi * np.fft.fftfreq(sites)
    time, place = (np.subtract.outer(own, own)[..., None] for own in np.indices((rows, sites)).reshape(2, -1))
    in_time = np.exp(1 - np.hypot(1, time / np.e)) * np.cos(k * (place - 0.7 * time * (abs(k) < np.pi)))
    covariance = (in_time * process.spectrum(torch.from_numpy(k)[None])[0].numpy()).mean(-1)
    seen = np.isfinite(values).ravel()
    gain = covariance[:, seen] @ np.linalg.inv(covariance[seen][:, seen] + noise * np.eye(seen.sum()))

    kriging = Kriging(process, np.array([noise]))
    mean, variance = kriging.fill(values, steps(rows))
    np.testing.assert_allclose(mean.ravel(), gain @ values.ravel()[seen], atol=1e-9)
    np.testing.assert_allclose(variance.ravel(), (covariance - gain @ covariance[seen]).diagonal(), atol=1e-9)
    np.testing.assert_allclose(kriging.latest(values, steps(rows)), mean[-1], atol=1e-9)
    np.testing.assert_allclose(
        kriging.at(np.isnan(values), values, steps(rows))[0], mean[np.isnan(values)], atol=1e-9
    )


@pytest.mark.parametrize("pattern", ["scattered", "tracks", "clouds"])
def test_the_noise_and_the_drift_are_found_through_any_gaps(pattern):
    random = np.random.default_rng(1)
    truth = drifting(random, 60, (12, 16))
    y, x = np.indices((12, 16))
    seen = {
        "scattered": random.random(truth.shape) < 0.15,
        "tracks": (x - y) % 8 == random.integers(8, size=(60, 1, 1)),
        "clouds": drifting(random, 60, (12, 16), memory=0.3) > 0.8,
    }[pattern]
    values = np.where(seen, truth + random.normal(0, 0.3, truth.shape), np.nan).reshape(60, -1)
    kriging = fit_process(frame_of(Grid((12, 16), (True, True))), values, steps(60))
    assert kriging.noise[0] ** 0.5 == pytest.approx(0.3, rel=0.15)
    assert kriging.process.drift[0].tolist() == pytest.approx([0, 1], abs=0.2)
    mean, variance = kriging.fill(values, steps(60))
    assert 0.83 < (abs(mean - truth.reshape(60, -1)) < 1.645 * variance**0.5).mean() < 0.96


@pytest.fixture(scope="module")
def ring():
    random = np.random.default_rng(2)
    truth = 280 + 3 * drifting(random, 120, (24,))
    readings = np.where(random.random(truth.shape) < 0.25, truth + random.normal(0, 0.6, truth.shape), np.nan)
    return xr.DataArray(readings, dims=("time", "x"), name="h"), truth


@pytest.fixture(scope="module")
def process(ring):
    return surrogate.fit(ring[0], dynamics="gaussian_process", **FIT)


def test_the_process_is_a_model_like_any_other(process, ring, tmp_path):
    assert float(process.R[0, 0]) ** 0.5 == pytest.approx(0.6, rel=0.25)
    truth = ring[1]
    moved = process.step(truth[:-1]).numpy()
    assert rms(moved - truth[1:]) < 1.15 * rms(0.9 * np.roll(truth[:-1] - 280, 1, -1) + 280 - truth[1:])
    process.save(tmp_path / "run")
    np.testing.assert_allclose(surrogate.load(tmp_path / "run").step(truth[:-1]), moved)
    assert_exports(process, tmp_path)
    wide = process.on_grid(48).step(np.tile(truth[0], 2)).numpy()
    assert rms(wide[:24] - moved[0]) < 0.3


def test_a_model_that_fills_worse_than_kriging_gives_way_to_it_and_says_so(process, ring):
    readings, truth = ring
    model = surrogate.fit(readings, dynamics="persistence", **FIT)
    [note] = [note for note in model.metrics["notes"] if note.startswith("Kriging fills h better")]
    found = model.metrics["reconstruction_check"]["h"]
    assert (
        f"{found['readings']['kriging']:.3g}" in note and found["sites"]["kriging"] < found["sites"]["model"]
    )
    with pytest.warns(UserWarning, match="Kriging fills h better"):
        again = model.reconstruct(readings)
    for analysis in (model.analysis, again):
        errors = analysis["mean"].values - truth
        assert rms(errors) < 1.1 * rms(process.analysis["mean"].values - truth)
        assert 0.8 < (abs(errors) < 1.645 * analysis["spread"].values).mean() < 0.97


def test_sites_that_are_never_read_get_no_confident_nonsense():
    random = np.random.default_rng(3)
    truth = drifting(random, 150, (16, 1), length=0.0)[..., 0]  # Neighbours tell nothing of each other.
    readings = np.where(np.arange(16) % 2, np.nan, truth + random.normal(0, 0.1, truth.shape))
    model = surrogate.fit(readings, dynamics="conv", method={"iterations": 6}, **FIT)
    assert any("never read at 8 sites" in note for note in model.metrics["notes"])
    errors, spread = (
        (model.analysis["mean"].values - truth)[:, 1::2],
        model.analysis["spread"].values[:, 1::2],
    )
    assert rms(errors) < 1.15 * rms(truth) and (abs(errors) < 1.645 * spread).mean() > 0.78


def test_the_report_has_the_process_as_a_baseline(ring):
    model = surrogate.fit(ring[0], dynamics="persistence", **FIT | {"data.holdout": 0.3})
    errors = model.evaluate(steps=2, members=20)["forecasts"]["nrmse"]
    assert errors["gaussian_process"][0] < 0.8 * min(errors["persistence"][0], errors["surrogate"][0])
