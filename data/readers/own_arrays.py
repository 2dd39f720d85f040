"""A lab's own .mat, .npz or HDF5 file, read as it is. The rig file's table [arrays] says what is where."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from jaxtyping import Float

from hpscnn.data import limits
from hpscnn.data.readers.archive import NUMBERS, Archive
from hpscnn.data.readers.arrays import read_truth, stated_wave
from hpscnn.data.readers.checks import checked_fields, in_rising_order
from hpscnn.data.readers.positions import read_layout, usual_arrays
from hpscnn.data.rig import AXES, OwnArrays, Rig
from hpscnn.data.scans.layout import Layout
from hpscnn.data.scans.scan import Scan
from hpscnn.runtime.errors import InputError


def with_positions(rig: Rig, archive: Archive) -> Rig:
    """The rig with its layout, where that is in arrays of this file."""
    if rig.named is None:
        return rig
    return replace(rig, layout=read_layout(archive, *rig.named), named=None)


def arrays_named(rig: Rig) -> list[str]:
    """The arrays that the rig's antennas come from."""
    return [name for kind in rig.named or () for name in kind if isinstance(name, str)]


def field_names(archive: Archive, rig: Rig, *, paired: bool) -> dict[str, tuple[str, ...]]:
    """The arrays that the rig names. A file that is `paired` with another needs only one of them."""
    own, where = rig.arrays, archive.where
    assert own is not None
    names = {key: parts for key, parts in own.fields.items() if not paired or archive.find(parts[0])} or own.fields
    for name in (name for parts in names.values() for name in parts):
        if archive.find(name) is None:
            raise InputError(
                f"{where}: no array named {name[:60]}, as {rig.where} has it; it holds {archive.listing()}"
            )
    return names


def read_own_arrays(archive: Archive, rig: Rig, given: Float[np.ndarray, " frequency"] | None, *, paired: bool) -> Scan:
    """Read the fields that the rig names."""
    own, where, names = rig.arrays, archive.where, field_names(archive, rig, paired=paired)
    assert own is not None
    frequencies = _frequencies(archive, own, given)
    if frequencies is None:
        raise InputError(f"{rig.where}: the frequencies of {where} are not known. Add frequencies = [...], in hertz")
    layout = layout_of(archive, rig)
    limits.check_sample_shape(len(frequencies), *layout.shape, where, most=limits.MAX_SWEEP)
    if len(own.scale) not in (1, len(frequencies)):
        raise InputError(f"{rig.where}: [arrays] scale has {len(own.scale)} pairs for {len(frequencies)} frequencies")

    lengths = dict(zip(AXES[1:], (len(frequencies), *layout.shape), strict=True))
    axes = {name: _axes(archive, name, own.axes, lengths, rig.where) for parts in names.values() for name in parts}
    arrays = {}
    for key, parts in names.items():
        real, *imaginary = (_in_our_order(archive.numbers(name), axes[name]) for name in parts)
        if imaginary and imaginary[0].shape != real.shape:
            raise InputError(f"{where}: {' and '.join(parts)} differ in shape, so they are not parts of one field")
        arrays[key] = real + 1j * imaginary[0] if imaginary else real
    fields = checked_fields(arrays, {key: parts[0] for key, parts in names.items()}, layout, where)
    samples = len(next(iter(fields.values())))
    if len(fields.get("incident", "1")) not in (1, samples):
        raise InputError(f"{where}: the incident field has {len(fields['incident'])} samples. Give 1 or {samples}")
    if (own.scale != 1).any():
        scale = own.scale[:, None, None]
        fields = {key: field / (scale if np.iscomplexobj(field) else abs(scale)) for key, field in fields.items()}
    truth = (
        read_truth(archive, samples, layout.dimensions) if _holds_truth(archive, samples, layout.dimensions) else None
    )
    known: dict = {"wave": stated_wave(archive), "truth": truth, "frequencies_were_given": frequencies is given}
    return in_rising_order(Scan(where, fields, frequencies, layout, **known))


def _frequencies(archive: Archive, own: OwnArrays, given: np.ndarray | None) -> np.ndarray | None:
    """The file's own frequencies if it has them, else those given."""
    entry = archive.entries.get("frequency")
    is_vector = entry is not None and entry.kind == "real" and 0 < entry.size == max(entry.shape, default=1)
    if own.frequency is None and not is_vector:
        return given
    stored = archive.reals(own.frequency or "frequency").ravel()
    if own.frequency is not None or given is None:
        return stored
    # Here the names are the lab's, so this one may be in another unit. Then those given lie far outside it.
    return stored if stored.min() / 2 <= given.min() and given.max() <= 2 * stored.max() else given


def layout_of(archive: Archive, rig: Rig) -> Layout:
    """The rig's antennas, or else the file's arrays receivers and sources."""
    if rig.layout is not None:
        return rig.layout
    if not {"receivers", "sources"} <= set(archive.entries):
        raise InputError(f"{rig.where}: the antennas are not known. Add [antennas], or [receivers] and [sources]")
    return read_layout(archive, usual_arrays(archive, "receiver"), usual_arrays(archive, "source"))


def _holds_truth(archive: Archive, samples: int, dimensions: int) -> bool:
    entry = archive.entries.get("q")
    if entry is None or entry.kind not in NUMBERS or len(entry.shape) - dimensions not in (0, 1):
        return False
    n = entry.shape[-1]
    return entry.size == samples * n**dimensions and set(entry.shape[-dimensions:]) == {n} and n >= limits.MIN_GRID


def _axes(archive: Archive, name: str, listed: tuple[str, ...], lengths: dict[str, int], rig: str) -> list[str]:
    """Name the array's axes that are longer than 1. The others may be missing from the array, or from the list."""
    shape = archive.numeric(name).shape
    long = [length for length in shape if length != 1]
    for chosen in combinations(listed, len(long)):
        found = dict(zip(chosen, long, strict=True))
        if 0 not in long and all(found.get(axis, 1) == length for axis, length in lengths.items()):
            return list(chosen)
    needed = ", ".join(f"{lengths[axis]} for {axis}" for axis in dict.fromkeys([*listed, *lengths]) if axis in lengths)
    raise InputError(
        f"{archive.where}: {name} has shape {shape}, which does not fit axes = [{', '.join(listed)}] of "
        f"{rig}: the rig needs {needed}. Correct the axes, the antennas or the frequencies"
    )


def _in_our_order(array: np.ndarray, axes: list[str]) -> np.ndarray:
    order = [*axes, *(axis for axis in AXES if axis not in axes)]
    array = array.squeeze()
    return array.reshape(array.shape + (1,) * (4 - array.ndim)).transpose([order.index(axis) for axis in AXES])
