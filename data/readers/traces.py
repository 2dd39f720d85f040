"""Time traces, read a piece at a time and transformed at a few frequencies."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.data import limits
from hpscnn.data.readers.archive import Archive, Entry
from hpscnn.data.readers.checks import checked_fields
from hpscnn.data.rig import Named, OwnArrays, Rig
from hpscnn.data.scans.crosstalk import Crosstalk, find_crosstalk
from hpscnn.data.scans.layout import Layout
from hpscnn.data.scans.scan import Scan
from hpscnn.runtime.errors import InputError

PIECE = 2**23  # samples that are held at once
PROBED = 1024  # traces, which show the band and the crosstalk
UNEVEN = 0.1  # of a step; a time axis in single precision or with few digits differs by less
DEAD = 0.15  # of the usual channel's level; the calibration finds dead ones whose noise is louder
ORDER = ("sample", "receiver", "source", "time")
UST_ARRAYS = ("full_dataset", "time", "transducerPositionsXY")

# From the FFT's frequencies, some paths' spectra and the antennas, to the frequencies that are wanted.
Choose = Callable[[Float[np.ndarray, " bin"], dict[str, Complex[np.ndarray, "bin path"]], Layout], np.ndarray]


def as_ust(archive: Archive, rig: Rig) -> Rig:
    """The rig, completed for a file in WaveformInversionUST's layout."""
    arrays = OwnArrays({"total": UST_ARRAYS[:1]}, ("time", "receiver", "source"), np.ones(1, complex), None, "time")
    if archive.origin == "hdf5" and archive.entries["full_dataset"].shape[0] != archive.entries["time"].size:
        arrays = replace(arrays, axes=arrays.axes[::-1])
    named = rig.named or (None if rig.layout else (Named(UST_ARRAYS[2]), Named(UST_ARRAYS[2])))
    return replace(rig, where=rig.where or "WaveformInversionUST's layout", arrays=arrays, named=named)


def read_traces(
    archive: Archive, rig: Rig, names: dict[str, tuple[str, ...]], layout: Layout, speed: float, choose: Choose
) -> Scan:
    """The fields at the chosen frequencies, with time factor exp(−iωt). `speed` need only be near the background's."""
    own, where = rig.arrays, archive.where
    assert own is not None
    if len(own.scale) > 1 or any("_" in key or len(parts) > 1 for key, parts in names.items()):
        raise InputError(
            f"{rig.where}: traces are real. Give one array each as total, incident or scattered, and one scale"
        )
    records = {key: _Record.of(archive, parts[0], rig, layout) for key, parts in names.items()}
    if len(lengths := {record.shape[-1] for record in records.values()}) > 1:
        raise InputError(
            f"{where}: {' and '.join(parts[0] for parts in names.values())} differ in length. Cut them alike"
        )
    start, step = _clock(archive, own, count := lengths.pop(), next(iter(names.values()))[0])
    delays = layout.path_lengths / speed / step  # in samples

    spectra, crosstalks, rails = {}, {}, {}
    for key, record in records.items():
        traces, probed = record.probe(np.where(layout.coincident, np.nan, delays))
        rails[key] = traces.min(initial=0), traces.max(initial=0)
        traces = _centred(traces)
        crosstalks[key] = find_crosstalk(traces, probed) if layout.source_radii is not None else None
        if (crosstalk := crosstalks[key]) is not None:
            traces = crosstalk.removed(traces, probed)
        spectra[key] = np.fft.rfft(traces)[:, 1:].T.conj().astype(complex)
    hertz = choose(np.fft.rfftfreq(count, step)[1:], spectra, layout)
    if hertz.max() > 0.5 / step * (1 + 1e-9):
        raise InputError(
            f"{where}: {hertz.max():g} Hz is above half its sampling rate of {1 / step:g} Hz. "
            "Choose lower --frequencies, and check that time is in seconds"
        )
    limits.check_sample_shape(len(hertz), *layout.shape, where)
    waves = np.exp(2j * np.pi * np.outer(start + step * np.arange(count), hertz)) * step / abs(own.scale[0])
    fields, notes = {}, []
    for key, record in records.items():
        fields[key], remarks = _transformed(record, waves, delays, crosstalks[key], rails[key], layout)
        notes += [f"{record.name}: {remark}" for remark in remarks]
    fields = checked_fields(fields, {key: parts[0] for key, parts in names.items()}, layout, where)
    return Scan(where, fields, hertz, layout, from_traces=True, sign_is_certain=True, notes=tuple(notes))


