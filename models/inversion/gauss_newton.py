"""Damped Gauss-Newton descent, for any unknowns over any set of frequencies. The CG loop solves no PDE.

The image is base + S·z, where S confines z to what may change, and R is the prior's precision. With w weighing each
frequency by its variance, a step solves (S·Σ w·J*J·S + R)·δz = S·Σ w·J*·r − R·z.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float

from hpscnn.models.inversion.bands import Band, Linearisation
from hpscnn.models.inversion.unknowns import Image, Unknowns
from hpscnn.runtime.parallel import concurrently

Operator = Callable[[Image], Image]
Variance = Callable[[Band, float], float]  # of an entry, given the squared residual


@dataclass(frozen=True, eq=False)
class DataTerm:
    """The data's part of the cost, about an image."""

    parts: Sequence[Linearisation]
    weights: Sequence[float]

    def gradient(self) -> Image:
        return self._sum(Linearisation.gradient)

    def hessian(self, change: Image) -> Image:
        return self._sum(lambda part: part.normal(change))

    def sensitivity(self) -> Image:
        """About the Hessian's diagonal."""
        return self._sum(Linearisation.sensitivity)

    def cost(self, squared: Sequence[float]) -> float:
        return float(np.dot(self.weights, squared))

    @property
    def excess(self) -> list[float]:
        """The squared residuals beyond those of the noise."""
        return [max(part.residual.squared - part.band.noise * part.band.inside, 0) for part in self.parts]

    def _sum(self, term: Callable[[Linearisation], Image]) -> Image:
        total = np.zeros_like(self.parts[0].image)
        # A thread costs as much as one small term. The dearest go first, so that the threads end together.
        terms = (concurrently if len(self.parts) > 3 else map)(term, self.parts[::-1])  # type: ignore[operator]
        for weight, each in zip(self.weights[::-1], terms, strict=True):
            total += weight * each
        return total


class Quadratic(NamedTuple):
    """The prior's part of the cost, about an image."""

    support: Float[np.ndarray, "..."]  # S
    pull: Operator  # R·z; the cost is z·R·z
    precision: Operator  # R, with any damping of the step
    precondition: Operator
    stride: float | Float[np.ndarray, "unknown 1 1"] = np.inf  # the most that a pixel may change
    uncertainty: float = 0.0  # roughly the root mean square error that the step leaves


@runtime_checkable
class Prior(Protocol):
    """What is believed about an image."""

    def coordinates(self, image: Image) -> tuple[Image, Callable[[Image], Image]]:
        """The z of a starting image, and the map from any z back to an image."""
        ...

    def feasible(self, z: Image) -> Image:
        """The nearest z within the bounds."""
        ...

    def about(self, z: Image, data: DataTerm, gradient: Image) -> Quadratic: ...


class Effort(NamedTuple):
    """How hard to descend."""

    steps: int  # rejected ones included
    iterations: int  # of CG, in each step
    variance: Variance
    linear: float = 0.0  # from a relative misfit below this, one more step is taken unchecked, and is the last
    patient: bool = True  # whether a rejected step is halved and tried again, or ends the descent
    relaxation: float = 0.0  # above 0, the μ of `Relaxation`; such steps are never rejected
    settled: float = 0.0  # a step that changes the image by less than this share of it is the last


class Descent(NamedTuple):
    """Where a descent has ended. `parts` are of the last image that was solved for, which `linear` leaves behind."""

    image: Image
    parts: Sequence[Linearisation]
    uncertainty: float

    def checked(self) -> "Descent":
        """With the `parts` of the final image."""
        bands, unknowns = [part.band for part in self.parts], self.parts[0].unknowns
        return self._replace(parts=linearise(bands, unknowns, self.image, near=self.parts))

    @property
    def unexplained(self) -> float:
        """The root mean square over the frequencies."""
        return float(np.mean([part.unexplained**2 for part in self.parts]) ** 0.5)

    @property
    def misfit(self) -> float:
        """The same, with the noise left in."""
        return misfit_of(self.parts)


