"""The HPS tree: boxes are merged in pairs, along x and along y in turn, by eliminating the edge that they share.

The maps are symmetric and their fluxes carry the quadrature weights, so a merge is one Schur complement. A box keeps
its boundary values in whatever order its merge leaves them; only the host knows where they lie.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from hpscnn.physics.hps.batching import for_each
from hpscnn.runtime.traces import storable


@storable
class Merge(NamedTuple):
    """One level of the tree."""

    inverse: Inexact[Array, "box shared shared"]  # from loads on the shared edge to its values
    split: Inexact[Array, "box shared outer"]  # from the merged box's boundary values to the same


class _Level(NamedTuple):
    first: Int[np.ndarray, " edge"]  # the first child's values, with the shared ones first
    second: Int[np.ndarray, " edge"]
    shared: int


@cache
def _layout(levels: int, order: int) -> tuple[list[_Level], Int[np.ndarray, " boundary"]]:
    """Each merge's indices, and where the last one leaves each of `radiation.boundary`'s points."""
    along, end = 2 * np.arange(order) + 1, 2 * order  # whole coordinates, which tell all points apart
    z = np.r_[along, along + 1j * end, 1j * along, end + 1j * along]
    merges = []
    for level in range(2 * levels):
        neighbour = z + end * 2 ** (level // 2) * (1, 1j)[level % 2]
        shared, first, second = np.intersect1d(z, neighbour, return_indices=True)
        first, second = (np.r_[index, np.setdiff1d(np.arange(len(z)), index)] for index in (first, second))
        merges.append(_Level(first, second, len(shared)))
        z = np.r_[z[first[len(shared) :]], neighbour[second[len(shared) :]]]
    from_corner = np.angle((z - z.mean()) * np.exp(0.75j * np.pi)) % (2 * np.pi)
    return merges, from_corner.argsort().argsort()


def boundary_order(levels: int, order: int) -> Int[np.ndarray, " boundary"]:
    """For each boundary value of the whole box, its index among the points anticlockwise from the south-west."""
    return _layout(levels, order)[1]


def leaf_order(levels: int) -> Int[np.ndarray, " leaf"]:
    """The row-major [y, x] index of each leaf in the tree's order: south-west, south-east, north-west, north-east."""
    y = x = np.zeros(1, int)
    for _ in range(levels):
        y, x = (2 * y[:, None] + [0, 0, 1, 1]).ravel(), (2 * x[:, None] + [0, 1, 0, 1]).ravel()
    return y * 2**levels + x


def steps(leaves: int, edge: int) -> list[_Level]:
    """The merges of so many leaves, each with so many values on its edges."""
    return _layout(leaves.bit_length() // 2, edge // 4)[0]


def take(values: Array, index: Int[np.ndarray, " chosen"], axis: int = 1) -> Array:
    """Gather along an axis, without the checks that would be compiled for nothing."""
    return values.at[(slice(None),) * axis + (index,)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def merge_up(maps: Inexact[Array, "leaf edge edge"]) -> tuple[Inexact[Array, "boundary boundary"], list[Merge]]:
    """Merge the leaves' Dirichlet-to-Neumann maps into the box's. Also return what the passes need."""
    merges = []
    for first, second, shared in steps(*maps.shape[:2]):
        # Side by side, the two children's maps are one block-diagonal matrix. Only its parts are ever formed.
        edge, pairs = len(first), maps.reshape(len(maps) // 2, -1, maps.shape[-1])
        rows = take(pairs, np.r_[first, edge + second])
        a, b = take(rows[:, :edge], first, 2), take(rows[:, edge:], second, 2)
        inverse = for_each(jnp.linalg.inv, a[:, :shared, :shared] + b[:, :shared, :shared])
        coupling = jnp.concatenate([a[:, :shared, shared:], b[:, :shared, shared:]], axis=2)
        split, outer = -inverse @ coupling, edge - shared
        apart = [jnp.pad(m[:, shared:, shared:], [(0, 0), w, w]) for m, w in ((a, (0, outer)), (b, (outer, 0)))]
        maps = apart[0] + apart[1] + coupling.mT @ split
        merges.append(Merge(inverse, split))
    return maps[0], merges


def pass_up(
    merges: list[Merge], loads: Inexact[Array, "leaf edge wave"]
) -> tuple[Inexact[Array, "boundary wave"], list[Inexact[Array, "..."]]]:
    """Carry loads on the leaves' edges to the box's boundary. Also return what they add to each shared edge."""
    additions = []
    for merge, (first, second, shared) in zip(merges, steps(*loads.shape[:2]), strict=True):
        a, b = take(loads[::2], first), take(loads[1::2], second)
        inner = a[:, :shared] + b[:, :shared]
        loads = jnp.concatenate([a[:, shared:], b[:, shared:]], axis=1) + merge.split.mT @ inner
        additions.append(merge.inverse @ inner)
    return loads[0], additions


def pass_down(
    merges: list[Merge], boundary: Inexact[Array, "boundary wave"], additions: list[Inexact[Array, "..."]] | None = None
) -> Inexact[Array, "leaf edge wave"]:
    """Carry values on the box's boundary to the edges of every leaf."""
    values, levels = boundary[None], steps(2 ** len(merges), 4 * merges[0].split.shape[1])
    for level in reversed(range(len(merges))):
        inner = merges[level].split @ values + (additions[level] if additions else 0)
        first, second, shared = levels[level]
        own = np.arange(len(first))
        index = np.r_[own[first.argsort()], (own + (own >= shared) * (len(own) - shared))[second.argsort()]]
        values = take(jnp.concatenate([inner, values], axis=1), index).reshape(-1, len(own), values.shape[-1])
    return values
