"""The leaves of the HPS tree: each small square's Dirichlet-to-Neumann map, by a Galerkin method.

A leaf's field is a polynomial of p × p terms, and its edges carry values at p − 2 Gauss nodes, as in jaxhps. The
weak form makes the maps symmetric, so the error of the scattered field is the square of the error of the field.
Collocation needs p = 16 to do worse than this does with p = 12.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int
from numpy.polynomial import legendre

from hpscnn.physics.hps.batching import for_each


def lagrange(nodes: Float[np.ndarray, " node"], x: Float[np.ndarray, "*point"]) -> Float[np.ndarray, "*point node"]:
    """The Lagrange polynomials of `nodes` at x."""
    return legendre.legvander(x, len(nodes) - 1) @ np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))


@cache
def _shape_coefficients(p: int) -> Float[np.ndarray, "p p"]:
    """Legendre coefficients of the basis that is dual to: the value at −1, p − 2 Gauss values, the value at 1.

    The Gauss values are those of a function's projection onto p − 2 terms. In the product basis the unknowns of a
    leaf's edges are then simply the border of the p × p array, less its corners.
    """
    functionals = legendre.legvander(np.r_[-1, legendre.leggauss(p - 2)[0], 1], p - 1)
    functionals[1:-1, -2:] = 0
    return np.linalg.inv(functionals)


def shapes(p: int, x: Float[np.ndarray, " point"]) -> Float[np.ndarray, "point p"]:
    """The basis functions at x in [−1, 1]."""
    return legendre.legvander(x, p - 1) @ _shape_coefficients(p)


def quadrature(p: int) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """Gauss nodes and weights for q times two fields. More nodes than this change nothing that we can measure."""
    return legendre.leggauss(3 * p // 2)


class _Element(NamedTuple):
    order: Int[np.ndarray, " unknown"]  # edge unknowns, anticlockwise from the south-west corner; then the others
    stiffness: Float[np.ndarray, "unknown unknown"]
    products: Float[np.ndarray, "node pair"]  # of every two basis functions
    entry: Int[np.ndarray, "unknown unknown"]  # where each entry of the mass matrix stands in [pair, pair]


@cache
def _element(p: int) -> _Element:
    index = np.arange(p * p).reshape(p, p)
    edges = np.r_[index[0, 1:-1], index[1:-1, -1], index[-1, -2:0:-1], index[-2:0:-1, 0]]
    order = np.r_[edges, np.setdiff1d(index, edges)]
    nodes, weights = quadrature(p)
    values = shapes(p, nodes)
    slopes = legendre.legvander(nodes, p - 2) @ legendre.legder(_shape_coefficients(p))
    mass, bend = (f.T * weights @ f for f in (values, slopes))
    first, second = np.triu_indices(p)
    pair = np.zeros((p, p), np.int32)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    row, column = np.divmod(order, p)
    return _Element(
        order,
        (np.kron(mass, bend) + np.kron(bend, mass))[np.ix_(order, order)],
        values[:, first] * values[:, second],
        pair[np.ix_(row, row)] * len(first) + pair[np.ix_(column, column)],
    )


def solve_leaves(
    p: int, load: Inexact[Array, "leaf node node"]
) -> tuple[Inexact[Array, "leaf edge edge"], Inexact[Array, "leaf inner edge"]]:
    """Each leaf's maps from its edge values to the weighted outward flux and to its inner unknowns.

    `load` is k²(1 + q) times the quadrature weights.
    """
    element, edge = _element(p), 4 * (p - 2)
    moments = jnp.einsum("ya,lyx,xb->lab", element.products, load, element.products).reshape(len(load), -1)

    def solve(moments: Inexact[Array, " pairs"]) -> tuple[Inexact[Array, "edge edge"], Inexact[Array, "inner edge"]]:
        def block(rows: slice, columns: slice) -> Inexact[Array, "row column"]:
            mass = moments.at[element.entry[rows, columns]].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return element.stiffness[rows, columns] - mass

        outer, inner = slice(edge), slice(edge, None)
        coupling = block(inner, outer)
        lift = -jnp.linalg.solve(block(inner, inner), coupling)
        return block(outer, outer) + coupling.T @ lift, lift

    return for_each(solve, moments)


def leaf_coefficients(
    p: int, lift: Inexact[Array, "leaf inner edge"], edges: Inexact[Array, "leaf edge mode"]
) -> Inexact[Array, "leaf p p mode"]:
    """The fields inside the leaves, in the basis of `shapes` along y and x."""
    unknowns = jnp.concatenate([edges, lift @ edges], axis=1)
    return unknowns[:, np.argsort(_element(p).order)].reshape(len(edges), p, p, -1)