def misfit_of(parts: Sequence[Linearisation]) -> float:
    """The root mean square of ‖d − F‖/‖d‖ over the frequencies."""
    return float(np.mean([part.band.misfit(part.residual.squared) ** 2 for part in parts]) ** 0.5)


def linearise(
    bands: Sequence[Band], unknowns: Unknowns, image: Image, coarseness: int = 1, near: Sequence[Linearisation] = ()
) -> list[Linearisation]:
    """Solve at every frequency, side by side, except where an earlier solve is `near` enough."""
    earlier = {part.band: part for part in near if part.unknowns == unknowns}

    def one(band: Band) -> Linearisation:
        return (band in earlier and earlier[band].moved(image)) or band.linearise(unknowns, image, coarseness)

    return [one(bands[0])] if len(bands) == 1 else list(concurrently(one, bands[::-1]))[::-1]


def descend(
    bands: Sequence[Band],
    unknowns: Unknowns,
    start: Image,
    prior: Prior,
    effort: Effort,
    coarseness: int = 1,
    near: Sequence[Linearisation] = (),
) -> Descent:
    """Fit the bands together. A step that raises the cost, or whose solve fails, is rejected."""
    z, image_of = prior.coordinates(start)
    parts, uncertainty, step = linearise(bands, unknowns, image_of(z), coarseness, near), 0.0, None
    for _ in range(effort.steps if any(band.signal for band in bands) else 0):
        if step is None:
            data = _data_term(parts, effort)
            step, quadratic = _step(z, data, prior, effort.iterations)
            uncertainty = quadratic.uncertainty
            if effort.linear and not sum(data.excess) > effort.linear**2 * sum(band.signal for band in bands):
                return Descent(image_of(prior.feasible(z + step)), parts, uncertainty)
            if not step.any():
                break
        trial = prior.feasible(z + step)
        tried = linearise(bands, unknowns, image_of(trial), coarseness)
        before, after = (
            data.cost([part.residual.squared for part in each]) + np.vdot(at, quadratic.pull(at))
            for at, each in ((z, parts), (trial, tried))
        )
        last = np.linalg.norm(trial - z) < effort.settled * np.linalg.norm(z)
        if after <= before or (effort.relaxation and np.isfinite(after)):
            z, parts, step = trial, tried, None
        else:
            step, last = step / 2, last or not effort.patient
        if last:
            break
    return Descent(image_of(z), parts, uncertainty)


def _data_term(parts: Sequence[Linearisation], effort: Effort) -> DataTerm:
    if effort.relaxation:
        parts = [part.relaxed(effort.relaxation) for part in parts]
    return DataTerm(
        parts, [2 / effort.variance(part.band, part.residual.cost) if part.band.signal > 0 else 0.0 for part in parts]
    )


def _step(z: Image, data: DataTerm, prior: Prior, iterations: int) -> tuple[Image, Quadratic]:
    """δz, by preconditioned conjugate gradients."""
    gradient = data.gradient()
    quadratic = prior.about(z, data, gradient)
    support, step = quadratic.support, np.zeros_like(z)
    residual = support * gradient - quadratic.pull(z)
    direction, before, first = step, np.inf, 0.0
    for _ in range(iterations):
        preconditioned = quadratic.precondition(residual)
        size = float(np.vdot(residual, preconditioned))
        first = first or size
        if not size > 1e-8 * first:
            break
        direction, before = preconditioned + size / before * direction, size
        product = support * data.hessian(support * direction) + quadratic.precision(direction)
        curvature = float(np.vdot(direction, product))
        if not curvature > 0:
            break
        step, residual = step + size / curvature * direction, residual - size / curvature * product
    return step.clip(-quadratic.stride, quadratic.stride) if np.isfinite(step).all() else np.zeros_like(z), quadratic
