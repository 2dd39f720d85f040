"""What a microscope records of a view's field, and the factors that it puts on it, which are fitted with the image."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from hpscnn.models.inversion.instrument import VIEW_BRIGHTNESS, VIEW_PHASE, fit_modes
from hpscnn.models.inversion.unknowns import TINY
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.holography.phase import centred
from hpscnn.runtime.parallel import Carried


class Detection(NamedTuple):
    """The residual lacks the model's own phase, and so follows a change of the volume as under single scattering."""

    residual: Complex[Array, "*pixel"]
    size: Float[Array, "*pixel"]  # the predicted amplitude
    slope: Complex[Array, "*pixel"]  # the factor by which a change of the model lowers the residual
    gains: Float[Array, " _gain"]  # log(brightness), the phase in the centre, and its slope along each axis


class Detector(eqx.Module):
    """Which parts of the field are recorded, and for which of them each view has factors of its own."""

    has_amplitude: Bool[Carried, ""]
    has_phase: Bool[Carried, ""]
    free_brightness: Bool[Carried, ""]
    free_phase: Bool[Carried, ""]  # with its ramp

    @classmethod
    def of(cls, holograms: Holograms) -> "Detector":
        amplitude, phase, refine = not holograms.phase_only, not holograms.intensity_only, holograms.refine != "none"
        # Intensities have no unit, so their brightness is fitted in any case.
        return cls(*map(np.asarray, (amplitude, phase, amplitude and (refine or not phase), phase and refine)))

    def measured(self, change: Array) -> Array:
        """The recorded part of a small change, whose real part is that of the amplitude."""
        return jax.lax.complex(self.has_amplitude * change.real, self.has_phase * change.imag)

    def gain_modes(self, shape: tuple[int, ...]) -> Complex[Array, "_gain *_pixel"]:
        """What each of the gains does to log(field), or nothing if it is not fitted."""
        planes = _planes(shape)
        return jnp.concatenate([self.free_brightness * planes[:1], 1j * self.free_phase * planes])

    def compare(self, field: Complex[Carried, "*pixel"], model: Complex[Array, "*pixel"]) -> Detection:
        """One view's residual, with the gains that fit best."""
        size, amplitude = (jnp.sqrt(each.real**2 + each.imag**2 + TINY) for each in (model, field))
        brightness = jnp.where(self.free_brightness, VIEW_BRIGHTNESS.fit(size, amplitude).reshape(()), 1)
        # A model's error grows with the signal, so the pixels where the object does least say most about the phase.
        signal = ((field - 1) * (field - 1).conj()).real
        precision = 1 / (signal + signal.mean() + np.finfo(np.float32).eps)
        turn = jnp.where(self.free_phase, VIEW_PHASE.fit(model, field, lambda each: precision * each).reshape(()), 1)
        levelled, planes = field * (turn * model).conj() / size, _planes(field.shape)
        plane = fit_modes(planes.reshape(len(planes), -1), jnp.angle(levelled).ravel(), (precision * size**2).ravel())
        plane *= self.free_phase
        levelled *= jnp.exp(-1j * jnp.tensordot(plane, planes, 1))
        slope, size = brightness * model.conj() / size, brightness * size
        in_part = jnp.where(self.has_phase, 1j * size * jnp.angle(levelled), amplitude - size)
        residual = jnp.where(self.has_phase & self.has_amplitude, levelled - size, in_part)
        return Detection(residual, size, slope, jnp.append(jnp.log(brightness), plane.at[0].add(jnp.angle(turn))))


def _planes(shape: tuple[int, ...]) -> Float[Array, "_mode *_pixel"]:
    """A constant, and the coordinate along each axis."""
    axes = (centred(n).astype(np.float32) for n in shape)
    return jnp.stack([jnp.ones(shape, jnp.float32), *jnp.meshgrid(*axes, indexing="ij")])
