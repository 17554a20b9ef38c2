import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import surrogate
from benchmarks.common import learn, prepare
from benchmarks.yang_memin import field_errors, trajectory_errors
from surrogate.assimilation.coordinates import Coordinates
from surrogate.assimilation.estep import EStep
from surrogate.assimilation.filters.ensemble import ETKF
from surrogate.assimilation.filters.symmetric import SymmetricFilter
from surrogate.assimilation.smoothers.rts import EnRTS
from surrogate.errors import InputError
from surrogate.learning.em.ensemble_mstep import EnsembleFit
from surrogate.learning.em.mstep import Transitions, fit_weights
from surrogate.learning.prior import WeightPrior
from surrogate.learning.windowed.learner import windowed
from surrogate.learning.windowed.windows import spans_of
from surrogate.runs.storage import load_plain, save_plain
from surrogate.statespace.record import Record
from tests.linear_gaussian import exact_posterior, linear_problem, seeded


def fitted(fit, model, transitions, steps, prior=0.0):
    model = copy.deepcopy(model)
    weight_prior = WeightPrior(model.dynamics, 0)
    weight_prior.precision += prior
    loss = fit(model, transitions, weight_prior, steps)
    return Coordinates(model.dynamics).get(), loss


@pytest.mark.parametrize("members, prior, error", [(12, 0, 1e-4), (12, 30, 1e-4), (8, 0, 0.02)])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_m_step_is_the_autodiff_one_on_a_linear_model(members, prior, error, seed, monkeypatch):
    monkeypatch.setattr("surrogate.learning.em.mstep.CHUNK_VALUES", 500)
    model, record = linear_problem(seed, steps=60, uneven=True)
    pairs = EStep(record, SymmetricFilter(3), EnRTS()).run(model, seeded(), 6).pairs
    Coordinates(model.dynamics).set(torch.zeros(12))
    expected, found = (
        fitted(fit, model, Transitions(*pairs, record), 100, prior)
        for fit in (fit_weights, EnsembleFit(members, seeded()))
    )
    assert_close(found, expected, atol=error, rtol=0)


def test_the_m_step_is_the_autodiff_one_on_shallow_water():
    problem, learner = prepare(["experiment=yang_memin_case1"])
    model = learner.model.double()
    transitions = Transitions(*learner.estep.run(model, seeded(), 4).pairs, problem.training)
    # The cost is very flat along smooth fields, and L-BFGS needs many steps to get there.
    expected, found = (
        fitted(fit, model, transitions, steps)
        for fit, steps in [(fit_weights, 400), (EnsembleFit(32, seeded()), 20)]
    )
    assert found[1] == pytest.approx(expected[1], rel=1e-4)
    assert_close(found[0], expected[0], atol=0.02, rtol=0)


def test_case_1_recovers_the_field_better_than_envar():
    em, envar = (field_errors(*prepare([f"experiment=yang_memin_case1{rival}"])) for rival in ("", "_envar"))
    assert len(em) == 6 and em[-1] < 0.25 and em[-1] < envar[-1] < 1


def test_case_2_with_a_window_for_each_interval_follows_the_depth_best():
    em, *rivals = (
        trajectory_errors(*learn([f"experiment=yang_memin_case2{name}", "data.steps=3", *keys]))[:, 0].norm()
        for name, keys in [("", ["method.length=2", "method.loops=3"]), ("_envar", []), ("_enkf", [])]
    )
    assert em < min(rivals)


@given(st.lists(st.integers(1, 12), min_size=1, max_size=3), st.none() | st.integers(1, 6), st.integers(0, 6))
def test_each_row_belongs_to_one_window_of_its_series(lengths, length, shift):
    gaps = np.concatenate([np.minimum(np.arange(n), 1.0) for n in lengths])
    spans = spans_of(Record(None, gaps), length, min(shift, length or shift) or None)
    assert [row for span in spans for row in range(span.start, span.until)] == list(range(len(gaps)))
    for span in spans:
        assert span.until <= span.stop and gaps[span.start + 1 : span.stop].all()
        assert span.stop - span.start >= min(length or 2, *lengths)


def test_the_papers_windows():
    record = Record.regular(np.zeros((6, 1)))
    assert [(s.start, s.stop) for s in spans_of(record, None, 1)] == [(k, 6) for k in range(5)]
    assert [(s.start, s.stop) for s in spans_of(record, 2, None)] == [(0, 2), (2, 4), (4, 6)]


@pytest.mark.parametrize("length, shift", [(None, 3), (4, 4), (5, 2)])
def test_with_nothing_to_learn_each_window_is_the_exact_posterior(length, shift):
    model, record = linear_problem(uneven=True)
    estep = EStep(record, SymmetricFilter(3), EnRTS())
    learner = windowed(model.requires_grad_(False), estep, 0, loops=2, length=length, shift=shift)
    while not learner.finished:
        learner.advance()
    posterior = learner.reconstruct(record)
    for span in learner.spans:
        exact, rows = exact_posterior(model, record.part(0, span.stop)), slice(span.start, span.until)
        assert_close(
            (posterior.mean[rows], posterior.variance[rows]), (exact.mean[rows], exact.variance[rows])
        )


