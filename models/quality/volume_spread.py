"""Error bars of a volume, from its own edges and from the directions along which no view looks.

A face is seen by the beams that graze it. The prior places the others, so it is they that may be furthest off: under a
tilting beam those across z, which lie in the missing cone.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpscnn.models.inversion.holograms.fit import HologramFit
from hpscnn.models.quality.case import LEEWAY
from hpscnn.physics.holography import phase
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.traces import small_kernel

Volume = Float[Carried, "z *pixel"]

# These were fitted on validation scenes, so that over nine voxels in ten lie within two σ.
FROM_EDGES = 0.18  # half wavelengths, or voxels if they are wider, by which an edge that is seen may be off
FROM_CONE = 3.0  # and one that no beam comes near
FROM_MISFIT = 0.8  # the error of the values, over the misfit
CALIBRATION = 0.025  # an error of all values that leaves no misfit, such as one of the pixels' width
NARROW = 0.5  # the sine of the steepest tilt, below which the values themselves are in doubt


def sigma_of(fit: HologramFit) -> Volume:
    """The standard deviation of q, as [z, x, y]."""
    survey, rows = fit.survey, fit.survey.in_order(fit.alignment)
    microscope, rows = survey.microscope, rows[np.linspace(0, len(rows) - 1, phase.SOME).astype(int)]
    (x, y), angles = microscope.tilts[rows].T, 0 if microscope.angles is None else microscope.angles[rows]
    z = np.sqrt(1 - x**2 - y**2)
    beams = [
        (z * np.cos(angles) + x * np.sin(angles)) / survey.extent.thickness,
        x * np.cos(angles) - z * np.sin(angles),
        y,
    ]
    along = np.array(beams[: len(survey.shape)], np.float32).T
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    # Under a narrow cone of beams the prior cannot find those faces. The object is smeared, and its values sink.
    smeared = 0 if microscope.angles is not None else 2 * max(0, 1 - microscope.steepest / NARROW)
    # What the model cannot explain lies mostly at the edges.
    unit, values = max(1, np.pi / microscope.k), math.hypot(FROM_MISFIT * min(fit.misfit, 1), smeared, CALIBRATION)
    edges = FROM_EDGES * np.hypot(1, min(fit.unexplained, LEEWAY) / (LEEWAY / 3))
    sigma = np.asarray(_sigma(fit.image[0], along, np.array([unit * edges, unit * FROM_CONE, values], np.float32)))
    if len(fit.image) > 1 and microscope.angles is None:  # seen from one side alone, a loss can pass for q
        sigma = np.hypot(sigma, fit.image[1])
    return sigma * survey.region()


@small_kernel
def _sigma(q: Volume, beams: Float[Carried, "view _axis"], factors: Float[Carried, " 3"]) -> Volume:
    """The `factors` are those of the slopes, of the slopes that no beam grazes, and of the values."""
    slopes = jnp.gradient(_blurred(q, 1))

    def nearer(least: Array, beam: Array) -> tuple[Array, None]:
        return jnp.minimum(least, abs(sum(part * slope for part, slope in zip(beam, slopes, strict=True)))), None

    unseen = jax.lax.scan(nearer, jnp.full_like(q, jnp.inf), beams)[0]
    squares = _blurred(sum(each**2 for each in jnp.gradient(q)), 1), _blurred(unseen**2, 8), _blurred(q**2, 1)
    return jnp.sqrt(sum(factor**2 * square for factor, square in zip(factors, squares, strict=True)))


def _blurred(volume: Volume, times: int) -> Volume:
    """By the binomial kernel ¼, ½, ¼ along each axis, so many times."""

    def once(_: Array, values: Array) -> Array:
        for axis in range(values.ndim):
            padded = jnp.pad(values, [(int(each == axis),) * 2 for each in range(values.ndim)])
            values += jnp.diff(padded, 2, axis) / 2**2
        return values

    return jax.lax.fori_loop(0, times, once, volume)
