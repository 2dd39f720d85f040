"""From a predicted field to its residual and its weight: gaps, magnitudes, unknown gains, and a relaxed measure."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Shaped

from hpscnn.models.inversion.instrument import Gains, Metric, unweighted
from hpscnn.models.inversion.unknowns import TINY, TINY_DOUBLE, Scalar
from hpscnn.physics.fields import Fields, joined
from hpscnn.physics.hps.batching import for_each
from hpscnn.physics.operator import Reactions
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.traces import small_kernel, storable

Matrix = Complex[Carried, "_receiver _source"]


class Readings(eqx.Module):
    """One frequency of one sample, zero where `mask` is false. Without a mask, d lies in the range of the operator.

    d is the scattered field, and the `gains` multiply its sum with any `incident` field. With `magnitudes`, d is the
    modulus of that sum. A mask of numbers weighs the readings, and d and `incident` are then weighted already.
    """

    gains: Gains = eqx.field(static=True)
    d: Matrix
    mask: Shaped[Carried, "_receiver _source"] | None = None
    left: Complex[Carried, "_receiver _row"] | None = None
    right: Complex[Carried, "_source _column"] | None = None
    incident: Matrix | None = None
    magnitudes: bool = eqx.field(static=True, default=False)

    def field(self, t: Reactions) -> Matrix:
        """What the antennas record."""
        t = t.astype(np.complex64)
        return t if self.left is None or self.right is None else self.mask * (self.left @ t @ self.right.T)

    def reactions(self, field: Matrix) -> Reactions:
        """The adjoint of `field`."""
        if self.left is None or self.right is None:
            return field
        return self.left.conj().T @ (self.mask * field) @ self.right.conj()


class Variance(NamedTuple):
    """A reading's variance: the noise's, a floor, and `slack` times what the noise leaves of the squared residual.

    What is not white looks like a medium, so `slack` spreads it over only as many numbers as a medium can change.
    """

    noise: Scalar
    floor: Scalar
    slack: Scalar
    count: Scalar  # of the readings
    energy: Scalar  # what the squared residual is without any object
    signal: Scalar  # the same less the noise

    def __call__(self, squared: Scalar) -> Scalar:
        white = jnp.minimum(self.noise, squared / self.count) + self.floor
        chance = 3 * jnp.sqrt(self.noise * self.count * white + TINY_DOUBLE)  # how far the noise's sum may stray
        return white + self.slack * jnp.maximum(squared - self.noise * self.count - chance, 0)


@storable
class Relaxation(NamedTuple):
    """The weight μ·(V·Vᴴ + μ)⁻¹ over each source's receivers, where V holds their fields in the present medium.

    It forgives what small volume sources could explain, such as a wave that comes a period late. That is wavefield
    reconstruction (van Leeuwen and Herrmann, 2013), in the space of the data.
    """

    forgiven: Complex[Array, "_source row row"]
    kept: Scalar  # the share of the fields' power that the weight keeps

    def apply(self, readings: Readings, r: Matrix) -> Matrix:
        if readings.left is None:
            return r - self.forgiven[0] @ r
        reduced = jnp.einsum("sab,bs->as", self.forgiven, readings.left.conj().T @ (readings.mask * r))
        return r - readings.mask * (readings.left @ reduced)


@storable
class Residual(NamedTuple):
    """r = d − model, where the model's gains are those that fit best, and the weight that measures it."""

    r: Matrix
    adjoint_source: Reactions  # weight·r on the side of the operator, whose VJP takes it to the gradient
    weight: Scalar  # twice the inverse variance
    curvature: Scalar  # the same with the gain: the factor on J*J
    coverage: Scalar  # and with the gaps and any relaxation: about the factor on J*J's diagonal
    gain: Complex[Carried, ""]  # the mean of the fitted gains
    factors: Matrix | None  # and each of them, over their root mean square
    squared: Scalar  # ‖r‖², without any relaxation
    shares: Float[Carried, " 2"]  # the cost over that of no object, and the weighted cost beyond the noise's
    direction: Matrix | None  # the total field's phase, or the field that free factors multiply
    relaxation: Relaxation | None


@small_kernel
def compare(readings: Readings, variance: Variance, t: Reactions, offset: Reactions) -> Residual:
    """The residual of the field that t gives, less that of the offset."""
    return _residual(readings, variance, t - offset, None)


