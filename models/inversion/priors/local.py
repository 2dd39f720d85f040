"""Costs that tie each pixel to a value and to its neighbours, with their preconditioner."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpscnn.models.inversion.unknowns import TINY, Bounds, Image, Scalar
from hpscnn.runtime.traces import small_kernel, storable

DAMPING = 100.0  # of a step, over the whole square, in units of the image's amplitude
MAX_STEP = 0.5  # of that amplitude: the most that a step may change a pixel
DATA_SHARE = 0.3  # of the Hessian's diagonal: its mean over the detail that the data see and do not see
# The preconditioner sweeps once for each pixel along a side, so that it reaches across a plain. But finer grids serve
# shorter waves, whose data tie down a plain within so many pixels, by the dimension.
MOST_SWEEPS = {2: 64, 3: 6}


@storable
class Quadratic(NamedTuple):
    """The cost Σ weight·(image − centre)² + Σ tension·(difference of neighbours)², over the pixels.

    Each part is a number, or an array like the image. A weight is the inverse of a variance.
    """

    weight: Any = 0.0
    centre: Any = 0.0
    tension: Any = 0.0


@storable
class LocalSystem(NamedTuple):
    """A `Quadratic` as a `System`."""

    z: Image
    gradient: Image
    support: Image
    max_step: Float[Array, "unknown *_one"]
    weight: Image
    couplings: tuple[Image, ...]  # of each pixel with the next, along each axis
    damping: Float[Array, "unknown *_one"]
    scaling: Image  # the inverse root of the preconditioner's diagonal, and 0 where a pixel is held
    free_scale: Image | None  # a unit direction along which the tension does not pull

    def precision_product(self, z: Image) -> Image:
        return self.weight * z + _without(self.free_scale, _tensions(self.couplings, _without(self.free_scale, z)))

    def damped_product(self, step: Image) -> Image:
        return self.precision_product(step) + self.damping * step

    def precondition(self, residual: Image) -> Image:
        """Solve with the prior's precision and the data's diagonal, by a fixed number of Chebyshev sweeps.

        The tension varies a thousandfold between plains and edges, which no convolution could precondition.
        """
        scaling, weights = self.scaling, _chebyshev(min(residual.shape[-1], MOST_SWEEPS[residual.ndim - 1]))
        ahead = [coupling * scaling * _shifted(scaling, axis, 1) for axis, coupling in enumerate(self.couplings, 1)]
        behind = [_shifted(each, axis, -1) for axis, each in enumerate(ahead, 1)]

        def sweep(pair: tuple[Image, Image], weight: Scalar) -> tuple[tuple[Image, Image], None]:
            now, before = pair
            jacobi = right_side
            for axis in range(1, now.ndim):
                jacobi += ahead[axis - 1] * _shifted(now, axis, 1) + behind[axis - 1] * _shifted(now, axis, -1)
            return (before + weight * (jacobi - before), now), None

        right_side = scaling * residual
        return scaling * jax.lax.scan(sweep, (right_side, jnp.zeros_like(residual)), weights)[0][0]


@small_kernel
def local_system(
    quadratic: Quadratic,
    image: Image,
    bounds: Bounds,
    least_amplitude: Scalar,
    gradient: Image,
    diagonal: Image,
    free_scale: Image | None,
) -> tuple[LocalSystem, Image]:
    """The system about an image less its base, and the step's right side. Tension has no say along `free_scale`."""
    free_scale = None if free_scale is None else free_scale / jnp.sqrt(jnp.vdot(free_scale, free_scale) + TINY)
    weight, centre, tension = (jnp.broadcast_to(part, image.shape).astype(jnp.float32) for part in quadratic)
    axes, scale = range(1, image.ndim), amplitudes(image, least_amplitude)
    couplings = tuple((tension + _shifted(tension, axis, 1)) / 2 for axis in axes)
    of_prior = weight * (image - centre) + _without(free_scale, _tensions(couplings, image))
    push = gradient - of_prior
    # A pixel that rests on a bound, and is pushed against it, takes no part in the step.
    low, high = bounds.low - bounds.base, bounds.high - bounds.base
    free = (((image > low) | (push > 0)) & ((image < high) | (push < 0)) & (low < high)).astype(jnp.float32)
    damping = DAMPING / image[0].size / scale**2
    own = weight + damping + DATA_SHARE * diagonal
    own += sum(coupling + _shifted(coupling, axis, -1) for axis, coupling in zip(axes, couplings, strict=True))
    system = LocalSystem(
        image, of_prior, free, MAX_STEP * scale, weight, couplings, damping, free / jnp.sqrt(own), free_scale
    )
    return system, free * push


def amplitude(z: Any) -> Any:
    """The typical size of what an image holds, however little of the square that fills."""
    squares = (z**2).sum(0)
    return squares.sum() / z.__array_namespace__().sqrt(squares + TINY).sum()


def amplitudes(image: Image, least: Scalar) -> Float[Array, "unknown *_one"]:
    """The scale of each unknown. Metal's loss is far higher than anything beside it, and must not set the others'."""
    least, common = least.astype(jnp.float32), jnp.minimum(jnp.maximum(amplitude(image), least.astype(jnp.float32)), 1)
    own = jnp.stack([jnp.maximum(amplitude(each[None]), common) for each in image])
    return own.at[0].max(least).reshape(-1, *[1] * (image.ndim - 1))


def squared_slopes(z: Any) -> Any:
    """|∇z|² per pixel over all unknowns, from the differences to all neighbours, so that no direction is preferred."""
    arrays, total = z.__array_namespace__(), 0
    for axis in range(1, z.ndim):
        # The background goes on beyond the square, or an object could shed an edge by growing up to the border.
        widths = [(1, 1) if each == axis else (0, 0) for each in range(z.ndim)]
        halves = (arrays.diff(arrays.pad(z, widths), axis=axis) ** 2).sum(0).swapaxes(0, axis - 1) / 2
        total += (halves[1:] + halves[:-1]).swapaxes(0, axis - 1)
    return total


def _tensions(couplings: tuple[Image, ...], z: Image) -> Image:
    total = jnp.zeros_like(z)
    for axis, coupling in enumerate(couplings, 1):
        flux = coupling * (_shifted(z, axis, 1) - z)
        total += _shifted(flux, axis, -1) - flux
    return total


def _without(direction: Image | None, z: Image) -> Image:
    return z if direction is None else z - direction * jnp.vdot(direction, z)


def _shifted(z: Image, axis: int, by: int) -> Image:
    """Each pixel's neighbour along an axis, and 0 beyond the border."""
    return jax.lax.pad(
        z, jnp.zeros((), z.dtype), [(-by, by, 0) if each == axis else (0, 0, 0) for each in range(z.ndim)]
    )


@cache
def _chebyshev(sweeps: int) -> Float[np.ndarray, " sweep"]:
    """The weights that speed up Jacobi's method most, for all errors that so many sweeps can shrink."""
    squared_radius, weights = 1 - (2.5 / sweeps) ** 2, [2.0]
    for _ in range(sweeps - 1):
        weights.append(1 / (1 - squared_radius * weights[-1] / 4))
    return np.array(weights[1:], np.float32)
