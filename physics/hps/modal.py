"""The HPS solver for cylindrical modes: from q to `Fields`, with no antennas involved."""

from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.polynomial import legendre

from hpscnn.physics import grid, waves
from hpscnn.physics.fields import Fields
from hpscnn.physics.hps import leaves, radiation, tree
from hpscnn.physics.precision import full_precision
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.programs import traced_once


@dataclass(frozen=True)
class Plan:
    """The sizes of a solve. Solvers with equal plans and grids share compiled code, whatever their kbar."""

    levels: int  # the box has 2^levels leaves along each side
    p: int  # terms of a leaf's polynomial along each axis
    modes: int
    points: int | None = None  # fields on this uniform grid; None: at the Gauss nodes, for an exact derivative


class ModalSolver(eqx.Module):
    """Everything that depends on kbar and not on q. Build it with `modal_solver`."""

    plan: Plan = eqx.field(static=True)
    k: Float[Carried, ""]
    node_weights: Float[Carried, " node"]  # of the leaves' Gauss nodes along an axis
    to_nodes: Float[Carried, "node n"]  # from pixels to weighted values at those nodes
    to_points: Float[Carried, "side term"]  # from the leaves' coefficients to the fields' points
    weigh: Float[Carried, "side n"]
    single: Float[Carried, "boundary boundary"]  # S, for a flux that carries its quadrature weights
    double: Float[Carried, "boundary boundary"]  # ½ − D
    incident: Float[Carried, "boundary mode"]
    incident_flux: Float[Carried, "boundary mode"]
    flux_scale: Float[Carried, " boundary"]  # brings a weighted flux to the size of the field

    def __call__(self, q: Inexact[Array, "n n"]) -> Fields:
        """Solve for every mode. A caller that reads only `t` under `jit` does not pay for the fields."""
        return self.solve(q)[0]

    @full_precision
    def solve(self, q: Inexact[Array, "n n"]) -> tuple[Fields, Float[Array, ""]]:
        """Also return the growth: how far a leaf or a merge amplifies its edge values. It has a pole at a resonance.

        The rounding error is about 1e-16·growth², which is why all this is in double precision.
        """
        maps, lift = leaves.solve_leaves(self.plan.p, self.load(q))
        dtn, splits = tree.merge_up(maps)
        standing = jnp.linalg.solve(self.double + self.single @ dtn, self.incident.astype(dtn.dtype))
        flux = dtn @ standing

        # Standing waves have poles in q, and modes differ in size by many orders. An orthonormal basis of their
        # boundary data has neither fault, so single precision can hold its fields.
        orthonormal, triangle = jnp.linalg.qr(jnp.concatenate([standing, self.flux_scale[:, None] * flux]))
        basis = self._evaluate(lift, tree.pass_down(splits, orthonormal[: len(standing)]))

        # The reactance K = (k²/4)∫ φ·q·u, by Green's identity, turns standing waves into outgoing ones.
        reactance = (self.incident_flux.T @ standing - self.incident.T @ flux) / 4
        outgoing = jnp.linalg.inv(jnp.eye(self.plan.modes) - 1j * reactance)
        mix = (0.25j) ** 0.5 * self.k * triangle @ outgoing
        growth = jnp.stack([abs(operator).max() for operator in (lift, *splits)]).max()
        return Fields(1j * reactance @ outgoing, basis, mix, jnp.asarray(self.weigh)), growth

    def load(self, q: Inexact[Array, "n n"]) -> Inexact[Array, "leaf node node"]:
        """k²(1 + q) times the quadrature weights, in the order of the tree."""
        load = self.k**2 * (jnp.outer(self.node_weights, self.node_weights) + self.to_nodes @ q @ self.to_nodes.T)
        across = 2**self.plan.levels
        nodes = len(load) // across
        by_leaf = load.reshape(across, nodes, across, nodes).swapaxes(1, 2).reshape(-1, nodes, nodes)
        return by_leaf[tree.leaf_order(self.plan.levels)]

    def _evaluate(
        self, lift: Inexact[Array, "leaf inner edge"], edges: Inexact[Array, "leaf edge mode"]
    ) -> Inexact[Array, "mode point"]:
        across, p, modes = 2**self.plan.levels, self.plan.p, self.plan.modes
        single = jnp.complex64 if jnp.iscomplexobj(edges) else jnp.float32
        terms = leaves.leaf_coefficients(p, lift, edges).astype(single)[np.argsort(tree.leaf_order(self.plan.levels))]
        terms = terms.reshape(across, across, p, p, modes).transpose(0, 2, 4, 1, 3).reshape(across * p, -1)
        rows = (self.to_points @ terms).reshape(-1, across * p)
        return (rows @ self.to_points.T).reshape(len(self.to_points), modes, -1).swapaxes(0, 1).reshape(modes, -1)


def solve_stored(solver: ModalSolver, q: Inexact[Array, "n n"]) -> Fields:
    """`solver(q)` for callers that do not differentiate it. A later process need not trace it again."""
    return Fields(*_flat_solve(solver, q))


@traced_once
def _flat_solve(solver: ModalSolver, q: Inexact[Array, "n n"]) -> tuple[Array, ...]:
    return tuple(jax.tree.leaves(solver(q)))


def modal_solver(kbar: float, n: int, plan: Plan) -> ModalSolver:
    """Set up the solver for potentials on an n grid. This takes a few hundredths of a second, in NumPy."""
    k, side, across = 2 * np.pi * kbar, radiation.box_side(kbar), 2**plan.levels
    z, normal, weights = radiation.boundary(side, across, plan.p - 2)
    single, double = radiation.layer_potentials(kbar, side, across, plan.p - 2)
    nodes, node_weights = leaves.quadrature(plan.p)
    to_nodes = _integrate_pixels(n, side, across, nodes)
    if plan.points is None:
        to_points, weigh = np.kron(np.eye(across), leaves.shapes(plan.p, nodes)), to_nodes
    else:
        to_points, weigh = _sample(plan.points, side, across, plan.p), grid.resampler(n, plan.points) / plan.points
    return ModalSolver(
        plan,
        np.asarray(k),
        np.tile(node_weights * side / across / 2, across),
        to_nodes,
        to_points.astype(np.float32),
        weigh.astype(np.float32),
        single / weights,
        np.eye(len(z)) / 2 - double,
        waves.regular_waves(kbar, plan.modes, z),
        waves.regular_wave_slopes(kbar, plan.modes, z, normal) * weights[:, None],
        1 / (k * weights),
    )


def _integrate_pixels(n: int, side: float, across: int, nodes: Float[np.ndarray, " node"]) -> Float[np.ndarray, "_ n"]:
    """Integrate each pixel's sinc against each node's Lagrange polynomial, so that fine detail cannot alias."""
    fine, weights = legendre.leggauss(len(nodes) + int(1.2 * n / across) + 4)
    x = side * ((np.arange(across)[:, None] + (fine + 1) / 2) / across - 0.5)
    polynomials = leaves.lagrange(nodes, fine).T * weights * side / across / 2
    return (polynomials @ np.sinc(n * (x[..., None] - grid.axis(n)))).reshape(-1, n)


def _sample(points: int, side: float, across: int, p: int) -> Float[np.ndarray, "points term"]:
    """Evaluate piecewise polynomials on a uniform grid."""
    leaf, within = np.divmod((grid.axis(points) / side + 0.5) * across, 1)
    matrix = np.zeros((points, across, p))
    matrix[np.arange(points), leaf.astype(int)] = leaves.shapes(p, 2 * within - 1)
    return matrix.reshape(points, -1)
