"""Batches of dense factorisations: `vmap` on an accelerator, and a loop on a CPU.

There a loop keeps each matrix in cache. It also avoids a deadlock: jaxlib's batched LAPACK calls wait for XLA's thread
pool from inside it, for ever once there are as many devices as cores.
"""

from collections.abc import Callable
from typing import Any

import jax

from hpscnn.runtime.devices import default_device


def for_each(function: Callable[..., Any], *stacks: Any) -> Any:
    """Apply a function to every leaf, or to every merge of a level."""
    if default_device().platform == "cpu":
        return jax.lax.map(lambda items: function(*items), stacks)
    return jax.vmap(function)(*stacks)


def loop_if_mapped(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give the same treatment to a caller's own `vmap` of a function. Such a loop has no transpose, and needs none."""
    if default_device().platform != "cpu":
        return function
    looped = jax.custom_jvp(jax.custom_batching.sequential_vmap(function).__call__)
    looped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return looped
