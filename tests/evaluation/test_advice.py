"""A verdict's advice runs as it is printed, and mends the fault."""

import shlex

import numpy as np
import yaml

import surrogate
from tests.jobs.commands import succeed
from tests.selection.test_additions import POLYNOMIALS, angles, delayed


def advised(model):
    lines = [line["text"] for line in model.evaluate(steps=1)["verdict"] if line["topic"] == "Advice"]
    return [[word for word in shlex.split(line.split(": ", 1)[1]) if "=" in word] for line in lines]


def test_the_commands_resume_the_fit_and_find_the_missing_memory(tmp_path):
    path = tmp_path / "my data.csv"
    delayed(200).rename(columns={"u": "pump rate"}).to_csv(path, index=False)
    keys = {"dynamics": "linear", "data.inputs": "pump rate", "method.iterations": 1, "out": tmp_path / "a"}
    first = surrogate.fit(path, quiet=True, **keys)
    resume, search = advised(first)
    assert "Converged" in succeed(*resume)
    assert "model.full fits better" in succeed(*search, f"out={tmp_path / 'b'}")
    held_out = [
        metrics["held_out_log_likelihood"]
        for metrics in (first.metrics, surrogate.load(tmp_path / "b").full.metrics)
    ]
    assert held_out[1] > held_out[0] + 1


def follow(words):
    return surrogate.fit(
        quiet=True, **{"out": False} | {k: yaml.safe_load(v) for k, v in (w.split("=") for w in words)}
    )


def test_a_search_that_ran_out_of_time_goes_on_and_one_without_memory_gets_it(tmp_path):
    angles(np.arange(100) / 10).to_csv(path := tmp_path / "data.csv")
    keys = {"dynamics": POLYNOMIALS, "method.budget": 0, "out": tmp_path / "a"}
    resume, search = advised(surrogate.fit(path, quiet=True, **keys))
    assert follow(resume).metrics["converged"] and search == [f"data.path={path}"]


def test_an_unstable_law_is_offered_a_linear_one_that_holds(tmp_path, monkeypatch):
    """Noise takes the logistic map out of its basin, which the search's own free runs are made to overlook."""
    values = [0.3]
    for noise in np.random.default_rng(0).normal(0, 0.01, 200):
        values.append(np.clip(3.97 * values[-1] * (1 - values[-1]) + noise, 0.005, 0.995))
    np.savetxt(path := tmp_path / "map.csv", values)
    keys = POLYNOMIALS | {"degree": 2, "integrator": "euler", "memory": True}
    monkeypatch.setattr("surrogate.selection.objectives.likelihood.Estimator._blown_up", lambda *_: 0.0)
    first = surrogate.fit(path, quiet=True, out=False, dynamics=keys)
    [linear] = advised(first)
    assert follow(linear).evaluate(steps=1)["stability"]["stable"]
