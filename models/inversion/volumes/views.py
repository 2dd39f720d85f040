"""A pass over the views: what a volume leaves unexplained, and the gradient of that.

Each wave of a view is weighed by how seldom the other views see its part of the spectrum, as the ramp of filtered
back-projection does. The Hessian is then nearly the identity on all that is seen, for any angles and any tilts.
"""

import math
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int
from scipy import fft

from hpscnn.physics.holography import spectrum
from hpscnn.physics.holography.march import Optics, View, Volume, as_samples, in_voxels, march, turned
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.holography.phase import FRAME, centred, sides
from hpscnn.runtime.parallel import Carried, concurrently
from hpscnn.runtime.progress import progress
from hpscnn.runtime.traces import storable, traced_once

GROUP = 6  # views in one call
DIM = 0.7  # the amplitude below which a change of the field counts as it is, and not relative to the field


class Weighting(eqx.Module):
    """What decides the weight of every wave."""

    optics: Optics
    density: Float[Carried, "_z *_pixel"]

    def of(self, view: View) -> tuple[Array, list[Array], Array]:
        """The weights of a view's spectrum, their places in the volume's, and what they add to the Hessian there."""
        waves, places = spectrum.cap(self.optics, view, self.density.shape)
        # Waves that are steeper than the beam count less: polarization and the objective change them most.
        sure = waves.recorded * jnp.minimum(waves.along / waves.beam, 1) ** 3
        told = sure / jnp.maximum(spectrum.at_places(self.density, places), 1e-3)
        return told * (2 * waves.along / self.optics.k**2) ** 2, places, told


class Views(NamedTuple):
    """The `rows` of holograms on the voxels' grid, in the order of axes that `march` has."""

    weighting: Weighting
    symbol: Float[Carried, "_z *_half"]  # the Hessian's spectrum under single scattering, as `rfftn` orders it
    each: View
    fields: Complex[np.ndarray, "_view *_pixel"]
    rows: Int[np.ndarray, " _row"]
    phase_only: Bool[np.ndarray, ""]


@storable
class Sums(NamedTuple):
    """Over views: half the downhill gradient of the weighted ‖r‖², and that; the plain ‖r‖², and the noise's part."""

    pull: Volume | None
    squared: Float[Carried, ""]
    plain: Float[Carried, ""]
    noise: Float[Carried, ""]


def views_of(holograms: Holograms, depth: int, most: float = np.inf) -> Views:
    """For a volume of so many slices. Of more than `most` views, an even share is taken."""
    fields, microscope = holograms.field.swapaxes(1, -1), holograms.microscope
    optics, each = in_voxels(microscope, fields.shape[1:])
    around = np.arctan2(*microscope.tilts.T) if each.angle is None else microscope.angles % (2 * np.pi)
    rows = np.argsort(around)[:: max(1, math.ceil(len(fields) / most))]
    # Where nothing turns, the caps lie close together along z, and only a finer spectrum keeps them apart.
    shape = [fft.next_fast_len(n, real=True) for n in (depth * (1 + (each.angle is None)), *fields.shape[1:])]
    listed = jax.tree.map(lambda values: values[np.resize(rows, len(fields))], each)  # any share has one program
    density, symbol = _spectra(optics, listed, np.asarray(len(rows)), np.zeros(shape, np.float32))
    return Views(Weighting(optics, density), symbol, each, fields, rows, np.asarray(holograms.phase_only))


