"""Keep the tables that take long to set up, within a bound on their memory."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import cachetools
import jax

Function = TypeVar("Function", bound=Callable[..., Any])

MOST_BYTES = 2**30  # for each function
KEY_BYTES = 2**16  # a generous size for an entry's key, which bounds the number of small entries


def kept_tables(function: Function) -> Function:
    """`lru_cache` for a function that returns a pytree of arrays, bounded by their bytes and not by their number.

    A scan visits its frequencies in turn, so a cache with fewer entries than frequencies would never have the next one.
    """
    kept = cachetools.LRUCache[Any, Any](MOST_BYTES, getsizeof=_bytes)
    return cast(Function, cachetools.cached(kept, condition=threading.Condition())(function))


def _bytes(tables: Any) -> int:
    return KEY_BYTES + sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tables))
