"""The three commands. Heavy imports wait until the settings have been read, so that mistakes show at once."""

import atexit
import gc
import importlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from surrogate.cli.exits import plain_exits
from surrogate.cli.usage import usage
from surrogate.errors import InputError
from surrogate.jobs.terminal import console

_MODULES = {"train": "training", "evaluate": "evaluating", "forecast": "forecasting"}
_SWEEP_FLAGS = ("-m", "--multirun")


def train() -> None:
    main("train", sys.argv[1:])


def evaluate() -> None:
    main("evaluate", sys.argv[1:])


def forecast() -> None:
    main("forecast", sys.argv[1:])


def main(command: str, arguments: Sequence[str]) -> None:
    """Run a command. ``python -W default`` brings back the warnings of libraries."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # Not every terminal has σ and π.
    with plain_exits(), warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("ignore")
        if {"-h", "--help"} & set(arguments):
            print(usage(command))
        elif set(_SWEEP_FLAGS) & set(arguments):
            if command != "train":
                raise InputError("Only training sweeps. Drop -m, and give one run at a time.")
            from surrogate.cli.sweeps import sweep

            sweep([argument for argument in arguments if argument not in _SWEEP_FLAGS], console())
        else:
            with _lasting_objects():
                from surrogate.cli.config import configure

                config = configure(command, arguments)
                module = importlib.import_module(f"surrogate.cli.{_MODULES[command]}")
            getattr(module, command)(config, console())


@contextmanager
def _lasting_objects() -> Iterator[None]:
    """Spare the garbage collector the many objects that imports make, which it would search again and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)  # Its last search, through all of Lightning too, takes a second.
