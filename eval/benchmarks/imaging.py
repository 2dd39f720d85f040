"""The speed of reconstruction for a sample in a batch."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from hpscnn.eval.benchmarks.measuring import Row, best_seconds
from hpscnn.eval.benchmarks.solvers import PAPER, SEED, media, timed_row
from hpscnn.eval.experiments.scenes import catalogue
from hpscnn.models.choice import load_method
from hpscnn.models.method import Method
from hpscnn.models.reconstruction import reconstruct
from hpscnn.models.result import Reconstruction
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.simulation import Simulator

SAMPLES = 4


@cache
def paper_samples() -> Measurements:
    """A few samples of the paper's problem, without noise."""
    q = media(SAMPLES)
    return Measurements(Simulator(PAPER, 192)(q), PAPER, q)


def reconstruction() -> Iterator[Row]:
    """Seconds per sample, the verdict included."""
    every, default = paper_samples(), load_method("newton_cnn")
    yield _per_sample("a sample in a batch, newton_cnn", every, default, "error")
    yield _per_sample("the same, a single sample", every.samples(np.array([0])), default, "error")
    yield _per_sample("the same batch, --fast", every, default.hurried(), "error")
    for name in ("newton", "hps_cnn"):
        yield _per_sample(f"the same batch, {name}", every, load_method(name), "error")

    scenes = [catalogue.austria(SEED + index, 4) for index in range(SAMPLES)]
    d, q = (np.concatenate([getattr(scene, name) for scene in scenes]) for name in ("d", "q"))
    yield _per_sample("Austria at ε = 4, in a batch", replace(scenes[0], d=d, q=q), load_method(), "medium_error")


def _per_sample(name: str, batch: Measurements, method: Method, score: str) -> Row:
    results: list[Reconstruction] = []
    seconds = best_seconds(lambda: results.extend(reconstruct(batch, method)), 2) / len(batch)
    error = np.array([getattr(result, score) for result in results], float).mean()
    return timed_row(name, seconds, f"{score.replace('_', ' ')} {error:.2%}")
