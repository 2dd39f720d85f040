"""A rig file (TOML): what a lab's data files do not say, written once."""

import difflib
import os
import re
import tomllib
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex

from hpscnn.data import limits
from hpscnn.data.options import MICROSCOPE, NAMES, InputOptions, checked, checked_option, number
from hpscnn.data.readers.text import LOOKALIKES, read_text
from hpscnn.data.scans.known_medium import StatedCylinder
from hpscnn.data.scans.layout import Layout
from hpscnn.physics.antennas import Places, Points
from hpscnn.physics.measurements import Debye
from hpscnn.runtime.errors import InputError, about

AXES = ("sample", "frequency", "receiver", "source")
FIELDS = ("scattered", "total", "incident", "total_abs", "incident_abs", "total_db", "incident_db")
FILES = ("incident", "reference", "known", "start", "baseline")
IMAGES, HOLOGRAM_AXES = ("field", "phase", "interferogram", "intensity"), ("sample", "view", "y", "x")
HOLOGRAM_ARRAYS = (*IMAGES, "amplitude", "empty", "refractive_index", *MICROSCOPE, "illumination")

_OPTIONS = tuple(name for name in NAMES if name != "rig")
_TOP_KEYS = (*_OPTIONS, "gap", "antennas", "receivers", "sources", "arrays", "cylinders", "debye")
# A string of TOML or a comment; a string in a word processor's quotes; or any other character.
_TOKEN = re.compile(
    r"""(?P<kept>"{3}(?s:.*?)"{3}|'{3}(?s:.*?)'{3}|"(?:\\.|[^"\\\n])*"(?=\s*(?:[],}#=.]|$))|'[^'\n]*'|#.*)"""
    r"""|["“”„](?P<double>.{0,4096}?)["“”](?=\s*(?:[],}#=]|$))|['‘’‚](?P<single>.{0,4096}?)['‘’](?=\s*(?:[],}#=]|$))"""
    r"|[^\x20-\x7e]",
    re.MULTILINE,
)
LARGEST_DENSITY = 100  # gold in water has 19
_POSITIVE = number(1e-12, 1e18, "a positive number")
_ANY_NUMBER = number(-limits.MAX_MAGNITUDE, limits.MAX_MAGNITUDE, "a finite number")


class Named(NamedTuple):
    """Antennas whose positions or polarizations are the names of arrays in the data file."""

    positions: str | Points
    polarizations: str | Points | None = None


@dataclass(frozen=True, eq=False)
class OwnArrays:
    """The table [arrays]. Each field has the name of one array, or of its real and imaginary parts."""

    fields: dict[str, tuple[str, ...]]
    axes: tuple[str, ...]
    scale: Complex[np.ndarray, " _frequency"]
    frequency: str | None
    time: str | None = None
    rate: float | str | None = None  # in hertz, or an array's name


@dataclass(frozen=True, eq=False)
class Rig:
    """A rig file's content, checked. `keys` are options of `open_input`. The default stands for no file.

    Where antennas are `named`, the layout waits for the data file.
    """

    where: str = ""
    keys: dict[str, Any] = field(default_factory=dict)
    layout: Layout | None = None
    gap: float = 0.0
    arrays: OwnArrays | None = None
    named: tuple[Named | Places, Named | Places] | None = None
    cylinders: tuple[StatedCylinder, ...] = ()
    debye: Debye | None = None  # in seconds, and relative to a vacuum
    hologram_arrays: dict[str, Any] = field(default_factory=dict)  # the file's names for ours, and any "axes"

    def under(self, flags: InputOptions, *, needs_files: bool = False) -> InputOptions:
        """The keys, overridden by the options that were given."""
        # A speed and a permittivity say the same thing, so a flag for one replaces a key for the other.
        rivals = ("permittivity", "conductivity") if flags.speed else ("speed",) if flags.permittivity else ()
        for name in set(FILES) & set(self.keys) - set(flags.given):
            if needs_files and not os.path.exists(self.keys[name]):
                raise InputError(
                    f"{self.where}: {name} names {self.keys[name]}: no such file or directory. "
                    "A path in a rig file starts from that file's folder"
                )
        return InputOptions(**{key: value for key, value in self.keys.items() if key not in rivals} | flags.given)


