"""Run a function of one sample on every local device, one sample each."""

from collections.abc import Callable, Iterator
from functools import cache, wraps
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

# An array that is NumPy's on the host and JAX's inside a kernel. Only beartype can tell which, so mypy takes any.
if TYPE_CHECKING:
    Carried = Any
else:
    Carried = Array | np.ndarray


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
        return mapped(len(jax.tree.leaves(batch)[0]), len(batch))(shared, *batch)

    return call


def device_batches(count: int) -> Iterator[tuple[Int[np.ndarray, " batch"], int]]:
    """Split `range(count)` into batches for `per_device`; yield each with the number of its entries that are new.

    The last batch repeats its last index to fill up, so that all batches share one compiled program.
    """
    width = max(1, min(count, jax.local_device_count()))
    for start in range(0, count, width):
        yield np.minimum(np.arange(start, start + width), count - 1), min(width, count - start)
