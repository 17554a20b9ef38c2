"""The manual's examples run, its links lead somewhere, and its reference lacks nothing.

A page's examples run in order, in one folder and one namespace. Training is cut short, except in the tutorial.
"""

import json
import re
import shlex
import shutil
import sys
from dataclasses import astuple
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import surrogate
from docs.site import keys
from surrogate import registry
from surrogate.cli.config import configure
from surrogate.composition import flatten
from surrogate.model.surrogate import Surrogate
from surrogate.online import Online
from tests.jobs.commands import succeed, write_table
from tests.test_configs import hurry, write_pelts

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "CONTRIBUTING.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]
FENCE = r"^```(\w*)\n((?s:.*?))^```$"
COMMAND = r"^ *(python|torchrun .*?) (train|evaluate|forecast)\.py (.*)$"
PYTHON_RUN_ELSEWHERE = {
    "docs/python.md": "tests/evaluation/test_api.py",
    "docs/own-model.md": "tests/physics/test_own_model.py",
}


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def examples(page):
    """(language, code) of each fenced block, and of each indented command."""
    found = re.findall(rf"{FENCE}|^(    python .*)$", text_of(page), re.MULTILINE)
    return [("sh", line) if line else (language, code) for language, code, line in found]


def write_buoy(path):
    table = pd.read_csv(write_table(path, rows=40), index_col=0).set_axis(["height", "wind"], axis=1)
    table.iloc[7, 0] = -999
    table.set_index(pd.date_range("2020-01-01", periods=40, freq="MS", name="date")).to_csv(path)


def write_map(path):
    values = np.random.default_rng(0).normal(size=(8, 13, 13)).cumsum(0).cumsum(1)
    values[:, :2, :2] = np.nan
    axes = {"time": pd.date_range("2020-01-01", periods=8), "lat": np.arange(13.0), "lon": np.arange(13.0)}
    xr.DataArray(values, axes, name="sst").to_netcdf(path)


def write_series(path, **columns):
    noise = 0.1 * np.random.default_rng(0).normal(size=(30, len(columns)))
    (pd.DataFrame(columns) + noise).to_csv(path, index=False)


def write_lorenz(path):
    system, states = registry.build("model", {"name": "l63"}), [[-5.0, -7.0, 20.0]]
    for _ in range(29):
        states.append(system.advance(system.rho.new_tensor(states[-1]), 0.05, 5).tolist())
    write_series(path, **dict(zip("xyz", np.transpose(states), strict=True)))
    pd.read_csv(path).set_index(pd.Index(np.arange(30) / 20, name="time")).to_csv(path)


def write_run(path, *arguments):
    if not arguments:
        write_table(Path("table.csv"), rows=40)
        arguments = ("data.path=table.csv", "dynamics=linear")
    succeed(*arguments, f"out={path}")


def write_calibration(path):
    write_run(path, "model=l96", "model.size=4", "dynamics.learn=[forcing]")


FILES = {
    "obs.csv": lambda path: write_table(path, rows=40),
    "buoy.csv": write_buoy,
    "pelts.csv": write_pelts,
    "sst.nc": write_map,
    "signal.csv": lambda path: write_series(path, signal=np.sin(np.arange(30))),
    "my_model.py": lambda path: path.write_text(
        "class Model:\n"
        "    def __init__(self, rate=0.1):\n        self.decay = rate\n"
        "    def __call__(self, x):\n        return -self.decay * x\n"
    ),
    "run=DIR": write_run,
}
"""How to make what the examples take for granted, by the words that name it. Pages can differ:"""
OWN_FILES = {
    "docs/online.md": {"obs.csv": write_lorenz},
    "docs/running.md": {"out=runs/mine": write_run},
    "docs/calibration.md": dict.fromkeys(["run=DIR", "OTHER", "ANOTHER"], write_calibration),
    "docs/own-model.md": {
        "run=DIR": lambda path: write_run(path, "model=examples/lotka_volterra.py", "dynamics=physics")
    },
}


class Reader:
    """Does what a page says, in the working folder."""

    def __init__(self, page):
        self.page, self.names, self.printed = page, {}, ""

    def follow(self):
        for language, code in examples(self.page):
            for word, write in (FILES | OWN_FILES.get(self.page, {})).items():
                if word in code and not (path := Path(word.rpartition("=")[2])).exists():
                    write(path)
            if named := re.match(r"# (\S+\.(?:py|yaml))\n", code):
                self.save(Path(named[1]), code[named.end() :])
            elif language == "python" and self.page not in PYTHON_RUN_ELSEWHERE:
                exec(compile(code, f"<{self.page}>", "exec"), self.names)
            elif language == "sh":
                for launcher, command, line in re.findall(COMMAND, code, re.MULTILINE):
                    self.type(launcher, command, shlex.split(line, comments=True))
        return self

    def save(self, path, content):
        if path.parts[0] == "surrogate":
            exec(content, vars(ModuleType("from_the_manual")))
        else:
            path.write_text(content, encoding="utf-8")

    def type(self, launcher, command, arguments):
        print(command, *arguments)  # Shown if it fails.
        if launcher != "python" or any(re.match(r"-m$|trainer\.devices=", word) for word in arguments):
            # Sweeps and further processes are too slow to start here, and tests/jobs runs them.
            settings = (word for word in arguments if "=" in word and not word.startswith("hydra"))
            configure(
                command, [re.sub(r"range\(|,.*", "", word) if "[" not in word else word for word in settings]
            )
            return
        self.printed += succeed(*arguments, command=command)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """A folder that stands for the checkout, so that a page can add parts and leave nothing behind."""
    for folder in ("conf", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.setattr("surrogate.composition.CONF", tmp_path / "conf")
    monkeypatch.chdir(tmp_path)
    yield
    for key in [key for key, part in registry._parts.items() if part.__module__ == "from_the_manual"]:
        del registry._parts[key]
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if page != "docs/tutorial.md"])
def test_the_examples_run(page, checkout, monkeypatch):
    hurry(monkeypatch)
    Reader(page).follow()
    if page in PYTHON_RUN_ELSEWHERE:
        assert Path(page).name in text_of(PYTHON_RUN_ELSEWHERE[page])


