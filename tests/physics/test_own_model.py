import re
import textwrap
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

import surrogate
from surrogate.errors import InputError
from surrogate.learning.fitting import learner_for
from surrogate.statespace.augmented import Augmented
from tests.physics.helpers import EXAMPLES, fitted, posed

HEADER = "import numpy as np\nimport torch\nfrom torch import nn\n"
MODULE = """
class Spiral(nn.Module):
    def __init__(self):
        super().__init__()
        self.k = nn.Parameter(torch.tensor([1.3, 0.1]))
    def forward(self, x):
        k, d = self.k[0], self.k[1]
        return {}
"""
STYLES = {
    "leading axes": (MODULE.format("torch.stack([x[..., 1], -k * x[..., 0] - d * x[..., 1]], -1)"), True),
    "rows": (MODULE.format("torch.stack([x[:, 1], -k * x[:, 0] - d * x[:, 1]], 1)"), True),
    "one state": (MODULE.format("torch.stack([x[1], -k * x[0] - d * x[1]])"), True),
    "flattening": (MODULE.format("x.roll(1) * torch.stack([k / k, -k]) - d * x * torch.arange(2)"), True),
    "leaves torch": (MODULE.format("torch.tensor([x[1].item(), (-k * x[0] - d * x[1]).item()])"), False),
    "half detached": (MODULE.format("torch.stack([x[1], -k * x[0].detach() - d * x[1]])"), False),
    "numpy function": ("def f(x, k=(1.3, 0.1)): return np.array([x[1], -k[0] * x[0] - k[1] * x[1]])", False),
    "list": ("def f(x, k=(1.3, 0.1)): return [float(x[1]), float(-k[0] * x[0] - k[1] * x[1])]", False),
    "torch function": (
        "def f(x, k=(1.3, 0.1)): return torch.stack([x[1], -k[0] * x[0] - k[1] * x[1]])",
        True,
    ),
    "solver": (
        """
        from scipy.linalg import expm
        class Exact:
            def __init__(self, k=(1.3, 0.1)):
                self.matrix = np.array([[0, 1], [-k[0], -k[1]]])
            def step(self, x, dt):
                return expm(self.matrix * dt) @ x
        """,
        False,
    ),
}


def written(folder, text):
    (folder / "own.py").write_text(HEADER + textwrap.dedent(text))
    return f"model={folder / 'own.py'}"


def spiral(x, k, duration):
    return torch.linalg.matrix_exp(x.new_tensor([[0, 1], [-k[0], -k[1]]]) * duration) @ x


@pytest.fixture(scope="module")
def table():
    times = np.arange(60) / 2
    states = np.array([spiral(torch.tensor([3.0, 0]).double(), (1, 0.05), t).numpy() for t in times])
    noisy = states + 0.05 * np.random.default_rng(0).normal(size=states.shape)
    return pd.DataFrame({"time": times, "u": noisy[:, 0], "v": noisy[:, 1]})


