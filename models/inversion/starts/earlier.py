"""Start from what an earlier attempt has found."""

from collections.abc import Iterator

import scipy

from hpscnn.models.inversion.starts.interface import ABSORPTION, Attempts, Guess, Outcome, Start

BLUR = 0.04  # sides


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
            q = scipy.ndimage.gaussian_filter(base.object[0], BLUR * attempts.n)
            yield Guess(q, ABSORPTION * abs(q), relaxed=True)