def read_rig(path: str | Path | None) -> Rig:
    """Read and check a rig file."""
    if path is None:
        return Rig()
    path = Path(path)
    content = _parse(path)
    with about(path):
        _check_keys(content, _TOP_KEYS, "")
        if isinstance(content.get("frequencies"), dict):
            content["frequencies"] = _even_sweep(content["frequencies"])
        keys = {name: checked_option(name, content[name], f"{name} = ") for name in _OPTIONS if name in content}
        for name in {*FILES, "angles", "directions", "illumination"} & set(keys):
            keys[name] = str(path.parent / keys[name]) if isinstance(keys[name], str) else keys[name]
        if isinstance(named := content.get("arrays"), dict) and set(IMAGES) & set(named):
            return Rig(str(path), keys, hologram_arrays=_hologram_arrays(named))
        if "speed" in keys and {"permittivity", "conductivity"} & set(keys):
            raise InputError("speed and permittivity or conductivity both describe the background. Keep one kind")
        gap = checked(number(0, 180, "0 to 180 degrees"), content.get("gap", 0), "gap = ")
        arrays = _own_arrays(content["arrays"]) if "arrays" in content else None
        if "debye" in content and {"speed", "permittivity"} & set(keys):
            raise InputError("[debye] and speed or permittivity both describe the background. Keep one of them")
        debye = _debye(content["debye"]) if "debye" in content else None
        places, cylinders = _antennas(content), _cylinders(content.get("cylinders", []), str(path))
        if places is None or any(isinstance(kind, Named) for kind in places):
            return Rig(str(path), keys, None, gap, arrays, places, cylinders, debye)
        return Rig(str(path), keys, Layout.of(*places), gap, arrays, None, cylinders, debye)  # type: ignore


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, limits.MAX_RIG_FILE_BYTES, verbatim=True)
    pasted = "\n".join(
        "" if line.lstrip("\ufeff").startswith("```") else line for line in text.lines
    )  # as from the manual
    try:
        return tomllib.loads(_TOKEN.sub(_as_typed, pasted))
    except (ValueError, RecursionError) as error:
        cause, _, place = str(error).partition(" (at ")
        found = re.match(r"line (\d+)", place)
        line = int(found[1]) - 1 if found else len("\n".join(text.lines).rstrip().split("\n")) - 1
        hint = "Write key = value, with words in quotes and numbers such as 0.5 or 4e8"
        if "\\" in text.lines[line]:
            hint = "Write a path with / or in 'single quotes'"
        raise text.error(line, f"not TOML ({cause[:80].lower()}): {text.lines[line].strip()[:60]!r}. {hint}") from None


def _as_typed(token: re.Match[str]) -> str:
    """Undo what a word processor does to quotes, dashes and blanks, but leave what stands within a string."""
    if token["double"] is not None:
        return f'"{token["double"]}"'
    if token["single"] is not None:
        return f"'{token['single']}'"
    return token["kept"] or LOOKALIKES.get(token[0], token[0])


def _check_keys(table: Any, known: Collection[str], name: str, needed: Collection[str] = ()) -> None:
    place = f" in {name}" if name else ""
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, with keys such as {', '.join(list(known)[:3])}")
    for key in table:
        if key in known:
            continue
        if key in ("time", "rate") and not name:
            raise InputError(f"the key {key} stands above the tables. Move it into [arrays]")
        if key in _TOP_KEYS:
            raise InputError(f"the key {key} stands{place}. Move it above the first line in [brackets]")
        near = difflib.get_close_matches(key[:60].lower(), known, 1, 0)
        raise InputError(f"unknown key {key[:60]!r}{place}. Did you mean {near[0]}?")
    for key in needed:
        if key not in table:
            raise InputError(f"{key} is missing{place}")


def _antennas(content: dict[str, Any]) -> tuple[Named | Places, Named | Places] | None:
    tables = [name for name in ("antennas", "receivers", "sources") if name in content]
    if not tables:
        return None
    if tables not in (["antennas"], ["receivers", "sources"]):
        found = " and ".join(f"[{name}]" for name in tables)
        raise InputError(f"it has {found}. Give [receivers] and [sources], or [antennas] that each send and receive")
    return _places(content[tables[0]], tables[0]), _places(content[tables[-1]], tables[-1])


