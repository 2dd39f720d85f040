"""What the search asks of a start, and what it tells one."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from hpscnn.models.inversion.antennas.survey import Survey
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.physics import grid

Square = Float[np.ndarray, "n n"]

ABSORPTION = 0.3  # a guess's loss over its |q|, which is enough that it cannot resonate
RELAXATION = 0.03  # of a relaxed descent: see `DescentOptions`. Anything from 0.005 up finds the same images


class Guess(NamedTuple):
    """An object to descend from, as what it adds to the background or to the known medium, on any grid.

    A `relaxed` descent forgives cycle skipping. A `loss` helps it, even where the object has none,
    because a medium that absorbs cannot resonate.
    """

    q: Square
    loss: Square | None = None
    relaxed: bool = False


@dataclass(frozen=True, eq=False)
class Outcome:
    """What an attempt has found, on the search's grid."""

    object: Float[np.ndarray, "3 n n"]  # q, asinh(loss) and log(density), less the background's
    misfit: float
    unexplained: float
    variation: float  # the length of each edge, in sides, times its amplitude and the fit's `freedom`


@dataclass(frozen=True, eq=False)
class Attempts:
    """The search so far. `outcomes` grows between one guess and the next."""

    survey: Survey
    widest: Unknowns  # all that the image may hold
    n: int
    outcomes: list[Outcome] = field(default_factory=list)

    @property
    def points(self) -> Complex[np.ndarray, "n n"]:
        """The cells' centres x + iy."""
        return grid.axis(self.n) + 1j * grid.axis(self.n)[:, None]

    @property
    def promising(self) -> Sequence[Outcome]:
        """An image that is right as far as it goes is a simple one."""
        return sorted(self.outcomes, key=lambda each: each.misfit * (each.variation + 3) ** 1.5)


class Start(eqx.Module):
    """A source of guesses. The search takes one from each start in turn, until it has its image."""

    @abstractmethod
    def guesses(self, attempts: Attempts) -> Iterator[Guess | None]:
        """The likeliest first, or None to pass a turn. `attempts` has the cells' `points`, and past `outcomes`."""