def test_the_tutorial_runs_as_written_and_what_it_says_is_so(checkout):
    reader = Reader("docs/tutorial.md").follow()
    (quoted,) = (code for language, code in examples(reader.page) if language == "text")
    assert quoted in reader.printed
    model, filled, spread, truth, table = map(
        reader.names.get, ["model", "filled", "spread", "truth", "table"]
    )
    assert model.metrics["converged"]
    assert model.R.diagonal().sqrt().tolist() == pytest.approx([0.5, 0.1], rel=0.4)

    gaps = table[:-10].isna()
    errors = ((filled - truth[:-10]) / spread)[gaps].stack().dropna()
    assert 0.7 < errors.std() < 1.4 and (spread.iloc[103] > 1.5 * spread.median()).all()
    scores = json.loads(Path("runs/lake/evaluation.json").read_text(encoding="utf-8"))["forecasts"]["nrmse"]
    early = {name: np.mean(values[:3]) for name, values in scores.items()}
    assert early["surrogate"] < min(early["persistence"], early["climatology"], 1.05 * early["linear"])
    assert Path("runs/lake/report.html").exists() and Path("runs/lake/forecast.png").exists()
    assert reader.names["forecast"]["time"].iloc[[0, -1]].tolist() == ["2023-10-18", "2023-10-31"]
    assert pd.read_csv("runs/lake-latest/forecast.csv")["time"][0] == "2023-10-28"


def prose(page):
    return re.sub(FENCE, "", text_of(page), flags=re.MULTILINE)


def links(page):
    """(path from the root, anchor) of each link and image within the project."""
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [
        (
            ((ROOT / page).parent / path).resolve().relative_to(ROOT.resolve()).as_posix() if path else page,
            anchor,
        )
        for path, anchor in targets
    ]


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_and_images_resolve(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not (ROOT / path).exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_links_lead_from_the_readme_to_every_page():
    reached, unread = set(), ["README.md"]
    while unread:
        reached.add(page := unread.pop())
        unread += {path for path, _ in links(page) if path.endswith(".md")} - reached
    assert set(PAGES) <= reached


def settings_in(path):
    """The full names of the keys in a file of conf/, as YAML reads them."""
    settings, group = yaml.safe_load(path.read_text(encoding="utf-8")), path.parent.name
    if group == "conf":
        return set(flatten(settings)) - {"defaults"}
    return {f"{group}.{key}" for key in settings if key != "name" and group != "experiment"}


def test_the_reference_describes_every_key_and_every_choice():
    """A key needs a comment on its line in conf/, and a choice one at the top of its file."""
    page, lacking = keys.on_page_markdown(text_of("docs/configuration.md")), []
    for path in ROOT.glob("conf/**/*.yaml"):
        meanings = {key.name: key.meaning for key in keys.keys(path)}
        described = {name: meanings.get(name) for name in settings_in(path)}
        if path.parent.name != "conf":
            described[f"{path.parent.name}={path.stem}"] = keys.summary(path)
        for name, meaning in described.items():
            if not (meaning and re.search(rf"`{name}`.* \| {re.escape(meaning)}", page)):
                lacking.append(f"{name} in {path.name}")
    assert page.count("\n| `") > 200 and lacking == []


def test_a_description_runs_over_lines_and_belongs_to_one_key(tmp_path):
    (path := tmp_path / "conf" / "train.yaml").parent.mkdir()
    path.write_text(
        "seed: 0\ndata:\n  log: [a, b]  # One\n               # two.\n  dt: null\nout: x  # Three.\n"
    )
    assert [astuple(key) for key in keys.keys(path)] == [
        ("seed", "0", ""),
        ("data.log", "[a, b]", "One two."),
        ("data.dt", "null", ""),
        ("out", "x", "Three."),
    ]


def test_the_public_interface_has_docstrings():
    members = [getattr(surrogate, name) for name in surrogate.__all__]
    for owner in (surrogate.Model, Surrogate, Online):
        members += [member for name, member in vars(owner).items() if not name.startswith("_")]
    assert len(members) > 30 and [member for member in members if not member.__doc__] == []
