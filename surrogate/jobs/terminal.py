"""Printing to the user. It imports nothing heavy."""

import sys
from typing import Any

from rich.console import Console


def console(quiet: bool = False, stderr: bool = False) -> Console:
    """Prints names from users' files as they are. In a notebook it prints plain text, which wraps and copies."""
    plain: dict[str, Any] = {"force_jupyter": False, "force_terminal": False} if in_notebook() else {}
    return Console(
        markup=False, highlight=False, emoji=False, soft_wrap=True, quiet=quiet, stderr=stderr, **plain
    )


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel. IPython in a terminal has none."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
