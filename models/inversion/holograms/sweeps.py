"""Views as a `Channel` whose pass corrects the image by each of them in turn (Kaczmarz's method).

An intensity tells little of coarse phase, and few views see what lies beside the picture, so for either no convolution
comes near the Hessian. A sweep needs none: its whole correction stands for the Gauss-Newton step of the data, and the
prior then acts on that as on a noisy image.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpscnn.models.inversion.holograms.channel import Pass, PassChannel
from hpscnn.models.inversion.holograms.views import GROUP, Views
from hpscnn.models.inversion.priors.edges import EDGE_COST
from hpscnn.models.inversion.priors.local import amplitude
from hpscnn.models.inversion.unknowns import TINY, Image, Material, Scalar
from hpscnn.runtime.parallel import Carried, concurrently
from hpscnn.runtime.progress import progress
from hpscnn.runtime.traces import traced_once

CHAINS = 2  # of views, side by side. It is no number of devices, so that the result is the same on all machines
CLEAREST = 0.05  # the share of the picture in which nothing is taken to absorb
ROUGHNESS = 0.05  # of a sweep's correction, over the object's amplitude, at a rate of 1 and without noise


class SweepChannel(PassChannel):
    """A `rate` of 1 would just remove a view's residual under single scattering. It runs on the host alone."""

    rate: Scalar
    low: Float[Carried, "unknown *_one"]

    def solve(self, material: Material, image: Image) -> Pass:
        optics, count = self.solver.optics, len(self.views.fields)
        step = np.asarray(self.rate / len(image[0]) / (optics.k * optics.thickness / 2) ** 2, np.float32)
        # Neighbours in the list are neighbours in direction, and tell much the same, so the order is shuffled.
        batches = np.array_split(np.random.default_rng(0).permutation(count), math.ceil(count / GROUP / CHAINS))
        swept, plain = image, 0.0

        def chain(rows: np.ndarray) -> tuple[Image, Scalar]:
            views = self.views.at(np.resize(rows, GROUP))
            return jax.block_until_ready(_swept(views, swept, step, self.low, np.asarray(len(rows))))

        for batch in progress(batches, label="views", patient=True):
            ends, squares = zip(*concurrently(chain, np.array_split(batch, CHAINS)), strict=True)
            swept, plain = _mean(ends), plain + sum(map(float, squares))
        if len(image) > 1:
            swept = self._without_haze(swept)
        # A thick slice holds many small parts, and fewer plains for the prior to keep flat.
        roughness = (
            self.rate * (ROUGHNESS + np.sqrt(self.noise / (self.energy + TINY)) / 3) / optics.thickness ** (2 / 3)
        )
        numbers = plain, step, roughness, self.energy, self.least_amplitude
        return _weighed(swept, image, np.array(numbers, np.float32))

    def hessian(self, solution: Pass, residual: Pass, change: Image, total: Image) -> Image:
        return _added(total, residual.weight, change)

    def shifted(self, solution: Pass, change: Image) -> Pass:
        return solution._replace(gradient=_added(solution.gradient, np.asarray(-1, np.float32), change))

    def _without_haze(self, image: Image) -> Image:
        """A loss that fills the picture is only a dimmer lamp. The bound on the loss would let it build up."""
        margins = ((wide - n) // 2 for wide, n in zip(image.shape[2:], self.solver.optics.pixels, strict=True))
        columns = np.asarray(image)[1].mean(0)[tuple(slice(each, -each or None) for each in margins)]
        return _less(image, np.array([0, np.quantile(columns, CLEAREST)], np.float32).reshape(self.low.shape), self.low)


@traced_once
def _swept(views: Views, image: Image, step: Scalar, low: Image, used: Carried) -> tuple[Image, Scalar]:
    """The image after the first so many views, and the sum of their ‖r‖² as it met them."""

    def correct(index: Array, state: tuple[Image, Scalar]) -> tuple[Image, Scalar]:
        (image, plain), one = state, views.at(index)
        model, derivative, *_ = one.operator.solve(image)
        r, _, slope, _ = one.detector.compare(one.fields, model)
        return jnp.maximum(image + step * derivative.back_project(r.conj() * slope), low), plain + jnp.vdot(r, r).real

    return jax.lax.fori_loop(0, used, correct, (image, jnp.zeros((), jnp.float32)))


@traced_once
def _mean(images: tuple[Image, ...]) -> Image:
    return sum(images) / len(images)


@traced_once
def _less(image: Image, haze: Image, low: Image) -> Image:
    return jnp.maximum(image - haze, low)


@traced_once
def _added(total: Image, weight: Scalar, change: Image) -> Image:
    return total + weight * change


@traced_once
def _weighed(swept: Image, image: Image, numbers: Float[Carried, " 5"]) -> Pass:
    plain, step, roughness, energy, least = numbers
    weight = EDGE_COST / image.shape[-1] / jnp.maximum(amplitude(image), least) ** 2 / roughness
    shares = jnp.stack([jnp.minimum(plain / (energy + TINY), 1), weight * step * plain])
    return Pass(swept - image, step * plain, plain, weight, shares, jnp.isfinite(plain))