@dataclass(frozen=True, eq=False)
class _Record:
    """An array of traces in a file. `axes` names the stored ones, and `shape` is in our order."""

    where: str
    name: str
    entry: Entry
    axes: tuple[str | None, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, archive: Archive, name: str, rig: Rig, layout: Layout) -> "_Record":
        entry, where = archive.find(name), archive.where
        assert entry is not None and rig.arrays is not None
        if entry.kind != "real":
            raise InputError(f"{where}: {name} is {entry.kind}. Save traces as an array of real numbers or integers")
        long = [place for place, length in enumerate(entry.shape) if length != 1]
        for chosen in combinations(rig.arrays.axes, len(long)):
            lengths = dict.fromkeys(ORDER, 1) | {
                axis: entry.shape[place] for axis, place in zip(chosen, long, strict=True)
            }
            if "time" in chosen and entry.size and (lengths["receiver"], lengths["source"]) == layout.shape:
                break
        else:
            raise InputError(
                f"{where}: {name} has shape {entry.shape}, which does not fit axes = [{', '.join(rig.arrays.axes)}] "
                f"of {rig.where}, with {layout.shape[0]} receivers and {layout.shape[1]} sources. "
                "Correct the axes or the antennas"
            )
        limits.check_traces(lengths["time"], entry.size, f"{where}, array {name} of shape {entry.shape}")
        named = dict(zip(long, chosen, strict=True))
        return cls(
            where, name, entry, tuple(named.get(place) for place in range(len(entry.shape))), tuple(lengths.values())
        )

    def pieces(self, most: int | None = None) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
        """Each piece's place in [sample, receiver, source], and its traces. With `most`, a few thin ones."""
        slowest = self.axes[::-1] if self.entry.columns_first else self.axes
        axis = next((axis for axis in slowest if axis in ("receiver", "source")), "source")
        length, each = self.shape[ORDER.index(axis)], int(np.prod(self.shape[1:])) // self.shape[ORDER.index(axis)]
        width = 1 if most else max(1, PIECE // each)
        starts = np.arange(0, length, width)
        if most:  # at least four, lest the only one be dead
            count = max(4, min(most * self.shape[-1], PIECE) // each)
            starts = np.unique(np.linspace(0, length - 1, count + 1).astype(int))
        for sample in range(1 if most else self.shape[0]):
            for start in starts.tolist():
                cut = {"sample": slice(sample, sample + 1), axis: slice(start, start + width)}
                yield tuple(cut.get(name, slice(None)) for name in ORDER[:3]), self._read(cut)

    def probe(self, delays: Float[np.ndarray, "receiver source"]) -> tuple[np.ndarray, Float[np.ndarray, " path"]]:
        """Some traces [path, time], with their delays."""
        parts = [
            (traces.reshape(-1, self.shape[-1]), delays[place[1:]].ravel()) for place, traces in self.pieces(PROBED)
        ]
        traces, own = (np.concatenate(part) for part in zip(*parts, strict=True))
        return traces[np.isfinite(own)], own[np.isfinite(own)]

    def _read(self, cut: dict[str, slice]) -> np.ndarray:
        assert self.entry.part is not None
        values = self.entry.part(tuple(cut.get(axis or "", slice(None)) for axis in self.axes))
        stored = [axis for axis in self.axes if axis]
        stored += [axis for axis in ORDER if axis not in stored]
        lengths = [length for length, axis in zip(values.shape, self.axes, strict=True) if axis]
        if values.dtype.kind == "f" and (
            np.fmax.reduce(values, None) > limits.MAX_MAGNITUDE or np.fmin.reduce(values, None) < -limits.MAX_MAGNITUDE
        ):
            raise InputError(
                f"{self.where}: {self.name} has samples that are infinite or above {limits.MAX_MAGNITUDE:g}. Use NaN"
            )
        return values.reshape(*lengths, *[1] * (4 - len(lengths))).transpose([stored.index(axis) for axis in ORDER])


def _clock(archive: Archive, own: OwnArrays, count: int, name: str) -> tuple[float, float]:
    """The time of the first sample, and the step, in seconds."""
    where = archive.where
    if own.time is None:
        if isinstance(own.rate, str) and (archive.numeric(own.rate).size != 1 or archive.reals(own.rate).item() <= 0):
            raise InputError(f"{where}: {own.rate} is no sampling rate. Give one positive number of hertz")
        assert own.rate is not None
        return 0.0, 1 / (archive.reals(own.rate).item() if isinstance(own.rate, str) else own.rate)
    entry = archive.numeric(own.time)
    if entry.size != count or max(entry.shape) != count:
        raise InputError(
            f"{where}: the time axis {own.time} has length {entry.size}, and {name} has {count} samples to a trace. "
            "Give one time for each sample, and check the order of the axes"
        )
    times = archive.reals(own.time).ravel()
    step = (times[-1] - times[0]) / (count - 1)
    if step <= 0 or abs(times - times[0] - step * np.arange(count)).max() > UNEVEN * step:
        worst = int(abs(np.diff(times) - abs(np.median(np.diff(times)))).argmax())
        raise InputError(
            f"{where}: the time axis {own.time} is uneven or does not rise: sample {worst + 1} is at "
            f"{times[worst]:.7g} s and the next at {times[worst + 1]:.7g} s. Resample the traces at even steps"
        )
    return float(times[0]), float(step)


def _centred(traces: np.ndarray) -> Float[np.ndarray, "path time"]:
    """Without the converter's offset, which is what a trace shows most of the time."""
    traces = np.array(traces, np.float32, order="C")
    traces -= np.median(traces[:, :: max(1, traces.shape[1] // 128)], axis=1, keepdims=True)
    return traces


def _transformed(
    record: _Record,
    waves: Complex[np.ndarray, "time frequency"],
    delays: Float[np.ndarray, "receiver source"],
    crosstalk: Crosstalk | None,
    rails: tuple[np.number, np.number],
    layout: Layout,
) -> tuple[Complex[np.ndarray, "sample frequency receiver source"], list[str]]:
    """The field, NaN on clipped traces and dead channels, and notes on what was left out."""
    field, clipped = np.empty((*record.shape[:3], waves.shape[1]), complex), np.zeros(record.shape[:3], bool)
    size = abs(waves).max()
    pairs = (waves / size).astype(np.complex64).view(np.float32)
    for place, piece in record.pieces():
        stored = piece.reshape(-1, piece.shape[-1])
        traces = _centred(stored)
        if crosstalk is not None:
            traces = crosstalk.removed(traces, delays[place[1:]].ravel())
        if stored.dtype.kind in "iu":  # a converter that saturates stays on its rail
            late = stored[:, 0 if crosstalk is None else crosstalk.end :]
            flat = (late[:, 1:] == late[:, :-1]) & (late[:, 1:] != 0)
            on_rail = (flat & ((late[:, 1:] == rails[0]) | (late[:, 1:] == rails[1]))).sum(axis=1)
            clipped[place] = ((on_rail > 1) & (on_rail < late.shape[1] // 4)).reshape(piece.shape[:3])
        field[place] = size * (traces @ pairs).view(np.complex64).astype(complex).reshape(*piece.shape[:3], -1)
    field[clipped | (field == 0).all(axis=-1) | layout.coincident] = np.nan
    notes = [] if crosstalk is None else [f"crosstalk in the first {crosstalk.end} samples is taken out"]
    notes += [f"{count} clipped traces are left out"] if (count := int((clipped & ~layout.coincident).sum())) else []
    levels = np.ma.masked_invalid(np.linalg.norm(field[0], axis=-1))
    for kind, others in (("receiver", 1), ("source", 0)):
        own = np.ma.median(levels, axis=others).filled(0)
        if own.any() and len(dead := np.flatnonzero(own < DEAD * np.median(own[own > 0]))):
            np.moveaxis(field, 2 - others, 0)[dead] = np.nan
            notes.append(f"{kind} {', '.join(map(str, dead[:20] + 1))} (counted from 1) is dead, and left out")
    return np.moveaxis(field, -1, 1), notes
