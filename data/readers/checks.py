"""What every reader asks of the numbers that it found, with errors that name the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from jaxtyping import Float, Float32, Inexact, Shaped

from hpscnn.data import limits
from hpscnn.data.scans.layout import Layout
from hpscnn.data.scans.scan import Fields, Scan
from hpscnn.runtime.errors import InputError

WITHOUT_PHASE = "Give magnitudes without phase as total_abs and incident_abs, or total_db and incident_db"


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


def check_is_file(path: Path) -> None:
    """Refuse what is missing, and a directory or a pipe."""
    if not path.is_file():
        raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file or directory'}")


def checked_field(d: Shaped[np.ndarray, "*shape"], where: str) -> Inexact[np.ndarray, "*shape"]:
    """Return the field, if it has a phase and no infinite value."""
    _check_finite(d, where)
    measured = ~np.isnan(d)
    if not np.iscomplexobj(d) or (d.real.any(where=measured) and not d.imag.any(where=measured)):
        raise InputError(f"{where}: the field is real. Give complex values. {WITHOUT_PHASE}")
    return d


def linear_magnitudes(values: Float[np.ndarray, "*shape"], name: str) -> Float[np.ndarray, "*shape"]:
    """|u|, from the values of a field such as total_abs or total_db."""
    return 10 ** (values / 20) if name.endswith("_db") else values


def checked_fields(arrays: dict[str, np.ndarray], names: dict[str, str], layout: Layout, where: str) -> Fields:
    """A scan's fields, from arrays [sample, frequency, receiver, source] under keys such as "total" or "total_db"."""
    with_phase = {key: array for key, array in arrays.items() if "_" not in key}
    coincident, fields = layout.coincident, {}
    for key, array in (with_phase or arrays).items():
        place = f"{where}, array {names[key]}"
        # An antenna's own reading is a reflection, or a filler. Only a scattered field can be real there.
        if coincident.any() and not (key == "scattered" and layout.in_sides):
            array = np.where(coincident & ((array == 0) | (key != "scattered")), np.nan, array)
        if with_phase:
            fields[key] = checked_field(array, place)
            continue
        if np.iscomplexobj(array):
            raise InputError(f"{place}: it is complex, where magnitudes are expected. Call it {key.partition('_')[0]}")
        array = linear_magnitudes(array.astype(float), key)
        _check_finite(array, place)
        if (array < 0).any():
            raise InputError(f"{place}: a magnitude is negative. If they are in dB, call it {key[:-4]}_db")
        fields[key.partition("_")[0]] = array
    return fields


def checked_truth(image: Shaped[np.ndarray, "*shape"], where: str, name: str = "q") -> Float32[np.ndarray, "*shape"]:
    """Return an image of the true medium in single precision, if it is real and finite."""
    if not (abs(image) <= limits.MAX_MAGNITUDE).all():
        raise InputError(
            f"{where}: {name} has NaN or infinite values. Correct it, or leave it out: it only serves to score"
        )
    if np.iscomplexobj(image) and image.imag.any():
        raise InputError(f"{where}: {name} is complex. Give a real one, or leave it out")
    return np.ascontiguousarray(image.real, np.float32)


def in_rising_order(scan: Scan) -> Scan:
    """Sort the frequencies, which must be distinct. A sweep's point at 0 Hz is left out."""
    order = np.argsort(scan.frequencies)
    rising = scan.frequencies[order]
    if rising[0] < 0 or not 0 < rising[-1] <= limits.MAX_MAGNITUDE:
        raise InputError(f"{scan.where}: frequencies from {rising[0]:g} to {rising[-1]:g}. Give positive hertz")
    if len(repeated := rising[1:][np.diff(rising) == 0]):
        raise InputError(f"{scan.where}: the frequency {repeated[0]:g} occurs twice. Give each frequency once")
    return scan.at(order[rising > 0])


def _check_finite(values: np.ndarray, where: str) -> None:
    for part in (values.real, values.imag) if np.iscomplexobj(values) else (values,):
        wild = (part > limits.MAX_MAGNITUDE) | (part < -limits.MAX_MAGNITUDE)
        if wild.any():
            index = [int(i) for i in np.unravel_index(wild.argmax(), values.shape)]
            index = index[1:] if values.ndim == 4 and len(values) == 1 else index
            raise InputError(
                f"{where}: the field at index {index} is infinite or above {limits.MAX_MAGNITUDE:g}. "
                "Use NaN for what was not measured"
            )
