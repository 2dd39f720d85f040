"""From the search's coarse image to the final one: choose the unknowns, take in the other frequencies, sharpen."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from hpscnn.models.inversion.edges import CLOSEST_FIT, sharpness
from hpscnn.models.inversion.fitting import Canvas, Fit
from hpscnn.models.inversion.probes import work_grid
from hpscnn.models.inversion.search import Search
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.physics.medium import densest

# Chosen on simulated rods, pipes and discs under 5% noise. Total variation itself leaves half as much error again.
SHARP: dict[str, Any] = {"strength": 70.0, "exponent": 0.5}
FLAT = 0.015
# The prior of squared slopes, for a medium without edges. It is tried below a `sharpness` of BLURRED.
SOFT: dict[str, Any] = {"strength": 1000.0, "exponent": 2.0, "flat": 1.0}
BLURRED = 0.48
CONDUCTOR = 4.0  # loss
DENSE = 5.0  # a permittivity that rings, which magnifies the solver's error


def clearly_better(wide: Fit, narrow: Fit) -> bool:
    """Whether more freedom lowers the misfit by more than it would on noise, on coarse cells or on a rig's faults."""
    share = 0.92 if wide.unexplained < 0.04 else 0.7
    return wide.misfit < share * narrow.misfit and narrow.misfit**2 - wide.misfit**2 > 0.012**2


def choose_unknowns(canvas: Canvas, frequencies: list[int], fit: Fit, narrowest: Unknowns, widest: Unknowns) -> Fit:
    """Keep negative q, loss and density only where each clearly lowers the misfit."""

    def refit(start: Fit, unknowns: Unknowns) -> Fit:
        return start if start.unknowns == unknowns else canvas.fit(start.as_unknowns(unknowns), frequencies, 6)

    if widest == narrowest:
        return refit(fit, narrowest)
    narrow, wide = refit(fit, narrowest), refit(fit, widest)
    # The wide fit may only have had more steps, so the narrow one gets its turn from there.
    if not clearly_better(wide, narrow) or not clearly_better(wide, narrow := refit(wide, narrowest)):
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
    # What cells cannot draw of an edge is the same error at every frequency, and does not average out as noise does.
    count, systematic = len(survey.frequencies), _systematic(fit)
    prior = SHARP | {"strength": SHARP["strength"] * max(min(count, 8) ** 0.75, 1 + 2 * systematic)}
    fits, reached = [canvas.adopt(fit, search.canvas)], list(search.opening)
    for index in survey.frequencies:
        if kbar[index] > 1.3 * kbar[reached[-1]]:  # a smaller step in frequency cannot skip a cycle
            reached.append(index)
            fits.append(
                canvas.fit(solid(fits[-1]), reached[-3:], 3, settled=0.05, iterations=6, flat=2 * FLAT, **prior)
            )
    if len(fits) > 1 and fits[-1].unexplained > max(0.04, 2 * fit.unexplained):  # short waves show what long ones miss
        fits[-1] = choose_unknowns(canvas, reached[-3:], fits[-1], fit.unknowns, search.widest)
    # Slopes of the field jump at an edge of 1/ρ, and data without noise show the solver's own error.
    stiff = survey.acquisition.wave == "te" or "density" in fits[-1].unknowns.names
    dense = densest(fits[-1].unknowns.medium(fits[-1].image)) > DENSE
    canvas = replace(canvas, finer=2 if stiff or dense or fit.misfit < 0.015 else 0)
    steps = max(2, round(steps / max(1, count / 4)))
    final = partial(canvas.fit, frequencies=survey.frequencies, settled=0.005, iterations=10 + 6 * (count > 1))
    fit = final(solid(fits[-1]), steps=steps, flat=FLAT, **prior)
    if _conductor(fit).any():
        start = min((final(each, steps=0, hard=True) for each in (solid(fit), _hardened(fit))), key=lambda f: f.misfit)
        fit = final(solid(final(start, steps=steps // 2 + 1, hard=True, flat=FLAT, **prior)), steps=0, hard=True)
    elif sharpness(fit.object) < BLURRED:
        fit = _softened(canvas, fit, steps // 2 + 1)
    return [*fits, fit]


def _softened(canvas: Canvas, fit: Fit, steps: int) -> Fit:
    """The prior of edges makes a staircase of a smooth medium. Prefer a smooth image that fits as well."""
    blurred = ndimage.gaussian_filter(fit.image, (0, *[fit.image.shape[-1] / 50] * 2))
    soft = canvas.fit(
        Fit(fit.unknowns, blurred), canvas.survey.frequencies, steps, iterations=16, settled=0.005, **SOFT
    )
    chance = 1 + 8 / float(canvas.survey.entries.sum())  # of the squared misfit
    return soft if soft.misfit**2 <= max(chance * fit.misfit**2, CLOSEST_FIT**2) else fit


def _systematic(fit: Fit) -> float:
    """Near 1 if the residual is a real rig's. Its errors look like a medium, and tell less than noise of their size."""
    return float(np.clip((fit.unexplained - 0.03) / 0.04, 0, 1))


def _conductor(fit: Fit) -> Bool[np.ndarray, "n n"]:
    loss = fit.unknowns.medium(fit.image).loss
    return (
        np.zeros(fit.image.shape[1:], bool) if loss is None else loss > CONDUCTOR * (1 + fit.unknowns.background_loss)
    )


def solid(fit: Fit) -> Fit:
    """Fill what a conductor encloses. No wave gets there, so a cage fits as well as the simpler solid body."""
    conductor = _conductor(fit)
    inside = ndimage.binary_erosion(ndimage.binary_fill_holes(ndimage.binary_dilation(conductor)), iterations=2)
    if not inside.any():
        return fit
    image = fit.image.copy()
    image[0, inside], image[1, inside] = 0, np.maximum(image[1, inside], np.median(image[1, conductor]))
    return Fit(fit.unknowns, image)


def _hardened(fit: Fit) -> Fit:
    """True metal in place of a soft conductor, which waves enter by a cell: that comes out larger, with a halo."""
    image = solid(fit).image.copy()
    body = _conductor(Fit(fit.unknowns, image))
    image[0, ndimage.binary_dilation(body, iterations=3)] = 0
    image[1, body] = np.arcsinh(CONDUCTOR / 2)
    image[1, ndimage.binary_erosion(body)] = np.arcsinh(fit.unknowns.most_loss)
    return Fit(fit.unknowns, image)


def beyond_any_medium(fit: Fit) -> int:
    """How many of the top frequencies stay unexplained although the lower half fit: a rig is at its worst there."""
    unexplained = np.array([part.unexplained for part in fit.parts])
    kept = len(unexplained)
    while 2 * (kept - 1) >= len(unexplained) > 3 and unexplained[kept - 1] > 0.5:
        kept -= 1
    return len(unexplained) - kept if unexplained[:kept].max() <= 0.5 else 0
