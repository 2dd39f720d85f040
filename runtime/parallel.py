"""Keep every device busy: with one compiled program over a batch, or with threads that each drive their own."""

import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, wraps
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from hpscnn.runtime.scope import arithmetic
from hpscnn.runtime.traffic import launching

# An array that is NumPy's on the host and JAX's inside a kernel. Only beartype can tell which, so mypy takes any.
if TYPE_CHECKING:
    Carried = Any
else:
    Carried = Array | np.ndarray

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()
_copies: dict[tuple[int, int], eqx.Module] = {}  # by the original's id and the number of devices


def per_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `function(shared, *sample)` into a compiled `function(shared, *batch)`, through `pmap`.

    Every array of `batch` has a leading axis of at most `jax.local_device_count()` samples. Only this process's
    devices take part, so processes need not keep in step. Results stay on their devices.
    """

    @cache
    def mapped(count: int, arguments: int) -> Callable[..., Any]:
        return jax.pmap(function, in_axes=(None, *[0] * arguments), devices=jax.local_devices()[:count])

    @wraps(function)
    def call(shared: PyTree, *batch: PyTree) -> Any:
        count = len(jax.tree.leaves(batch)[0])
        shared = jax.tree.map(
            lambda part: _resident(part, count) if _is_module(part) else part, shared, is_leaf=_is_module
        )
        launching(program := mapped(count, len(batch)), (shared, *batch))
        return program(shared, *batch)

    return call


def _is_module(part: Any) -> bool:
    return isinstance(part, eqx.Module)


def _resident(module: eqx.Module, count: int) -> eqx.Module:
    """A copy on each of `count` devices. It is kept while the module lives, so solvers and weights travel once."""
    key = id(module), count
    if key not in _copies:
        mesh = jax.sharding.Mesh(np.array(jax.local_devices()[:count]), ("device",))
        _copies[key] = jax.device_put(module, jax.NamedSharding(mesh, jax.P()))
        weakref.finalize(module, _copies.pop, key)
    return _copies[key]


def concurrently(function: Callable[[Item], Result], items: Iterable[Item], spread: bool = False) -> Iterator[Result]:
    """`map`, in a thread for each local device. It reads only a few items ahead.

    On GPUs each thread has its own. CPU threads share the first device, so that they share its compiled programs, and
    still run side by side. Within such a thread, another call works alone, and on the same device, unless it is
    to `spread` anyway. A single item stays in the caller's thread, so that it can have the devices for its own parts.
    """
    devices, pending, rest = jax.local_devices(), deque[Future[Result]](), iter(items)
    first = list(islice(rest, 2))
    items = chain(first, rest)
    if len(devices) == 1 or len(first) < 2 or (getattr(_thread, "device", None) is not None and not spread):
        yield from map(function, items)
        return
    free = [devices[0] if device.platform == "cpu" else device for device in devices]
    if (mine := getattr(_thread, "device", None)) is not None:  # so that threads with few items take other devices
        free = free[free.index(mine) + 1 :] + free[: free.index(mine) + 1]

    def take_device() -> None:
        _thread.device = free.pop()

    def work(item: Item) -> Result:
        with arithmetic(), jax.default_device(None if _thread.device == devices[0] else _thread.device):
            return function(item)

    pool = ThreadPoolExecutor(len(devices), initializer=take_device)
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) >= 2 * len(devices):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def device_batches(count: int) -> Iterator[tuple[Int[np.ndarray, " batch"], int]]:
    """Split `range(count)` into batches for `per_device`; yield each with the number of its entries that are new.

    The last batch repeats its last index to fill up, so that all batches share one compiled program.
    """
    width = max(1, min(count, jax.local_device_count()))
    for start in range(0, count, width):
        yield np.minimum(np.arange(start, start + width), count - 1), min(width, count - start)
