"""Solve u − G∗(χ·u) = incident by conjugate orthogonal conjugate gradients (van der Vorst and Melissen, 1990).

By reciprocity the left side is symmetric in the product Σ a·χ·b, without a conjugate. So three vectors for each wave
are enough, where GMRES would keep a whole basis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from hpscnn.physics.space.green import radiate
from hpscnn.physics.space.parts import Parts


class Iterate(NamedTuple):
    """Fields [component, z, y, wave, x], their residual, and how many products with G they have taken."""

    fields: Parts
    residual: Parts
    products: Int[Array, ""]


def cocg(
    spectrum: Parts,
    polarise: Callable[[Parts], Parts],
    preconditioner: Parts,
    size: Callable[[Parts], Float[Array, ""]],
    incident: Parts,
    guess: Parts,
    goal: Float[Array, ""],
    limit: Int[Array, ""],
) -> Iterate:
    """Iterate until the `size` of the true residual is within the `goal`, or for `limit` products.

    `polarise` multiplies by χ, and the `preconditioner` is a factor on each voxel. Each wave has its own step lengths.
    The recurrence can drift from the true residual, so it is started again from that for as long as it is too large.
    """

    def unfinished(state: Iterate) -> Bool[Array, ""]:
        return (size(state.residual) > goal) & (state.products < limit)

    def checked(fields: Parts, products: Int[Array, ""]) -> Iterate:
        return Iterate(fields, incident - fields + radiate(spectrum, polarise(fields)), products + 1)

    def step(carry: tuple[Iterate, Parts, Array]) -> tuple[Iterate, Parts, Array]:
        (fields, residual, products), direction, before = carry
        preconditioned = preconditioner * residual
        now = _dot(polarise(preconditioned), residual)
        direction = preconditioned + direction * _ratio(now, before)
        sources = polarise(direction)
        response = direction - radiate(spectrum, sources)
        length = _ratio(now, _dot(sources, response))
        return Iterate(fields + direction * length, residual - response * length, products + 1), direction, now

    def cycle(state: Iterate) -> Iterate:
        start = state, state.fields.each(jnp.zeros_like), 0 * _dot(incident, incident)
        ended = jax.lax.while_loop(lambda carry: unfinished(carry[0]), step, start)[0]
        return checked(ended.fields, ended.products)

    return jax.lax.while_loop(unfinished, cycle, checked(guess, jnp.zeros((), jnp.int32)))


def _dot(a: Parts, b: Parts) -> Complex[Array, "wave 1"]:
    return (a * b).each(lambda part: part.reshape(-1, *part.shape[-2:]).sum(0).sum(-1, keepdims=True)).joined


def _ratio(a: Complex[Array, "wave 1"], b: Complex[Array, "wave 1"]) -> Complex[Array, "wave 1"]:
    """It is 0 for a wave that is zero, or has converged exactly."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))
