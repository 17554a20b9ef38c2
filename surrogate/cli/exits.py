"""How a command ends when it cannot finish: with a sentence or two, and no traceback."""

import errno
import os
import re
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from surrogate.errors import SurrogateError

SECONDS_TO_UNWIND = 5
NO_MEMORY = re.compile("allocate memory|out of memory")
"""How torch says it."""


def explain(error: BaseException) -> str | None:
    """The message for what the user can put right. None for a fault in code, which keeps its traceback."""
    if isinstance(error, SurrogateError):
        text = str(error)
    elif isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Make room on the disk." if full else "Check the path and its permissions."
        place = f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        text = f"{place}{error.strerror or error}. {remedy}"
    elif isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and NO_MEMORY.search(str(error))):
        text = "The memory ran out. Use fewer filter.members, fewer variables or a shorter record."
    else:
        return None
    return " ".join([text, *getattr(error, "__notes__", [])])


@contextmanager
def plain_exits() -> Iterator[None]:
    """Exit with 1 after an error, and with 128 + the signal's number after Ctrl-C or SIGTERM."""
    received: list[int] = []
    # Libraries can swallow an interruption, or hang on a lock that it left held. Every file is whole anyway.
    backstop = threading.Timer(SECONDS_TO_UNWIND, lambda: _abandon(received[0]))
    backstop.daemon = True

    def interrupt(number: int, _: Any) -> None:
        if not received:
            received.append(number)
            backstop.start()
            raise KeyboardInterrupt

    def in_thread(failure: threading.ExceptHookArgs) -> None:
        # TensorBoard's writer raises its error again in the main thread.
        if not isinstance(failure.exc_value, OSError):
            hook(failure)

    handlers = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    hook, threading.excepthook = threading.excepthook, in_thread
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if received or isinstance(error, KeyboardInterrupt):
            print("Interrupted.", *getattr(error, "__notes__", []), file=sys.stderr)
            sys.exit(128 + (received[0] if received else signal.SIGINT))
        if (message := explain(error)) is None:
            raise
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(1)
    finally:
        backstop.cancel()
        threading.excepthook = hook
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _abandon(number: int) -> None:
    show_cursor = "\x1b[?25h\n" * sys.stderr.isatty()
    os.write(2, f"{show_cursor}Interrupted.\n".encode())
    os._exit(128 + number)
