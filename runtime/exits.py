"""Exit statuses, and a way out that waits for nothing."""

import contextlib
import os
import sys
from typing import NoReturn

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def stop(message: str, status: int) -> NoReturn:
    """End the process now, from any thread. Every write is atomic, so nothing stored is harmed."""
    with contextlib.suppress(OSError, RuntimeError, ValueError):  # another thread may be in the middle of a print
        sys.stdout.flush()
    with contextlib.suppress(OSError):
        os.write(2, ("\n" * os.isatty(2) + message + "\n").encode(errors="replace"))
    os._exit(status)
