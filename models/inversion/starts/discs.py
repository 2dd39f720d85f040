"""Start from the background, and from uniform discs."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from hpscnn.models.inversion.starts.interface import Attempts, Guess, Start

RADIUS = 0.44  # of a disc that covers any object in the square's middle
FIRST = ((0.7, 0.7), (1.4, 0.3), (-0.5, 0.3))  # q and loss over |q|: a body that is dense, denser, or a hollow
LATER = (2.2, 1.0, 1.7, 3.2, 1.3, 2.7, 5.0, 8.0)  # q, the likeliest first
SHIFT, ABSORPTIONS = 0.1, (0.2, 0.6)  # later discs are moved by up to this, and absorb so much, at random


class Background(Start):
    """No object: plainly, and then relaxed."""

    def guesses(self, attempts: Attempts) -> Iterator[Guess]:
        nothing = np.zeros((attempts.n, attempts.n))
        yield from (Guess(nothing), Guess(nothing, relaxed=True))


class Absorber(Start):
    """No object, but with all unknowns free from the first step. That finds metal, wet bodies and hollows."""

    def guesses(self, attempts: Attempts) -> Iterator[Guess]:
        yield Guess(*np.zeros((2, attempts.n, attempts.n)))


class Discs(Start):
    """Absorbing discs, which delay a wave about as a dense object does."""

    def guesses(self, attempts: Attempts) -> Iterator[Guess]:
        def disc(q: float, absorption: float, centre: complex = 0j) -> Guess:
            inside = abs(attempts.points - centre) < RADIUS - 0.7 * abs(centre)
            return Guess(q * inside, absorption * abs(q) * inside, relaxed=True)

        random = np.random.default_rng(0)
        yield from (disc(q, absorption) for q, absorption in FIRST if q > attempts.widest.q_min)
        for q in cycle(LATER):
            yield disc(q, random.uniform(*ABSORPTIONS), complex(*random.uniform(-SHIFT, SHIFT, 2)))
