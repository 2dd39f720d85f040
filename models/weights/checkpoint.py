"""A trained model on disk: `model.json`, and one .npz file of weights for each block.

A block's file is named after its checksum, and the manifest is replaced last. So whenever a writer is killed, the
directory holds either the old model or the new one.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from hpscnn.models.method import Architecture, Block, Learned
from hpscnn.models.table import METHODS, check_name, is_ours, learned_method
from hpscnn.models.weights.archive import pack, unpack
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.classes import place_of
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import atomic_write, exclusive
from hpscnn.runtime.formats import seal, unseal

VERSION = 1
MANIFEST = "model.json"
RESTORE = "Restore it from a copy, or train again"


def save(model: Learned, directory: str | Path, command: str = "", records: Sequence[dict[str, Any]] = ()) -> None:
    """Store a model with the command that made it. `records` says, block by block, how its training went."""
    check_name(type(model))
    directory, blocks = Path(directory), []
    for stage, (block, record) in enumerate(zip(model.blocks, records or [{}] * len(model.blocks), strict=True)):
        content = pack(block)
        checksum = _checksum(content)
        path = directory / f"block_{stage + 1:02}_{checksum[:8]}.npz"
        if not path.is_file() or path.read_bytes() != content:
            with atomic_write(path) as temporary:
                temporary.write_bytes(content)
        blocks.append({**record, "stage": model.stages[stage].name, "file": path.name, "sha256": checksum})
    sizes, optional = asdict(model.architecture), ("unknowns", "passes", "two_kinds", "end_to_end")
    manifest = {
        "version": VERSION,
        "method": model.name,
        "command": command,
        "architecture": {name: value for name, value in sizes.items() if value or name not in optional},
        "blocks": blocks,
        "acquisition": model.acquisition.to_plain(),
    }
    if not is_ours(type(model)):
        manifest["class"] = place_of(type(model))  # only to tell the user what to pass
    with atomic_write(directory / MANIFEST) as temporary:
        temporary.write_bytes(seal(manifest, "sha256"))
    for path in directory.glob("block_[0-9]*_????????.npz"):
        if all(path.name != block["file"] for block in blocks):
            path.unlink()


def save_model(model: Learned, folder: str | Path) -> None:
    """Store a learned method's weights in a folder, for `load_method` and `--model`. They replace any there."""
    if not isinstance(model, Learned) or not model.blocks:
        raise InputError(f"only a learned method with trained blocks can be saved, and this is {type(model).__name__}")
    folder = Path(folder).expanduser()
    if (folder / "settings.json").exists():
        raise InputError(f"{folder} is the directory of a training run, whose weights must stay. Choose another folder")
    with exclusive(folder):
        save(model, folder)


def load_model(directory: str | Path, stages: int | None = None, kind: type[Learned] | None = None) -> Learned:
    """Load a shipped model, or the blocks that a run has finished so far. `stages` keeps only the first so many.

    A model of a user's own class needs that `kind`: what is stored never makes us import anything.
    """
    manifest = read_manifest(directory)
    if not manifest["blocks"]:
        raise InputError(f"{directory}: no stage has been trained yet. Repeat the training command to finish one")
    sizes = manifest["architecture"]
    architecture = Architecture(**sizes | {"unknowns": tuple(sizes.get("unknowns", ()))})
    if kind is None and manifest["method"] not in METHODS:
        raise InputError(
            f"{directory} holds a model of your own method {manifest['method']!r}, and needs its code. "
            f"Pass --method={manifest.get('class', 'mine.py:Mine')}"
        )
    kind = kind or learned_method(manifest["method"])
    model = kind.untrained(trained_on(manifest), architecture)
    remedy = (
        RESTORE
        if is_ours(kind)
        else f"These weights do not fit the present code of {kind.__name__}. Restore that code, or train again"
    )
    for stage, entry in enumerate(manifest["blocks"][:stages]):
        path = Path(directory) / entry["file"]
        if not path.is_file():
            raise InputError(f"{path} is missing. {RESTORE}")
        content = path.read_bytes()
        if _checksum(content) != entry["sha256"]:
            raise InputError(f"{path} is damaged or cut short: its checksum is not that in {MANIFEST}. {RESTORE}")
        template = eqx.filter_eval_shape(partial(_new_block, model, stage))
        model = model.with_block(unpack(content, template, str(path), remedy))
    return model


def read_manifest(directory: str | Path) -> dict[str, Any]:
    """What `model.json` says. Each of its "blocks" has a stage's seconds, train_error and validation_error."""
    path = Path(directory) / MANIFEST
    if not path.is_file():
        raise InputError(
            f"{directory}: there is no {MANIFEST} here. Give the run directory of a finished training stage"
        )
    manifest = unseal(path.read_bytes(), VERSION, str(path), "sha256")
    if manifest is None:
        raise InputError(f"{path} is damaged, cut short or edited. {RESTORE}")
    return manifest


def trained_on(manifest: dict[str, Any]) -> Acquisition:
    """The acquisition of a stored model, without loading its weights."""
    return Acquisition.from_plain(manifest["acquisition"])


def _new_block(model: Learned, stage: int) -> Block:
    return model.new_block(stage, jax.random.key(0))


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
