"""One sample's problem, and the step and the descent on it, for programs of your own. All are pure JAX."""

from dataclasses import fields, replace
from numbers import Integral

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from hpscnn.models.inversion import descent
from hpscnn.models.inversion.antennas.channel import AntennaChannel
from hpscnn.models.inversion.antennas.posing import pose
from hpscnn.models.inversion.antennas.survey import survey_of
from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.inversion.plan.refinement import FINAL_TOLERANCE
from hpscnn.models.inversion.plan.stages import follow
from hpscnn.models.inversion.plan.view_fitting import SET_UP
from hpscnn.models.inversion.plan.views import HologramState
from hpscnn.models.inversion.priors.interface import Prior
from hpscnn.models.inversion.problem import LeastSquares, Linearisation
from hpscnn.models.inversion.step import newton_step
from hpscnn.models.inversion.unknowns import Image
from hpscnn.physics.forward import HIGHEST_KBAR
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.operator import Needs
from hpscnn.physics.precision import turn_on_64_bit
from hpscnn.physics.solver_names import chosen_solver
from hpscnn.runtime.errors import InputError, ShapeError
from hpscnn.runtime.programs import tracing
from hpscnn.runtime.scope import arithmetic, own_call

Given = Shaped[Array | np.ndarray, "..."]  # what a caller passes, whose shape we check ourselves


class Problem(LeastSquares):
    """One sample's data with its solvers' tables and its bounds, as a pytree. Those of one rig can be stacked.

    For measurements an image is q [y, x] or [z, y, x] on an n grid of cells. With `unknowns` such as "q,loss" it is
    [unknown, y, x], and holds q, asinh(loss) and log(density) in that order. The `solver` is sized for a q up to
    `contrast`. For holograms it is q [z, y, x] on the voxels that `reconstruct` gives, or [z, x] in 2D, and "q,loss"
    adds an axis in the same way. Each view's phase and brightness are fitted, and its geometry is as stated.
    """

    shape: tuple[int, ...] = eqx.field(static=True, default=())  # that of an image

    def __init__(
        self,
        measurements: Measurements | Holograms,
        n: int = 64,
        *,
        unknowns: str = "q",
        contrast: float = 3.0,
        solver: str = "auto",
    ) -> None:
        if tracing():
            raise InputError("build a Problem outside jit, vmap and grad, and pass it in")
        limits = Limits.of(unknowns, None, None)
        turn_on_64_bit()
        with own_call():
            if isinstance(measurements, Holograms):
                chosen_solver(solver, for_holograms=True)
                posed, self.shape = _of_holograms(measurements, limits)
            else:
                posed, self.shape = _of_measurements(measurements, n, limits, contrast, solver)
        for field in fields(posed):
            setattr(self, field.name, getattr(posed, field.name))

    def misfit(self, q: Given) -> Float[Array, ""]:
        """‖d − F[q]‖/‖d‖ over all frequencies or views. It is NaN if a solve has failed."""
        with arithmetic():
            data = _linearised(self, jnp.asarray(q))
            squared = sum(jnp.asarray(channel.unweighted(residual)) for channel, _, residual in data.parts)
            energy = sum(channel.energy for channel in self.channels)
            return jnp.where(data.converged, jnp.sqrt(squared / jnp.where(energy > 0, energy, 1)), jnp.nan)


def gauss_newton_step(problem: Problem, q: Given, prior: Prior, iterations: int = 10) -> Float[Array, "..."]:
    """The image after one damped Gauss-Newton step from q, by so many `iterations` of CG. It has q's shape and type.

    It is the step of `descend`, without its control. A failed solve gives NaN, and so does a prior that is not finite
    or has negative weights.
    """
    _check(problem, prior, iterations=iterations)
    with arithmetic():
        data = _linearised(problem, jnp.asarray(q))
        step = newton_step(data, prior, int(iterations))
        return _like(problem, jnp.asarray(q), step.take().image, data.converged & jnp.isfinite(step.change).all())


