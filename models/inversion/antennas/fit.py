"""An image with what its solves say of it, and how to fit one to some frequencies of a survey."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex

from hpscnn.models.inversion.antennas.posing import most_numbers, pose
from hpscnn.models.inversion.antennas.screening import residual_leftovers
from hpscnn.models.inversion.antennas.survey import SOLVER_ERROR, Survey
from hpscnn.models.inversion.descent import DescentOptions, descend
from hpscnn.models.inversion.fit import Fit, PerGroup, Sums
from hpscnn.models.inversion.limits import in_bath
from hpscnn.models.inversion.noise import noise_variance
from hpscnn.models.inversion.priors.interface import AbstractPrior
from hpscnn.models.inversion.priors.local import amplitude
from hpscnn.models.inversion.problem import Linearisation, Solution
from hpscnn.models.inversion.shape import HOLLOW, RIPPLE
from hpscnn.models.inversion.unknowns import NAMES, Image, Unknowns
from hpscnn.physics import grid
from hpscnn.physics.hps.set_up import SHARED_UP_TO
from hpscnn.physics.images import Grid, GridImage
from hpscnn.physics.medium import Medium, densest
from hpscnn.physics.operator import Needs
from hpscnn.runtime.parallel import concurrently

LEAST_SIGNAL = 1e-4  # of an opaque body's ‖d‖²: what stands in for the signal where d is zero
LINEAR = 0.02  # a change of d up to this share is predicted to within the solver's own error
SKIN = 4.5  # (k·cell)²·ℓ at which a wave decays over two thirds of a cell


@dataclass(frozen=True, eq=False)
class AntennaFit(Fit):
    """The image that `data` is about, at these `frequencies` of the survey."""

    survey: Survey
    frequencies: tuple[int, ...]
    unknowns: Unknowns
    data: Linearisation

    @cached_property
    def image(self) -> Image:
        return np.asarray(self.data.image)

    @cached_property
    def medium(self) -> Medium:
        return self.data.problem.material.medium(self.image)

    @property
    def object(self) -> Image:
        return self.image - self.data.problem.bounds.base

    def on_grid(self, cells: bool) -> GridImage:
        """The medium with its grid, in sides of the user's square."""
        grid = Grid.square(len(self.medium.q), self.survey.extent, (0.0,) * self.medium.q.ndim, cells)
        return GridImage(self.medium, grid, self.unknowns.names)

    @property
    def freedom(self) -> int:
        """How much its edges count. Hollows reflect as dense bodies do, so an image with them fits more by chance."""
        return 2 if self.object[0].min() < HOLLOW and not in_bath(self.survey.acquisition) else 1

    @cached_property
    def sums(self) -> Sums:
        survey, fitted = self.survey, list(self.frequencies)
        count, outside = np.array([(channel.variance.count, channel.outside) for channel, *_ in self.data.parts]).T
        faint, entries = LEAST_SIGNAL * survey.opaque[fitted], survey.entries[fitted].astype(float)
        return Sums(survey.energy[fitted], faint, entries, self.data.squared, count, outside)

    @cached_property
    def noise(self) -> PerGroup:
        survey, acquisition = self.survey, self.survey.acquisition
        found = survey.noise[list(self.frequencies)]
        for place, index in enumerate(self.frequencies):
            negligible = 0 < found[place] * survey.entries[index] < SOLVER_ERROR**2 * survey.energy[index]
            if not (negligible or acquisition.magnitudes):
                kbar, residual = acquisition.tones[index].complex_kbar, self.residual(place)
                found[place] = noise_variance(residual_leftovers(kbar, acquisition.antennas, residual, found[place]))
        return found

    @property
    def effective_misfit(self) -> float:
        """The misfit that bears on the image. Noise averages out over readings beyond what the waves can tell."""
        survey, top = self.survey, self.frequencies[-1]
        numbers = most_numbers(survey.acquisition.kbar[top], survey.acquisition.dimensions)
        if survey.measurements.is_since_baseline:  # a change fills little of the square, and takes as few numbers
            numbers *= np.mean(np.linalg.norm(self.object, axis=0) >= RIPPLE * amplitude(self.object))
        share = min(1, numbers / survey.entries[top])
        return float(np.sqrt(share * self.misfit**2 + (1 - share) * min(self.unexplained, self.misfit) ** 2))

    @property
    def gains(self) -> Complex[np.ndarray, " fitted"]:
        return np.array([residual.gain for residual in self.data.residuals])

    def residual(self, place: int) -> Complex[np.ndarray, "receiver source"]:
        """At the antennas and at one of its frequencies, NaN where nothing was measured."""
        channel, _, residual = list(self.data.parts)[place]
        readings, r = channel.readings, np.asarray(residual.r)
        if readings.mask is not None:
            return np.where(np.asarray(readings.mask), r, np.nan)
        model = channel.operator.left @ (np.asarray(readings.d) - r) @ channel.operator.right.T
        return (self.survey.d[self.frequencies[place]] - model).astype(np.complex64)


