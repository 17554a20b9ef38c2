"""Graphs of torch code, and fits on the compiled path."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import surrogate
from surrogate.assimilation.compiled.graph import evaluate
from surrogate.assimilation.compiled.symbols import UntraceableError
from surrogate.assimilation.compiled.tracing import trace


def written_in_place(x, w):
    result = torch.zeros_like(x)
    result[..., 0] = w[0] * x[..., 1]
    result[..., 1:] += x.roll(1, -1)[..., 1:] * w[1:]
    result *= w[2]
    return result


FUNCTIONS = {
    "arithmetic": lambda x, w: (2 - x * w) * x * x / (3 + w**2) - x**-2 + x.abs() ** (2 + w),
    "transcendental": lambda x, w: (
        (9 * x * w).sin() + (w * x).cos() * (5 * x).exp() + (x - w).tanh() + (w * x).sigmoid()
    ),
    "roots": lambda x, w: (1 + (x * w) ** 2).sqrt() + (2 + w * x.tanh()).log(),
    "kinks": lambda x, w: (
        (x - w).abs() + (x * w).clamp(-0.2, 0.3) + w * x.sign() + torch.maximum(x, w).relu()
    ),
    "products": lambda x, w: x @ torch.outer(w, w) + x.sum(-1, keepdim=True) * w.mean() + (x @ w)[..., None],
    "in place": written_in_place,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_graph_has_the_values_and_derivatives_of_its_function(name):
    function, weights = FUNCTIONS[name], torch.tensor([0.3, -0.7, 1.1], dtype=torch.float64)
    graph = trace(lambda x: function(x, weights), 3, [weights])
    points, others = np.random.default_rng(0).normal(size=(21, 3)), weights * 0.8
    values, slopes = evaluate(graph, others.numpy(), points, 3)
    at = lambda w: function(torch.from_numpy(points), w)  # noqa: E731
    np.testing.assert_allclose(values, at(others), rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(slopes, torch.autograd.functional.jacobian(at, others), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x if x.sum() > 5 else -x,
        lambda x: torch.where(x > 5, x, 0),
        lambda x: torch.from_numpy(np.sin(x.numpy())),
        lambda x: x.float().double() * 2,
    ],
    ids=["branch", "comparison", "numpy", "rounding"],
)
def test_what_a_graph_cannot_hold_is_refused(function):
    with pytest.raises(UntraceableError):
        trace(function, 2, [])


def oscillation(rows=150):
    random, states = np.random.default_rng(1), [np.ones(2)]
    for _ in range(rows - 1):
        states.append(np.array([[0.85, -0.4], [0.4, 0.85]]) @ states[-1] + 0.3 * random.normal(size=2))
    return states + 0.3 * random.normal(size=(rows, 2))


def test_both_paths_find_one_optimum():
    keys = {"quiet": True, "out": False, "dynamics": "linear"}
    fast, slow = (surrogate.fit(oscillation(), trainer={"compiled": path}, **keys) for path in (True, False))
    assert fast.metrics["ending"] == "converged" and fast.metrics["iterations"] <= slow.metrics["iterations"]
    assert fast.metrics["log_likelihood"] == pytest.approx(slow.metrics["log_likelihood"], abs=0.05)
    torch.testing.assert_close(fast.step(torch.eye(2)), slow.step(torch.eye(2)), atol=0.02, rtol=0)


def test_either_path_goes_on_from_the_other(tmp_path):
    keys = {"quiet": True, "out": tmp_path}
    begun = surrogate.fit(oscillation(), dynamics="linear", method={"iterations": 2}, **keys).metrics
    assert begun["ending"] == "out of budget"
    levels = [begun["log_likelihood"]]
    for iterations, compiled in ((3, False), (40, True)):
        more = {"method.iterations": iterations, "trainer.compiled": compiled}
        levels.append(surrogate.fit(resume=True, **more, **keys).metrics["log_likelihood"])
    assert levels == sorted(levels) and levels[0] < levels[-1]


def test_asking_for_kernels_that_do_not_apply_says_why():
    with pytest.raises(surrogate.SurrogateError, match="observation errors are correlated"):
        keys = {"obs_error.structure": "full", "trainer.compiled": True}
        surrogate.fit(oscillation(), quiet=True, out=False, dynamics="linear", **keys)


def test_kernels_are_announced_and_compiled_once_into_the_users_cache(tmp_path):
    script = (
        "import numpy; from surrogate.assimilation.compiled import graph, symbols; r = symbols.Recorder(1, 0);"
        "graph.evaluate(r.graph(r.leaves), numpy.zeros(0), numpy.ones((1, 1)));"
        "print(sum(graph._evaluate.stats.cache_misses.values()))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    call = [sys.executable, "-c", script]
    first, second = (subprocess.run(call, env=environment, capture_output=True, text=True) for _ in range(2))
    assert (first.stdout, second.stdout) == ("1\n", "0\n")
    assert "Compiling" in first.stderr and not second.stderr
