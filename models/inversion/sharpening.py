"""From the search's coarse image to the final one: choose the unknowns, take in the other frequencies, sharpen."""

from dataclasses import replace

import numpy as np

from hpscnn.models.inversion.fitting import Canvas, Fit
from hpscnn.models.inversion.probes import work_grid
from hpscnn.models.inversion.search import Search
from hpscnn.models.inversion.unknowns import Unknowns

# Chosen on simulated rods, pipes and discs under 5% noise. Total variation itself leaves half as much error again.
SHARP = {"strength": 50.0, "exponent": 0.5}
FLAT = 0.015


def clearly_better(wide: Fit, narrow: Fit) -> bool:
    """Whether more freedom lowers the misfit by more than it would on noise, on coarse cells or on a rig's faults."""
    share = 0.92 if wide.unexplained < 0.04 else 0.8
    return wide.misfit < share * narrow.misfit and narrow.misfit**2 - wide.misfit**2 > 0.012**2


def choose_unknowns(canvas: Canvas, frequencies: list[int], fit: Fit, narrowest: Unknowns, widest: Unknowns) -> Fit:
    """Keep negative q, loss and density only where each clearly lowers the misfit."""

    def refit(start: Fit, unknowns: Unknowns) -> Fit:
        return start if start.unknowns == unknowns else canvas.fit(start.as_unknowns(unknowns), frequencies, 6)

    narrow, wide = refit(fit, narrowest), refit(fit, widest) if widest != narrowest else None
    if wide is None or not clearly_better(wide, narrow):
        return narrow
    for dropped in ("density", "negative", "loss"):
        names = tuple(name for name in wide.unknowns.names if name != dropped or name in narrowest.names)
        fewer = replace(
            wide.unknowns, names=names, q_min=narrowest.q_min if dropped == "negative" else wide.unknowns.q_min
        )
        if fewer not in (wide.unknowns, narrowest) and not clearly_better(wide, without := refit(wide, fewer)):
            wide = without
    return wide


def sharpen(search: Search, narrowest: Unknowns, steps: int) -> list[Fit]:
    """The fit after each stage, on the final grid. The last is over all frequencies, in at most `steps` steps."""
    survey, kbar = search.survey, search.survey.acquisition.kbar
    fit = choose_unknowns(search.canvas, search.opening, search.best, narrowest, search.widest)
    canvas = Canvas(survey, 64 if kbar[-1] <= 9 else work_grid(float(kbar[-1])))
    fits, reached = [canvas.adopt(fit, search.canvas)], list(search.opening)
    for index in survey.frequencies:
        if kbar[index] > 1.3 * kbar[reached[-1]]:  # a smaller step in frequency cannot skip a cycle
            reached.append(index)
            fits.append(canvas.fit(fits[-1], reached[-3:], 3, settled=0.05, iterations=6, flat=2 * FLAT, **SHARP))
    if len(fits) > 1 and fits[-1].unexplained > max(0.04, 2 * fit.unexplained):  # short waves show what long ones miss
        fits[-1] = choose_unknowns(canvas, reached[-3:], fits[-1], fit.unknowns, search.widest)
    # Slopes of the field jump at an edge of 1/ρ, and data without noise show the solver's own error.
    stiff = survey.acquisition.wave == "te" or "density" in fits[-1].unknowns.names
    canvas = replace(canvas, finer=2 if stiff or fit.misfit < 0.015 else 0)
    steps = max(2, round(steps / max(1, len(survey.frequencies) / 4)))
    return [*fits, canvas.fit(fits[-1], survey.frequencies, steps, settled=0.005, flat=FLAT, **SHARP)]


def beyond_any_medium(fit: Fit) -> int:
    """How many of the top frequencies stay unexplained although the lower half fit: a rig is at its worst there."""
    unexplained = np.array([part.unexplained for part in fit.parts])
    kept = len(unexplained)
    while 2 * (kept - 1) >= len(unexplained) > 3 and unexplained[kept - 1] > 0.5:
        kept -= 1
    return len(unexplained) - kept if unexplained[:kept].max() <= 0.5 else 0
