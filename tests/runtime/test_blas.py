"""The wheels of NumPy have one limit for the process, so the other kinds of BLAS are modelled here."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from hpscnn.runtime import blas
from hpscnn.runtime.parallel import concurrently
from hpscnn.runtime.scope import own_call


class ByThread:
    """A thread's own limit, where it has set one, overrides that of the process."""

    threading_layer = "openmp"

    def __init__(self, api):
        self.internal_api, self.dynlib, self.shared, self.own = api, self, 8, threading.local()

    def get_num_threads(self):
        return getattr(self.own, "limit", 0) or self.shared

    def set_num_threads(self, limit):
        before, self.own.limit = getattr(self.own, "limit", 0), limit
        return before

    MKL_Set_Num_Threads_Local = set_num_threads

    def MKL_Set_Num_Threads(self, limit):
        self.shared = limit


@pytest.fixture
def load(monkeypatch):
    def load(api):
        library = ByThread(api)
        monkeypatch.setattr(blas, "_loaded", lambda: [library])
        return library

    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    return load


@pytest.mark.parametrize("api", ["mkl", "openblas"])
def test_limit_holds_in_the_caller_and_in_our_workers_and_is_undone(load, api):
    library = load(api)
    library.set_num_threads(4)
    with own_call():
        assert {library.get_num_threads(), *concurrently(lambda _: library.get_num_threads(), range(4))} == {1}
    assert library.get_num_threads() == 4


def test_mkl_is_also_limited_in_threads_that_are_not_ours(load):
    library = load("mkl")
    with ThreadPoolExecutor(1) as foreign:
        with blas.limit_process(), blas.limit_thread():
            assert foreign.submit(library.get_num_threads).result() == 1
        assert foreign.submit(library.get_num_threads).result() == library.get_num_threads() == 8


def test_number_that_the_user_has_set_stays(load, monkeypatch):
    library = load("mkl")
    monkeypatch.setenv("MKL_NUM_THREADS", "8")
    with blas.limit_process(), blas.limit_thread():
        assert library.get_num_threads() == 8
