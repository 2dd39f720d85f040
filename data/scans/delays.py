"""A first estimate of the delay of each shot of an ultrasound scan, as a jittering trigger leaves it.

It is taken from the paths beside the object, where the total field is nearly the incident one. The inversion refines
it with the image.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.data.scans.clear_paths import FIRST_SHARE, passing_distances
from hpscnn.data.scans.scan import Scan
from hpscnn.physics.measurements import Acquisition

SIGNIFICANT = 4.0  # the jitter over its standard error
STEPS = 8  # trial delays to a period of the top frequency


def without_delays(scan: Scan, acquisition: Acquisition) -> tuple[Scan, Float[np.ndarray, " source"] | None]:
    """One sample with its shots in time with the incident scan's, and their delays in seconds, if they jitter."""
    hertz, antennas = acquisition.hertz, acquisition.antennas
    if acquisition.wave != "sound" or hertz is None or scan.magnitudes or not {"total", "incident"} <= set(scan.fields):
        return scan, None
    with np.errstate(all="ignore"):
        ratio = scan.fields["total"][0].astype(complex) / scan.fields["incident"][0]
    measured = np.isfinite(ratio) & (ratio != 0)
    distances = np.where(measured.any(0), passing_distances(antennas), -np.inf)
    rank = (-distances).argsort(0).argsort(0)
    outer = measured & (rank < FIRST_SHARE * measured.any(0).sum(0))
    phasors, angular = np.exp(1j * np.angle(np.where(outer, ratio, 1))) * outer, 2 * np.pi * hertz
    delays = _best_delays(phasors.sum(1), angular)

    left = np.angle(phasors * np.exp(-1j * angular[:, None, None] * delays)) * outer
    counts, fired = outer.sum((0, 1)), outer.sum((0, 1)) > 1
    if fired.sum() < 3:
        return scan, None
    variances = (left**2).sum((0, 1))[fired] / (counts[fired] - 1) / (angular**2 @ outer.sum(1))[fired]
    # An object delays neighbouring shots alike, so only what differs between them counts.
    places = antennas.positions[1][fired]
    nearest = np.linalg.norm(places[:, None] - places, axis=-1).argsort(1)[:, 1]
    jitter = np.median((delays[fired] - delays[fired][nearest]) ** 2)
    if jitter <= SIGNIFICANT**2 * np.median(variances) + (1e-4 / angular[-1]) ** 2:
        return scan, None
    total = scan.fields["total"] * np.exp(-1j * angular[:, None, None] * delays)
    return replace(scan, fields={"total": total, "incident": scan.fields["incident"]}), delays


def _best_delays(
    sums: Complex[np.ndarray, "frequency source"], angular: Float[np.ndarray, " frequency"]
) -> Float[np.ndarray, " source"]:
    """The delays that bring all frequencies into phase, within a period of the lowest. Shorter ones win a tie."""
    count = int(np.ceil(STEPS * angular[-1] / angular[0]))
    trials = np.linspace(-1, 1, 2 * count + 1) * 2 * np.pi / angular[0]
    coherence = (np.exp(-1j * trials[:, None] * angular) @ sums).real
    coarse = trials[(coherence * np.cos(trials * angular[0] / 8)[:, None]).argmax(0)]
    weights = abs(sums) * angular[:, None]
    phases = np.angle(sums * np.exp(-1j * angular[:, None] * coarse))
    return coarse + (weights * phases).sum(0) / np.maximum(angular @ weights, np.finfo(float).tiny)
