"""What a user may say about an input: as arguments, as flags, or as the keys of a rig file.

`--help` imports this module, so it imports nothing heavy.
"""

# ruff: noqa: RUF009  (`_option` makes a dataclass field, as `field` does)

import math
import numbers
import os
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from absl import flags

from hpscnn.runtime.errors import InputError

# Those of `generate` and `train`.
PHYSICS = (
    "rig",
    "side",
    "frequencies",
    "wave",
    "speed",
    "permittivity",
    "conductivity",
    "attenuation",
    "centre",
    "known",
)

MICROSCOPE = ("wavelength", "pixel", "medium_index", "angles", "directions", "distance", "aperture")
OF_HOLOGRAMS = (*MICROSCOPE, "illumination", "images", "phase_unit", "depth")

Check = Callable[[Any], Any]  # returns the value in its plain form, or raises a ValueError that says what to give


def number(low: float, high: float, wanted: str) -> Check:
    """A check for a number from `low` to `high`."""

    def check(value: Any) -> float:
        if len(values := _floats(value)) != 1 or isinstance(value, list | tuple):
            raise ValueError(f"is not a number. Give {wanted}")
        if not low <= values[0] <= high:
            raise ValueError(f"is out of range. Give {wanted}")
        return values[0]

    return check


def _word(*known: str, wanted: str = "") -> Check:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value.strip().lower() not in known:
            raise ValueError(f"is unknown. Use {wanted or ', '.join(known[:-1]) + ' or ' + known[-1]}")
        return value.strip().lower()

    return check


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("is not a path. Name a file")
    return os.path.expanduser(value)


def _per_view(value: Any) -> Any:
    """A text file's path, or the numbers themselves as lists."""
    if isinstance(value, str | os.PathLike):
        return _path(value)
    rows = value.tolist() if hasattr(value, "tolist") else value
    if (
        not isinstance(rows, list | tuple)
        or len({len(_floats(row)) for row in rows} - {0}) != 1
        or not all(map(_floats, rows))
    ):
        raise ValueError("is neither a text file's path nor a list with an entry for each view")
    return [_floats(row) for row in rows]


def _floats(value: Any) -> tuple[float, ...]:
    """A number, a sequence of numbers or a text such as "1,2", as a tuple. Anything else gives an empty one."""
    value = value.tolist() if hasattr(value, "tolist") else value
    items = [value] if isinstance(value, numbers.Real) else value
    items = re.sub("[−–]", "-", value).split(",") if isinstance(value, str) else items
    try:
        return tuple(math.nan if isinstance(item, bool) else float(item) for item in items)
    except (TypeError, ValueError, OverflowError):
        return ()


def _frequencies(value: Any) -> tuple[float, ...] | str:
    if isinstance(value, str) and value.strip().lower() == "all":
        return "all"
    if not (values := _floats(value)) or not all(0 < hertz < math.inf for hertz in values):
        raise ValueError("is not a list of positive numbers. Give hertz, such as 1e9,2.5e9")
    return values


def _point(value: Any) -> tuple[float, ...]:
    if len(values := _floats(value)) not in (2, 3) or not all(map(math.isfinite, values)):
        raise ValueError("is not a point. Give x,y in metres, or in 3D x,y,z")
    return values


def _point_in_a_plane(value: Any) -> tuple[float, ...]:
    if len(values := _floats(value)) != 2 or not all(map(math.isfinite, values)):
        raise ValueError("is not a point. Give x,y in metres")
    return values


def _range(value: Any) -> tuple[float, ...]:
    if len(values := _floats(value)) != 2 or not -math.inf < values[0] < values[1] < math.inf:
        raise ValueError("is not a range. Give first,last in metres, such as -5e-6,20e-6")
    return values


def _refinements(value: Any) -> tuple[str, ...]:
    parts = value.split(",") if isinstance(value, str) else value if isinstance(value, list | tuple) else [value]
    words = {str(part).strip().lower() for part in parts}
    words = {"positions", "speed"} if words == {"both"} else words
    if not (words in ({"auto"}, {"none"}) or set() < words <= {"positions", "speed"}):
        raise ValueError("is unknown. Use positions, speed, both, none or auto")
    return tuple(sorted(words))


