"""Damped Gauss-Newton descent over any set of frequencies. The CG loop solves no PDE.

The estimate is q = base + S·z, where S confines z to the object, and R is the prior's precision. With w weighing
each frequency by its noise, a step solves (S·Σ w·DF*DF·S + R)·δz = S·Σ w·DF*·r − R·z. Letting z run free outside S
keeps R close to a plain convolution, which an FFT preconditions well.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from hpscnn.models.inversion.bands import Linearisation
from hpscnn.models.inversion.survey import Survey, Table
from hpscnn.models.method import Images
from hpscnn.physics import grid
from hpscnn.physics.precision import full_precision
from hpscnn.runtime.parallel import Carried, per_device

Image = Float[Array, "n n"]
Spectrum = Float[Array, "n half"]
PerBand = Float[Array, " band"]


class Prior(NamedTuple):
    """What is believed about each sample's q.

    With a `mean`, it is a Gaussian prior of spectrum `power`. Without one it only damps each step. If that damping is
    `adaptive`, `power` gives only its shape: its size is the one that would account for the residual.
    """

    support: Images
    power: Float[Carried, "sample n half"]
    mean: Images | None = None
    stiffness: Images | None = None  # adds Σ stiffness·|∇z|² to a Gaussian prior's cost, which is how edges are kept
    adaptive: bool = True


class Effort(NamedTuple):
    """How hard to descend."""

    steps: int
    iterations: int  # of CG, in each step
    slack: float = 0.0  # how much of the residual is put down to the model, and so treated as noise
    linear: float = 0.0  # from a relative misfit below this, one more step is taken unchecked, and is the last
    patient: bool = True  # whether a rejected step is halved and tried again, or ends the descent


class Descent(NamedTuple):
    """Where a descent has ended."""

    q: Float[np.ndarray, "sample n n"]
    unexplained: Table  # `Survey.unexplained` for the last estimate that was checked
    uncertainty: Float[np.ndarray, " sample"]  # roughly the root mean square error that the last step leaves


class _Problem(NamedTuple):
    """What stays fixed during a descent. All priors take this one form, so that they share compiled code."""

    variance: Float[Carried, "*sample band"]  # of an entry
    noise: Float[Carried, "*sample band"]  # the squared residual that noise alone leaves
    signal: Float[Carried, "*sample band"]
    rank: Float[Carried, "*sample band"]  # about how many numbers the frequency can tell
    support: Float[Carried, "*sample n n"]
    power: Float[Carried, "*sample n half"]
    stiffness: Float[Carried, "*sample n n"]
    base: Float[Carried, "*sample n n"]
    anchored: Float[Carried, "*sample"]  # 1 if the prior pulls z to zero, 0 if it only damps steps
    adaptive: Float[Carried, "*sample"]


class _Walk(NamedTuple):
    q: Float[Carried, "*sample n n"]  # where to solve next; once done, the result
    trial: Float[Carried, "*sample n n"]  # its z
    best: Float[Carried, "*sample n n"]
    squared: Float[Carried, "*sample band"]  # the residuals at `best`
    uncertainty: Float[Carried, "*sample"]
    done: Bool[Carried, "*sample"]


def descend(
    survey: Survey, frequencies: Sequence[int], q: Images, prior: Prior, effort: Effort, variance: Table | None = None
) -> Descent:
    """Fit the given frequencies together, starting from q. A step that raises the cost is rejected.

    `variance` replaces the noise that the survey has measured.
    """
    bands, count, q = [survey.bands[index] for index in frequencies], len(survey), np.asarray(q, np.float32)
    problem = _problem(survey, list(frequencies), q, prior, variance)
    z = np.divide(q - problem.base, problem.support, out=np.zeros_like(q), where=problem.support > 0)
    unknown = np.full((count, len(bands)), np.inf, np.float32)
    walk = _Walk(problem.base + problem.support * z, z, z, unknown, np.zeros(count, np.float32), np.zeros(count, bool))
    for step in range(effort.steps + 1):
        iterations = effort.iterations if step < effort.steps else 0
        settings = np.array([iterations, effort.slack, effort.linear, effort.patient], np.float32)
        walk = _advance(settings, problem, walk, [band.linearise(walk.q) for band in bands])
        if np.asarray(walk.done).all():  # the only value that the host waits for
            break
    unexplained = survey.unexplained(np.asarray(walk.squared), frequencies)
    return Descent(np.asarray(walk.q), unexplained, np.asarray(walk.uncertainty))


def _problem(survey: Survey, chosen: list[int], q: Images, prior: Prior, variance: Table | None) -> _Problem:
    noise, entries, signal = (table[:, chosen] for table in (survey.noise, survey.inside, survey.signal))
    kbar, anchored = survey.acquisition.kbar, prior.mean is not None
    rank = np.clip((2 * np.pi * kbar[chosen] + 3) ** 2, 1, np.maximum(entries, 1))
    if variance is None:
        # No fit is asked to be closer than this. Only long waves see some detail near a dense object's rim, and
        # CG would need several times the iterations to find it if short waves were trusted as much.
        tolerance = np.maximum(0.01 * (kbar[chosen] / kbar[-1]) ** 2, 1e-4)
        variance = noise + tolerance**2 * signal / rank
    parts = (
        *(variance, noise * entries, signal, rank, prior.support, prior.power),
        np.zeros_like(q) if prior.stiffness is None else prior.stiffness,
        prior.mean if anchored else q,
        np.full(len(q), anchored),
        np.full(len(q), prior.adaptive and not anchored),
    )
    return _Problem(*(np.asarray(part, np.float32) for part in parts))


@per_device
@full_precision
def _advance(settings: Float[Array, " 4"], problem: _Problem, walk: _Walk, bands: list[Linearisation]) -> _Walk:
    """Judge the trial that has just been solved for, and propose the next."""
    iterations, slack, linear, patient = settings
    squared = jnp.stack([band.squared_residual for band in bands])
    excess = jnp.maximum(squared - problem.noise, 0)

    def weights(squared: PerBand) -> PerBand:
        by_chance = problem.noise + 3 * jnp.sqrt(problem.noise) * jnp.sqrt(problem.variance)
        variance = problem.variance + slack * jnp.maximum(squared - by_chance, 0) / problem.rank
        return jnp.where(problem.signal > 0, 2 / variance, 0)

    def pull(z: Image) -> Image:
        return problem.anchored * _precision(z, problem.power, problem.stiffness)

    def cost(z: Image, squared: PerBand) -> Float[Array, ""]:
        return weights(walk.squared) @ squared + jnp.vdot(z, pull(z))

    first = jnp.isinf(walk.squared).any()
    accepted = ~walk.done & (first | (cost(walk.trial, squared) <= cost(walk.best, walk.squared)))
    step, uncertainty = jax.lax.cond(
        accepted & (iterations > 0),
        lambda: _step(bands, weights(squared), excess, pull(walk.trial), problem, iterations.astype(int)),
        lambda: (jnp.where(accepted | walk.done, 0, walk.trial - walk.best) / 2, walk.uncertainty),
    )
    best = jnp.where(accepted, walk.trial, walk.best)
    trial = best + jnp.where(jnp.isfinite(step).all(), step, 0)  # data that are all zero give no step
    unchecked = accepted & ~(excess.sum() > linear**2 * problem.signal.sum())
    done = walk.done | unchecked | (~accepted & (patient == 0)) | (iterations == 0)
    best = jnp.where(unchecked, trial, best)
    q = problem.base + problem.support * jnp.where(done, best, trial)
    return _Walk(q, trial, best, jnp.where(accepted, squared, walk.squared), uncertainty, done)


def _step(
    bands: list[Linearisation], weights: PerBand, excess: PerBand, pull: Image, problem: _Problem, limit: Int[Array, ""]
) -> tuple[Image, Float[Array, ""]]:
    """δz by at most `limit` iterations of CG, and the uncertainty that it leaves."""
    support, n = problem.support, len(problem.support)

    def hessian(z: Image) -> Image:
        return support * sum(weight * band.normal(support * z) for weight, band in zip(weights, bands, strict=True))

    symbol = _symbol(hessian(jnp.asarray(_white(n))), support)
    expected = jnp.mean(support**2) * 2 * jnp.sum(symbol * problem.power)  # the cost of a draw from the prior
    power = problem.power * jnp.where(problem.adaptive, (weights @ excess + 1e-6) / expected, 1)
    laplacian = (2 * np.sin(np.pi * np.minimum(grid.cycles(n) / n, 0.5))).astype(np.float32) ** 2
    posterior = 1 / (symbol + 1 / power + laplacian * jnp.mean(problem.stiffness) / 2)
    step, _ = jax.scipy.sparse.linalg.cg(
        lambda z: hessian(z) + _precision(z, power, problem.stiffness),
        support * sum(weight * band.gradient for weight, band in zip(weights, bands, strict=True)) - pull,
        M=lambda residual: _convolve(residual, posterior),
        maxiter=limit,  # type: ignore[arg-type]
        tol=1e-5,
    )
    return step, jnp.sqrt(posterior.mean())


def _precision(z: Image, power: Spectrum, stiffness: Image) -> Image:
    """R·z: the inverse of the covariance, less div(stiffness·∇z) by forward differences."""
    along_y, along_x = (stiffness * (jnp.roll(z, -1, axis) - z) for axis in (0, 1))
    return _convolve(z, 1 / power) + jnp.roll(along_y, 1, 0) - along_y + jnp.roll(along_x, 1, 1) - along_x


@cache
def _white(n: int) -> Float[np.ndarray, "n n"]:
    """A fixed image with a flat spectrum."""
    spectrum = np.fft.rfft2(np.random.default_rng(0).normal(size=(n, n)))
    return (np.fft.irfft2(spectrum / abs(spectrum), (n, n)) * n).astype(np.float32)


def _symbol(response: Image, support: Image) -> Spectrum:
    """The convolution nearest to the Hessian, from its response to `_white`. It preconditions CG."""
    n = len(response)
    correlation = _convolve(response, jnp.asarray(np.fft.rfft2(_white(n)).conj(), jnp.complex64))
    window = np.fft.ifftshift(np.exp(-((grid.radius(n) / 0.15) ** 2))).astype(np.float32)
    return abs(jnp.fft.rfft2(correlation * window)) / jnp.sum(support**2)


def _convolve(image: Image, symbol: Inexact[Array, "n half"]) -> Image:
    return jnp.fft.irfft2(jnp.fft.rfft2(image) * symbol, image.shape)
