"""The search, on systems whose laws are known."""

import numpy as np
import pandas as pd
import pytest
import sympy
import torch
from scipy.integrate import solve_ivp

import surrogate
from surrogate.errors import InputError
from tests.jobs.commands import succeed


def fit(data, **keys):
    return surrogate.fit(data, **{"quiet": True, "out": False, "data.holdout": 0} | keys)


def record(rate, start, rows, step, noise, names="xyz", seed=0):
    times = np.arange(rows) * step
    truth = solve_ivp(lambda _, s: rate(*s), times[[0, -1]], start, t_eval=times, rtol=1e-10, atol=1e-12).y.T
    random = np.random.default_rng(seed)
    values = truth + noise * truth.std(0) * random.normal(size=truth.shape)
    values[1:][random.random(values[1:].shape) < 0.1] = np.nan
    return pd.DataFrame(values, pd.Index(times, name="time"), list(names[: len(start)]))


def lorenz(rows=500):
    return record(
        lambda x, y, z: [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], [-8, 8, 27], rows, 0.02, 0.05
    )


def terms(model):
    return {(row.variable, row.term): row for row in model.terms.itertuples()}


def rotation(rows, seed=0):
    random, states = np.random.default_rng(seed), [np.ones(2)]
    for _ in range(rows - 1):
        states.append(np.array([[0.9, -0.3], [0.3, 0.9]]) @ states[-1] + 0.4 * random.normal(size=2))
    return np.array(states), states + 0.4 * random.normal(size=(rows, 2))


@pytest.fixture(scope="module")
def lorenz_model():
    return fit(lorenz())


def test_it_finds_the_seven_terms_of_lorenz_63(lorenz_model):
    truth = {"x": {"x": -10, "y": 10}, "y": {"x": 28, "y": -1, "x*z": -1}, "z": {"z": -8 / 3, "x*y": 1}}
    found = terms(lorenz_model)
    assert set(found) == {(name, term) for name in truth for term in truth[name]}
    for (name, term), row in found.items():
        assert abs(row.coefficient - truth[name][term]) < 3 * row.error < 0.15 * abs(row.coefficient)


def test_the_candidates_are_listed_best_first(lorenz_model):
    table = lorenz_model.candidates
    assert table["outcome"][0] == "chosen" and table["score"][0] == 0 and (table["seconds"] > 0).all()
    assert table[table["family"] == "linear"]["score"].max() < -100


def assert_equations_are_the_model(model, inputs=None):
    x = model.analysis["mean"].values[::40]
    names, values = [*model.names, *(inputs or {})], [*x.T, *(inputs or {}).values()]
    symbols = [sympy.Symbol(name) for name in names]
    rates = [
        sympy.lambdify(symbols, model.equations[name], dummify=True)(*values) + 0 * x[:, 0]
        for name in model.names
    ]
    given = [torch.tensor(list(inputs.values()))] if inputs else []
    np.testing.assert_allclose(np.transpose(rates), model.flow_rate(x, *given), rtol=1e-7, atol=1e-8)


LAWS = {
    "sin": (lambda x, y: [y, -4 * np.sin(x) - 0.1 * y], [2.9, 0], 0.05),
    "clip": (lambda x, y: [y, -3 * np.clip(x, -1, 1) - 0.1 * y], [3, 0], 0.05),
    "exp": (lambda x, y: [y, 1 - np.exp(1.5 * x) - 0.05 * y], [1.5, 0], 0.08),
}


@pytest.mark.parametrize("kind", LAWS)
def test_it_finds_a_function_and_its_inner_scale(kind):
    rate, start, step = LAWS[kind]
    model = fit(record(rate, start, 400, step, 0.02))
    assert f"with {kind}" in model.candidates["candidate"][0]
    states = model.analysis["mean"].values
    np.testing.assert_allclose(model.flow_rate(states).T, rate(*states.T), atol=0.1)
    assert_equations_are_the_model(model)


@pytest.mark.parametrize("keys", [{}, {"dynamics": "dense"}, {"dynamics": "linear"}, {"data.log": "y"}])
def test_the_equations_shown_are_the_model_that_runs(keys):
    frame = record(lambda x, y: [x * (1 - 0.5 * y), y * (0.3 * x - 0.8)], [6, 1], 150, 0.2, 0.03)
    assert_equations_are_the_model(fit(frame.rename(columns={"x": "prey (k)"}) + [1000, 0], **keys))


def test_own_terms_and_inputs():
    drive = lambda t: 1 + np.sin(t) + 0.7 * np.sin(2.7 * t)  # noqa: E731
    frame = record(
        lambda x, t: [drive(t) - 3 * np.sqrt(1 + x**2) + 3, 1], [2, 0], 300, 0.05, 0.01, ["x", "u"]
    )
    frame["u"] = drive(frame.index)
    keys = {"terms": ["sqrt(1+x^2)"], "degree": 1, "functions": []}
    model = fit(frame, dynamics={"name": "library", **keys}, **{"data.inputs": "u"})
    found = terms(model)
    assert set(found) == {("x", "1"), ("x", "u"), ("x", "sqrt(x**2 + 1)")}
    assert found["x", "sqrt(x**2 + 1)"].coefficient == pytest.approx(-3, rel=0.03)
    assert_equations_are_the_model(model, {"u": 0.5})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd()", "not a known function"),
        ("x.real", "not a variable"),
        ("sin(q)", "uses q"),
        ("x +", "not a formula"),
        ("[x]", "not a formula"),
        ("2*pi", "no variable"),
    ],
)
def test_a_term_is_parsed_and_never_run(text, cause):
    with pytest.raises(InputError, match=cause):
        fit(lorenz(30), dynamics={"name": "library", "terms": [text]})


