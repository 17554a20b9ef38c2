"""Runs through known inputs, and inputs that cannot be trusted."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import surrogate
from surrogate.errors import InputError


def driven(rows, seed=0):
    random = np.random.default_rng(seed)
    u = random.normal(size=rows)
    return pd.DataFrame({"u": u, "y": lfilter([0.25, 0.25], [1, -0.8], u) + 0.01 * random.normal(size=rows)})


def blanked(frame, known):
    return frame.assign(y=frame.y.where(frame.index < known))


def fit(frame, **keys):
    usual = {"quiet": True, "out": False, "dynamics": "linear", "data.inputs": "u"}
    return surrogate.fit(frame, **usual | keys)


@pytest.fixture(scope="module")
def model():
    return fit(driven(300))


@pytest.mark.parametrize("compiled", [True, False])
def test_a_simulation_follows_the_system_and_the_step(model, compiled):
    model = model if compiled else fit(driven(150), trainer={"compiled": False}, method={"iterations": 15})
    test = driven(4200 if compiled else 100, seed=1)
    run = model.simulate(blanked(test, 20))
    assert run.dims == ("time", "variable") and run.time.values.tolist() == list(range(20, len(test)))
    assert np.std(run.values[:, 0] - test.y[20:]) < (0.02 if compiled else 0.1)
    u = test[["u"]].to_numpy()[20:]
    np.testing.assert_allclose(model.step(run.values[:-1], u[:-1], u[1:]), run.values[1:], atol=1e-9)


def test_the_evaluation_scores_the_simulation_of_the_held_out_rows(model):
    results, own = model.evaluate(steps=2), driven(300)
    errors = model.simulate(blanked(own, 240)).values[:, 0] - own.y[240:]
    assert results["simulation"]["rmse"]["y"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert [line["grade"] for line in results["verdict"] if line["topic"] == "Simulation"] == ["good"]


def test_a_blank_future_input_is_refused(model, tmp_path):
    test = blanked(driven(60, seed=1), 50).rename_axis("time")
    test.loc[[10, 54], "u"] = np.nan
    stored = fit(test, out=tmp_path / "run")
    for refused in (
        lambda: model.simulate(test),
        lambda: model.simulate(surrogate.read(test, inputs="u")),
        lambda: model.forecast(5, test),
        lambda: stored.forecast(5),
    ):
        with pytest.raises(InputError, match=r"blank at 54.*after 4 steps"):
            refused()
    assert len(model.forecast(4, test).time) == 4
    with pytest.raises(InputError, match="nothing to simulate"):
        model.simulate(driven(60))


def test_an_input_that_never_varied_is_warned_of(model):
    frame = blanked(driven(100), 95).assign(u=np.arange(100) // 90 * 1.0)
    late, warning = fit(frame), "u is 0 in all training rows"
    assert warning in " ".join(late.metrics["notes"])
    assert warning in late.forecast(3).attrs["notes"] and warning in late.simulate(frame).attrs["notes"]
    assert "training rows" not in model.simulate(frame).attrs.get("notes", "")
