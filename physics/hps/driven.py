"""The HPS solver for given incident waves and for volume sources, in complex arithmetic, on cells of constant value.

It takes any medium and background. The three steps are compiled apart, so that other waves reuse the factorisation.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.polynomial import legendre

from hpscnn.physics.hps import leaves, tree
from hpscnn.physics.hps.box import Box, Factors, cell_integrals
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.traces import storable, traced_once

# [point, 2·wave], with the real parts of all waves before the imaginary ones: real products run twice as fast.
Split = Float[Array, "_point _twice_wave"]


@storable
class Factored(NamedTuple):
    """A medium that is ready for any waves."""

    factors: Factors
    inverse: Complex[Array, "boundary boundary"]  # from the incident field on the boundary to the total one
    growth: Float[Array, ""]


class Incident(eqx.Module):
    """Waves on the box's boundary, and their weighted outward fluxes."""

    values: Complex[Carried, "boundary wave"]
    fluxes: Complex[Carried, "boundary wave"]


class Sampler(eqx.Module):
    """From the leaves' coefficients along an axis to a field's means over cells, and to those of its slope over k."""

    values: Float[Carried, "cell term"]
    slopes: Float[Carried, "cell term"] | None

    def __call__(self, box: Box, coefficients: Complex[Array, "leaf p p wave"]) -> Split:
        """The field on every cell, followed by its slopes along y and along x where they are wanted."""
        terms = box.joined(jnp.concatenate([coefficients.real, coefficients.imag], -1).astype(jnp.float32))
        parts = [(self.values, self.values)]
        parts += [] if self.slopes is None else [(self.slopes, self.values), (self.values, self.slopes)]
        return jnp.concatenate(
            [jnp.einsum("ya,abw,xb->yxw", along_y, terms, along_x) for along_y, along_x in parts]
        ).reshape(-1, terms.shape[-1])


def make_sampler(box: Box, n: int, coarseness: int, slopes: bool) -> Sampler:
    """For cells that are blocks of `coarseness` × `coarseness` pixels of an n grid."""
    across, side, shapes = 2**box.size.levels, float(box.side), leaves.shape_coefficients(box.size.p)

    def means(coefficients: Float[np.ndarray, "degree p"]) -> Float[np.ndarray, "cell term"]:
        by_pixel = n * cell_integrals(coefficients, n, side, across).T
        return by_pixel.reshape(-1, coarseness, by_pixel.shape[1]).mean(1).astype(np.float32)

    stretch = 2 * across / side / abs(complex(box.k))
    return Sampler(means(shapes), means(stretch * legendre.legder(shapes)) if slopes else None)


@traced_once
def factor(box: Box, mass: Complex[Carried, "n n"], stiffness: Complex[Carried, "n n"] | None) -> Factored:
    """Factor a `Contrast`."""
    factors = box.factor(mass, stiffness)
    return Factored(factors, jnp.linalg.inv(box.boundary_operator(factors)), factors.growth)


@traced_once
def scatter(
    box: Box, factored: Factored, sampler: Sampler, receivers: Incident, sources: Incident
) -> tuple[Complex[Array, "receiver source"], Split, Split]:
    """The reactions t = (i/4)∫(κ²·mass·φ·u − stiffness·∇φ·∇u) by Green's identity, and both sets of total fields."""
    count = receivers.values.shape[1]
    total = factored.inverse @ jnp.concatenate([receivers.values, sources.values], axis=1)
    t = 0.25j * (receivers.fluxes.T - receivers.values.T @ factored.factors.dtn) @ total[:, count:]
    coefficients = box.spread(factored.factors, total)
    return t, sampler(box, coefficients[..., :count]), sampler(box, coefficients[..., count:])


@traced_once
def radiate(box: Box, factored: Factored, sampler: Sampler, sources: Complex[Array, "cell cell wave"]) -> Split:
    """The fields in the medium of volume sources: ∇·(a∇u) + κ²·b·u = −sources."""
    p, factors = box.size.p, factored.factors
    parts = jnp.concatenate([sources.real, sources.imag], -1) / len(sources) ** 2
    real, imaginary = jnp.split(jnp.einsum("ya,yxw,xb->abw", sampler.values, parts, sampler.values), 2, -1)
    on_edges, held = leaves.condense(p, factors.leaves, box.by_leaf((real + 1j * imaginary).astype(jnp.complex128)))
    load, additions = tree.pass_up(factors.merges, on_edges)
    edges = tree.pass_down(factors.merges, factored.inverse @ (box.single @ load), additions)
    return sampler(box, leaves.leaf_coefficients(p, edges, factors.leaves.lift @ edges + held))
