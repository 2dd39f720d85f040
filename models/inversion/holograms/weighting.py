"""The weights of a view's residual, and the convolution that approximates the Hessian.

Each wave of a view is weighed by how seldom the other views see its part of the spectrum, as the ramp of filtered
back-projection does. The Hessian is then nearly the identity on all that is seen, for any angles and any tilts.
"""

from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import fft

from hpscnn.models.inversion.unknowns import Image
from hpscnn.physics.holography import spectrum
from hpscnn.physics.holography.march import Optics, View, Volume
from hpscnn.physics.holography.phase import FRAME, centred
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.traces import traced_once

DAMPING = 0.1  # added to the Hessian of single scattering, for what multiple scattering sees beyond it
SELDOM = 1e-3  # of a view: a part of the spectrum that is seen less weighs no more than this does


class Weighting(eqx.Module):
    """`density` counts the views that see each entry of the volume's spectrum [z, x, y]."""

    density: Float[Carried, "_z *_pixel"]
    intensity_only: Bool[Carried, ""]

    def of(self, optics: Optics, view: View) -> tuple[Array, list[Array], Array]:
        """The weights of a view's spectrum, their places in the volume's, and what they add to the Hessian there."""
        waves, places = spectrum.cap(optics, view, self.density.shape)
        # Waves that are steeper than the beam count less: polarization and the objective change them most.
        sure = waves.recorded * jnp.minimum(waves.along / waves.beam, 1) ** 3
        added = sure / jnp.maximum(spectrum.at_places(self.density, places), SELDOM)
        weights = added * (2 * waves.along / optics.k**2 / optics.thickness) ** 2
        # An intensity holds half of a wave's amplitude, and adds that of the opposite wave if the pupil passes it.
        weights *= jnp.where(self.intensity_only, jnp.where(spectrum.opposite(waves.recorded), 1, 2**2), 1)
        return weights, places, added


class Convolution(eqx.Module):
    """The Hessian under single scattering, by its spectrum on a padded grid.

    It acts on q + i·loss. Of its symbol the `even` part acts on each, and the `odd` one between them.
    """

    even: Float[Carried, "_z *_half"]
    odd: Float[Carried, "_z *_half"]
    padded: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, change: Image) -> Image:
        axes = tuple(range(1, change.ndim))
        spectra = jnp.fft.rfftn(change, self.padded, axes)
        response = (self.even + DAMPING) * spectra
        if len(change) > 1:
            response += 1j * self.odd * jnp.stack([spectra[1], -spectra[0]])
        return jnp.fft.irfftn(response, self.padded, axes)[tuple(map(slice, change.shape))]


def weighting_of(
    optics: Optics, views: View, shape: tuple[int, ...], room: int, intensity_only: bool
) -> tuple[Weighting, Convolution]:
    """For a volume [z, x, y]. The views are listed in `room` entries, so that any share of them has one program."""
    # Where nothing turns, the caps lie close together along z, and only a finer spectrum keeps them apart.
    depth = 2 * shape[0] if views.angle is None else shape[0]
    empty = np.zeros([fft.next_fast_len(n, real=True) for n in (depth, *shape[1:])], np.float32)
    listed = jax.tree.map(lambda values: np.resize(values, (room, *values.shape[1:])), views)
    density, even, odd = _spectra(optics, listed, np.asarray(len(views.tilt)), empty)
    return Weighting(density, np.asarray(intensity_only)), Convolution(even, odd, empty.shape)


def border_window(shape: tuple[int, ...]) -> Float[np.ndarray, "*pixel"]:
    """It fades a view towards its border, which the weights would take for an edge."""
    ramps = [np.sin(np.pi / 2 * np.minimum((n / 2 - abs(centred(n))) / (FRAME * n), 1)) for n in shape]
    return reduce(np.multiply.outer, ramps).astype(np.float32)


@traced_once
def _spectra(optics: Optics, views: View, used: Carried, empty: Volume) -> tuple[Array, Array, Array]:
    def seen(view: View) -> tuple[list[Array], Array]:
        waves, places = spectrum.cap(optics, view, empty.shape)
        return places, waves.recorded.astype(empty.dtype)

    density = spectrum.summed(seen, views, used, empty)
    weighting = Weighting((density + spectrum.opposite(density)) / 2, np.asarray(False))
    symbol = spectrum.summed(lambda view: weighting.of(optics, view)[1:], views, used, empty)
    even, odd = ((symbol + sign * spectrum.opposite(symbol))[..., : symbol.shape[-1] // 2 + 1] / 2 for sign in (1, -1))
    return weighting.density, even, odd
