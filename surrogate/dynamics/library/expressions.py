"""The user's own terms, such as ``x/(1+x)``. They are parsed and interpreted, and never executed."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

from surrogate.errors import InputError
from surrogate.registry import suggest

CALLS = ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "abs", "sign")
PLACEHOLDER = "x"
MAX_LENGTH = 300
_HIDDEN = r"'+|\[-[1-9]\d*\]"
"""What follows a name for its derivatives, or for one of its earlier values."""
_NAME = r"`(?P<quoted>[^`]+)`|(?P<name>[^\W\d]\w*)"
_WORDS = rf"\d+\.?\d*(?:[eE][-+]?\d+)?|(?:{_NAME})(?P<hidden>{_HIDDEN})?(?P<call>\s*\()?"
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def numbered(text: str, names: Sequence[str]) -> list[str]:
    """The term with variable i written as ``_i``, as laws store it.

    A name that is no identifier goes between backticks. Where no variable is called x, x stands for each in turn.
    A term with a derivative or a delay, such as ``y'`` or ``y[-2]``, has a version only if ``names`` hold that.
    """
    absent = f"_{len(names)}"

    def fail(cause: str) -> InputError:
        return InputError(f"dynamics.terms: {text} {cause}")

    def rename(found: re.Match[str], placeholder: int) -> str:
        name = found["quoted"] or found["name"]
        if name is None or (found["name"] in CALLS and found["call"] and not found["hidden"]):
            return found[0]
        if found["call"]:
            raise fail(f"calls {name}, which is not a known function. {suggest(name, CALLS)}")
        if name == "pi" and name not in names and not found["hidden"]:
            return repr(math.pi)
        if name not in (*names, PLACEHOLDER):
            raise fail(f"uses {name}, which is not a variable. {suggest(name, names)}")
        name = (name if name in names else names[placeholder]) + (found["hidden"] or "")
        return f"_{names.index(name)}" if name in names else absent

    if len(text) > MAX_LENGTH:
        raise fail(f"is longer than {MAX_LENGTH} characters. Split it into several terms.")
    spelt = text.strip().replace("^", "**")
    renamed = (re.sub(_WORDS, partial(rename, placeholder=i), spelt) for i in range(len(names)))
    versions = list(dict.fromkeys(renamed))
    try:
        if not any(
            isinstance(node, ast.Name) and node.id not in CALLS for node in ast.walk(_parse(versions[0]))
        ):
            raise fail("holds no variable. The constant term is there already.")
    except (SyntaxError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise fail(f"is not a formula. Use numbers, variables, + - * / ^ and {', '.join(CALLS)}.") from None
    return [version for version in versions if len(names) not in variables_in(version)]


def hidden_in(text: str) -> list[tuple[str, str]]:
    """The derivatives and delays in a term as the user wrote it: each as a name, and what follows that."""
    words = (found for found in re.finditer(_WORDS, text) if found["hidden"])
    return [(found["quoted"] or found["name"], found["hidden"]) for found in words]


def variables_in(expression: str) -> set[int]:
    """Of a ``numbered`` term."""
    return {int(number) for number in re.findall(r"_(\d+)", expression)}


def renumbered(expression: str, places: Mapping[int, int]) -> str:
    """A ``numbered`` term with each variable at its new place."""
    return re.sub(r"_(\d+)", lambda found: f"_{places[int(found[1])]}", expression)


def interpret(
    expression: str, variable: Callable[[int], Any], number: Callable[[float], Any], library: Any
) -> Any:
    """The value of a ``numbered`` term, with the functions of ``library``, which is torch or SymPy."""

    def value(node: Any) -> Any:
        if isinstance(node, ast.Constant):
            return number(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.Name):
            return variable(int(node.id[1:]))
        if isinstance(node, ast.UnaryOp):
            return _OPERATORS[type(node.op)](value(node.operand))
        if isinstance(node, ast.BinOp):
            return _OPERATORS[type(node.op)](value(node.left), value(node.right))
        name, argument = node.func.id, value(node.args[0])
        if name == "tan":
            return library.sin(argument) / library.cos(argument)
        return abs(argument) if name == "abs" else getattr(library, name)(argument)

    return value(_parse(expression))


@lru_cache(maxsize=256)
def _parse(expression: str) -> ast.expr:
    """Stored runs hold these texts, so nothing but arithmetic gets past."""

    def check(node: Any) -> None:
        if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
            parts = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
        elif (
            isinstance(node, ast.Call)
            and getattr(node.func, "id", "") in CALLS
            and len(node.args) == 1
            and not node.keywords
        ):
            parts = node.args
        elif (isinstance(node, ast.Constant) and type(node.value) in (int, float)) or (
            isinstance(node, ast.Name) and re.fullmatch(r"_\d+", node.id)
        ):
            parts = []
        else:
            raise ValueError(ast.unparse(node))
        for part in parts:
            check(part)

    tree = ast.parse(expression, mode="eval").body
    check(tree)
    return tree
