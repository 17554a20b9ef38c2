"""Run folders written by earlier code still work. ``tests/stored/make.py`` made them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import surrogate
from surrogate.runs.storage import FORMAT_VERSION
from tests.jobs.commands import succeed
from tests.stored.make import CASES, LAST_RELEASED_FORMAT, answers, cases_of
from tests.test_configs import hurry

STORED = Path(__file__).parent / "stored"
RUNS = sorted(path.parent.relative_to(STORED).as_posix() for path in STORED.glob("v*/*/expected.json"))
EVALUATED = [
    *(f"v1/{name}" for name in ("twin_conv", "table_dense", "physics", "delay", "inputs", "random_walk")),
    *(f"v2/{name}" for name in ("physics", "search_memory", "search_stencil")),
]


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def runs_that(expect):
    return [run for run in RUNS if expect in read(STORED / run / "expected.json")]


def for_each(runs, quick=False):
    """If ``quick``, a case that the first format has too is marked as slow in the later ones."""
    repeats = [run for run in runs if not run.startswith("v1/") and Path(run).name in list(CASES)[3:]]
    cases = [pytest.param(run, marks=[pytest.mark.slow] * (quick and run in repeats)) for run in runs]
    return pytest.mark.parametrize("folder", cases, indirect=True)


@pytest.fixture
def folder(request, tmp_path):
    return shutil.copytree(STORED / request.param, tmp_path / "moved")


def assert_answers(model, expected, **tolerances):
    given = answers(model, expected["x"], expected.get("inputs"))
    for name in ("step", "Q", "R", *{"flow_rate"} & set(expected)):
        np.testing.assert_allclose(given[name], expected[name], **tolerances, err_msg=name)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_has_its_runs(version):
    """All of them once it is released. Until then it may change, and the first three stand for it."""
    for name, case in list(cases_of(version).items())[: None if version <= LAST_RELEASED_FORMAT else 3]:
        assert f"v{version}/{name}" in RUNS, "Run: python -m tests.stored.make"
        for file in ("last.ckpt",) if case.interrupted_after else ("last.ckpt", "model.pt"):
            stored = torch.load(STORED / f"v{version}" / name / file, weights_only=True)
            assert stored["format_version"] == version


@for_each(runs_that("step"))
def test_it_loads_and_steps_as_it_did(folder):
    model, expected = surrogate.load(folder), read(folder / "expected.json")
    assert (model.names, model.interval) == (expected["names"], expected["interval"])
    assert_answers(model, expected, rtol=1e-9, atol=1e-12)
    np.testing.assert_array_equal(model.analysis["mean"][5], expected["x"][0])


@for_each(runs_that("full"))
def test_its_full_model_steps_as_it_did(folder):
    full, expected = surrogate.load(folder).full, read(folder / "expected.json")["full"]
    assert full.names == expected["names"]
    assert_answers(full, expected, rtol=1e-9, atol=1e-12)


@for_each(runs_that("forecast_mean"), quick=True)
def test_it_forecasts_as_it_did_but_for_sampling_error(folder):
    succeed(f"run={folder}", "steps=2", "members=200", "seed=1", command="forecast")
    forecast, expected = xr.load_dataset(folder / "forecast.nc"), read(folder / "expected.json")
    assert (abs(forecast["mean"] - expected["forecast_mean"]) < 0.3 * forecast["spread"]).all()
    np.testing.assert_allclose(forecast["spread"], expected["forecast_spread"], rtol=0.35)


@for_each(EVALUATED)
def test_it_is_evaluated(folder, monkeypatch):
    hurry(monkeypatch)
    succeed(f"run={folder}", "steps=2", command="evaluate")
    results = read(folder / "evaluation.json")
    assert results["verdict"] and (folder / "report.html").exists()
    if "skill" in results:
        assert results["skill"]["nrmse"][1] < 0.5
    else:
        errors = results["forecasts"]["nrmse"]
        assert errors["surrogate"][0] < errors["climatology"][0]


@for_each(
    [
        run
        for run in RUNS
        if run not in runs_that("resumed") and not read(STORED / run / "metrics.json")["converged"]
    ]
)
def test_it_resumes_from_where_it_stopped(folder):
    before = read(folder / "metrics.json")
    count = before["iterations"]
    assert f"going on after iteration {count}" in succeed(
        f"out={folder}", "resume=true", f"method.iterations={count + 2}"
    )
    after = read(folder / "metrics.json")
    assert after["iterations"] > count and after["history"][:count] == before["history"]
    # A start from the first guess would fall far behind. The prior may cost a little likelihood.
    assert after["history"][count]["log_likelihood"] > before["history"][-1]["log_likelihood"] - 0.01


@for_each(runs_that("resumed"))
def test_it_resumes_as_the_code_that_stored_it_did(folder, request):
    """A field of the learner's state that is lost or misread sends the run another way."""
    expected = read(folder / "expected.json")["resumed"]
    said = succeed(f"out={folder}", "resume=true", f"method.iterations={expected['limit']}")
    assert f"going on after iteration {expected['after']}" in said
    model = surrogate.load(folder)
    # This network's second Newton step turns a change in the last bit of one weight into 1e-3 of its step.
    touchy = request.node.callspec.params["folder"] == "v2/twin_conv"
    for i, (figures, known) in enumerate(zip(model.metrics["history"], expected["history"], strict=True)):
        relative = 2e-3 if touchy and i > expected["after"] else 1e-6
        assert {name: figures[name] for name in known} == pytest.approx(known, rel=relative, abs=1e-8)
    assert_answers(
        model, expected, **{"rtol": 2e-2, "atol": 2e-2} if touchy else {"rtol": 1e-6, "atol": 1e-8}
    )
