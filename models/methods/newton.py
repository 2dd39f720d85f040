"""Reconstruction by physics alone. Its plans are in `inversion/plan/`."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import ClassVar

import equinox as eqx

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.antennas.survey import Survey
from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.inversion.plan import antennas, space
from hpscnn.models.inversion.plan.stages import Stage, follow
from hpscnn.models.inversion.plan.state import AntennaState
from hpscnn.models.inversion.plan.tiles import follow_in_tiles
from hpscnn.models.inversion.plan.views import HologramState
from hpscnn.models.inversion.priors.interface import Prior
from hpscnn.models.inversion.priors.spectral import Square
from hpscnn.models.inversion.starts.interface import Start
from hpscnn.models.method import Inverting
from hpscnn.physics import grid
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.solver_names import chosen_solver
from hpscnn.runtime.errors import InputError

PLANS = {2: antennas.PLAN, 3: space.PLAN}


def stepped_aside(name: str, estimate: Estimate, reason: str) -> Estimate:
    """`newton`'s estimate, as the result of a learned method."""
    return replace(estimate, notes=(f"{name} stepped aside for newton: {reason}", *estimate.notes))


class Newton(Inverting):
    """Damped Gauss-Newton for any wave, antennas and frequencies. It needs no training and no tuning.

    A `prior` of your own takes over for the last steps, which fit all frequencies. `starts` of your own are tried
    before the usual ones. The `solver` is "hps" or "lippmann_schwinger" for antennas, and "split_step" for holograms.
    """

    name: ClassVar[str] = "newton"
    any_square: ClassVar[bool] = True
    from_known: ClassVar[bool] = True
    rounds: int = 3  # of steps over all frequencies
    limits: Limits = eqx.field(static=True, default=Limits(), repr=False)
    prior: Prior | None = None
    starts: tuple[Start, ...] = ()
    solver: str = eqx.field(static=True, default="auto")

    def __check_init__(self) -> None:
        if not isinstance(self.prior, Prior | None) or not all(isinstance(each, Start) for each in self.starts):
            raise InputError("Newton takes a models.Prior as its prior, and a tuple of models.Start as its starts")
        if not isinstance(self.rounds, Integral) or self.rounds < 0:
            raise InputError(f"Newton's rounds must be a whole number of 0 or more, not {self.rounds!r}")

    def hurried(self) -> "Newton":
        return replace(self, rounds=1)

    def check(self, acquisition: Acquisition) -> None:
        chosen_solver(self.solver, False, acquisition.dimensions)
        if self.starts:
            acquisition.antennas.require_2d("a start of your own")
        self.limits.range_for(acquisition)

    def volume(self, specimen: HologramSurvey) -> Estimate:
        chosen_solver(self.solver, for_holograms=True)
        if self.starts:
            raise InputError("holograms have one start, their linear image. Leave out the others")
        specimen.check(self.limits)
        state, ran = follow_in_tiles(HologramState(specimen, specimen.as_stated, self.limits, self.prior, self.rounds))
        return Estimate(specimen.on_grid(state.result), self.name, stages=ran, views=state.fit)

    def estimate(self, survey: Survey, marched: Sequence[Square] | None = None) -> Estimate:
        return by_plan(PLANS[survey.acquisition.dimensions], self.first_state(survey, marched))

    def first_state(self, survey: Survey, marched: Sequence[Square] | None = None) -> AntennaState:
        """What the plan for antennas starts from."""
        solver = chosen_solver(self.solver, False, survey.acquisition.dimensions)
        if solver != survey.solver:
            survey = replace(survey, solver=solver)
        return AntennaState(survey, self.limits, self.prior, self.starts, self.rounds, marched)


def by_plan(plan: Sequence[Stage], state: AntennaState, before: dict[str, bool] | None = None) -> Estimate:
    """The estimate that these stages lead to, after those that ran `before`."""
    state, ran = follow(plan, state)
    ran = (before or {}) | ran
    fit, search, n = state.fit, state.search, len(state.fit.medium.q)
    earlier = [q if len(q) == n else grid.resample_cells(q, n, q.ndim) for q in state.earlier]
    image = fit.on_grid(cells=search is not None or fit.medium.q.ndim == 3)
    return Estimate(image, Newton.name, earlier, fit, fit.survey.gains, search, state.conjugate, stages=ran)
