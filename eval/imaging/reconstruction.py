"""The main job: from an input on disk to q.npy, medium.h5, report.json and figure.png."""

import contextlib
import importlib
import json
import math
import shutil
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.eval.imaging import images
from hpscnn.eval.imaging.antennas import AntennaPresentation
from hpscnn.eval.imaging.holograms import HologramPresentation
from hpscnn.eval.imaging.job import Job, open_job
from hpscnn.eval.imaging.presentation import Presentation
from hpscnn.eval.imaging.report import Report, full_report, sample_entry
from hpscnn.eval.imaging.solids import SolidPresentation
from hpscnn.models.method import Method
from hpscnn.models.reconstruction import Sample, require_finite
from hpscnn.models.result import Reconstruction
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.physics.images import Grid
from hpscnn.runtime import cluster
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import exclusive
from hpscnn.runtime.progress import say, warn
from hpscnn.runtime.scope import own_call
from hpscnn.runtime.stopwatch import Stopwatch

TIFF = "medium.ome.tif"
OUTPUTS = ("q.npy", "medium.h5", TIFF, "figure.png", "report.json")
MOST_WARNINGS = 5


@own_call()
def reconstruct_input(
    input: str | Path,
    output: str | Path,
    method: str | type[Method] = "auto",
    model: str | Path | None = None,
    *,
    fast: bool = False,
    n: int | None = None,
    split: str | None = None,
    samples: int | None = None,
    noise: float = 0,
    frequency: float | None = None,
    side: float | None = None,
    speed: float | None = None,
    time_sign: str | None = None,
    model_error: float | None = None,
    unknowns: str | Sequence[str] = "auto",
    q_min: float | None = None,
    q_max: float | None = None,
    solver: str = "auto",
    bounds: Sequence[float] | str | None = None,
    **options: Any,
) -> Report:
    """Do what `hpscnn reconstruct` does, with its flags as arguments, and return the report.

    `options` are the other ones of `data.open_input`: `wave`, `rig`, `calibration` and so on.
    Samples are streamed. Earlier results in `output` are replaced only when the new ones are complete.
    """
    folder = _checked_folder(output)
    options |= {"split": split, "side": side, "speed": speed, "time_sign": time_sign}
    job = open_job(
        input,
        method,
        model,
        options,
        fast,
        n,
        samples,
        noise,
        frequency,
        model_error,
        unknowns,
        q_min,
        q_max,
        solver,
        bounds,
    )
    presentation = _presentation_of(job.first)
    plural = "s" if job.count > 1 else ""
    say(f"Reconstructing {job.count} sample{plural} with {job.method.name}. A first run compiles for a while.")
    with _staged(folder) as staging:
        stopwatch = Stopwatch()
        with _importing_writers():
            pictured = _spool_my_share(job, presentation, staging)
        cluster.barrier("reconstructed")
        parts = [json.loads((staging / f"samples-{part}").read_text()) for part in range(cluster.process_count())]
        cluster.barrier("collected")
        require_finite(any(part["finite"] for part in parts), job.method.name)
        entries = [entry for part in parts for entry in part["entries"]]
        grid = max(
            map(_grid_of, entries), key=lambda each: (each.side, each.shape)
        )  # the files' images share their coordinates
        presentation = presentation.on(grid)
        head, seconds = presentation.head(grid, entries), stopwatch.set_up_seconds
        report = full_report(job.method.name, str(input), presentation.unit, head, seconds, entries)
        if cluster.is_leader():
            _write(staging, presentation, grid, report)
            title = f"{Path(input).name}: {', '.join(dict.fromkeys(result.method for result in pictured))}"
            shown = [(result, job.read(index) if index else job.first) for index, result in enumerate(pictured)]
            presentation.draw(staging / "figure.png", title, shown)
            _warn_of_doubts(entries)
    return report


def _presentation_of(first: Sample) -> Presentation:
    if isinstance(first, Holograms):
        return HologramPresentation(first)
    return AntennaPresentation(first) if first.acquisition.dimensions == 2 else SolidPresentation(first)


def _checked_folder(output: str | Path) -> Path:
    if not str(output) or "://" in str(output):
        raise InputError(f"--output={output} must name a directory on a file system")
    folder = Path(output).expanduser()
    for name in OUTPUTS:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a directory, where a result would go. Choose another --output")
    return folder


