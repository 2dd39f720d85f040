"""The wait for one scan: whole commands, timed from outside. Each section starts with an empty compile cache."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpscnn.data.readers.npz import write_npz
from hpscnn.data.readers.table import write_table
from hpscnn.eval.benchmarks.imaging import paper_samples
from hpscnn.eval.benchmarks.measuring import Row, run_python
from hpscnn.eval.benchmarks.solvers import SEED, timed_row
from hpscnn.eval.experiments.scenes import catalogue
from hpscnn.eval.experiments.scenes.table import samples_folder
from hpscnn.physics.grid import cell_averages
from hpscnn.physics.measurements import Measurements

FRESNEL_FILES = ("dielTM_dec8f.txt", "FoamDielExtTM.exp")


def command() -> Iterator[Row]:
    """The order matters: each command finds the programs that those before it have compiled."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        paper = _saved(folder, paper_samples().samples(np.array([0])))
        seconds, megabytes = run_reconstruct(folder, paper)
        yield timed_row("the first command ever, on one sample", seconds, f"{megabytes:.0f} MB")
        yield _row("one sample of the paper's problem, repeated", folder, paper, "error")

        austria = _saved(folder, catalogue.austria(SEED, 2))
        yield _row("Austria at ε = 2, after those", folder, austria, "medium_error")
        yield _row("the same, repeated", folder, austria, "medium_error")
        other = _saved(folder, catalogue.austria(SEED, 2, megahertz=(350,), receivers=36, sources=12))
        yield _row("the same at 350 MHz, with other antennas", folder, other, "medium_error")

        scans = [path for file in FRESNEL_FILES if (path := samples_folder() / "fresnel" / file).is_file()]
        for scan in scans:
            yield _row(f"a new Fresnel scan, {scan.name}", folder, scan, "misfit")
        if not scans:
            simulated = catalogue.chamber(SEED)
            write_table(folder / "scan.csv", simulated)
            side = f"--side={simulated.acquisition.side}"
            yield _row("a new scan of Fresnel's shape, simulated", folder, folder / "scan.csv", "misfit", side)


def ring() -> Iterator[Row]:
    """Ultrasound with 256 receivers and 64 sources, up to kbar = 40."""
    yield _ring("the large ultrasound ring, first run", catalogue.large_ring(SEED))


def clinical() -> Iterator[Row]:
    """The same with 512 receivers and 128 sources, up to two higher frequencies."""
    for top in (54, 108):
        yield _ring(f"the clinical ring up to kbar = {top}, first run", catalogue.clinical_ring(SEED, top))


def _ring(name: str, scene: Measurements) -> Row:
    """The error is of ‖q‖, over the truth's cells."""
    import h5py

    assert scene.q is not None
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        seconds, megabytes = run_reconstruct(folder, _saved(folder, scene))
        with h5py.File(folder / "output/medium.h5", locking=False) as medium:
            q, loss = (cell_averages(medium[name][:], scene.q.shape[-1]) for name in ("q", "loss"))
        (sample,) = json.loads((folder / "output/report.json").read_text())["samples"]
    error = np.linalg.norm(q + 1j * loss - scene.q) / np.linalg.norm(scene.q)
    return timed_row(
        name, seconds, f"error {error:.1%}, misfit {sample['misfit']:.1%}, {megabytes:.0f} MB, {sample['grade']}"
    )


def _saved(folder: Path, measurements: Measurements) -> Path:
    write_npz(folder / "input.npz", measurements)
    return folder / "input.npz"


def run_reconstruct(folder: Path, input: Path, *flags: str) -> tuple[float, float]:
    """The command's seconds and megabytes. Its output and its compile cache are in the folder."""
    arguments = ["-m", "hpscnn", "reconstruct", f"--input={input.resolve()}", f"--output={folder / 'output'}", *flags]
    return run_python(arguments, folder / "cache")


def _row(name: str, folder: Path, input: Path, score: str, *flags: str) -> Row:
    seconds, _ = run_reconstruct(folder, input, *flags)
    (sample,) = json.loads((folder / "output/report.json").read_text())["samples"]
    facts = f"{score.replace('_', ' ')} {sample[score]:.2%}" + ", NOT trusted" * (not sample["trusted"])
    return timed_row(name, seconds, facts)
