"""Simulate a dataset of the paper's random media."""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

from hpscnn.data.limits import MAX_SAMPLES, check_grid, check_kbar, check_sample_shape
from hpscnn.data.storage.manifest import SPLITS, Manifest, Split
from hpscnn.data.storage.writing import write_dataset
from hpscnn.data.synthetic.layouts import within_gap
from hpscnn.data.synthetic.potentials import potential
from hpscnn.physics.measurements import Acquisition, Antennas, Measurements
from hpscnn.physics.solver_names import REFERENCE_SOLVER, check_solver
from hpscnn.runtime.devices import prepare
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.formats import digest

PAPER_KBAR = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10)
POTENTIAL_STREAM = 0  # keeps these random numbers apart from the noise's of the same seed
HIGHEST_CONTRAST = 20


def generate_dataset(
    output: str | Path,
    *,
    train: int,
    validation: int,
    test: int,
    kbar: Sequence[float] | np.ndarray = PAPER_KBAR,
    contrast: float | Sequence[float] = 2.0,
    n: int = 192,
    seed: int = 0,
    antennas: Antennas | None = None,
    gap: float = 0,
    solver: str = REFERENCE_SOLVER,
) -> int:
    """Make `output` hold at least these numbers of samples, and return how many had to be simulated.

    Several contrasts take turns by sample index. `antennas` default to the paper's. Receivers less than `gap` degrees
    to either side of a source record nothing. `solver` makes the train and validation splits; test data always come
    from Lippmann-Schwinger, so that no method is scored on data from its own solver.
    """
    counts = dict(zip(SPLITS, (train, validation, test), strict=True))
    contrasts = np.atleast_1d(np.asarray(contrast, float)).tolist()
    _check_recipe(counts, contrasts, seed, solver)
    check_grid(n, "n")
    acquisition = _acquisition(kbar, antennas or Antennas.ring())
    unmeasured = within_gap(acquisition.antennas, gap)
    if not gap >= 0 or unmeasured.all():
        raise InputError(f"the gap must be at least 0 degrees and leave some data; {gap:g} does not")
    recipe = {"origin": "generate", "seed": seed, "contrast": contrasts, "n": n, "gap": float(gap), "solver": solver}
    settings = Manifest(acquisition, recipe).settings
    splits = {name: Split(count, n, digest([settings, name])) for name, count in counts.items() if count}
    prepare()

    @cache
    def simulator(name: str) -> Callable[[np.ndarray], np.ndarray]:
        from hpscnn.physics.simulation import Simulator  # a finished dataset need not wait for the solvers' import

        return Simulator(acquisition, n, name, max(contrasts))

    def produce(split: str, rows: Sequence[int]) -> Measurements:
        q = np.stack([sample_potential(seed, split, row, n, contrasts[row % len(contrasts)]) for row in rows])
        filled = np.resize(q, (jax.local_device_count(), n, n))  # a short batch would be compiled anew
        d = simulator(REFERENCE_SOLVER if split == "test" else solver)(filled)[: len(q)]
        return Measurements(np.where(unmeasured, np.complex64(np.nan), d), acquisition, q)

    asked = Manifest(acquisition, recipe, splits)
    return write_dataset(str(output), asked, produce, batch=jax.local_device_count(), verb="simulating")


def sample_potential(
    seed: int, split: str, index: int, n: int = 192, contrast: float = 2.0
) -> Float[np.ndarray, "n n"]:
    """The medium of one sample of a generated dataset."""
    stream = np.random.SeedSequence(seed, spawn_key=(POTENTIAL_STREAM, SPLITS.index(split), index))
    return potential(np.random.default_rng(stream), n, contrast)


def _check_recipe(counts: dict[str, int], contrasts: list[float], seed: int, solver: str) -> None:
    for name, count in counts.items():
        if not 0 <= count <= MAX_SAMPLES:
            raise InputError(f"{name} must be a number of samples from 0 to {MAX_SAMPLES:,}, not {count}")
    if not any(counts.values()):
        raise InputError("no samples were asked for. Set train, validation or test above 0")
    if not (contrasts and all(-1 < contrast <= HIGHEST_CONTRAST and contrast != 0 for contrast in contrasts)):
        raise InputError(f"a contrast must be above -1, at most {HIGHEST_CONTRAST} and not 0; got {contrasts}")
    if seed < 0:
        raise InputError(f"the seed must be at least 0, not {seed}")
    check_solver(solver)


def _acquisition(kbar: Sequence[float] | np.ndarray, antennas: Antennas) -> Acquisition:
    rising = np.sort(np.asarray(kbar, float))
    check_kbar(rising, "kbar")
    check_sample_shape(len(rising), *antennas.shape, "the acquisition")
    return Acquisition(rising, antennas)
