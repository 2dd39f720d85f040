"""One sample's problem and one step on it, for programs of your own. Both work under jit, vmap, pmap and grad."""

from dataclasses import fields, replace
from numbers import Integral

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from hpscnn.models.inversion.plan.limits import Limits
from hpscnn.models.inversion.posing import pose
from hpscnn.models.inversion.priors.interface import Prior
from hpscnn.models.inversion.problem import LeastSquares, Linearisation
from hpscnn.models.inversion.step import newton_step
from hpscnn.models.inversion.survey import survey_of
from hpscnn.physics.hps.set_up import Needs
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.precision import turn_on_64_bit
from hpscnn.runtime.errors import InputError, ShapeError
from hpscnn.runtime.programs import tracing
from hpscnn.runtime.scope import arithmetic, own_call

Given = Shaped[Array | np.ndarray, "..."]  # what a caller passes, whose shape we check ourselves


class Problem(LeastSquares):
    """One sample's data with its solvers' tables, as a pytree. Those of one rig can be stacked for `vmap`.

    An image is q [y, x] on an n grid of cells. With `unknowns` such as "q,loss" it is [unknown, y, x], and holds q,
    asinh(loss) and log(density) in that order. The solvers are sized for a q up to `contrast`.
    """

    def __init__(self, measurements: Measurements, n: int = 64, *, unknowns: str = "q", contrast: float = 3.0) -> None:
        if len(measurements) != 1:
            raise InputError(f"a Problem holds one sample, not {len(measurements)}. Choose one with .samples([0])")
        if np.isinf(measurements.d).any() or np.isnan(measurements.d).all():
            raise InputError("d must be finite where it is not NaN, and needs a measured entry")
        if not isinstance(n, Integral) or n < 4:
            raise InputError(f"the grid must have a whole number of at least 4 pixels a side, not {n}")
        if not -1 < contrast < np.inf:
            raise InputError(f"the contrast is the highest q to expect, a finite number above -1, not {contrast}")
        if tracing():
            raise InputError("build a Problem outside jit, vmap and grad, and pass it in")
        turn_on_64_bit()
        with own_call():
            sought = Limits.of(unknowns, None, None).range_for(measurements.acquisition)[1]
            # What is found in one sample's data must not change the shapes of its arrays.
            survey = replace(survey_of(measurements), reducible=False)
            posed = pose(survey, range(len(survey.d)), n, sought, Needs(1 + contrast, finer=2))
        for field in fields(posed):
            setattr(self, field.name, getattr(posed, field.name))

    def misfit(self, q: Given) -> Float[Array, ""]:
        """‖d − F[q]‖/‖d‖ over all frequencies. It is NaN if the solver has lost its digits."""
        with arithmetic():
            data = _linearised(self, jnp.asarray(q))
            squared = sum(residual.squared for residual in data.residuals)
            energy = sum(channel.variance.energy for channel in self.channels)
            return _if_sound(data, jnp.sqrt(squared / jnp.where(energy > 0, energy, 1)))


def gauss_newton_step(problem: Problem, q: Given, prior: Prior, iterations: int = 10) -> Float[Array, "..."]:
    """The image after one damped Gauss-Newton step from q, by so many `iterations` of CG. It has q's shape and type.

    It is the step that `newton` takes, which also halves one that raises the cost. A failed solve gives NaN, and so
    does a prior that is not finite or has negative weights.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"the problem must be a models.Problem, not a {type(problem).__name__}")
    if not isinstance(iterations, Integral) or iterations < 1:
        raise InputError(f"iterations must be a whole number from 1 up, and static under jit, not {iterations}")
    if not isinstance(prior, Prior):
        raise InputError(f"the prior must be a models.Prior, such as models.TotalVariation(), not {prior!r}")
    with arithmetic():
        data = _linearised(problem, q := jnp.asarray(q))
        step = newton_step(data, prior, int(iterations))
        image = _if_sound(data, jnp.where(jnp.isfinite(step.change).all(), step.take().image, jnp.nan))
        return image.reshape(q.shape).astype(jnp.result_type(q, jnp.float32))


def _linearised(problem: Problem, q: Given) -> Linearisation:
    shape = problem.bounds.base.shape
    if np.ndim(problem.top):
        raise ShapeError("these are stacked Problems. Map over them with jax.vmap or jax.pmap")
    if jnp.iscomplexobj(q) or q.shape not in (shape, shape[1:] if shape[0] == 1 else None):
        expected = shape[1:] if shape[0] == 1 else shape
        raise ShapeError(f"the image must be real and of shape {expected}, not {q.dtype}{q.shape}")
    return problem.linearise(jnp.asarray(q, jnp.float32).reshape(shape))


def _if_sound(data: Linearisation, result: Array) -> Array:
    return jnp.where(jnp.stack([each.solved.sound for each in data.solutions]).all(), result, jnp.nan)
