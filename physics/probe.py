"""What an inversion asks of a solver: for one frequency and its antennas, the data of a medium with their derivative.

The antennas enter through the few combinations of them that an object can tell apart: d = left·t·rightᵀ, where `left`
and `right` have orthonormal columns.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Complex

from hpscnn.physics.fields import Coefficients, Fields, Reactions
from hpscnn.runtime.parallel import Carried


class Solved(NamedTuple):
    """A medium's t and fields. `sound` is false if the solver lost its digits."""

    t: Reactions
    fields: Fields
    sound: Bool[Array, ""]
    factors: Any = None  # what `Probe.extended` needs


class Probe(eqx.Module):
    """It depends on no data, so all samples share it."""

    left: eqx.AbstractVar[Complex[Carried, "receiver row"]]
    right: eqx.AbstractVar[Complex[Carried, "source column"]]
    empty: eqx.AbstractVar[Reactions]  # t without any object: the direct waves, and the solver's own error
    real: eqx.AbstractClassVar[bool]  # whether it takes only a real mass, and works in real arithmetic

    @abstractmethod
    def solve(self, coefficients: Coefficients) -> Solved: ...

    @abstractmethod
    def resolves(self, wavelengths: float) -> bool:
        """Whether it has room for so many wavelengths per side."""

    def extended(self, solved: Solved, multipliers: Reactions) -> Fields:
        """The fields with those of the least volume sources that change t by ∫v·v̄ times the multipliers."""
        raise TypeError(f"{type(self).__name__} takes no volume sources")
