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
from hpscnn.physics.measurements import Measurements

FRESNEL_FILES = ("dielTM_dec8f.txt", "FoamDielExtTM.exp")


def command() -> Iterator[Row]:
    """The order matters: each command finds the programs that those before it have compiled."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        paper = _saved(folder, paper_samples().samples(np.array([0])))
        seconds, megabytes = _reconstruct(folder, paper)
        yield timed_row("the first command ever, on one sample", seconds, "25 for four", f"{megabytes:.0f} MB")
        yield _row("one sample of the paper's problem, repeated", folder, paper, "6", "error")

        austria = _saved(folder, catalogue.austria(SEED, 2))
        yield _row("Austria at ε = 2, after those", folder, austria, "", "medium_error")
        yield _row("the same, repeated", folder, austria, "5, for a wrong image", "medium_error")
        other = _saved(folder, catalogue.austria(SEED, 2, megahertz=(350,), receivers=36, sources=12))
        yield _row("the same at 350 MHz, with other antennas", folder, other, "7, for a wrong image", "medium_error")

        scans = [path for file in FRESNEL_FILES if (path := samples_folder() / "fresnel" / file).is_file()]
        for scan in scans:
            yield _row(f"a new Fresnel scan, {scan.name}", folder, scan, "13 to 33", "misfit")
        if not scans:
            simulated = catalogue.chamber(SEED)
            write_table(folder / "scan.csv", simulated)
            side = f"--side={simulated.acquisition.side}"
            yield _row("a new scan of Fresnel's shape, simulated", folder, folder / "scan.csv", "", "misfit", side)


def ring() -> Iterator[Row]:
    """Ultrasound with 256 receivers and 64 sources, up to kbar = 40."""
    import h5py

    with tempfile.TemporaryDirectory() as name:
        folder, scene = Path(name), catalogue.large_ring(SEED)
        seconds, megabytes = _reconstruct(folder, _saved(folder, scene))
        with h5py.File(folder / "output/medium.h5", locking=False) as medium:
            estimate = medium["q"][:] + 1j * medium["loss"][:]
    assert scene.q is not None
    facts = f"error {np.linalg.norm(estimate - scene.q) / np.linalg.norm(scene.q):.1%}, {megabytes:.0f} MB"
    yield timed_row("the large ultrasound ring, first run", seconds, "about 100, at 7.5%, in 2400 MB", facts)


def _saved(folder: Path, measurements: Measurements) -> Path:
    write_npz(folder / "input.npz", measurements)
    return folder / "input.npz"


def _reconstruct(folder: Path, input: Path, *flags: str) -> tuple[float, float]:
    arguments = ["-m", "hpscnn", "reconstruct", f"--input={input.resolve()}", f"--output={folder / 'output'}", *flags]
    return run_python(arguments, folder / "cache")


def _row(name: str, folder: Path, input: Path, before: str, score: str, *flags: str) -> Row:
    seconds, _ = _reconstruct(folder, input, *flags)
    (sample,) = json.loads((folder / "output/report.json").read_text())["samples"]
    facts = f"{score.replace('_', ' ')} {sample[score]:.2%}" + ", NOT trusted" * (not sample["trusted"])
    return timed_row(name, seconds, before, facts)
