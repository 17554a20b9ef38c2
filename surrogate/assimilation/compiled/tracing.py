"""From torch code to a graph, by running it once on symbols. No model needs a compiled copy of its formula."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from surrogate.assimilation.compiled import graph as nodes
from surrogate.assimilation.compiled.graph import Graph, evaluate
from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.symbols import Recorder, UntraceableError, is_symbol

_MOVES = {
    *("_unsafe_view", "cat", "stack", "clone", "copy", "index", "index_select", "index_copy", "index_put"),
    *(
        "gather",
        "roll",
        "flip",
        "repeat",
        "constant_pad_nd",
        "diag_embed",
        "tril",
        "triu",
        "where",
        "_to_copy",
    ),
    *("masked_fill", "fill", "zero", "squeeze", "unsqueeze", "transpose", "t", "block_diag"),
    *("empty_like", "zeros_like", "ones_like", "full_like", "new_empty", "new_zeros", "new_ones", "new_full"),
}
"""Operations, besides views, that only move entries or ignore them."""
BLOWN_UP = 1e3
_one_at_a_time = threading.Lock()
"""Torch notes in global flags that a dispatch mode is on, and threads would restore each other's."""


def trace(
    function: Callable[[Tensor], Tensor], arguments: int, weights: Sequence[Tensor], check: bool = True
) -> Graph:
    """The graph of ``function``, from (1, arguments) float64 to any shape, with ``weights`` as its weights.

    Raises ``UntraceableError`` if it has none, or if a ``check`` at other points and weights finds other values.
    """
    sizes = [weight.numel() for weight in weights]
    recorder, kept = Recorder(arguments, sum(sizes)), [weight.data for weight in weights]

    def call(points: Array, values: Array) -> Array:
        for weight, part in zip(weights, torch.tensor(values, device="cpu").split(sizes), strict=True):
            weight.data = part.view(weight.shape)
        return function(torch.tensor(points, device="cpu")).detach().numpy()

    random = np.random.default_rng(0)
    points = random.uniform(0.2, 1, (3, arguments))
    nearby = np.concatenate([[], *(part.flatten().numpy() for part in kept)])
    nearby += 1e-3 * random.normal(size=len(nearby))
    try:
        with torch.no_grad(), np.errstate(all="ignore"):
            expected = call(points, nearby).reshape(len(points) if arguments else 1, -1) if check else None
            with _one_at_a_time, _Recording(recorder):
                outputs = call(recorder.leaves[None, :arguments], recorder.leaves[arguments:])
            graph = recorder.graph(outputs)
    except Exception as error:  # The user's code may fail in any way on symbols.
        raise UntraceableError(str(error)) from error
    finally:
        for weight, data in zip(weights, kept, strict=True):
            weight.data = data
    # Code that leaves torch, or keeps something from an earlier call, leaves no other sign.
    if expected is None:
        return graph
    tame = (np.abs(expected) < BLOWN_UP).all(1)  # A step that blows up magnifies rounding errors.
    found = evaluate(graph, nearby, points)[0][: len(expected)]
    if not np.allclose(found[tame], expected[tame], rtol=1e-6, atol=1e-8):
        raise UntraceableError("its graph gives other values")
    return graph


class _Recording(TorchDispatchMode):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.operations = _Operations(recorder)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping it would import it, which takes a second.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        if func.is_view or name.removesuffix("_") in _MOVES:
            return func(*args, **kwargs)
        values = [arg.detach().numpy() if isinstance(arg, Tensor) else arg for arg in args]
        if not any(isinstance(value, np.ndarray) and is_symbol(value).any() for value in values):
            return func(*args, **kwargs)
        if (operation := getattr(self.operations, name.removesuffix("_"), None)) is None:
            raise UntraceableError(f"it uses {name}")
        result = torch.from_numpy(np.array(operation(*values, **kwargs), np.float64))
        return args[0].copy_(result) if name.endswith("_") else result


class _Operations:
    """Torch's arithmetic by its own names and arguments, on arrays of symbols."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self.mul = recorder, recorder.product
        self.mm = self.bmm = recorder.matmul
        for name in ("exp", "tanh", "sin", "reciprocal", "relu", "sqrt", "log"):
            setattr(self, name, partial(recorder.sum, function=getattr(nodes, name.upper())))

    def add(self, a: Array, b: Any, alpha: float = 1) -> Array:
        return self._recorder.sum(a, b if alpha == 1 else self.mul(b, alpha))

    def sub(self, a: Any, b: Any, alpha: float = 1) -> Array:
        return self.add(a, b, -alpha)

    def rsub(self, a: Array, b: Any, alpha: float = 1) -> Array:
        return self.add(b, a, -alpha)

    def neg(self, x: Any) -> Array:
        return self.mul(x, -1.0)

    def div(self, a: Array, b: Any) -> Array:
        b = np.asarray(b, np.float64)
        return self.mul(a, self._recorder.sum(b, function=nodes.RECIPROCAL) if is_symbol(b).any() else 1 / b)

    def addcmul(self, a: Array, b: Array, c: Array, value: float = 1) -> Array:
        return self.add(a, self.mul(b, c), value)

    def addmm(self, start: Array, a: Array, b: Array) -> Array:
        return self._recorder.matmul(a, b, start)

    baddbmm = addmm

    def mv(self, a: Array, b: Array) -> Array:
        return self.sum(self.mul(a, b), [-1])

    dot = mv

    def sum(self, x: Array, axes: list[int] | None = None, keepdim: bool = False) -> Array:
        axes = axes or list(range(x.ndim))
        moved = np.moveaxis(x, axes, range(-len(axes), 0))
        result = self._recorder.reduce(moved.reshape(*moved.shape[: x.ndim - len(axes)], -1))
        return np.expand_dims(result, axes) if keepdim else result

    def mean(self, x: Array, axes: list[int] | None = None, keepdim: bool = False) -> Array:
        total = self.sum(x, axes, keepdim)
        return self.mul(total, total.size / x.size)

    def pow(self, x: Any, power: Any) -> Array:
        if np.ndim(power) == 0 and power in range(-16, 17):
            result = np.ones_like(x)
            for _ in range(abs(int(power))):
                result = self.mul(result, x)
            return result if power >= 0 else self.div(np.ones(()), result)
        return self._recorder.sum(
            self.mul(self._recorder.sum(x, function=nodes.LOG), power), function=nodes.EXP
        )

    def cos(self, x: Array) -> Array:
        return self._recorder.sum(x, math.pi / 2, function=nodes.SIN)

    def sigmoid(self, x: Array) -> Array:
        return self.add(self.mul(self._recorder.sum(self.mul(x, 0.5), function=nodes.TANH), 0.5), 0.5)

    def abs(self, x: Array) -> Array:
        return self.rsub(x, self.mul(self._excess(x, 0.0), 2.0))

    def sign(self, x: Array) -> Array:
        above, below = (self._recorder.sum(side, function=nodes.HEAVISIDE) for side in (x, self.neg(x)))
        return self.sub(above, below)

    sgn = sign

    def maximum(self, x: Array, low: Any) -> Array:
        return self.add(x, self._excess(low, x))

    def minimum(self, x: Array, high: Any) -> Array:
        return self.sub(x, self._excess(x, high))

    clamp_min, clamp_max = maximum, minimum

    def clamp(self, x: Array, low: Any = None, high: Any = None) -> Array:
        x = x if low is None else self.maximum(x, low)
        return x if high is None else self.minimum(x, high)

    def _excess(self, a: Any, b: Any) -> Array:
        return self._recorder.sum(a, self.neg(b), function=nodes.RELU)
