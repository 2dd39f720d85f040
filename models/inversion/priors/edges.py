"""Priors on an image's slopes: few and short edges, or none at all. Their weights need no known noise level."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpscnn.models.inversion.priors.interface import Prior
from hpscnn.models.inversion.priors.local import Quadratic, amplitudes, squared_slopes
from hpscnn.models.inversion.problem import Linearisation
from hpscnn.models.inversion.unknowns import Image, Scalar
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.traces import small_kernel

EDGE_COST = 70.0  # of an edge of the image's amplitude across the square, at one frequency. Chosen under 5% noise
SLOPE_COST = 1000.0  # the same for squared slopes
FLATTEST = 0.03  # of the image's amplitude in a 32nd of the side: gentler slopes are never taken for edges
FLAT = 0.015  # amplitudes per pixel: the least slope that counts as an edge in a final image
LONG = 2.0  # kbar. Longer waves tell so few numbers that the full cost would keep the image empty
MOST_FREQUENCIES = 8  # more add no weight to the prior


class TotalVariation(Prior):
    """Objects with edges. An edge costs its length times its height to the power `exponent`.

    At 1 that is total variation itself, which shrinks an object's contrast; the default leaves a third less error.
    Slopes below `flat`, in heights per pixel, count as a smooth variation. Where it is 0 it follows the misfit, so
    that edges form as the fit improves. All unknowns share their edges. A `strength` of 1 suits ordinary data.
    """

    strength: Any = 1.0
    exponent: Any = 0.5
    flat: Any = 0.0

    def about(self, image: Image, data: Linearisation) -> Quadratic:
        return _on_slopes(image, data, EDGE_COST * weight_of(data.count), self.strength, self.exponent, self.flat)


class Smoothness(Prior):
    """Media without edges: the cost is that of the squared slopes. A `strength` of 1 suits ordinary data."""

    strength: Any = 1.0

    def about(self, image: Image, data: Linearisation) -> Quadratic:
        return _on_slopes(image, data, SLOPE_COST, self.strength, 2.0, 1.0)


def weight_of(frequencies: int) -> float:
    """The factor on the prior against the data of so many frequencies.

    What cells cannot draw of an edge is the same error at every frequency, and does not average out.
    """
    return min(frequencies, MOST_FREQUENCIES) ** 0.75


def _on_slopes(image: Image, data: Linearisation, *settings: Any) -> Quadratic:
    numbers = [
        each if hasattr(each, "dtype") else np.asarray(each, float)
        for each in (data.count, data.problem.top, data.problem.edge_scale, *settings)
    ]
    return Quadratic(tension=_tension(image, data.problem.least_amplitude, data.shares, *numbers))


@small_kernel
def _tension(
    image: Image, least_amplitude: Scalar, shares: Float[Carried, " 2"], *numbers: Float[Carried, ""]
) -> Float[Array, "unknown *_pixel"]:
    """The weights of the quadratic that touches the cost at this image, and lies above it elsewhere."""
    count, top, edge_scale, cost, strength, exponent, flat = (each.astype(jnp.float32) for each in numbers)
    n, scale = image.shape[-1], amplitudes(image, least_amplitude)
    misfit = jnp.sqrt(jnp.maximum(shares[0].astype(jnp.float32) / count, FLATTEST**2))
    roughness = squared_slopes(image / scale) + jnp.where(flat > 0, flat, misfit * 32 / n) ** 2
    return (
        edge_scale * cost * strength * jnp.minimum(top / LONG, 1) ** 2 / n / scale**2 * roughness ** (exponent / 2 - 1)
    )
