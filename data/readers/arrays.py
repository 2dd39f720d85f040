"""The named arrays that .npz and .mat files share: first their shapes, from headers alone, then their values."""

import difflib
import math
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from hpscnn.data import limits
from hpscnn.data.readers.checks import checked_antennas, checked_field, checked_truth, measured_frequencies
from hpscnn.physics.measurements import Acquisition, Antennas, Measurements
from hpscnn.runtime.errors import InputError

FORMAT_VERSION = 1
GEOMETRY = ("receiver_angles", "source_angles", "receiver_radius", "source_radius")
NAMES = ("d", "kbar", "q", *GEOMETRY, "format_version")

Shape = tuple[int, ...]


def from_arrays(
    shapes: Mapping[str, Shape], load: Callable[[str], np.ndarray], where: str, *, matlab: bool = False
) -> Measurements:
    """Make measurements from a file's arrays. `load` reads one by name, and is called once all shapes have passed."""
    _check_names(shapes, where)
    # An empty optional array, such as MATLAB's [], stands for an absent one.
    shapes = {name: shape for name, shape in shapes.items() if name in NAMES and (0 not in shape or name in NAMES[:2])}
    shape = _field_shape(shapes, where, matlab)
    _check_shapes(shapes, shape, where)

    arrays = {name: load(name) for name in shapes}
    for name, array in arrays.items():
        if array.dtype.kind not in ("biufc" if name in ("d", "q") else "iuf"):
            raise InputError(f"{where}: {name} holds {array.dtype} values. Save it as an array of real numbers")
    if "format_version" in arrays and (arrays["format_version"] != FORMAT_VERSION).any():
        raise InputError(f"{where}: its format_version is not {FORMAT_VERSION}. Read it with a newer hpscnn")

    kbar = arrays["kbar"].astype(float).ravel()
    limits.check_kbar(kbar, where)
    order = np.argsort(kbar)
    acquisition = Acquisition(kbar[order], _antennas(arrays, shape[2], shape[3], where))
    d = checked_field(arrays.pop("d"), f"{where}, array d").reshape(shape)[:, order]
    q = checked_truth(arrays["q"], where).reshape(-1, *shapes["q"][-2:]) if "q" in arrays else None
    return measured_frequencies(Measurements(d, acquisition, q), where)


def _check_names(shapes: Mapping[str, Shape], where: str) -> None:
    for name in ("d", "kbar"):
        if name not in shapes:
            found = ", ".join(repr(other[:30]) for other in list(shapes)[:10]) or "nothing"
            raise InputError(f"{where}: no array named {name}; the file holds {found}. Both d and kbar are needed")
    # A misspelt optional array would silently give the default geometry.
    for name in shapes.keys() - set(NAMES):
        for meant in difflib.get_close_matches(name.lower(), GEOMETRY, n=1, cutoff=0.86):
            if meant not in shapes:
                raise InputError(f"{where}: the array {name!r} is unknown. If it means {meant}, rename it so")


def _field_shape(shapes: Mapping[str, Shape], where: str, matlab: bool) -> Shape:
    """The shape of d as [sample, frequency, receiver, source], with the axes that the file leaves out put back."""
    shape, frequencies = shapes["d"], math.prod(shapes["kbar"])
    # MATLAB drops the last axis when there is one source. With samples too, only another array can tell us so.
    one_source = matlab and "source_angles" in shapes and math.prod(shapes["source_angles"]) == 1
    if len(shape) == 3 and matlab:
        several_truths = len(shapes.get("q", ())) == 3 and shapes["q"][0] == shape[0] > 1
        if shape[1] == frequencies and shape[2] > 1 and (one_source or (several_truths and shape[0] != frequencies)):
            return (*shape, 1)
    if len(shape) == 2 and matlab:
        if one_source and shapes.get("receiver_angles") == (1, 1) and shape[1] == frequencies:
            return (*shape, 1, 1)
        if shape[0] == frequencies and (one_source or "source_angles" not in shapes):
            return (1, *shape, 1)
    if len(shape) in (3, 4) or (len(shape) == 2 and frequencies == 1):
        return (1,) * (4 - len(shape)) + shape
    raise InputError(f"{where}: d has shape {shape}, where [sample,] frequency, receiver, source is expected")


def _check_shapes(shapes: Mapping[str, Shape], shape: Shape, where: str) -> None:
    samples, frequencies, receivers, sources = shape
    limits.check_sample_shape(frequencies, receivers, sources, f"{where}, array d of shape {shapes['d']}")
    if samples == 0:
        raise InputError(f"{where}: d has shape {shapes['d']}, so there is no measured entry")
    lengths = {
        "kbar": {frequencies},
        "receiver_angles": {receivers},
        "source_angles": {sources},
        "receiver_radius": {1, receivers},
        "source_radius": {1, sources},
        "format_version": {1},
    }
    for name, found in shapes.items():
        size = math.prod(found)
        if size > limits.MAX_HELD_ENTRIES:
            raise InputError(
                f"{where}: {name} has shape {found}, over the limit of {limits.MAX_HELD_ENTRIES:,} entries. "
                "Split the samples over several files"
            )
        if name in lengths and (size not in lengths[name] or size != max(found, default=1)):
            raise InputError(
                f"{where}: {name} has shape {found}, but d of shape {shapes['d']} needs length "
                f"{' or '.join(map(str, sorted(lengths[name])))}. Its axes are [sample,] frequency, receiver, source"
            )
    if "q" in shapes:
        found = shapes["q"]
        if len(found) not in (2, 3) or found[-1] != found[-2] or math.prod(found[:-2]) != samples:
            raise InputError(f"{where}: q has shape {found}, but d needs {samples} square image(s): [sample,] y, x")
        limits.check_grid(found[-1], f"{where}, array q")


def _antennas(arrays: Mapping[str, np.ndarray], receivers: int, sources: int, where: str) -> Antennas:
    def vector(name: str, default: Float[np.ndarray, " antenna"]) -> Float[np.ndarray, " antenna"]:
        values = np.resize(arrays.get(name, default).astype(float), len(default))
        if not np.isfinite(values).all():
            raise InputError(f"{where}: {name} has NaN or infinite values. Give finite ones, or leave the array out")
        if name.endswith("angles") and abs(values).max() > 4 * np.pi + 1e-5:
            raise InputError(f"{where}: {name} reaches {abs(values).max():.4g}. Give radians, not degrees")
        return values

    ring = Antennas.ring(receivers, sources)
    return checked_antennas(
        vector("receiver_angles", ring.receiver_angles),
        vector("receiver_radius", ring.receiver_radii),
        vector("source_angles", ring.source_angles),
        vector("source_radius", np.empty(sources)) if "source_radius" in arrays else None,
        where,
    )
