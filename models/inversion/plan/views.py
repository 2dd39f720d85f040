"""What the stages of the plan for holograms hand on to each other, and the descents that they share."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hpscnn.models.inversion.descent import Descent, DescentOptions, descend
from hpscnn.models.inversion.holograms.alignment import Alignment
from hpscnn.models.inversion.holograms.fit import HologramFit
from hpscnn.models.inversion.holograms.survey import HologramSurvey, Rows
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.inversion.priors.edges import FLAT, TotalVariation
from hpscnn.models.inversion.priors.interface import Prior
from hpscnn.models.inversion.problem import LeastSquares
from hpscnn.models.inversion.unknowns import HIGHEST_Q, LOWEST_Q, Image

FEW_VIEWS = 48  # of many more, so many find the volume, and all of them only polish it
HELD_OUT = 8  # before sweeps, one view in so many is first left out, to see if the others predict it
# The steps are those of each of `newton`'s rounds. A step costs a pass over the views, and its CG only FFTs.
OPTIONS = DescentOptions(7, 6, tolerance=0.015, reweightings=2, momentum=0.7, check_last=False)
RATE = 1.2  # of the sweeps. The last ones take a third of it, or the last views would count most


@dataclass(frozen=True, eq=False)
class HologramState:
    """`result` is q and any loss, as [unknown, z, x, y]."""

    survey: HologramSurvey
    alignment: Alignment
    limits: Limits = field(default_factory=Limits)
    prior: Prior | None = None
    rounds: int = 1
    result: Image = field(default_factory=lambda: np.zeros((1, 1), np.float32))
    least_amplitude: float = 0.0
    lowest_q: float = 0.0  # unless the user has given one
    held_out: float | None = None  # the misfit of views that were left out of a fit, over that of the others
    may_align: bool = True  # false for a tile, once another has settled the alignment and the spoilt views
    absorbs: bool | None = None  # whether a loss clearly lowers the misfit, once that has been tried
    finished: bool = False

    @cached_property
    def fit(self) -> HologramFit:
        by_tilt = self.aligns and self.survey.microscope.angles is None
        return HologramFit(self.survey, self.result, self.alignment, by_tilt, self.held_out)

    @property
    def aligns(self) -> bool:
        """Whether the alignment may change."""
        return self.may_align and self.rounds > 0 and self.survey.holograms.refine != "none"

    @property
    def sweeps(self) -> bool:
        """Whether its passes are sweeps: for intensities, and for any volume that is wider than the views."""
        return self.survey.extent.is_wide

    @property
    def all_views(self) -> Rows:
        return np.flatnonzero(self.alignment.kept)

    @property
    def first_views(self) -> Rows:
        """Those that are fitted first. In 2D all of them cost little."""
        rows = self.survey.in_order(self.alignment)
        if self.sweeps:
            return np.sort(np.delete(rows, np.s_[HELD_OUT // 2 :: HELD_OUT]) if self.held_out is None else rows)
        is_many = 2 * len(rows) > 3 * FEW_VIEWS and len(self.survey.shape) > 2
        return np.sort(rows[:: math.ceil(len(rows) / FEW_VIEWS) if is_many else 1])

    def problem(self, rows: Rows, rate: float | None = None) -> LeastSquares:
        """The problem of these views."""
        low = self.lowest_q if self.limits.q_min is None else max(self.limits.q_min, LOWEST_Q)
        high = HIGHEST_Q if self.limits.q_max is None else self.limits.q_max
        least = self.least_amplitude or 1.0
        return self.survey.pose(self.alignment, rows, len(self.result), (low, high), least, rate)

    def descent(self, rows: Rows, steps: int, is_last: bool = False) -> Descent:
        """Up to so many steps on these views."""
        options, rate = OPTIONS._replace(steps=steps), None
        if self.sweeps:  # their Hessian is the identity, which leaves CG little to do
            options, rate = options._replace(iterations=2, reweightings=0), RATE / 3 if is_last else RATE
            if self.survey.extent.thickness == 1:  # thin slices leave more to the prior
                options = options._replace(iterations=2 * options.iterations, reweightings=1)
        elif self.result[0].ndim == 2:  # a plane's FFTs cost little, and the prior must reach across more pixels
            options = options._replace(iterations=2 * options.iterations, reweightings=2 * options.reweightings)
        problem = self.problem(rows, rate)
        data = problem.linearise(self.result.clip(problem.bounds.low, problem.bounds.high))
        return descend(data, self.prior or TotalVariation(flat=FLAT), options)

    def after(self, rows: Rows, steps: int, is_last: bool = False) -> "HologramState":
        """With the result of such a descent."""
        return replace(self, result=self.descent(rows, steps, is_last).image)
