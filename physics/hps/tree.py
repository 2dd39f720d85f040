"""The HPS quadtree, on jaxhps's merge and down-pass kernels.

jaxhps's public Dirichlet merge cannot be traced, so this file, and no other, calls its private kernels. They are
imported on first use, because importing jaxhps starts JAX's backend.
"""

import logging
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from hpscnn.physics.hps.batching import for_each


def import_jaxhps() -> ModuleType:
    """jaxhps, without the log handler that its import adds, which would repeat the program's own log lines."""
    handlers = logging.root.handlers[:]
    import jaxhps

    logging.root.handlers[:] = handlers
    return jaxhps


@cache
def _kernels() -> tuple[Callable[..., Any], Callable[..., Any]]:
    import_jaxhps()
    from jaxhps.down_pass._uniform_2D_DtN import vmapped_propagate_down_2D_DtN
    from jaxhps.merge._uniform_2D_DtN import _uniform_quad_merge_DtN

    return _uniform_quad_merge_DtN, vmapped_propagate_down_2D_DtN


def leaf_order(levels: int) -> Int[np.ndarray, " leaf"]:
    """The row-major [y, x] index of each leaf in the tree's order: south-west, south-east, north-east, north-west."""
    y = x = np.zeros(1, int)
    for _ in range(levels):
        y, x = (2 * y[:, None] + [0, 0, 1, 1]).ravel(), (2 * x[:, None] + [0, 1, 1, 0]).ravel()
    return y * 2**levels + x


def merge_up(
    maps: Inexact[Array, "leaf edge edge"],
) -> tuple[Inexact[Array, "boundary boundary"], list[Inexact[Array, "..."]]]:
    """Merge the leaves' Dirichlet-to-Neumann maps into the box's. Also return what `pass_down` needs."""
    merge, _ = _kernels()
    splits = []
    while len(maps) > 1:
        no_source = [jnp.zeros((maps.shape[-1], 1))] * 4
        children = maps.reshape(-1, 4, *maps.shape[1:])
        split, maps = for_each(lambda four, no_source=no_source: merge(*four, *no_source)[:2], children)
        splits.append(split)
    return maps[0], splits


def pass_down(
    splits: list[Inexact[Array, "..."]], boundary: Inexact[Array, "boundary mode"]
) -> Inexact[Array, "leaf edge mode"]:
    """Carry values on the box's boundary to the edges of every leaf."""
    _, down = _kernels()
    values = boundary[None]
    for split in reversed(splits):
        values = down(split, values, jnp.zeros((*split.shape[:2], 1)))
        values = values.reshape(-1, *values.shape[2:])
    return values
