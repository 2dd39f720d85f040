"""What the checks look at: the returned image with its solves, and the measures that several of them share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from jaxtyping import Complex, Float

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.plan import metal
from hpscnn.models.inversion.plan.fit import Fit
from hpscnn.models.inversion.plan.search import COARSE
from hpscnn.models.inversion.problem import project
from hpscnn.models.inversion.residual import weigh
from hpscnn.models.inversion.shape import bodies, variation
from hpscnn.models.inversion.survey import Survey
from hpscnn.models.inversion.unknowns import Image
from hpscnn.models.quality.spread import Spread, spread_of

LEEWAY = 0.05  # the misfit that an image may add to the model error; an error of 1% in q adds about 3%
BLACK = 0.4  # loss over permittivity, from which a material absorbs a wave within a period or two
HARD = 20.0  # a loss that reflects more than any dielectric, so that one frequency can show it
NARROW = 1.5  # the highest frequency over the lowest: within this they all see a delay alike


@dataclass(frozen=True, eq=False)
class Case:
    """An estimate, and its fit at every frequency."""

    estimate: Estimate
    fit: Fit

    @property
    def survey(self) -> Survey:
        return self.fit.survey

    @property
    def kbar(self) -> Float[np.ndarray, " fitted"]:
        return self.survey.acquisition.kbar[list(self.fit.frequencies)]

    @property
    def limit(self) -> float:
        """The misfit beyond the noise that this rig and a right image may leave."""
        return self.survey.acquisition.model_error + LEEWAY

    @cached_property
    def spread(self) -> Spread:
        return spread_of(self.fit)

    @cached_property
    def intricacy(self) -> float:
        """The image's edges, by their height and their length in the longest waves, over what the data can tell.

        Each frequency tells about kbar² numbers, so short waves leave no more room for chance than those of the search.
        """
        edges = self.fit.freedom * variation(self.fit.object)
        return edges * float(min(self.kbar[0], COARSE)) / len(self.kbar) ** 0.5

    @property
    def narrow_band(self) -> bool:
        return bool(self.kbar[-1] < NARROW * self.kbar[0])

    @property
    def delay(self) -> float:
        """The most periods by which the object shifts the longest wave, along a row or a column."""
        shift = abs(np.sqrt(1 + self.fit.medium.q) - np.sqrt(1 + self.survey.known(len(self.fit.medium.q)).q))
        return float(self.kbar[0] * max(shift.mean(axis).max() for axis in (0, 1)))

    @cached_property
    def opacity(self) -> float:
        """The nepers that the longest wave loses on its way to the middle of the object's black parts, metal aside."""
        medium, known = self.fit.medium, self.survey.known(n := len(self.fit.medium.q))
        if medium.loss is None or "loss" not in self.fit.unknowns.names:
            return 0.0
        before = self.survey.acquisition.background_loss if known.loss is None else known.loss
        black = medium.loss - before > BLACK * np.maximum(1 + medium.q, 1)
        if not black.any():
            return 0.0
        metallic = metal.conductor(medium, known) & (medium.loss > HARD * self.narrow_band)
        black &= ~scipy.ndimage.binary_dilation(metallic, iterations=metal.HALO)
        tone = self.survey.acquisition.tones[self.fit.frequencies[0]]
        decay = 2 * np.pi * tone.kbar * np.sqrt(1 + medium.q + 1j * tone.loss_scale * medium.loss).imag
        return float((decay * scipy.ndimage.distance_transform_edt(black)).max() / n)

    def response(self, change: Image) -> list[Complex[np.ndarray, "_row _column"]]:
        """What a small change of the image does to t at each frequency, less what free gains would take up."""
        data = self.fit.data
        return [
            complex(residual.gain)
            * np.asarray(weigh(channel.readings, residual, project(solved.fields, slopes, change)))
            for channel, (solved, slopes), residual in zip(
                data.problem.channels, data.solutions, data.residuals, strict=True
            )
        ]

    @cached_property
    def beyond_dispersion(self) -> Float[np.ndarray, " fitted"]:
        """The unexplained misfit that would remain if each body had a complex factor of its own at each frequency.

        The factors' mean is no dispersion, but an error of the image.
        """
        fit = self.fit
        if len(self.kbar) < 3 or fit.unexplained <= LEEWAY or not (parts := bodies(fit.object)):
            return fit.unexplained_shares
        sizes, bases, rests = np.sqrt(self.survey.energy[list(fit.frequencies)]) + 1e-300, [], []
        for size, residual, *responses in zip(sizes, fit.data.residuals, *map(self.response, parts), strict=True):
            scale = float(residual.weight) * complex(residual.gain).conjugate() * size + 1e-300
            rests.append(np.asarray(residual.pull, complex).ravel() / scale)
            bases.append(np.stack([each.ravel() for each in responses], 1) / size)
        weights = np.repeat(sizes * np.sqrt([each.weight for each in fit.data.residuals]), list(map(len, rests)))
        mean = np.linalg.lstsq(weights[:, None] * np.concatenate(bases), weights * np.concatenate(rests))[0]
        left = [r - basis @ (np.linalg.lstsq(basis, r)[0] - mean) for basis, r in zip(bases, rests, strict=True)]
        taken = [np.vdot(r, r).real - np.vdot(rest, rest).real for r, rest in zip(rests, left, strict=True)]
        return np.sqrt(np.maximum(fit.unexplained_shares**2 - taken, 0))
