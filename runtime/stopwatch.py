"""Tell work apart from what is paid only once: tracing, compiling and tabulating."""

import time
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

_spans: list[tuple[float, float]] = []  # disjoint, in the order of time


def _record(start: float, end: float) -> None:
    while _spans and _spans[-1][0] >= start:  # an outer span ends after those within it
        _spans.pop()
    _spans.append((start, end))


def _record_compilation(event: str, start_time: float, end_time: float, **_: str | int) -> None:
    if event.startswith("/jax/core/compile/"):
        _record(start_time, end_time)


jax.monitoring.register_event_time_span_listener(_record_compilation)


def set_up(function: Function) -> Function:
    """Count a cached function's time as set-up."""

    @wraps(function)
    def timed(*args: Any) -> Any:
        start = time.time()
        result = function(*args)
        _record(start, time.time())
        return result

    return cast(Function, timed)


class Stopwatch:
    """Runs from when it is made."""

    def __init__(self) -> None:
        self.start = time.time()

    @property
    def set_up_seconds(self) -> float:
        """The time that went into set-up and compilation."""
        return sum(end - start for start, end in _spans if start >= self.start)

    @property
    def seconds(self) -> float:
        """The time that went into all else."""
        return time.time() - self.start - self.set_up_seconds
