"""Printing to the user. It imports nothing heavy."""

from rich.console import Console


def console(quiet: bool = False, stderr: bool = False) -> Console:
    """Prints names from users' files as they are."""
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True, quiet=quiet, stderr=stderr)
