"""The leaves of the HPS tree: each small square's Dirichlet-to-Neumann map, by a Galerkin method.

A leaf's field is a polynomial of p × p terms, and its edges carry values at p − 2 Gauss nodes, which neighbours share.
The weak form makes the maps symmetric, so the error of the scattered field is the square of the error of the field.
Collocation needs p = 16 to do worse than this does with p = 12.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float, Inexact, Int
from numpy.polynomial import legendre

from hpscnn.physics.hps.batching import for_each
from hpscnn.runtime.traces import storable


def lagrange_coefficients(nodes: Float[np.ndarray, " node"]) -> Float[np.ndarray, "node node"]:
    """The Legendre coefficients of the Lagrange polynomials of `nodes`, one to a column."""
    return np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))


def lagrange(nodes: Float[np.ndarray, " node"], x: Float[np.ndarray, "*point"]) -> Float[np.ndarray, "*point node"]:
    """The Lagrange polynomials of `nodes` at x."""
    return legendre.legvander(x, len(nodes) - 1) @ lagrange_coefficients(nodes)


@cache
def gauss(count: int) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """Gauss nodes and weights on [−1, 1]."""
    return legendre.leggauss(count)


@cache
def shape_coefficients(p: int) -> Float[np.ndarray, "p p"]:
    """Legendre coefficients of the basis that is dual to: the value at −1, p − 2 Gauss values, the value at 1.

    The Gauss values are those of a function's projection onto p − 2 terms. In the product basis the unknowns of a
    leaf's edges are then simply the border of the p × p array, less its corners.
    """
    functionals = legendre.legvander(np.r_[-1, gauss(p - 2)[0], 1], p - 1)
    functionals[1:-1, -2:] = 0
    return np.linalg.inv(functionals)


def shapes(p: int, x: Float[np.ndarray, " point"]) -> Float[np.ndarray, "point p"]:
    """The basis functions at x in [−1, 1]."""
    return legendre.legvander(x, p - 1) @ shape_coefficients(p)


def slopes(p: int, x: Float[np.ndarray, " point"]) -> Float[np.ndarray, "point p"]:
    """Their derivatives."""
    return legendre.legvander(x, p - 2) @ legendre.legder(shape_coefficients(p))


@cache
def _order(p: int) -> Int[np.ndarray, " unknown"]:
    """A leaf's unknowns: those of the south, north, west and east edges, each by rising coordinate; then the others."""
    index = np.arange(p * p).reshape(p, p)
    edges = np.r_[index[0, 1:-1], index[-1, 1:-1], index[1:-1, 0], index[1:-1, -1]]
    return np.r_[edges, np.setdiff1d(index, edges)]


class _Element(NamedTuple):
    laplacian: Float[np.ndarray, "pair pair"]
    products: Float[np.ndarray, "node pair"]  # of every two basis functions
    slope_products: Float[np.ndarray, "node pair"]
    entry: Int[np.ndarray, "unknown unknown"]  # where each entry of a leaf's matrix stands in [pair, pair]


@cache
def _element(p: int, count: int) -> _Element:
    nodes, weights = gauss(count)
    first, second = np.triu_indices(p)
    products, slope_products = (f[:, first] * f[:, second] for f in (shapes(p, nodes), slopes(p, nodes)))
    along_x = np.outer(weights @ products, weights @ slope_products)
    pair = np.zeros((p, p), np.int32)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    row, column = np.divmod(_order(p), p)
    entry = pair[np.ix_(row, row)] * len(first) + pair[np.ix_(column, column)]
    return _Element(along_x + along_x.T, products, slope_products, entry)


@storable
class Leaves(NamedTuple):
    """What is left of every leaf once its inner unknowns are eliminated."""

    maps: Inexact[Array, "leaf edge edge"]  # from edge values to the weighted outward flux
    lift: Inexact[Array, "leaf inner edge"]  # from edge values to the inner unknowns
    factors: tuple[Inexact[Array, "leaf inner inner"], Int[Array, "leaf inner"]]  # LU, for sources within the leaf


def solve_leaves(
    p: int, mass: Inexact[Array, "leaf node node"], stiffness: Inexact[Array, "leaf node node"] | None = None
) -> Leaves:
    """Factor ∫(1 + stiffness)∇u·∇v − ∫mass·u·v on [−1, 1]². Both are given at Gauss nodes, times their weights."""
    element, edge = _element(p, mass.shape[-1]), 4 * (p - 2)

    def moments(along_y: np.ndarray, values: Array, along_x: np.ndarray) -> Inexact[Array, "leaf pair pair"]:
        if jnp.iscomplexobj(values):  # two real products are faster than a complex one
            return moments(along_y, values.real, along_x) + 1j * moments(along_y, values.imag, along_x)
        return jnp.einsum("ya,lyx,xb->lab", along_y, values, along_x)

    form = element.laplacian - moments(element.products, mass, element.products)
    if stiffness is not None:
        form += moments(element.products, stiffness, element.slope_products)
        form += moments(element.slope_products, stiffness, element.products)

    def solve(form: Inexact[Array, " pairs"]) -> tuple:
        def block(rows: slice, columns: slice) -> Inexact[Array, "row column"]:
            return form.at[element.entry[rows, columns]].get(mode="promise_in_bounds", wrap_negative_indices=False)

        outer, inner = slice(edge), slice(edge, None)
        coupling, factors = block(inner, outer), lu_factor(block(inner, inner).T)  # symmetric, and LAPACK's order
        lift = -lu_solve(factors, coupling)
        return block(outer, outer) + coupling.T @ lift, lift, factors

    return Leaves(*for_each(solve, form.reshape(len(form), -1)))


def condense(
    p: int, leaves: Leaves, loads: Inexact[Array, "leaf p p wave"]
) -> tuple[Inexact[Array, "leaf edge wave"], Inexact[Array, "leaf inner wave"]]:
    """Move each leaf's loads ∫f·v to its edges. Also return its inner unknowns when the edges are held at zero."""
    outer, inner = jnp.split(loads.reshape(len(loads), p * p, -1)[:, _order(p)], [4 * (p - 2)], axis=1)
    return outer + leaves.lift.mT @ inner, for_each(lu_solve, leaves.factors, inner)


def leaf_coefficients(
    p: int, edges: Inexact[Array, "leaf edge wave"], inner: Inexact[Array, "leaf inner wave"]
) -> Inexact[Array, "leaf p p wave"]:
    """The fields inside the leaves, in the basis of `shapes` along y and x."""
    return jnp.concatenate([edges, inner], axis=1)[:, np.argsort(_order(p))].reshape(len(edges), p, p, -1)
