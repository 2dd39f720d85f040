"""The microscope, from what a file, a rig file and the flags say of it."""

from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.data.options import MICROSCOPE, InputOptions
from hpscnn.data.readers.archive import Archive
from hpscnn.data.readers.lists import read_list
from hpscnn.runtime.errors import InputError

_NEEDED = {
    "wavelength": "in metres, in a vacuum",
    "pixel": "in metres, in the object's space",
    "medium_index": "such as 1.335",
}
_WIDTHS = {"angles": 1, "directions": 2, "illumination": 2}


def described(archive: Archive, stated: InputOptions, kind: str, shape: tuple[int, ...]) -> dict[str, Any]:
    """The arguments of a `Microscope`, for images of this kind and shape. The options replace what the file says."""
    where, values = archive.where, dict[str, Any]()
    tilts = [name for name in ("directions", "illumination") if getattr(stated, name) is not None]
    for name in (*MICROSCOPE, "illumination"):
        is_replaced = name in ("directions", "illumination") and tilts and name not in tilts
        given = None if is_replaced else _value(archive, name, getattr(stated, name))
        if given is not None:
            values[name] = given
        elif name in _NEEDED:
            raise InputError(f"{where}: the {name} is missing. Give --{name}, {_NEEDED[name]}")
    if {"directions", "illumination"} <= set(values):
        raise InputError(f"{where}: directions and illumination both describe the beams. Give one of them")
    if not set(_WIDTHS) & set(values):
        raise InputError(
            f"{where}: the views are not described. Give --angles=FILE, or for tilts --directions or --illumination"
        )
    if kind == "intensity" and ("angles" in values or len(shape) != 3):
        raise InputError(f"{where}: intensities alone need images [view, y, x] under a tilting beam, and no angles")
    if kind == "intensity" and "aperture" not in values:
        raise InputError(
            f"{where}: the aperture is missing, on which intensities depend. Give --aperture, such as 0.25"
        )
    for name in sorted(set(_WIDTHS) & set(values)):
        if values[name].ndim == _WIDTHS[name] and len(values[name]) != shape[0]:
            source = f" in {getattr(stated, name)}" if isinstance(getattr(stated, name), str) else ""
            what = "LEDs" if kind == "intensity" else "beams" if name == "illumination" else name
            hint = ". Are the views the last axis? They must be the first" * (shape[-1] == len(values[name]))
            raise InputError(
                f"{where}: there are {len(values[name])} {what}{source} for {shape[0]} views. Give one for each{hint}"
            )
    if "illumination" in values:
        values["directions"] = values.pop("illumination") / (values["medium_index"] or 1)
    return values


def _value(archive: Archive, name: str, given: Any) -> Any:
    width = _WIDTHS.get(name)
    if isinstance(given, str):
        in_the_file = not Path(given).exists() and Path(given).name in archive.entries
        given = archive.reals(Path(given).name) if in_the_file else read_list(Path(given), width or 1)
    elif given is None and name in archive.entries and archive.entries[name].size:
        if width is None and archive.entries[name].size > 1:
            raise InputError(f"{archive.where}: {name} has shape {archive.entries[name].shape}. Give one number")
        given = archive.reals(name)
    if given is None:
        return None
    return np.asarray(given).item() if width is None else _by_view(np.asarray(given), width)


def _by_view(values: np.ndarray, width: int) -> np.ndarray:
    """MATLAB saves a list as a row or a column."""
    if width == 1:
        return values.ravel() if values.size == max(values.shape, default=1) else values
    return values.T if values.ndim == 2 and len(values) == 2 != values.shape[1] else values
