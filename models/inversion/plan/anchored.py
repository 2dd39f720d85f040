"""Steps from a learned image towards the data, with the real solver. The images are band-limited."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from jaxtyping import Float

from hpscnn.models.inversion.antennas.fit import AntennaFit, moved
from hpscnn.models.inversion.antennas.posing import pose, with_weights
from hpscnn.models.inversion.antennas.survey import Survey
from hpscnn.models.inversion.descent import DescentOptions, descend
from hpscnn.models.inversion.priors.spectral import Spectral
from hpscnn.models.inversion.problem import LeastSquares, Linearisation
from hpscnn.models.inversion.unknowns import TINY, Image, Unknowns
from hpscnn.physics import grid
from hpscnn.physics.medium import densest
from hpscnn.physics.operator import Needs
from hpscnn.runtime.parallel import Carried

Rings = Float[np.ndarray, "unknown ring"]

OPEN, STEP = DescentOptions(3, 20, linear=0.05), DescentOptions(1, 12, linear=np.inf)
DOUBT = 0.02  # of the media's power: what a learned image may have wrong
DRAWS = 3
# A frequency of which less is restored counts only if the step treats it as a convolution would. Otherwise it is seen
# only here and there, and a network that counted on it would overshoot.
SURE, COHERENT = 0.45, 0.7


@dataclass(frozen=True, eq=False)
class Steps:
    """Objects are on an n grid of the user's square. `mean` and `power` are those of all media.

    The data keep the weights that they have after the first descent, so every later step is the same linear filter.
    """

    survey: Survey
    unknowns: Unknowns
    start: Image
    mean: Float[np.ndarray, "unknown 1 1"]
    power: Rings

    @cached_property
    def opened(self) -> tuple[Image, LeastSquares]:
        """The likeliest object under the prior of all media, and the problem with its weights."""
        survey, size = self.survey, len(self._region)
        whole = self.unknowns.image(survey.known(size)) + self.padded(self.start)
        needs = Needs(densest(self.unknowns.medium(whole)), cells=False, compact=survey.compact)
        problem = pose(survey, survey.frequencies, size, self.unknowns, needs)
        prior = self._prior(self.power, problem.bounds.base + self._region * self.mean)
        ended = descend(problem.linearise(prior.confined(whole)), prior, OPEN)
        weighted = with_weights(problem, moved(ended.data, ended.image).weights.tolist())
        return self._cropped(ended.image - problem.bounds.base), weighted

    def solve(self, image: Image) -> AntennaFit:
        problem = self.opened[1]
        whole = (problem.bounds.base + self._region * self.padded(image)).clip(*self.unknowns.limits)
        return AntennaFit(self.survey, tuple(self.survey.frequencies), self.unknowns, problem.linearise(whole))

    def towards_the_data(self, fit: AntennaFit) -> Image:
        """The object after one step."""
        return self._cropped(self._step(fit.data, fit.image) - fit.data.problem.bounds.base)

    def response(self, medium: Image) -> dict[str, Image]:
        """What a step does near this medium, as spectra in the order of an FFT.

        Of an error it restores the share "transfer", and scatters "leak" as no convolution could. It adds "noise".
        "opening" is the share that the first descent finds of the medium itself.
        """
        data, n, random = self.solve(medium).data, medium.shape[-1], np.random.default_rng(0)
        truth, size = np.asarray(data.image), float(np.sqrt((medium**2).mean() + TINY))
        noise, pairs = self._step(data, truth) - truth, []
        # Errors lie around the medium. Beside the antennas the data would see far finer ones.
        around = self._region * scipy.ndimage.gaussian_filter(abs(self.padded(medium)).sum(0), n / 16) ** 0.5
        for _ in range(DRAWS):
            error = (0.1 * size * around / (around.max() + TINY) * random.normal(size=truth.shape)).astype(np.float32)
            restored = truth + error + noise - self._step(data.shifted(truth + error), truth + error)
            pairs.append([self._cropped(error), self._cropped(restored)])
        errors, restored = np.fft.fft2(pairs).swapaxes(0, 1)
        power, crossed, out = (
            _smoothed((first * second.conj()).real.mean(0)) + TINY
            for first, second in ((errors, errors), (restored, errors), (restored, restored))
        )
        everywhere = (crossed**2 > COHERENT * power * out) & (crossed > DOUBT * power)
        transfer = np.where(everywhere | (crossed > SURE * power), np.minimum(crossed / power, 1), 0)
        spread = _smoothed(abs(np.fft.fft2(self._cropped(noise))) ** 2) / self._cropped(self._region).sum()
        return {
            "transfer": transfer,
            "leak": np.sqrt(np.maximum(out / power - transfer**2, 0)),
            "noise": np.sqrt(spread) / size,
            "opening": transfer / (transfer + DOUBT * (1 - transfer)),
        }

    def _step(self, data: Linearisation, mean: Image) -> Image:
        return descend(data, self._prior(DOUBT * self.power, mean), STEP).image

    def _prior(self, rings: Rings, mean: Image) -> Spectral:
        cycles = grid.cycles(len(self._region)) / self.survey.extent
        power = np.stack([np.interp(cycles, np.arange(len(each)), each) for each in rings])
        return Spectral(self._region, power, np.asarray(mean))

    @cached_property
    def _margin(self) -> int:
        """The pixels by which a known medium widens the solver's square on each side."""
        return round(self.start.shape[-1] * (self.survey.extent - 1) / 2)

    @cached_property
    def _region(self) -> Float[np.ndarray, "size size"]:
        return self.survey.region(self.start.shape[-1] + 2 * self._margin, 0.5)

    def padded(self, image: Image) -> Image:
        return np.pad(image, [(0, 0), *[(self._margin,) * 2] * 2])

    def _cropped(self, image: Float[Carried, "..."]) -> Float[np.ndarray, "..."]:
        inner = slice(self._margin, self._margin + self.start.shape[-1])
        return np.asarray(image, np.float32)[..., inner, inner]


def _smoothed(spectra: Image) -> Image:
    return scipy.ndimage.gaussian_filter(spectra, (0, 0.7, 0.7), mode="wrap")
