"""The refusal of a file whose arrays have unknown names. It prints a rig file to start from."""

import json
import re

from hpscnn.data.readers.archive import NUMBERS, Archive
from hpscnn.data.rig import Rig
from hpscnn.runtime.errors import InputError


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
    twins = [other for other, entry in arrays.items() if entry[:2] == arrays[name][:2]]
    empty = [other for other in twins if re.search(r"(?i)inc|empty|back|ref|^e_?i$", other)]
    fields = {"scattered": next((other for other in twins if re.search(r"(?i)sca|^e_?s$", other)), name)}
    if len(twins) == 2 and len(empty) == 1 and not re.search(r"(?i)sca|^e_?s$", fields["scattered"]):
        fields = {"total": next(other for other in twins if other not in empty), "incident": empty[0]}

    axes = _guess_axes([length for length in shape if length > 1][:4])
    lines = [f"{key} = {json.dumps(value[:200], ensure_ascii=False)}" for key, value in fields.items()]
    lines.append(f"axes = {json.dumps(list(axes))}  # a guess for {' × '.join(map(str, shape))}: check the order")
    table = "\n".join(["[arrays]", *lines])
    if rig.layout is not None:
        return InputError(f"{message}\nAdd a table like this to {rig.where}:\n\n{table}")
    count = axes.get("frequency", 1)
    hertz = ", ".join(f"{index + 1}e9" for index in range(min(count, 12)))
    return InputError(
        f"{message}\nDescribe them in a rig file, and pass it as --rig. Start from this one, with your own numbers:\n\n"
        "side = 0.1  # of the imaged square, in metres\n"
        f"frequencies = [{hertz}]  # all {count} of the file, in hertz\n"
        'time_sign = "minus"  # "plus" for exp(+iωt)\n\n'
        f"[receivers]\nring = {{ count = {axes.get('receiver', 1)}, radius = 0.2 }}\n"
        f"[sources]\nring = {{ count = {axes.get('source', 1)}, radius = 0.2 }}\n\n{table}"
    )


def _guess_axes(lengths: list[int]) -> dict[str, int]:
    """Two axes of one length are likely the antennas. Otherwise the frequencies are likely the fewest."""
    places = range(len(lengths))
    others = sorted(places, key=lambda place: (lengths.count(lengths[place]) > 1, lengths[place]))[:-2]
    names = dict(zip(sorted(others), ("sample", "frequency")[-len(others) :], strict=False))
    antennas = sorted((place for place in places if place not in names), key=lambda place: -lengths[place])
    names |= dict(zip(antennas, ("receiver", "source"), strict=False))
    return {names[place]: lengths[place] for place in places}
