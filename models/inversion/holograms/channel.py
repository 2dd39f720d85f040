"""The views of holograms, as a `Channel`. Its gradient has multiple scattering, and its Hessian is that of single.

No view's fields are kept, so one pass over the views gives both the cost and the gradient. Images are q and any loss,
as [unknown, z, x, y].
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hpscnn.models.inversion.holograms.views import Views
from hpscnn.models.inversion.holograms.weighting import Convolution
from hpscnn.models.inversion.priors.edges import EDGE_COST
from hpscnn.models.inversion.priors.local import amplitude
from hpscnn.models.inversion.problem import Channel
from hpscnn.models.inversion.unknowns import TINY, Image, Material, Scalar
from hpscnn.physics.holography.split_step import ViewOperator
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.programs import on_host
from hpscnn.runtime.traces import storable, traced_once

# The data's weight follows their residual, as an image and over the object's amplitude. That is kept within these: a
# prior that gained with the misfit that it causes would erase the object. Noise raises the second.
ROUGHNESS = 0.01, 0.05


@storable
class Pass(NamedTuple):
    """A volume's solution and residual in one. `gradient` is J*·W·r, without the weight, and `squared` is rᴴ·W·r."""

    gradient: Image
    squared: Scalar
    plain: Scalar  # ‖r‖²
    weight: Scalar
    shares: Float[Carried, " 2"]
    converged: Bool[Carried, ""]


class PassChannel(Channel):
    """Views whose solution is a `Pass`. `totals` are ‖field − 1‖² over the views, and the noise's part of that."""

    spreads_itself: ClassVar[bool] = True
    views: Views
    totals: Float[Carried, " 2"]
    least_amplitude: Scalar

    @property
    def solver(self) -> ViewOperator:
        return self.views.operator

    @property
    def energy(self) -> Scalar:
        return on_host(self.totals[0])

    @property
    def noise(self) -> Scalar:
        return on_host(self.totals[1])

    @property
    def signal(self) -> Scalar:
        return on_host(self.energy - self.noise)

    def unweighted(self, residual: Pass) -> Scalar:
        return residual.plain

    def compare(self, solution: Pass) -> Pass:
        return solution

    def gradient(self, solution: Pass, residual: Pass, total: Image, diagonal: Image | None) -> tuple:
        weight = on_host(residual.weight)
        return total + weight * on_host(solution.gradient), None if diagonal is None else diagonal + weight


class ViewChannel(PassChannel):
    """Its pass weighs each view's residual, and propagates it back."""

    convolution: Convolution

    def solve(self, material: Material, image: Image) -> Pass:
        return _weighed(*self.views.back_project(image), image, self.totals, self.least_amplitude)

    def hessian(self, solution: Pass, residual: Pass, change: Image, total: Image) -> Image:
        return _hessian(self.convolution, residual.weight, change, total)

    def shifted(self, solution: Pass, change: Image) -> Pass:
        gradient = _hessian(self.convolution, np.asarray(-1, np.float32), change, solution.gradient)
        fall = (change * (on_host(gradient) + on_host(solution.gradient))).sum()
        return solution._replace(gradient=gradient, squared=on_host(on_host(solution.squared) - fall))


@traced_once
def _weighed(gradient: Image, squared: Scalar, plain: Scalar, image: Image, totals: Carried, least: Scalar) -> Pass:
    """A pass from its sums over the views."""
    (energy, noise), size = totals, jnp.maximum(amplitude(image), least)
    residual = jnp.sqrt(jnp.maximum(squared, 0) / image[0].size + TINY) / size
    from_noise = residual * jnp.sqrt(jnp.minimum(noise / (plain + TINY), 1) + TINY)
    weight = EDGE_COST / image.shape[-1] / size**2 / residual.clip(ROUGHNESS[0], ROUGHNESS[1] + from_noise)
    shares = jnp.stack([jnp.minimum(plain / (energy + TINY), 1), weight * squared])
    return Pass(gradient, squared, plain, weight, shares, jnp.isfinite(squared))


@traced_once
def _hessian(convolution: Convolution, weight: Scalar, change: Image, total: Image) -> Image:
    return total + weight * convolution(change)
