"""Keep traced programs on disk. JAX's own cache saves compiling, but it must trace a function to find its entry."""

import hashlib
import os
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import export

from hpscnn.runtime.cache import CheckedCache, entries_directory
from hpscnn.runtime.programs import compiled
from hpscnn.runtime.stopwatch import set_up

Function = TypeVar("Function", bound=Callable[..., Any])
Record = TypeVar("Record", bound=type)


def traced_once(function: Function) -> Function:
    """`compiled`, for a function that is slow to trace and depends only on its arguments and on our own code.

    Its result may hold arrays, tuples, lists and named tuples that are `storable`.
    """

    @cache
    @set_up
    def program(structure: Any, shapes: tuple) -> Callable[..., Any]:
        described = function.__module__, function.__name__, structure, shapes, jax.default_backend(), _code()
        key, store = "traced-" + hashlib.sha256(repr(described).encode()).hexdigest(), CheckedCache(entries_directory())
        if (stored := store.get(key)) is None:
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
            stored = bytes(export.export(flat)(*(jax.ShapeDtypeStruct(*shape) for shape in shapes)).serialize())
            store.put(key, stored)
        return compiled(export.deserialize(bytearray(stored)).call)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        return program(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))(*leaves)

    return cast(Function, call)


def storable(record: Record) -> Record:
    """Let a named tuple be part of the result of a function that is `traced_once`."""
    export.register_namedtuple_serialization(record, serialized_name=f"{record.__module__}.{record.__name__}")
    return record


@cache
def _code() -> str:
    """A digest that changes with any file of any of our packages, and with the libraries."""
    digest = hashlib.sha256(f"{jax.__version__} {jax.lib.__version__} {np.__version__}".encode())
    for folder, _, names in sorted(os.walk(Path(__file__).parents[1], followlinks=True)):
        for name in sorted(name for name in names if name.endswith(".py")):
            digest.update(name.encode() + Path(folder, name).read_bytes())
    return digest.hexdigest()
