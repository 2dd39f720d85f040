"""The samples that a run trains on: those of a given dataset, or ones that it simulates for itself."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from hpscnn.data.source import Source
from hpscnn.data.storage.dataset import open_split, split_sizes
from hpscnn.data.synthetic.generation import generate_dataset
from hpscnn.data.synthetic.noise import Noisy
from hpscnn.models.method import Stage
from hpscnn.physics.measurements import Acquisition, Antennas, Measurements
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import say, warn
from hpscnn.train.settings import TEST_SEEDS, Settings

NAMES = ("train", "validation")
FIRST_GUESS = "first_guess"


@dataclass(frozen=True)
class Split:
    """The first `count` samples of a source."""

    name: str
    source: Source
    count: int

    def read(self, rows: Int[np.ndarray, " sample"], kbar: Float[np.ndarray, " frequency"]) -> Measurements:
        frequencies = abs(kbar[:, None] - self.source.acquisition.kbar).argmin(1)
        return self.source.read(rows.tolist(), frequencies.tolist())


@dataclass(frozen=True)
class TrainingData:
    """A run's data. Nothing is simulated until a split is asked for.

    `fingerprint` identifies a given dataset. It is None for simulated data, which the settings determine.
    """

    settings: Settings
    acquisition: Acquisition
    location: str
    directory: Path
    fingerprint: dict[str, str] | None = None

    @classmethod
    def choose(cls, settings: Settings, asked: set[str], data: str | None, directory: Path) -> "TrainingData":
        """Plan the data of the run in `directory`. A given dataset overrules the settings that were not `asked` for."""
        if data is None:
            acquisition = Acquisition(np.array(settings.kbar), Antennas.ring(settings.receivers, settings.sources))
            return cls(settings, acquisition, str(directory / "data"), directory)
        sizes = split_sizes(data)
        if lacking := [name for name in NAMES if name not in sizes]:
            raise InputError(
                f"{data} has no {' and no '.join(lacking)} split, only {', '.join(sizes) or 'empty ones'}. "
                "Training needs both: add them with `hpscnn convert` or `hpscnn generate`, or leave out --data"
            )
        stored = {name: open_split(data, name) for name in NAMES}
        for name, split in stored.items():
            if split.q is None:
                raise InputError(f"{data}: the {name} split has no true q to learn from. Convert data that include q")
        acquisition = stored["train"].acquisition
        fingerprint = {name: split.fingerprint for name, split in stored.items()}
        return cls(_fitted(settings, asked, acquisition, sizes, data), acquisition, data, directory, fingerprint)

    @cached_property
    def splits(self) -> tuple[Split, Split]:
        """The training and validation samples."""
        settings = self.settings
        if self.fingerprint is None:
            self._simulate(self.location, settings.train, settings.validation, self.acquisition.kbar, settings.seed)
        else:
            say(f"Using {settings.train} training and {settings.validation} validation samples of {self.location}")
        return (
            self._noisy("train", open_split(self.location, "train"), settings.train),
            self._noisy("validation", open_split(self.location, "validation"), settings.validation),
        )

    def first_guess_split(self, stage: Stage) -> Split:
        """Potentials for the first guess alone. The later blocks then meet starts as poor as those of unseen data."""
        location, count = str(self.directory / "first_guess_data"), self.settings.first_guess
        seed = (self.settings.seed + TEST_SEEDS // 2) % TEST_SEEDS
        self._simulate(location, count, 0, self.acquisition.kbar[list(stage.frequencies)], seed)
        return self._noisy(FIRST_GUESS, open_split(location, "train"), count)

    def _simulate(self, location: str, train: int, validation: int, kbar: np.ndarray, seed: int) -> None:
        settings = self.settings
        say(f"Data: {train + validation} potentials at kbar {', '.join(f'{k:g}' for k in kbar)}, in {location}")
        generate_dataset(
            location,
            train=train,
            validation=validation,
            test=0,
            kbar=kbar,
            contrast=settings.contrast,
            n=settings.data_grid,
            seed=seed,
            antennas=self.acquisition.antennas,
            solver=settings.solver,
        )

    def _noisy(self, name: str, source: Source, count: int) -> Split:
        # Each split draws its noise with a seed of its own, far from those of test data.
        seed = (1 + (*NAMES, FIRST_GUESS).index(name)) * 2**32 + self.settings.seed
        return Split(name, Noisy(source, self.settings.noise, seed), count)


def _fitted(
    settings: Settings, asked: set[str], acquisition: Acquisition, sizes: dict[str, int], data: str
) -> Settings:
    """The settings with what a given dataset dictates."""
    receivers, sources = acquisition.antennas.shape
    found: dict = {"kbar": tuple(acquisition.kbar.tolist()), "receivers": receivers, "sources": sources}
    found |= {name: min(sizes[name], getattr(settings, name)) for name in NAMES}
    for name in sorted(asked & found.keys()):
        wanted = getattr(settings, name)
        if np.shape(wanted) != np.shape(found[name]) or not np.allclose(wanted, found[name], rtol=1e-6):
            raise InputError(f"--{name} asks for {wanted}, and {data} has {found[name]}. Leave out --{name}")
    first_guess = settings.first_guess if FIRST_GUESS in asked else 0
    if not first_guess and (unused := sorted(asked & {"contrast", "data_grid", "solver"})):
        warn(f"--{' and --'.join(unused)} can only shape simulated data, and {data} is used as it is")
    return replace(settings, first_guess=first_guess, **found)
