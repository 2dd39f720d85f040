"""Start from what an earlier attempt has found."""

from collections.abc import Iterator

import numpy as np
import scipy

from hpscnn.models.inversion.shape import FAINTEST, SAME, distance
from hpscnn.models.inversion.starts.interface import ABSORPTION, Attempts, Guess, Outcome, Square, Start

BLUR = 0.04  # sides
SPIKE, LESS = 1.6, 0.7  # of a body's median: where a spike begins, and about what undoes one skipped cycle
FITS = 0.12  # a misfit beyond the noise, below which much of an image is right


class Blurred(Start):
    """The most promising image without its detail. A right one comes back from that, which confirms it."""

    def guesses(self, attempts: Attempts) -> Iterator[Guess | None]:
        tried = list[Outcome]()
        while True:
            base = attempts.promising[0]
            if base in tried:
                yield None
                continue
            tried.append(base)
            yield _blurred(base.object[0])


class Pruned(Start):
    """A wrong image that fits is mostly the right body, too dense or with a resonant knot of spikes. Undo both."""

    def guesses(self, attempts: Attempts) -> Iterator[Guess | None]:
        tried = list[Outcome]()
        while True:
            fitting = (each for each in attempts.promising if each.unexplained < FITS and each.object[0].max() > 0)
            new = (each for each in fitting if all(distance(each.object, old.object) > SAME for old in tried))
            base = next(new, None)
            if base is None:
                yield None
                continue
            tried.append(base)
            q = base.object[0]
            usual = np.median(q[q > FAINTEST * q[q > 0].mean()])
            yield _blurred(np.where(scipy.ndimage.maximum_filter(q, 3) > SPIKE * usual, 0, q))
            yield _blurred(np.minimum(q, usual) * LESS)


def _blurred(q: Square) -> Guess:
    q = scipy.ndimage.gaussian_filter(q, BLUR * len(q))
    return Guess(q, ABSORPTION * abs(q), relaxed=True)
