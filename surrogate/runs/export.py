"""A model's step as a file that runs without this package."""

import copy
import importlib.util
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from surrogate.errors import InputError
from surrogate.model.fitted import FittedModel
from surrogate.model.surrogate import Surrogate
from surrogate.runs.folder import RunFolder

ARGUMENTS = ["x", "inputs", "next_inputs"]


def export_step(fitted: FittedModel, path: Path) -> None:
    """``step`` for (batch, state) in float64 and any batch size, as ``.pt2`` (torch.export) or ``.onnx``."""
    if path.suffix not in (".pt2", ".onnx"):
        raise InputError(f"{path.name} names no format. End the name with .pt2 (torch.export) or .onnx.")
    if path.suffix == ".onnx" and importlib.util.find_spec("onnxscript") is None:
        raise InputError("ONNX needs two more packages. Run pip install onnx onnxscript, or export to .pt2.")
    fitted = replace(fitted, full=None)
    model, examples = Surrogate(fitted), _examples(fitted, 3)
    traced = Surrogate(_in_real_numbers(fitted)) if path.suffix == ".onnx" else model
    shapes = [{0: torch.export.Dim("batch")}] * len(examples)
    with _tracing():
        traced(*examples)  # Fills the caches, which a trace cannot.
        with _ExactFactors() if path.suffix == ".onnx" else nullcontext():
            program = torch.export.export(traced, examples, dynamic_shapes=shapes)
        # A trace takes whatever it cannot follow for a constant, and says nothing.
        for others in (_examples(fitted, 1), _examples(fitted, 5)):
            torch.testing.assert_close(program.module()(*others), model(*others), equal_nan=True)
        graph = _as_onnx(program, shapes) if path.suffix == ".onnx" else None
    with RunFolder(path.parent).writing(path.name) as partial:
        partial.touch()
        if graph is None:
            torch.export.save(program, partial)
        else:
            graph.save(partial, external_data=False)


def _in_real_numbers(fitted: FittedModel) -> FittedModel:
    if (real := fitted.dynamics.in_real_numbers()) is fitted.dynamics:
        return fitted
    return replace(fitted, space=copy.deepcopy(fitted.space, {id(fitted.dynamics): real}))


def _as_onnx(program: torch.export.ExportedProgram, shapes: list[Any]) -> Any:
    names: dict[str, Any] = {"input_names": ARGUMENTS[: len(shapes)], "output_names": ["next_x"]}
    return torch.onnx.export(program, dynamic_shapes=shapes, optimize=False, verbose=False, **names)


class _ExactFactors(TorchFunctionMode):
    """Makes tensors of the numbers in arithmetic, such as time steps: ONNX would round them to float32."""

    ARITHMETIC = {
        form.format(name)
        for name in ("add", "sub", "mul", "div", "truediv")
        for form in ("{}", "__{}__", "__r{}__")
    }

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if func is torch.add and isinstance(kwargs.get("alpha"), float):
            args = args[0], args[1] * torch.tensor(kwargs.pop("alpha"), dtype=args[1].dtype, device="cpu")
        elif getattr(func, "__name__", "") in self.ARITHMETIC and isinstance(args[-1], float):
            args = *args[:-1], torch.tensor(args[-1], dtype=torch.float64, device="cpu")
        return func(*args, **kwargs)


def _examples(model: FittedModel, batch: int) -> tuple[Tensor, ...]:
    """Arguments of ``step`` near the data's climate."""
    blueprint, generator = model.blueprint, torch.Generator(device="cpu").manual_seed(batch)
    scalings = [blueprint.state_scaling, *[blueprint.input_scaling] * (2 * bool(blueprint.input_names))]
    return tuple(
        one.restore(0.3 * one.scale.new_empty(batch, len(one.scale)).normal_(generator=generator))
        for one in scalings
    )


@contextmanager
def _tracing() -> Iterator[None]:
    """Without the exporters' chatter, and with their failures in plain words."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"This model cannot be exported ({cause}). Its step must be made of torch operations, with no "
            "NumPy and no branch on values. To get one that is, fit a network to the same data."
        ) from error
    finally:
        logging.disable(before)
