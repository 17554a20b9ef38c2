"""Clear errors from the libraries that open files."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from surrogate.errors import InputError


@contextmanager
def opening(source: str, kind: str) -> Iterator[None]:
    """Libraries fail on a damaged file with every sort of exception, and warn about what does not matter."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{source} may not be read. Check its permissions.") from None
    except Exception as error:
        raise InputError(
            f"{source} is a truncated or damaged {kind} ({error}). Fetch or save it again."
        ) from None


def import_extra(module: str, extra: str, reason: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{reason}, and reading it needs an extra: pip install 'surrogate[{extra}]'"
        ) from None
