"""The least-squares problem of holograms. Its gradient has multiple scattering, and its Hessian is that of single.

That Hessian is a convolution, so between two passes over the views any number of steps can be taken by FFTs alone.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpscnn.models.inversion.residual import Scalar
from hpscnn.models.inversion.unknowns import Bounds, Image
from hpscnn.models.inversion.volumes.views import Views
from hpscnn.runtime.traces import traced_once


@dataclass(frozen=True, eq=False)
class Model:
    """The quadratic that stands for the data's cost near the `anchor`, where a pass has found the `pull`.

    Images are q [1, z, x, y]. `damping` is added to the Hessian, for what multiple scattering sees beyond it.
    """

    views: Views
    anchor: Image
    pull: Image
    weight: Scalar
    damping: Scalar
    bounds: Bounds
    least_height: Scalar
    top: Scalar

    def linearise(self, image: Image) -> "Point":
        pull, rise = _moved(*self.spectra, self.pull, image, self.anchor)
        return Point(self, image, pull, np.array([rise], float))

    @property
    def spectra(self) -> tuple[Array, Array, Scalar]:
        return self.views.symbol, self.views.weighting.density, self.damping


@dataclass(frozen=True, eq=False)
class Point:
    """A `Linearised` for volumes. `squared` counts from the anchor's."""

    problem: Model
    image: Image
    pull: Image
    squared: Float[np.ndarray, " 1"]
    count: ClassVar[int] = 1
    loose: ClassVar[bool] = False
    signal: ClassVar[np.ndarray] = np.ones(1)
    shares: ClassVar[np.ndarray] = np.zeros(2)

    def gradient(self) -> Image:
        return self.problem.weight * np.asarray(self.pull)

    def hessian(self, change: Image) -> Image:
        return _hessian(*self.problem.spectra, self.problem.weight, change)

    def diagonal(self) -> Image:
        return np.full((1,) * self.image.ndim, self.problem.weight)

    @property
    def weights(self) -> Float[np.ndarray, " 1"]:
        return np.array([self.problem.weight], float)


@traced_once
def _hessian(symbol: Array, whole: Array, damping: Scalar, weight: Scalar, change: Image) -> Image:
    """`whole` gives only the shape of the FFT."""
    response = jnp.fft.irfftn((symbol + damping) * jnp.fft.rfftn(change[0], whole.shape), whole.shape)
    return weight * response[tuple(map(slice, change.shape[1:]))][None]


@traced_once
def _moved(
    symbol: Array, whole: Array, damping: Scalar, pull: Image, image: Image, anchor: Image
) -> tuple[Array, Array]:
    """The pull at another image, and what the weighted ‖r‖² gains on the way."""
    response = _hessian(symbol, whole, damping, jnp.float32(1), change := image - anchor)
    return pull - response, jnp.vdot(change, response - 2 * pull)
