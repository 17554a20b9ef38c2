"""Printing to the user. It imports nothing heavy."""

import sys
from pathlib import Path

from rich.console import Console


def console(quiet: bool = False, stderr: bool = False) -> Console:
    """Prints names from users' files as they are."""
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True, quiet=quiet, stderr=stderr)


def invocation(command: str) -> str:
    """How to start a command, in the way that this one was started."""
    from_checkout = Path(sys.argv[0]).stem in ("train", "evaluate", "forecast")
    return f"python {command}.py" if from_checkout else f"surrogate-{command}"