def test_noise_and_linear_records_stay_linear():
    for seed in range(3):
        assert fit(rotation(80, seed)[1]).metrics["kept_linear"]
        assert fit(np.random.default_rng(seed).normal(size=(80, 2))).metrics["kept_linear"]


def test_it_says_when_two_sets_of_terms_fit_alike():
    # Over a third of a radian, x and sin(x) are the same to the data.
    frame = record(lambda x, y: [y, -4 * np.sin(x)], [0.3, 0], 100, 0.1, 0.1)
    model = fit(frame, dynamics={"name": "library", "terms": ["sin(x)"]})
    assert any("cannot tell" in note and "sin(x) in dy/dt" in note for note in model.metrics["notes"])


@pytest.mark.parametrize(
    "third", [lambda a, b: a + b, lambda a, b: np.round(1.8 * b + 32, 2)], ids=["total", "units"]
)
def test_a_dependent_column_harms_nothing(third):
    truth, values = (part + [8, 20] for part in rotation(200))
    alone = fit(pd.DataFrame(values, columns=["a", "b"])).analysis
    model = fit(pd.DataFrame(np.column_stack([values, third(*values.T)]), columns=["a", "b", "c"]))
    np.testing.assert_allclose(model.analysis["mean"][:, :2], alone["mean"], atol=0.1)
    misses = (model.analysis["mean"][:, 2] - third(*truth.T)) / model.analysis["spread"][:, 2]
    assert 0.75 < float(misses.std()) < 1.3
    assert any(note.startswith("c follows from") for note in model.metrics["notes"])


def test_a_late_sensor_follows_its_readings():
    truth, values = (part * [1, 12] + [0, 500] for part in rotation(300))
    values[:237, 1] = np.nan
    model = fit(pd.DataFrame(values, columns=["a", "b"]), **{"data.holdout": 0.2})
    mean, spread = (model.analysis[name].values[:, 1] for name in ("mean", "spread"))
    assert np.std(mean[237:] - values[237:, 1]) < 0.3 * np.std(values[237:, 1])
    assert (abs(mean - truth[:, 1]) < 1.645 * spread).mean() > 0.8
    assert any(note.startswith("b is poorly known") for note in model.metrics["notes"])


def test_a_resumed_search_ends_as_an_unbroken_one_on_any_number_of_threads(lorenz_model, tmp_path):
    early = fit(lorenz(), out=tmp_path, **{"method.budget": 0, "trainer.threads": 1})
    assert early.metrics["ending"] == "out of budget" and early.metrics["kept_linear"]
    succeed(f"out={tmp_path}", "resume=true", "method.budget=1000")
    model = surrogate.load(tmp_path)
    pd.testing.assert_frame_equal(model.terms, lorenz_model.terms, rtol=1e-9)
    assert model.equations == lorenz_model.equations


def test_a_long_record_is_searched_on_a_part_and_finished_on_the_whole():
    table = fit(rotation(10_400)[1], dynamics={"degree": 1, "functions": []}).candidates
    assert table["rows"][0] == 10_400 and set(table["rows"]) == {5000, 10_400}


def test_a_searched_model_exports(lorenz_model, tmp_path):
    lorenz_model.export(tmp_path / "step.pt2")
    x = torch.tensor(lorenz_model.analysis["mean"].values[:4])
    torch.testing.assert_close(torch.export.load(tmp_path / "step.pt2").module()(x), lorenz_model.step(x))


def test_blank_last_rows_are_not_held_out_and_a_weak_term_is_shown(capsys):
    values = np.append(rotation(40)[1][:, 0], [np.nan] * 3)
    model = fit(values, dynamics="dense", quiet=False)
    said, slope = capsys.readouterr().out, terms(model)[model.names[0], model.names[0]]
    assert "Held out" not in said and f"{abs(slope.coefficient):.4g}" in said
    assert slope.coefficient == pytest.approx(float(model.flow_rate([1.0]) - model.flow_rate([0.0])))


def test_a_precise_record_is_not_called_converged_while_it_still_gains():
    swing = record(lambda x, y: [y, -64 * np.sin(x) - 0.07 * y], [2, 0], 250, 0.02, 5e-5)
    metrics = fit(
        swing["x"].interpolate("cubic"), dynamics={"name": "delay", "lags": 4, "layers": [6]}
    ).metrics
    gains = np.diff([entry["log_likelihood"] for entry in metrics["history"]])
    assert metrics["ending"] != "converged" or abs(gains[-2:]).max() < 0.01
    assert metrics["converged"] == (metrics["ending"] == "converged")


def test_correlated_errors_of_many_variables_are_not_taken_for_couplings():
    random, size = np.random.default_rng(0), 9
    places = random.uniform(size=(size, 2))
    covariance = 0.3 * np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / 1.5)
    couplings = 0.06 * random.normal(size=(size, size)) * (random.uniform(size=(size, size)) < 0.4)
    matrix, states = 0.5 * np.eye(size) + couplings, [np.zeros(size)]
    for error in random.multivariate_normal(states[0], covariance, 1200, method="cholesky"):
        states.append(matrix @ states[-1] + error)
    model = fit(states + 0.15 * random.normal(size=np.shape(states)))
    np.testing.assert_allclose(model.Q, covariance, atol=0.06)
    assert model.candidates.query("family == 'linear'")["score"].max() > -60
