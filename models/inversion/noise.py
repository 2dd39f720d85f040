"""The one estimate of the noise, which a residual with structure cannot raise.

White noise has the same power in every part of the readings. Structure has not: it lies where a medium can radiate,
obeys reciprocity, or is shared by neighbours. So the power in a part that structure avoids bounds the noise from above,
and the lowest of these bounds is the estimate. Each instrument says which such parts its readings have.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

FEWEST_DEGREES = 20  # of freedom, for a bound that means anything


class Leftover(NamedTuple):
    """The squared norm of a part of the readings that structure avoids, and its degrees of freedom."""

    energy: float
    degrees: float

    @property
    def variance(self) -> float:
        """The power per reading that white noise would need to fill it."""
        return self.energy / self.degrees


def noise_variance(parts: Iterable[Leftover]) -> float:
    """The variance of one reading, or 0 if no part is large enough to tell.

    A small part may be low by chance, so the bounds are compared three standard deviations up.
    """
    telling = [part for part in parts if part.degrees >= FEWEST_DEGREES]
    if not telling:
        return 0.0
    return float(min(telling, key=lambda part: part.variance * (1 + 3 / np.sqrt(part.degrees))).variance)
