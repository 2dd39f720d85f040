"""A rig's readings, one per row of a text file, and their way into a matrix."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Int

from hpscnn.data import limits
from hpscnn.data.readers.calibration import calibrate, check_time_sign
from hpscnn.data.readers.checks import checked_field, measured_frequencies
from hpscnn.data.readers.text import Rows
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Readings:
    """For each of `rows`, its frequency, receiver and source as indices, and its fields as the file gives them."""

    rows: Rows
    index: Int[np.ndarray, "row 3"]
    scattered: Complex[np.ndarray, " row"]
    incident: Complex[np.ndarray, " row"] | None


def assemble(readings: Readings, acquisition: Acquisition, *, conjugate: bool, verify_sign: bool) -> Measurements:
    """Put readings into d, for time factor exp(−iωt), and calibrated if the incident field is known."""
    where = str(readings.rows.text.path)
    shape = (len(acquisition.kbar), *acquisition.antennas.shape)
    limits.check_sample_shape(*shape, where)
    kept = _distinct_measured_rows(readings, shape)
    index, scattered = readings.index[kept], readings.scattered[kept]
    if scattered.real.any() and not scattered.imag.any():
        raise InputError(f"{where}: every imaginary part is zero. Magnitudes without phase cannot be imaged")
    if conjugate:
        scattered = scattered.conj()
    if readings.incident is not None:
        incident = readings.incident[kept].conj() if conjugate else readings.incident[kept]
        if verify_sign:
            check_time_sign(incident, index, acquisition, where, conjugated=conjugate)
        scattered = scattered * calibrate(incident, index, acquisition, where)[index[:, 0]]
    if len(wild := np.flatnonzero(~(abs(scattered) <= limits.MAX_MAGNITUDE))):
        raise readings.rows.error(kept[wild[0]], f"the field is above {limits.MAX_MAGNITUDE:g}. Remove the row")
    d = np.full((1, *shape), np.nan, np.complex64)
    d[0, *index.T] = checked_field(scattered, where)
    return measured_frequencies(Measurements(d, acquisition), where)


def _distinct_measured_rows(readings: Readings, shape: tuple[int, int, int]) -> Int[np.ndarray, " kept"]:
    """One row per entry of d, in the order of d, so that the order of the file cannot change the result."""
    rows = readings.rows
    measured = np.flatnonzero(~np.isnan(readings.scattered))
    if not len(measured):
        raise InputError(f"{rows.text.path}: no measured entry: every value of the field is NaN or empty")
    entries = np.ravel_multi_index(tuple(readings.index[measured].T), shape)
    _, first, entry_of_row = np.unique(entries, return_index=True, return_inverse=True)
    original = measured[first[entry_of_row]]
    if len(conflicts := np.flatnonzero(readings.scattered[measured] != readings.scattered[original])):
        raise rows.error(
            measured[conflicts[0]],
            f"the same frequency, source and receiver as line {rows.lines[original[conflicts[0]]] + 1}, with another "
            "field. Keep one row or their mean, and one scene to a file",
        )
    return measured[first]
