"""What the state is, and how the observations see it: the keys ``state.*``."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate.data.layout import Layout
from surrogate.data.twin.experiment import attractor_states, layout_of
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.systems.base import System
from surrogate.errors import InputError
from surrogate.model.settings import StateSettings
from surrogate.statespace.interpolation import interpolation
from surrogate.usercode import Code, is_reference, resolve

_NEED_OPERATOR = (
    "state.size, names, mean and std go with state.operator. For more variables, use state.hidden."
)


@dataclass(frozen=True)
class State:
    """Its variables, their standardization, and an operator as ``Blueprint`` takes it."""

    layout: Layout
    scaling: Scaling
    operator: Tensor | str | None = None


def describe_state(
    keys: StateSettings, observed: Layout, scaling: Scaling, system: System | None, code: Code, lagged: bool
) -> State:
    """``system`` is given where its equations are the dynamics: the state is then its own.

    ``lagged`` says that hidden variables are earlier values of the observed ones, and so have their units.
    """
    hidden, operator, size = keys.hidden, keys.operator, keys.size
    unused = bool(keys.names or keys.mean is not None or keys.std is not None)
    if system is not None and not system.names_variables:
        # Equations that name no variables take the data's, in their order.
        system = None if operator is None and system.size in (0, observed.size) else system
        if hidden:
            raise InputError("state.hidden is for networks. Name the model's variables with model.fields.")
    if system is not None:
        on_grid = len(system.fields) * observed.sites if observed.grid else 0
        system = system.sized(size or on_grid or observed.size)
    if operator is None and system is None:
        if size or unused:
            raise InputError(_NEED_OPERATOR)
        return _with_hidden(observed, scaling, hidden, lagged)
    if hidden:
        raise InputError(
            "state.hidden is for networks that see their state directly. Here the state is given: drop it."
        )
    own = None if system is None else layout_of(system)
    if operator is None and own is not None and (operator := _by_name(observed, own)) is None:
        if unused or size not in (None, own.size):
            raise InputError(_NEED_OPERATOR)
        return State(observed if observed.grid or not own.grid else own, scaling)
    if isinstance(operator, str) and operator == "interpolate":
        operator = _interpolating(observed, own)
    operator = operator if is_reference(operator) else _matrix(operator, observed.size)
    layout = own or _named_layout(keys, operator)
    guess = _guess_scaling(layout, scaling, operator, system)
    offset = _vector("state.mean", keys.mean, guess.offset)
    scale = _vector("state.std", keys.std, guess.scale)
    if isinstance(operator, str):
        _try_function(resolve(operator, code), offset, observed.size)
    return State(layout, replace(guess, offset=offset, scale=scale), operator)


def _named_layout(keys: StateSettings, operator: Tensor | str) -> Layout:
    """Of a state that no system describes."""
    size = keys.size or (0 if isinstance(operator, str) else operator.shape[1])
    if not (keys.names or size):
        raise InputError(
            "A function in state.operator does not tell the size of the state. Give state.size or "
            "state.names."
        )
    return Layout(tuple(keys.names or (f"x{i}" for i in range(size))))


def _with_hidden(observed: Layout, scaling: Scaling, hidden: int, lagged: bool) -> State:
    layout = replace(observed, fields=(*observed.fields, *(f"hidden_{i + 1}" for i in range(hidden))))
    pieces = [scaling, Scaling.identity(hidden * observed.sites)]
    if lagged:
        pieces = [scaling] * (layout.size // observed.size)
    return State(layout, Scaling.joined(pieces))


def _by_name(observed: Layout, own: Layout) -> Tensor | None:
    """The matrix that picks the observed fields from the system's. None where they are the same, in order."""
    wanted, known = ([name.lower() for name in layout.fields] for layout in (observed, own))
    if observed.sites == own.sites and set(wanted) <= set(known) and wanted != known:
        picks = np.eye(len(known))[[known.index(name) for name in wanted]]
        return torch.from_numpy(np.kron(picks, np.eye(own.sites)))
    if observed.size != own.size or (set(wanted) & set(known) and wanted != known and not own.grid):
        raise InputError(
            f"The model's {own.size} variables ({', '.join(own.fields)}) do not match the {observed.size} "
            f"of the data ({', '.join(observed.fields[:8])}). Name the columns as the model does, choose "
            "them with data.variables, set model.size, or give state.operator."
        )
    return None