@pytest.mark.parametrize("style", STYLES)
def test_every_style_gives_the_same_steps(style, table, tmp_path):
    text, differentiable = STYLES[style]
    problem = posed(written(tmp_path, text), "dynamics.learn=[k]", source=table)
    assert problem.model.space.dynamics.differentiable == differentiable
    # Square batches are where a mix-up of axes raises no error.
    x = torch.randn(2, 2, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    expected = torch.stack([spiral(one, (1.3, 0.1), 0.5) for one in x.view(4, 2)]).view(2, 2, 2)
    torch.testing.assert_close(problem.model.step(x), expected, atol=1e-3, rtol=0)

    model, scaling = Augmented(problem.model.space), problem.model.blueprint.state_scaling
    members, gaps = torch.cat([x, x / 5], -1), x.new_tensor([0.0, 1.0]).view(2, 1, 1)
    moved = scaling.restore(model.dynamics(members, None, gaps)[..., :2])
    own = model.parameters_of(members)["k"][1].tolist()
    expected = torch.stack([spiral(one, k, 0.5) for one, k in zip(scaling.restore(x[1]), own, strict=True)])
    torch.testing.assert_close(moved, torch.stack([scaling.restore(x[0]), expected]), atol=2e-3, rtol=0)


@pytest.mark.parametrize("style", ["one state", "numpy function"])
def test_parameters_come_back_within_their_errors(style, table, tmp_path):
    keys = "dynamics.learn=[k] obs_error.std=0.05 model_error.std=0.001"
    _, metrics = fitted(written(tmp_path, STYLES[style][0]), keys, source=table)
    found, errors = np.array(metrics["parameters"]["k"]), np.array(metrics["parameter_errors"]["k"])
    assert (abs(found - [1, 0.05]) < 3 * errors).all()
    assert (errors < 0.005).all()


def test_keys_reach_arguments_and_parameters(table, tmp_path):
    x = torch.tensor([1.0, 2.0]).double()
    for style in ("rows", "solver"):
        model = posed(
            written(tmp_path, STYLES[style][0]), "dynamics=physics model.k=[2,0]", source=table
        ).model
        torch.testing.assert_close(model.step(x), spiral(x, (2, 0), 0.5), atol=1e-3, rtol=0)


def test_named_variables_are_matched_to_the_columns(table, tmp_path):
    keys = written(tmp_path, STYLES["rows"][0]), "dynamics=physics model.fields=[u,v]"
    problem = posed(*keys, source=table[["time", "v"]])
    assert problem.model.state_layout.names == ["u", "v"]
    assert problem.model.blueprint.operator.tolist() == [[0, 1]]


def test_a_twin_needs_a_size_only_if_any_would_do(tmp_path):
    assert posed(written(tmp_path, STYLES["one state"][0]), "data.steps=10").data.truth.shape == (11, 2)
    ring = written(
        tmp_path,
        "def f(x, forcing=8.0): return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + forcing",
    )
    with pytest.raises(InputError, match=r"model\.size"):
        posed(ring, "data.steps=10")
    truth = posed(ring, "model.size=6 model.grid=periodic data.steps=5").data.truth
    known = posed("model=l96 model.size=6 model.max_step=0.005 dynamics=physics data.steps=5").model
    torch.testing.assert_close(known.step(truth[:-1]), truth[1:], atol=2e-3, rtol=0)


def test_known_inputs_change_linearly_within_an_interval(table, tmp_path):
    own = written(tmp_path, "def f(x, inputs, gain=2.0): return gain * inputs - x")
    model = posed(own, "dynamics=physics data.inputs=[v]", source=table).model
    expected = solve_ivp(lambda t, x: 2 * (1 + 4 * t) - x, (0, 0.5), [0.7], rtol=1e-9).y[0, -1]
    assert model.step(torch.tensor([0.7]), torch.ones(1), 3 * torch.ones(1)).item() == pytest.approx(
        expected, abs=1e-3
    )
    with pytest.raises(InputError, match=r"data\.inputs"):
        posed(own, "dynamics=physics", source=table)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("def f(x): return x.sum()", "", "one number for each variable"),
        ("def f(x): return x + np.random.rand()", "", "two answers"),
        ("def f(x): return x * undefined", "", r"own\.py, line 4.*NameError"),
        ("def f(x): return x * np.nan", "", "no finite numbers"),
        ("def f(x): return -1e9 * x", "", "unit of time"),
        ("def f(t, x): return x", "", "state first"),
        ("def f(x, rate): return x", "", r"model\.rate"),
        ("def f(x, rate=1.0): return x", "model.rat=2", "Did you mean rate"),
        ("class A(nn.Module): pass", "", "no equations"),
        ("def step(x): return x", "model.interval=0.3", r"step\(x, dt\)"),
        ("def f(x): return np.array([x[0], x[1], x[2]])", "", "3 variables"),
        ("def f(x): return -x", "data.inputs=[v]", "do not take"),
        ("def f(x, k=-1.0): return k * x", "dynamics.learn=k dynamics.positive=k", r"dynamics\.guess"),
        (STYLES["solver"][0], "method=likelihood method.optimizer=lbfgs", "cobyqa"),
    ],
)
def test_mistakes_are_named(text, keys, message, table, tmp_path):
    with pytest.raises(InputError, match=message):
        learner_for(posed(written(tmp_path, text), "dynamics=physics", keys, source=table))


def test_a_stored_run_asks_for_the_code(table, tmp_path):
    file = written(tmp_path, STYLES["numpy function"][0]).removeprefix("model=")
    settings = {"dynamics": {"learn": ["k"]}, "method": {"iterations": 2}, "out": tmp_path / "run"}
    model = surrogate.fit(table, model=file, quiet=True, **settings)
    with pytest.raises(InputError, match="code="):
        surrogate.load(model.folder)
    x = torch.tensor([1.0, 2.0]).double()
    expected = spiral(x, model.metrics["parameters"]["k"], 0.5)
    torch.testing.assert_close(surrogate.load(model.folder, code=file).step(x), expected, atol=1e-3, rtol=0)


def test_the_manuals_examples_run(tmp_path, monkeypatch):
    page = (EXAMPLES.parent / "docs" / "own-model.md").read_text(encoding="utf-8")
    blocks, names = re.findall(r"```python\n(.*?)```", page, re.DOTALL), {}
    for file in ("lotka_volterra.py", "pendulum.py"):
        assert (EXAMPLES / file).read_text(encoding="utf-8").partition("\n\n")[2] in blocks
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(surrogate, "fit", partial(surrogate.fit, method={"iterations": 5}), raising=False)
    exec("\n".join(blocks), names)
    assert (names["growth"], names["length"]) == pytest.approx((1, 1), abs=0.03)