@small_kernel
def relax(
    readings: Readings, variance: Variance, t: Reactions, offset: Reactions, fields: Fields, share: Scalar
) -> tuple[Residual, Reactions]:
    """The same where μ is that share of V·Vᴴ's largest eigenvalue, and the multipliers for `extended`."""
    v = joined(fields.v[: len(fields.v) // len(fields.units)])
    gram = (v.T @ v.conj()).astype(jnp.complex128) / len(v)
    power, identity = jnp.linalg.eigvalsh(gram), jnp.eye(len(gram))
    mu, seen = share * power[-1], identity[None]
    if readings.left is not None and readings.mask is not None:
        seen = jnp.einsum("ra,rs,rb->sab", readings.left.conj(), readings.mask * readings.mask, readings.left)
    forgiven = for_each(lambda each: jnp.linalg.solve(mu * identity + gram @ each, gram), seen)
    relaxation = Relaxation(forgiven.astype(jnp.complex64), (power * mu / (power + mu)).sum() / power.sum())
    residual = _residual(readings, variance, t - offset, relaxation)
    return residual, residual.adjoint_source / (mu * residual.curvature + TINY_DOUBLE)


def weigh(readings: Readings, residual: Residual, change: Reactions) -> Reactions:
    """The data's part of the Gauss-Newton Hessian but for its `curvature`, for a change of the prediction."""
    field, metric = readings.field(change), _metric(readings, residual.relaxation)
    if readings.magnitudes and residual.direction is not None:
        field = residual.direction * (residual.direction.conj() * field).real
    if residual.factors is None:
        return readings.reactions(metric(field))
    seen = metric(readings.gains.remove(residual.direction, residual.factors * field, metric))
    return readings.reactions(residual.factors.conj() * seen)


def _residual(readings: Readings, variance: Variance, t: Reactions, relaxation: Relaxation | None) -> Residual:
    metric = _metric(readings, relaxation)
    r, factors, direction = _detect(readings, readings.field(t), metric)

    def cost_of(r: Matrix) -> Scalar:
        return jnp.vdot(r.astype(jnp.complex128), metric(r)).real

    squared, cost = jnp.vdot(r.astype(jnp.complex128), r).real, cost_of(r)
    weight = jnp.where(variance.energy > 0, 2 / (variance(cost) + TINY_DOUBLE), 0)
    without_object = variance.energy if relaxation is None else cost_of(readings.d)
    excess = weight * jnp.maximum(squared - variance.noise * variance.count, 0)
    source = (weight * readings.reactions(factors.conj() * metric(r))).astype(jnp.complex64)
    power = (factors * factors.conj()).real.mean() + TINY
    curvature, relative = weight * power, factors / jnp.sqrt(power) if readings.gains.sweeps else None
    coverage = 1 if readings.mask is None else (readings.mask * readings.mask).mean()
    coverage *= 1 if relaxation is None else relaxation.kept
    shares = jnp.stack([jnp.minimum(cost / (without_object + TINY_DOUBLE), 1), excess])
    return Residual(
        r,
        source,
        weight,
        curvature,
        curvature * coverage,
        factors.mean(),
        relative,
        squared,
        shares,
        direction,
        relaxation,
    )


def _detect(readings: Readings, field: Matrix, metric: Metric) -> tuple[Matrix, Matrix, Matrix | None]:
    """The residual that the instrument and the detector leave of a scattered field, its gains and its direction."""
    unity = jnp.ones((1, 1), jnp.complex64)
    if not (readings.gains.sweeps or readings.magnitudes):
        return readings.d - field, unity, None
    incident = 0 if readings.incident is None else readings.incident.astype(jnp.complex128)
    total = incident + field
    if readings.magnitudes:
        size = jnp.sqrt(total.real**2 + total.imag**2 + TINY)
        direction = (readings.mask * total / size).astype(jnp.complex64)
        return ((readings.d.real - size) * direction).astype(jnp.complex64), unity, direction
    measured = incident + readings.d
    factors = readings.gains.fit(total, measured, metric)
    model = factors * total
    return (measured - model).astype(jnp.complex64), factors.astype(jnp.complex64), model.astype(jnp.complex64)


def _metric(readings: Readings, relaxation: Relaxation | None) -> Metric:
    return unweighted if relaxation is None else partial(relaxation.apply, readings)
