"""Simulate a dataset: media, and the waves that they scatter."""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import jax
import numpy as np

from hpscnn.data.limits import MAX_SAMPLES
from hpscnn.data.storage.manifest import SPLITS, Manifest, Split, plain_known, read_manifest
from hpscnn.data.storage.writing import write_dataset
from hpscnn.data.synthetic.changes import added_to, change_simulator, extras_with
from hpscnn.data.synthetic.media import Runs, indices, open_media
from hpscnn.data.synthetic.setup import simulated_acquisition, simulated_known, unmeasured
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.solver_names import REFERENCE_SOLVER, check_solver
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.formats import digest, rounded
from hpscnn.runtime.scope import own_call


@own_call()
def generate_dataset(
    output: str | Path,
    *,
    train: int,
    validation: int,
    test: int,
    kbar: Sequence[float] | np.ndarray | None = None,
    contrast: float | Sequence[float] = 2.0,
    n: int | None = None,
    seed: int = 0,
    antennas: Antennas | None = None,
    gap: float | None = None,
    solver: str = REFERENCE_SOLVER,
    media: str | Path = "paper",
    rig: str | Path | None = None,
    side: float | None = None,
    frequencies: Sequence[float] | np.ndarray | float | str | None = None,
    wave: str | None = None,
    speed: float | None = None,
    permittivity: float | None = None,
    conductivity: float | None = None,
    attenuation: float | None = None,
    centre: Sequence[float] | np.ndarray | str | None = None,
    known: str | Path | None = None,
) -> int:
    """Make `output` hold at least these numbers of samples, and return how many had to be simulated.

    `media` is "paper", "cylinders" or a file of q[sample, y, x], and no two splits share a medium. Several contrasts
    take turns by sample index. `n` defaults to the file's grid, or else to 192.

    `kbar`, `antennas` and `gap` default to those of the `rig` file, or else to the paper's. Receivers less than `gap`
    degrees to either side of a source record nothing. The arguments from `rig` on are those of `open_input`.
    With a `known` medium or the rig's cylinders, each medium is added to the known one, and d is the change.

    `solver` makes the train and validation splits; test data always come from Lippmann-Schwinger, so that no method
    is scored on data from its own solver.
    """
    counts = dict(zip(SPLITS, (train, validation, test), strict=True))
    _check_counts(counts)
    check_solver(solver)
    background = {
        "speed": speed,
        "permittivity": permittivity,
        "conductivity": conductivity,
        "attenuation": attenuation,
    }
    acquisition, gap = simulated_acquisition(
        kbar, antennas, gap, rig=rig, side=side, frequencies=frequencies, wave=wave, centre=centre, **background
    )
    there = simulated_known(acquisition, rig=rig, known=known)
    supply = open_media(media, acquisition, n=n, contrast=contrast, seed=seed)
    extras = supply.extras if there is None else extras_with(there, supply.extras, acquisition)
    contrasts = np.atleast_1d(np.asarray(contrast, float)).tolist() if supply.count is None else None
    recipe = {"origin": "generate", "seed": seed, "contrast": contrasts, "n": supply.n, "gap": gap, "solver": solver}
    if supply.identity != "paper":
        recipe["media"] = supply.identity
    if there is not None:
        recipe["known"] = digest(rounded(plain_known(there)))

    asked = Manifest(acquisition, recipe)
    taken = _taken(read_manifest(str(output)), supply.identity)
    runs = supply.allot(counts, taken)
    for name in (name for name, count in counts.items() if count):
        fingerprint = digest([asked.settings, name, *([runs[name][0][0]] if runs else [])])
        asked.splits[name] = Split(
            counts[name], supply.n, fingerprint, extras=extras, media=runs.get(name), known=plain_known(there)
        )

    def refuse_other_media(stored: Manifest) -> None:
        if _taken(stored, supply.identity) != taken:
            raise InputError(f"{output}: another command has just extended it. Run this one again")

    @cache
    def simulator(name: str) -> Callable[..., np.ndarray]:
        from hpscnn.physics.simulation import Simulator  # a finished dataset need not wait for the solvers' import

        if there is None:
            return Simulator(acquisition, supply.n, name, supply.peak)
        return change_simulator(there, acquisition, supply.n, name, supply.peak)

    batch, gaps = jax.local_device_count(), unmeasured(acquisition, gap, rig)
    own = {name: indices(split_runs) for name, split_runs in runs.items()}

    def produce(split: str, rows: Sequence[int]) -> Measurements:
        medium = supply.draw(split, [own[split][row] for row in rows] if own else rows)
        medium = medium if there is None else added_to(there, medium, extras, acquisition)
        shape = (batch, supply.n, supply.n)  # a short batch would be compiled anew
        images = {name: np.resize(getattr(medium, name), shape) for name in extras}
        d = simulator(REFERENCE_SOLVER if split == "test" else solver)(np.resize(medium.q, shape), **images)
        d = np.where(gaps, np.complex64(np.nan), d[: len(rows)])
        return Measurements(d, acquisition, medium.q, medium.loss, medium.density, known=there)

    return write_dataset(str(output), asked, produce, batch=batch, verb="simulating", verify=refuse_other_media)


def _check_counts(counts: dict[str, int]) -> None:
    for name, count in counts.items():
        if not 0 <= count <= MAX_SAMPLES:
            raise InputError(f"{name} must be a number of samples from 0 to {MAX_SAMPLES:,}, not {count}")
    if not any(counts.values()):
        raise InputError("no samples were asked for. Set train, validation or test above 0")


def _taken(stored: Manifest | None, identity: str) -> dict[str, Runs]:
    """Which of a file's media the dataset's splits hold already."""
    if stored is None or stored.recipe.get("media") != identity:
        return {}
    return {name: split.media for name, split in stored.splits.items() if split.media}
