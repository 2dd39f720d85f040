"""Apply a dense factorisation to every leaf or every merge of a level."""

from collections.abc import Callable
from typing import Any

import jax


def for_each(function: Callable[..., Any], *stacks: Any) -> Any:
    """`vmap` on an accelerator, and a loop on a CPU.

    There a loop keeps each matrix in cache. It also avoids a deadlock: jaxlib's batched LAPACK calls wait for
    XLA's thread pool from inside it, for ever once there are as many devices as cores.
    """
    if jax.default_backend() == "cpu":
        return jax.lax.map(lambda items: function(*items), stacks)
    return jax.vmap(function)(*stacks)
