"""Damped Gauss-Newton descent over any set of frequencies. The CG loop solves no PDE.

The estimate is q = base + S·z, where S confines z to the object, and z has a stationary covariance C. With w
weighing each frequency by its noise, a step solves (S·Σ w·DF*DF·S + C⁻¹)·δz = S·Σ w·DF*·r − C⁻¹·z.
Letting z run free outside S keeps C a plain convolution, which an FFT preconditions well.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from models.bands import Linearisation
from models.method import Images
from models.survey import Survey, Table
from physics import grid
from physics.precision import full_precision
from runtime.parallel import per_device

Image = Float[Array, "n n"]
Spectrum = Float[Array, "n half"]


class Prior(NamedTuple):
    """What is believed about q, for each sample.

    With a `mean`, it is a Gaussian prior of spectrum `power`. Without one it only damps each step, and if
    `adaptive`, `power` gives only the shape of the damping: the size is the one that would account for the residual.
    """

    support: Images
    power: Float[Array | np.ndarray, "sample n half"]
    mean: Images | None = None
    stiffness: Images | None = None  # adds Σ stiffness·|∇z|² to a Gaussian prior's cost, which is how edges are kept
    adaptive: bool = True


class Effort(NamedTuple):
    """How hard to descend."""

    steps: int
    iterations: int  # of CG, in each step
    slack: float = 0.0  # the share of the residual that is put down to the linearisation, and treated as noise
    linear: float = 0.0  # from a relative misfit below this, one more step is taken unchecked, and is the last
    patient: bool = True  # whether a rejected step is halved and tried again, or ends the descent


class Descent(NamedTuple):
    """Where a descent has ended, and `Survey.unexplained` for the last estimate that it has checked."""

    q: Float[np.ndarray, "sample n n"]
    unexplained: Table
    uncertainty: Float[np.ndarray, " sample"]  # roughly the root mean square error that the last step leaves


class _Scales(NamedTuple):
    """One sample's constants for each frequency."""

    variance: Float[Array | np.ndarray, "..."]  # of an entry, from noise and the solver's error
    noise: Float[Array | np.ndarray, "..."]  # the squared residual that noise alone leaves, within the band
    energy: Float[Array | np.ndarray, "..."]  # of the signal
    rank: Float[Array | np.ndarray, "..."]  # about how many numbers the frequency can tell
    support: Float[Array | np.ndarray, "..."]
    power: Float[Array | np.ndarray, "..."]
    stiffness: Float[Array | np.ndarray, "..."]
    base: Float[Array | np.ndarray, "..."]
    anchored: Bool[Array | np.ndarray, "..."]
    adaptive: Bool[Array | np.ndarray, "..."]


class _Walk(NamedTuple):
    q: Float[Array | np.ndarray, "..."]  # where to solve next; once done, the result
    trial: Float[Array | np.ndarray, "..."]  # its z
    best: Float[Array | np.ndarray, "..."]
    squared: Float[Array | np.ndarray, "..."]  # residuals at `best`
    uncertainty: Float[Array | np.ndarray, "..."]
    done: Bool[Array | np.ndarray, "..."]


def descend(
    survey: Survey, frequencies: Sequence[int], q: Images, prior: Prior, effort: Effort, variance: Table | None = None
) -> Descent:
    """Fit the given frequencies together, starting from q. A step that raises the cost is rejected.

    `variance` replaces the noise that the survey has measured.
    """
    bands, count = [survey.bands[index] for index in frequencies], len(survey)
    q = np.asarray(q, np.float32)
    scales = _scales(survey, list(frequencies), q, prior, variance)
    z = np.divide(q - scales.base, scales.support, out=np.zeros_like(q), where=scales.support > 0)
    walk = _Walk(
        scales.base + scales.support * z,
        z,
        z,
        np.full((count, len(bands)), np.inf, np.float32),
        np.zeros(count, np.float32),
        np.zeros(count, bool),
    )
    for step in range(effort.steps + 1):
        iterations = effort.iterations if step < effort.steps else 0
        settings = np.array([iterations, effort.slack, effort.linear, effort.patient], np.float32)
        walk = _advance(settings, scales, walk, [band.linearise(walk.q) for band in bands])
        if np.asarray(walk.done).all():  # the only value that the host waits for
            break
    return Descent(
        np.asarray(walk.q), survey.unexplained(np.asarray(walk.squared), frequencies), np.asarray(walk.uncertainty)
    )


def _scales(survey: Survey, chosen: list[int], q: Images, prior: Prior, variance: Table | None) -> _Scales:
    noise, entries, energy = (table[:, chosen] for table in (survey.noise, survey.inside, survey.signal))
    rank = np.clip((2 * np.pi * survey.acquisition.kbar[chosen] + 3) ** 2, 1, np.maximum(entries, 1))
    if variance is None:
        # No fit is asked to be closer than this. Only long waves see some detail near a dense object's rim, and
        # CG would need ten times the iterations to find it if short waves were trusted as much.
        tolerance = np.maximum(0.01 * (survey.acquisition.kbar[chosen] / survey.acquisition.kbar[-1]) ** 2, 1e-4)
        variance = noise + tolerance**2 * energy / rank
    anchored = prior.mean is not None
    stiffness = np.zeros_like(q) if prior.stiffness is None else prior.stiffness
    base = q if prior.mean is None else prior.mean
    numbers = (variance, noise * entries, energy, rank, prior.support, prior.power, stiffness, base)
    return _Scales(
        *(np.asarray(x, np.float32) for x in numbers),
        *(np.full(len(survey), flag) for flag in (anchored, prior.adaptive and not anchored)),
    )  # type: ignore


