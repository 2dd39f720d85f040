"""Set up the least-squares problem of a survey: choose its solvers, weigh its frequencies, and bound its pixels."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hpscnn.models.inversion.antennas.channel import AntennaChannel, VolumeChannel
from hpscnn.models.inversion.antennas.residual import Readings, Variance
from hpscnn.models.inversion.antennas.survey import SOLVER_ERROR, Survey
from hpscnn.models.inversion.instrument import UNIT
from hpscnn.models.inversion.problem import LeastSquares
from hpscnn.models.inversion.unknowns import NAMES, TINY_DOUBLE, Bounds, Material, Unknowns
from hpscnn.physics.hps.set_up import hps_operator
from hpscnn.physics.operator import AntennaOperator, Needs
from hpscnn.physics.space.set_up import volume_operator
from hpscnn.physics.volume.operators import iterative_operator
from hpscnn.runtime.parallel import concurrently

OPERATORS = {
    (2, "hps"): hps_operator,
    (2, "lippmann_schwinger"): iterative_operator,
    (3, "lippmann_schwinger"): volume_operator,
}
CHANNELS = {2: AntennaChannel, 3: VolumeChannel}
LARGE = 256  # pixels a side, from which solvers take seconds to set up, and are set up side by side
FACE_COST = 3.0  # of a face across the cube, over that of an edge across the square. Chosen on spheres, cubes and tubes
OPAQUE_AMPLITUDE = 1.35  # over kbar: the q at which a body that fills the square scatters as if it were opaque
UNKNOWN_STRENGTH = 0.1  # of that, where the unit of the data is not known


class Weighting(NamedTuple):
    """No fit is asked to be closer than `tolerance` of the signal. `slack` of any further residual counts as noise.

    By default all of it does, so that the prior weakens as long as the fit improves, and no noise level is needed.
    """

    tolerance: float | Float[np.ndarray, " frequency"] = SOLVER_ERROR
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
    lossy |= "dispersion" in names or known.dispersion is not None
    stiffness = acquisition.wave == "te" or "density" in names or known.density is not None
    needs = needs._replace(lossy=lossy or needs.lossy, stiffness=stiffness, direct=survey.direct, box=survey.box)
    if needs.cells:
        needs = needs._replace(highest_kbar=float(acquisition.kbar[-1]))
    build, dimensions = OPERATORS[acquisition.dimensions, survey.solver], acquisition.dimensions
    wavenumbers = [acquisition.tones[index].complex_kbar for index in frequencies]
    set_up = partial(build, antennas=acquisition.antennas, n=n, needs=needs)
    operators = list((concurrently if n >= LARGE else map)(set_up, wavenumbers[::-1]))[::-1]
    given = (None if name in names else getattr(known, name) for name in NAMES[1:])
    material = Material(
        names, acquisition.wave, operators[0].real, np.asarray(acquisition.background_loss, float), *given
    )

    base, (low, high) = unknowns.image(known), unknowns.limits.reshape(2, -1, *[1] * dimensions)
    if needs.cells:
        room = survey.region(n, 0.5) > 0
        low, high = np.where(room, np.minimum(low, base), base), np.where(room, np.maximum(high, base), base)
    else:
        low, high = np.full_like(base, -np.inf), np.full_like(base, np.inf)
    scales = np.asarray(least_amplitude(survey, frequencies[-1])), np.asarray(acquisition.kbar[frequencies[-1]], float)
    problem = LeastSquares(
        (), material, Bounds(base, low, high), *scales, np.asarray((FACE_COST / n) ** (dimensions - 2))
    )

    tolerances, channels = np.broadcast_to(weighting.tolerance, len(survey.d)), []
    for index, operator in zip(frequencies, operators, strict=True):
        key = index, id(operator)
        if key not in survey.channels:
            survey.channels[key] = _channel(survey, index, operator, problem)
        channel = survey.channels[key]
        rank = np.clip(most_numbers(acquisition.kbar[index], dimensions), 1, channel.variance.count)
        floor = tolerances[index] ** 2 * channel.variance.signal / rank
        variance = channel.variance._replace(floor=np.asarray(floor), slack=np.asarray(weighting.slack / rank))
        channels.append(replace(channel, variance=variance))
    return replace(problem, channels=tuple(channels))


def most_numbers(kbar: float, dimensions: int = 2) -> float:
    """About how many numbers a frequency can tell of a medium, with any antennas."""
    return float(2 * np.pi * kbar + 3) ** 2 * (kbar + 1) ** (dimensions - 2)


def with_weights(problem: LeastSquares, weights: Sequence[float]) -> LeastSquares:
    """With the cost Σ weight·‖r‖², whatever the noise and the residual."""
    channels = []
    for channel, weight in zip(problem.channels, weights, strict=True):
        assert isinstance(channel, AntennaChannel)
        floor, nothing = np.asarray(2 / (weight + TINY_DOUBLE)), np.zeros(())
        variance = channel.variance._replace(noise=nothing, slack=nothing, floor=floor)
        channels.append(
            replace(channel, variance=variance._replace(energy=variance.energy if variance.energy else floor))
        )
    return replace(problem, channels=tuple(channels))


def least_amplitude(survey: Survey, index: int) -> float:
    """About the least q that could scatter as strongly as the data show."""
    strength = (
        UNKNOWN_STRENGTH if survey.gains == UNIT else min(1.0, np.sqrt(survey.energy[index] / survey.opaque[index]))
    )
    return float(max(strength, 1e-6) * OPAQUE_AMPLITUDE / survey.acquisition.kbar[index])


def _channel(survey: Survey, index: int, operator: AntennaOperator, problem: LeastSquares) -> AntennaChannel:
    d, mask, outside = survey.d[index], ~np.isnan(survey.d[index]), 0.0
    left, right = operator.left.astype(np.complex64), operator.right.astype(np.complex64)
    if survey.reducible and mask.all() and survey.incident is None:
        # Complete data are turned into the operator's range. That makes them smaller, with the same least squares.
        d = left.conj().T @ d @ right.conj()
        outside = max(float(survey.energy[index] - (abs(d).astype(float) ** 2).sum()), 0)
        readings, count = Readings(survey.gains, d), int(left.any(0).sum() * right.any(0).sum())
    else:
        incident = None if survey.incident is None else np.where(mask, survey.incident[index], 0).astype(np.complex64)
        weights = mask if survey.weights is None else mask * survey.weights[index]
        readings = Readings(
            survey.gains, np.nan_to_num(d), weights, left, right, incident, survey.acquisition.magnitudes
        )
        count = int(mask.sum())
    noise, energy = survey.noise[index], survey.energy[index]
    scalars = noise, 0, 0, max(count, 1), energy, max(energy - noise * survey.entries[index], noise * np.sqrt(count))
    variance = Variance(*(np.asarray(each, float) for each in scalars))
    share = np.asarray(survey.acquisition.tones[index].share, float)
    channel = CHANNELS[survey.acquisition.dimensions](
        operator, jax.device_put(readings), variance, operator.empty, share, np.asarray(outside, float)
    )
    known, material, image = survey.measurements.known, problem.material, problem.bounds.base
    if known is None:
        return channel
    if survey.measurements.start is not None:  # the readings are the change from the known part of it alone
        bath = survey.acquisition.background_loss
        names = tuple(name for name in NAMES if name in material.names or getattr(material, name) is not None)
        material = replace(material, names=names, loss=None, density=None, dispersion=None)
        image = Unknowns(names, background_loss=bath).image(known.medium(image.shape[-1], bath))
    return replace(channel, offset=channel.solve(material, image).solved.prediction)
