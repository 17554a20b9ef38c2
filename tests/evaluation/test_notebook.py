"""A model's summary, and a fit's progress in a notebook, whose IPython is a stand-in here."""

import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import surrogate
from surrogate.evaluation.report import notebook
from tests.evaluation.runs import WALK, make_run, random_walk


@pytest.fixture
def shown(monkeypatch):
    """What a kernel is asked to display, in order."""
    bundles = []

    def display(bundle, raw, display_id=False):
        bundles.append(bundle)
        return SimpleNamespace(update=display)

    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    for module in ("terminal", "monitor"):
        monkeypatch.setattr(f"surrogate.jobs.{module}.in_notebook", lambda: True)
    return bundles


def test_a_fit_rewrites_one_line_and_then_takes_it_away(shown, capsys):
    settings = {"dynamics": "linear", "method": {"iterations": 2}, "out": False}
    surrogate.fit(random_walk(40), quiet=True, **settings)
    assert shown == []
    surrogate.fit(random_walk(40), **settings)
    first, *_, latest, last = (bundle["text/html"] for bundle in shown)
    assert first.startswith("<progress>") and 'value="2" max="2"' in latest and "log-lik" in latest
    printed = capsys.readouterr().out
    assert last == "" and "Iteration" not in printed and "dx0/dt" in printed


def test_the_summary_is_of_the_model_that_forecasts_and_names_stay_text():
    swing = np.cos(np.arange(150) / 4) + np.random.default_rng(0).normal(0, 0.02, 150)
    model = surrogate.fit(pd.DataFrame({"<i>": swing}), out=False, quiet=True)
    text, html = repr(model), model._repr_html_()
    assert model.full is not model and "This is model.full" in text
    assert text.count("/dt = ") == html.count("<math") == len(model.full.equations) > 1
    (error,) = (line.split()[1] for line in text.splitlines() if line.startswith("<i> "))
    assert float(error) == pytest.approx(0.02, rel=0.25)
    assert "<i>" not in html and "Model of &lt;i&gt;" in html
    assert "This is model.full" not in repr(model.full)


def test_a_model_still_shows_once_its_folder_is_gone(tmp_path):
    model = make_run(tmp_path / "run", random_walk(20, 2), **WALK)
    assert "dynamics=persistence. Fitted to 16 rows" in repr(model)
    shutil.rmtree(tmp_path / "run")
    assert repr(model).startswith("Model of x0, x1") and "Model of x0, x1" in model._repr_html_()


def test_a_plot_that_a_cell_has_shown_is_not_shown_again(tmp_path, monkeypatch):
    figure = make_run(tmp_path, random_walk(20), **WALK).plot(2)
    figure._repr_html_()
    assert pyplot.fignum_exists(figure.number)
    monkeypatch.setattr(notebook, "get_backend", lambda: "inline")
    figure._repr_html_()
    assert not pyplot.fignum_exists(figure.number)
