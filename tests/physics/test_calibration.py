"""Short versions of the published experiments, and what is kept or learned."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import torch

from surrogate.errors import InputError
from tests.physics.helpers import EXAMPLES, fitted, posed

SMALL = "model=l96 model.size=6 data.steps=150 data.noise=0.3"


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    """An autoregression, whose exact likelihood is that of one Gaussian vector."""
    file = tmp_path_factory.mktemp("own") / "decay.py"
    file.write_text("def step(x, memory=0.5):\n    return memory * x\n")
    random, x = np.random.default_rng(3), [0.0]
    for _ in range(39):
        x.append(0.8 * x[-1] + random.normal())
    values = np.array(x) + 0.5 * random.normal(size=40)

    def log_likelihood(memory, q):
        powers = np.tril(memory ** np.subtract.outer(range(40), range(40)).clip(0))
        covariance = powers * np.r_[values.var(), [q] * 39] @ powers.T + 0.25 * np.eye(40)
        return scipy.stats.multivariate_normal(powers[:, 0] * values.mean(), covariance).logpdf(values)

    keys = f"model={file} dynamics.learn=[memory] obs_error.std=0.5 data.holdout=0 method.tolerance=1e-7"
    return keys, values[:, None], log_likelihood


@pytest.mark.parametrize("method", ["em", "likelihood", "likelihood method.optimizer=cobyqa"])
def test_the_maximum_is_the_exact_likelihoods(method, decay):
    keys, values, exact = decay
    best = scipy.optimize.minimize(lambda p: -exact(p[0], np.exp(p[1])), [0.5, 0])
    _, metrics = fitted(keys, f"method={method}", source=values)
    assert metrics["parameters"]["memory"] == pytest.approx(best.x[0], abs=2e-3)
    assert metrics["sigma_q"] ** 2 == pytest.approx(np.exp(best.x[1]), rel=0.01)
    assert metrics["log_likelihood"] == pytest.approx(-best.fun, abs=1e-3)
    assert metrics["parameter_errors"]["memory"] == pytest.approx(best.hess_inv[0, 0] ** 0.5, rel=0.25)


def test_the_first_state_is_learned_from_many_series(decay):
    random = np.random.default_rng(0)
    firsts = 5 + 2 * random.normal(size=(40, 1))
    values = firsts * 0.5 ** np.arange(4) + 0.01 * random.normal(size=(40, 4))
    table = pd.DataFrame({"id": np.repeat(range(40), 4), "time": np.tile(range(4), 40), "x": values.ravel()})
    keys = "dynamics=physics data.series=id data.holdout=0 obs_error.std=0.01 model_error.std=0.001"
    _, metrics = fitted(decay[0].split()[0], keys, "state.initial=full", source=table)
    assert metrics["initial"]["mean"] == pytest.approx([firsts.mean()], abs=0.01)
    assert metrics["initial"]["spread"] == pytest.approx([firsts.std()], abs=0.01)


def test_what_is_not_learned_stays_untouched():
    keys = "model=l63 data.steps=50 method.iterations=4 dynamics.learn=[rho] dynamics.guess={rho:25}"
    keys += " model_error.std=0.1"
    before = posed(keys).model.space.state_dict()
    problem, metrics = fitted(keys)
    after = problem.model.space.state_dict()
    assert [name for name in before if not torch.equal(before[name], after[name])] == [
        "dynamics.estimates.0.weight"
    ]
    assert abs(metrics["parameters"]["rho"] - 28) < 3 * metrics["parameter_errors"]["rho"] < 0.6


def test_a_first_guess_of_zero_and_a_banded_error():
    keys = "model=l96 model.size=8 data.steps=400 data.noise=0.2 data.model_noise=0.5"
    keys += " data.model_correlation=[0.4]"
    problem, metrics = fitted(
        keys, "dynamics.learn=forcing dynamics.guess={forcing:0} model_error.structure=banded"
    )
    assert abs(metrics["parameters"]["forcing"] - 8) < 3 * metrics["parameter_errors"]["forcing"] < 1
    bands = [problem.model.Q.roll(-apart, 1).diag().mean().item() for apart in range(3)]
    assert bands == pytest.approx([0.25, 0.1, 0], abs=0.02)


@pytest.mark.parametrize(("method", "iterations"), [("em", 5), ("likelihood", 1)])
def test_pulido_noise(method, iterations):
    q = fitted(
        "experiment=pulido_noise",
        f"data.steps=200 model.max_step=0.05 method={method} method.iterations={iterations}",
    )[0].model.Q
    assert q.diag().mean().item() == pytest.approx(1, abs=0.15)
    assert (q - q.diag().diag()).abs().sum() / 56 < 0.14


def test_a_hybrid_learns_the_term_that_the_physics_lacks():
    wrong = "model.closure=[-0.3] dynamics=hybrid dynamics.guess={closure:0} dynamics.learn=[forcing]"
    problem, metrics = fitted(SMALL, wrong, "dynamics.correction=sleek dynamics.radius=0 method.iterations=7")
    truth, system = problem.data.truth, problem.model.system
    assert (problem.model.flow_rate(truth) - system(truth)).square().mean().sqrt() < 0.05
    terms = {term["monomial"]: term["value"] for term in metrics["equations"]["correction to dx[i]/dt"]}
    assert terms["x[i]"] == pytest.approx(-0.3, abs=0.03)


def test_lynx_and_hare(real_data):
    """Without model error, as published. Its likelihood has a second maximum, nearer to the first guess."""
    keys = f"model.source={EXAMPLES / 'lotka_volterra.py'} data.path={real_data / 'hudson-bay-lynx-hare.csv'}"
    problem, metrics = fitted("experiment=lynx_hare", keys, "model_error.std=0")
    published = {"growth": 0.55, "predation": 0.028, "death": 0.80, "conversion": 0.024}
    assert metrics["parameters"] == pytest.approx(published, rel=0.25)
    assert problem.model.R.diag().sqrt().tolist() == pytest.approx([0.25, 0.25], rel=0.25)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("dynamics.learn=[forcnig]", "Did you mean forcing"),
        ("dynamics=physics dynamics.guess={forcing:[1,2]}", "1 entries, and 2"),
        ("dynamics=physics dynamics.walk={force:1}", "dynamics.walk"),
        ("dynamics=physics dynamics.spread=0.3", "dynamics.walk"),
        ("dynamics=hybrid dynamics.correction=dense dynamics.radius=1", "dynamics.radius"),
        ("model_error.structure=banded:0", "model_error.structure"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        posed(SMALL, "data.steps=10", keys)
