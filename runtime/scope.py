"""What JAX is set to within our own calls."""

import contextlib
from collections.abc import Iterator

import jax

from hpscnn.runtime.devices import prepare


@contextlib.contextmanager
def arithmetic() -> Iterator[None]:
    """64-bit types exist, and a GPU may not round matrix products to 10 bits. It holds for this thread alone."""
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        yield


@contextlib.contextmanager
def own_call() -> Iterator[None]:
    """Around, or as the decorator `@own_call()` of, every public call that computes."""
    prepare()
    with arithmetic():
        yield
