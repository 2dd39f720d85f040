"""Turn any readable input into a dataset."""

import hashlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from hpscnn.data.inputs import open_input
from hpscnn.data.readers.published import published_splits
from hpscnn.data.source import Source
from hpscnn.data.storage import store
from hpscnn.data.storage.dataset import is_dataset, split_sizes
from hpscnn.data.storage.manifest import Manifest, Split, check_split
from hpscnn.data.storage.writing import SHARD, write_dataset
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.formats import digest
from hpscnn.runtime.progress import progress


def convert_input(
    input: str | Path,
    output: str | Path,
    *,
    split: str | None = None,
    side: float | None = None,
    speed: float | None = None,
    time_sign: str | None = None,
) -> int:
    """Copy `input` into the dataset `output`, and return how many samples had to be written.

    Of an input with splits, all are taken, or only `split`. Any other input becomes `split`, by default the test
    split. The other options are those of `open_input`. The input is read twice: first to check it and to identify
    its content, so that bad input leaves no output, and one split never mixes two inputs.
    """
    if split is not None:
        check_split(split)
    opener = partial(open_input, input, side=side, speed=speed, time_sign=time_sign)
    if available := _splits_of(str(input)):
        sources = {name: opener(split=name) for name in ([split] if split else available)}
    else:
        sources = {split or "test": opener()}
    acquisition = next(iter(sources.values())).acquisition
    if not all(source.acquisition.matches(acquisition) for source in sources.values()):
        raise InputError(f"{input}: its splits differ in frequencies or antennas. Convert each apart, with --split")

    contents = {name: _running_digests(source, f"checking {name}") for name, source in sources.items()}
    asked = Manifest(acquisition, {"origin": "convert"})
    for name, source in sources.items():
        q, content = source.read([0], [0]).q, contents[name][-1]
        n = None if q is None else q.shape[-1]
        asked.splits[name] = Split(len(source), n, digest([asked.settings, content]), content=content)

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


def _splits_of(location: str) -> list[str]:
    if is_dataset(location):
        return list(split_sizes(location))
    directory = store.local_path(location)
    return list(published_splits(directory)) if directory is not None and directory.is_dir() else []


def _running_digests(source: Source, label: str) -> list[str]:
    """For each sample, a digest of the source up to and with it. They show whether a longer input extends a split."""
    running, digests = hashlib.sha256(), []
    for index in progress(range(len(source)), label=label):
        sample = source.read([index])
        running.update(sample.d.astype(np.complex64).tobytes())
        running.update(b"" if sample.q is None else sample.q.astype(np.float32).tobytes())
        digests.append(running.hexdigest()[:32])
    return digests
