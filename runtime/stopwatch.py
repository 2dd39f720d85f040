"""Tell work apart from what is paid only once: tracing, compiling and tabulating."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

_lock = threading.Lock()
_spans: list[tuple[float, float]] = []  # disjoint, in the order of time
_sharing: list["Stopwatch"] = []


def _record(start: float, end: float) -> None:
    with _lock:
        while _spans and _spans[-1][1] >= start:  # an outer span ends after those within it, and threads overlap
            earlier = _spans.pop()
            start, end = min(start, earlier[0]), max(end, earlier[1])
        _spans.append((start, end))


def _set_up_seconds(since: float) -> float:
    return sum(end - max(start, since) for start, end in _spans if end > since)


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
        self._share: float | None = None

    @property
    def set_up_seconds(self) -> float:
        """The time that went into set-up and compilation."""
        return _set_up_seconds(self.start)

    @property
    def seconds(self) -> float:
        """The time that went into all else."""
        return max(time.time() - self.start - self.set_up_seconds, 0) if self._share is None else self._share

    @contextlib.contextmanager
    def shared(self) -> Iterator["Stopwatch"]:
        """Time a block. While others of these run too, each counts its share, so that they add up to the wait."""
        with _lock:
            _divide()
            self._share = 0.0
            _sharing.append(self)
        try:
            yield self
        finally:
            with _lock:
                _divide()
                _sharing.remove(self)


def _divide() -> None:
    """Deal out the time since a shared stopwatch last started or stopped."""
    now = time.time()
    for stopwatch in _sharing:
        passed = max(now - stopwatch.start - _set_up_seconds(stopwatch.start), 0)
        stopwatch._share, stopwatch.start = stopwatch.seconds + passed / len(_sharing), now
