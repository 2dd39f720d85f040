"""Keep traced programs on disk. JAX's own cache saves compiling, but it must trace a function to find its entry."""

import hashlib
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
import scipy
from jax import export

from hpscnn import sources
from hpscnn.runtime.cache import CheckedCache, entries_directory
from hpscnn.runtime.programs import compiled, tracing
from hpscnn.runtime.stopwatch import set_up

Function = TypeVar("Function", bound=Callable[..., Any])
Record = TypeVar("Record", bound=type)

# What shapes a trace, besides our code and the arguments.
LIBRARIES = jax.__version__, jax.lib.__version__, eqx.__version__, np.__version__, scipy.__version__
SETTINGS = "jax_enable_x64", "jax_default_matmul_precision"


def traced_once(function: Function) -> Function:
    """`compiled`, for a function that is slow to trace and depends only on its arguments and on our own code.

    Its result may hold arrays, tuples, lists and named tuples that are `storable`.
    """

    @cache
    @set_up
    def program(structure: Any, shapes: tuple) -> Callable[..., Any]:
        return compiled(export.deserialize(bytearray(_serialized(function, structure, shapes))).call)

    within = jax.jit(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if tracing():  # a stored trace has no derivative, and cannot be mapped
            return within(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        return program(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))(*leaves)

    return cast(Function, call)


def storable(record: Record) -> Record:
    """Let a named tuple be part of the result of a function that is `traced_once`."""
    export.register_namedtuple_serialization(record, serialized_name=f"{record.__module__}.{record.__name__}")
    return record


def _serialized(function: Callable[..., Any], structure: Any, shapes: tuple) -> bytes:
    """The trace, from the cache if that is safe."""

    def trace() -> bytes:
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
        return bytes(export.export(flat)(*(jax.ShapeDtypeStruct(*shape) for shape in shapes)).serialize())

    if (directory := entries_directory()) is None or (code := sources.ours.digest()) is None:
        return trace()
    settings = jax.default_backend(), [getattr(jax.config, name) for name in SETTINGS]
    described = function.__module__, function.__qualname__, structure, shapes, settings, LIBRARIES, code
    key, store = "traced-" + hashlib.sha256(repr(described).encode()).hexdigest(), CheckedCache(directory)
    if (stored := store.get(key)) is None:
        stored = trace()
        if sources.ours.digest() == code:  # tracing may have loaded a module
            store.put(key, stored)
    return stored
