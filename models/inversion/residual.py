"""From a predicted field to its residual and its weight: gaps, magnitudes, unknown gains, and a relaxed measure."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from hpscnn.physics.fields import Fields, Reactions, joined
from hpscnn.physics.hps.batching import for_each
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.traces import small_kernel, storable

Matrix = Complex[Carried, "_receiver _source"]
Scalar = Float[Carried, ""]

# What each kind of reading leaves free: a factor on the whole matrix, or one on each row and each column. Fitting
# those in turn converges at once on a ring, and the order is symmetric so that the Hessian is.
FREE = {"field": (), "magnitudes": (), "gain": ((0, 1),), "drift": ((0, 1),), "gains": ((0,), (1,), (0,), (1,), (0,))}


class Readings(eqx.Module):
    """One frequency of one sample, zero where `mask` is false. Without a mask, d lies in the range of the probe.

    By `kind`, d is the scattered "field", the same up to a "gain", the `incident` and the scattered field's
    "magnitudes", or a difference of two scans with a "drift" between them or with unknown "gains" of the antennas.
    """

    kind: str = eqx.field(static=True)
    d: Matrix
    mask: Bool[Carried, "_receiver _source"] | None = None
    left: Complex[Carried, "_receiver _row"] | None = None
    right: Complex[Carried, "_source _column"] | None = None
    incident: Matrix | None = None

    def field(self, t: Reactions) -> Matrix:
        """What the antennas record."""
        t = t.astype(jnp.complex64)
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
        chance = 3 * jnp.sqrt(self.noise * self.count * white + 1e-300)  # how far the noise's sum may stray
        return white + self.slack * jnp.maximum(squared - self.noise * self.count - chance, 0)


@storable
class Relaxation(NamedTuple):
    """The weight μ·(V·Vᴴ + μ)⁻¹ over each source's receivers, where V holds their fields in the present medium.

    It forgives what small volume sources could explain, such as a wave that comes a period late. That is wavefield
    reconstruction (van Leeuwen and Herrmann, 2013), in the space of the data.
    """

    forgiven: Complex[Array, "_source row row"]
    kept: Scalar  # the share of the fields' power that the weight keeps

    def __call__(self, readings: Readings, r: Matrix) -> Matrix:
        if readings.left is None:
            return r - self.forgiven[0] @ r
        reduced = jnp.einsum("sab,bs->as", self.forgiven, readings.left.conj().T @ r)
        return readings.mask * (r - readings.left @ reduced)


@storable
class Residual(NamedTuple):
    """r = d − model, where the model's gains are those that fit best, and the weight that measures it."""

    r: Matrix
    pull: Reactions  # weight·r on the side of t: the adjoint takes it to the gradient
    weight: Scalar  # twice the inverse variance
    curvature: Scalar  # the same with the gain: the factor on J*J
    coverage: Scalar  # and with the gaps and any relaxation: about the factor on J*J's diagonal
    gain: Complex[Array, ""]
    squared: Scalar  # ‖r‖², without any relaxation
    shares: Float[Array, " 2"]  # the cost over that of no object, and the weighted cost beyond the noise's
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
    """The same where μ is that share of V·Vᴴ's largest eigenvalue, and the multipliers for `Probe.extended`."""
    v = joined(fields.v[: len(fields.v) // len(fields.units)])
    gram = (v.T @ v.conj()).astype(jnp.complex128) / len(v)
    power, identity = jnp.linalg.eigvalsh(gram), jnp.eye(len(gram))
    mu, seen = share * power[-1], identity[None]
    if readings.left is not None:
        seen = jnp.einsum("ra,rs,rb->sab", readings.left.conj(), readings.mask, readings.left)
    forgiven = for_each(lambda each: jnp.linalg.solve(mu * identity + gram @ each, gram), seen)
    relaxation = Relaxation(forgiven.astype(jnp.complex64), (power * mu / (power + mu)).sum() / power.sum())
    residual = _residual(readings, variance, t - offset, relaxation)
    return residual, residual.pull / (mu * residual.curvature + 1e-300)


@small_kernel
def weigh(readings: Readings, residual: Residual, change: Reactions) -> Reactions:
    """The data's part of the Gauss-Newton Hessian but for its `curvature`, for a change of t."""
    field = readings.field(change)
    if (direction := residual.direction) is not None:
        if readings.kind == "magnitudes":
            field = direction * (direction.conj() * field).real
        for axes in FREE[readings.kind]:
            field -= direction * _factor(readings, residual.relaxation, direction, field, axes)
    return readings.reactions(_measured(readings, residual.relaxation, field))


def _residual(readings: Readings, variance: Variance, t: Reactions, relaxation: Relaxation | None) -> Residual:
    field, gain, direction = readings.field(t), jnp.ones((), jnp.complex64), None
    r = readings.d - field
    if readings.kind == "magnitudes":
        total = readings.incident + field
        size = jnp.sqrt(total.real**2 + total.imag**2 + 1e-30)
        direction = readings.mask * total / size
        r = (readings.d.real - size) * direction
    elif readings.kind == "gain":
        fitted = _factor(readings, relaxation, field, readings.d, (0, 1))[0, 0]
        gain, direction = jnp.where(field.any(), fitted, 1), field
        r = readings.d - gain * field
    elif FREE[readings.kind]:
        direction = readings.incident + field
        for axes in FREE[readings.kind] * len(FREE[readings.kind]):
            factor = _factor(readings, relaxation, direction, r, axes)
            r, direction = r - factor * direction, (1 + factor) * direction
            gain *= 1 + factor.mean() * (readings.kind == "drift")

    def size_of(r: Matrix) -> Scalar:
        return jnp.vdot(r.astype(jnp.complex128), _measured(readings, relaxation, r)).real

    squared, cost = jnp.vdot(r.astype(jnp.complex128), r).real, size_of(r)
    weight = jnp.where(variance.energy > 0, 2 / (variance(cost) + 1e-300), 0)
    nothing = variance.energy if relaxation is None else size_of(readings.d)
    excess = weight * jnp.maximum(squared - variance.noise * variance.count, 0)
    pull = (gain.conj() * weight * readings.reactions(_measured(readings, relaxation, r))).astype(jnp.complex64)
    curvature = weight * (gain * gain.conj()).real
    coverage = (1 if readings.mask is None else readings.mask.mean()) * (1 if relaxation is None else relaxation.kept)
    shares = jnp.stack([jnp.minimum(cost / (nothing + 1e-300), 1), excess])
    return Residual(r, pull, weight, curvature, curvature * coverage, gain, squared, shares, direction, relaxation)


def _measured(readings: Readings, relaxation: Relaxation | None, r: Matrix) -> Matrix:
    return r if relaxation is None else relaxation(readings, r)


def _factor(
    readings: Readings, relaxation: Relaxation | None, direction: Matrix, r: Matrix, axes: tuple[int, ...]
) -> Complex[Array, "_ _"]:
    """The multiples of a field that explain most of r, where one serves all along these axes."""
    dual = _measured(readings, relaxation, direction).conj()
    return (dual * r).sum(axes, keepdims=True) / ((dual * direction).real.sum(axes, keepdims=True) + 1e-30)
