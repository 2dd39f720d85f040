"""What JAX and BLAS are set to within our own calls. The host program gets its settings back afterwards."""

import contextlib
import threading
from collections.abc import Iterator

import jax

from hpscnn.runtime import blas
from hpscnn.runtime.cache import compile_cache
from hpscnn.runtime.devices import prepare


@contextlib.contextmanager
def arithmetic() -> Iterator[None]:
    """64-bit types exist, they mix and broadcast as in NumPy, and a GPU may not round matrix products to 10 bits.

    BLAS takes one core. All this holds for this thread alone, so a thread that we start must enter it too.
    """
    with (
        jax.enable_x64(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        blas.limit_thread(),
    ):
        yield


@contextlib.contextmanager
def own_call() -> Iterator[None]:
    """Around, or as the decorator `@own_call()` of, every public call that computes. Calls may nest and overlap.

    A generator must leave it before each `yield`, or its caller would run within it.
    """
    with process_settings, arithmetic():
        yield


class _ProcessSettings:
    """The settings that all threads share. The first call to begin makes them, and the last to end undoes them."""

    def __init__(self) -> None:
        self._lock, self._calls, self._undo = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls:
                prepare()
                with contextlib.ExitStack() as made:
                    made.enter_context(compile_cache())
                    made.enter_context(blas.limit_process())
                    self._undo = made.pop_all()
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._undo.close()


process_settings = _ProcessSettings()
