"""The least-squares problem of one sample, and its linearisation about an image. It holds only arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpscnn.models.inversion.residual import Readings, Residual, Scalar, Variance, compare, relax, weigh
from hpscnn.models.inversion.unknowns import Bounds, Image, Material, Slopes, coefficients_of
from hpscnn.physics.fields import Fields, Reactions
from hpscnn.physics.probe import Probe, Solved
from hpscnn.runtime.parallel import concurrently
from hpscnn.runtime.programs import tracing
from hpscnn.runtime.traces import small_kernel, traced_once


class Channel(NamedTuple):
    """One frequency of one sample."""

    probe: Probe
    readings: Readings
    variance: Variance
    offset: Reactions  # t without the object
    loss_scale: Scalar
    outside: Scalar  # the part of ‖d‖² beyond the probe's range, which no medium can explain


class Solution(NamedTuple):
    """One frequency's solve, with the derivative of its coefficients by the image."""

    solved: Solved
    slopes: Slopes


class LeastSquares(eqx.Module):
    """Σ weight·‖d − F[image]‖² over the frequencies, for images within bounds."""

    channels: tuple[Channel, ...]
    material: Material
    bounds: Bounds
    least_height: Scalar  # about the least q that could scatter as strongly as the data show
    top: Scalar  # the highest kbar

    def solve(self, channel: Channel, image: Image) -> Solution:
        coefficients, slopes = coefficients_of(self.material, channel.loss_scale, image)
        return Solution(channel.probe.solve(coefficients), slopes)

    def linearise(self, image: Image, earlier: Sequence[Solution | None] = ()) -> "Linearisation":
        """Solve at every frequency, side by side, except where there is an `earlier` solution for this image."""
        known = list(earlier) or [None] * len(self.channels)
        jobs = list(zip(self.channels, known, strict=True))
        return Linearisation(self, image, _side_by_side(lambda job: job[1] or self.solve(job[0], image), jobs))

    def kept_from(self, data: "Linearisation") -> list[Solution | None]:
        """Those of another problem's solutions that came from the same solvers, as `earlier` ones."""
        made = {id(each.probe): old for each, old in zip(data.problem.channels, data.solutions, strict=True)}
        return [made.get(id(channel.probe)) for channel in self.channels]


@runtime_checkable
class Linearised(Protocol):
    """All that the step, the priors and a descent ask of the data, about an `image` of a plane or of a volume.

    Its `problem` has `bounds`, a `least_height` and a `top`, and can `linearise` about another image. `Linearisation`
    says what the other members are.
    """

    @property
    def problem(self) -> Any: ...
    @property
    def image(self) -> Any: ...
    @property
    def count(self) -> int: ...
    @property
    def loose(self) -> bool: ...
    @property
    def shares(self) -> Any: ...

    def gradient(self) -> Image: ...
    def hessian(self, change: Image) -> Image: ...
    def diagonal(self) -> Image: ...


