"""Weights to start a run from: those of another run, or of a shipped model."""

from dataclasses import asdict
from pathlib import Path

import jax

from hpscnn.models.choice import PRETRAINED
from hpscnn.models.method import Block, Learned
from hpscnn.models.table import METHODS, is_ours
from hpscnn.models.weights.checkpoint import load_model, read_manifest
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.formats import digest


def folder_of(init: str) -> Path:
    """A directory, or else the shipped model of this name."""
    folder = Path(init).expanduser()
    return PRETRAINED / init if not folder.exists() and init in METHODS else folder


def sizes_of(init: str) -> dict[str, int]:
    """Its settings that shape the networks, which a run then need not repeat."""
    stored = read_manifest(folder_of(init))["architecture"]
    return {name: stored[name] for name in ("grid", "channels", "angles", "fourier_modes", "polar_channels")}


def initial_blocks(init: str, model: Learned) -> tuple[tuple[Block, ...], str]:
    """Its blocks for this untrained model, and a digest of them."""
    folder, kind = folder_of(init), type(model)
    manifest = read_manifest(folder)
    stored = METHODS.get(manifest["method"])
    related = not is_ours(kind) if stored is None else stored.name == kind.name or issubclass(kind, stored)
    if not related:
        raise InputError(
            f"--init={init} holds a {manifest['method']} model, which is another architecture than {kind.name}"
        )
    try:
        loaded = load_model(folder, kind=None if is_ours(kind) else kind)
    except InputError as error:
        raise InputError(
            f"--init={init} cannot start {kind.name}, whose architecture may be another: {error}"
        ) from None
    theirs, ours = (asdict(each.architecture) | {"design": type(each).__name__} for each in (loaded, model))
    differences = [
        f"{name} = {theirs[name]}, not {ours[name]}"
        for name in ours
        if name != "end_to_end" and theirs[name] != ours[name]
    ]
    if len(loaded.acquisition.kbar) != len(model.acquisition.kbar) and len(loaded.stages) == len(model.stages):
        differences.append(f"{len(loaded.acquisition.kbar)} frequencies, not {len(model.acquisition.kbar)}")
    if differences:
        raise InputError(f"--init={init} has another architecture: {'; '.join(differences)}")
    blocks = tuple(jax.device_get(list(loaded.chain())))
    if len(loaded.acquisition.kbar) != len(model.acquisition.kbar):
        blocks = blocks[: len(model.acquisition.kbar)]  # a stage that joins the blocks starts from the run's own
    return blocks, digest([block["sha256"] for block in manifest["blocks"]])[:16]
