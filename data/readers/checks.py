"""What every reader asks of the numbers that it found, with errors that name the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from jaxtyping import Complex64, Float, Float32, Shaped

from hpscnn.data import limits
from hpscnn.physics.measurements import Antennas, Measurements
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import warn


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report a library's failure to read `path` as bad input. Damaged bytes raise almost any exception there."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path}: no permission to read it") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path}: not a readable {kind} ({cause}). Is it damaged or cut short?") from error


def checked_antennas(
    receiver_angles: Float[np.ndarray, " receiver"],
    receiver_radii: Float[np.ndarray, " receiver"],
    source_angles: Float[np.ndarray, " source"],
    source_radii: Float[np.ndarray, " source"] | None,
    where: str,
) -> Antennas:
    """Make antennas that stand neither too near nor too far."""
    try:
        antennas = Antennas(receiver_angles, receiver_radii, source_angles, source_radii)
    except InputError as error:
        raise InputError(f"{where}: {error}") from error
    farthest = max(radii.max() for radii in (receiver_radii, source_radii) if radii is not None)
    if farthest > limits.MAX_RADIUS:
        raise InputError(
            f"{where}: an antenna stands {farthest:.3g} sides from the centre, and {limits.MAX_RADIUS:g} is the most. "
            "Check the units of the positions"
        )
    return antennas


def checked_field(d: Shaped[np.ndarray, "*shape"], where: str) -> Complex64[np.ndarray, "*shape"]:
    """Return the field in single precision, if it has a phase and no infinite value."""
    for part in (d.real, d.imag):
        wild = (part > limits.MAX_MAGNITUDE) | (part < -limits.MAX_MAGNITUDE)
        if wild.any():
            index = [int(i) for i in np.unravel_index(wild.argmax(), d.shape)]
            raise InputError(
                f"{where}: the field at index {index} is infinite or above {limits.MAX_MAGNITUDE:g}. "
                "Use NaN for what was not measured"
            )
    measured = ~np.isnan(d)
    if not np.iscomplexobj(d) or (d.real.any(where=measured) and not d.imag.any(where=measured)):
        raise InputError(f"{where}: the field is real. Magnitudes without phase cannot be imaged: give complex values")
    field = np.array(d, np.complex64, order="C")
    field[~measured] = np.nan
    return field


def checked_truth(q: Shaped[np.ndarray, "*shape"], where: str) -> Float32[np.ndarray, "*shape"]:
    """Return the potential in single precision, if it is real and finite."""
    if not (abs(q) <= limits.MAX_MAGNITUDE).all():
        raise InputError(f"{where}: q has NaN or infinite values. Correct it, or leave it out: it only serves to score")
    if np.iscomplexobj(q) and q.imag.any():
        raise InputError(f"{where}: q is complex, and absorbing media are not modelled. Give a real q, or leave it out")
    return np.ascontiguousarray(q.real, np.float32)


def measured_frequencies(measurements: Measurements, where: str) -> Measurements:
    """Leave out the frequencies at which nothing was measured, and refuse a sample with no entry at all."""
    measured = ~np.isnan(measurements.d).all(axis=(2, 3))
    empty = np.flatnonzero(~measured.any(axis=1))
    if len(empty):
        sample = f" in sample {empty[0]}" if len(measurements) > 1 else ""
        raise InputError(f"{where}: no measured entry{sample}: every value of the field is NaN or empty")
    used = measured.any(axis=0)
    if used.all():
        return measurements
    unused = ", ".join(f"{kbar:.4g}" for kbar in measurements.acquisition.kbar[~used])
    warn(f"{where}: nothing was measured at kbar = {unused}, which is left out")
    return measurements.frequencies(np.flatnonzero(used))
