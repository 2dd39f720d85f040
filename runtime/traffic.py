"""Count what passes between the host and the devices, for the benchmark and the tests."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

Watcher = Callable[[Callable[..., Any], tuple], None]

_watchers: list[Watcher] = []


@dataclass
class Traffic:
    """A wait is the first read of an array on the host. Bytes are those that a GPU's bus would carry."""

    launches: int = 0
    waits: int = 0
    bytes_sent: int = 0
    bytes_read: int = 0


def launching(program: Callable[..., Any], arguments: tuple) -> None:
    """Each of our ways to launch a program from the host announces it here."""
    for watcher in _watchers:
        watcher(program, arguments)


@contextlib.contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Show a function every program that is launched within, by any thread, with its arguments."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


@contextlib.contextmanager
def counted() -> Iterator[Traffic]:
    """Count a block whose programs are compiled already. The result is complete when the block has ended.

    JAX's profiler counts the launches. It cannot see a CPU's arrays being read, since they are not copied, so the
    functions that read arrays are watched instead. NumPy's arithmetic on a JAX array escapes that.
    """
    from unittest import mock  # slow to import, and only the benchmark needs it

    traffic, sent = Traffic(), list[int]()
    read = dict[int, jax.Array]()  # it holds the arrays, so that no other can take their ids

    def reading(function: Callable[..., Any]) -> Callable[..., Any]:
        def watched(values: Any, *rest: Any, **named: Any) -> Any:
            for each in values if isinstance(values, list | tuple) else [values]:
                if isinstance(each, array_type):
                    read[id(each)] = each
            return function(values, *rest, **named)

        return watched

    def send(_: Any, arguments: Any) -> None:
        sent.append(sum(leaf.nbytes for leaf in jax.tree.leaves(arguments) if isinstance(leaf, np.ndarray)))

    def put(values: Any, *rest: Any, **named: Any) -> Any:
        send(None, values)
        return device_put(values, *rest, **named)

    array_type, device_put = type(jax.device_put(0)), jax.device_put
    readers = {np: ("asarray", "array", "stack"), array_type: ("__array__", "__bool__", "__float__", "__complex__")}
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level, options.host_tracer_level = 0, 1
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.ExitStack() as stack:
            for owner, name in ((owner, name) for owner, names in readers.items() for name in names):
                stack.enter_context(mock.patch.object(owner, name, reading(getattr(owner, name))))
            stack.enter_context(mock.patch.object(jax, "device_put", put))
            stack.enter_context(jax.profiler.trace(folder, profiler_options=options))
            stack.enter_context(watching(send))
            yield traffic
        traffic.launches = _launches(next(Path(folder).rglob("*.xplane.pb")))
    traffic.waits, traffic.bytes_sent = len(read), sum(sent)
    traffic.bytes_read = sum(each.nbytes for each in read.values())


def _launches(profile: Path) -> int:
    """The calls of compiled functions in all threads. Each call is recorded twice, the one within the other."""
    count = 0
    for plane in jax.profiler.ProfileData.from_file(str(profile)).planes:
        for line in plane.lines:
            ended = -np.inf
            for start, end in sorted((e.start_ns, e.end_ns) for e in line.events if e.name.startswith("PjitFunction")):
                count, ended = count + (start >= ended), max(ended, end)
    return count
