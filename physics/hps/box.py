"""The box of the direct solver at one frequency: from a medium's contrast to its factors, and on to any field."""

from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from numpy.polynomial import legendre

from hpscnn.physics import grid, waves
from hpscnn.physics.hps import leaves, radiation, tree
from hpscnn.physics.hps.sizing import Size
from hpscnn.physics.medium import Contrast
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.programs import on_host
from hpscnn.runtime.traces import storable

MOST_GROWTH = 1e6  # beyond it a solve has lost its digits
QUIET = MOST_GROWTH / 10  # a gradient loses more digits to growth than T does: about 3e-14·growth²
DETUNING = 3e-6  # scaling a contrast by this much moves a solve off a resonance, and changes d less than the size does
ATTEMPTS = 4


@storable
class Factors(NamedTuple):
    """A factored medium."""

    leaves: leaves.Leaves
    merges: list[tree.Merge]
    dtn: Inexact[Array, "boundary boundary"]

    @property
    def growth(self) -> Float[Array, ""]:
        """How far a leaf or a merge amplifies its edge values. It has a pole at a resonance.

        The rounding error is about 1e-16·growth², which is why the factors are in double precision.
        """
        operators = self.leaves.lift, *(merge.split for merge in self.merges)
        return jnp.stack([abs(operator.real).max() for operator in operators]).max()


class Box(eqx.Module):
    """All that depends on kbar and on neither the medium nor the waves. Build it with `make_box`."""

    size: Size = eqx.field(static=True)
    side: Float[Carried, ""]
    k: Inexact[Carried, ""]
    node_weights: Float[Carried, " node"]  # of the leaves' Gauss nodes along an axis
    to_nodes: Float[Carried, "node n"] | Any  # from pixels to weighted values at those nodes; `factor` needs none
    single: Inexact[Carried, "boundary boundary"]  # S, for a flux that carries its quadrature weights
    double: Inexact[Carried, "boundary boundary"]  # ½ − D

    def at_nodes(self, contrast: Contrast) -> Contrast:
        """A contrast at the leaves' nodes, times their weights. All later work is the same for any grid of pixels."""
        return jax.tree.map(lambda image: self.to_nodes @ image @ self.to_nodes.T, contrast)

    def eliminate(self, nodal: Contrast) -> Factors:
        """Eliminate all but the boundary's unknowns."""
        mass = self.k**2 * self.by_leaf(jnp.outer(self.node_weights, self.node_weights) + nodal.mass)
        stiffness = None if nodal.stiffness is None else self.stretch**2 * self.by_leaf(nodal.stiffness)
        solved = leaves.solve_leaves(self.size.p, mass, stiffness)
        dtn, merges = tree.merge_up(solved.maps)
        return Factors(solved, merges, dtn)

    def factor(self, nodal: Contrast) -> Factors:
        """`eliminate`, tried again on a hair more contrast in the rare case that it falls on a resonance."""
        return _off_resonance(self, nodal)[0]

    @property
    def stretch(self) -> Float[Carried, ""]:
        """The slope of a leaf's own coordinate."""
        return (2 ** (self.size.levels + 1) / self.side)[...]  # NumPy would give a bare number

    def resolves(self, permittivity: Any) -> Any:
        """Whether the leaves have room for the waves in a material of this 1 + q."""
        return self.size.resolves(on_host(self.k).real / (2 * np.pi) * permittivity**0.5)

    def boundary_operator(self, factors: Factors) -> Inexact[Array, "boundary boundary"]:
        """The matrix that maps the total field on the boundary to the incident one."""
        return self.double + self.single @ factors.dtn

    def spread(self, factors: Factors, boundary: Inexact[Array, "boundary wave"]) -> Inexact[Array, "leaf p p wave"]:
        """The fields that have these boundary values, as the leaves' coefficients."""
        edges = tree.pass_down(factors.merges, boundary)
        return leaves.leaf_coefficients(self.size.p, edges, factors.leaves.lift @ edges)

    def by_leaf(self, values: Inexact[Carried, "y x *rest"]) -> Inexact[Carried, "leaf _ _ *rest"]:
        """Cut an array over the box into its leaves, in the order of the tree."""
        across, rest = 2**self.size.levels, values.shape[2:]
        each = len(values) // across
        cut = values.reshape(across, each, across, each, *rest).swapaxes(1, 2).reshape(-1, each, each, *rest)
        return cut[tree.leaf_order(self.size.levels)]

    def joined(self, values: Inexact[Array, "leaf each each *rest"]) -> Inexact[Array, "_ _ *rest"]:
        """The inverse of `by_leaf`."""
        across, each, rest = 2**self.size.levels, values.shape[1], values.shape[3:]
        in_rows = values[np.argsort(tree.leaf_order(self.size.levels))].reshape(across, across, each, each, *rest)
        return in_rows.swapaxes(1, 2).reshape(across * each, across * each, *rest)


