"""Every kind of model that the search can choose exports, and the file loads and steps as the model does."""

from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import surrogate
from tests.selection.test_search import fit, rotation

pytestmark = pytest.mark.filterwarnings("ignore:This is the model without")
SEARCHED = sorted((Path(__file__).parents[1] / "stored" / "v3").glob("search*/model.pt"))


def assert_exports(model, folder, onnx=True):
    random, plan = torch.Generator().manual_seed(0), model._fitted.blueprint
    scalings = [plan.state_scaling, *[plan.input_scaling] * 2 * bool(plan.input_names)]
    arguments = [
        one.restore(0.3 * torch.randn(4, len(one.scale), generator=random).double()) for one in scalings
    ]
    expected = model.step(*arguments)
    model.export(folder / "step.pt2")
    torch.testing.assert_close(torch.export.load(folder / "step.pt2").module()(*arguments), expected)
    if not onnx:
        return
    model.export(folder / "step.onnx")
    session = onnxruntime.InferenceSession(folder / "step.onnx")
    named = dict(
        zip(["x", "inputs", "next_inputs"], (argument.numpy() for argument in arguments), strict=False)
    )
    [moved] = session.run(None, {given.name: named[given.name] for given in session.get_inputs()})
    np.testing.assert_allclose(moved, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("path", SEARCHED, ids=lambda path: path.parent.name)
def test_a_stored_choice_exports(path, tmp_path):
    # The many substeps of these equations take ONNX half a minute.
    assert_exports(surrogate.load(path.parent).full, tmp_path, onnx=path.parent.name != "search_correction")


@pytest.mark.slow
def test_corrected_equations_export_to_onnx_too(tmp_path):
    assert_exports(surrogate.load(SEARCHED[0].parents[1] / "search_correction").full, tmp_path)


@pytest.mark.parametrize(
    "values", [rotation(80)[1], np.random.default_rng(0).normal(size=80)], ids=["linear", "no terms"]
)
def test_a_law_without_products_exports(values, tmp_path):
    model = fit(values)
    assert model.metrics["kept_linear"]
    assert_exports(model, tmp_path)
