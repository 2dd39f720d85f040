"""The Gauss-Newton step, as a pure function of arrays. Its CG loop solves no PDE, and never waits for the device.

The image moves by S·δz, where S confines it to what may change and R is the prior's precision:
(S·Σ weight·J*J·S + R)·δz = S·Σ weight·J*·r − R·z.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from hpscnn.models.inversion.priors.interface import AbstractPrior, System
from hpscnn.models.inversion.problem import Linearisation
from hpscnn.models.inversion.unknowns import TINY, Bounds, Image, Scalar
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.programs import on_host, repeat
from hpscnn.runtime.traces import small_kernel, storable, traced_once

CONVERGED = 1e-8  # of CG's first squared residual: single precision gets no further


@storable
class Move(NamedTuple):
    """An image after a step, what that adds to the prior's cost, and the step's size relative to z."""

    image: Image
    penalty: Scalar
    size: Scalar  # it is NaN if CG gave no finite step, and the image is then unchanged


class Step(NamedTuple):
    """δz from the image of `data`, with what it takes to make all or a part of it."""

    data: Linearisation
    system: System
    change: Image

    def take(self, fraction: Any = 1.0) -> Move:
        """Go so much of the way, within the bounds."""
        fraction = on_host(fraction).astype(np.float32)
        return _move(self.system, self.change, self.data.image, self.data.problem.bounds, fraction)


@storable
class CGState(NamedTuple):
    """The state of preconditioned conjugate gradients."""

    step: Image
    residual: Image
    direction: Image
    supported: Image  # S·direction
    sizes: Float[Carried, " 2"]  # of the residual: now, and at first


def newton_step(data: Linearisation, prior: AbstractPrior, iterations: int | Int[Carried, ""]) -> Step:
    """The step that minimises the linearised cost, as far as so many iterations of CG find it."""
    system, right_side = prior.system(data)
    zero = np.zeros(data.image.shape, np.float32)
    # An iteration along no direction only chooses the first one.
    state = cg_iteration(system, CGState(zero, right_side, zero, zero, np.zeros(2, np.float32)), zero)
    state = repeat(lambda state: cg_iteration(system, state, data.hessian(state.supported)), state, iterations)
    return Step(data, system, state.step)


@traced_once
def cg_iteration(system: Any, state: CGState, response: Image) -> CGState:
    """Go along the direction, given the Hessian's response to it, and choose the next."""
    size, first = state.sizes
    product = system.support * response + system.damped_product(state.direction)
    curvature = jnp.vdot(state.direction, product)
    going = (curvature > 0) & (size > CONVERGED * first)
    length = going * size / jnp.where(going, curvature, 1)
    residual = state.residual - length * product
    preconditioned = system.precondition(residual)
    new = jnp.vdot(residual, preconditioned)
    direction = preconditioned + going * new / jnp.where(going, size, 1) * state.direction
    sizes = jnp.stack([new, jnp.where(first > 0, first, new)])
    return CGState(state.step + length * state.direction, residual, direction, system.support * direction, sizes)


@small_kernel
def _move(system: Any, step: Image, image: Image, bounds: Bounds, fraction: Scalar) -> Move:
    finite = jnp.isfinite(step).all()
    step = fraction * jnp.where(finite, step.clip(-system.max_step, system.max_step), 0)
    unbounded = image + system.support * step
    moved = unbounded.clip(bounds.low, bounds.high)
    step += moved - unbounded
    penalty = jnp.vdot(step, 2 * system.gradient + system.precision_product(step))
    size = jnp.sqrt(jnp.vdot(step, step) + TINY) / jnp.sqrt(jnp.vdot(system.z, system.z) + TINY)
    return Move(moved, penalty, jnp.where(finite, size, jnp.nan))