@per_device
@full_precision
def _advance(settings: Float[Array, " 4"], scales: _Scales, walk: _Walk, linearisations: list[Linearisation]) -> _Walk:
    """Judge the trial that has just been solved for, and propose the next."""
    iterations, slack, linear, patient = settings
    squared = jnp.stack([linearisation.squared_residual for linearisation in linearisations])

    def weights(squared: Array) -> Array:
        variance = scales.variance + slack * jnp.maximum(squared - scales.noise, 0) / scales.rank
        return jnp.where(variance > 0, 2 / variance, 0)

    def restoring(z: Image) -> Image:
        return scales.anchored * _convolve(z, 1 / scales.power) + _bend(z, scales.stiffness)

    def cost(z: Image, squared: Array) -> Array:
        return weights(walk.squared) @ squared + jnp.vdot(z, restoring(z))

    first = jnp.isinf(walk.squared).any()
    accepted = ~walk.done & (first | (cost(walk.trial, squared) <= cost(walk.best, walk.squared)))
    excess = jnp.maximum(squared - scales.noise, 0)

    def propose() -> tuple[Image, Array]:
        return _solve(linearisations, weights(squared), excess, restoring(walk.trial), scales, iterations.astype(int))

    def retreat() -> tuple[Image, Array]:
        return jnp.where(accepted | walk.done, 0, walk.trial - walk.best) / 2, walk.uncertainty

    step, uncertainty = jax.lax.cond(accepted & (iterations > 0), propose, retreat)
    best = jnp.where(accepted, walk.trial, walk.best)
    trial = best + jnp.where(jnp.isfinite(step).all(), step, 0)
    unchecked = accepted & ~(excess.sum() > linear**2 * scales.energy.sum())
    done = walk.done | unchecked | (~accepted & (patient == 0)) | (iterations == 0)
    best = jnp.where(unchecked, trial, best)
    q = scales.base + scales.support * jnp.where(done, best, trial)
    return _Walk(q, trial, best, jnp.where(accepted, squared, walk.squared), uncertainty, done)


def _solve(
    linearisations: list[Linearisation],
    weights: Float[Array, " band"],
    excess: Float[Array, " band"],
    restoring: Image,
    scales: _Scales,
    iterations: Int[Array, ""],
) -> tuple[Image, Float[Array, ""]]:
    support, n = jnp.asarray(scales.support), len(scales.support)

    def hessian(y: Image) -> Image:
        return support * sum(w * each.normal(support * y) for w, each in zip(weights, linearisations, strict=True))

    symbol = _symbol(hessian(jnp.asarray(_white(n))), support)
    expected = jnp.mean(support**2) * 2 * jnp.sum(symbol * scales.power)  # the weighted misfit of a draw from the prior
    power = scales.power * jnp.where(scales.adaptive, (weights @ excess + 1e-6) / expected, 1)
    gradient = sum(w * each.gradient for w, each in zip(weights, linearisations, strict=True))
    laplacian = (2 * np.sin(np.pi / 2 * np.minimum(2 * grid.cycles(n) / n, 1))).astype(np.float32) ** 2
    posterior = 1 / (symbol + 1 / power + laplacian * jnp.mean(scales.stiffness) / 2)
    step, _ = jax.scipy.sparse.linalg.cg(
        lambda z: hessian(z) + _convolve(z, 1 / power) + _bend(z, scales.stiffness),
        support * gradient - restoring,
        M=lambda r: _convolve(r, posterior),
        maxiter=iterations,  # type: ignore
        tol=1e-5,
    )
    return step, jnp.sqrt(posterior.mean())


@cache
def _white(n: int) -> Float[np.ndarray, "n n"]:
    """A fixed image with a flat spectrum."""
    spectrum = np.fft.rfft2(np.random.default_rng(0).normal(size=(n, n)))
    return (np.fft.irfft2(spectrum / abs(spectrum), (n, n)) * n).astype(np.float32)


def _symbol(response: Image, support: Image) -> Spectrum:
    """The convolution nearest to the Hessian, from its response to `_white`. It preconditions CG."""
    n = len(response)
    correlation = jnp.fft.irfft2(jnp.fft.rfft2(response) * np.fft.rfft2(_white(n)).conj().astype(np.complex64), (n, n))
    window = np.fft.ifftshift(np.exp(-((grid.radius(n) / 0.15) ** 2))).astype(np.float32)
    return abs(jnp.fft.rfft2(correlation * window)) / jnp.sum(support**2)


def _bend(z: Image, stiffness: Image) -> Image:
    """−div(stiffness·∇z), by forward differences."""
    fluxes = [stiffness * (jnp.roll(z, -1, axis) - z) for axis in (0, 1)]
    return jnp.roll(fluxes[0], 1, 0) + jnp.roll(fluxes[1], 1, 1) - fluxes[0] - fluxes[1]


def _convolve(image: Image, symbol: Spectrum) -> Image:
    return jnp.fft.irfft2(jnp.fft.rfft2(image) * symbol, image.shape)
