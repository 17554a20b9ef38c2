"""A sample of each board of docs/results.md, fitted and scored as ``benchmarks.boards`` does it."""

import numpy as np
import pytest

import surrogate
from benchmarks.boards import BOARDS, Case, score_held_out

SLACK = 1.05
"""On an error that the page states: for its rounding, and for the draws of an ensemble."""


def scores(case):
    settings = case.settings | {"trainer.threads": 1}
    return case.score(surrogate.fit(case.observations, out=False, quiet=True, **settings))


@pytest.fixture
def board(real_data):
    return lambda board, name: scores(next(case for case in BOARDS[board](real_data) if case.name == name))


@pytest.mark.parametrize("name", ["Rossler", "Chua"])
def test_chaos_is_forecast_for_longer_than_by_pysindy(board, name):
    """The page has only PySINDy's mean over the board, and the worst reconstruction. Chua's law has kinks."""
    found = board("chaos", name)
    assert found["horizon"] > 3.37 and found["reconstruction_over_raw"] < 0.28


@pytest.mark.parametrize("name", ["27", "43"])
def test_a_system_of_odebench_is_followed_from_a_new_start_too(board, name):
    assert board("odebench", name) == {"same_start": True, "new_start": True}


def test_lorenz_63_has_exactly_its_seven_terms_under_heavy_noise(board):
    assert board("lorenz", "0") == {"exact": True}


@pytest.mark.parametrize(("name", "stated"), [("tanks", 0.260), ("tanks_equations", 0.248)])
def test_the_driven_tanks_are_simulated_as_well_as_stated(board, name, stated):
    assert board("driven", name)["test"] < SLACK * stated


def test_the_series_of_nino34_is_forecast_as_well_as_stated(board):
    found = board("series", "XRO_indices_oras5")
    np.testing.assert_array_less(found["rmse"][1:], SLACK * np.array([0.373, 0.588]))
    assert max(found["over_best_baseline"]) < 1
    assert found["stable"] and found["coverage"] == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize(
    ("name", "stated"), [("burgers.mat", [7e-8, 20e-8, 39e-8]), ("V500storm.cdf", [4.84, 8.48, 11.5])]
)
def test_a_field_is_forecast_as_well_as_stated(real_data, name, stated):
    found = scores(Case(name, real_data / "fields" / name, {}, score_held_out))
    np.testing.assert_array_less(found["rmse"], SLACK * np.array(stated))
    assert found["stable"] and found["coverage"] == pytest.approx(0.9, abs=0.05)
