"""Hold BLAS to one thread. Idle ones spin, and would take the cores of our other devices, threads and processes.

Most builds have one limit for the process. MKL, and OpenBLAS built with OpenMP, have one for each calling thread.
"""

import contextlib
import importlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@contextlib.contextmanager
def limit_process() -> Iterator[None]:
    """Set the limits that all threads share. They alone reach XLA's threads, which call LAPACK."""
    with contextlib.ExitStack() as undo:
        for library in _libraries():
            if library.internal_api == "mkl":
                limit = library.dynlib.MKL_Set_Num_Threads  # threadpoolctl has only the limit of one thread
            elif _counts_by_thread(library):
                continue
            else:
                limit = library.set_num_threads
            undo.callback(_in_passing_thread, limit, _in_passing_thread(library.get_num_threads))
            _in_passing_thread(limit, 1)
        yield


@contextlib.contextmanager
def limit_thread() -> Iterator[None]:
    """Set the limits of the calling thread."""
    with contextlib.ExitStack() as undo:
        for library in filter(_counts_by_thread, _libraries()):
            if library.internal_api == "mkl":  # it returns 0 for "as the process", which its getter cannot tell
                undo.callback(library.set_num_threads, library.dynlib.MKL_Set_Num_Threads_Local(1))
            else:
                undo.callback(library.set_num_threads, library.get_num_threads())
                library.set_num_threads(1)
        yield


def _counts_by_thread(library: Any) -> bool:
    api = library.internal_api
    return api == "mkl" or (api == "openblas" and library.threading_layer == "openmp")


def _libraries() -> list[Any]:
    """Those for which the user has set no number of threads."""
    if "OPENBLAS_NUM_THREADS" in os.environ:
        return []
    return [each for each in _loaded() if f"{each.internal_api.upper()}_NUM_THREADS" not in os.environ]


@cache
def _loaded() -> list[Any]:
    # Only a loaded library can be limited, and jaxlib would load SciPy's at its first factorization.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _in_passing_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    """While the thread that set a limit lives, threadpoolctl lets no other undo it. Our last call may be in any."""
    with ThreadPoolExecutor(1) as passing:
        return passing.submit(function, *arguments).result()
