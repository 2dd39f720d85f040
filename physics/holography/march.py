"""One view's waves, marched slice by slice through a volume. They scatter many times, but never backward.

Lengths are in the voxels' widths. A volume is [z, x, y] and a view [x, y], so that turning about y moves whole
rows; in 2D there is no y. Fields are divided by the incident wave.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float
from scipy import fft

from hpscnn.physics.holography.extent import Extent
from hpscnn.physics.holography.microscope import Microscope
from hpscnn.runtime.parallel import Carried

Volume = Float[Carried, "z *pixel"]

GRAZING = 0.3  # the cosine of the steepest wave that is followed: 72°
HIGHEST_CONTRAST, STEEPEST_TILT = 0.1, 50  # |n/n₀ − 1| and degrees, up to which an image is trusted
MARGIN = 0.25  # of a 3D volume's width: room for the waves that leave it sideways. In 2D room is cheap


class View(NamedTuple):
    """How the object is turned, if it ever is, and the x and y parts of the beam's direction.

    `shift` is how far the image is displaced along x and y, and how far the plane in focus lies beyond the stated one.
    """

    angle: Float[Carried, "*view"] | None
    tilt: Float[Carried, "*view 2"]
    shift: Float[Carried, "*view 3"]


class Waves(NamedTuple):
    """The plane waves of a grid's FFT: their frequencies across, and their wavenumber along z, beside the beam's.

    `pupil` is the share of each one's cell of the spectrum that the objective takes in.
    """

    across: list[Array]
    along: Float[Array, "*wave"]
    beam: Float[Array, ""]
    decay: Float[Array, "*wave"]
    recorded: Bool[Array, "*wave"]
    pupil: Float[Array, "*wave"]


class Optics(eqx.Module):
    """A microscope in voxels. The waves march on a `padded` grid, whose middle `pixels` make a view."""

    k: Float[Carried, ""]
    distance: Float[Carried, ""]  # from the volume's middle to the plane in focus
    least_cosine: Float[Carried, ""]  # of the waves that the objective takes in
    padded: tuple[int, ...] = eqx.field(static=True)
    pixels: tuple[int, ...] = eqx.field(static=True)
    thickness: int = eqx.field(static=True)  # of a slice

    def waves(self, view: View, shape: tuple[int, ...]) -> Waves:
        dtype = self.k.dtype
        across = jnp.meshgrid(*(2 * np.pi * fft.fftfreq(n).astype(dtype) for n in shape), indexing="ij", sparse=True)
        sideways = sum((each + self.k * view.tilt[axis]) ** 2 for axis, each in enumerate(across))
        # The roots are kept off zero, where their derivatives by the tilt are not finite.
        along, decay = (jnp.sqrt(jnp.maximum(sign * (self.k**2 - sideways), 1e-12)) for sign in (1, -1))
        beam = self.k * jnp.sqrt(1 - (view.tilt**2).sum())
        within = self.k * jnp.sqrt(1 - self.least_cosine**2) - jnp.sqrt(jnp.maximum(sideways, 1e-12))
        pupil = (0.5 + within * min(shape) / (2 * np.pi)).clip(0, 1).at[(0,) * len(shape)].set(1)
        return Waves(across, along, beam, decay, within > 0, pupil)


def in_voxels(microscope: Microscope, extent: Extent, dtype: Any = np.float32) -> tuple[Optics, View]:
    """For views whose pixels are as wide as the voxels."""
    distance, pixels = microscope.distance / microscope.pixel - extent.middle, extent.pixels[::-1]
    room = [
        MARGIN * n + min(abs(distance), n) if len(pixels) > 1 else 3 * n + 2 * min(abs(distance), 8 * n) for n in pixels
    ]
    padded = tuple(fft.next_fast_len(round(n + more), real=True) for n, more in zip(pixels, room, strict=True))
    if extent.is_wide and len(pixels) > 1:  # its own margin is that room
        padded = extent.shape[:0:-1]
    padded = tuple(map(max, padded, extent.shape[:0:-1]))
    numbers = microscope.k, distance, max((1 - microscope.widest**2) ** 0.5, GRAZING)
    optics = Optics(*(np.asarray(each, dtype) for each in numbers), padded, pixels, extent.thickness)  # type: ignore
    angles = None if microscope.angles is None else microscope.angles.astype(dtype)
    return optics, View(angles, microscope.tilts.astype(dtype), np.zeros((microscope.views, 3), dtype))


def march(optics: Optics, view: View, q: Volume, loss: Volume | None = None) -> Complex[Array, "*_seen"]:
    """The field in the plane in focus, for a volume that is already turned. (n/n₀)² is 1 + q + i·loss."""
    return recorded(optics, view, transmitted(optics, view, q, loss), q.shape)


def transmitted(optics: Optics, view: View, q: Volume, loss: Volume | None = None) -> Complex[Array, "*_wave"]:
    """The spectrum of the scattered field, one slice behind the last."""
    waves, shape, thickness = optics.waves(view, optics.padded), q.shape[1:], optics.thickness
    step = jnp.exp(thickness * (1j * (waves.along - waves.beam) - waves.decay))
    # A thin slice radiates more strongly at a slant, by the 1/k_z of the Green's function. A thick one is a screen.
    obliquity = waves.beam / jnp.maximum(waves.along, GRAZING * optics.k) if thickness == 1 else 1
    before = [(wide - n) // 2 for wide, n in zip(optics.padded, shape, strict=True)]
    widths = [(first, wide - n - first) for first, wide, n in zip(before, optics.padded, shape, strict=True)]

    @jax.checkpoint  # a gradient then keeps one field for each slice
    def sources(scattered: Array, layer: Array, lossy: Array | None) -> Array:
        within = jnp.sqrt(jnp.maximum(waves.beam**2 + optics.k**2 * layer, 1e-12))
        change = _turn_less_one(thickness * (within - waves.beam), halvings=0 if thickness == 1 else 2)
        if lossy is not None:
            dimming = jnp.expm1(-thickness * optics.k**2 / (2 * waves.beam) * lossy)
            change += dimming * (1 + change)
        return change * (1 + scattered)

    def cross(spectrum: Array, layers: tuple) -> tuple[Array, None]:
        return step * (spectrum + obliquity * jnp.fft.fftn(sources(jnp.fft.ifftn(spectrum), *layers))), None

    slices = jax.tree.map(lambda volume: jnp.pad(volume, [(0, 0), *widths]), (q, loss))
    return jax.lax.scan(cross, jnp.zeros_like(step), slices)[0]


def recorded(
    optics: Optics, view: View, spectrum: Complex[Array, "*_wave"], shape: tuple[int, ...]
) -> Complex[Array, "*pixel"]:
    """What the objective makes of the waves that a volume of this shape has `transmitted`."""
    waves, (depth, *widths) = optics.waves(view, optics.padded), shape
    delay = (waves.along - waves.beam) * (optics.distance + view.shift[2] - optics.thickness * (depth + 1) / 2)
    delay -= sum(each * view.shift[axis] for axis, each in enumerate(waves.across))
    sizes = zip(optics.padded, widths, optics.pixels, strict=True)
    corner = [(wide - n) // 2 + (n - seen) // 2 for wide, n, seen in sizes]
    return 1 + jax.lax.dynamic_slice(jnp.fft.ifftn(spectrum * waves.pupil * jnp.exp(1j * delay)), corner, optics.pixels)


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


def _turn_less_one(angle: Array, halvings: int) -> Array:
    """exp(i·angle) − 1 from the series of tan(angle/2). It keeps the power, and takes far less time than a sine.

    The series holds up to a radian. A larger angle is halved so many times first.
    """
    angle = angle / 2**halvings
    tangent = angle / 2 * (1 + angle**2 / 12 * (1 + angle**2 / 10))
    sine = 2 * tangent / (1 + tangent**2)
    cosine_less_one = -tangent * sine
    for _ in range(halvings):
        cosine_less_one, sine = -2 * sine**2, 2 * sine * (1 + cosine_less_one)
    return jax.lax.complex(cosine_less_one, sine)