def descend(problem: Problem, q: Given, prior: Prior, steps: int = 8, iterations: int = 10) -> Float[Array, "..."]:
    """The image after at most so many Gauss-Newton `steps` from q, each by so many `iterations` of CG.

    It is the descent of `newton`. A step that raises the cost or whose solve fails is halved, and one that hardly
    changes the image is the last. The result has q's shape and type. It is NaN if the solve fails for q itself, or if
    the prior is not finite or has negative weights.
    """
    _check(problem, prior, steps=steps, iterations=iterations)
    with arithmetic():
        data = _linearised(problem, jnp.asarray(q))
        ended = descent.descend(data, prior, descent.DescentOptions(int(steps), int(iterations), FINAL_TOLERANCE))
        return _like(problem, jnp.asarray(q), ended.image, data.converged & ended.valid)


def _of_measurements(
    measurements: Measurements, n: int, limits: Limits, contrast: float, solver: str
) -> tuple[LeastSquares, tuple[int, ...]]:
    if len(measurements) != 1:
        raise InputError(f"a Problem holds one sample, not {len(measurements)}. Choose one with .samples([0])")
    if np.isinf(measurements.d).any() or np.isnan(measurements.d).all():
        raise InputError("d must be finite where it is not NaN, and needs a measured entry")
    if not isinstance(n, Integral) or n < 4:
        raise InputError(f"the grid must have a whole number of at least 4 pixels a side, not {n}")
    if not -1 < contrast < np.inf:
        raise InputError(f"the contrast is the highest q to expect, a finite number above -1, not {contrast}")
    wavelengths = measurements.acquisition.kbar[-1] * np.sqrt(1 + contrast)
    if wavelengths > 2 * HIGHEST_KBAR:
        raise InputError(
            f"at contrast={contrast:g} the square is {wavelengths:.0f} wavelengths wide, and the solvers take "
            f"{2 * HIGHEST_KBAR}. Lower the contrast, or leave out the top frequencies"
        )
    # What is found in one sample's data must not change the shapes of its arrays.
    dimensions = measurements.acquisition.dimensions
    survey = replace(survey_of(measurements), reducible=False, solver=chosen_solver(solver, False, dimensions))
    sought, needs = limits.range_for(measurements.acquisition)[1], Needs(1.0 + contrast, finer=2, certain=True)
    shape = (n,) * dimensions if len(sought.names) == 1 else (len(sought.names), *(n,) * dimensions)
    return pose(survey, range(len(survey.d)), n, sought, needs), shape


def _of_holograms(given: Holograms, limits: Limits) -> tuple[LeastSquares, tuple[int, ...]]:
    survey = HologramSurvey.of(given)
    survey.check(limits)
    limits = replace(limits, unknowns=limits.unknowns or ("q",))
    state = follow(SET_UP, HologramState(survey, survey.as_stated, limits))[0]
    shape = survey.extent.shape if len(state.result) == 1 else (len(state.result), *survey.extent.shape)
    return state.problem(state.all_views), shape


def _check(problem: object, prior: object, **counts: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"the problem must be a models.Problem, not a {type(problem).__name__}")
    for name, count in counts.items():
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"{name} must be a whole number of at least 1, and static under jit, not {count}")
    if not isinstance(prior, Prior):
        raise InputError(f"the prior must be a models.Prior, such as models.TotalVariation(), not {prior!r}")


def _linearised(problem: Problem, q: Given) -> Linearisation:
    if np.ndim(problem.top):
        raise ShapeError("these are stacked Problems. Map over them with jax.vmap or jax.pmap")
    count = len(problem.bounds.base)
    if jnp.iscomplexobj(q) or q.shape not in (problem.shape, (1, *problem.shape) if count == 1 else None):
        raise ShapeError(f"the image must be real and of shape {problem.shape}, not {q.dtype}{q.shape}")
    pixels = problem.shape if count == 1 else problem.shape[1:]
    return problem.linearise(_reordered(problem, jnp.asarray(q, jnp.float32).reshape(count, *pixels)))


def _like(problem: Problem, q: Array, image: Image, valid: Array | np.ndarray | np.bool_) -> Array:
    """The inversion's image in the shape and type of the caller's, or NaN."""
    return (
        jnp.where(valid, _reordered(problem, image), jnp.nan).reshape(q.shape).astype(jnp.result_type(q, jnp.float32))
    )


def _reordered(problem: Problem, image: Image) -> Image:
    """Between a caller's volume [1, z, y, x] and that of holograms, [1, z, x, y]. A plane stays as it is."""
    return image if isinstance(problem.channels[0], AntennaChannel) else image.swapaxes(2, -1)
