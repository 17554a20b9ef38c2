"""Compiling kernels with Numba, and keeping them for the next process."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core import codegen, compiler, event

KERNEL_FILES = (
    *("cache.py", "lanes.py", "graph.py", "kalman.py", "derivatives.py", "../filters/symmetric.py"),
    *("vectors.py", "matrices.py", "moment_matching.py", "simulation.py", "../../statespace/readings.py"),
    *(f"../fused/{name}.py" for name in ("arrays", "kalman", "stencil", "steps")),
)
_compile: Any = partial(
    numba.njit,
    error_model="numpy",
    fastmath={"contract", "reassoc", "nsz"},
    nogil=True,
    no_cfunc_wrapper=True,
    _nrt=False,
)
"""Kernels allocate nothing, and so need not count references."""
_log = logging.getLogger("surrogate")


@cache
def cache_folder() -> Path | None:
    """In the user's cache, since the package's folder may be read-only. None if nothing can be written.

    Numba notices a change in a kernel's own file only, so the name holds a digest of all that kernels call.
    """
    sources = b"".join((Path(__file__).parent / name).read_bytes() for name in KERNEL_FILES)
    digest = hashlib.sha256(sources + f"{numba.__version__}{__file__}".encode()).hexdigest()[:16]
    named = (os.environ.get(name) for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"))
    for base in (*filter(None, named), "~/.cache", str(Path(__file__).parent / "__pycache__")):
        with suppress(OSError, RuntimeError):
            folder = Path(base).expanduser() / "surrogate" / digest
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


class _SelfContained(codegen.JITCodeLibrary):
    """Machine code that calls its own copies of the subroutines, and no others.

    Numba optimizes a subroutine anew with each caller, so the copies order their sums differently. As weak symbols
    they would yield to whichever the process had met first, and a kernel would round otherwise when just compiled
    than when read from the cache.
    """

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal


class _KernelCompiler(compiler.Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        self.state.library = _SelfContained(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls: compiled at its first call, once for all sizes and models."""
    folder, before = cache_folder(), numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(folder or before)  # type: ignore[attr-defined]
    try:
        return _compile(cache=folder is not None, pipeline_class=_KernelCompiler)(function)
    finally:
        numba.config.CACHE_DIR = before  # type: ignore[attr-defined]


def subroutine(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return _compile(no_cpython_wrapper=True)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A subroutine of an innermost loop."""
    return _compile(no_cpython_wrapper=True, forceinline=True)(function)


class _Announcer(event.Listener):
    """Says why a first use takes a while. Numba reports only what it has not found in the cache."""

    said = False

    def on_start(self, compiling: Any) -> None:
        if self.said or not compiling.data["dispatcher"].py_func.__module__.startswith("surrogate."):
            return
        self.said = True
        if cache_folder() is None:
            _log.warning(
                "Compiling kernels, as in every process until NUMBA_CACHE_DIR names a folder to keep them in."
            )
        else:
            _log.warning("Compiling kernels. This takes up to some 15 seconds, once.")

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
