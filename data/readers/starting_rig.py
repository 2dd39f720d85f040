"""The refusal of a file whose arrays have unknown names. It prints a rig file to start from."""

import json
import re

import numpy as np

from hpscnn.data.readers.archive import NUMBERS, Archive, Entry
from hpscnn.data.rig import Rig
from hpscnn.runtime.errors import InputError

FASTEST_SAMPLED_SOUND = 2e8  # samples per second; radar is sampled faster
LOWEST_HERTZ = 1e4  # frequencies that stay below this are likely in another unit
_HERTZ = r"(?i)(^|[./_])(f|freq\w*|hertz|hz)$"


def unknown_names(archive: Archive, rig: Rig) -> InputError:
    """List what the file holds, with a guess at the rig file that would read it."""
    cause = "no array named d, or total and incident"
    if archive.origin == "hdf5" and {"d", "total"} & set(archive.entries):
        cause = "HDF5 that MATLAB did not write, so the order of axes is unknown"
    message = f"{archive.where}: {cause}. It holds {archive.listing()}."
    arrays = {name: entry for name, entry in archive.everything.items() if entry.kind in NUMBERS}
    arrays = {name: entry for name, entry in arrays.items() if entry.size > max(entry.shape, default=1)}
    if not arrays:
        return InputError(f"{message} Save the field as an array of complex numbers")
    name = max(arrays, key=lambda name: (arrays[name].kind == "complex", arrays[name].size))
    shape = arrays[name].shape
    lengths = [length for length in shape if length > 1][:4]
    twins = [other for other, entry in arrays.items() if entry[:2] == arrays[name][:2]]
    vectors = {
        name: entry.size for name, entry in archive.everything.items() if entry.kind == "real" and name not in arrays
    }
    clock = _clock(archive, vectors, lengths) if arrays[name].kind == "real" else None
    fields = _guess_fields(twins, arrays[name].kind == "complex", clock is not None)
    axes = _guess_axes(lengths, clock is not None)
    lines = [f"{key} = {_quoted(value)}" for key, value in fields.items()]
    lines.append(f"axes = {json.dumps(list(axes))}  # a guess for {' × '.join(map(str, shape))}: check the order")

    count = axes.get("frequency", 1)
    stored = next((name for name, size in vectors.items() if size == count and re.search(_HERTZ, name)), None)
    keys = ["side = 0.1  # of the imaged square, in metres"]
    if clock is not None:
        lines.append(clock[0])
        keys = ["speed = 1480  # of the background, in m/s"] if clock[1] < FASTEST_SAMPLED_SOUND else []
    elif stored is not None and archive.reals(stored).max() > LOWEST_HERTZ:
        lines.append(f"frequency = {_quoted(stored)}")
        keys = (
            ["speed = 1480  # of the background, in m/s"]
            if archive.reals(stored).max() < FASTEST_SAMPLED_SOUND / 10
            else []
        )
    elif count <= 12:
        keys.append(
            f"frequencies = [{', '.join(f'{index + 1}e9' for index in range(count))}]  # all of the file's, in hertz"
        )
    else:
        keys.append(f"frequencies = {{ first = 1e9, last = 5e9, count = {count} }}  # all of the file's, in hertz")
    keys += ['time_sign = "minus"  # "plus" for exp(+iωt)'] * (clock is None)
    table = "\n".join(["[arrays]", *lines])
    if rig.layout is not None:
        if "frequencies" not in rig.keys and (missing := [key for key in keys if key.startswith("frequencies")]):
            return InputError(f"{message}\nAdd this above the first table of {rig.where}:\n\n{missing[0]}\n\n{table}")
        return InputError(f"{message}\nAdd a table like this to {rig.where}:\n\n{table}")
    antennas = "\n".join(_antennas(arrays, axes, kind) for kind in ("receiver", "source"))
    return InputError(
        f"{message}\nDescribe them in a rig file, and pass it as --rig. Start from this one, with your own numbers:\n\n"
        + "\n\n".join(part for part in ("\n".join(keys), antennas, table) if part)
    )


def _quoted(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False)


