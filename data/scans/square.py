"""Where the imaged square lies and how wide it is, if the user does not say."""

import math

import numpy as np

from hpscnn.data.scans.clear_paths import passing_distances
from hpscnn.data.scans.gains import unit_field
from hpscnn.physics.known import Known
from hpscnn.physics.measurements import Measurements

IN_SHADOW = 0.35  # of the strongest scattering
MOSTLY = 0.75  # with more of the paths in it, what seems a shadow is an echo in all directions
MARGIN = 1.2  # the rim of a body casts no strong shadow


def needed_width(measurements: Measurements) -> float:
    """The side, in sides, of a square that holds the object's shadow, a start, and a known medium's loose parts.

    It is 1 unless these plainly reach beyond the square.
    """
    widths = [1.0, _shadow_width(measurements)]
    if (known := measurements.base) is not None:
        loose = Known(tuple(body for body in known.bodies if not body.fixed), known.picture).extent
        # A tank's wall around the antennas is not what anyone wants to image.
        widths += [MARGIN * loose] if 1 < loose < 2 * measurements.acquisition.antennas.receiver_radii.max() else []
    return max(widths)


def _shadow_width(measurements: Measurements) -> float:
    """A path that the object disturbs strongly passes through it, or within a part of its Fresnel zone."""
    acquisition = measurements.acquisition
    if acquisition.magnitudes or acquisition.dimensions == 3:  # a small solid casts no shadow
        return 1.0
    upper = measurements.samples(np.array([0])).frequencies(np.flatnonzero(2 * acquisition.kbar > acquisition.kbar[-1]))
    strengths = abs(upper.d[0] / (unit_field(upper.acquisition) if upper.incident is None else upper.incident[0]))
    measured = np.isfinite(strengths)
    paths = measured.any(axis=0)
    if not paths.any():
        return 1.0
    strength = np.sqrt((np.where(measured, strengths, 0) ** 2).sum(axis=0)[paths] / measured.sum(axis=0)[paths])
    shadow = strength > IN_SHADOW * np.quantile(strength, 0.95)
    if not 0 < shadow.mean() < MOSTLY:
        return 1.0
    distances = passing_distances(acquisition.antennas)[paths]
    # Noise and wild readings put stray paths in the shadow. Its edge is where they stop being the exception.
    order = np.argsort(distances)
    edge = float(distances[order][np.cumsum(shadow[order] - 0.1).argmax()])
    half_path = math.sqrt(max(float(np.median(acquisition.antennas.receiver_radii)) ** 2 - edge**2, 0))
    fresnel = math.sqrt(2 * half_path / upper.acquisition.kbar.mean()) / 2
    if acquisition.calibration == "self":  # its clear paths have been told from the others already
        return 2 * MARGIN * edge
    return 2 * MARGIN * edge if edge - fresnel / 2 > 0.5 else 1.0
