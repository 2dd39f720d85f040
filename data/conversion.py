"""Turn any readable input into a dataset."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpscnn.data.inputs import open_input
from hpscnn.data.scans.sweep import LONG_SWEEP
from hpscnn.data.source import Scans, Source
from hpscnn.data.storage import store
from hpscnn.data.storage.dataset import is_dataset, split_sizes
from hpscnn.data.storage.manifest import EXTRAS, Manifest, Split, bare, check_split, plain_known, read_manifest
from hpscnn.data.storage.writing import ARRAYS, SHARD, write_dataset
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.runtime.errors import InputError, about
from hpscnn.runtime.formats import digest
from hpscnn.runtime.progress import progress, say, warn


def convert_input(
    input: str | Path,
    output: str | Path,
    *,
    split: str | None = None,
    side: float | None = None,
    speed: float | None = None,
    time_sign: str | None = None,
    **options: Any,
) -> int:
    """Copy `input` into the dataset `output`, and return how many samples had to be written.

    Of an input with splits, all are taken, or only `split`. Any other input becomes `split`, by default the test
    split. The other options are those of `open_input`. The input is read twice: first to check it and to identify
    its content, so that bad input leaves no output, and one split never mixes two inputs.
    """
    if split is not None:
        check_split(split)
    options |= {"side": side, "speed": speed, "time_sign": time_sign}
    before = read_manifest(str(output))
    if available := _splits_of(str(input)):
        sources = {name: open_input(input, split=name, **options) for name in ([split] if split else available)}
    else:
        sources = {split or "test": _open_file(input, options, before, split or "test")}
    acquisition = next(iter(sources.values())).acquisition
    for sample in (source.read([0], [0]) for source in sources.values() if len(source)):
        for name in (name for name in ("start", "baseline") if getattr(sample, name) is not None):
            raise InputError(f"a dataset holds no --{name}. Give that to `hpscnn reconstruct`, with the scan itself")
    with about(input):
        acquisition.antennas.require_2d("a dataset, and training on it,")
    if not all(source.acquisition.matches(acquisition) for source in sources.values()):
        raise InputError(f"{input}: its splits differ in frequencies or antennas. Convert each apart, with --split")
    if before is not None:  # each scan shows its own, and a dataset has only one
        acquisition = replace(acquisition, model_error=before.acquisition.model_error)

    contents = {name: _running_digests(source, f"checking {name}") for name, source in sources.items()}
    asked = Manifest(acquisition, {"origin": "convert"})
    for name, source in sources.items():
        first, content = source.read([0], [0]), contents[name][-1]
        if first.known and first.known.picture and first.known.picture.dispersion is not None:
            warn("a dataset holds no dispersion, so the known medium is stored without its own")
        asked.splits[name] = Split(
            len(source),
            None if first.q is None else first.q.shape[-1],
            digest([asked.settings, content]),
            content=content,
            extras=tuple(key for key in EXTRAS if getattr(first, key) is not None),
            gains=None if first.gains == {"asked": "auto"} else first.gains,
            notes=first.notes,
            known=plain_known(first.known),
        )
    for note in dict.fromkeys(note for entry in asked.splits.values() for note in entry.notes):
        say(f"note: {note}")

    def refuse_other_data(stored: Manifest) -> None:
        for name, old in stored.splits.items():
            if name in contents and contents[name][old.samples - 1 : old.samples] != [old.content]:
                raise InputError(
                    f"{output}: its {name} split was made from other data; {input} does not begin with the same "
                    f"{old.samples} samples. Choose another directory or --split"
                )

    def produce(name: str, rows: Sequence[int]) -> Measurements:
        return sources[name].read(rows)

    return write_dataset(str(output), asked, produce, batch=SHARD, verb="converting", verify=refuse_other_data)


@dataclass(frozen=True)
class _InVersion1:
    """A source with no more than a dataset of version 1 holds, and with these of the truth's `extras`."""

    source: Source
    acquisition: Acquisition
    extras: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.source)

    def read(self, samples: Sequence[int], frequencies: Sequence[int] | None = None) -> Measurements:
        full = self.source.read(samples, frequencies)
        acquisition = replace(self.acquisition, kbar=full.acquisition.kbar)
        return Measurements(full.d, acquisition, full.q, **{name: getattr(full, name) for name in self.extras})


def _open_file(path: str | Path, options: dict[str, Any], before: Manifest | None, split: str) -> Source:
    """Open a file. To go on with a dataset that was begun in version 1, it is read by that version's rules.

    Those took every frequency, calibrated by frequency alone, and stored neither the speed nor the incident field.
    """
    given = {name for name, value in options.items() if value is not None}
    if before is None or not before.began_in_version_1(split) or not given <= {"side", "speed", "time_sign"}:
        return _on_stored_square(path, options, before)
    if len(before.acquisition.kbar) > LONG_SWEEP:
        options = options | {"frequencies": "all"}
    source = _on_stored_square(path, options, before)
    if source.acquisition.wave == "te" or source.acquisition.magnitudes or source.acquisition.background_loss:
        return source
    if source.acquisition.stored_since > 1:
        return source
    if source.acquisition.calibration == "antenna":
        options = options | {"calibration": "frequency"}
        source = _on_stored_square(path, options, before)
    return _InVersion1(source, bare(source.acquisition), () if split in before.splits else ("loss", "density"))


def _on_stored_square(path: str | Path, options: dict[str, Any], before: Manifest | None) -> Source:
    """A side that nobody gave depends on the object, and a dataset has only one."""
    source = open_input(path, **options)
    if before and source.acquisition.may_grow and before.acquisition.side not in (None, source.acquisition.side):
        options = options | {"side": before.acquisition.side}
        source = open_input(path, **options)
    return source.together if isinstance(source, Scans) else source


def _splits_of(location: str) -> list[str]:
    if is_dataset(location):
        return list(split_sizes(location))
    directory = store.local_path(location)
    if directory is None or not directory.is_dir():
        return []
    from hpscnn.data.readers.published import published_splits  # h5py is slow to import

    return list(published_splits(directory))


def _running_digests(source: Source, label: str) -> list[str]:
    """For each sample, a digest of the source up to and with it. They show whether a longer input extends a split."""
    running, digests = hashlib.sha256(), []
    for index in progress(range(len(source)), label=label):
        sample = source.read([index])
        if index == 0 and sample.known is not None:
            running.update(digest(plain_known(sample.known)).encode())
        for name, (dtype, _) in ARRAYS.items():
            if (array := getattr(sample, name)) is not None:
                running.update(array.astype(dtype).tobytes())
        digests.append(running.hexdigest()[:32])
    return digests