def _clock(archive: Archive, vectors: dict[str, int], lengths: list[int]) -> tuple[str, float] | None:
    """If a real array seems to hold traces: the line of [arrays] that times them, and their rate."""
    for name, size in vectors.items():
        if size == max(lengths) and re.search(r"(?i)(^|[./_])(t|times?|t_?(axis|vec|array))$|^time", name):
            span = float(np.ptp(archive.reals(name)))
            return f"time = {_quoted(name)}  # in seconds", size / span if span else 1.0
        if size == 1 and re.search(r"(?i)rate|(^|[./_])f_?s$|sampl.*freq", name):
            return f"rate = {_quoted(name)}  # in hertz", archive.reals(name).item()
    are_long = len(lengths) > 2 and max(lengths) >= max(128, 2 * sorted(lengths)[-2])
    if are_long and not any(re.search(r"(?i)freq|abs|mag|db|re(al)?$", name) for name in archive.everything):
        return "rate = 1e6  # samples per second", 1e6
    return None


def _guess_fields(twins: list[str], are_complex: bool, are_traces: bool) -> dict[str, str | list[str]]:
    """Which of these arrays of one shape is which field."""
    fields: dict[str, str | list[str]] = {name: name for name in twins}
    if not (are_complex or are_traces):
        parts = {
            name: re.sub(r"(?i)re(al)?(?!.*re)", lambda found: "imag" if found[1] else "im", name).lower()
            for name in twins
        }
        pairs = {
            name: [name, other] for name in twins for other in twins if other != name and other.lower() == parts[name]
        }
        if are_complex := bool(pairs):
            fields = {**pairs}
    empty = [name for name in fields if re.search(r"(?i)inc|empty|back|ref|water|base|^e_?i$", name)]
    others = [name for name in fields if name not in empty] or empty
    scattered = next((name for name in others if re.search(r"(?i)sca|^e_?s(_|$)", name)), None)
    end = "" if are_complex or are_traces else "_db" if "db" in others[0].lower() else "_abs"
    if scattered is None and empty and others is not empty:
        return {f"total{end}": fields[others[0]], f"incident{end}": fields[empty[0]]}
    is_total = end or (scattered is None and (are_traces or re.search(r"(?i)tot|rec", others[0])))
    return {f"total{end}" if is_total else "scattered": fields[scattered or others[0]]}


def _antennas(arrays: dict[str, Entry], axes: dict[str, int], kind: str) -> str:
    """The table of the receivers or the sources: an array that could hold their positions, or else a ring."""
    count, own = axes.get(kind, 1), r"(?i)rec|rx" if kind == "receiver" else r"(?i)s(ou)?rc|tx|trans(mit)"
    fitting = [
        name for name, entry in arrays.items() if entry.kind == "real" and sorted(entry.shape) == sorted((2, count))
    ]
    name = next((name for name in fitting if re.search(own, name)), fitting[0] if fitting else None)
    if name is None:
        return f"[{kind}s]\nring = {{ count = {count}, radius = 0.2 }}"
    return f"[{kind}s]\npositions = {_quoted(name)}  # in metres"


def _guess_axes(lengths: list[int], are_traces: bool) -> dict[str, int]:
    """Two axes of one length are likely the antennas. Otherwise the frequencies are likely the fewest."""
    places = range(len(lengths))
    if are_traces:
        order = sorted(places, key=lambda place: -lengths[place])
        named = dict(zip(order, ("time", "receiver", "source", "sample"), strict=False))
        if order[0] == len(lengths) - 1 and len(lengths) > 2 and lengths[order[1]] == lengths[order[2]]:
            named |= {order[1]: "source", order[2]: "receiver"}  # one shot after the other
        return {named[place]: lengths[place] for place in places}
    others = sorted(places, key=lambda place: (lengths.count(lengths[place]) > 1, lengths[place]))[:-2]
    names = dict(zip(sorted(others), ("sample", "frequency")[-len(others) :], strict=False))
    antennas = sorted((place for place in places if place not in names), key=lambda place: -lengths[place])
    names |= dict(zip(antennas, ("receiver", "source"), strict=False))
    return {names[place]: lengths[place] for place in places}
