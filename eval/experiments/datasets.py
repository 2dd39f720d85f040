"""The job that simulates data, and the datasets of a protocol."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpscnn.data.storage.dataset import StoredSplit, open_split
from hpscnn.data.storage.manifest import SPLITS, read_manifest
from hpscnn.data.synthetic.generation import generate_dataset
from hpscnn.eval.experiments.protocol import Protocol
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.solver_names import REFERENCE_SOLVER
from hpscnn.train.settings import TEST_SEEDS

TRAINING_CONTRAST = 2.0
RIG = Antennas.ring(receivers=72, sources=36, receiver_radius=2.2, source_radius=2)


@dataclass(frozen=True)
class Dataset:
    """The first so many samples of a dataset. Jobs of several sizes extend one directory."""

    directory: Path
    kbar: tuple[float, ...]
    antennas: Antennas
    n: int
    seed: int
    contrast: float = TRAINING_CONTRAST
    solver: str = REFERENCE_SOLVER
    train: int = 0
    validation: int = 0
    test: int = 0

    def __str__(self) -> str:
        counts = ", ".join(f"{count} {name}" for name, count in self._counts.items())
        return f"simulate data/{self.directory.name}: {counts} potentials"

    @property
    def acquisition(self) -> Acquisition:
        return Acquisition(np.array(self.kbar), self.antennas)

    def done(self) -> bool:
        found = read_manifest(str(self.directory)) if self.directory.is_dir() else None
        if found is None or not found.acquisition.matches(self.acquisition):
            return False
        recipe = {"seed": self.seed, "contrast": [self.contrast], "n": self.n, "gap": 0, "solver": self.solver}
        finished = {name: split.samples for name, split in found.splits.items() if split.finished == split.samples}
        return recipe.items() <= found.recipe.items() and all(
            finished.get(name, 0) >= count for name, count in self._counts.items()
        )

    def run(self) -> None:
        generate_dataset(
            self.directory,
            train=self.train,
            validation=self.validation,
            test=self.test,
            kbar=self.kbar,
            contrast=self.contrast,
            n=self.n,
            seed=self.seed,
            antennas=self.antennas,
            solver=self.solver,
        )

    def open(self, split: str) -> StoredSplit:
        return open_split(str(self.directory), split)

    @property
    def _counts(self) -> dict[str, int]:
        return {name: getattr(self, name) for name in SPLITS if getattr(self, name)}


def training_set(protocol: Protocol, size: int | None = None) -> Dataset:
    """What every learned method trains on: the first `size` potentials, or the preset's number."""
    settings = protocol.settings
    return Dataset(
        protocol.directory / "data" / "training",
        settings.kbar,
        Antennas.ring(settings.receivers, settings.sources),
        settings.data_grid,
        settings.seed,
        solver=settings.solver,
        train=settings.train if size is None else size,
        validation=settings.validation,
    )


def held_out_set(protocol: Protocol, contrast: float = TRAINING_CONTRAST) -> Dataset:
    """The test data. At every contrast they hold the same media, scaled."""
    sizes, training = protocol.sizes, training_set(protocol)
    count = max(sizes.test, sizes.contrast_test) if contrast == TRAINING_CONTRAST else sizes.contrast_test
    directory = protocol.directory / "data" / f"contrast{contrast:g}"
    return Dataset(directory, training.kbar, training.antennas, sizes.test_grid, TEST_SEEDS, contrast, test=count)


def rig_set(protocol: Protocol) -> Dataset:
    """The same media in a full ring of line sources and near receivers."""
    directory = protocol.directory / "data" / "rig"
    return replace(held_out_set(protocol), directory=directory, antennas=RIG, test=protocol.sizes.aperture_test)
