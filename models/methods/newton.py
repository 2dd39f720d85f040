"""Reconstruction by physics alone. `inversion/plan/route.py` is its plan."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.plan import passes
from hpscnn.models.inversion.plan.limits import Limits
from hpscnn.models.inversion.plan.route import invert
from hpscnn.models.inversion.priors.interface import Prior
from hpscnn.models.inversion.priors.spectral import Square
from hpscnn.models.inversion.starts.interface import Start
from hpscnn.models.inversion.starts.table import STARTS
from hpscnn.models.inversion.survey import Survey
from hpscnn.models.method import Inverting
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError


def stepped_aside(name: str, estimate: Estimate, reason: str) -> Estimate:
    """`newton`'s estimate, as the result of a learned method."""
    return replace(estimate, notes=(f"{name} stepped aside for newton: {reason}", *estimate.notes))


class Newton(Inverting):
    """Damped Gauss-Newton for any wave, antennas and frequencies. It needs no training and no tuning.

    A `prior` of your own takes over for the last steps, which fit all frequencies. `starts` of your own are tried
    before the usual ones.
    """

    name: ClassVar[str] = "newton"
    any_square: ClassVar[bool] = True
    from_known: ClassVar[bool] = True
    rounds: int = 3  # of steps over all frequencies
    limits: Limits = eqx.field(static=True, default=Limits(), repr=False)
    prior: Prior | None = None
    starts: tuple[Start, ...] = ()

    def __check_init__(self) -> None:
        if not isinstance(self.prior, Prior | None) or not all(isinstance(each, Start) for each in self.starts):
            raise InputError("Newton takes a models.Prior as its prior, and a tuple of models.Start as its starts")

    def hurried(self) -> "Newton":
        return replace(self, rounds=1)

    def check(self, acquisition: Acquisition) -> None:
        self.limits.range_for(acquisition)

    def volume(self, specimen: passes.Specimen) -> passes.Found:
        if self.starts or self.limits.unknowns not in (None, ("q",)):
            raise InputError("holograms have one start and one unknown, q. Leave out other starts and --unknowns")
        passes.check_sign(specimen, self.limits)
        return passes.invert(specimen, self.limits, self.prior, self.rounds)

    def estimate(self, survey: Survey, marched: list[Square] | None = None) -> Estimate:
        fit, stages, search, conjugate = invert(
            survey, self.limits, self.prior, (*self.starts, *STARTS), self.rounds, marched
        )
        return Estimate(fit.medium, self.name, stages, search is not None, fit, search, conjugate)
