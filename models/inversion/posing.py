"""Set up the least-squares problem of a survey: choose its solvers, weigh its frequencies, and bound its pixels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hpscnn.models.inversion.problem import Channel, LeastSquares
from hpscnn.models.inversion.residual import Readings, Variance
from hpscnn.models.inversion.survey import Survey
from hpscnn.models.inversion.unknowns import Bounds, Material, Unknowns
from hpscnn.physics.hps.set_up import Needs, probe_for
from hpscnn.physics.probe import Probe

CLOSEST_FIT = 3e-3  # the solver's own error, relative to d
OPAQUE_HEIGHT = 1.35  # over kbar: the q at which a body that fills the square scatters as if it were opaque
UNKNOWN_STRENGTH = 0.1  # of that, where the unit of the data is not known


class Weighting(NamedTuple):
    """No fit is asked to be closer than `tolerance` of the signal. `slack` of any further residual counts as noise.

    By default all of it does, so that the prior weakens as long as the fit improves, and no noise level is needed.
    """

    tolerance: float | Float[np.ndarray, " frequency"] = CLOSEST_FIT
    slack: float = 1.0


def pose(
    survey: Survey,
    frequencies: Sequence[int],
    n: int,
    unknowns: Unknowns,
    needs: Needs = Needs(),  # noqa: B008
    weighting: Weighting = Weighting(),  # noqa: B008
) -> LeastSquares:
    """For images on an n grid. Band-limited images have no bounds: their priors confine them."""
    acquisition, known, names = survey.acquisition, survey.known(n), unknowns.names
    lossy = "loss" in names or known.loss is not None or acquisition.background_loss > 0
    stiffness = acquisition.wave == "te" or "density" in names or known.density is not None
    needs = needs._replace(lossy=lossy or needs.lossy, stiffness=stiffness, direct=survey.direct)
    probes = [probe_for(acquisition.tones[i].complex_kbar, acquisition.antennas, n, needs) for i in frequencies]
    given = (None if name in names else getattr(known, name) for name in ("loss", "density"))
    material = Material(names, acquisition.wave, probes[0].real, np.asarray(acquisition.background_loss, float), *given)

    base, (low, high) = unknowns.image(known), unknowns.limits
    if needs.cells:
        room = survey.region(n, 0.5) > 0
        low, high = np.where(room, np.minimum(low, base), base), np.where(room, np.maximum(high, base), base)
    else:
        low, high = np.full_like(base, -np.inf), np.full_like(base, np.inf)
    scales = np.asarray(least_height(survey, frequencies[-1])), np.asarray(acquisition.kbar[frequencies[-1]], float)
    problem = LeastSquares((), material, Bounds(base, low, high), *scales)

    tolerances, channels = np.broadcast_to(weighting.tolerance, len(survey.d)), []
    for index, probe in zip(frequencies, probes, strict=True):
        if (key := (index, id(probe))) not in survey.channels:
            survey.channels[key] = _channel(survey, index, probe, problem)
        channel = survey.channels[key]
        rank = np.clip(most_numbers(acquisition.kbar[index]), 1, channel.variance.count)
        floor = tolerances[index] ** 2 * channel.variance.signal / rank
        variance = channel.variance._replace(floor=np.asarray(floor), slack=np.asarray(weighting.slack / rank))
        channels.append(channel._replace(variance=variance))
    return replace(problem, channels=tuple(channels))


def most_numbers(kbar: float) -> float:
    """About how many numbers a frequency can tell of a medium, with any antennas."""
    return float(2 * np.pi * kbar + 3) ** 2


def evenly_weighted(problem: LeastSquares, unit: float) -> LeastSquares:
    """With the cost ‖r‖²/unit, whatever the noise and the residual."""
    fixed = {
        name: np.asarray(value, float)
        for name, value in (("noise", 0), ("slack", 0), ("floor", 2 * unit), ("energy", unit))
    }
    channels = (channel._replace(variance=channel.variance._replace(**fixed)) for channel in problem.channels)
    return replace(problem, channels=tuple(channels))


def least_height(survey: Survey, index: int) -> float:
    """About the least q that could scatter as strongly as the data show."""
    strength = (
        UNKNOWN_STRENGTH if survey.kind == "gain" else min(1.0, (survey.energy[index] / survey.opaque[index]) ** 0.5)
    )
    return float(max(strength, 1e-6) * OPAQUE_HEIGHT / survey.acquisition.kbar[index])


def _channel(survey: Survey, index: int, probe: Probe, problem: LeastSquares) -> Channel:
    d, mask, outside = survey.d[index], ~np.isnan(survey.d[index]), 0.0
    left, right = probe.left.astype(np.complex64), probe.right.astype(np.complex64)
    if survey.reducible and mask.all() and survey.incident is None:
        # Complete data are turned into the probe's range, which makes them smaller and leaves least squares unchanged.
        d = left.conj().T @ d @ right.conj()
        outside = max(float(survey.energy[index] - (abs(d).astype(float) ** 2).sum()), 0)
        readings, count = Readings(survey.kind, d), int(left.any(0).sum() * right.any(0).sum())
    else:
        incident = None if survey.incident is None else np.where(mask, survey.incident[index], 0).astype(np.complex64)
        readings, count = Readings(survey.kind, np.nan_to_num(d), mask, left, right, incident), int(mask.sum())
    noise, energy = survey.noise[index], survey.energy[index]
    scalars = noise, 0, 0, max(count, 1), energy, max(energy - noise * survey.entries[index], noise * count**0.5)
    variance = Variance(*(np.asarray(each, float) for each in scalars))
    loss_scale = np.asarray(survey.acquisition.tones[index].loss_scale, float)
    channel = Channel(probe, jax.device_put(readings), variance, probe.empty, loss_scale, np.asarray(outside, float))
    if survey.measurements.known is None:
        return channel
    return channel._replace(offset=problem.solve(channel, problem.bounds.base).solved.t)
