"""A run directory: where things lie, and what keeps one training's work from being mixed with another's."""

import json
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.models.method import Learned
from hpscnn.models.weights import checkpoint
from hpscnn.runtime.cluster import barrier, is_leader
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import atomic_write
from hpscnn.runtime.formats import check_version, refuse_changes
from hpscnn.runtime.progress import say
from hpscnn.train.metrics import record_metrics
from hpscnn.train.settings import SCHEDULE

VERSION = 1


@dataclass(frozen=True)
class Run:
    """The directory of a run, and the command that trains it."""

    directory: Path
    command: str

    @property
    def metrics(self) -> Path:
        return self.directory / "metrics.csv"

    @property
    def plot(self) -> Path:
        return self.directory / "loss.png"

    @property
    def comparison(self) -> Path:
        return self.directory / "comparison.json"

    @property
    def design(self) -> str:
        """That of a `newton_cnn` here: "passes", or the stored one that the run was begun with, "cells" or "smooth"."""
        path = self.directory / "settings.json"
        stored = _read_settings(path) if path.exists() else {"passes": 1}
        return "passes" if "passes" in stored else "cells" if "unknowns" in stored else "smooth"

    def folder(self, stage: int) -> Path:
        """Where a stage keeps what can be made again."""
        return self.directory / "stages" / f"{stage + 1:02}"

    def snapshot(self, stage: int) -> Path:
        return self.folder(stage) / "snapshot.npz"

    def records(self) -> list[dict[str, Any]]:
        """How each finished stage went."""
        exists = (self.directory / checkpoint.MANIFEST).exists()
        return checkpoint.read_manifest(self.directory)["blocks"] if exists else []

    def resume(self, untrained: Learned, settings: dict[str, Any], retrain: int | None) -> Learned:
        """The model so far. `retrain` discards that stage and the later ones, and lets the schedule change."""
        path = self.directory / "settings.json"
        if is_leader():
            if path.exists():
                stored = _read_settings(path)
                free = {name: settings.get(name) for name in SCHEDULE} if retrain else {}
                stored |= free
                # The last stage may be added to a run, or changed, as long as it has no weights and no snapshot.
                last = len(untrained.stages) - 1
                if "end_to_end" in settings and (
                    retrain or not (len(self.records()) > last or self.snapshot(last).exists())
                ):
                    stored["end_to_end"] = settings["end_to_end"]
                refuse_changes(stored, settings, str(self.directory))
            elif self.records():
                raise InputError(f"{self.directory} holds a model but no {path.name}. Train in another directory")
            if retrain:
                self._discard_from(retrain - 1, untrained)
            with atomic_write(path) as temporary:
                temporary.write_text(json.dumps({"version": VERSION, **settings}, indent=1) + "\n")
        barrier("settings")
        refuse_changes(_read_settings(path), settings, str(self.directory))  # another process may have other flags
        return self._load(untrained) if self.records() else untrained

    def commit(self, model: Learned, record: dict[str, Any]) -> None:
        """Store the model with its newest block. From then on that stage counts as finished."""
        if is_leader():
            checkpoint.save(model, self.directory, self.command, [*self.records(), record])
            self.snapshot(len(model.blocks) - 1).unlink(missing_ok=True)

    def _load(self, untrained: Learned, stages: int | None = None) -> Learned:
        return replace(untrained, blocks=checkpoint.load_model(self.directory, stages, type(untrained)).blocks)

    def _discard_from(self, stage: int, untrained: Learned) -> None:
        records = self.records()
        if stage > len(records):
            raise InputError(f"--retrain={stage + 1}: {self.directory} has only {len(records)} finished stages")
        kept = self._load(untrained, stage) if stage else untrained
        say(f"Discarding stage {stage + 1} and all later ones")
        # The folders go first and each in one move, so that a kill leaves nothing that was made from a discarded block.
        discarded = self.directory / "stages" / "discarded"
        shutil.rmtree(discarded, ignore_errors=True)
        for later in reversed(range(stage, len(untrained.stages))):
            if self.folder(later).exists():
                shutil.rmtree(self.folder(later).rename(discarded))
        checkpoint.save(kept, self.directory, self.command, records[:stage])
        record_metrics(self.metrics, stage, np.empty((0, 3)))


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        settings = json.loads(path.read_bytes())
        version = settings.pop("version")
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged or cut short. {checkpoint.RESTORE}") from None
    check_version(version, VERSION, str(path))
    return settings
