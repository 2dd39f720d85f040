"""The direct solver as an `AntennaOperator`: in real arithmetic where the medium and the antennas allow it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from hpscnn.physics.fields import Fields, joined, split
from hpscnn.physics.hps import driven
from hpscnn.physics.hps.batching import loop_if_mapped
from hpscnn.physics.hps.box import MOST_GROWTH, Box
from hpscnn.physics.hps.modal import respond
from hpscnn.physics.hps.sampling import Sampler
from hpscnn.physics.medium import Contrast
from hpscnn.physics.operator import AntennaOperator, Coefficients, Reactions, Solved
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.traces import small_kernel, traced_once

SHARE = 48  # waves whose fields are made at a time


class Modes(eqx.Module):
    """The cylindrical modes on the boundary, and each combination of antennas as a sum of them."""

    values: Float[Carried, "boundary mode"]
    fluxes: Float[Carried, "boundary mode"]
    flux_scale: Float[Carried, " boundary"]  # brings a weighted flux to the size of the field
    receive: Complex[Carried, "row mode"]
    send: Complex[Carried, "column mode"]


class RealHPS(AntennaOperator):
    """For lossless media at constant density, seen from outside the square. This is the fast path."""

    real: ClassVar[bool] = True
    left: Complex[Carried, "receiver row"]
    right: Complex[Carried, "source column"]
    box: Box
    sampler: Sampler
    modes: Modes
    empty: Reactions

    def solve(self, coefficients: Coefficients) -> Solved:
        return Solved(*_solve_real(self.box, self.sampler, self.modes, coefficients, np.ones((), bool)))

    def predict(self, coefficients: Coefficients) -> Solved:
        """By the program of `solve`, which leaves out the fields of many waves."""
        prediction, _, converged = _solve_real(self.box, self.sampler, self.modes, coefficients, np.zeros((), bool))
        return Solved(prediction, None, converged)

    def resolves(self, permittivity: Any) -> Any:
        return self.box.resolves(permittivity)


@traced_once
def _solve_real(
    box: Box, sampler: Sampler, modes: Modes, coefficients: Coefficients, with_fields: Bool[Carried, ""]
) -> tuple[Reactions, Fields, Bool[Array, ""]]:
    return loop_if_mapped(_standing_waves)(box, sampler, modes, coefficients, with_fields)


def _standing_waves(
    box: Box, sampler: Sampler, modes: Modes, coefficients: Coefficients, with_fields: Bool[Carried, ""]
) -> tuple:
    factors = box.factor(box.at_nodes(Contrast(*coefficients)))
    t, standing, outgoing = respond(box, factors, modes.values, modes.fluxes)
    # Standing waves have poles in q, and modes differ in size by many orders. An orthonormal basis of their
    # boundary data has neither fault, so single precision can hold its fields.
    flux = modes.flux_scale[:, None] * (factors.dtn @ standing)
    orthonormal, triangle = jnp.linalg.qr(jnp.concatenate([standing, flux]))
    basis = _in_shares(
        lambda boundary: sampler(box, box.spread(factors, boundary)), orthonormal[: len(standing)], with_fields
    )
    mix = (triangle @ outgoing).T
    rows, columns = (sampler.units(box)[0] * modes.receive @ mix), modes.send @ mix
    fields = Fields(basis, None, rows.astype(jnp.complex64), columns.astype(jnp.complex64), jnp.ones(1), sampler.weigh)
    if 2 * len(columns) < len(mix):  # the fields of a few sources are fewer than the basis
        fields = fields._replace(u=basis @ split(columns.T), columns=None)
    return modes.receive @ t @ modes.send.T, fields, factors.growth < MOST_GROWTH


def _in_shares(fields_of: Callable[[Array], Array], boundary: Array, wanted: Bool[Carried, ""]) -> Array:
    """For many waves the leaves' coefficients would take gigabytes, and moving those most of the time."""
    if (count := boundary.shape[1]) <= 4 * SHARE:
        return fields_of(boundary)

    def add(index: Array, whole: Array) -> Array:
        share = fields_of(jax.lax.dynamic_slice_in_dim(boundary, index * SHARE, SHARE, 1))
        return jax.lax.dynamic_update_slice_in_dim(whole, share, index * SHARE, 1)  # both move the last share back

    return jax.lax.fori_loop(0, wanted * -(-count // SHARE), add, jnp.zeros_like(jax.eval_shape(fields_of, boundary)))


class ComplexHPS(AntennaOperator):
    """For any medium, background and antennas."""

    real: ClassVar[bool] = False
    left: Complex[Carried, "receiver row"]
    right: Complex[Carried, "source column"]
    box: Box
    sampler: Sampler
    receivers: driven.Waves
    sources: driven.Waves
    scale: Float[Carried, ""]  # the waves are of order 1, and t is this many times their reaction
    empty: Reactions

    def solve(self, coefficients: Coefficients) -> Solved:
        factored = _factor(self._for_any_grid, _at_nodes(self.box, coefficients))
        t, fields = _scatter(self.box, factored, self.sampler, self.receivers, self.sources, self.scale)
        return Solved(t, fields, factored.converged, factored)

    def resolves(self, permittivity: Any) -> Any:
        return self.box.resolves(permittivity)

    def extended(self, solved: Solved, multipliers: Reactions) -> Fields:
        u = _extended(self.box, solved.factors, self.sampler, solved.derivative, multipliers, self.scale)
        return solved.derivative._replace(u=u)

    @property
    def _for_any_grid(self) -> Box:
        return replace(self.box, to_nodes=None)


@small_kernel
def _at_nodes(box: Box, coefficients: Coefficients) -> tuple:
    return tuple(box.at_nodes(Contrast(*coefficients)))


@traced_once
def _factor(box: Box, nodal: tuple) -> driven.Factored:
    return loop_if_mapped(driven.factor)(box, Contrast(*nodal))


@traced_once
def _scatter(
    box: Box,
    factored: driven.Factored,
    sampler: Sampler,
    receivers: driven.Waves,
    sources: driven.Waves,
    scale: Float[Carried, ""],
) -> tuple[Reactions, Fields]:
    t, *terms = driven.scatter(box, factored, receivers, sources)
    v, u = (sampler(box, split(each)) for each in terms)
    return scale * t, Fields(v, u, None, None, scale * sampler.units(box), sampler.weigh)


@traced_once
def _extended(
    box: Box,
    factored: driven.Factored,
    sampler: Sampler,
    fields: Fields,
    multipliers: Reactions,
    scale: Float[Carried, ""],
) -> Float[Array, "point _twice"]:
    assert fields.u is not None
    n = len(sampler.values)
    sources = joined(fields.v[: n * n]).conj() @ (multipliers / (0.25j * scale)).astype(jnp.complex64)
    return fields.u + driven.radiate(box, factored, sampler, sources.reshape(n, n, -1))
