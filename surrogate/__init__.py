"""Learn how a system evolves from noisy, incomplete observations of it."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from surrogate.api import Model, fit, load
    from surrogate.data.io.reading import read
    from surrogate.errors import SurrogateError

__all__ = ["Model", "SurrogateError", "fit", "load", "read"]

_HOMES = {"read": "data.io.reading", "SurrogateError": "errors"}


def __getattr__(name: str) -> Any:
    # On demand, so that `--help` and reading a file do not wait for torch.
    if name not in __all__:
        raise AttributeError(f"module 'surrogate' has no attribute {name!r}")
    return getattr(importlib.import_module(f"surrogate.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
