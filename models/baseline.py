"""The change since an earlier scan. That scan's image stands in for the body, and the two scans' difference is fitted.

An error of that image is in both scans. It distorts the sensitivity to a change, but is not itself taken for one.
"""

from dataclasses import replace

import numpy as np

from hpscnn.models.inversion.antennas.fit import AntennaFit
from hpscnn.models.inversion.instrument import UNIT
from hpscnn.models.quality.spread import expected_error
from hpscnn.models.result import Reconstruction
from hpscnn.physics import grid
from hpscnn.physics.known import Known, Picture
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.medium import with_background

FINEST = {2: 192, 3: 64}  # cells a side that the earlier image is drawn on, by the dimension


def earlier_scan(sample: Measurements) -> Measurements:
    """The baseline, as measurements of their own."""
    assert sample.baseline is not None
    unknown = dict.fromkeys(("q", "loss", "density", "baseline", "baseline_gains"))
    return replace(sample, d=sample.baseline, gains=sample.baseline_gains or sample.gains, notes=(), **unknown)  # type: ignore[arg-type]


def change_since(sample: Measurements, earlier: Reconstruction, fit: AntennaFit) -> Measurements:
    """The difference of the two scans, with the baseline's image as the known medium."""
    sample = sample if earlier.growth == 1 else sample.on_square(earlier.growth)
    assert sample.baseline is not None
    acquisition, d = replace(sample.acquisition, may_grow=False), sample.d - sample.baseline
    incident = None if sample.incident is None else sample.incident + sample.baseline
    if fit.survey.gains == UNIT and earlier.gains is not None:  # the baseline has shown the data's unit
        d, incident = d / earlier.gains[:, None, None], None
        acquisition = replace(acquisition, calibration="none")
    gains = sample.gains or {}
    if "shot_delays" in earlier.refined and incident is not None and acquisition.hertz is not None:
        # Both scans lose what the reader has left of the baseline's delays. The later one's are then fitted.
        left = earlier.refined["shot_delays"] - np.array((sample.baseline_gains or {}).get("shot_delays", 0.0))
        back = np.exp(-2j * np.pi * acquisition.hertz[:, None, None] * left).astype(np.complex64)
        d, incident = back * d, back * incident
        gains = gains | {"baseline_delays": left.tolist()}
    known = Known((), _picture(fit))  # it holds any known cylinders too
    changes = {"d": d.astype(np.complex64), "incident": incident, "known": known, "gains": gains}
    changes["baseline_gains"] = sample.baseline_gains or {}
    return replace(sample, acquisition=acquisition, start=None, baseline=None, **changes)  # type: ignore[arg-type]


def with_baseline(change: Reconstruction, earlier: Reconstruction) -> Reconstruction:
    """The verdict is on the change, which cannot hold where the body around it is wrong."""
    doubt = change.doubt if earlier.trusted else f"the baseline's image is not trusted: {earlier.doubt}"
    inherited = tuple(f"of the baseline: {each}" for each in earlier.caveats if each not in change.caveats)
    sigma = change.q_sigma
    if sigma is not None and earlier.q_sigma is not None:
        sigma = np.hypot(sigma, grid.resample_cells(earlier.q_sigma, len(sigma), sigma.ndim))
    return replace(
        change,
        doubt=doubt,
        caveats=() if doubt else (*change.caveats, *inherited),
        notes=(*change.notes, *inherited),
        q_sigma=sigma,
        expected_error=None if sigma is None else expected_error(sigma, change.q),
        growth=earlier.growth,
        seconds=change.seconds + earlier.seconds,
        baseline=earlier,
    )


def _picture(fit: AntennaFit) -> Picture:
    """On cells that divide the fit's own, so that their means are those that explained the baseline."""
    survey, n, dimensions = fit.survey, len(fit.medium.q), fit.medium.q.ndim
    bath, parts = survey.acquisition.background_loss, max(1, FINEST[dimensions] // n)
    images = np.stack(with_background(fit.medium, bath)).astype(float)
    images -= np.reshape([0, bath, 1, 0], (4, *[1] * dimensions))
    images[abs(images) < 1e-6 * (1 + bath)] = 0  # single precision's rounding
    fixed = (
        np.zeros(fit.medium.q.shape, bool) if survey.measurements.base is None else survey.measurements.base.fixed(n)
    )
    for axis in range(1, images.ndim):
        images, fixed = grid.divided(images, parts, axis), fixed.repeat(parts, axis - 1)
    cells = survey.extent * ((np.arange(n * parts) + 0.5) / (n * parts) - 0.5 - 0.5 / n)
    return Picture(cells, cells, images[:3], fixed, cells if dimensions == 3 else None, images[3])
