"""An image with what its solves say of it, and how to fit one to some frequencies of a survey."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.models.inversion.plan.descent import Effort, descend
from hpscnn.models.inversion.plan.limits import in_bath
from hpscnn.models.inversion.posing import most_numbers, pose
from hpscnn.models.inversion.priors.interface import AbstractPrior
from hpscnn.models.inversion.problem import Linearisation
from hpscnn.models.inversion.screening import asymmetry, noise_in_residual
from hpscnn.models.inversion.survey import Survey
from hpscnn.models.inversion.unknowns import Image, Unknowns
from hpscnn.physics import grid
from hpscnn.physics.hps.set_up import SHARED_UP_TO, Needs
from hpscnn.physics.medium import Medium, densest

PerFrequency = Float[np.ndarray, " fitted"]

FAINT = 1e-4  # of an opaque body's ‖d‖²: what stands in for the signal where d is zero
# The most noise over what breaks reciprocity, unless the file has averaged that out.
RECIPROCAL, SYMMETRISED = 2.0, 1e-6
HOLLOW = -0.3  # a q that is clearly below the background's
SKIN = 4.5  # (k·cell)²·ℓ at which a wave decays over two thirds of a cell


@dataclass(frozen=True, eq=False)
class Fit:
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
        """The image less the background, or less the known medium."""
        return self.image - self.data.problem.bounds.base

    @property
    def freedom(self) -> int:
        """How much its edges count. Hollows reflect as dense bodies do, so an image with them fits more by chance."""
        return 2 if self.object[0].min() < HOLLOW and not in_bath(self.survey.acquisition) else 1

    @cached_property
    def misfits(self) -> PerFrequency:
        """‖d − F‖/‖d‖."""
        outside = [channel.outside for channel in self.data.problem.channels]
        return np.sqrt((self.data.squared + outside) / self._or_faint(self.survey.energy[list(self.frequencies)]))

    @cached_property
    def noise(self) -> PerFrequency:
        """Its variance per entry. Where the data alone cannot show it, the residual may."""
        survey, antennas, found = self.survey, self.survey.acquisition.antennas, []
        for place, index in enumerate(self.frequencies if survey.kind != "magnitudes" else ()):
            kbar, residual = survey.acquisition.tones[index].complex_kbar, self.residual(place)
            noise = survey.noise[index] or noise_in_residual(kbar, antennas, residual)
            # A rig's own errors can look like noise to the modes, but are the same in both directions.
            odd = asymmetry(antennas, residual) * RECIPROCAL
            found.append(min(noise, odd) if odd > SYMMETRISED * noise else noise)
        return np.array(found) if found else np.zeros(len(self.frequencies))

    @cached_property
    def unexplained_shares(self) -> PerFrequency:
        """The misfit that noise cannot account for, relative to the signal."""
        energy, entries = (each[list(self.frequencies)] for each in (self.survey.energy, self.survey.entries))
        count = np.array([channel.variance.count for channel in self.data.problem.channels])
        # The noise's sum varies from draw to draw, and its level is only an estimate.
        allowance = self.noise * (count * (1 + 6 / entries**0.5) + 4 * count**0.5)
        signal = np.maximum(energy - self.noise * entries, self.noise * count**0.5) * (energy > 0)
        return np.nan_to_num(np.sqrt(np.maximum(self.data.squared - allowance, 0) / self._or_faint(signal)), nan=np.inf)

    @property
    def misfit(self) -> float:
        """The root mean square over the frequencies."""
        return float(np.mean(self.misfits**2) ** 0.5)

    @property
    def unexplained(self) -> float:
        """The same without the noise, where that could be measured."""
        return float(np.mean(self.unexplained_shares**2) ** 0.5)

    @property
    def relative_noise(self) -> float:
        """The `misfit` that the noise alone would leave."""
        energy, entries = (each[list(self.frequencies)] for each in (self.survey.energy, self.survey.entries))
        return float(np.mean(self.noise * entries / self._or_faint(energy)) ** 0.5)

    @property
    def effective_misfit(self) -> float:
        """The misfit that bears on the image. Noise averages out over readings beyond what the waves can tell."""
        survey, top = self.survey, self.frequencies[-1]
        share = min(1, most_numbers(survey.acquisition.kbar[top]) / survey.entries[top])
        return float(np.sqrt(share * self.misfit**2 + (1 - share) * min(self.unexplained, self.misfit) ** 2))

    @property
    def gains(self) -> Complex[np.ndarray, " fitted"]:
        return np.array([residual.gain for residual in self.data.residuals])

    def residual(self, place: int) -> Complex[np.ndarray, "receiver source"]:
        """At the antennas and at one of its frequencies, NaN where nothing was measured."""
        channel, r = self.data.problem.channels[place], np.asarray(self.data.residuals[place].r)
        if channel.readings.mask is None:
            return channel.probe.left @ r @ channel.probe.right.T
        return np.where(np.asarray(channel.readings.mask), r, np.nan)

    def _or_faint(self, energy: PerFrequency) -> PerFrequency:
        return np.where(energy > 0, energy, FAINT * self.survey.opaque[list(self.frequencies)])


def solve(
    survey: Survey,
    frequencies: Sequence[int],
    start: Fit | Medium,
    unknowns: Unknowns,
    finer: int = 0,
    general: bool = False,
) -> Fit:
    """The fit of a medium of cells as it is, but for the bounds. A fit brings the solves that still hold.

    A `general` solver takes volume sources, which a relaxed descent needs.
    """
    medium = start.medium if isinstance(start, Fit) else start
    compact = survey.compact and survey.acquisition.kbar[frequencies[0]] > SHARED_UP_TO
    needs = Needs(densest(medium), lossy=general, compact=compact, finer=finer)
    problem = pose(survey, frequencies, len(medium.q), unknowns, needs)
    alike = isinstance(start, Fit) and start.unknowns.names == unknowns.names
    given = start.image if isinstance(start, Fit) and alike else unknowns.image(medium)
    image = given.clip(problem.bounds.low, problem.bounds.high)
    holds = alike and np.array_equal(image, given)
    data = problem.linearise(image, problem.kept_from(start.data) if isinstance(start, Fit) and holds else ())
    return Fit(survey, tuple(frequencies), unknowns, data)


def improve(fit: Fit, prior: AbstractPrior, effort: Effort) -> Fit:
    """Descend from a fit."""
    return replace(fit, data=descend(fit.data, prior, effort).data)


def penetrable(unknowns: Unknowns, survey: Survey, index: int, n: int) -> Unknowns:
    """With a loss so low that the waves of a frequency enter the first cell. Edges of metal can then still move."""
    tone = survey.acquisition.tones[index]
    most = max(SKIN * (n / (2 * np.pi * tone.kbar)) ** 2 / tone.loss_scale, 3 * unknowns.background_loss, 1.0)
    return replace(unknowns, most_loss=min(unknowns.most_loss, most))


def regridded(fit: Fit, n: int) -> Fit | Medium:
    """A fit as a start on an n grid. The known medium is drawn anew, and only the object is moved."""
    if len(fit.medium.q) == n:
        return fit
    known = fit.survey.known(n)
    image = fit.unknowns.image(known) + grid.resample_cells(fit.object, n)
    return replace(fit.data.problem.material, loss=known.loss, density=known.density).medium(image)
