"""The HPS solver for cylindrical modes. For a real medium they are standing waves, and nothing large is complex."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact

from hpscnn.physics.hps.box import Box, Factors
from hpscnn.runtime.parallel import Carried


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