def _material(value: Any) -> complex | str:
    text = str(value).replace(" ", "").lower()
    try:
        material = complex(text.replace("i", "j"))
    except ValueError:
        material = complex(math.nan)
    if text != "metal" and not (0 < material.real < 1e9 and 0 <= material.imag < 1e9):
        raise ValueError("is unknown. Give metal, a permittivity such as 2.1 or 3+0.2i, or for sound a speed in m/s")
    return text if text == "metal" else material


def _option(check: Check, help: str, define: Callable[..., Any] = flags.DEFINE_string) -> Any:
    return field(default=None, metadata={"check": check, "help": help, "define": define})


def _quantity(low: float, wanted: str, help: str) -> Any:
    return _option(number(low, 1e12, wanted), help, flags.DEFINE_float)


@dataclass(frozen=True)
class InputOptions:
    """The options of `open_input`, checked and in their plain forms. None stands for one that was not given."""

    split: str | None = _option(
        _word("train", "validation", "val", "test", wanted="train, validation or test"),
        "train, validation or test (the default), for input that has splits.",
    )
    rig: str | Path | None = _option(_path, "A rig file (TOML) with the antennas, and any of these flags as keys.")
    side: float | None = _quantity(1e-12, "a positive number of metres", "Of the imaged square or cube, in metres.")
    frequencies: Any = _option(  # a tuple of hertz, or "all"
        _frequencies, "In Hz, or all. The input's nearest are used. Default: all, or a few from a long sweep."
    )
    wave: str | None = _option(
        _word("tm", "te", "sound", "em", "scalar", wanted="tm, te or sound, or in 3D em, scalar or sound"),
        "tm, te or sound; in 3D em, scalar or sound. Default: em with polarizations; sound below 1e5 m/s; what the "
        "file says; else tm, or in 3D scalar.",
    )
    speed: float | None = _quantity(
        1e-12, "a positive number of metres per second", "Of the background's waves, in m/s. Default: that of light."
    )
    permittivity: float | None = _quantity(
        1e-12, "a positive relative permittivity", "The background's, relative, in place of --speed. Default: 1."
    )
    conductivity: float | None = _quantity(0, "0 or more S/m", "The background's, in S/m. Default: 0.")
    attenuation: float | None = _quantity(
        0, "0 or more dB/cm/MHz", "The background's, for sound, in dB/cm/MHz. Default: 0."
    )
    time_sign: str | None = _option(
        _word("minus", "plus", wanted="minus for exp(−iωt) or plus for exp(+iωt)"),
        "minus for exp(−iωt), or plus for exp(+iωt) as in Fresnel and Touchstone files.",
    )
    incident: str | Path | None = _option(_path, "A second file of the same form, measured without the object.")
    calibration: str | None = _option(
        _word("auto", "none", "frequency", "antenna", "fit", "self"),
        "none; frequency: one factor each, from the incident field; antenna: one per antenna too; fit: one factor "
        "per frequency, found with the image; self: one per antenna, from the total field alone. "
        "Default: auto, which says what it chose.",
    )
    reference: str | Path | None = _option(
        _path,
        "A file of the same form that calibrates the antennas: scans of media with their q, or a known cylinder's.",
    )
    reference_radius: float | None = _quantity(1e-12, "a positive number of metres", "That cylinder's, in metres.")
    reference_material: complex | str | None = _option(
        _material, "metal, or its permittivity (2.1, or 3+0.2i with loss), or for sound its speed in m/s."
    )
    reference_density: float | None = _quantity(
        1e-12, "a positive ratio", "For sound: its density over the background's. Default: 1."
    )
    reference_centre: Any = _option(_point_in_a_plane, "Its x,y in metres. Default: 0,0.")
    centre: Any = _option(
        _point,
        "x,y of the imaged square, or x,y,z of the cube, in metres. Default: the origin, or the antennas' middle if "
        "that lies outside them.",
    )
    known: str | Path | None = _option(
        _path, "A medium that is there beforehand, such as an earlier medium.h5. --incident is then its scan."
    )
    start: str | Path | None = _option(
        _path, "A medium to start from, such as a skull from CT. It may be wrong, and is not in the --incident scan."
    )
    baseline: str | Path | None = _option(
        _path, "An earlier scan of the same body. It is imaged first, and the verdict is on the change since then."
    )
    refine: Any = _option(  # a tuple of words
        _refinements,
        "The rig's errors to correct: positions, speed, both or none. Default: auto, what the data ask for. "
        "A microscope takes auto or none.",
    )
    wavelength: float | None = _quantity(1e-13, "a positive number of metres", "Of holograms: in a vacuum, in metres.")
    pixel: float | None = _quantity(
        1e-13, "a positive number of metres", "Of holograms: in the object's space, in metres."
    )
    medium_index: float | None = _quantity(
        0.5, "an index such as 1.335", "Of holograms: the background's refractive index."
    )
    angles: Any = _option(
        _per_view, "Of holograms: a text file with the turning object's angle in each view, in radians."
    )
    directions: Any = _option(
        _per_view, "Of holograms: a text file with the x and y parts of a tilting beam's unit vector."
    )
    distance: float | None = _quantity(
        -1e12, "metres", "Of holograms: from the centre to the plane in focus, in metres."
    )
    aperture: float | None = _quantity(1e-3, "a positive numerical aperture", "Of holograms: the numerical aperture.")
    illumination: Any = _option(
        _per_view, "Of holograms: a text file with each beam's n·sin θ along x and y, in place of --directions."
    )
    images: str | None = _option(
        _word("phase", "intensity", "interferogram"),
        "What a TIFF holds: phase (the default), intensity, or interferogram for raw off-axis fringes.",
    )
    phase_unit: str | None = _option(
        _word("radians", "degrees", "waves", "m", "um", "nm"),
        "radians (the default), degrees, waves, or an optical path in m, um or nm.",
    )
    depth: Any = _option(
        _range, "Under a tilting beam: first,last in metres downstream of the focus. Intensities show it themselves."
    )

    def __post_init__(self) -> None:
        for name, value in self.given.items():
            object.__setattr__(self, name, checked_option(name, value, f"--{name}="))
        for name in ("permittivity", "conductivity"):
            if self.speed is not None and getattr(self, name) is not None:
                raise InputError(f"--speed and --{name} both describe the background. Leave out --speed, or --{name}")

    @property
    def given(self) -> dict[str, Any]:
        """The options that were given, by name."""
        return {name: getattr(self, name) for name in NAMES if getattr(self, name) is not None}

    def refuse(self, names: Collection[str], where: str, kind: str) -> None:
        """Refuse any of these options that was given, since this kind of input has no use for it."""
        for name in self.given:
            if name in names:
                raise InputError(f"{where}: --{name} does not apply to {kind}. Leave it out")


_OPTIONS = {option.name: option.metadata for option in fields(InputOptions)}
NAMES = tuple(_OPTIONS)


def checked(check: Check, value: Any, label: str) -> Any:
    """Apply a check. The message of a refusal starts with `label` and the value."""
    try:
        return check(value)
    except ValueError as error:
        shown = f"{value:g}" if isinstance(value, float) else " ".join(str(value).split())[:60] or '""'
        raise InputError(f"{label}{shown} {error}") from None


def checked_option(name: str, value: Any, label: str) -> Any:
    """One option's value in its plain form."""
    return checked(_OPTIONS[name]["check"], value, label)


def define_input_flags(values: flags.FlagValues, names: Collection[str] = NAMES, **helps: str) -> None:
    """Add a flag for each of these options. `helps` replace the usual descriptions."""
    for name, option in _OPTIONS.items():
        if name in names:
            option["define"](name, None, helps.get(name, option["help"]), flag_values=values)


def input_arguments(values: flags.FlagValues, names: Collection[str] = NAMES) -> dict[str, Any]:
    """The values of those flags, as keyword arguments."""
    return {name: getattr(values, name) for name in names}
