"""The Gauss-Newton step, as a pure function of arrays. Its CG loop solves no PDE, and never waits for the device.

The image moves by S·δz, where S confines it to what may change and R is the prior's precision:
(S·Σ weight·J*J·S + R)·δz = S·Σ weight·J*·r − R·z.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hpscnn.models.inversion.priors.interface import AbstractPrior, System
from hpscnn.models.inversion.problem import Linearised
from hpscnn.models.inversion.residual import Scalar
from hpscnn.models.inversion.unknowns import Bounds, Image
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.programs import repeat
from hpscnn.runtime.traces import small_kernel, storable, traced_once

CONVERGED = 1e-8  # of CG's first squared residual: single precision gets no further


@storable
class Move(NamedTuple):
    """An image after a step, what that adds to the prior's cost, and the step's size relative to z."""

    image: Image
    penalty: Scalar
    size: Scalar


class Step(NamedTuple):
    """δz, with what it takes to make all or a part of it."""

    data: Any  # a `Linearised`
    system: System
    change: Image

    def take(self, fraction: float = 1.0) -> Move:
        return _move(self.system, self.change, self.data.image, self.data.problem.bounds, np.float32(fraction))


@storable
class _Search(NamedTuple):
    """The state of preconditioned conjugate gradients."""

    step: Image
    residual: Image
    direction: Image
    supported: Image  # S·direction
    sizes: Float[Carried, " 2"]  # of the residual: now, and at first


def newton_step(data: Linearised, prior: AbstractPrior, iterations: int) -> Step:
    """The step that minimises the linearised cost, as far as so many iterations of CG find it."""
    system, right_side = prior.system(data, data.gradient())
    zero = np.zeros(data.image.shape, np.float32)
    search = _turn(system, _Search(zero, right_side, zero, zero, np.zeros(2, np.float32)), zero)
    search = repeat(lambda search: _turn(system, search, data.hessian(search.supported)), search, iterations)
    return Step(data, system, search.step)


@traced_once
def _turn(system: Any, search: _Search, response: Image) -> _Search:
    """Go along the direction, given the Hessian's response to it, and choose the next."""
    (size, first), product = search.sizes, system.support * response + system.precision(search.direction)
    curvature = jnp.vdot(search.direction, product)
    going = (curvature > 0) & (size > CONVERGED * first)
    length = going * size / jnp.where(going, curvature, 1)
    residual = search.residual - length * product
    preconditioned = system.precondition(residual)
    new = jnp.vdot(residual, preconditioned)
    direction = preconditioned + going * new / jnp.where(going, size, 1) * search.direction
    sizes = jnp.stack([new, jnp.where(first > 0, first, new)])
    return _Search(search.step + length * search.direction, residual, direction, system.support * direction, sizes)


@small_kernel
def _move(system: Any, step: Image, image: Image, bounds: Bounds, fraction: Scalar) -> Move:
    step = fraction * jnp.where(jnp.isfinite(step).all(), step.clip(-system.stride, system.stride), 0)
    unbounded = image + system.support * step
    moved = unbounded.clip(bounds.low, bounds.high)
    step += moved - unbounded
    penalty = jnp.vdot(step, 2 * system.force + system.pull(step))
    return Move(moved, penalty, jnp.sqrt((jnp.vdot(step, step) + 1e-30) / (jnp.vdot(system.z, system.z) + 1e-20)))