@contextlib.contextmanager
def _importing_writers() -> Iterator[None]:
    """matplotlib and h5py are slow to import, so a thread does that while the solver works."""

    def load() -> None:
        with contextlib.suppress(Exception):  # the import that needs them reports it
            for name in ("h5py", "matplotlib.figure", "matplotlib.backends.backend_agg", "PIL.PngImagePlugin"):
                importlib.import_module(name)

    thread = threading.Thread(target=load if cluster.is_leader() else None)
    thread.start()
    try:
        yield
    finally:
        thread.join()


def _spool_my_share(job: Job, presentation: Presentation, staging: Path) -> list[Reconstruction]:
    """Reconstruct this process's run of samples. Leave their images and entries in `staging`, and return the first."""
    me, share = cluster.process_index(), math.ceil(job.count / cluster.process_count())
    entries, finite, pictured = [], False, list[Reconstruction]()
    with (staging / f"images-{me}").open("wb") as file:
        for result in job.results(range(job.count)[me * share :][:share]):
            images.spool(file, presentation.on(result.grid).images(result))  # type: ignore[arg-type]
            entries.append(sample_entry(result, presentation.measures(result)))
            finite |= bool(np.isfinite(result.q).all())
            if len(pictured) < presentation.most_pictured:
                pictured.append(result)
    (staging / f"samples-{me}").write_text(json.dumps({"finite": finite, "entries": entries}))
    return pictured


def _grid_of(entry: Report) -> Grid:
    plain = entry["grid"]
    return Grid(tuple(plain["shape"]), tuple(plain["origin"]), tuple(plain["spacing"]), plain["cells"])


def _write(staging: Path, presentation: Presentation, grid: Grid, report: Report) -> None:
    """All files but the figure."""
    spools, entries = [staging / f"images-{part}" for part in range(cluster.process_count())], report["samples"]

    def samples() -> Iterator[images.Images]:
        shapes = [_grid_of(entry).shape for entry in entries]
        for found, entry in zip(images.spooled(spools, presentation.names, shapes), entries, strict=True):
            yield presentation.moved(found, _grid_of(entry), grid)

    images.write_q(staging / "q.npy", samples(), len(entries), grid)
    quantities = (presentation.quantities(found, entries) for found in samples())
    images.write_medium(
        staging / "medium.h5", quantities, len(entries), grid, presentation.unit, presentation.attributes
    )
    if presentation.has_tiff:
        images.write_tiff(staging / TIFF, map(presentation.for_tiff, samples()), len(entries), grid, presentation.unit)
    (staging / "report.json").write_text(json.dumps(report, indent=1, allow_nan=False) + "\n")


@contextlib.contextmanager
def _staged(output: Path) -> Iterator[Path]:
    """Yield a folder to work in, and move its results to `output` only if all goes well."""
    staging, is_new = output / ".partial", not output.exists()
    try:
        with exclusive(output):
            if cluster.is_leader():
                _clear(staging)
            cluster.barrier("locked")
            staging.mkdir(exist_ok=True)
            try:
                yield staging
                for name in OUTPUTS if cluster.is_leader() else ():
                    if (staging / name).exists():
                        (staging / name).replace(output / name)
                    else:  # it would pass for one of these results
                        (output / name).unlink(missing_ok=True)
            except OSError as error:
                error.filename = error.filename or str(output)  # a failed write does not name its file
                raise
            finally:
                if cluster.is_leader():
                    shutil.rmtree(staging, ignore_errors=True)
    finally:
        if is_new:
            with contextlib.suppress(OSError):
                output.rmdir()  # only if it is empty


def _clear(staging: Path) -> None:
    """Delete what a killed run has left, or it would be published with this one's results."""
    if staging.is_symlink() or staging.is_file():
        staging.unlink()
    elif staging.exists():
        shutil.rmtree(staging)


def _warn_of_doubts(entries: list[Report]) -> None:
    doubted = [(index, entry["reason"]) for index, entry in enumerate(entries) if not entry["trusted"]]
    for index, reason in doubted[:MOST_WARNINGS]:
        warn(f"sample {index} is not trusted: {reason}")
    if len(doubted) > MOST_WARNINGS:
        warn(f"{len(doubted) - MOST_WARNINGS} more samples are not trusted; see report.json")
