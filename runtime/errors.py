"""The two failures that a command reports in a line or two, without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, flag or argument is wrong. The message names the place, the cause and the remedy. Exit status 2."""


class ShapeError(InputError, TypeError):
    """An array that was passed to a call has the wrong axes or type."""


class RunError(RuntimeError):
    """Valid work could not go on: a solve or a training run diverged, a disk filled up, a peer died. Exit status 1."""


@contextmanager
def about(where: object) -> Iterator[None]:
    """Name the file in the `InputError` of code that does not know it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
