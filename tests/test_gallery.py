"""The gallery's examples run, what their text says is so, and the pages are those of the scripts.

They run in a short form: no figure is drawn, and the costly forecasts and records are cut.
"""

import re
from dataclasses import replace

import numpy as np
import pytest
import sympy

from examples.make_gallery import NAMES, PAGES, ROOT, cells, footer, index, markdown, run
from surrogate.evaluation.assessment import Assessment


def follow(name, *cuts):
    """The variables that the script leaves, with the first text of each of the ``cuts`` replaced by the second."""
    script, variables = cells(name), {}
    for long, short in cuts:
        assert any(long in cell.source for cell in script)
        script = [replace(cell, source=cell.source.replace(long, short)) for cell in script]
    printed = [text for _, text in run(script, variables) if text]
    assert len(printed) == (PAGES / f"{name}.md").read_text(encoding="utf-8").count("```text")
    return variables


def assert_terms(model, variable, expected, tolerance):
    terms = model.terms[model.terms["variable"] == variable]
    assert dict(zip(terms["term"], terms["coefficient"], strict=True)) == pytest.approx(
        expected, rel=tolerance
    )


def test_every_script_has_a_page_and_a_test_and_the_index_is_current():
    assert {path.stem for path in ROOT.glob("examples/gallery/*.py")} == set(NAMES)
    assert {path.stem for path in PAGES.glob("*.md")} == {*NAMES, "index"}
    assert all(f"test_{name}" in globals() for name in NAMES)
    assert (PAGES / "index.md").read_text(encoding="utf-8") == index()


@pytest.mark.parametrize("name", NAMES)
def test_a_page_is_its_script_with_the_output(name):
    page = (PAGES / f"{name}.md").read_text(encoding="utf-8")
    written = re.sub(r"\n\n(```text\n(?s:.*?)\n```|!\[.*\)$)", "", page, flags=re.MULTILINE)
    expected = "\n\n".join([*map(markdown, cells(name)), footer(name)]) + "\n"
    assert written == expected, f"Run: python -m examples.make_gallery {name}"
    assert page.count("![") == page.count("plt.show()") > 0
    assert all((PAGES / target).exists() for target in re.findall(r"\]\(([^)#]+)", page))


def test_chaotic_equations():
    found = follow("chaotic_equations", ("steps=160", "steps=4"))
    assert_terms(found["model"], "x", {"x": -10, "y": 10}, 0.05)
    assert_terms(found["model"], "y", {"x": 28, "y": -1, "x*z": -1}, 0.3)
    assert_terms(found["model"], "z", {"z": -8 / 3, "x*y": 1}, 0.05)
    assert (found["estimate"] - found["truth"]).loc[2:2.6].abs().max(axis=None) < 1


def test_pendulum_from_its_angle():
    found = follow("pendulum_from_its_angle")
    assert_terms(found["model"].full, "angle'", {"sin(angle)": -9.81, "angle'": -0.15}, 0.03)
    assert np.std(found["estimate"]["angle'"] - found["speed"]) < 0.05


def test_driven_system():
    found = follow("driven_system")
    expected = {"force": 1, "position": -1, "position**3": -0.5, "position'": -0.3}
    assert_terms(found["model"].full, "position'", expected, 0.03)
    assert (found["simulated"].position - found["sweep"].position).std() < 0.02


def test_gaps_in_a_map():
    found = follow("gaps_in_a_map", ("range(79)", "range(44)"), ("periods=80", "periods=45"))
    assert found["errors"].std() < 0.6 * found["interpolated"].std() and 0.8 < found["inside"] < 0.97


def test_partial_differential_equation():
    found = follow("partial_differential_equation", ("forecast(60)", "forecast(10, members=20)"))
    assert_terms(found["model"], "u", {"u*u_x": -1, "u_xx": -1, "u_xxxx": -1}, 0.03)
    assert (found["forecast"] - found["truth"])[:10].std() < 0.2 * found["truth"].std()


def test_sparse_turbulence(monkeypatch):
    """The search reaches a spectral law, whose products are the advection."""
    monkeypatch.setattr("surrogate.learning.shooting.learner.LENGTHS", (4, 8, 32))
    cuts = ("32, 400", "16, 70"), ("4 * np.cos(4 * axis)", "2 * np.cos(3 * axis)"), ("< 0.1)", "< 0.3)")
    found = follow("sparse_turbulence", *cuts, ("out=False", "method='shooting', out=False"))
    terms = found["model"].terms.set_index("term")["coefficient"]
    advection = terms[terms.index.str.contains("⁻²") & terms.index.str.contains("*", regex=False)]
    assert sorted(advection) == pytest.approx([-1, 1], abs=0.2) and 0.75 < found["inside"] < 0.98
    check = found["model"].metrics["reconstruction_check"]["w"]["readings"]
    assert check["model"] < check["kriging"]


def test_seasonal_forecast(monkeypatch):
    monkeypatch.setattr("surrogate.evaluation.run.run_freely", lambda *_: Assessment())
    found = follow("seasonal_forecast", ("steps=36", "steps=4"))
    assert sympy.Symbol("sin(year)") in found["model"].full.equations["co2"].free_symbols
    ratio = found["rmse"]["surrogate"] / found["rmse"]["autoregression"]
    assert ratio[1] == pytest.approx(1, abs=0.1) and (ratio.loc[6:] < 1).all()


def test_calibration():
    found = follow("calibration", ('"log": True', '"log": True, "holdout": 0.5'))
    table = found["estimates"]
    assert (abs(table.estimate - table.truth) < 2 * table.error).all() and (
        table.error < table.truth / 5
    ).all()
    assert found["model"].R.diagonal().sqrt().tolist() == pytest.approx([0.2, 0.2], rel=0.2)


def test_online_estimation():
    found = follow("online_estimation", ("range(1499)", "range(1249)"), ("readings[500:]", "readings[850:]"))
    adaptive, fixed, truth = (found[name].loc[1100:] for name in ("adaptive", "fixed", "truth"))
    assert adaptive[["east", "north"]].mean().tolist() == pytest.approx([1.2, 0.4], rel=0.15)
    assert (adaptive["mean"] - truth.east).std() < 0.8 * (fixed["mean"] - truth.east).std()