@pytest.mark.parametrize("length, series_starts", [(1, [0]), (2, [0, 4]), (6, [0])])
def test_envar_gives_the_exact_posterior_of_a_constant_forcing(length, series_starts):
    model, record = linear_problem(steps=6, full=False)
    record.gaps[series_starts] = 0
    model.requires_grad_(False).model_error.pattern.zero_()
    bias, before = model.dynamics.bias.requires_grad_(), copy.deepcopy(model)

    def log_posterior(change):
        before.dynamics.bias = torch.nn.Parameter(bias.detach() + change[:, None])
        value = sum(exact_posterior(before, record.part(*rows)).log_likelihood for rows in record.series())
        return torch.autograd.grad(value, before.dynamics.bias)[0][:, 0] - change / 0.5**2

    slope, *others = (log_posterior(change) for change in torch.eye(4).double()[:, 1:])
    expected = bias.detach()[:, 0] + torch.linalg.solve(slope - torch.stack(others), slope)
    estep = EStep(record, ETKF(3, 20_000), EnRTS())
    learner = windowed(model, estep, 0, loops=1, scheme="envar", length=length, spread=0.5)
    while not learner.finished:
        learner.advance()
    assert_close(bias.detach()[:, 0], expected, atol=0.015, rtol=0)


@pytest.mark.parametrize("experiment", ["yang_memin_case2", "yang_memin_case2_envar"])
def test_a_resumed_run_ends_as_an_unbroken_one(experiment, tmp_path):
    keys = [f"experiment={experiment}", "model.refinement=2", "data.steps=3", "method.loops=2"]
    keys += ["model.size=16", "method.parameter_members=4", "filter.members=8", "filter.radius=2"]
    problem, unbroken = learn(keys)
    broken = prepare(keys)[1]
    while not broken.finished:
        broken.advance()
        save_plain({"state_dict": broken.state_dict()}, tmp_path / "last.ckpt")
        broken = prepare(keys)[1]
        broken.load_state_dict(load_plain(tmp_path / "last.ckpt")["state_dict"])
    assert broken.results() == unbroken.results()
    assert broken.reconstruct(problem.record).mean.equal(unbroken.reconstruct(problem.record).mean)


SOURCE = """
import numpy as np

def step(x, forcing=np.zeros(12)):
    return 0.5 * np.roll(np.asarray(x), 1, -1) + forcing
"""


@pytest.mark.parametrize(
    "method, model_error",
    [
        ({"name": "em", "iterations": 4, "scheme": "full"}, None),
        ({"name": "windowed", "length": 20}, None),
        (
            {
                "name": "windowed",
                "scheme": "envar",
                "length": 4,
                "loops": 1,
                "spread": {"forcing": 1},
                "walk": {"forcing": 0.1},
            },
            0.02,
        ),
    ],
    ids=["em", "windows", "envar"],
)
def test_a_field_of_a_numpy_model_is_learned_from_a_file(method, model_error, tmp_path):
    random, shape = np.random.default_rng(0), np.sin(np.arange(12) * np.pi / 6)
    last = shape if method["name"] == "em" else 1 - shape
    states = [random.normal(size=12)]
    for k in range(1, 40):
        states.append(
            0.5 * np.roll(states[-1], 1) + (shape if k < 20 else last) + 0.02 * random.normal(size=12)
        )
    np.save(tmp_path / "obs.npy", states + 0.05 * random.normal(size=(40, 12)))
    (tmp_path / "mine.py").write_text(SOURCE)
    model = surrogate.fit(
        tmp_path / "obs.npy",
        model=f"{tmp_path}/mine.py:step",
        dynamics={"name": "physics", "learn": ["forcing"]},
        data={"grid": "periodic", "holdout": 0},
        filter={"name": "tapered", "radius": 2},
        method=method,
        model_error={"std": model_error},
        obs_error={"std": model_error and 0.05},
        out=str(tmp_path / "run"),
        quiet=True,
    )
    assert_close(np.array(model.metrics["parameters"]["forcing"]), last, atol=0.1, rtol=0)
    if "windows" in model.metrics:
        early = [window for window in model.metrics["windows"] if window["rows"][1] == 20][0]
        assert_close(np.array(early["parameters"]["forcing"]), shape, atol=0.1, rtol=0)


@pytest.mark.parametrize(
    "keys, remedy",
    [
        (["method.length=1"], "two rows"),
        (["method.shift=9"], "at most"),
        (["method.walk=0.1"], "scheme=envar"),
        (["model_error.std=0"], "Leave Q"),
        (["filter=vmpf"], "overstates Q"),
        (["method.scheme=envar"], "model_error.std"),
        (["method.scheme=envar", "model_error.std=0", "method.length=null"], "Lower method.length"),
    ],
)
def test_unsound_settings_are_refused(keys, remedy):
    with pytest.raises(InputError, match=remedy):
        prepare(
            ["model=shallow_water", "dynamics.learn=[variance]", "data.steps=80", "method=windowed", *keys]
        )