def _places(table: Any, name: str) -> Named | Places:
    forms = ("ring", "positions", "plane_waves")[: 3 if name == "sources" else 2]
    if isinstance(table, dict) and "plane_waves" in table and name != "sources":
        raise InputError(f"[{name}] has plane_waves, which only [sources] can have")
    _check_keys(table, (*forms, "polarizations"), f"[{name}]")
    table = dict(table)
    polarizations = table.pop("polarizations", None)
    if len(table) != 1:
        raise InputError(f"[{name}] needs exactly one of {', '.join(forms)}")
    ((form, value),) = table.items()
    label = f"[{name}] {form}"
    if form == "positions":
        positions = _vectors(value, label, "a list of [x, y] in metres, in 3D [x, y, z], or an array's name in quotes")
        if isinstance(polarizations, list) and not any(isinstance(each, list) for each in polarizations):
            polarizations = [polarizations]
        if polarizations is not None:
            wanted = "[x, y, z] for all antennas, a list with one for each, or an array's name in quotes"
            polarizations = _vectors(polarizations, f"[{name}] polarizations", wanted)
        if isinstance(positions, str) or isinstance(polarizations, str):
            return Named(positions, polarizations)
        return Places.at(positions, polarizations, name)
    if polarizations is not None:
        raise InputError(f"[{name}] polarizations need positions in 3D, and {form} is in 2D. List them as [x, y, z]")
    needed = ("count", "radius") if form == "ring" else ("count",)
    _check_keys(value, (*needed, "first_angle", "step"), label, needed)
    wanted = f"a whole number from 1 to {limits.MAX_ANTENNAS}"
    count = checked(number(1, limits.MAX_ANTENNAS, wanted), value["count"], f"{label}: count = ")
    if not count.is_integer():
        raise InputError(f"{label}: count = {count:g}. Give {wanted}")
    first, step = (
        checked(number(-720, 720, "degrees"), value.get(key, default), f"{label}: {key} = ")
        for key, default in (("first_angle", 0), ("step", 360 / count))
    )
    if step == 0 and count > 1:
        raise InputError(f"{label}: step = 0 puts every antenna in one place. Leave it out for an even ring")
    steps = np.radians(step) * np.arange(count) if "step" in value else 2 * np.pi * np.arange(count) / count
    angles = np.radians(first) + steps
    if form == "plane_waves":
        return Places(angles, None)
    radius = checked(number(1e-12, 1e12, "metres"), value["radius"], f"{label}: radius = ")
    return Places(angles, np.full(len(angles), radius))


def _vectors(value: Any, label: str, wanted: str) -> str | Points:
    """The name of an array, or rows of two or three numbers."""
    if isinstance(value, str):
        return value
    if not isinstance(value, list) or not value:
        raise InputError(f"{label} must be {wanted}")
    limits.check_antenna_counts(len(value), len(value), label)
    rows = []
    for place, row in enumerate(value, 1):
        if not isinstance(row, list) or len(row) not in (2, 3):
            raise InputError(f"{label}: entry {place} is {str(row)[:40]}. Give {wanted}")
        if len(row) != len(value[0]):
            raise InputError(f"{label}: 2D and 3D are mixed: entry {place} has {len(row)} numbers, unlike the first")
        rows.append([checked(_ANY_NUMBER, part, f"{label}, entry {place}: ") for part in row])
    return np.array(rows)


def _complex_numbers(pairs: Any, label: str, wanted: str) -> Complex[np.ndarray, " pair"]:
    if not isinstance(pairs, list) or not pairs:
        raise InputError(f"{label} must be {wanted}")
    values = []
    for place, pair in enumerate(pairs, 1):
        if not isinstance(pair, list) or len(pair) != 2:
            raise InputError(f"{label}: entry {place} is {str(pair)[:40]}. Give {wanted}")
        values.append(complex(*(checked(_ANY_NUMBER, part, f"{label}, entry {place}: ") for part in pair)))
    return np.array(values)


def _own_arrays(table: Any) -> OwnArrays:
    _check_keys(table, (*FIELDS, "axes", "scale", "frequency", "time", "rate"), "[arrays]", ["axes"])
    names = {}
    for key in (key for key in (*FIELDS, "frequency", "time") if key in table):
        parts = table[key] if isinstance(table[key], list) and key in FIELDS[:3] else [table[key]]
        if len(parts) not in (1, 2) or not all(isinstance(part, str) for part in parts):
            raise InputError(f"[arrays] {key} must be an array's name, in quotes")
        names[key] = tuple(parts)
    frequency, time = (names.pop(key, (None,))[0] for key in ("frequency", "time"))
    if not names:
        raise InputError('[arrays] names no field. Give scattered = "NAME", or total and incident')

    axes = table["axes"]
    if not isinstance(axes, list) or not all(isinstance(axis, str) for axis in axes):
        raise InputError('[arrays] axes must be a list, such as ["source", "receiver", "frequency"]')
    axes = tuple(axis.strip().lower() for axis in axes)
    for axis in axes:
        if axis not in (*AXES, "time"):
            near = difflib.get_close_matches(axis[:60], (*AXES, "time"), 1, 0)[0]
            raise InputError(f"[arrays] axes: unknown axis {axis[:60]!r}. Did you mean {near}?")
        if axes.count(axis) > 1:
            raise InputError(f"[arrays] axes: {axis} occurs twice. Use each of {', '.join(AXES)} at most once")
    rate = table.get("rate")
    if rate is not None and not isinstance(rate, str):
        rate = checked(number(1e-12, 1e18, "samples per second, or an array's name"), rate, "[arrays] rate = ")
    if "time" in axes and ("frequency" in axes or (time is None) == (rate is None)):
        raise InputError(
            '[arrays] traces need either time = "NAME", an array of seconds, or rate in hertz; and no axis "frequency"'
        )
    if "time" not in axes and (time, rate) != (None, None):
        raise InputError('[arrays] time and rate are for traces. Add "time" to the axes, or leave them out')

    scale = table.get("scale", 1)
    scale = scale if isinstance(scale, list) else [scale, 0]
    wanted = "[real, imaginary], or a list of such pairs with one per frequency"
    scale = _complex_numbers(scale if scale and isinstance(scale[0], list) else [scale], "[arrays] scale", wanted)
    if not scale.all():
        raise InputError("[arrays] scale is 0. Give the file's value for a unit field")
    return OwnArrays(names, axes, scale, frequency, time, rate)


