"""Start from the object's outline. Its reflections and its shadow show that, however dense it is."""

from collections.abc import Iterator

import numpy as np
import scipy

from hpscnn.models.inversion.antennas.fit import improve, solve
from hpscnn.models.inversion.descent import DescentOptions
from hpscnn.models.inversion.instrument import DRIFT, NO_GAINS
from hpscnn.models.inversion.priors.edges import TotalVariation
from hpscnn.models.inversion.starts.interface import ABSORPTION, RELAXATION, Attempts, Guess, Start
from hpscnn.models.inversion.unknowns import TINY, Unknowns

# The most q, the most loss and the relaxation of two bodies that cannot resonate: a black one, and a clearer one.
BODIES = (1e-3, 3.0, 0.0), (2.0, 2.0, RELAXATION)
LEVELS = 2.1, 2.9, 1.3, 4.0, 6.0  # q, the likeliest first
PRIOR, STEPS = TotalVariation(strength=0.5, exponent=1.0), 8
BLUR = 0.02  # sides


class Outline(Start):
    """The absorbing body that fits the lowest frequency best, filled with one material after another."""

    def guesses(self, attempts: Attempts) -> Iterator[Guess]:
        survey, outlines = attempts.survey, list[np.ndarray]()
        if survey.gains not in (NO_GAINS, DRIFT) or survey.acquisition.magnitudes:
            return
        for level in LEVELS:
            for index, (most_q, most_loss, relaxation) in enumerate(BODIES):
                if index == len(outlines):
                    bath = attempts.widest.background_loss
                    unknowns = Unknowns(("q", "loss"), 0, most_q, bath, bath + most_loss)
                    nothing = solve(survey, survey.frequencies[:1], survey.known(attempts.n), unknowns)
                    body = improve(nothing, PRIOR, DescentOptions(STEPS, relaxation=relaxation)).object
                    outlines.append(_saturated(np.hypot(body[0], np.sinh(body[1]))))
                yield Guess(level * outlines[index], ABSORPTION * level * outlines[index], relaxed=True)


def _saturated(size: np.ndarray) -> np.ndarray:
    """1 over the stronger half of a body, and less towards its rim."""
    size = scipy.ndimage.gaussian_filter(size, BLUR * len(size)) + TINY
    return np.minimum(size / np.median(size[size > size.max() / 5]), 1)