@dataclass(frozen=True, eq=False)
class Linearisation:
    """J, the derivative of the data by the image, and the residuals r. Its methods are matrix products."""

    problem: LeastSquares
    image: Image
    solutions: Sequence[Solution]
    relaxed_residuals: Sequence[Residual] = ()

    @cached_property
    def residuals(self) -> Sequence[Residual]:
        return self.relaxed_residuals or [
            compare(channel.readings, channel.variance, solution.solved.t, channel.offset)
            for channel, solution in zip(self.problem.channels, self.solutions, strict=True)
        ]

    @cached_property
    def shares(self) -> Float[Array, " 2"]:
        """The sum of the residuals' own."""
        return reduce(_add, (residual.shares for residual in self.residuals))

    @property
    def count(self) -> int:
        """Of the frequencies."""
        return len(self.solutions)

    @property
    def loose(self) -> bool:
        """Whether an unknown gain makes up for a fainter image."""
        return self.problem.channels[0].readings.kind == "gain"

    @property
    def squared(self) -> Float[np.ndarray, " frequency"]:
        """‖r‖², on the host."""
        return np.array([residual.squared for residual in self.residuals])

    @property
    def weights(self) -> Float[np.ndarray, " frequency"]:
        return np.array([residual.weight for residual in self.residuals])

    @property
    def signal(self) -> Float[np.ndarray, " frequency"]:
        return np.array([channel.variance.signal for channel in self.problem.channels])

    @property
    def excess(self) -> Float[np.ndarray, " frequency"]:
        """What the noise leaves of ‖r‖²."""
        noise = [channel.variance.noise * channel.variance.count for channel in self.problem.channels]
        return np.maximum(self.squared - noise, 0)

    def gradient(self) -> Image:
        """Σ weight·J*·r."""
        total = np.zeros(self.image.shape, np.float32)
        for (solved, slopes), residual in zip(self.solutions, self.residuals, strict=True):
            total = _back_project(solved.fields, slopes, residual.pull, np.ones(()), total)
        return total

    def hessian(self, change: Image) -> Image:
        """Σ weight·J*·J·change, with what the residuals leave free taken out."""
        total = np.zeros(self.image.shape, np.float32)
        for channel, (solved, slopes), residual in self._parts:
            total = _normal(solved.fields, slopes, channel.readings, residual, change, total)
        return total

    def gradient_of_noise(self, random: np.random.Generator) -> Image:
        """The gradient for a draw of noise as large as the weights suppose. Its covariance is the Hessian."""
        total = np.zeros(self.image.shape, np.float32)
        for channel, (solved, slopes), residual in self._parts:
            noise = random.normal(size=(*solved.fields.shape, 2)).astype(np.float32).view(np.complex64)[..., 0]
            if channel.readings.mask is not None or residual.direction is not None:  # else a needless program
                noise = weigh(channel.readings, residual, noise)
            total = _back_project(solved.fields, slopes, noise, np.asarray(np.sqrt(float(residual.curvature))), total)
        return total

    def diagonal(self) -> Image:
        """About the Hessian's diagonal."""
        total = np.zeros(self.image.shape, np.float32)
        for _, (solved, slopes), residual in self._parts:
            total = _sensitivity(solved.fields, slopes, residual.coverage, total)
        return total

    def shifted(self, image: Image) -> "Linearisation":
        """About another image, with the same fields, and the data that they predict for it."""
        change, solutions = np.asarray(image) - np.asarray(self.image), []
        for solved, slopes in self.solutions:
            t = np.asarray(solved.t) + np.asarray(project(solved.fields, slopes, change))
            solutions.append(Solution(solved._replace(t=t), slopes))
        return Linearisation(self.problem, image, solutions)

    def relaxed(self, share: float) -> "Linearisation":
        """Weigh the residuals by a `Relaxation`, and linearise with the fields that would explain the data."""
        solutions, residuals = [], []
        for channel, (solved, slopes) in zip(self.problem.channels, self.solutions, strict=True):
            given = channel.readings, channel.variance, solved.t, channel.offset, solved.fields, np.asarray(share)
            residual, multipliers = relax(*given)
            solutions.append(Solution(solved._replace(fields=channel.probe.extended(solved, multipliers)), slopes))
            residuals.append(residual)
        return replace(self, solutions=solutions, relaxed_residuals=residuals)

    @property
    def _parts(self) -> Any:
        return zip(self.problem.channels, self.solutions, self.residuals, strict=True)


def _side_by_side(job: Callable[[Any], Solution], items: list) -> list[Solution]:
    """Threads cannot share a trace. The dearest go first, and each thread waits, so that they end together."""
    if tracing() or len(items) == 1:
        return [job(item) for item in items]

    def finished(item: Any) -> Solution:
        jax.block_until_ready((solution := job(item)).solved.t)
        return solution

    return list(concurrently(finished, items[::-1]))[::-1]


@traced_once
def project(fields: Fields, slopes: Slopes, change: Image) -> Reactions:
    """The change of t that a small change of the image makes."""
    return fields.project((slopes * change[:, None]).sum(0))


@traced_once
def _back_project(fields: Fields, slopes: Slopes, reactions: Reactions, weight: Scalar, total: Image) -> Image:
    return total + (slopes * fields.back_project(weight * reactions.conj())).real.sum(1)


@traced_once
def _normal(
    fields: Fields, slopes: Slopes, readings: Readings, residual: Residual, change: Image, total: Image
) -> Image:
    """In one program, because on a small grid to start one takes as long as its arithmetic."""
    reactions = weigh(readings, residual, project(fields, slopes, change))
    return _back_project(fields, slopes, reactions, residual.curvature, total)


@small_kernel
def _sensitivity(fields: Fields, slopes: Slopes, weight: Scalar, total: Image) -> Image:
    return total + (weight * ((slopes * slopes.conj()).real * fields.sensitivity()).sum(1)).astype(jnp.float32)


@small_kernel
def _add(first: Float[Array, " share"], second: Float[Array, " share"]) -> Float[Array, " share"]:
    return first + second
