"""The samples that a run trains on: those of a given dataset, or ones that it simulates for itself."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hpscnn.data.holograms import NO_DATASETS, holds_holograms
from hpscnn.data.source import Source
from hpscnn.data.storage.dataset import open_split, split_sizes
from hpscnn.data.synthetic.noise import Noisy
from hpscnn.models.method import TrainingStage
from hpscnn.physics.known import Known
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.physics.medium import Medium
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import say, warn
from hpscnn.train.settings import TEST_SEEDS, Settings
from hpscnn.train.simulation import Simulation, plan_simulation

NAMES = ("train", "validation")
FIRST_GUESS = "first_guess"
SHAPING = {"contrast", "data_grid", "solver"}  # the settings that only simulated data follow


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

    `fingerprint` identifies a given dataset. It is None for simulated data.
    """

    settings: Settings
    simulation: Simulation
    location: str
    directory: Path
    fingerprint: dict[str, str] | None = None

    @classmethod
    def choose(
        cls, settings: Settings, asked: set[str], directory: Path, data: str | None, media: str, physics: dict[str, Any]
    ) -> "TrainingData":
        """Plan the data of the run in `directory`. What is given overrules the settings that were not `asked` for."""
        if data is None:
            simulation, settings = plan_simulation(settings, asked, media, physics)
            return cls(settings, simulation, str(directory / "data"), directory)
        if unused := [*physics, *["media"] * (media != "paper")]:
            raise InputError(f"--{unused[0]} describes data to simulate, and {data} is used as it is. Give one of them")
        if holds_holograms(data, {}):
            raise InputError(f"{data}: {NO_DATASETS}")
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
        first = stored["train"].read([0], [0])
        extras = tuple(name for name in ("loss", "density") if getattr(first, name) is not None)
        if first.known is not None and FIRST_GUESS in asked and settings.first_guess:
            raise InputError(f"--first_guess would simulate without the known medium of {data}. Leave it out")
        first_guess = Simulation(acquisition, {"antennas": acquisition.antennas}, extras=extras)
        return cls(_fitted(settings, asked, acquisition, sizes, data), first_guess, data, directory, fingerprint)

    @property
    def acquisition(self) -> Acquisition:
        return self.simulation.acquisition

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The images that the media have."""
        return "q", *self.simulation.extras

    @property
    def identity(self) -> dict[str, Any]:
        """What tells these data from others, beyond the settings. No path is part of it."""
        return {"data": self.fingerprint, **self.simulation.identity}

    @cached_property
    def splits(self) -> tuple[Split, Split]:
        """The training and validation samples."""
        settings = self.settings
        if self.fingerprint is None:
            self.simulation.run(self.location, settings)
        else:
            say(f"Using {settings.train} training and {settings.validation} validation samples of {self.location}")
        return self.stored("train"), self.stored("validation")

    def stored(self, name: str) -> Split:
        """A split that exists already."""
        count = self.settings.simulated if name == "train" else self.settings.validation
        return self._noisy(name, open_split(self.location, name), count)

    def media(self, rows: Int[np.ndarray, " sample"]) -> tuple[list[Medium], Known | None]:
        """Any of the training media, simulated or not, and the known medium that they include."""
        if (supply := self.simulation.supply) is None:
            stored = self.splits[0].source.read(rows.tolist(), [0])
            return [stored.truth(row) for row in range(len(rows))], stored.known  # type: ignore[misc]
        first = 0 if supply.count is None else self.settings.validation  # a file's first media are for validation
        return [Medium(**supply.images("train", first + int(row))) for row in rows], None

    @property
    def grid(self) -> int:
        """That of the media."""
        return self.simulation.supply.n if self.simulation.supply else open_split(self.location, "train").q.shape[-1]  # type: ignore[union-attr]

    def first_guess_split(self, stage: TrainingStage) -> Split:
        """Potentials for the first guess alone. The later blocks then meet starts as poor as those of unseen data."""
        location, count = str(self.directory / "first_guess_data"), self.settings.first_guess
        seed = (self.settings.seed + TEST_SEEDS // 2) % TEST_SEEDS
        settings = replace(self.settings, train=count, validation=0, seed=seed)
        self.simulation.run(location, settings, self.acquisition.kbar[list(stage.frequencies)])
        return self._noisy(FIRST_GUESS, open_split(location, "train"), count)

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
    is_lossy = acquisition.background_loss or acquisition.debye
    if first_guess and (acquisition.wave == "te" or is_lossy or acquisition.magnitudes):
        raise InputError(f"--first_guess would simulate other physics than that of {data}. Leave it out")
    if not first_guess and (unused := sorted(asked & SHAPING)):
        warn(f"--{' and --'.join(unused)} can only shape simulated data, and {data} is used as it is")
    return replace(settings, first_guess=first_guess, **found)