def _interpolating(observed: Layout, own: Layout | None) -> Tensor:
    """The matrix from the system's grid to the finer or coarser one of the data."""
    weights, fields = interpolation(own.grid if own else None, observed.grid), (own or observed).fields
    picks = _by_name(Layout(observed.fields), Layout(fields))
    return torch.kron(torch.eye(len(fields)).to(weights) if picks is None else picks, weights)


def _matrix(source: Any, rows: int) -> Tensor:
    try:
        source = source.numpy() if isinstance(source, Tensor) else source
        if isinstance(source, str | Path) and Path(source).suffix == ".npy":
            source = np.load(source, allow_pickle=False)
        elif isinstance(source, str | Path):
            lines = Path(source).read_text(encoding="utf-8-sig").replace(",", " ").splitlines()
            source = np.loadtxt(lines, ndmin=2)
        matrix = torch.from_numpy(np.array(source, dtype=np.float64, ndmin=2))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"state.operator is not a matrix, a file of one, or file.py:function ({error})."
        ) from None
    if matrix.ndim != 2 or len(matrix) != rows or not matrix.isfinite().all():
        raise InputError(
            f"state.operator has shape {tuple(matrix.shape)}. It needs {rows} rows of numbers, one for each "
            "observed variable."
        )
    return matrix


def _guess_scaling(
    layout: Layout, observed: Scaling, operator: Tensor | str, system: System | None
) -> Scaling:
    """From what a matrix shows of each variable; else from the system's climate; else zero and one."""
    guess = Scaling.identity(layout.size)
    offset, scale, log = guess.offset, guess.scale, guess.log
    if system is not None and not system.driven:
        states = attractor_states(system, 200, torch.Generator(device="cpu").manual_seed(0))
        if states.isfinite().all():
            offset, spread = states.mean(0), states.std(0)
            scale = torch.where(spread > 1e-6 * states.abs().mean(0), spread, 1)
    if isinstance(operator, str):
        return Scaling(offset, scale, log)
    if operator.shape[1] != layout.size:
        raise InputError(
            f"state.operator has {operator.shape[1]} columns, and the state {layout.size} variables."
        )
    if ((operator != 0).sum(1) == 1).all() and (operator.sum(1) == 1).all():
        sources = len(operator) + torch.arange(layout.size, device="cpu")
        sources[operator.argmax(1)] = torch.arange(len(operator), device="cpu")
        return Scaling.joined([observed, Scaling(offset, scale, log)]).each(lambda part: part[sources])
    if system is None and not observed.has_log:
        inverse = torch.linalg.pinv(operator / observed.scale[:, None])
        offset, seen = inverse @ (observed.offset / observed.scale), operator.any(0)
        scale = torch.where(seen, 1 / (operator / observed.scale[:, None]).abs().amax(0), 1)
    return Scaling(offset, scale, log)


def _vector(key: str, given: float | list[float] | None, default: Tensor) -> Tensor:
    if isinstance(given, list) and len(given) != len(default):
        raise InputError(
            f"{key} has {len(given)} numbers. Give one, or one for each of the {len(default)} variables."
        )
    return default if given is None else default.new_tensor(given).expand_as(default).clone()


def _try_function(function: Any, state: Tensor, observed: int) -> None:
    try:
        shape = tuple(function(state.expand(2, 5, -1)).shape)
    except Exception as error:
        raise InputError(
            f"state.operator failed on a torch tensor of shape (2, 5, {len(state)}): {error}"
        ) from error
    if shape != (2, 5, observed):
        raise InputError(
            f"state.operator maps shape (2, 5, {len(state)}) to {shape}. It must give (2, 5, {observed})."
        )
