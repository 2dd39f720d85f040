"""The plan for holograms: Rytov's image, then descents on a share of the views and on all of them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from hpscnn.models.inversion.descent import DescentOptions, descend
from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.inversion.plan.stages import Stage
from hpscnn.models.inversion.priors.edges import FLAT, TotalVariation
from hpscnn.models.inversion.priors.interface import Prior
from hpscnn.models.inversion.priors.local import amplitude
from hpscnn.models.inversion.problem import LeastSquares
from hpscnn.models.inversion.shape import HOLLOW
from hpscnn.models.inversion.unknowns import HIGHEST_Q, LOWEST_Q, Image

FEW_VIEWS = 48  # of many more, so many find the volume, and all of them only polish it
# The steps are those of each of `newton`'s rounds. A step costs a pass over the views, and its CG only FFTs.
OPTIONS = DescentOptions(7, 6, tolerance=0.015, reweightings=2, momentum=0.7, check_last=False)


@dataclass(frozen=True, eq=False)
class HologramState:
    """`result` is q [1, z, x, y]."""

    survey: HologramSurvey
    limits: Limits = field(default_factory=Limits)
    prior: Prior | None = None
    rounds: int = 1
    result: Image = field(default_factory=lambda: np.zeros((1, 1), np.float32))
    least_amplitude: float = 1.0
    lowest_q: float = 0.0  # unless the user has given one
    finished: bool = False

    @property
    def stride(self) -> int:
        """Every so many views are the first to be fitted. In 2D all of them cost little."""
        count, *pixels = self.survey.holograms.field.shape
        return math.ceil(count / FEW_VIEWS) if 2 * count > 3 * FEW_VIEWS and len(pixels) > 1 else 1

    def problem(self, stride: int = 1) -> LeastSquares:
        """The problem of every so many views."""
        low = self.lowest_q if self.limits.q_min is None else max(self.limits.q_min, LOWEST_Q)
        high = HIGHEST_Q if self.limits.q_max is None else self.limits.q_max
        return self.survey.pose(low, high, self.least_amplitude, stride)


def rytov_start(state: HologramState) -> HologramState:
    """Start from the linear image of the unwrapped phase, which skips no cycle."""
    start = state.survey.linear_image(state.stride)
    if not start.any():
        return replace(state, result=start, finished=True)
    return replace(state, result=start, least_amplitude=float(amplitude(start)))


def shows_hollows(state: HologramState) -> bool:
    """Only an object that turns shows them. A tilted beam's linear image has false ones around every object."""
    survey = state.survey
    if survey.microscope.angles is None or state.limits.q_min is not None:
        return False
    smooth = scipy.ndimage.uniform_filter(state.result[0], max(3, round(2 * np.pi / survey.microscope.k)))
    return bool(smooth[survey.region(0.85)].min() < HOLLOW * state.least_amplitude)


def allow_hollows(state: HologramState) -> HologramState:
    """Let parts of the object be less dense than the medium."""
    return replace(state, result=state.result.copy(), lowest_q=LOWEST_Q)


def fit_views(state: HologramState) -> HologramState:
    """Descend on the views, or on an even share of many."""
    return _descended(state, state.stride, OPTIONS._replace(steps=OPTIONS.steps * state.rounds))


def polish_on_all_views(state: HologramState) -> HologramState:
    """Take in the views that were left out."""
    return _descended(state, 1, OPTIONS._replace(steps=min(state.rounds, 2)))


def _descended(state: HologramState, stride: int, options: DescentOptions) -> HologramState:
    problem = state.problem(stride)
    if state.result[0].ndim == 2:  # a plane's FFTs cost little, and the prior must reach across more pixels
        options = options._replace(iterations=2 * options.iterations, reweightings=2 * options.reweightings)
    data = problem.linearise(state.result.clip(problem.bounds.low, problem.bounds.high))
    return replace(state, result=descend(data, state.prior or TotalVariation(flat=FLAT), options).image)


SET_UP = Stage(rytov_start, required=True), Stage(allow_hollows, shows_hollows)
PLAN = (*SET_UP, Stage(fit_views, required=True), Stage(polish_on_all_views, lambda state: state.stride > 1))
