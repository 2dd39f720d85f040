"""From the leaves' polynomials to fields at a square of points, where the derivative is taken."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from hpscnn.physics import grid
from hpscnn.physics.hps import leaves
from hpscnn.physics.hps.box import Box, cell_integrals
from hpscnn.runtime.parallel import Carried

BANDED_FROM, BANDS = 32, 8  # leaves along a side from which it pays to skip the tables' zeros, and in how many bands


class Sampler(eqx.Module):
    """Along an axis: a field's values, its slopes over |k| if they are wanted, and how pixels weigh the points."""

    values: Float[Carried, "side term"]
    slopes: Float[Carried, "side term"] | None
    weigh: Float[Carried, "side n"] | None  # None if the points are the pixels
    area: Float[Carried, ""]  # a factor on every point's weight

    def __call__(self, box: Box, terms: Float[Array, "leaf p p wave"]) -> Float[Array, "point wave"]:
        """The fields at every point, followed by their slopes along y and along x."""
        whole, parts = box.joined(terms.astype(jnp.float32)), [(self.values, self.values)]
        parts += [] if self.slopes is None else [(self.slopes, self.values), (self.values, self.slopes)]
        if 2**box.size.levels < BANDED_FROM:
            sampled = [jnp.einsum("ya,abw,xb->yxw", along_y, whole, along_x) for along_y, along_x in parts]
        else:
            sampled = [_banded(y, _banded(x, whole.swapaxes(0, 1)).swapaxes(0, 1)) for y, x in parts]
        return jnp.concatenate(sampled).reshape(-1, terms.shape[-1])

    def units(self, box: Box) -> Array:
        """Those of `Fields`."""
        slopes = [] if self.slopes is None else [-(abs(box.k) ** 2)] * 2
        return 0.25j * self.area * jnp.array([box.k**2, *slopes])


def _banded(
    table: Float[Carried, "side term"], terms: Float[Array, "term other wave"]
) -> Float[Array, "side other wave"]:
    """The table times the terms. A point needs only its own leaf's, which lie at about the same share of their axis."""
    points, count = table.shape
    margin, bands = count // 20, []  # the box is a little wider than the square
    for band in range(BANDS):
        rows = slice(band * points // BANDS, (band + 1) * points // BANDS)
        near = slice(max(band * count // BANDS - margin, 0), (band + 1) * count // BANDS + margin)
        bands.append(jnp.tensordot(table[rows, near], terms[near], 1))
    return jnp.concatenate(bands)


def on_cells(box: Box, slopes: bool) -> Sampler:
    """The means over the pixels, for a medium that is constant on each."""
    n, shapes = box.to_nodes.shape[1], leaves.shape_coefficients(box.size.p)

    def means(coefficients: Float[np.ndarray, "degree p"]) -> Float[np.ndarray, "cell term"]:
        return (n * cell_integrals(coefficients, n, float(box.side), 2**box.size.levels).T).astype(np.float32)

    along = means(box.stretch / abs(box.k) * legendre.legder(shapes)) if slopes else None
    return Sampler(means(shapes), along, None, np.asarray(1 / n**2))


def on_grid(box: Box, points: int) -> Sampler:
    """The values on a uniform grid that holds the product of two fields, for a band-limited medium."""
    weigh = grid.resampler(box.to_nodes.shape[1], points)
    return Sampler(at_points(box, grid.axis(points)).astype(np.float32), None, weigh, np.asarray(1 / points**2))


def on_nodes(box: Box, slopes: bool) -> Sampler:
    """The values at the leaves' own nodes, for a derivative that is exact."""
    across = np.eye(2**box.size.levels)
    nodes, p = leaves.gauss(len(box.node_weights) // len(across))[0], box.size.p
    tables = leaves.shapes(p, nodes), box.stretch / abs(box.k) * leaves.slopes(p, nodes)
    values, along = (np.kron(across, table).astype(np.float32) for table in tables)
    return Sampler(values, along if slopes else None, box.to_nodes, np.ones(()))


def at_points(box: Box, x: Float[np.ndarray, " point"]) -> Float[np.ndarray, "point term"]:
    """The leaves' polynomials at these coordinates. Those of the outermost leaves go on beyond the box."""
    across = 2**box.size.levels
    place = (x / box.side + 0.5) * across
    leaf = np.floor(place).clip(0, across - 1)
    matrix = np.zeros((len(x), across, box.size.p))
    matrix[np.arange(len(x)), leaf.astype(int)] = leaves.shapes(box.size.p, 2 * (place - leaf) - 1)
    return matrix.reshape(len(x), -1)
