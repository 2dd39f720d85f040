"""One view's waves, marched slice by slice through a volume. They scatter many times, but never backward.

Lengths are in voxels. A volume is [z, x, y] and a view [x, y], so that turning about y moves whole rows; in 2D there
is no y. Fields are divided by the incident wave.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float
from scipy import fft

from hpscnn.physics.holography.microscope import Microscope
from hpscnn.runtime.parallel import Carried

Volume = Float[Carried, "z *pixel"]

GRAZING = 0.3  # the cosine of the steepest wave that is followed: 72°
HIGHEST_CONTRAST, STEEPEST_TILT = 0.1, 50  # |n/n₀ − 1| and degrees, up to which an image is trusted
MARGIN = 0.25  # of a 3D volume's width: room for the waves that leave it sideways. In 2D room is cheap


class View(NamedTuple):
    """How the object is turned, if it ever is, and the x and y parts of the beam's direction."""

    angle: Float[Carried, "*view"] | None
    tilt: Float[Carried, "*view 2"]


class Waves(NamedTuple):
    """The plane waves of a grid's FFT: their frequencies across, and their wavenumber along z, beside the beam's."""

    across: list[Array]
    along: Float[Array, "*wave"]
    beam: Float[Array, ""]
    decay: Float[Array, "*wave"]
    recorded: Bool[Array, "*wave"]


class Optics(eqx.Module):
    """A microscope in voxels. The waves march on a `padded` grid."""

    k: Float[Carried, ""]
    distance: Float[Carried, ""]
    least_cosine: Float[Carried, ""]  # of the waves that the objective takes in
    padded: tuple[int, ...] = eqx.field(static=True)

    def waves(self, view: View, shape: tuple[int, ...]) -> Waves:
        dtype = self.k.dtype
        across = jnp.meshgrid(*(2 * np.pi * fft.fftfreq(n).astype(dtype) for n in shape), indexing="ij", sparse=True)
        squared = self.k**2 - sum((each + self.k * view.tilt[axis]) ** 2 for axis, each in enumerate(across))
        along, decay = jnp.sqrt(jnp.maximum(squared, 0)), jnp.sqrt(jnp.maximum(-squared, 0))
        beam = self.k * jnp.sqrt(1 - (view.tilt**2).sum())
        return Waves(across, along, beam, decay, along > self.k * self.least_cosine)


def in_voxels(microscope: Microscope, shape: tuple[int, ...], dtype: Any = np.float32) -> tuple[Optics, View]:
    """For views of this shape, whose pixels are the voxels."""
    distance = microscope.distance / microscope.pixel
    room = [
        MARGIN * n + min(abs(distance), n) if len(shape) > 1 else 3 * n + 2 * min(abs(distance), 8 * n) for n in shape
    ]
    padded = tuple(fft.next_fast_len(round(n + more), real=True) for n, more in zip(shape, room, strict=True))
    least_cosine = max((1 - microscope.widest**2) ** 0.5, GRAZING)
    optics = Optics(
        np.asarray(microscope.k, dtype), np.asarray(distance, dtype), np.asarray(least_cosine, dtype), padded
    )
    angles = None if microscope.angles is None else microscope.angles.astype(dtype)
    return optics, View(angles, microscope.tilts.astype(dtype))


def march(optics: Optics, view: View, q: Volume) -> Complex[Array, "*pixel"]:
    """The field in the plane in focus, for a volume that is already turned."""
    waves, (depth, *shape) = optics.waves(view, optics.padded), q.shape
    onward = waves.along - waves.beam
    step = jnp.exp(1j * onward - waves.decay)
    # A slice radiates more strongly at a slant, by the 1/k_z of the Green's function.
    obliquity = waves.beam / jnp.maximum(waves.along, GRAZING * optics.k)
    before = [(wide - n) // 2 for wide, n in zip(optics.padded, shape, strict=True)]
    widths = [(first, wide - n - first) for first, wide, n in zip(before, optics.padded, shape, strict=True)]

    @jax.checkpoint  # a gradient then keeps one field for each slice
    def sources(scattered: Array, layer: Array) -> Array:
        delay = jnp.sqrt(jnp.maximum(waves.beam**2 + optics.k**2 * layer, 1e-12)) - waves.beam
        return _turn_less_one(delay) * (1 + scattered)

    def cross(spectrum: Array, layer: Array) -> tuple[Array, None]:
        return step * (spectrum + obliquity * jnp.fft.fftn(sources(jnp.fft.ifftn(spectrum), layer))), None

    spectrum = jax.lax.scan(cross, jnp.zeros_like(step), jnp.pad(q, [(0, 0), *widths]))[0]
    focus = waves.recorded * jnp.exp(1j * onward * (optics.distance - (depth + 1) / 2))
    return 1 + jnp.fft.ifftn(spectrum * focus)[tuple(slice(i, i + n) for i, n in zip(before, shape, strict=True))]


def turned(q: Volume, angle: Float[Carried, ""] | None) -> Volume:
    """The volume as the beam meets it, by cubic interpolation. Turning back is very nearly the transpose."""
    if angle is None:
        return q
    middle = (np.array(q.shape[:2], q.dtype) - 1) / 2
    z, x = np.arange(q.shape[0], dtype=q.dtype)[:, None] - middle[0], np.arange(q.shape[1], dtype=q.dtype) - middle[1]
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    rows, along_z = _taps(z * cosine + x * sine + middle[0], q.shape[0])
    columns, along_x = _taps(x * cosine - z * sine + middle[1], q.shape[1])
    indices, weights = rows[:, None] * q.shape[1] + columns, along_z[:, None] * along_x
    indices, weights = jax.lax.optimization_barrier((indices, weights))  # or they are worked out again for each y
    flat, weights = jnp.asarray(q).reshape(-1, *q.shape[2:]), weights.reshape(*weights.shape, *[1] * (q.ndim - 2))
    taps = (weights[i, j] * flat.at[indices[i, j]].get(mode="promise_in_bounds") for i, j in np.ndindex(4, 4))
    return sum(taps, jnp.zeros((), q.dtype))


def as_samples(means: Volume) -> Volume:
    """From the means over the voxels to the values at their centres, to second order. It is its own transpose."""
    for axis in range(means.ndim):
        padded = jnp.pad(means, [(int(each == axis),) * 2 for each in range(means.ndim)], "edge")
        means = means - jnp.diff(padded, 2, axis) / 24
    return means


def _taps(place: Array, n: int) -> tuple[Array, Array]:
    """The four nearest indices, and Keys' weights. There is nothing beyond the border."""
    indices = jnp.floor(place) + np.arange(-1, 3, dtype=place.dtype)[:, None, None]
    apart = abs(place - indices)
    weights = jnp.where(apart < 1, (1.5 * apart - 2.5) * apart**2 + 1, -0.5 * (apart - 1) * (apart - 2) ** 2)
    return indices.clip(0, n - 1).astype(jnp.int32), weights * ((indices >= 0) & (indices < n))


def _turn_less_one(angle: Array) -> Array:
    """exp(i·angle) − 1 from the series of tan(angle/2). It keeps the power, and takes far less time than a sine."""
    tangent = angle / 2 * (1 + angle**2 / 12 * (1 + angle**2 / 10))
    sine = 2 * tangent / (1 + tangent**2)
    return jax.lax.complex(-tangent * sine, sine)