def solve(
    survey: Survey,
    frequencies: Sequence[int],
    start: AntennaFit | Medium,
    unknowns: Unknowns,
    finer: int = 0,
    general: bool = False,
) -> AntennaFit:
    """The fit of a medium of cells as it is, but for the bounds. A fit brings the solves that still hold.

    A `general` solver takes volume sources, which a relaxed descent needs.
    """
    medium = start.medium if isinstance(start, AntennaFit) else start
    needs = _needs(survey, frequencies, medium)._replace(lossy=general, finer=finer)
    problem = pose(survey, frequencies, len(medium.q), unknowns, needs)
    alike = isinstance(start, AntennaFit) and start.unknowns.names == unknowns.names
    given = start.image if isinstance(start, AntennaFit) and alike else unknowns.image(medium)
    image = given.clip(problem.bounds.low, problem.bounds.high)
    holds = alike and np.array_equal(image, given)
    kept = problem.kept_from(start.data) if isinstance(start, AntennaFit) else ()
    data = problem.linearise(image, kept if holds else (), kept)
    return AntennaFit(survey, tuple(frequencies), unknowns, data)


def checked(fit: AntennaFit, frequencies: Sequence[int]) -> AntennaFit:
    """The same image with its misfit at further frequencies. Those get no derivative, which is most of a solve."""
    survey, image = fit.survey, fit.data.image
    problem = pose(survey, frequencies, len(fit.medium.q), fit.unknowns, _needs(survey, frequencies, fit.medium))

    def solution(pair: tuple[Any, Solution | None]) -> Solution:
        channel, kept = pair
        return kept or jax.block_until_ready(channel.predict(problem.material, image))

    pairs = list(zip(problem.channels, problem.kept_from(fit.data), strict=True))
    solutions = list(concurrently(solution, pairs[::-1]))[::-1]
    return replace(fit, frequencies=tuple(frequencies), data=Linearisation.of(problem, image, solutions))


def _needs(survey: Survey, frequencies: Sequence[int], medium: Medium) -> Needs:
    compact = survey.compact and survey.acquisition.kbar[frequencies[0]] > SHARED_UP_TO
    return Needs(survey.permittivity or densest(medium), compact=compact)


def improve(fit: AntennaFit, prior: AbstractPrior, options: DescentOptions) -> AntennaFit:
    """Descend from a fit."""
    return replace(fit, data=descend(fit.data, prior, options).data)


def moved(data: Linearisation, image: Image) -> Linearisation:
    """The linearisation about a nearby image. It keeps the fields of each frequency whose data change little."""
    if np.array_equal(image, data.image):
        return data
    change, kept = np.asarray(image) - np.asarray(data.image), list[Solution | None]()
    for channel, old, residual in data.parts:
        new = channel.shifted(old, change)
        shift = abs(complex(residual.gain)) * np.linalg.norm(new.solved.prediction - np.asarray(old.solved.prediction))
        kept.append(new if shift**2 <= LINEAR**2 * channel.signal else None)
    return data.problem.linearise(image, kept)


def penetrable(unknowns: Unknowns, survey: Survey, index: int, n: int) -> Unknowns:
    """With a loss so low that the waves of a frequency enter the first cell. Edges of metal can then still move."""
    tone = survey.acquisition.tones[index]
    most = max(SKIN * (n / (2 * np.pi * tone.kbar)) ** 2 / tone.loss_scale, 3 * unknowns.background_loss, 1.0)
    return replace(unknowns, most_loss=min(unknowns.most_loss, most))


def regridded(fit: AntennaFit, n: int) -> AntennaFit | Medium:
    """A fit as a start on an n grid. The known medium is drawn anew, and only the object is moved."""
    if len(fit.medium.q) == n:
        return fit
    known = fit.survey.known(n)
    image = fit.unknowns.image(known) + grid.resample_cells(fit.object, n, known.q.ndim)
    return replace(fit.data.problem.material, **{name: getattr(known, name) for name in NAMES[1:]}).medium(image)
