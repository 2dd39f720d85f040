"""A pytree of arrays as the bytes of an .npz file, with each array named by its path in the tree. No pickle."""

import io

import jax
import numpy as np
from jaxtyping import PyTree

from hpscnn.runtime.errors import InputError


def pack(tree: PyTree) -> bytes:
    """Equal trees give equal bytes."""
    buffer = io.BytesIO()
    arrays = {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def unpack(content: bytes, template: PyTree, where: str, remedy: str) -> PyTree:
    """Fill `template` with NumPy arrays, which must have the names, shapes and types of its leaves."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)  # reading checks each array's CRC
    except Exception:  # damaged bytes surface as almost any error of zipfile's or NumPy's
        raise InputError(f"{where} is damaged or cut short. {remedy}") from None
    expected = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(template)}
    for name in expected | arrays:
        found, wanted = (
            f"{a.dtype}{list(a.shape)}" if a is not None else "absent" for a in (arrays.get(name), expected.get(name))
        )
        if found != wanted:
            raise InputError(f"{where}: {name} is {found} and should be {wanted}. {remedy}")
    return jax.tree.unflatten(jax.tree.structure(template), [arrays[name] for name in expected])


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
