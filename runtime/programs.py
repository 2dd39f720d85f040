"""Keep traced programs on disk. JAX's own cache saves compiling, but it must trace a function to find its entry."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache, wraps
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax import export
from jaxtyping import Array

from hpscnn.runtime.cache import CheckedCache, entries_directory

Kernel = Callable[..., tuple[Array, ...]]


def traced_once(function: Kernel) -> Kernel:
    """Store the program of a function from pytrees to a tuple of arrays. It can then not be differentiated.

    The function may depend on nothing but its arguments, its own package and the libraries named below.
    """

    @wraps(function)
    def call(*arguments: Any) -> tuple[Array, ...]:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        described = function.__qualname__, structure, shapes, jax.default_backend(), _code(function.__module__)
        key, store = "traced-" + hashlib.sha256(repr(described).encode()).hexdigest(), CheckedCache(entries_directory())
        if (stored := store.get(key)) is None:
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
            with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):  # for one device, even under pmap
                stored = bytes(export.export(flat)(*shapes).serialize())
            store.put(key, stored)
        return export.deserialize(bytearray(stored)).call(*leaves)

    return call


@cache
def _code(module: str) -> str:
    """A digest that changes with any file of a module's package, and with the libraries."""
    digest = hashlib.sha256(" ".join(version(name) for name in ("jax", "jaxlib", "jaxhps", "numpy")).encode())
    for path in sorted(Path(str(sys.modules[module].__file__)).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
