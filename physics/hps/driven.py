"""The HPS solver for given waves and for volume sources, in complex arithmetic. It takes any medium and background.

Its steps are compiled apart, so that other waves and other grids reuse the factorisation's program.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from hpscnn.physics.fields import joined, split
from hpscnn.physics.hps import leaves, tree
from hpscnn.physics.hps.box import MOST_GROWTH, Box, Factors
from hpscnn.physics.hps.sampling import Sampler
from hpscnn.physics.medium import Contrast
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.traces import storable

Terms = Complex[Array, "leaf p p _wave"]


@storable
class Factored(NamedTuple):
    """A medium that is ready for any waves."""

    factors: Factors
    inverse: Complex[Array, "boundary boundary"]  # from the incident field on the boundary to the total one
    converged: Bool[Array, ""]


class Waves(eqx.Module):
    """The fields of antennas. Those outside the box enter on its boundary, and those inside as loads on its leaves."""

    values: Complex[Carried, "boundary wave"]
    fluxes: Complex[Carried, "boundary wave"]  # outward, with their quadrature weights
    loads: Complex[Carried, "leaf p p wave"] | None = None


def factor(box: Box, nodal: Contrast) -> Factored:
    """Factor a contrast that is given at the nodes."""
    factors = box.factor(nodal)
    return Factored(factors, jnp.linalg.inv(box.boundary_operator(factors)), factors.growth < MOST_GROWTH)


def scatter(
    box: Box, factored: Factored, receivers: Waves, sources: Waves
) -> tuple[Complex[Array, "receiver source"], Terms, Terms]:
    """The reactions t = (i/4)∫(κ²·mass·φ·u − stiffness·∇φ·∇u) by Green's identity, and both sets of total fields.

    With antennas inside the box, t also holds their direct waves, which are the same for any medium.
    """
    count, values = receivers.values.shape[1], jnp.concatenate([receivers.values, sources.values], axis=1)
    loads = jax.tree.map(lambda *both: jnp.concatenate(both, axis=-1), receivers.loads, sources.loads)
    total, flux, terms = _respond(box, factored, values, loads)
    t = _reactions(receivers, total[:, count:], flux[:, count:], terms[..., count:])
    return t, terms[..., :count], terms[..., count:]


def scatter_among(box: Box, factored: Factored, waves: Waves) -> tuple[Complex[Array, "wave wave"], Terms]:
    """`scatter` for waves that both send and receive."""
    total, flux, terms = _respond(box, factored, waves.values, waves.loads)
    return _reactions(waves, total, flux, terms), terms


def radiate(
    box: Box, factored: Factored, sampler: Sampler, sources: Complex[Array, "cell cell wave"]
) -> Float[Array, "point _twice"]:
    """The fields in the medium of volume sources: ∇·(a∇u) + κ²·b·u = −sources."""
    loads = joined(jnp.einsum("ya,yxw,xb->abw", sampler.values, split(sources) / len(sources) ** 2, sampler.values))
    return sampler(box, split(_respond(box, factored, 0, box.by_leaf(loads.astype(jnp.complex128)))[2]))


def _reactions(
    receivers: Waves, total: Complex[Array, "boundary source"], flux: Complex[Array, "boundary source"], terms: Terms
) -> Complex[Array, "_receiver source"]:
    t = receivers.fluxes.T @ total - receivers.values.T @ flux
    return 0.25j * (t if receivers.loads is None else t + jnp.einsum("labr,labs->rs", receivers.loads, terms))


def _respond(
    box: Box,
    factored: Factored,
    incident: Complex[Carried, "boundary wave"] | int,
    loads: Complex[Carried, "..."] | None,
) -> tuple[Complex[Array, "boundary wave"], Complex[Array, "boundary wave"], Terms]:
    """The total field on the boundary, its flux, and the leaves' coefficients."""
    p, factors = box.size.p, factored.factors
    if loads is None:
        total = factored.inverse @ incident
        return total, factors.dtn @ total, box.spread(factors, total)
    on_edges, held = leaves.condense(p, factors.leaves, loads)
    load, additions = tree.pass_up(factors.merges, on_edges)
    total = factored.inverse @ (incident + box.single @ load)
    edges = tree.pass_down(factors.merges, total, additions)
    return total, factors.dtn @ total - load, leaves.leaf_coefficients(p, edges, factors.leaves.lift @ edges + held)
