"""Keep traced programs on disk. JAX's own cache saves compiling, but it must trace a function to find its entry."""

import contextlib
import hashlib
import threading
from collections.abc import Callable, Iterator
from functools import cache, wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
import scipy
from jax import export
from jax.sharding import SingleDeviceSharding

from hpscnn import sources
from hpscnn.runtime.cache import CheckedCache, entries_directory
from hpscnn.runtime.devices import default_device
from hpscnn.runtime.programs import quick_jit, tracing
from hpscnn.runtime.stopwatch import set_up
from hpscnn.runtime.traffic import launching

Function = TypeVar("Function", bound=Callable[..., Any])
Record = TypeVar("Record", bound=type)

# What shapes a trace, besides our code and the arguments.
LIBRARIES = jax.__version__, jax.lib.__version__, eqx.__version__, np.__version__, scipy.__version__
KEPT_SHAPES = 2
SIDE = 32  # a single-precision array with three axes this long is a volume
SETTINGS = "jax_enable_x64", "jax_default_matmul_precision"


def traced_once(function: Function, optimised: bool = True) -> Function:
    """`compiled`, for a function that is slow to trace and depends only on its arguments and on our own code.

    Its result may hold arrays, tuples, lists and named tuples that are `storable`.
    """

    within = jax.jit(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if tracing():  # a stored trace has no derivative, and cannot be mapped
            return within(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        launching(function, arguments)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)

        def program_on(device: Any) -> Any:
            key = function, structure, shapes, device
            return _programs.get(key, lambda: _program(function, structure, shapes, device, optimised))

        try:
            return program_on(default_device())(*leaves)
        except ValueError:
            tied = [leaf for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed]
            if not tied:
                raise
            # Arrays are tied to another device. The work goes where the largest is, so that fields stay there.
            device = min(max(tied, key=lambda leaf: leaf.nbytes).devices(), key=lambda each: each.id)
            return program_on(device)(*jax.device_put(leaves, device))

    return cast(Function, call)


def small_kernel(function: Function) -> Function:
    """`traced_once`, for a function that takes little of a run. Unoptimised, it compiles three times as fast."""
    return traced_once(function, optimised=False)


def storable(record: Record) -> Record:
    """Let a named tuple be part of the result of a function that is `traced_once`."""
    export.register_namedtuple_serialization(record, serialized_name=f"{record.__module__}.{record.__name__}")
    return record


@contextlib.contextmanager
def programs_for(shape: tuple[int, ...]) -> Iterator[None]:
    """Tie the programs that are first needed within to an input's shape. Those of the last few shapes are kept.

    Antennas share a few padded shapes, but each size of holograms has programs of its own, of about 20 MB.
    """
    before = _programs.keys()
    try:
        yield
    finally:
        _programs.tie(shape, _programs.keys() - before)


class _Programs:
    """The compiled programs of this process."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._slots: dict[Any, Callable[[], Any]] = {}
        self._by_shape: dict[tuple[int, ...], set[Any]] = {}

    def get(self, key: Any, make: Callable[[], Any]) -> Any:
        slot = self._slots.get(key)
        if slot is None:
            with self._lock:
                slot = self._slots.setdefault(key, _once(set_up(make)))
        return slot()

    def keys(self) -> set[Any]:
        with self._lock:
            return set(self._slots)

    def tie(self, shape: tuple[int, ...], keys: set[Any]) -> None:
        with self._lock:
            self._by_shape[shape] = self._by_shape.pop(shape, set()) | keys
            for old in list(self._by_shape)[:-KEPT_SHAPES]:
                for key in self._by_shape.pop(old):
                    self._slots.pop(key, None)


_programs = _Programs()


def _once(make: Callable[[], Any]) -> Callable[[], Any]:
    """Threads that ask at the same time wait for one result."""
    lock, kept = threading.Lock(), cache(make)

    def get() -> Any:
        with lock:
            return kept()

    return get


def _program(function: Callable[..., Any], structure: Any, shapes: tuple, device: Any, optimised: bool) -> Any:
    """Compiled ahead of the call: `jit` would compile again for each mix of NumPy's arrays and its own."""
    stored = export.deserialize(bytearray(_serialized(function, structure, shapes, device)))
    named = wraps(function, assigned=("__name__",), updated=())(lambda *leaves: stored.call(*leaves))
    place = SingleDeviceSharding(device)
    arguments = (jax.ShapeDtypeStruct(*shape, sharding=place) for shape in shapes)
    # Volumes spend their time in plain loops, not in BLAS, and so repay all of XLA's optimisations.
    voluminous = any(len(shape) > 2 and min(shape[-3:]) >= SIDE and dtype == np.float32 for shape, dtype in shapes)
    return (jax.jit(named) if voluminous else quick_jit(named, optimised)).lower(*arguments).compile()


def _serialized(function: Callable[..., Any], structure: Any, shapes: tuple, device: Any) -> bytes:
    """The trace for this device's platform, from the cache if that is safe."""
    platform = "cpu" if device.platform == "cpu" else export.default_export_platform()

    def trace() -> bytes:
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
        with jax.default_device(device):  # the solvers loop on a CPU, and batch elsewhere
            exported = export.export(flat, platforms=[platform])(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
        return bytes(exported.serialize())

    if (directory := entries_directory()) is None or (code := sources.ours.digest()) is None:
        return trace()
    settings = platform, [getattr(jax.config, name) for name in SETTINGS]
    described = function.__module__, function.__qualname__, structure, shapes, settings, LIBRARIES, code
    key, store = "traced-" + hashlib.sha256(repr(described).encode()).hexdigest(), CheckedCache(directory)
    if (stored := store.get(key)) is None:
        stored = trace()
        if sources.ours.digest() == code:  # tracing may have loaded a module
            store.put(key, stored)
    return stored