@jax.jit  # so that finding its shapes and running it share one trace
def _detuned(box: Box, nodal: Contrast, attempt: Float[Array, ""]) -> Factors:
    return box.eliminate(jax.tree.map(lambda values: values * (1 + DETUNING * attempt), nodal))


@jax.custom_jvp
def _off_resonance(box: Box, nodal: Contrast) -> tuple[Factors, Float[Array, ""]]:
    """The factors, and the attempt that gave them."""

    def again(state: tuple) -> tuple:
        factors = _detuned(box, nodal, state[1] + 1)
        return factors, state[1] + 1, factors.growth

    before = jnp.full((), -1, jnp.float64)
    blank = jax.tree.map(jnp.zeros_like, _detuned.eval_shape(box, nodal, before))
    start = blank, before, jnp.full((), jnp.inf, jnp.float64)
    return jax.lax.while_loop(lambda state: (state[1] + 1 < ATTEMPTS) & (state[2] >= QUIET), again, start)[:2]


@_off_resonance.defjvp
def _through_the_last_attempt(primals: tuple, tangents: tuple) -> tuple:
    """A loop of unknown length has no transpose."""
    attempt = _off_resonance(*primals)[1]
    return jax.jvp(lambda box, nodal: (_detuned(box, nodal, attempt), attempt), primals, tangents)


def make_box(kbar: float | complex, n: int, size: Size, *, standing: bool, cells: bool = False) -> Box:
    """Set up for media on an n grid. A lossy background has a complex kbar, and no `standing` waves.

    An image stands for the band-limited function with its samples or, with `cells`, for one that is constant on each
    pixel. The first suits smooth media. The second cannot ring, which matters for metal and for 1/ρ.
    """
    side, across = radiation.box_side(kbar.real), 2**size.levels
    # Half as many nodes again as terms change nothing that we can measure in a smooth medium. Cells are exact.
    nodes, node_weights = leaves.gauss(2 * size.p - 1 if cells else 3 * size.p // 2)
    if cells:
        to_nodes = cell_integrals(leaves.lagrange_coefficients(nodes), n, side, across)
    else:
        to_nodes = _sinc_integrals(nodes, n, side, across)
    order = tree.boundary_order(size.levels, size.p - 2)
    single, double = radiation.layer_potentials(kbar, side, across, size.p - 2, standing)[:, order[:, None], order]
    return Box(
        size,
        np.asarray(side),
        np.asarray(2 * np.pi * kbar),
        np.tile(node_weights * side / across / 2, across),
        to_nodes,
        single / boundary_points(side, size)[2],
        np.eye(len(order)) / 2 - double,
    )


@lru_cache(maxsize=4)
def boundary_points(
    side: float, size: Size
) -> tuple[Complex[np.ndarray, " boundary"], Complex[np.ndarray, " boundary"], Float[np.ndarray, " boundary"]]:
    """Points x + iy, outward normals and weights, in the order of the tree."""
    z, normals, weights = radiation.boundary(side, 2**size.levels, size.p - 2)
    order = tree.boundary_order(size.levels, size.p - 2)
    return z[order], normals[order], weights[order]


def boundary_modes(
    kbar: float | complex, size: Size, modes: int
) -> tuple[Inexact[np.ndarray, "boundary mode"], Inexact[np.ndarray, "boundary mode"]]:
    """The regular waves on the boundary, and their weighted outward fluxes."""
    z, normals, weights = boundary_points(radiation.box_side(kbar.real), size)
    values, slopes = waves.regular_waves_and_slopes(kbar, modes, z, normals)
    return values, slopes * weights[:, None]


def cell_integrals(
    coefficients: Float[np.ndarray, "degree function"], n: int, side: float, across: int
) -> Float[np.ndarray, "_ n"]:
    """Integrate each leaf's polynomials, given by their Legendre coefficients, over each pixel along an axis."""
    edges = (np.arange(n + 1) - 0.5) / n - 0.5
    local = np.clip(2 * ((edges / side + 0.5) * across - np.arange(across)[:, None]) - 1, -1, 1)
    primitives = legendre.legvander(local, len(coefficients)) @ legendre.legint(coefficients)
    return np.diff(primitives, axis=1).swapaxes(1, 2).reshape(-1, n) * side / across / 2


def _sinc_integrals(nodes: Float[np.ndarray, " node"], n: int, side: float, across: int) -> Float[np.ndarray, "_ n"]:
    """Integrate each pixel's sinc against each node's Lagrange polynomial, so that fine detail cannot alias."""
    fine, weights = leaves.gauss(len(nodes) + int(1.2 * n / across) + 4)
    x = side * ((np.arange(across)[:, None] + (fine + 1) / 2) / across - 0.5)
    polynomials = leaves.lagrange(nodes, fine).T * weights * side / across / 2
    return (polynomials @ np.sinc(n * (x[..., None] - grid.axis(n)))).reshape(-1, n)