def _hologram_arrays(table: dict[str, Any]) -> dict[str, Any]:
    _check_keys(table, (*HOLOGRAM_ARRAYS, "axes"), "[arrays]")
    for key, value in table.items():
        known = ["view", "x"], ["view", "x", "y"], ["sample", "view", "x", "y"]
        if key == "axes" and (not isinstance(value, list) or sorted(map(str, value)) not in known):
            raise InputError(
                '[arrays] axes of holograms must be "view", "y" and "x" in any order, with "sample" for a time '
                'series, or in 2D no "y"'
            )
        if key != "axes" and not isinstance(value, str):
            raise InputError(f"[arrays] {key} must be an array's name, in quotes. A value stands above the tables")
    return table


def _even_sweep(table: dict[str, Any]) -> list[float]:
    _check_keys(table, ("first", "last", "count"), "frequencies", ("first", "last", "count"))
    first, last = (checked(_POSITIVE, table[key], f"frequencies: {key} = ") for key in ("first", "last"))
    wanted = f"a whole number up to {limits.MAX_SWEEP:,}"
    if not (
        count := checked(number(1, limits.MAX_SWEEP, wanted), table["count"], "frequencies: count = ")
    ).is_integer():
        raise InputError(f"frequencies: count = {count:g}. Give {wanted}")
    return np.linspace(first, last, int(count)).tolist()


def _debye(table: Any) -> Debye:
    _check_keys(table, ("static", "infinite", "time", "conductivity"), "[debye]", ("static", "infinite", "time"))
    static, infinite = (checked(_POSITIVE, table[key], f"[debye] {key} = ") for key in ("static", "infinite"))
    if static < infinite:
        raise InputError(f"[debye] static = {static:g} is below infinite = {infinite:g}. Are they swapped?")
    time = checked(number(0, 1e-3, "seconds, such as 8.3e-12 for water"), table["time"], "[debye] time = ")
    return Debye(
        static, infinite, time, checked_option("conductivity", table.get("conductivity", 0), "[debye] conductivity = ")
    )


def _cylinders(tables: Any, where: str) -> tuple[StatedCylinder, ...]:
    if not isinstance(tables, list):
        raise InputError("[cylinders] needs two pairs of brackets. Write [[cylinders]] above each one")
    if len(tables) > limits.MAX_CYLINDERS:
        raise InputError(f"{len(tables)} cylinders, over the limit of {limits.MAX_CYLINDERS}. Give an image as known")
    return tuple(_cylinder(table, f"[[cylinders]] number {place}", where) for place, table in enumerate(tables, 1))


def _cylinder(table: Any, name: str, where: str) -> StatedCylinder:
    _check_keys(table, StatedCylinder._fields[1:], name, ["radius"])
    values: dict[str, Any] = {}
    for key, value in table.items():
        if key in ("fixed", "metal") and not isinstance(value, bool):
            raise InputError(f"{name}: {key} = {str(value)[:20]}. Give true or false, without quotes")
        if key == "centre":
            value = complex(*checked_option("reference_centre", value, f"{name}: centre = "))
        elif key not in ("fixed", "metal"):
            check = number(0, 1e12, "0 or more") if key in ("inner_radius", "conductivity") else _POSITIVE
            value = checked(check, value, f"{name}: {key} = ")
        values[key] = value
    if values.get("inner_radius", 0) >= values["radius"]:
        raise InputError(
            f"{name}: inner_radius = {values['inner_radius']:g} is not below its radius. Correct one of them"
        )
    materials = {
        key
        for key in ("permittivity", "conductivity", "speed", "density", "metal")
        if values.get(key, False) is not False
    }
    if materials not in (
        {"permittivity"},
        {"permittivity", "conductivity"},
        {"speed"},
        {"speed", "density"},
        {"metal"},
    ):
        raise InputError(
            f"{name} needs one material: permittivity with any conductivity, speed with any density, or metal = true"
        )
    if values.get("density", 1) > LARGEST_DENSITY:
        raise InputError(f"{name}: density = {values['density']:g}. Give it relative to the background's, not in kg/m³")
    return StatedCylinder(f"{where}: {name}", **values)
