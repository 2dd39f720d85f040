"""The HPS solver for cylindrical modes: from a medium to `Fields`, with no antennas involved."""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from hpscnn.physics import grid
from hpscnn.physics.fields import Fields
from hpscnn.physics.hps import leaves
from hpscnn.physics.hps.box import Box, Factors, boundary_modes, boundary_points, make_box
from hpscnn.physics.hps.sizing import Size
from hpscnn.physics.precision import full_precision
from hpscnn.runtime.parallel import Carried


@dataclass(frozen=True)
class Plan:
    """The sizes of a solve. Solvers with equal plans and grids share compiled code, whatever their kbar."""

    levels: int  # the box has 2^levels leaves along each side
    p: int  # terms of a leaf's polynomial along each axis
    modes: int
    points: int | None = None  # fields on this uniform grid; None: at the Gauss nodes, for an exact derivative


class ModalSolver(eqx.Module):
    """Everything that depends on kbar and not on the medium. Build it with `modal_solver`."""

    plan: Plan = eqx.field(static=True)
    box: Box
    to_points: Float[Carried, "side term"]  # from the leaves' coefficients to the fields' points
    weigh: Float[Carried, "side n"]
    incident: Inexact[Carried, "boundary mode"]
    incident_flux: Inexact[Carried, "boundary mode"]
    flux_scale: Float[Carried, " boundary"]  # brings a weighted flux to the size of the field

    @full_precision
    def solve(
        self, mass: Inexact[Array, "n n"], stiffness: Inexact[Array, "n n"] | None = None
    ) -> tuple[Fields, Float[Array, ""]]:
        """Solve for every mode, and also return the growth. Under `jit`, reading only `t` costs no fields."""
        factors = self.box.factor(mass, stiffness)
        t, standing, outgoing = respond(self.box, factors, self.incident, self.incident_flux)
        flux = factors.dtn @ standing

        # Standing waves have poles in q, and modes differ in size by many orders. An orthonormal basis of their
        # boundary data has neither fault, so single precision can hold its fields.
        orthonormal, triangle = jnp.linalg.qr(jnp.concatenate([standing, self.flux_scale[:, None] * flux]))
        basis = self._evaluate(self.box.spread(factors, orthonormal[: len(standing)]))
        mix = (0.25j) ** 0.5 * self.box.k * triangle @ outgoing
        return Fields(t, basis, mix, jnp.asarray(self.weigh)), factors.growth

    def _evaluate(self, terms: Inexact[Array, "leaf p p mode"]) -> Inexact[Array, "mode point"]:
        terms = self.box.joined(terms.astype(jnp.complex64 if jnp.iscomplexobj(terms) else jnp.float32))
        rows = (self.to_points @ terms.swapaxes(1, 2).reshape(len(terms), -1)).reshape(-1, len(terms))
        modes = self.plan.modes
        return (rows @ self.to_points.T).reshape(len(self.to_points), modes, -1).swapaxes(0, 1).reshape(modes, -1)


def respond(
    box: Box,
    factors: Factors,
    incident: Inexact[Carried, "boundary mode"],
    incident_flux: Inexact[Carried, "boundary mode"],
) -> tuple[Complex[Array, "mode mode"], Inexact[Array, "boundary mode"], Inexact[Array, "mode mode"]]:
    """T, the standing waves on the boundary, and the matrix that mixes them into total fields.

    That matrix follows from the reactance K = (k²/4)∫ φ·q·u, which Green's identity takes to the boundary. The waves
    of a lossy background need no mixing.
    """
    standing = jnp.linalg.solve(box.boundary_operator(factors), incident.astype(factors.dtn.dtype))
    reactance = (incident_flux.T @ standing - incident.T @ (factors.dtn @ standing)) / 4
    outgoing = jnp.eye(len(reactance))
    if not jnp.iscomplexobj(box.k):
        outgoing = jnp.linalg.inv(outgoing - 1j * reactance)
    return 1j * reactance @ outgoing, standing, outgoing


def modal_solver(kbar: float | complex, n: int, plan: Plan) -> ModalSolver:
    """Set up the solver for media on an n grid. This takes about a hundredth of a second, in NumPy."""
    size, across = Size(plan.levels, plan.p), 2**plan.levels
    box = make_box(kbar, n, size, standing=not isinstance(kbar, complex))
    if plan.points is None:
        nodes = leaves.gauss(len(box.node_weights) // across)[0]
        to_points, weigh = np.kron(np.eye(across), leaves.shapes(plan.p, nodes)), box.to_nodes
    else:
        to_points = _sample(plan.points, float(box.side), across, plan.p)
        weigh = grid.resampler(n, plan.points) / plan.points
    return ModalSolver(
        plan,
        box,
        to_points.astype(np.float32),
        weigh.astype(np.float32),
        *boundary_modes(kbar, size, plan.modes),
        1 / (abs(box.k) * boundary_points(float(box.side), size)[2]),
    )


def _sample(points: int, side: float, across: int, p: int) -> Float[np.ndarray, "points term"]:
    """Evaluate piecewise polynomials on a uniform grid."""
    leaf, within = np.divmod((grid.axis(points) / side + 0.5) * across, 1)
    matrix = np.zeros((points, across, p))
    matrix[np.arange(points), leaf.astype(int)] = leaves.shapes(p, 2 * within - 1)
    return matrix.reshape(points, -1)
