"""Distances on latitude and longitude, against spherical trigonometry."""

import numpy as np
import pytest
import scipy
import torch
import xarray as xr

import surrogate
from surrogate.assimilation.localization.patches import Patches
from surrogate.data.layout import Layout
from surrogate.dynamics.grid import Grid, Sphere
from surrogate.statespace.covariances.stationary import Stationary
from surrogate.statespace.taper import distances

LATITUDES = np.arange(0.0, 61, 5)
GLOBE = Grid((13, 72), (False, True), sphere=Sphere(0, tuple(LATITUDES), 5.0))
LAT, LON = np.radians(5.0 * GLOBE.positions.T)


def test_distances_are_chords_of_great_circles():
    cosines = np.outer(np.sin(LAT), np.sin(LAT)) + np.outer(np.cos(LAT), np.cos(LAT)) * np.cos(
        LON - LON[:, None]
    )
    chords = 2 * np.sin(np.arccos(cosines.clip(-1, 1)) / 2)
    np.testing.assert_allclose(distances(GLOBE) * GLOBE.sphere.unit, chords, atol=1e-7)


def test_a_window_at_sixty_degrees_spans_twice_the_longitudes():
    cover = Patches(GLOBE, 1, 3.0).cover(np.arange(GLOBE.sites), torch.zeros(0, dtype=torch.float64))
    equator, north = (
        cover.window[site][cover.taper[site, 0] > 0] // 72 == site // 72 for site in (0, 12 * 72)
    )
    assert north.sum() / equator.sum() == pytest.approx(2, abs=0.15)


def test_neighbours_lie_equally_far_at_each_latitude():
    sites, weights = GLOBE.equidistant_neighbours(1)
    east = GLOBE.offsets(1).tolist().index([0, 1])
    angles = np.radians(5) * np.cos(np.radians(LATITUDES)).mean() / np.cos(LAT)
    np.testing.assert_allclose(
        (np.sin(3 * LON)[sites] * weights).sum(0)[east], np.sin(3 * (LON + angles)), atol=2e-4
    )


def test_smooth_errors_reach_over_more_of_the_narrower_cells():
    grid = Grid((12, 24), (False, False), sphere=Sphere(0, tuple(np.linspace(59.45, 60.55, 12)), 0.1))
    errors = Stationary(torch.ones(grid.sites, dtype=torch.float64), grid)
    errors.log_variance.data[:, :-1] = -30
    around = errors.dense()[4 * 24 + 8].view(12, 24).detach().numpy()
    assert around[4, 8 + 12] == pytest.approx(around[4 + 6, 8], rel=0.05)


def test_a_steady_wind_gets_a_spherical_stencil():
    random, rows = np.random.default_rng(0), [np.zeros((13, 24))]
    shifts = np.exp(-2j * np.pi * np.fft.rfftfreq(24) * 0.5 / np.cos(np.radians(LATITUDES))[:, None])
    for _ in range(40):
        kick = scipy.ndimage.gaussian_filter1d(random.normal(size=(13, 24)), 1.2, mode="wrap")
        rows.append(0.95 * np.fft.irfft(np.fft.rfft(rows[-1]) * shifts) + kick)
    axes = {"time": np.arange(41), "lat": LATITUDES, "lon": 15.0 * np.arange(24)}
    data = xr.DataArray(rows, axes, name="u").transpose("time", "lon", "lat")
    model = surrogate.fit(data, out=False, quiet=True, dynamics={"modes": 0, "radius": 1})
    assert "spherical" in model.candidates.candidate[0]
    layout = model._fitted.state_layout
    assert Layout.from_plain(layout.to_plain()).grid.sphere == layout.grid.sphere is not None