def compare(views: Views, q: Volume, gradient: bool = True) -> Sums:
    """Groups of views run side by side on the devices, and nothing is kept of any."""
    samples, program = _as_samples(q), _compare if gradient else _misfit

    def group(rows: Int[np.ndarray, " row"]) -> Sums:
        each, fields = jax.tree.map(lambda values: values[np.resize(rows, GROUP)], (views.each, views.fields))
        return jax.device_get(program(views.weighting, each, fields, np.asarray(len(rows)), views.phase_only, samples))

    devices = jax.local_device_count()
    count = min(len(views.rows), devices * math.ceil(len(views.rows) / GROUP / devices))
    parts = progress(concurrently(group, np.array_split(views.rows, count)), total=count, label="views", patient=True)
    pull, *sums = reduce(lambda total, part: jax.tree.map(np.add, total, part), parts)
    return Sums(np.asarray(_as_samples(pull)) if gradient else None, *map(np.asarray, sums))


_as_samples = traced_once(as_samples)


@traced_once
def _spectra(optics: Optics, views: View, used: Carried, empty: Volume) -> tuple[Array, Array]:
    def seen(view: View) -> tuple[list[Array], Array]:
        waves, places = spectrum.cap(optics, view, empty.shape)
        return places, waves.recorded.astype(empty.dtype)

    weighting = Weighting(optics, spectrum.summed(seen, views, used, empty))
    symbol = spectrum.summed(lambda view: weighting.of(view)[1:], views, used, empty)
    return weighting.density, symbol[..., : empty.shape[-1] // 2 + 1]


@traced_once
def _compare(weighting: Weighting, views: View, fields: Carried, used: Carried, phase_only: Carried, q: Volume) -> Sums:
    fade = _fade(fields.shape[1:])

    def add(index: Array, total: Sums) -> Sums:
        view, field = jax.tree.map(lambda values: values[index], (views, fields))
        model, back = jax.vjp(lambda q: march(weighting.optics, view, q), turned(q, view.angle))
        r, size = _residual(field, model, phase_only)
        weights, window = weighting.of(view)[0], fade / jnp.maximum(size, DIM)
        weighed = window * jnp.fft.ifftn(weights * jnp.fft.fftn(window * r, weights.shape))[tuple(map(slice, r.shape))]
        weighed = jnp.where(phase_only, 1j * weighed.imag, weighed)
        pull = turned(back((weighed * model / size).conj())[0], None if view.angle is None else -view.angle)
        return jax.tree.map(jnp.add, total, Sums(pull, jnp.vdot(r, weighed).real, *_powers(r)))

    return jax.lax.fori_loop(0, used, add, Sums(jnp.zeros_like(q), *jnp.zeros(3, jnp.float32)))


@traced_once
def _misfit(weighting: Weighting, views: View, fields: Carried, used: Carried, phase_only: Carried, q: Volume) -> Sums:
    def add(index: Array, total: Array) -> Array:
        view, field = jax.tree.map(lambda values: values[index], (views, fields))
        model = march(weighting.optics, view, turned(q, view.angle))
        return total + _powers(_residual(field, model, phase_only)[0])

    return Sums(None, jnp.float32(np.nan), *jax.lax.fori_loop(0, used, add, jnp.zeros(2, jnp.float32)))


def _residual(field: Array, model: Array, phase_only: Array) -> tuple[Array, Array]:
    """r and |model|. Without the model's own phase, r follows a change of the volume as under single scattering."""
    size = jnp.sqrt(model.real**2 + model.imag**2 + 1e-12)
    levelled = field * model.conj() / size
    return jnp.where(phase_only, 1j * size * jnp.angle(levelled), levelled - size), size


def _powers(r: Array) -> Float[Array, " 2"]:
    """‖r‖², and what it would be if r were everywhere as it mostly is at the sides, where no object is."""
    power = r.real**2 + r.imag**2
    return jnp.stack([power.sum(), r.size * jnp.median(sides(power.T)) / math.log(2)])


def _fade(shape: tuple[int, ...]) -> Float[np.ndarray, "*pixel"]:
    """A window against the border, which the weights would take for an edge."""
    ramps = [np.sin(np.pi / 2 * np.minimum((n / 2 - abs(centred(n))) / (FRAME * n), 1)) for n in shape]
    return reduce(np.multiply.outer, ramps).astype(np.float32)
