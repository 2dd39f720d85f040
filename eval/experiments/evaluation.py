"""The job that scores one contender on one set of samples."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from hpscnn.data.synthetic.noise import Noisy
from hpscnn.eval.experiments.contenders import Contender
from hpscnn.eval.experiments.datasets import Dataset
from hpscnn.eval.experiments.receipts import read_receipt, write_receipt
from hpscnn.models.quality.scores import score
from hpscnn.models.reconstruction import stacked_estimates
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.devices import hardware
from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.files import atomic_write
from hpscnn.runtime.parallel import device_batches
from hpscnn.runtime.progress import progress
from hpscnn.runtime.stopwatch import Stopwatch
from hpscnn.train.settings import TEST_SEEDS

FULL_RING = 360


@dataclass(frozen=True)
class Scores:
    """What an evaluation found."""

    errors: Float[np.ndarray, "sample stage"]  # relative; NaN where an estimate was not finite
    seconds: float  # per sample, with every device at work, and without compilation
    grid: int  # the method's own
    hardware: str


@dataclass(frozen=True)
class Evaluation:
    """Score the first `count` samples of a split, and keep the first one's estimates for the gallery."""

    results: Path
    contender: Contender
    data: Dataset
    split: str
    count: int
    noise: float = 0
    aperture: float = FULL_RING

    def __str__(self) -> str:
        return f"evaluate results/{self.contender.key}/{self._path('json').stem}: {self.count} potentials"

    @property
    def needs(self) -> tuple[Any, ...]:
        return *self.contender.needs, self.data

    def done(self) -> bool:
        ready = all(job.done() for job in self.needs) and self._path("npy").is_file()
        return ready and read_receipt(self._path("json"), self._recipe()) is not None

    def run(self) -> None:
        method, source = self.contender.load(), Noisy(self.data.open(self.split), self.noise, TEST_SEEDS)
        errors, seconds, first = [], [], None
        with progress(total=self.count, label=self.contender.label) as bar:
            for rows, new in device_batches(self.count):
                batch = within_arc(source.read(rows.tolist()), self.aperture)
                assert batch.q is not None
                stopwatch = Stopwatch()
                estimates = stacked_estimates(method, batch)
                seconds.append(stopwatch.seconds / len(rows))
                # A method that diverges on one sample is a finding, and must not end the experiment.
                errors += [[score(q, batch.q[i]) for q in estimates[i]] for i in range(new)]
                first = estimates[0] if first is None else first
                bar.update(new)
        assert first is not None
        stages = max(map(len, errors))  # samples may have taken other routes, and the shorter ones wait at their start
        errors = [each[:1] * (stages - len(each)) + each for each in errors]
        first = np.pad(first, ((stages - len(first), 0), (0, 0), (0, 0)), "edge")
        self._path("json").unlink(missing_ok=True)  # the old receipt must not vouch for the new estimates
        with atomic_write(self._path("npy")) as temporary:
            np.save(temporary, first)
        warm = float(np.mean(seconds[1:] or seconds))  # the first batch also fills caches
        findings = {"errors": errors, "seconds": warm, "grid": first.shape[-1], "hardware": hardware()}
        write_receipt(self._path("json"), self._recipe(), **findings)

    def scores(self) -> Scores:
        found = read_receipt(self._path("json"), self._recipe())
        if found is None:
            raise RunError(f"{self._path('json')} is out of date: its model or data changed. Repeat the command")
        return Scores(np.array(found["errors"], float), found["seconds"], found["grid"], found["hardware"])

    def first_estimates(self) -> Float[np.ndarray, "stage n n"]:
        try:
            return np.load(self._path("npy"), allow_pickle=False)
        except (ValueError, EOFError):
            raise InputError(f"{self._path('npy')} is damaged. Delete it and repeat the command") from None

    def _path(self, suffix: str) -> Path:
        name = self.data.directory.name + f"_noise{self.noise:g}" * (self.noise != 0)
        name += f"_aperture{self.aperture:g}" * (self.aperture != FULL_RING)
        return self.results / self.contender.key / f"{name}.{suffix}"

    def _recipe(self) -> dict[str, Any]:
        data = self.data.open(self.split).fingerprint
        conditions = {"count": self.count, "noise": float(self.noise), "aperture": float(self.aperture)}
        return {"model": self.contender.identity(), "data": data, **conditions}


def within_arc(measurements: Measurements, aperture: float) -> Measurements:
    """Keep the line sources and receivers on an arc of so many degrees, centred on +x, its ends included."""
    if aperture >= FULL_RING:
        return measurements
    old = measurements.acquisition.antennas
    assert old.source_radii is not None
    receivers, sources = (
        abs(np.angle(np.exp(1j * angles), deg=True)) <= aperture / 2 + 1e-6
        for angles in (old.receiver_angles, old.source_angles)
    )
    kept = Antennas(
        old.receiver_angles[receivers],
        old.receiver_radii[receivers],
        old.source_angles[sources],
        old.source_radii[sources],
    )
    d = np.ascontiguousarray(measurements.d[:, :, receivers][..., sources])
    return Measurements(d, replace(measurements.acquisition, antennas=kept), measurements.q)
